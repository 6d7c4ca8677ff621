//! Mounts that must fail, say why in one line, and write nothing.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::FileExt;

use anyhow::{Result, bail, ensure};
use rustix::io::Errno;
use rustix::mount::{MountFlags, mount_remount};

use crate::support::*;
use crate::volume::Volume;

pub fn cases() -> Vec<super::Case> {
    named![each_kind_of_wrong_flash, unknown_feature_bits, bad_options, missing_devices]
}

/// Checks a refusal, read-only and writable, and gives the reason in the log.
fn refused(mtd: u32, options: &str) -> Result<String> {
    refused_with(&[MountFlags::RDONLY, MountFlags::empty()], mtd, options)
}

fn refused_with(each: &[MountFlags], mtd: u32, options: &str) -> Result<String> {
    let volume = Volume::on(mtd)?;
    let (before, source) = (volume.changes()?, format!("mtd{mtd}"));
    let mut reason = String::new();
    for &flags in each {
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

/// Erases a chip and programs an image into it. Pages that look erased stay so.
fn program(mtd: u32, page_size: usize, image: &[u8]) -> Result<()> {
    sh(&format!("flash_erase -q /dev/mtd{mtd} 0 0"))?;
    let (chip, erased) = (open(format!("/dev/mtd{mtd}"))?, vec![0xff; page_size]);
    for (at, page) in (0..).step_by(page_size).zip(image.chunks(page_size)) {
        if page != erased {
            chip.write_all_at(page, at)?;
        }
    }
    Ok(())
}

fn each_kind_of_wrong_flash(_: &Volume) -> Result<()> {
    program(1, 2 * KIB, &[])?;
    let blank = refused_with(&[MountFlags::RDONLY], 1, "")?;

    program(1, 2 * KIB, &noise(1, 2 * MIB))?;
    refused(1, "")?;

    sh("flash_erase -q /dev/mtd1 0 0; /usr/sbin/ubiformat -qy /dev/mtd1")?;
    let ubi = refused(1, "")?;

    Volume::on(1)?.format()?;
    program(2, 4 * KIB, &fs::read("/dev/mtd1")?)?;
    let geometry = refused(2, "")?;

    let reasons = BTreeSet::from([&blank, &ubi, &geometry]);
    ensure!(reasons.len() == 3, "the causes are not told apart: {reasons:?}");
    Ok(())
}

/// Sets the top bit of one word of features in every block header of `image`, on `mtd1`.
fn program_with_feature(image: &[u8], word_at: usize) -> Result<()> {
    const CHECKSUM_AT: usize = 76;
    let mut image = image.to_vec();
    for block in image.chunks_mut(128 * KIB).filter(|block| block.starts_with(b"glintfs\0")) {
        let (header, rest) = block.split_at_mut(CHECKSUM_AT);
        ensure!(rest[..4] == crc32c::crc32c(header).to_le_bytes(), "the header has changed shape");
        header[word_at + 3] |= 0x80;
        rest[..4].copy_from_slice(&crc32c::crc32c(header).to_le_bytes());
    }
    program(1, 2 * KIB, &image)
}

fn unknown_feature_bits(_: &Volume) -> Result<()> {
    let [compatible_at, read_only_at, incompatible_at] = [12, 16, 20];
    let volume = Volume::on(1)?;
    volume.format()?;
    let image = fs::read("/dev/mtd1")?;

    program_with_feature(&image, incompatible_at)?;
    let reason = refused(1, "")?;
    ensure!(reason.contains("feature"), "the cause is not named: {reason}");

    program_with_feature(&image, read_only_at)?;
    let before = volume.changes()?;
    // After this error alone the kernel tries its root again read-only.
    let refusal = volume.mount_as("mtd1", MountFlags::empty(), "").err();
    ensure!(refusal.is_some_and(|it| it.downcast_ref() == Some(&Errno::ACCESS)), "not EACCES");
    volume.mount_as("mtd1", MountFlags::RDONLY, "")?;
    ensure!(mount_remount(&volume.root, MountFlags::empty(), "").is_err(), "it became writable");
    volume.unmount()?;
    ensure!(volume.changes()? == before, "a volume that may only be read was written");

    program_with_feature(&image, compatible_at)?;
    volume.mount()?;
    fs::write("file", "content")?;
    volume.unmount()
}

fn bad_options(volume: &Volume) -> Result<()> {
    volume.unmount()?;
    for (options, culprit) in
        [("nonsense", "nonsense"), ("colour=blue", "colour"), ("compress=lzo", "lzo")]
    {
        let reason = refused(0, options)?;
        ensure!(reason.contains(culprit), "the option is not named: {reason}");
    }
    volume.mount()
}

fn missing_devices(_: &Volume) -> Result<()> {
    let volume = Volume::on(1)?;
    for source in ["mtd9", "mtd:absent", "/dev/loop0", "/etc/passwd", "", "ubi0:absent"] {
        ensure!(volume.mount_as(source, MountFlags::empty(), "").is_err(), "{source:?} mounted");
    }
    Ok(())
}
