// SPDX-License-Identifier: GPL-2.0

//! `glintfs fsck`. It opens the flash read-only, and replays the journal in memory.

use crate::content;
use crate::flash::{self, Chip, Image, Target};
use crate::output::{say, spinner};
use anyhow::{bail, ensure, Result};
use clap::Parser;
use glintfs_core::check::{check, Summary};
use glintfs_core::error::Refusal;
use glintfs_core::volume::{self, MountOptions, Volume};
use glintfs_core::{Afs, Error, Mtd};
use indicatif::HumanBytes;
use std::path::PathBuf;

// The exit statuses of fsck(8).
const SOUND: u8 = 0;
const DAMAGED: u8 = 4;
pub const FAILED: u8 = 8;
pub const USAGE: u8 = 16;

const EXAMPLES: &str = "\
Examples:
  glintfs fsck -n /dev/mtd0
  glintfs fsck flash.img
  fsck -t glintfs /dev/mtdblock0

Exit status:
   0  the volume is sound, also if its journal awaits replay
   4  it is damaged
   8  it could not be checked
  16  the command line is wrong";

/// Check a volume, and write nothing
///
/// Checks every checksum, the index against the records, link counts, reachability and the
/// accounting of space. It cannot repair.
#[derive(Parser)]
#[command(name = "fsck", after_help = EXAMPLES, args_override_self = true)]
pub struct Args {
    /// /dev/mtdN, /dev/mtdblockN or an image file
    pub device: PathBuf,

    /// Change nothing (always so)
    #[arg(short = 'n', long, conflicts_with = "repair")]
    no_changes: bool,

    /// Accepted for fsck(8), as are -a, -p and -r; the volume is only checked
    #[arg(short = 'y', long, short_aliases = ['a', 'p', 'r'])]
    repair: bool,

    /// Accepted for fsck(8); every check is a full one
    #[arg(short, long)]
    force: bool,

    /// Accepted for fsck(8); progress is shown on a terminal
    #[arg(short = 'C', value_name = "FD")]
    progress: Option<u32>,

    /// Also describe the volume
    #[arg(short, long)]
    verbose: bool,
}

/// Returns the exit status.
pub fn run(args: &Args) -> Result<u8> {
    let target = Target::of(&args.device)?;
    // A root file system is checked while it is mounted read-only.
    if let Some(user) = target.users()?.iter().find(|user| user.writes) {
        bail!("{}, and may change during a check", user.what);
    }
    match target {
        Target::Chip { index, path } => examine(Chip::open(index, &path, false)?, args),
        Target::Image(path) => {
            let file = flash::open(&path, false)?;
            let Some(geometry) = flash::find_geometry(&file)? else {
                let content = content::of_image(&file)?.unwrap_or_else(|| "nothing".into());
                bail!("not a glintfs volume: it holds {content}");
            };
            let (length, expected) = (file.metadata()?.len(), geometry.bytes());
            let fault = if length < expected { "truncated" } else { "too long" };
            ensure!(
                length == expected,
                "the image is {fault}: it has {length} bytes, and its volume of {geometry} has {expected}"
            );
            examine(Image { file: &file, geometry }, args)
        }
        Target::Absent => bail!("there is no such device or file"),
    }
}

fn examine<M: Mtd>(flash: M, args: &Args) -> Result<u8> {
    let device = args.device.display();
    let geometry = flash.geometry();
    let busy = spinner("checking");
    let checked = volume::mount(flash, &MountOptions::default()).and_then(|volume| {
        let summary =
            check(&volume, &mut |it| busy.suspend(|| say(format_args!("{device}: {it}"))))?;
        Ok((volume, summary))
    });
    busy.finish_and_clear();
    let damage = match checked {
        Ok((volume, summary)) => {
            if args.verbose {
                say(format_args!("{device}: {geometry}"));
                describe(&volume, &summary)?;
            }
            match summary.problems {
                0 => {
                    let usage = volume.usage();
                    let (free, total) = (HumanBytes(usage.free), HumanBytes(usage.total));
                    let inodes = summary.inodes;
                    say(format_args!("{device}: clean; inodes: {inodes}, free: {free} of {total}"));
                    return Ok(SOUND);
                }
                problems => format!("problems found: {problems}"),
            }
        }
        Err(error) if is_damage(error) => error.to_string(),
        Err(error) => return Err(error.into()),
    };
    say(format_args!("{device}: damaged; {damage}"));
    if args.repair {
        say(format_args!("{device}: nothing was changed: this version cannot repair a volume"));
    }
    Ok(DAMAGED)
}

/// Whether an error is the fault of the volume, rather than of the check.
fn is_damage(error: Error) -> bool {
    !matches!(error, Error::NoMemory | Error::Device | Error::Refused(_))
        || matches!(error, Error::Refused(Refusal::NoJournal | Refusal::JournalLost))
}

fn describe<M: Mtd>(volume: &Volume<M>, summary: &Summary) -> Result<()> {
    let wear = volume.health().wear;
    say(format_args!("  UUID          {}", uuid::Uuid::from_bytes(volume.uuid())));
    match volume.label() {
        Ok(label) => say(format_args!("  label         {:?}", String::from_utf8_lossy(&label))),
        Err(error) if is_damage(error) => say(format_args!("  label         lost: {error}")),
        Err(error) => return Err(error.into()),
    }
    say(format_args!("  directories   {}", summary.directories));
    say(format_args!("  orphans       {}", summary.orphans));
    say(format_args!("  file data     {}", HumanBytes(summary.data_bytes)));
    say(format_args!("  bad blocks    {}", wear.bad));
    say(format_args!("  erase counts  {} to {}, mean {}", wear.least, wear.most, wear.mean));
    Ok(())
}
