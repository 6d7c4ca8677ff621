//! Safe sync in the real kernel: each way into a panic, and panics at random moments under load.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use glintfs_runner::{Arch, Chip, Cut, End, Guest, Leaves, build_module, quote};
use rustix::mount::MountFlags;
use vm_memory::{Bytes, VolatileMemory};

use super::powercut::turn::{self, Verdict, Work};
use super::{Bench, Scenario, Step};
use crate::cases::mapping::map_shared;
use crate::support::*;
use crate::volume::Volume;

const CHIP: &str = "2K,128K,512";
const SYSRQ: &str = "echo c >/proc/sysrq-trigger";

pub fn scenarios() -> Vec<Scenario> {
    let mut scenarios: Vec<Scenario> =
        named![sysrq_beside_mtdoops, what_goes_without_a_rescue, an_unknown_driver_must_be_forced];
    // QEMU can send no NMI to an arm64 guest.
    if Arch::chosen().is_ok_and(|arch| arch == Arch::X86_64) {
        let with_nmi: Vec<Scenario> = named![four_panics_under_load];
        scenarios.extend(with_nmi);
    }
    scenarios
}

/// Those of `make panics`.
pub fn long_scenarios() -> Vec<Scenario> {
    named![a_hundred_panics_on_one_cpu, a_hundred_panics_on_four, every_kind_of_hang, beside_pstore]
}

pub fn steps() -> Vec<Step> {
    named![leave_dirty, find_rescued, find_lost, without_panic_write, on_an_unknown_driver]
}

fn sysrq_beside_mtdoops(bench: &Bench) -> Result<()> {
    let way = ("sysrq triggered crash", format!("modprobe mtdoops mtddev=1; sleep 1; {SYSRQ}"));
    panic_in_each_way(bench, 1, &[way], "grep -aq 'sysrq triggered crash' /dev/mtd1")
}

fn beside_pstore(bench: &Bench) -> Result<()> {
    let load = "modprobe pstore_blk blkdev=1 kmsg_size=16 && modprobe mtdpstore";
    let way = ("sysrq triggered crash", format!("{load}; {SYSRQ}"));
    let find =
        "mount -t pstore pstore /sys/fs/pstore && grep -q 'safe sync saved' /sys/fs/pstore/*";
    panic_in_each_way(bench, 1, &[way], &format!("{load} && {find}"))
}

fn every_kind_of_hang(bench: &Bench) -> Result<()> {
    let lockup = quote(&build_module(bench.kit.flavour, "lockup")?.to_string_lossy());
    let set = |name: &str, value: u32| format!("echo {value} >/proc/sys/kernel/{name}; ");
    let quick = set("watchdog_thresh", 2);
    let stall = "echo 3 >/sys/module/rcupdate/parameters/rcu_cpu_stall_timeout";
    let ways = [
        ("softlockup: hung tasks", format!("{quick} insmod {lockup}")),
        ("Hard LOCKUP", format!("{quick} {} insmod {lockup} hard=1", set("hardlockup_panic", 1))),
        ("RCU Stall", format!("{} {stall}; insmod {lockup} hard=1", set("panic_on_rcu_stall", 1))),
        (
            "hung_task: blocked tasks",
            set("hung_task_timeout_secs", 2)
                + "mkdir /run/other; flash format 2; flash mount 2 /run/other; fsfreeze -f /run/other; : >/run/other/a",
        ),
        (
            "watchdog pretimeout event",
            "modprobe softdog; wdctl -s 60 -p 58; sleep 100 >/dev/watchdog".into(),
        ),
    ];
    panic_in_each_way(bench, 2, &ways, "true")
}

/// Each way is the reason that the kernel gives, and a command. `last` runs after them all.
fn panic_in_each_way(bench: &Bench, cpus: u32, ways: &[(&str, String)], last: &str) -> Result<()> {
    let chips = Chip::temporaries(&[CHIP, "2K,16K,8", "2K,16K,128"])?;
    let guest = bench.guest().cpus(cpus).timeout(Duration::from_secs(200));
    let guest = chips.iter().fold(guest, Guest::chip);
    let mut prepare = "flash format".to_owned();
    for (seed, (reason, trigger)) in ways.iter().enumerate() {
        let dirty = bench.step(leave_dirty, &[&seed.to_string(), "rw"]);
        let outcome = guest.run(&format!("set -e; {prepare}; {dirty}; {trigger}"))?;
        let outcome = outcome.expect_panic(reason)?;
        let saved = outcome.kernel_log.contains("mtd0: safe sync saved 262 pages; 0 were damaged");
        ensure!(saved, "safe sync did not say so after {reason}\n{}", outcome.kernel_log);
        prepare = bench.step(find_rescued, &[&seed.to_string()]);
    }
    guest.run(&format!("{prepare} && {last}"))?.expect_success().map(drop)
}

