// SPDX-License-Identifier: GPL-2.0

//! The `glintfs` command, which also answers to `mkfs.glintfs` and `fsck.glintfs`.
//!
//! Each subcommand is a module. [`flash`] puts chips and image files under the same core that the
//! kernel module runs.

mod acl;
mod browse;
mod content;
mod enable;
mod flash;
mod fsck;
mod fuse;
mod health;
mod install;
mod manual;
mod mkfs;
mod repeats;
mod resize;
mod size;

use clap::{CommandFactory, FromArgMatches, Parser};
use glintfs::{output, repair};
use glintfs_core::platform::{set_environment, Environment};
use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

/// Makes, reads, checks and repairs glintfs volumes, on raw flash and in image files.
#[derive(Parser)]
#[command(name = "glintfs", version, propagate_version = true, after_help = EXAMPLES)]
enum Tool {
    Mkfs(mkfs::Args),
    Fsck(fsck::Args),
    Flash(install::Args),
    Enable(enable::Args),
    Resize(resize::Args),
    Mount(fuse::Args),
    Info(browse::info::Args),
    Ls(browse::ls::Args),
    Cat(browse::cat::Args),
    Extract(browse::extract::Args),
    Dump(browse::dump::Args),
    Health(health::Args),
    Man(manual::ManArgs),
    Completions(manual::CompletionArgs),
}

const EXAMPLES: &str = "\
Examples:
  glintfs mkfs /dev/mtd0
  glintfs mkfs --root rootfs/ --page-size 2048 --block-size 128KiB factory.img
  glintfs flash factory.img /dev/mtd0
  glintfs ls -lR factory.img
  glintfs mount dump.bin /mnt
  glintfs fsck -n /dev/mtd0
  glintfs health /mnt

Links to this program named mkfs.glintfs and fsck.glintfs run those commands.";

fn parse(args: &[OsString], program: &str) -> Result<Tool, clap::Error> {
    fn alone<A: CommandFactory + FromArgMatches>(args: &[OsString]) -> Result<A, clap::Error> {
        let command = A::command().version(env!("CARGO_PKG_VERSION"));
        A::from_arg_matches(&repeats::matches(command, args)?)
    }
    match program {
        "mkfs.glintfs" => alone(args).map(Tool::Mkfs),
        "fsck.glintfs" => alone(args).map(Tool::Fsck),
        _ => Tool::from_arg_matches(&repeats::matches(Tool::command(), args)?),
    }
}

/// Runs a command. Returns its name, what it worked on, and its exit status.
fn run(tool: &Tool) -> (&'static str, &Path, anyhow::Result<u8>) {
    let (name, path, result): (_, &Path, _) = match tool {
        Tool::Fsck(args) => return ("fsck", &args.device, fsck::run(args)),
        Tool::Mkfs(args) => ("mkfs", &args.device, mkfs::run(args)),
        Tool::Flash(args) => ("flash", &args.device, install::run(args)),
        Tool::Enable(args) => ("enable", &args.target, enable::run(args)),
        Tool::Resize(args) => ("resize", &args.device, resize::run(args)),
        Tool::Mount(args) => return ("mount", &args.device, fuse::run(args)),
        Tool::Info(args) => ("info", &args.device, browse::info::run(args)),
        Tool::Ls(args) => ("ls", &args.device, browse::ls::run(args)),
        Tool::Cat(args) => ("cat", &args.device, browse::cat::run(args)),
        Tool::Extract(args) => ("extract", &args.device, browse::extract::run(args)),
        Tool::Dump(args) => ("dump", &args.device, browse::dump::run(args)),
        Tool::Health(args) => ("health", &args.path, health::run(args)),
        Tool::Man(args) => ("man", &args.directory, manual::write_pages(args, Tool::command())),
        Tool::Completions(args) => (
            "completions",
            Path::new("standard output"),
            manual::print_completions(args, Tool::command()),
        ),
    };
    (name, path, result.and_then(|()| output::check_said()).map(|()| 0))
}

/// An image must not depend on how long it took to make, and no tool's run counts as mounted time.
struct StoppedClock;

impl Environment for StoppedClock {
    fn monotonic_ms(&self) -> u64 {
        0
    }
}

fn main() -> ExitCode {
    let args: Vec<OsString> = std::env::args_os().collect();
    let program = args.first().and_then(|it| Path::new(it).file_name()?.to_str()).unwrap_or("");
    let is_fsck = program == "fsck.glintfs" || args.get(1).is_some_and(|it| it == "fsck");
    let tool = match parse(&args, program) {
        Ok(tool) => tool,
        // Clap's own status would tell fsck(8) to reboot.
        Err(error) if is_fsck && error.use_stderr() => {
            let _ = error.print();
            return ExitCode::from(fsck::USAGE);
        }
        Err(error) => error.exit(),
    };
    set_environment(if let Tool::Mount(_) = tool { &fuse::Caller } else { &StoppedClock });
    let (name, path, result) = run(&tool);
    ExitCode::from(result.unwrap_or_else(|error| {
        eprintln!("glintfs {name}: {}: {error:#}", path.display());
        if matches!(tool, Tool::Fsck(_)) {
            fsck::FAILED
        } else {
            1
        }
    }))
}
