// SPDX-License-Identifier: GPL-2.0

//! `glintfs resize`.

use crate::flash::{self, with_source, Source, Target, ERASED};
use crate::output::{say, spinner};
use crate::size;
use anyhow::{bail, ensure, Context, Result};
use clap::Parser;
use glintfs_core::units::Geometry;
use glintfs_core::volume::{self, MountOptions};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

const EXAMPLES: &str = "\
Examples:
  glintfs resize /dev/ubi0_2 20MiB && ubirsvol /dev/ubi0 -n 2 -s 20MiB
  glintfs resize /dev/mtd3
  glintfs resize flash.img 128MiB";

/// Shrink a volume, or make it fill its device
///
/// Shrink the volume first and its partition next: a writable mount in between makes it grow
/// again. An image file gets the new size too. A power cut loses nothing; run it again.
#[derive(Parser)]
#[command(name = "resize", after_help = EXAMPLES)]
pub struct Args {
    /// /dev/mtdN, /dev/ubiX_Y or an image file, which is not mounted
    pub device: PathBuf,

    /// The new size, which is rounded down to whole blocks [default: the device's]
    #[arg(value_parser = size::parse)]
    size: Option<u64>,
}

/// The geometry of the volume, and that of its device.
fn geometries(source: &Source<'_>) -> Result<[Geometry; 2]> {
    source.check_changeable()?;
    let volume = source.mount()?;
    let is_unclaimed = volume.store().blocks().is_unclaimed();
    ensure!(!is_unclaimed, "it is a factory image, which gets its size at its first mount");
    Ok([volume.geometry(), source.flash.geometry()])
}

fn shrink(source: &Source<'_>, to: Geometry) -> Result<()> {
    let volume = source.mount()?;
    if !volume.fits_in(to.blocks) {
        let now = volume.geometry();
        let least = (to.blocks..now.blocks).find(|it| volume.fits_in(*it)).unwrap_or(now.blocks);
        let least = Geometry { blocks: least, ..to }.bytes();
        bail!("its files do not fit in {} bytes; they need {least}", to.bytes());
    }
    let shrunk = volume::shrink(source.flash, to.blocks, &MountOptions::default());
    shrunk.context("its files are whole, but it could not be shrunk")
}

fn grow(source: &Source<'_>) -> Result<()> {
    ensure!(!source.is_divided, "it has partitions, which the volume would overwrite");
    // A mount that replays a rescue does not grow.
    source.mount_writable(false)?.make_read_only()?;
    Ok(source.mount_writable(true)?.make_read_only()?)
}

/// Cuts an image short, or adds erased blocks to it.
fn set_length(image: &Path, length: u64) -> Result<()> {
    let file = flash::open(image, true)?;
    let old = (&*file).seek(SeekFrom::End(0))?;
    // In one step, since a part of a block would make it no image.
    file.set_len(length).context("cannot set its size")?;
    let mut erased =
        io::BufReader::with_capacity(1 << 20, io::repeat(ERASED).take(length.saturating_sub(old)));
    io::copy(&mut erased, &mut &*file).context("cannot add erased blocks")?;
    Ok(file.sync_all()?)
}

pub fn run(args: &Args) -> Result<()> {
    let [old, whole] = with_source(&args.device, false, geometries)?;
    let blocks = args.size.map_or(whole.blocks.into(), |size| size / u64::from(old.block_size));
    let new = Geometry { blocks: blocks.try_into().unwrap_or(u32::MAX), ..old };
    new.check().map_err(glintfs_core::Error::from)?;

    let busy = spinner("resizing");
    if new.blocks < old.blocks {
        with_source(&args.device, true, |source| shrink(source, new))?;
    }
    match Target::of_source(&args.device)? {
        Target::Image(path) => set_length(&path, new.bytes())?,
        _ => ensure!(
            new.blocks <= old.blocks || new == whole,
            "a volume grows to all of its device, which has {} bytes; leave out the size",
            whole.bytes()
        ),
    }
    if new.blocks > old.blocks {
        with_source(&args.device, true, grow)?;
    }
    busy.finish_and_clear();
    let [now, _] = with_source(&args.device, false, geometries)?;
    let remark = if now == new { "" } else { "; a few more would give less room" };
    say(format_args!("{}: {now}, or {} bytes{remark}", args.device.display(), now.bytes()));
    Ok(())
}
