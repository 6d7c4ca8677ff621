// SPDX-License-Identifier: GPL-2.0

//! `glintfs fsck`. A check opens the flash read-only, and replays the journal in memory.

use crate::browse::info;
use crate::flash::{with_source, Source};
use crate::output::{say, say_json, spinner};
use crate::repair::{is_damage, repair};
use anyhow::Result;
use clap::Parser;
use glintfs_core::check::check;
use glintfs_core::Afs;
use indicatif::HumanBytes;
use serde_json::{json, Value};
use std::path::PathBuf;

// The exit statuses of fsck(8).
const SOUND: u8 = 0;
const REPAIRED: u8 = 1;
const DAMAGED: u8 = 4;
pub const FAILED: u8 = 8;
pub const USAGE: u8 = 16;

const EXAMPLES: &str = "\
Examples:
  glintfs fsck -n /dev/mtd0
  glintfs fsck -y flash.img
  fsck -t glintfs /dev/mtdblock0

Exit status:
   0  the volume is sound, also if its journal awaits replay
   1  it was damaged, and is repaired
   4  it is damaged
   8  it could not be checked
  16  the command line is wrong";

/// Check a volume, and repair it if told to
///
/// Checks every checksum, the index against the records, link counts, reachability and the
/// accounting of space. A sound volume is never written to.
#[derive(Parser)]
#[command(name = "fsck", after_help = EXAMPLES)]
pub struct Args {
    /// /dev/mtdN, /dev/mtdblockN, /dev/ubiX_Y, an image file or a dump
    pub device: PathBuf,

    /// Change nothing, which is the default
    #[arg(short = 'n', long, conflicts_with = "repair")]
    no_changes: bool,

    /// Repair what is damaged; -a, -p and -r do the same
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

    /// Print JSON: the status, the problems, the repairs and the problems that are left
    #[arg(long, conflicts_with = "verbose")]
    json: bool,
}

/// What one check found.
#[derive(Default)]
struct Findings {
    problems: Vec<String>,
    facts: Vec<(&'static str, Value)>,
    summary: String,
}

fn examine(source: &Source<'_>) -> Result<Findings> {
    let (_busy, mut found) = (spinner("checking"), Findings::default());
    let checked = source.mount().and_then(|volume| {
        check(&volume, &mut |problem| found.problems.push(problem.to_string()))
            .map(|it| (volume, it))
    });
    match checked {
        Ok((volume, summary)) => {
            found.facts = info::facts(&volume)?;
            found.summary = format!("inodes: {}", summary.inodes);
            if !volume.store().blocks().is_unclaimed() {
                let usage = volume.usage();
                found.summary +=
                    &format!(", free: {} of {}", HumanBytes(usage.free), HumanBytes(usage.total));
            }
        }
        Err(error) if is_damage(error) => found.problems.push(error.to_string()),
        Err(error) => return Err(error.into()),
    }
    Ok(found)
}

/// Returns what a check finds afterwards.
fn mend(source: &Source<'_>, tell: &mut dyn FnMut(&str)) -> Result<Findings> {
    source.check_changeable()?;
    let busy = spinner("repairing");
    repair(source.flash, &mut |line| busy.suspend(|| tell(line)))?;
    busy.finish_and_clear();
    examine(source)
}

/// Returns the exit status.
pub fn run(args: &Args) -> Result<u8> {
    let tell = |line: &str| {
        if !args.json {
            say(format_args!("{}: {line}", args.device.display()));
        }
    };
    let found = with_source(&args.device, false, examine)?;
    found.problems.iter().for_each(|problem| tell(problem));
    let (mut repairs, mut after) = (Vec::new(), None);
    if args.repair && !found.problems.is_empty() {
        let report = &mut |line: &str| {
            tell(line);
            repairs.push(line.to_owned());
        };
        match with_source(&args.device, true, |source| mend(source, report)) {
            Ok(findings) => after = Some(findings),
            Err(error) => report(&format!("cannot repair: {error:#}")),
        }
    }
    after.iter().flat_map(|it| &it.problems).for_each(|problem| tell(&format!("still: {problem}")));

    let last = after.as_ref().unwrap_or(&found);
    if args.verbose {
        info::print(&last.facts);
    }
    let (status, word, details) = match last.problems.len() {
        0 if after.is_some() => (REPAIRED, "repaired", last.summary.clone()),
        0 => (SOUND, "clean", last.summary.clone()),
        count => (DAMAGED, "damaged", format!("problems found: {count}")),
    };
    tell(&format!("{word}; {details}"));
    if args.json {
        say_json(
            &json!({"status": word, "problems": found.problems, "repairs": repairs, "left": last.problems}),
        );
    }
    Ok(status)
}
