//! Mounting, remounting and unloading.

use std::fs;
use std::os::unix::fs::MetadataExt;

use anyhow::{Result, ensure};
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags, mount_remount};

use crate::support::*;
use crate::volume::Volume;

pub fn cases() -> Vec<super::Case> {
    named![
        each_kind_of_source,
        read_only_writes_nothing,
        remount_both_ways,
        several_volumes,
        one_volume_in_two_places,
        reading_does_not_wear,
        access_time_options,
        access_times_are_stored_on_request,
        unload_and_load,
    ]
}

fn each_kind_of_source(volume: &Volume) -> Result<()> {
    fs::write("file", "content")?;
    for source in ["mtd0", "mtd:testnand0", "/dev/mtdblock0"] {
        volume.unmount()?;
        sh(&format!("mount -t glintfs {source} \"$MNT\""))?;
        holds(volume.root.join("file"), b"content")?;
    }
    Ok(())
}

fn refuses_changes() -> Result<()> {
    fails_with(fs::write("file", ""), Errno::ROFS);
    fails_with(fs::create_dir("dir"), Errno::ROFS);
    fails_with(fs::remove_file("file"), Errno::ROFS);
    holds("file", b"content")
}

fn read_only_writes_nothing(volume: &Volume) -> Result<()> {
    fs::write("file", "content")?;
    volume.unmount()?;
    let before = volume.changes()?;
    ensure!(volume.mount_as("mtd0", MountFlags::empty(), "norecovery").is_err(), "it is writable");
    volume.mount_as("mtd0", MountFlags::RDONLY, "norecovery")?;
    refuses_changes()?;
    rustix::fs::sync();
    volume.unmount()?;
    assert_eq!(volume.changes()?, before);
    volume.mount()
}

fn remount_both_ways(volume: &Volume) -> Result<()> {
    volume.unmount()?;
    volume.mount_as("mtd0", MountFlags::RDONLY, "")?;
    for round in 0..3 {
        mount_remount(&volume.root, MountFlags::empty(), "")?;
        fs::write("file", "content")?;
        fs::write(round.to_string(), noise(round, 300 * KIB))?;
        mount_remount(&volume.root, MountFlags::RDONLY, "")?;
        // All is on flash by now, so even unmounting has nothing to write.
        let before = volume.changes()?;
        refuses_changes()?;
        if round == 1 {
            volume.unmount_and_check()?;
            volume.mount_as("mtd0", MountFlags::RDONLY, "")?;
        }
        holds(round.to_string(), &noise(round, 300 * KIB))?;
        assert_eq!(volume.changes()?, before);
    }
    // mount(8) passes back the options that the kernel shows.
    sh("mount -o remount,rw \"$MNT\"; echo more >more").map(drop)
}

fn several_volumes(volume: &Volume) -> Result<()> {
    let others = [Volume::fresh(1)?, Volume::fresh(2)?];
    let all = || (0..).zip([volume, &others[0], &others[1]]);
    for (seed, volume) in all() {
        fs::write(volume.root.join("file"), noise(seed, MIB))?;
    }
    let (here, there) = (volume.root.join("file"), others[0].root.join("file"));
    assert_ne!(fs::metadata(&here)?.dev(), fs::metadata(&there)?.dev());
    fails_with(fs::rename(here, there), Errno::XDEV);
    for (seed, volume) in all() {
        volume.cycle()?;
        holds("file", &noise(seed, MIB))?;
    }
    others.iter().try_for_each(Volume::unmount_and_check)
}

fn one_volume_in_two_places(volume: &Volume) -> Result<()> {
    let second = Volume::on(1)?;
    second.mount_as("/dev/mtdblock0", MountFlags::empty(), "")?;
    fs::write(second.root.join("file"), "shared")?;
    std::env::set_current_dir(&volume.root)?;
    holds("file", b"shared")?;
    rustix::mount::unmount(&second.root, UnmountFlags::empty())?;
    Ok(fs::write("file", "still mounted")?)
}

fn reading_does_not_wear(volume: &Volume) -> Result<()> {
    let files = || (0..200).map(|n| format!("file{n}"));
    files().try_for_each(|name| fs::write(name, "content"))?;
    volume.cycle()?;
    rustix::fs::sync();
    let before = volume.changes()?;
    files().try_for_each(|name| holds(name, b"content"))?;
    assert_eq!(names(".")?.len(), 200);
    rustix::fs::sync();
    assert_eq!(volume.changes()?, before, "reading wrote to flash");
    Ok(())
}

fn access_time_options(volume: &Volume) -> Result<()> {
    let file = volume.root.join("file");
    for (option, moves) in [("noatime", false), ("relatime", true), ("lazytime", true)] {
        fs::write(&file, option)?;
        volume.unmount()?;
        sh(&format!("mount -t glintfs -o {option} mtd0 \"$MNT\""))?;
        let before = fs::metadata(&file)?.accessed()?;
        holds(&file, option.as_bytes())?;
        assert_eq!(fs::metadata(&file)?.accessed()? > before, moves, "with {option}");
    }
    Ok(())
}

fn access_times_are_stored_on_request(volume: &Volume) -> Result<()> {
    let file = volume.root.join("file");
    for (option, stored) in [("", false), ("storeatime", true), ("lazytime", true)] {
        fs::write(&file, "content")?;
        volume.unmount()?;
        volume.mount_as("mtd0", MountFlags::STRICTATIME, option)?;
        holds(&file, b"content")?;
        let seen = fs::metadata(&file)?.accessed()?;
        volume.cycle()?;
        assert_eq!(fs::metadata(&file)?.accessed()? == seen, stored, "with {option:?}");
    }
    Ok(())
}

fn unload_and_load(volume: &Volume) -> Result<()> {
    fs::write("file", "content")?;
    ensure!(!try_sh("busybox rmmod glintfs")?.status.success(), "rmmod of a module in use");
    volume.unmount()?;
    sh("busybox rmmod glintfs")?;
    let known = fs::read_to_string("/proc/filesystems")?;
    sh("flash load")?;
    ensure!(!known.contains("glintfs"), "the type outlived its module");
    volume.mount()?;
    holds("file", b"content")
}
