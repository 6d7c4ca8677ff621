// SPDX-License-Identifier: GPL-2.0

//! `glintfs health`: what the module says of a mounted volume, and what follows from it.

mod report;

use crate::flash::{sysfs_path, MTD_BLOCK_MAJOR};
use crate::output::say;
use anyhow::{Context, Result};
use clap::Parser;
use nix::fcntl::OFlag;
use nix::sys::stat::{major, minor};
use report::Report;
use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

const EXAMPLES: &str = "\
Examples:
  glintfs health /mnt
  glintfs health --json --endurance 60000 /mnt";

/// Show the wear of a mounted volume, and the life that it has left
#[derive(Parser)]
#[command(name = "health", after_help = EXAMPLES)]
pub struct Args {
    /// The mount point, or any file on the volume
    pub path: PathBuf,

    /// Print one JSON object
    #[arg(long)]
    json: bool,

    /// The erases that a block is rated for; see the chip's data sheet
    #[arg(long, value_name = "ERASES", default_value_t = 100_000)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=100_000_000))]
    endurance: u64,
}

/// The name in sysfs of the volume that `path` is on. On an MTD it is known without opening the file.
fn sysfs_name(path: &Path) -> Result<Option<PathBuf>> {
    let device = fs::metadata(path)?.dev();
    if major(device) == MTD_BLOCK_MAJOR {
        return Ok(Some(format!("mtd{}", minor(device)).into()));
    }
    let file = File::options().read(true).custom_flags(OFlag::O_NONBLOCK.bits()).open(path)?;
    Ok(sysfs_path(&file).ok().and_then(|it| Some(it.strip_prefix("glintfs").ok()?.into())))
}

pub fn run(args: &Args) -> Result<()> {
    let directory = sysfs_name(&args.path)?.map(|name| Path::new("/sys/fs/glintfs").join(name));
    let directory = directory.filter(|it| it.exists());
    let directory = directory.context("it is not on a mounted glintfs volume")?;
    let report = Report::read(&directory, args.endurance)?;
    if args.json {
        say(format_args!("{}", serde_json::to_string(&report).context("cannot make JSON")?));
    } else {
        say(format_args!("{report}"));
    }
    Ok(())
}
