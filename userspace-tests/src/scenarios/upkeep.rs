//! Scrubbing and the patrol on read-only mounts, and the mounts that must still write nothing.

use std::fs;
use std::time::Duration;

use anyhow::{Result, ensure};
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags, mount, mount_remount, unmount};

use super::{Bench, Scenario, Step};
use crate::support::*;
use crate::testnand;
use crate::volume::Volume;

const ALL_BLOCKS: &str = "0-127";
/// Longer than the background thread's sleep.
const A_WHILE: Duration = Duration::from_millis(1300);

pub fn scenarios() -> Vec<Scenario> {
    named![on_read_only_mounts]
}

pub fn steps() -> Vec<Step> {
    named![reads_and_the_patrol_scrub, fsck_beside_scrubbing, some_mounts_write_nothing]
}

fn on_read_only_mounts(bench: &Bench) -> Result<()> {
    bench.run_each("2K,32K,128", &steps())
}

fn content() -> Vec<u8> {
    noise(1, 600 * KIB)
}

/// An unmounted volume with one file.
fn prepared(mtd: &str) -> Result<Volume> {
    let volume = Volume::fresh(mtd.parse()?)?;
    write_synced("file", &content())?;
    volume.unmount().map(|()| volume)
}

/// Makes the blocks of the file fade.
fn fade_file(volume: &Volume) -> Result<()> {
    let blocks = testnand::blocks_with(volume, &content())?;
    ensure!(blocks.len() >= 15, "the file was found only in {blocks:?}");
    testnand::set(
        "fading_blocks",
        blocks.iter().map(usize::to_string).collect::<Vec<_>>().join(","),
    )
}

/// Reads the file from flash, and says whether that met no fading page.
fn reads_cleanly(volume: &Volume) -> Result<bool> {
    let before = volume.health("fading_reads")?;
    rustix::fs::fadvise(fs::File::open("file")?, 0, None, rustix::fs::Advice::DontNeed)?;
    holds("file", &content())?;
    Ok(volume.health("fading_reads")? == before)
}

/// Reads fading pages, and checks that nothing is written for all that.
fn stays_untouched(volume: &Volume, changes: u64) -> Result<()> {
    ensure!(!reads_cleanly(volume)?, "nothing fades");
    std::thread::sleep(A_WHILE);
    assert_eq!(volume.changes()?, changes);
    Ok(())
}

fn reads_and_the_patrol_scrub(args: &[&str]) -> Result<()> {
    let volume = prepared(args[0])?;
    fade_file(&volume)?;
    volume.mount_with(MountFlags::RDONLY, "")?;
    ensure!(!reads_cleanly(&volume)?, "nothing fades");
    wait_until("reads have it scrubbed", || reads_cleanly(&volume))?;
    ensure!(volume.health("scrubs")? >= 15);

    // As a root that was writable for an update.
    mount_remount(&volume.root, MountFlags::empty(), "")?;
    mount_remount(&volume.root, MountFlags::RDONLY, "")?;
    let scrubs = volume.health("scrubs")?;
    fade_file(&volume)?;
    fs::write(volume.health_path("patrol"), "1")?;
    wait_until("the patrol has it scrubbed", || {
        Ok(volume.health("patrol")? == 0 && volume.health("scrubs")? >= scrubs + 15)
    })?;
    volume.abandon()?;
    volume.check()?;
    volume.mount()?;
    holds("file", &content())?;
    volume.unmount()
}

fn fsck_beside_scrubbing(args: &[&str]) -> Result<()> {
    let volume = prepared(args[0])?;
    volume.mount_with(MountFlags::RDONLY, "")?;
    sh("fsfreeze --freeze .")?;
    fade_file(&volume)?;
    let frozen = stays_untouched(&volume, volume.changes()?);
    sh("fsfreeze --unfreeze .").and(frozen)?;

    // Blocks fade again as fast as they are moved, until fsck asks for a pause.
    let (scrubs, pause) = (volume.health("scrubs")?, volume.health_path("pause"));
    assert_eq!(volume.health("pause")?, 0);
    fails_with(fs::write(&pause, "soon"), Errno::INVAL);
    std::thread::scope(|scope| {
        let fsck = scope.spawn(|| {
            wait_until("it scrubs", || Ok(volume.health("scrubs")? > scrubs))?;
            volume.check()
        });
        while !fsck.is_finished() {
            fade_file(&volume)?;
            reads_cleanly(&volume)?;
        }
        fsck.join().expect("it does not panic")
    })?;
    ensure!((1..=30).contains(&volume.health("pause")?), "fsck asked for no pause");
    fade_file(&volume)?;
    stays_untouched(&volume, volume.changes()?)?;
    volume.unmount_and_check()
}

fn some_mounts_write_nothing(args: &[&str]) -> Result<()> {
    let volume = prepared(args[0])?;
    let stays_idle = |options| {
        testnand::set("fading_blocks", ALL_BLOCKS)?;
        volume.mount_with(MountFlags::RDONLY, options)?;
        ensure!(!reads_cleanly(&volume)?, "nothing fades");
        std::thread::sleep(A_WHILE);
        fails_with(fs::write(volume.health_path("patrol"), "1"), Errno::ROFS);
        assert_eq!(volume.health_text("state")?, "ok\n");
        volume.unmount()
    };
    let writes_nothing = |options| {
        let changes = volume.changes()?;
        stays_idle(options)?;
        assert_eq!(volume.changes()?, changes);
        anyhow::Ok(())
    };
    writes_nothing("norecovery")?;
    // The MTD core keeps a write from this chip, so only the log would show that one was tried.
    testnand::reload("read_only=1")?;
    let said = logged_during(|| stays_idle(""))?;
    ensure!(!said.iter().any(|line| line.contains(": cannot ")), "{said:?}");
    testnand::reload("")?;

    // A second mount shares the first one's options.
    let source = format!("mtd{}", volume.mtd);
    let mount_again = || mount(&source, "/dev/shm", "glintfs", MountFlags::RDONLY, c"norecovery");
    volume.mount()?;
    fails_with(mount_again(), Errno::BUSY);
    mount_remount(&volume.root, MountFlags::RDONLY, "")?;
    fails_with(mount_again(), Errno::BUSY);
    mount_remount(&volume.root, MountFlags::empty(), "")?;
    sh("mount -o remount,ro,norecovery .")?;
    mount_remount(&volume.root, MountFlags::RDONLY, "")?;
    ensure!(volume.shows_option("norecovery")?, "a remount dropped norecovery");
    mount_again()?;
    unmount("/dev/shm", UnmountFlags::empty())?;
    testnand::set("fading_blocks", ALL_BLOCKS)?;
    stays_untouched(&volume, volume.changes()?)?;
    testnand::set("fading_blocks", "")?;
    sh("mount -o remount,rw .")?;
    ensure!(!volume.shows_option("norecovery")?, "norecovery is shown on a writable mount");
    volume.unmount()?;

    fs::create_dir_all("/dev/shm/tree")?;
    fs::write("/dev/shm/tree/file", content())?;
    sh(&format!(
        "cd /dev/shm; glintfs mkfs -q --root tree --page-size 2048 --block-size 32KiB image
        flash_erase -q {0} 0 0; nandwrite -qp {0} image",
        volume.device()
    ))?;
    writes_nothing("")
}
