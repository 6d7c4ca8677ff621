// SPDX-License-Identifier: GPL-2.0

//! `glintfs health`: what the module says of a mounted volume, and what follows from it.

mod report;

use crate::flash::MTD_BLOCK_MAJOR;
use crate::output::say;
use anyhow::{ensure, Context, Result};
use clap::Parser;
use nix::sys::stat::{major, minor};
use report::Report;
use std::fs;
use std::os::unix::fs::MetadataExt;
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

pub fn run(args: &Args) -> Result<()> {
    let device = fs::metadata(&args.path)?.dev();
    let directory = Path::new("/sys/fs/glintfs").join(format!("mtd{}", minor(device)));
    let ours = major(device) == MTD_BLOCK_MAJOR && directory.exists();
    ensure!(ours, "it is not on a mounted glintfs volume");

    let report = Report::read(&directory, args.endurance)?;
    if args.json {
        say(format_args!("{}", serde_json::to_string(&report).context("cannot make JSON")?));
    } else {
        say(format_args!("{report}"));
    }
    Ok(())
}
