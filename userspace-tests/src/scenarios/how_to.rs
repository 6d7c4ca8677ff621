//! The commands of `docs/from-ubifs.md`, as they stand there.

use std::fs;

use anyhow::{Context, Result, ensure};
use glintfs_runner::{NANDSIM_256M, repo};

use super::{Bench, SCRIPT, Scenario};

/// The how-to mounts on these, and builds from `rootfs`.
const PLACES: &str = "mkdir -p /overlay /run/rw /run/ro /run/root /newroot rootfs/etc
    echo factory >rootfs/etc/hostname
";

pub fn scenarios() -> Vec<Scenario> {
    named![a_router_in_ubi, a_bmc_on_nor, a_root_on_raw_nand]
}

/// The blocks of commands under one heading.
fn commands<const N: usize>(heading: &str) -> Result<[String; N]> {
    let page = fs::read_to_string(repo().join("docs/from-ubifs.md"))?;
    let section = page.split("\n## ").find(|it| it.starts_with(heading));
    let blocks = section.context("there is no such heading")?.split("```sh\n").skip(1);
    let blocks = Vec::from_iter(blocks.filter_map(|it| Some(it.split_once("```")?.0.to_owned())));
    ensure!(blocks.len() == N, "\"{heading}\" has {} blocks of commands", blocks.len());
    Ok(std::array::from_fn(|index| blocks[index].clone()))
}

fn run(bench: &Bench, script: &str) -> Result<()> {
    let outcome = bench.guest().run(&format!("{SCRIPT}{PLACES}{script}"))?;
    outcome.expect_success().map(drop)
}

fn a_router_in_ubi(bench: &Bench) -> Result<()> {
    let [build, boot, reset, migrate, shrink] = commands("A router in UBI")?;
    run(
        bench,
        &format!(
            r#"modprobe nandsim {NANDSIM_256M} parts=192; modprobe ubi; modprobe ubifs
            head -c 200k /dev/urandom >kernel.itb
            {build}
            {boot}
            test $(</overlay/etc/hostname) = factory; test $(</sys/fs/glintfs/ubi0_1/blocks) -gt 120
            {reset}
            test -z "$(ls -A /overlay)"; umount /overlay

            ubiupdatevol -t /dev/ubi0_1; mount -t ubifs ubi0:rootfs_data /overlay
            echo fielded >/overlay/config; setfattr -n trusted.overlay.opaque -v y /overlay/config
            {migrate}
            grep -q 'overlay glintfs' /proc/mounts; getfattr -n trusted.overlay.opaque /overlay/config
            {shrink}
            test $(</overlay/config) = fielded; test $(</sys/fs/glintfs/ubi0_1/blocks) -lt 70
            umount /overlay; glintfs fsck -n ubi0:rootfs_data; cmp kernel.itb /dev/ubi0_0"#
        ),
    )
}

fn a_bmc_on_nor(bench: &Bench) -> Result<()> {
    let [build, boot, reset, migrate] = commands("A BMC on NOR")?;
    run(
        bench,
        &format!(
            r#"modprobe mtdram total_size=4096 erase_size=4; modprobe jffs2
            mkdir -p defaults/cow/etc; echo factory >defaults/cow/etc/hostname
            {build}
            {boot}
            test $(</run/root/etc/hostname) = factory; echo changed >/run/root/etc/hostname; umount /run/root
            {reset}
            test -z "$(ls -A /run/rw)"; umount /run/rw

            flash_erase -q /dev/mtd0 0 0; mount -t jffs2 mtd0 /run/rw; echo fielded >/run/rw/config
            {migrate}
            grep -q 'rw glintfs' /proc/mounts; test $(</run/rw/config) = fielded; umount /run/rw; flash check"#
        ),
    )
}

fn a_root_on_raw_nand(bench: &Bench) -> Result<()> {
    let [build, boot, reset, migrate] = commands("A root on raw NAND")?;
    run(
        bench,
        &format!(
            r#"modprobe nandsim {NANDSIM_256M} parts=128 badblocks=1; modprobe ubi; modprobe ubifs
            {build}
            {boot}
            test $(</newroot/etc/hostname) = factory; echo changed >/newroot/etc/hostname; umount /newroot
            {reset}
            test $(glintfs cat /dev/mtd0 etc/hostname) = factory

            ubiformat -qy /dev/mtd0; ubiattach -m 0; ubimkvol /dev/ubi0 -N rootfs -m
            mount -t ubifs ubi0:rootfs /newroot; echo fielded >/newroot/config; umount /newroot
            {migrate}
            flash check; test $(glintfs cat /dev/mtd0 config) = fielded"#
        ),
    )
}
