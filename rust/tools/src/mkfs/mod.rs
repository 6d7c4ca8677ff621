// SPDX-License-Identifier: GPL-2.0

//! `glintfs mkfs`.
//!
//! - `args`: the command line, and `geometry` what its sizes come to.
//! - `tree`: what is to be put in, from a `directory` or an `archive`, and a `device_table`.
//! - `merge`: one tree from several.
//! - `pax`: what an archive has beyond its plain headers.
//! - `factory`: making an image of that.

mod archive;
mod args;
mod device_table;
mod directory;
mod factory;
mod geometry;
mod merge;
mod pax;
mod tree;

pub use args::Args;

use crate::content::{self, refuse};
use crate::flash::{self, Chip, Image, Shape, Target};
use crate::output::{progress, say};
use anyhow::{ensure, Context, Result};
use glintfs_core::mtd::Medium;
use glintfs_core::volume::{self, FormatOptions, MountOptions};
use glintfs_core::{Afs, Mtd};
use indicatif::HumanBytes;
use std::fs::{File, Permissions};
use std::os::unix::fs::{fchown, MetadataExt, PermissionsExt};
use std::path::Path;
use uuid::Uuid;

pub fn run(args: &Args) -> Result<()> {
    let options = args.format_options()?;
    let target = Target::of(&args.device)?;
    target.check_unused()?;
    let report = match target {
        Target::Chip { id, path } => {
            on_chip(flash::open_chip_to_format(id, &path)?, args, options)?
        }
        Target::Image(path) => on_image(&path, Some(&*flash::open(&path, true)?), args, options)?,
        Target::Absent => {
            // A mistyped device must not turn into a file.
            let is_device = directory_of(&args.device).canonicalize().is_ok_and(|it| it == *"/dev");
            ensure!(!is_device, "there is no such device");
            ensure!(!args.device.is_symlink(), "it is a link to nothing");
            on_image(&args.device, None, args, options)?
        }
    };
    if !args.quiet {
        say(format_args!("{}: {report}", args.device.display()));
    }
    Ok(())
}

fn on_chip(chip: Chip, args: &Args, options: FormatOptions<'_>) -> Result<String> {
    let chip = &geometry::of_chip(chip, args)?;
    let geometry = chip.geometry();
    if !args.force {
        refuse(content::of_chip(chip, &progress("reading", geometry.blocks, args.quiet))?)?;
    }
    let options = args.for_flash(options, chip.medium())?;
    let report = if args.root.is_empty() {
        format(chip, args, options)?
    } else {
        let image = tempfile::tempfile().context("cannot create a temporary file")?;
        factory::Factory::read(args)?.write(options, geometry, chip.medium(), &image)?;
        flash::with_file(&image, |image| crate::install::install(image, chip, args.quiet))?;
        describe(chip)?
    };
    Ok(flash::small_block_notice(chip).map_or(report.clone(), |it| format!("{report}\n{it}")))
}

/// Builds the image beside `path`, and renames it into place.
fn on_image(
    path: &Path,
    old: Option<&File>,
    args: &Args,
    options: FormatOptions<'_>,
) -> Result<String> {
    let medium = geometry::medium(args);
    let options = args.for_flash(args.with_known_secret(options), medium)?;
    if let (Some(old), false) = (old, args.force) {
        refuse(content::of_image(old)?)?;
    }
    // A volume of an unknown version is as good as none here.
    let old_geometry = old.and_then(|old| flash::find_shape(old).ok()?);
    let old_geometry = old_geometry.filter(|it| it.out_of_band == 0).map(|it| it.geometry);
    let old_metadata = old.map(File::metadata).transpose()?;
    let has_size = |size: &u64| {
        *size > 0 && args.root.is_empty() && old_geometry.is_none_or(|it| it.blocks > 0)
    };
    let old_size = old_metadata.as_ref().map(|it| it.len()).filter(has_size);
    let geometry = geometry::of_image(args, old_geometry, old_size)?;

    // Before there is a new file, which might lie in the tree.
    let is_factory_image = !args.root.is_empty() || medium == Medium::Ubi;
    let factory = is_factory_image.then(|| factory::Factory::read(args)).transpose()?;
    let new = tempfile::Builder::new()
        .prefix(".glintfs")
        .permissions(Permissions::from_mode(0o666))
        .tempfile_in(directory_of(path))
        .context("cannot create a file beside it")?;
    if let Some(metadata) = old_metadata {
        // Only root can give a file away, and the image is of use without that.
        let _ = fchown(&new, Some(metadata.uid()), Some(metadata.gid()));
        new.as_file().set_permissions(metadata.permissions())?;
    }
    let report = if let Some(factory) = factory {
        factory.write(options, geometry, medium, new.as_file())?
    } else {
        if let Some(mut old) = old.filter(|_| old_geometry == Some(geometry)) {
            std::io::copy(&mut old, &mut new.as_file()).context("cannot copy its erase counts")?;
        }
        new.as_file().set_len(geometry.bytes()).context("cannot set its size")?;
        format(&Image { file: new.as_file(), shape: Shape::plain(geometry) }, args, options)?
    };
    new.as_file().sync_all().context("cannot write it")?;
    let placed = if old.is_some() { new.persist(path) } else { new.persist_noclobber(path) };
    placed.map_err(|it| it.error).context("cannot put it in place")?;
    Ok(report)
}

fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn format(flash: &impl Mtd, args: &Args, options: FormatOptions<'_>) -> Result<String> {
    let geometry = flash.geometry();
    let (reserve, size) = (options.root_reserve.unwrap_or(0), geometry.bytes());
    ensure!(reserve <= size / 2, "root's reserve of {reserve} bytes is over half of all {size}");

    let bar = progress("erasing", geometry.blocks, args.quiet);
    let advance = |blocks: u32| bar.set_position(blocks.into());
    volume::format(flash, &FormatOptions { progress: Some(&advance), ..options })?;
    describe(flash)
}

/// The volume as a mount finds it.
fn describe(flash: &impl Mtd) -> Result<String> {
    let volume = volume::mount(flash, &MountOptions::default());
    let volume = volume.context("the new volume does not read back")?;
    Ok(format!(
        "{}, {} bad\n{} available, UUID {}",
        flash.geometry(),
        volume.health().wear.bad,
        HumanBytes(volume.usage().available),
        Uuid::from_bytes(volume.uuid())
    ))
}
