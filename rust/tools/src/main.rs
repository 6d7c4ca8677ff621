// SPDX-License-Identifier: GPL-2.0

//! The `glintfs` command, which also answers to `mkfs.glintfs` and `fsck.glintfs`.
//!
//! Each subcommand is a module. [`flash`] puts chips and image files under the same core that the
//! kernel module runs.

mod content;
mod flash;
mod fsck;
mod health;
mod mkfs;
mod output;
mod size;

use clap::{CommandFactory, FromArgMatches, Parser};
use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

/// Makes and checks glintfs volumes, on raw flash and in image files.
#[derive(Parser)]
#[command(name = "glintfs", version, propagate_version = true, after_help = EXAMPLES)]
enum Tool {
    Mkfs(mkfs::Args),
    Fsck(fsck::Args),
    Health(health::Args),
}

const EXAMPLES: &str = "\
Examples:
  glintfs mkfs /dev/mtd0
  glintfs mkfs --page-size 2048 --block-size 128KiB --size 64MiB flash.img
  glintfs fsck -n /dev/mtd0
  glintfs health /mnt

Links to this program named mkfs.glintfs and fsck.glintfs run those commands.";

fn parse(args: &[OsString], program: &str) -> Result<Tool, clap::Error> {
    fn alone<A: CommandFactory + FromArgMatches>(args: &[OsString]) -> Result<A, clap::Error> {
        let command = A::command().version(env!("CARGO_PKG_VERSION"));
        A::from_arg_matches(&command.try_get_matches_from(args)?)
    }
    match program {
        "mkfs.glintfs" => alone(args).map(Tool::Mkfs),
        "fsck.glintfs" => alone(args).map(Tool::Fsck),
        _ => Tool::try_parse_from(args),
    }
}

fn main() -> ExitCode {
    let args: Vec<OsString> = std::env::args_os().collect();
    let program = args.first().and_then(|it| Path::new(it).file_name()?.to_str()).unwrap_or("");
    let (name, path, result, failed) = match parse(&args, program) {
        Ok(Tool::Mkfs(args)) => ("mkfs", args.device.clone(), mkfs::run(&args).map(|()| 0), 1),
        Ok(Tool::Fsck(args)) => ("fsck", args.device.clone(), fsck::run(&args), fsck::FAILED),
        Ok(Tool::Health(args)) => ("health", args.path.clone(), health::run(&args).map(|()| 0), 1),
        Err(error) => {
            let is_fsck = program == "fsck.glintfs" || args.get(1).is_some_and(|it| it == "fsck");
            if !is_fsck || !error.use_stderr() {
                error.exit();
            }
            // Clap's own status would tell fsck(8) to reboot.
            let _ = error.print();
            return ExitCode::from(fsck::USAGE);
        }
    };
    ExitCode::from(result.unwrap_or_else(|error| {
        eprintln!("glintfs {name}: {}: {error:#}", path.display());
        failed
    }))
}
