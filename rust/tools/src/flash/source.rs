// SPDX-License-Identifier: GPL-2.0

//! A volume that exists already, on a chip, in an image or in a dump.

use super::pause::while_paused;
use super::{find_shape, open_chip, sysfs, Id, Image, Shape, Target};
use crate::content;
use anyhow::{bail, ensure, Result};
use glintfs_core::units::Geometry;
use glintfs_core::volume::{self, MountOptions, Volume};
use glintfs_core::Mtd;
use std::fs::File;
use std::path::Path;

/// The flash that a volume is on.
pub struct Source<'a> {
    pub flash: &'a dyn Mtd,
    /// It is a dump that leaves out bad blocks, so the others are not where they were.
    pub is_shifted: bool,
    /// It is a file, which is quick to read and can have been edited.
    pub is_file: bool,
    /// It has partitions, which the volume must not grow over.
    pub is_divided: bool,
    /// Why it must not be changed, if it must not.
    pub why_fixed: Option<&'static str>,
}

impl<'a> Source<'a> {
    /// A device that has no partitions.
    pub fn of_device(flash: &'a dyn Mtd) -> Self {
        Self { flash, is_shifted: false, is_file: false, is_divided: false, why_fixed: None }
    }

    /// Mounts it read-only.
    pub fn mount(&self) -> glintfs_core::Result<Volume<&'a dyn Mtd>> {
        volume::mount(self.flash, &MountOptions { scan: self.is_shifted, ..Default::default() })
    }

    /// Refuses if it must not be changed.
    pub fn check_changeable(&self) -> Result<()> {
        self.why_fixed.map_or(Ok(()), |why| bail!("{why}"))
    }

    /// Mounts it for writing. If it `grows`, it takes all of the flash.
    pub fn mount_writable(&self, grows: bool) -> Result<Volume<&'a dyn Mtd>> {
        self.check_changeable()?;
        let options = MountOptions { writable: true, grows, ..Default::default() };
        Ok(volume::mount(self.flash, &options)?)
    }
}

/// Opens what `path` names for `work`. A volume that is mounted may only be read, and only if the
/// mount is read-only, as that of a root file system is while it is checked.
pub fn with_source<T>(
    path: &Path,
    writable: bool,
    work: impl FnOnce(&Source<'_>) -> Result<T>,
) -> Result<T> {
    let target = Target::of_source(path)?;
    if let Some(user) = target.users()?.iter().find(|user| user.writes || writable) {
        bail!(
            "{}, and {}",
            user.what,
            if user.writes { "may change meanwhile" } else { "has to be unmounted first" }
        );
    }
    match target {
        Target::Chip { id, path } => while_paused(Path::new("/"), id, || {
            let is_divided = matches!(id, Id::Mtd(it) if sysfs::has_partitions(Path::new("/"), it));
            work(&Source { is_divided, ..Source::of_device(&open_chip(id, &path, writable)?) })
        }),
        Target::Image(path) => with_file(&*super::open(&path, writable)?, work),
        Target::Absent => bail!("there is no such device or file"),
    }
}

/// The same for a file that is open.
pub fn with_file<T>(file: &File, work: impl FnOnce(&Source<'_>) -> Result<T>) -> Result<T> {
    let Some(mut shape) = find_shape(file)? else {
        let content = content::of_image(file)?.unwrap_or_else(|| "nothing".into());
        bail!("not a glintfs volume: it holds {content}");
    };
    let (length, stride) = (file.metadata()?.len(), shape.stride());
    ensure!(length >= stride, "the image is truncated: {length} bytes of a block of {stride}");
    let held = u32::try_from(length / stride).unwrap_or(u32::MAX);
    shape.pads_bad_blocks = true;
    // A factory image gets as many blocks as are sure to hold it.
    let ample = held.saturating_mul(2).saturating_add(1 << 16);
    let headed = Some(shape.geometry.blocks).filter(|blocks| *blocks > 0);
    shape.geometry.blocks = headed.map_or(ample, |blocks| blocks.max(held)).min(1 << 22);
    let superblock = volume::probe(&Image { file, shape })?;
    shape.pads_bad_blocks = superblock.is_template();
    let Geometry { blocks, .. } = superblock.geometry;
    if superblock.is_template() {
        ensure!(
            length.is_multiple_of(stride),
            "the image is truncated: {length} bytes are not whole blocks of {stride}"
        );
    } else {
        shape.geometry.blocks = blocks.max(held).min(1 << 22);
        let (geometry, expected) = (superblock.geometry, u64::from(blocks) * stride);
        // It is longer if its partition was enlarged, and shorter if it lacks the bad blocks.
        let is_whole = length.is_multiple_of(stride)
            && (held >= blocks || bad_blocks(file, shape) >= blocks - held);
        let fault = if length < expected { "truncated" } else { "too long" };
        ensure!(
            is_whole,
            "the image is {fault}: it has {length} bytes, and its volume of {geometry} has {expected}"
        );
    }
    let is_shifted = held < blocks;
    let why_fixed = match shape.out_of_band {
        _ if superblock.is_template() => Some("it is a factory image; make it again"),
        0 if !is_shifted => None,
        _ => Some("it is a dump; change the device itself"),
    };
    work(&Source {
        flash: &Image { file, shape },
        is_shifted,
        is_file: true,
        is_divided: false,
        why_fixed,
    })
}

/// How many bad blocks a volume knows of, which `nanddump` leaves out unless it is told otherwise.
fn bad_blocks(file: &File, shape: Shape) -> u32 {
    let image = Image { file, shape };
    volume::probe(&image)
        .and_then(|it| glintfs_core::ebm::recorded_bad_blocks(&image, it))
        .unwrap_or(0)
}
