//! What a volume makes of a device's type, erase unit and bound on bad blocks.

use anyhow::{Result, ensure};
use rustix::io::Errno;
use rustix::mount::{MountFlags, mount_remount};

use super::{Bench, Scenario, Step};
use crate::support::*;
use crate::testnand;
use crate::volume::Volume;

pub fn scenarios() -> Vec<Scenario> {
    named![types_and_sizes_of_devices]
}

pub fn steps() -> Vec<Step> {
    named![reserve_follows_the_chip, nor_with_programming_regions, nor_changes_its_erase_unit]
}

fn types_and_sizes_of_devices(bench: &Bench) -> Result<()> {
    bench.run_each("1K,64K,2048", &steps())
}

fn reserve_follows_the_chip(args: &[&str]) -> Result<()> {
    const MKFS: &str = "flash format $n";
    const IMAGE: &str = "flash_erase -q /dev/mtd$n 0 0; nandwrite -qp /dev/mtd$n /dev/shm/image";
    sh("cd /dev/shm; mkdir empty; glintfs mkfs -q -r empty --page-size 1k --block-size 64k image")?;
    let reserve = |parameters, make| {
        testnand::reload(parameters)?;
        sh(&format!("n={}; {make}", args[0]))?;
        let volume = Volume::on(args[0].parse()?)?;
        volume.mount()?;
        let found = (volume.health("spare_blocks")?, available()? / (64 * KIB));
        volume.unmount().map(|()| found)
    };
    // Data sheets commonly allow 20 bad blocks in 1,024, and all can be in one partition.
    assert_eq!(reserve("partition_blocks=256", MKFS)?.0, 40);
    assert_eq!(reserve("partition_blocks=256", IMAGE)?.0, 40);
    // Only the kernel can ask for the driver's own figure.
    assert_eq!(reserve("partition_blocks=256 max_bad_blocks=25", IMAGE)?.0, 25);
    let (spare, room) = reserve("partition_blocks=64", MKFS)?;
    ensure!(spare >= 2 && room >= 24, "64 blocks have {spare} spare and {room} for files");
    Ok(())
}

/// NOR drivers seldom notice a failed program, so only a read-back finds it.
fn nor_with_programming_regions(args: &[&str]) -> Result<()> {
    testnand::reload("nor=1 partition_blocks=64 fail_errno=0 fail_leaves=partial")?;
    let (volume, content) = (Volume::fresh(args[0].parse()?)?, noise(1, 300 * KIB));
    testnand::arm_burst(100, 1)?;
    write_synced("file", &content)?;
    ensure!(testnand::burst_is_over()?, "no program failed");
    volume.cycle()?;
    holds("file", &content)?;
    volume.unmount_and_check()
}

fn nor_changes_its_erase_unit(_: &[&str]) -> Result<()> {
    let load = |erase_kib: u32| {
        sh(&format!("busybox modprobe mtdram total_size=4096 erase_size={erase_kib}"))?;
        Volume::on(sh(r"sed -n 's/^mtd\([0-9]*\):.*mtdram.*/\1/p' /proc/mtd")?.parse()?)
    };
    let change_unit = |volume: &Volume, erase_kib| {
        let content = std::fs::read(volume.device())?;
        sh("busybox rmmod mtdram")?;
        anyhow::Ok(std::fs::write(load(erase_kib)?.device(), content)?)
    };
    let volume = load(4)?;
    volume.format()?;
    for (seed, next_unit) in [(1, 64), (2, 4), (3, 128)] {
        volume.mount()?;
        assert_eq!(volume.health("block_size")?, 64 << 10);
        write_synced(seed.to_string(), &noise(seed, 200 * KIB))?;
        volume.unmount_and_check()?;
        change_unit(&volume, next_unit)?;
    }

    // An erase would now take two blocks.
    let before = std::fs::read(volume.device())?;
    let refusal = volume.mount_with(MountFlags::empty(), "").err();
    ensure!(refusal.is_some_and(|it| it.downcast_ref() == Some(&Errno::ACCESS)), "not EACCES");
    volume.mount_with(MountFlags::RDONLY, "")?;
    (1..=3).try_for_each(|seed| holds(seed.to_string(), &noise(seed, 200 * KIB)))?;
    fails_with(mount_remount(&volume.root, MountFlags::empty(), ""), Errno::ROFS);
    fails_with(std::fs::write(volume.health_path("patrol"), "1"), Errno::ROFS);
    volume.unmount()?;
    same_bytes(&std::fs::read(volume.device())?, &before)?;

    // Smaller blocks are there for the asking, from mkfs and in an image.
    change_unit(&volume, 4)?;
    for make in [
        "glintfs mkfs -qf --block-size 32k",
        "mkdir none; glintfs mkfs -q -r none --page-size 512 --block-size 32k nor; glintfs flash -f nor",
    ] {
        sh(&format!("cd /dev/shm; {make} {}", volume.device()))?;
        volume.mount()?;
        assert_eq!(volume.health("block_size")?, 32 << 10);
        volume.unmount()?;
    }
    Ok(())
}
