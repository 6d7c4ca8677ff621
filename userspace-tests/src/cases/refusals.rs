//! Mounts that must fail, say why in one line, and write nothing.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;

use anyhow::{Result, bail, ensure};
use rustix::mount::MountFlags;

use crate::support::*;
use crate::volume::Volume;

pub fn cases() -> Vec<super::Case> {
    named![each_kind_of_wrong_flash, bad_options, missing_devices]
}

/// Checks a refusal, read-only and writable, and gives the reason in the log.
fn refused(mtd: u32, options: &str) -> Result<String> {
    let volume = Volume::on(mtd)?;
    let (before, source) = (volume.changes()?, format!("mtd{mtd}"));
    let mut reason = String::new();
    for flags in [MountFlags::RDONLY, MountFlags::empty()] {
        let mut log = logged_during(|| {
            ensure!(volume.mount_as(&source, flags, options).is_err(), "it mounted");
            Ok(())
        })?;
        log.retain(|line| line.starts_with("glintfs"));
        let [line] = &log[..] else { bail!("expected one line from glintfs, found {log:?}") };
        reason = line.replace(&source, "");
    }
    ensure!(volume.changes()? == before, "a refused mount wrote to flash");
    Ok(reason)
}

/// Copies a chip's bytes to another, erased chip of the same size with 4 KiB pages.
fn transplant(from: &str, to: &str) -> Result<()> {
    let mut target = File::options().write(true).open(to)?;
    Ok(fs::read(from)?.chunks(PAGE).try_for_each(|page| target.write_all(page))?)
}

fn each_kind_of_wrong_flash(_: &Volume) -> Result<()> {
    sh("flash_erase -q /dev/mtd1 0 0")?;
    let blank = refused(1, "")?;

    File::options().write(true).open("/dev/mtd1")?.write_all(&noise(1, 2 * MIB))?;
    let junk = refused(1, "")?;

    sh("flash_erase -q /dev/mtd1 0 0; /usr/sbin/ubiformat -qy /dev/mtd1")?;
    let ubi = refused(1, "")?;

    Volume::on(1)?.format()?;
    sh("flash_erase -q /dev/mtd2 0 0")?;
    transplant("/dev/mtd1", "/dev/mtd2")?;
    let geometry = refused(2, "")?;

    let reasons = BTreeSet::from([&blank, &ubi, &geometry]);
    ensure!(reasons.len() == 3, "the causes are not told apart: {reasons:?}");
    ensure!(junk != blank, "junk is taken for blank flash: {junk}");
    Ok(())
}

fn bad_options(volume: &Volume) -> Result<()> {
    volume.unmount()?;
    for (options, culprit) in [("nonsense", "nonsense"), ("colour=blue", "colour")] {
        let reason = refused(0, options)?;
        ensure!(reason.contains(culprit), "the option is not named: {reason}");
    }
    volume.mount()
}

fn missing_devices(_: &Volume) -> Result<()> {
    let volume = Volume::on(1)?;
    for source in ["mtd9", "mtd:absent", "/dev/loop0", "/etc/passwd", ""] {
        ensure!(volume.mount_as(source, MountFlags::empty(), "").is_err(), "{source:?} mounted");
    }
    Ok(())
}
