// SPDX-License-Identifier: GPL-2.0

//! `glintfs mkfs`.

use crate::flash::{self, Chip, Image, Target};
use crate::output::{progress, say};
use crate::{content, size};
use anyhow::{bail, ensure, Context, Result};
use clap::{Parser, ValueEnum};
use glintfs_core::afs::Time;
use glintfs_core::mtd::Geometry;
use glintfs_core::platform::Algorithm;
use glintfs_core::volume::{self, FormatOptions, MountOptions, MAX_LABEL};
use glintfs_core::{Afs, Mtd};
use indicatif::HumanBytes;
use std::ffi::OsString;
use std::fs::{File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{fchown, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;
use uuid::Uuid;

const EXAMPLES: &str = "\
Examples:
  glintfs mkfs /dev/mtd0
  glintfs mkfs --force --label data --compression lz4 /dev/mtd0
  glintfs mkfs --page-size 2048 --block-size 128KiB --size 64MiB flash.img
  mkfs -t glintfs /dev/mtdblock0

A SIZE can be written as 128KiB, 128k, 131072 or 0x20000.";

/// Make an empty volume
///
/// A chip gives its own geometry; its bad blocks are skipped, and known erase counts are kept.
/// An image file is replaced whole or not at all.
#[derive(Parser)]
#[command(name = "mkfs", after_help = EXAMPLES, args_override_self = true)]
pub struct Args {
    /// /dev/mtdN, /dev/mtdblockN or an image file
    pub device: PathBuf,

    /// The size in KiB, as mkfs(8) passes it
    #[arg(conflicts_with = "size", value_parser = clap::value_parser!(u64).range(..1 << 54))]
    kibibytes: Option<u64>,

    /// Overwrite a file system or other data, unless it is in use
    #[arg(short, long, short_alias = 'F')]
    force: bool,

    /// The volume's name, of up to 64 bytes
    #[arg(short = 'L', long)]
    label: Option<OsString>,

    /// The volume's UUID [default: a random one]
    #[arg(short = 'U', long)]
    uuid: Option<Uuid>,

    /// How file data is compressed, unless a mount option says otherwise [default: zstd]
    #[arg(long, value_name = "ALGORITHM")]
    compression: Option<Compression>,

    /// Blocks in every 1,024 that may go bad before the volume shrinks [default: 20]
    #[arg(long, value_name = "BLOCKS", value_parser = clap::value_parser!(u32).range(..=512))]
    bad_reserve: Option<u32>,

    /// Space that only root can use [default: a little, by the volume's size]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    root_reserve: Option<u64>,

    /// Dirty data that safe sync can save at a panic; 0 for none [default: 1/32, up to 2 MiB]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    rescue_reserve: Option<u64>,

    /// Print nothing but errors
    #[arg(short, long)]
    quiet: bool,

    /// Accepted for mkfs(8)
    #[arg(short, long)]
    verbose: bool,

    /// The chip's unit of programming, without out-of-band bytes
    #[arg(long, value_name = "SIZE", value_parser = size::parse_u32, help_heading = IMAGES)]
    page_size: Option<u32>,

    /// The chip's unit of erasing
    #[arg(long, value_name = "SIZE", value_parser = size::parse_u32, help_heading = IMAGES)]
    block_size: Option<u32>,

    /// The size of the partition [default: that of the file]
    #[arg(long, value_name = "SIZE", value_parser = size::parse, help_heading = IMAGES)]
    size: Option<u64>,
}

const IMAGES: &str = "Geometry of an image file";

#[derive(Clone, Copy, ValueEnum)]
enum Compression {
    None,
    Lz4,
    Zstd,
}

impl Args {
    fn size(&self) -> Option<u64> {
        self.size.or(self.kibibytes.map(|it| it << 10))
    }

    fn format_options(&self) -> Result<FormatOptions<'_>> {
        let label = self.label.as_deref().unwrap_or_default().as_bytes();
        let length = label.len();
        ensure!(length <= MAX_LABEL, "the label has {length} bytes, and {MAX_LABEL} is the most");
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let mut secret = [0; 16];
        getrandom::fill(&mut secret).context("cannot get random bytes")?;
        let defaults = FormatOptions::default();
        Ok(FormatOptions {
            uuid: self.uuid.unwrap_or_else(Uuid::new_v4).into_bytes(),
            secret,
            label,
            now: Time { seconds: now.as_secs().try_into()?, nanos: now.subsec_nanos() },
            compression: match self.compression {
                None => defaults.compression,
                Some(Compression::None) => None,
                Some(Compression::Lz4) => Some(Algorithm::Lz4),
                Some(Compression::Zstd) => Some(Algorithm::Zstd),
            },
            bad_per_1024: self.bad_reserve.unwrap_or(defaults.bad_per_1024),
            root_reserve: self.root_reserve,
            rescue_reserve: self.rescue_reserve,
            ..defaults
        })
    }
}

pub fn run(args: &Args) -> Result<()> {
    let options = args.format_options()?;
    let target = Target::of(&args.device)?;
    if let Some(user) = target.users()?.first() {
        bail!("{}; not even --force formats what is in use", user.what);
    }
    let report = match target {
        Target::Chip { index, path } => on_chip(&Chip::open(index, &path, true)?, args, options)?,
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

fn on_chip(chip: &Chip, args: &Args, options: FormatOptions<'_>) -> Result<String> {
    let geometry = chip.geometry();
    let agrees = args.page_size.is_none_or(|it| it == geometry.page_size)
        && args.block_size.is_none_or(|it| it == geometry.block_size)
        && args.size().is_none_or(|it| it == geometry.bytes());
    ensure!(agrees, "the chip has {geometry}, which is not what the options say; leave them out");
    if !args.force {
        refuse(content::of_chip(chip, &progress("reading", geometry.blocks, args.quiet))?)?;
    }
    // No driver for NOR flash has a panic write.
    let rescue_reserve = options.rescue_reserve.or((!chip.is_nand()).then_some(0));
    format(chip, args, FormatOptions { rescue_reserve, ..options })
}

/// Builds the image beside `path`, and renames it into place.
fn on_image(
    path: &Path,
    old: Option<&File>,
    args: &Args,
    options: FormatOptions<'_>,
) -> Result<String> {
    if let (Some(old), false) = (old, args.force) {
        refuse(content::of_image(old)?)?;
    }
    // A volume of an unknown version is as good as none here.
    let old_geometry = old.and_then(|old| flash::find_geometry(old).ok()?);
    let old_metadata = old.map(File::metadata).transpose()?;
    let old_size = old_metadata.as_ref().map(|it| it.len()).filter(|&it| it > 0);
    let geometry = image_geometry(args, old_geometry, old_size)?;

    let mut new = tempfile::Builder::new()
        .prefix(".glintfs")
        .permissions(Permissions::from_mode(0o666))
        .tempfile_in(directory_of(path))
        .context("cannot create a file beside it")?;
    if let Some(metadata) = old_metadata {
        // Only root can give a file away, and the image is of use without that.
        let _ = fchown(&new, Some(metadata.uid()), Some(metadata.gid()));
        new.as_file().set_permissions(metadata.permissions())?;
    }
    if let Some(mut old) = old.filter(|_| old_geometry == Some(geometry)) {
        std::io::copy(&mut old, new.as_file_mut()).context("cannot copy its erase counts")?;
    }
    new.as_file().set_len(geometry.bytes()).context("cannot set its size")?;
    let report = format(&Image { file: new.as_file(), geometry }, args, options)?;
    new.as_file().sync_all().context("cannot write it")?;
    let placed = if old.is_some() { new.persist(path) } else { new.persist_noclobber(path) };
    placed.map_err(|it| it.error).context("cannot put it in place")?;
    Ok(report)
}

fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn image_geometry(args: &Args, old: Option<Geometry>, old_size: Option<u64>) -> Result<Geometry> {
    let needs = |option| format!("an image file needs {option}; see --help");
    let page_size = args.page_size.or(old.map(|it| it.page_size));
    let block_size = args.block_size.or(old.map(|it| it.block_size));
    let page_size = page_size.with_context(|| needs("--page-size"))?;
    let block_size = block_size.with_context(|| needs("--block-size"))?;
    let size = args.size().or(old_size).with_context(|| needs("--size"))?;

    let blocks = size.checked_div(block_size.into()).unwrap_or(0).try_into().unwrap_or(u32::MAX);
    let geometry = Geometry { page_size, block_size, blocks };
    geometry.check().with_context(|| {
        format!("{size} bytes in blocks of {block_size} with pages of {page_size}")
    })?;
    ensure!(
        geometry.bytes() == size,
        "{size} bytes are not a whole number of blocks of {block_size}; {} or {} would be",
        geometry.bytes(),
        geometry.bytes() + u64::from(block_size)
    );
    Ok(geometry)
}

fn refuse(content: Option<String>) -> Result<()> {
    content.map_or(Ok(()), |content| bail!("it holds {content}; --force overwrites it"))
}

/// Formats, and describes the volume as a mount finds it.
fn format(flash: &impl Mtd, args: &Args, options: FormatOptions<'_>) -> Result<String> {
    let geometry = flash.geometry();
    let (reserve, size) = (options.root_reserve.unwrap_or(0), geometry.bytes());
    ensure!(reserve <= size / 2, "root's reserve of {reserve} bytes is over half of all {size}");

    let bar = progress("erasing", geometry.blocks, args.quiet);
    let advance = |blocks: u32| bar.set_position(blocks.into());
    volume::format(flash, &FormatOptions { progress: Some(&advance), ..options })?;
    let volume = volume::mount(flash, &MountOptions::default());
    let volume = volume.context("the new volume does not read back")?;
    Ok(format!(
        "{geometry}, {} bad\n{} available, UUID {}",
        volume.health().wear.bad,
        HumanBytes(volume.usage().available),
        Uuid::from_bytes(volume.uuid())
    ))
}