fn what_goes_without_a_rescue(bench: &Bench) -> Result<()> {
    let chip = Chip::temporary(CHIP.parse()?)?;
    let (guest, lost) = (bench.guest().chip(&chip), bench.step(find_lost, &[]));
    let dirty = |options| bench.step(leave_dirty, &["0", options]);
    guest
        .run(&format!("flash format && {} && {SYSRQ}", dirty("nosafesync")))?
        .expect_panic("sysrq")?;

    let cut = Cut { after: 100, leaves: Leaves::Partial }.command();
    let outcome = guest.run(&format!("{lost} && {} && {cut} && {SYSRQ}", dirty("rw")))?;
    ensure!(outcome.end == End::PowerCut, "no cut in the rescue\n{}", outcome.report());
    let without = bench.step(without_panic_write, &[]);
    let outcome = guest.run(&format!("{lost} && {without}"))?.expect_success()?;
    ensure!(
        outcome.kernel_log.contains("dropping what safe sync saved: it was not written to its end")
    );
    Ok(())
}

fn an_unknown_driver_must_be_forced(bench: &Bench) -> Result<()> {
    let chip = Chip::temporary(CHIP.parse()?)?;
    let guest = bench.guest().chip(&chip).nandsim("id_bytes=0x20,0x33");
    let count = "cat /sys/class/mtd/mtd0/device/programs >$EXCHANGE/programs";
    let by_default = bench.step(on_an_unknown_driver, &[]);
    guest.run(&format!("{by_default} && {count} && {SYSRQ}"))?.expect_panic("sysrq")?;
    let before: u64 = fs::read_to_string(bench.exchange.join("programs"))?.trim().parse()?;
    ensure!(chip.counters()?.programs == before, "the panic called the driver");

    let pose = "busybox rmmod testnand && busybox insmod $TESTNAND_KO driver_name=sleepy-nand";
    let forced = bench.step(leave_dirty, &["0", "safesync"]);
    let outcome = guest.run(&format!("{pose} && {forced} && {SYSRQ}"))?.expect_panic("sysrq")?;
    ensure!(outcome.kernel_log.contains("safe sync saved 262 pages"), "{}", outcome.kernel_log);
    ensure!(!outcome.kernel_log.contains("safe sync is off"), "{}", outcome.kernel_log);
    Ok(())
}

/// Ends with dirty data on a volume that was mounted with no option.
fn on_an_unknown_driver(_: &[&str]) -> Result<()> {
    put_off_write_back()?;
    let nandsim = Volume::fresh(1)?;
    assert_eq!(nandsim.health_text("safe_sync")?, "on\n");
    nandsim.unmount()?;

    crate::testnand::reload("driver_name=sleepy-nand")?;
    let volume = Volume::on(0)?;
    volume.format()?;
    let logged = logged_during(|| volume.mount())?.concat();
    assert_eq!(volume.health_text("safe_sync")?, "unknown driver\n");
    assert_eq!(logged.matches("not known to work in a panic; safesync forces").count(), 1);
    ensure!(!volume.shows_option("safesync")? && !volume.shows_option("nosafesync")?);
    for (option, state) in [("safesync", "on\n"), ("nosafesync", "off\n")] {
        rustix::mount::mount_remount(&volume.root, MountFlags::empty(), option)?;
        assert_eq!(volume.health_text("safe_sync")?, state);
        ensure!(volume.shows_option(option)?, "{option} is not shown");
    }
    volume.cycle()?;
    let file = write_synced("file", b"synced")?;
    Ok(file.write_all_at(&noise(1, MIB), 0)?)
}

fn four_panics_under_load(bench: &Bench) -> Result<()> {
    panic_repeatedly(bench, &[1, 4], 4)
}

fn a_hundred_panics_on_one_cpu(bench: &Bench) -> Result<()> {
    panic_repeatedly(bench, &[1], 100)
}

fn a_hundred_panics_on_four(bench: &Bench) -> Result<()> {
    panic_repeatedly(bench, &[4], 100)
}

/// An NMI can stop the kernel at any instruction. The chip is small, so that the throttle,
/// collection and commits are at work.
fn panic_repeatedly(bench: &Bench, cpus: &[u32], panics: u64) -> Result<()> {
    let (chip, mut rescues) = (Chip::temporary("2K,32K,256".parse()?)?, 0);
    for (seed, &cpus) in (0..=panics).zip(cpus.iter().cycle()) {
        let guest = bench.guest().chip(&chip).cpus(cpus).memory_mib(192);
        let work = (seed < panics).then_some(Work { options: "rw", seed });
        let (mut running, verdict) = turn::start(bench, &guest, seed > 0, work)?;
        if verdict != (seed > 0).then_some(Verdict::Sound) {
            bail!("after panic {seed}: {verdict:?}\n{}", running.kill()?.report());
        }
        if work.is_none() {
            running.wait()?.expect_success()?;
            break;
        }
        running.ends_within(Duration::from_millis(fastrand::u64(100..800)))?;
        running.interrupt()?;
        let outcome =
            running.wait()?.expect_panic("NMI").with_context(|| format!("panic {seed}"))?;
        rescues += u64::from(!outcome.kernel_log.contains("safe sync saved 0 pages"));
    }
    println!("        {rescues} of {panics} panics had dirty pages to save");
    Ok(())
}

