//! Safe sync with a region of memory that outlives a reset. Killing QEMU is a bare reset here, since
//! the guest's memory is a file.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use glintfs_runner::{Arch, Chip, End, Guest, Region};

use super::panics::{find_rescued, leave_dirty};
use super::powercut::turn::{self, Verdict, Work};
use super::{Bench, SCRIPT, Scenario};

const CHIP: &str = "2K,128K,512";
const REGION_MIB: u32 = 8;
const RESET: &str = "echo b >/proc/sysrq-trigger";
/// Shell functions for the scripts below.
const TOOLS: &str = r#"shows() { test "$(cat /sys/fs/glintfs/mtd$1/$2)" = "$3"; }
    logged() { dmesg | grep -q "$1"; }
    echo 0 >/proc/sys/vm/dirty_writeback_centisecs
"#;

pub fn scenarios() -> Vec<Scenario> {
    let mut scenarios: Vec<Scenario> = named![a_panic_and_a_reset_with_reserve_mem];
    // Only there does the runner know a free address, and can QEMU send an NMI.
    if Arch::chosen().is_ok_and(|arch| arch == Arch::X86_64) {
        let on_x86: Vec<Scenario> = named![
            two_volumes_and_a_stale_region,
            regions_that_are_refused,
            two_crashes_under_load
        ];
        scenarios.extend(on_x86);
    }
    scenarios
}

/// Those of `make panics`.
pub fn long_scenarios() -> Vec<Scenario> {
    named![a_hundred_crashes_on_one_cpu, a_hundred_crashes_on_four]
}

fn with_region(bench: &Bench, region: Region) -> Guest {
    bench
        .guest()
        .memory_mib(192)
        .region(region, REGION_MIB)
        .memory_file(&bench.exchange.join("memory"))
}

fn run_and_reset(guest: &Guest, script: &str) -> Result<()> {
    guest.run(&format!("{SCRIPT}{TOOLS}{script}; {RESET}"))?.expect(End::Died).map(drop)
}

fn a_panic_and_a_reset_with_reserve_mem(bench: &Bench) -> Result<()> {
    let chip = Chip::temporary(CHIP.parse()?)?;
    let guest = with_region(bench, Region::Named).chip(&chip);
    let count = "cat /sys/class/mtd/mtd0/device/programs >$EXCHANGE/programs";
    let dirty = bench.step(leave_dirty, &["0", "rw"]);
    let format = "mkfs.glintfs --rescue-reserve 0 /dev/mtd0";
    let outcome =
        guest.run(&format!("{format} && {dirty} && {count} && echo c >/proc/sysrq-trigger"))?;
    outcome.expect_panic("sysrq")?;
    let before: u64 = fs::read_to_string(bench.exchange.join("programs"))?.trim().parse()?;
    ensure!(chip.counters()?.programs == before, "the panic called the driver");

    let find = bench.step(find_rescued, &["0"]);
    let write = "flash mount; shows 0 protection memory; shows 0 safe_sync on
        test $(cat /sys/fs/glintfs/mtd0/safe_sync_bytes) -gt 5000000
        glintfs health $MNT | grep -q '^safe sync *on, in memory'
        yes unsynced-content | head -c 4000000 >$MNT/large || true
        test $(cat /sys/fs/glintfs/mtd0/programs) -lt 20";
    run_and_reset(&guest, &format!("{find}; {write}"))?;
    let check = "flash mount; test $(grep -cx unsynced-content $MNT/large) = 235294; flash umount; flash check";
    guest.run(&format!("{SCRIPT}{check}"))?.expect_success().map(drop)
}

