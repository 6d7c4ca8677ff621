//! A driver that is shut down, suspended or unbound under a mounted volume.

use std::fs;
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Result, ensure};
use glintfs_runner::{Chip, End};
use rustix::io::Errno;
use rustix::mount::{MountFlags, mount, mount_remount};

use super::{Bench, Scenario, Step};
use crate::support::*;
use crate::testnand;
use crate::volume::Volume;

const CHIP: &str = "2K,32K,256";

pub fn scenarios() -> Vec<Scenario> {
    named![reboot_without_unmount, reboot_after_an_oops, panic_in_a_suspend, suspend_and_unbind]
}

pub fn steps() -> Vec<Step> {
    [named![leave_unsynced, find_unsynced], driver_steps()].concat()
}

fn driver_steps() -> Vec<Step> {
    named![write_back_in_a_suspend, unbind_a_chip, unbind_under_a_busy_partition]
}

/// The test NAND's own reboot notifier switches it off, and it warns of any use after that.
fn reboot_without_unmount(bench: &Bench) -> Result<()> {
    let chip = Chip::temporary(CHIP.parse()?)?;
    let guest = bench.guest().chip(&chip).nandsim("id_bytes=0x20,0x33");
    // Raw NAND makes a caller wait for good once it is shut down.
    let dirty = ["0", "1"].map(|mtd| bench.step(leave_unsynced, &[mtd])).join(" && ");
    let busy = "(while echo line >>$MNT/log; do :; done 2>&- &)";
    let outcome = guest.run(&format!("{dirty} && {busy} && busybox reboot -nf"))?;
    let log = outcome.expect(End::Died)?.kernel_log;
    ensure!(log.contains("reboot: Restarting system"), "it did not restart\n{log}");
    bench.guest().chip(&chip).run(&bench.step(find_unsynced, &["0"]))?.expect_success().map(drop)
}

/// The locks that the last sync needs may be held for good then.
fn reboot_after_an_oops(bench: &Bench) -> Result<()> {
    let chip = Chip::temporary(CHIP.parse()?)?;
    let dirty = bench.step(leave_unsynced, &["0"]);
    let taint = "echo 128 >/proc/sys/kernel/tainted";
    let outcome =
        bench.guest().chip(&chip).run(&format!("{dirty} && {taint} && busybox reboot -nf"));
    let log = outcome?.expect(End::Died)?.kernel_log;
    let lines = ["glintfs: no last sync", "reboot: Restarting system"];
    ensure!(lines.iter().all(|line| log.contains(line)), "{log}");
    Ok(())
}

fn panic_in_a_suspend(bench: &Bench) -> Result<()> {
    let chip = Chip::temporary(CHIP.parse()?)?;
    let script = format!(
        "{} && echo 1 >/sys/module/testnand/parameters/suspend_panics &&
        echo 0 >/sys/module/printk/parameters/console_suspend && cd /sys/power &&
        echo 0 >sync_on_suspend && echo 0 >pm_async && echo freeze >state",
        bench.step(leave_unsynced, &["0"])
    );
    let log = bench.guest().chip(&chip).run(&script)?.expect_panic("testnand")?.kernel_log;
    ensure!(log.contains("safe sync failed to save"), "no rescue was tried\n{log}");
    ensure!(!log.contains("used while suspended"), "the rescue called the driver\n{log}");
    Ok(())
}

fn suspend_and_unbind(bench: &Bench) -> Result<()> {
    bench.run_each(CHIP, &driver_steps())
}

/// Formats, mounts, and leaves changes that only memory has.
fn leave_unsynced(args: &[&str]) -> Result<()> {
    put_off_write_back()?;
    Volume::fresh(args[0].parse()?)?;
    write_unsynced()
}

fn write_unsynced() -> Result<()> {
    write_synced("old", b"synced")?.write_all(b", and more")?;
    fs::create_dir("dir")?;
    Ok(fs::write("dir/new", noise(1, 100 * KIB))?)
}

fn find_unsynced(args: &[&str]) -> Result<()> {
    let volume = Volume::on(args[0].parse()?)?;
    volume.check()?;
    volume.mount()?;
    holds("old", b"synced, and more")?;
    holds("dir/new", &noise(1, 100 * KIB))?;
    assert_eq!(volume.health("bad_blocks")?, 0);
    // A sync does not store the lifetime counts, but a clean end does.
    ensure!(volume.health("user_bytes")? >= 100 * KIB as u64, "it was not left clean");
    volume.unmount()
}