/// Makes changes of each kind in a directory named by the seed, and syncs none of them.
pub(super) fn leave_dirty(args: &[&str]) -> Result<()> {
    let &[name, options] = args else { bail!("two arguments are needed") };
    put_off_write_back()?;
    let volume = Volume::on(0)?;
    volume.mount_as("mtd0", MountFlags::empty(), options)?;
    assert_eq!(
        volume.health_text("safe_sync")?,
        if options == "nosafesync" { "off\n" } else { "on\n" }
    );
    ensure!(volume.health("safe_sync_bytes")? >= 2 * MIB as u64);
    fs::create_dir(name)?;
    std::env::set_current_dir(name)?;
    let old = write_synced("old", &noise(1, 5 * PAGE))?;
    let map = map_shared(&write_synced("mapped", &noise(2, PAGE))?, PAGE)?;
    write_synced("opened", b"old")?;
    write_synced("reopened", b"old")?;
    write_synced("emptied", b"old")?;
    // `sync` would also wake the flusher, which may get to work after it returns.
    rustix::fs::syncfs(&old)?;

    map.as_volatile_slice().write_slice(b"stored", 0)?;
    old.set_len(PAGE as u64)?;
    old.write_all_at(&noise(3, 3 * PAGE), 2 * PAGE as u64)?;
    fs::write("reopened", "newer")?;
    // `sleep` keeps both open until the panic, with nothing written.
    sh("exec 3>opened 4>reopened; sleep 1000 >/dev/null 2>&1 & : >emptied")?;
    File::create("grown")?.set_len(12_345)?;
    // A rename flushes its file, so the writing comes after it.
    let new = File::create("new")?;
    fs::rename("new", "renamed")?;
    Ok(new.write_all_at(&noise(name.parse()?, MIB + 1), 0)?)
}

fn holds_all(seed: u64) -> Result<()> {
    let path = |name| format!("{seed}/{name}");
    assert_eq!(
        names(path(""))?,
        ["emptied", "grown", "mapped", "old", "opened", "renamed", "reopened"]
    );
    holds(path("emptied"), b"")?;
    holds(path("opened"), b"old")?;
    holds(path("reopened"), b"newer")?;
    holds(path("grown"), &[0; 12_345])?;
    holds(path("mapped"), &[b"stored", &noise(2, PAGE)[6..]].concat())?;
    holds(path("old"), &[&noise(1, 5 * PAGE)[..PAGE], &[0; PAGE], &noise(3, 3 * PAGE)].concat())?;
    holds(path("renamed"), &noise(seed, MIB + 1))
}

/// As a root file system is: mounted read-only, checked, and then made writable.
pub(super) fn find_rescued(args: &[&str]) -> Result<()> {
    let (volume, last) = (Volume::on(0)?, args[0].parse()?);
    let changes = volume.changes()?;
    volume.mount_as("mtd0", MountFlags::RDONLY, "")?;
    holds_all(last)?;
    volume.check()?;
    assert_eq!(volume.changes()?, changes);
    sh("mount -o remount,rw $MNT")?;
    holds_all(last)?;
    let logged = logged_during(|| volume.cycle())?;
    ensure!(!logged.concat().contains("safe sync"), "the rescue was found again: {logged:?}");
    (0..=last).try_for_each(holds_all)?;
    volume.unmount_and_check()
}

fn find_lost(_: &[&str]) -> Result<()> {
    let volume = super::recover()?;
    holds("0/old", &noise(1, 5 * PAGE))?;
    holds("0/mapped", &noise(2, PAGE))?;
    fs::remove_dir_all("0")?;
    volume.unmount_and_check()
}

fn without_panic_write(_: &[&str]) -> Result<()> {
    sh("modprobe mtdram total_size=4096 erase_size=64")?;
    let volume = Volume::on(1)?;
    volume.format()?;
    let logged = logged_during(|| {
        volume.mount()?;
        sh("mount -o remount,ro . && mount -o remount,rw .").map(drop)
    })?;
    assert_eq!(logged.concat().matches("no panic write").count(), 1);
    assert_eq!(volume.health_text("safe_sync")?, "no panic write\n");
    fs::write("file", noise(1, MIB))?;
    volume.cycle()?;
    holds("file", &noise(1, MIB))?;
    volume.unmount_and_check()
}
