//! The test rig itself: a check that cannot fail would hide every other fault.

use std::time::Duration;

use anyhow::{Result, ensure};
use glintfs_runner::{Chip, Cut, End, Leaves, Setup};

use super::{Bench, Scenario};

/// `program MTD PAGE` writes zeros. `look MTD PAGE` prints the page's first and last byte, and how
/// many errors reading it gave.
const TOOLS: &str = r#"
program() { dd if=/dev/zero of=/dev/mtd$1 bs=2k seek=$2 count=1 conv=notrunc status=none; }
look() {
    local failures=/sys/class/mtd/mtd$1/ecc_failures bytes
    local before=$(<$failures)
    bytes=($(dd if=/dev/mtd$1 bs=2k skip=$2 count=1 status=none | od -Anone -vtx1))
    echo ${bytes[0]} ${bytes[-1]} $(($(<$failures) - before))
}
"#;

pub fn scenarios() -> Vec<Scenario> {
    named![cuts_leave_what_was_asked, broken_rules_fail_the_run, the_guest_is_confined, hangs_end]
}

fn cuts_leave_what_was_asked(bench: &Bench) -> Result<()> {
    let chip = Chip::temporary("2K,16K,8".parse()?)?;
    let guest = bench.guest().chip(&chip);
    for (page, leaves) in (0..).step_by(8).zip(Leaves::ALL) {
        let cut = Cut { after: 2, leaves }.command();
        let command = format!("{TOOLS} {cut}; program 0 {page}; program 0 {}", page + 1);
        guest.run(&command)?.expect_cut()?;
    }
    let cut = Cut { after: 3, leaves: Leaves::Partial }.command();
    let erase = "program 0 32; program 0 39; flash_erase -q /dev/mtd0 65536 1";
    guest.run(&format!("{TOOLS} {cut}; {erase}"))?.expect_cut()?;

    let look = format!("{TOOLS} for page in 0 1 9 17 25 32 39; do look 0 $page; done");
    let seen = guest.run(&look)?.expect_success()?.stdout;
    assert_eq!(seen, "00 00 0\nff ff 0\n00 00 0\n00 ff 0\n00 ff 1\nff ff 0\n00 00 0\n");
    let counters = chip.counters()?;
    assert_eq!((counters.programs, counters.erases), (10, 1));
    Ok(())
}

fn broken_rules_fail_the_run(bench: &Bench) -> Result<()> {
    let chip = Chip::temporary("2K,16K,8".parse()?)?;
    chip.mark_bad(1)?;
    let abuse = "program 0 3; program 0 3; program 0 2; program 0 8; echo x >/dev/mtd0; true";
    let outcome = bench.guest().chip(&chip).run(&format!("{TOOLS} {abuse}"))?;
    for warning in ["programmed twice", "out of order", "bad block touched", "unaligned write"] {
        ensure!(outcome.kernel_log.contains(warning), "no \"{warning}\"\n{}", outcome.report());
    }
    assert_eq!(outcome.end, End::Exited(0));
    ensure!(outcome.expect_success().is_err(), "the run passed in spite of the warnings");
    Ok(())
}

fn the_guest_is_confined(bench: &Bench) -> Result<()> {
    let ours = tempfile::NamedTempFile::new()?;
    std::fs::write(&ours, "host\n")?;
    let path = glintfs_runner::quote(&ours.path().to_string_lossy());
    let command = format!(
        "cat {path}; echo guest >{path}; ls /sys/class/net; cat /proc/modules; echo error >&2
        echo shared >$EXCHANGE/file; sleep 1000 & exit 3"
    );
    let outcome = bench.guest().setup(Setup::Bare).run(&command)?.expect(End::Exited(3))?;
    assert_eq!((&*outcome.stdout, &*outcome.stderr), ("host\nlo\n", "error\n"));
    assert_eq!(std::fs::read_to_string(&ours)?, "host\n");
    assert_eq!(std::fs::read_to_string(bench.exchange.join("file"))?, "shared\n");
    Ok(())
}

fn hangs_end(bench: &Bench) -> Result<()> {
    let guest = bench.guest().setup(Setup::Bare).timeout(Duration::from_secs(1));
    assert_eq!(guest.run("sleep 1000")?.end, End::TimedOut);
    Ok(())
}
