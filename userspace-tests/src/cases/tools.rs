//! mkfs and fsck on real MTD devices.

use std::fs;

use anyhow::{Result, ensure};

use crate::support::*;
use crate::volume::Volume;

pub fn cases() -> Vec<super::Case> {
    named![
        mkfs_spares_a_mounted_volume,
        mkfs_spares_a_file_system_unless_forced,
        every_name_and_device,
        fsck_takes_what_fstab_has,
        fsck_reports_damage,
    ]
}

/// The command must fail with a message, and leave the flash as it was. Gives its status.
fn refused(volume: &Volume, command: &str) -> Result<i32> {
    let before = volume.changes()?;
    let output = try_sh(command)?;
    let status = output.status.code().unwrap_or_default();
    // From 101 up it is a panic, a signal or a missing program.
    ensure!((1..100).contains(&status), "`{command}` ended with {}", output.status);
    ensure!(output.stdout.len() + output.stderr.len() > 0, "`{command}` gave no reason");
    ensure!(volume.changes()? == before, "`{command}` wrote to flash");
    Ok(status)
}

fn mkfs_spares_a_mounted_volume(volume: &Volume) -> Result<()> {
    fs::write("file", "content")?;
    volume.unmount()?;
    for source in ["mtd0", "mtd:testnand0", "/dev/mtdblock0"] {
        // Read-only, so that nothing but mkfs could move the counters.
        volume.mount_as(source, rustix::mount::MountFlags::RDONLY, "")?;
        refused(volume, "glintfs mkfs --force /dev/mtd0")?;
        refused(volume, "glintfs mkfs --force /dev/mtdblock0")?;
        volume.unmount()?;
    }
    volume.mount()?;
    ensure!(!try_sh("glintfs mkfs --force /dev/mtd0")?.status.success(), "formatted while mounted");
    holds("file", b"content")
}

fn mkfs_spares_a_file_system_unless_forced(volume: &Volume) -> Result<()> {
    fs::write("file", "content")?;
    volume.unmount()?;
    refused(volume, "glintfs mkfs /dev/mtd0")?;
    sh("flash_erase -q /dev/mtd0 0 0; /usr/sbin/ubiformat -qy /dev/mtd0")?;
    refused(volume, "glintfs mkfs /dev/mtd0")?;
    sh("glintfs mkfs --force /dev/mtd0")?;
    volume.mount()?;
    assert_eq!(names(".")?.len(), 0);
    Ok(())
}

fn every_name_and_device(volume: &Volume) -> Result<()> {
    for (mkfs, fsck, device) in [
        ("glintfs mkfs", "glintfs fsck", "/dev/mtd0"),
        ("mkfs.glintfs", "fsck.glintfs", "/dev/mtdblock0"),
        ("mkfs -t glintfs", "fsck -t glintfs", "/dev/mtdblock0"),
    ] {
        volume.unmount()?;
        sh(&format!("flash_erase -q /dev/mtd0 0 0; {mkfs} {device}"))?;
        volume.mount()?;
        assert_eq!(names(".")?.len(), 0);
        fs::write("file", noise(1, 100 * KIB))?;
        volume.unmount()?;
        let before = volume.changes()?;
        sh(&format!("{fsck} -n {device}"))?;
        ensure!(volume.changes()? == before, "{fsck} -n wrote to flash");
        volume.mount()?;
    }
    Ok(())
}

fn fsck_takes_what_fstab_has(volume: &Volume) -> Result<()> {
    volume.unmount()?;
    for (source, is_there) in [("mtd0", true), ("mtd:testnand0", true), ("mtd:absent", false)] {
        fs::write("/tmp/fstab", format!("{source} /data glintfs defaults 0 2\n"))?;
        let checked = try_sh("FSTAB_FILE=/tmp/fstab fsck -A -n")?;
        ensure!(checked.status.success() == is_there, "{source}: {checked:?}");
    }
    volume.mount()
}

fn fsck_reports_damage(_: &Volume) -> Result<()> {
    const BLOCK: usize = 128 * KIB;
    const ERRORS_LEFT: i32 = 4;
    let (volume, content) = (Volume::fresh(1)?, noise(1, 2 * MIB));
    fs::write("file", &content)?;
    volume.unmount_and_check()?;

    // Erase the block that holds the middle of the file. A page boundary may split one needle.
    let chip = fs::read("/dev/mtd1")?;
    let find = |at: usize| chip.windows(16).position(|window| window == &content[at..at + 16]);
    let found = find(MIB + 100).or_else(|| find(MIB + 200)).expect("the data is on the chip");
    sh(&format!("flash_erase -q /dev/mtd1 {} 1", found / BLOCK * BLOCK))?;
    assert_eq!(refused(&volume, "glintfs fsck -n /dev/mtd1")?, ERRORS_LEFT);
    Ok(())
}