fn two_volumes_and_a_stale_region(bench: &Bench) -> Result<()> {
    let chips = Chip::temporaries(&["2K,32K,64"; 3])?;
    let guest = chips.iter().fold(with_region(bench, Region::AtAddress), Guest::chip);
    let mount = |order| format!("for n in {order}; do mkdir /run/$n; flash mount $n /run/$n; done");
    // All three come from one image, and so have one UUID.
    let prepare =
        "mkdir tree; mkfs.glintfs -q --page-size 2K --block-size 32K --root tree image; cp image $EXCHANGE
        for n in 0 1 2; do glintfs flash --force image /dev/mtd$n; done";
    let write = "for n in 0 1 2; do shows $n protection memory; echo volume$n >/run/$n/file; done";
    run_and_reset(&guest, &format!("{prepare}; {}; {write}", mount("0 1 2")))?;

    // Each read from the host's folder is a round trip, and checking an image makes many.
    let reflash = "cp $EXCHANGE/image .; glintfs flash --force image /dev/mtd1";
    let no_region =
        "rmmod glintfs; insmod $GLINTFS_KO; flash mount 2; fails shows 2 protection memory
        flash umount; rmmod glintfs; flash load";
    let check =
        "test $(cat /run/0/file) = volume0; fails test -e /run/1/file; fails test -e /run/2/file
        logged 'mtd1: dropping what safe sync saved'; logged 'mtd2: dropping what safe sync saved'
        printf 'left-in-%s' memory >/run/0/secret; umount /run/0";
    let script = format!("{SCRIPT}{TOOLS}{reflash}; {no_region}; {}; {check}", mount("2 1 0"));
    guest.run(&script)?.expect_success()?;
    let memory = fs::read(bench.exchange.join("memory"))?;
    let region = &memory[192 << 20..][..(REGION_MIB as usize) << 20];
    let holds = |text: &[u8]| region.windows(text.len()).any(|it| it == text);
    ensure!(
        !holds(b"left-in-memory") && !holds(b"volume0"),
        "an unmount left content in the region"
    );
    Ok(())
}

fn regions_that_are_refused(bench: &Bench) -> Result<()> {
    let script =
        "try() { rmmod glintfs; dmesg -c >/dev/null; insmod $GLINTFS_KO $2; logged \"$1\"; }
        try 'go together' mem_size=0x100000
        try 'whole pages' 'mem_address=0xc000001 mem_size=0x100000'
        try 'the kernel uses that memory' 'mem_address=0x8000000 mem_size=0x100000'
        try 'no reserve_mem= has the name' mem_name=absent
        try 'has 16 KiB of memory' 'mem_address=0xc000000 mem_size=0x4000'
        mkfs.glintfs --rescue-reserve 0 /dev/mtd0; flash mount; echo works >$MNT/file
        shows 0 protection none; logged 'the region has no area for it'
        test $(dmesg | grep -c 'safe sync is off') = 1; flash umount";
    let chip = Chip::temporary(CHIP.parse()?)?;
    let guest = with_region(bench, Region::AtAddress).chip(&chip);
    guest.run(&format!("{SCRIPT}{TOOLS}{script}"))?.expect_success().map(drop)
}

fn two_crashes_under_load(bench: &Bench) -> Result<()> {
    crash_repeatedly(bench, 2, 2)
}

fn a_hundred_crashes_on_one_cpu(bench: &Bench) -> Result<()> {
    crash_repeatedly(bench, 1, 100)
}

fn a_hundred_crashes_on_four(bench: &Bench) -> Result<()> {
    crash_repeatedly(bench, 4, 100)
}

/// A bare reset and a panic take turns. Each can stop the kernel at any instruction.
fn crash_repeatedly(bench: &Bench, cpus: u32, crashes: u64) -> Result<()> {
    let (chip, mut rescues) = (Chip::temporary("2K,32K,256".parse()?)?, 0);
    let guest = with_region(bench, Region::AtAddress).chip(&chip).cpus(cpus);
    for seed in 0..=crashes {
        let work = (seed < crashes).then_some(Work { options: "rw", seed });
        let (mut running, verdict) = turn::start(bench, &guest, seed > 0, work)?;
        if verdict != (seed > 0).then_some(Verdict::Sound) {
            bail!("after crash {seed}: {verdict:?}\n{}", running.kill()?.report());
        }
        let outcome = match work {
            None => running.wait()?.expect_success(),
            Some(_) => {
                running.ends_within(Duration::from_millis(fastrand::u64(100..800)))?;
                if seed % 2 == 0 { running.reset() } else { running.interrupt() }?;
                let outcome = running.wait()?;
                if seed % 2 == 0 { outcome.expect(End::Died) } else { outcome.expect_panic("NMI") }
            }
        };
        let log = outcome.with_context(|| format!("crash {seed}"))?.kernel_log;
        ensure!(seed == 0 || log.contains("safe sync saved the journal"), "{log}");
        rescues += u64::from(seed > 0 && !log.contains("and 0 bytes"));
    }
    println!("        {rescues} of {crashes} crashes left dirty data in the region");
    Ok(())
}
