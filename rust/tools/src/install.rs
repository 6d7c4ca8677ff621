// SPDX-License-Identifier: GPL-2.0

//! `glintfs flash`.

use crate::content::{self, refuse};
use crate::flash::{open_chip_to_format, small_block_notice, with_source, Chip, Source, Target};
use crate::output::{progress, say};
use anyhow::{bail, ensure, Context, Result};
use clap::Parser;
use glintfs_core::check::check;
use glintfs_core::{volume, Mtd};
use std::path::PathBuf;

const EXAMPLES: &str = "\
Examples:
  glintfs flash factory.img /dev/mtd0
  glintfs flash --force factory.img /dev/mtd0";

/// Write an image to a chip, keeping its erase counts
///
/// The image is checked first, and the chip afterwards. Bad blocks are skipped.
#[derive(Parser)]
#[command(name = "flash", after_help = EXAMPLES)]
pub struct Args {
    /// A factory image, or an image of the partition's size
    image: PathBuf,

    /// /dev/mtdN, /dev/mtdblockN or /dev/ubiX_Y
    pub device: PathBuf,

    /// Overwrite a file system or other data, unless it is in use
    #[arg(short, long)]
    force: bool,

    /// Print nothing but errors
    #[arg(short, long)]
    quiet: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let target = Target::of(&args.device)?;
    target.check_unused()?;
    let Target::Chip { id, path } = target else {
        bail!("it is not /dev/mtdN, /dev/mtdblockN or /dev/ubiX_Y")
    };
    let chip = open_chip_to_format(id, &path)?;
    if !args.force {
        refuse(content::of_chip(&chip, &progress("reading", chip.geometry().blocks, args.quiet))?)?;
    }
    let written = with_source(&args.image, false, |image| {
        let chip = match chip.info().is_nor() {
            true => chip.with_block_size(image.flash.geometry().block_size)?,
            false => chip,
        };
        install(image, &chip, args.quiet).map(|()| chip)
    });
    let chip = written.with_context(|| format!("with {}", args.image.display()))?;
    if !args.quiet {
        say(format_args!("{}: written and checked", args.device.display()));
        small_block_notice(&chip).inspect(|notice| say(format_args!("{notice}")));
    }
    Ok(())
}

fn check_sound(source: &Source<'_>) -> Result<()> {
    let problems = check(&source.mount()?, &mut |_| ())?.problems;
    ensure!(problems == 0, "it is damaged; fsck finds {problems} problems");
    Ok(())
}

pub fn install(image: &Source<'_>, chip: &Chip, quiet: bool) -> Result<()> {
    ensure!(!image.is_shifted, "it is a dump without its bad blocks");
    check_sound(image)?;
    let bar = progress("writing", 0, quiet);
    volume::install(image.flash, chip, &|done, all| {
        bar.set_length(all.into());
        bar.set_position(done.into());
    })?;
    check_sound(&Source::of_device(chip)).context("it does not read back")
}