fn write_back_in_a_suspend(args: &[&str]) -> Result<()> {
    for (setting, value) in [
        ("/sys/power/sync_on_suspend", "0"),
        // The chip then aborts the suspend before any other device has begun its own.
        ("/sys/power/pm_async", "0"),
        ("/proc/sys/vm/dirty_writeback_centisecs", "20"),
        ("/proc/sys/vm/dirty_expire_centisecs", "150"),
    ] {
        fs::write(setting, value)?;
    }
    let volume = Volume::fresh(args[0].parse()?)?;
    // Linux suspends the device that came last first, and any partition suspends its whole chip.
    sh(&format!("mtdpart add {} late 0 32768", volume.device()))?;
    let late = sh("grep '\"late\"' /proc/mtd | cut -d: -f1")?;
    testnand::set("suspend_ms", 2500)?;
    let programs = volume.count("programs")?;
    write_unsynced()?;
    fails_with(fs::write("/sys/power/state", "freeze"), Errno::BUSY);
    assert_eq!(fs::read_to_string("/sys/power/suspend_stats/last_failed_dev")?.trim(), late.trim());
    // The new file takes 50 pages, and they fell due while the chip slept.
    let early = testnand::get("programs_at_suspend")?.parse::<u64>()? - programs;
    ensure!(early < 50, "write-back came before the suspend, with {early} pages");
    wait_until("write-back goes on", || Ok(volume.health("user_bytes")? >= 100 * KIB as u64))?;
    assert_eq!(volume.health_text("state")?, "ok\n");
    volume.unmount()?;
    find_unsynced(args)
}

/// Gives the chip's address on the bus.
fn unbind(volume: &Volume) -> Result<String> {
    let device = fs::canonicalize(format!("/sys/class/mtd/mtd{}/device", volume.mtd))?;
    let address = device.file_name().unwrap_or_default().to_string_lossy().into_owned();
    fs::write("/sys/bus/pci/drivers/testnand/unbind", &address)?;
    Ok(address)
}

fn bind(address: &str) -> Result<()> {
    Ok(fs::write("/sys/bus/pci/drivers/testnand/bind", address)?)
}

/// The debug kernel poisons the memory that the driver frees.
fn unbind_a_chip(args: &[&str]) -> Result<()> {
    leave_unsynced(args)?;
    let (volume, mut file) = (Volume::on(args[0].parse()?)?, open("dir/new")?);
    let address = unbind(&volume)?;
    fails_with(file.write_all(b"more"), Errno::IO);
    fails_with(fs::create_dir("another"), Errno::IO);
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
    fails_with(read_at(&file, 0, PAGE), Errno::IO);
    assert_eq!(volume.health_text("state")?, "shut down\n");
    drop(file);
    mount_remount(&volume.root, MountFlags::RDONLY, "")?;
    ensure!(mount_remount(&volume.root, MountFlags::empty(), "").is_err(), "it became writable");
    bind(&address)?;
    let said = logged_during(|| {
        let source = format!("mtd{}", volume.mtd);
        fails_with(mount(source, "/dev/shm", "glintfs", MountFlags::RDONLY, None), Errno::BUSY);
        Ok(())
    })?;
    ensure!(said.iter().any(|line| line.contains("removed device")), "{said:?}");
    volume.unmount()?;
    find_unsynced(args)
}

fn unbind_under_a_busy_partition(args: &[&str]) -> Result<()> {
    testnand::reload("partition_blocks=200")?;
    leave_unsynced(args)?;
    let (volume, is_running) = (Volume::on(args[0].parse()?)?, AtomicBool::new(false));
    let (address, synced) = std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let writes = |n: &u64| write_synced(n.to_string(), &noise(*n, 3 * PAGE)).is_ok();
            (0..).take_while(writes).inspect(|_| is_running.store(true, Relaxed)).count()
        });
        wait_until("the writer runs", || Ok(is_running.load(Relaxed)))?;
        anyhow::Ok((unbind(&volume)?, writer.join().expect("the writer does not panic")))
    })?;
    volume.unmount()?;
    bind(&address)?;
    volume.mount()?;
    (0..synced as u64).try_for_each(|n| holds(n.to_string(), &noise(n, 3 * PAGE)))?;
    volume.unmount()?;
    find_unsynced(args)
}
