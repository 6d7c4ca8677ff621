// SPDX-License-Identifier: GPL-2.0

//! `glintfs mount`: a volume through FUSE.
//!
//! FUSE tells of neither `sync` nor an unmount in time. So a change is durable when its call returns,
//! and what is written to a file when that is closed. Only a small rewrite has to wait until FUSE tells
//! of the last close, which it does just afterwards.
//!
//! - `serve`: the mount, and the one thread that has the volume.
//! - `calls`: FUSE's requests, each made a job for that thread.
//! - `files`, `names`, `attributes`, `content`: what Linux's VFS leaves to a file system.
//! - `rewrite`: keeping a small rewrite whole.
//! - `convert`: between the core's types and FUSE's.

mod attributes;
mod calls;
mod content;
mod convert;
mod files;
mod names;
mod rewrite;
mod serve;

pub use files::Caller;

use crate::flash::{with_source, Source, Target};
use anyhow::{Context, Result};
use clap::Parser;
use files::Files;
use glintfs_core::volume;
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::process::{Command, Stdio};

const EXAMPLES: &str = "\
Examples:
  glintfs mount dump.bin /mnt
  glintfs mount --writable flash.img /mnt
  glintfs mount mtd:data /data

Unmount it with umount, or without root with fusermount3 -u.";

/// Mount a volume through FUSE, with no kernel module
///
/// A file may be the only dump of a device, so it is read-only unless asked. A device is writable
/// unless asked; it is formatted if it is blank, and its volume grows if it was enlarged.
#[derive(Parser)]
#[command(name = "mount", after_help = EXAMPLES)]
pub struct Args {
    /// An image file, a dump, /dev/mtdN or /dev/ubiX_Y
    pub device: PathBuf,

    /// Where to mount it
    directory: PathBuf,

    /// Allow changes to a file
    #[arg(short, long, alias = "rw")]
    writable: bool,

    /// Write nothing to a device
    #[arg(short, long, alias = "ro", conflicts_with = "writable")]
    read_only: bool,

    /// Keep running until it is unmounted, and print what goes wrong
    #[arg(short, long)]
    foreground: bool,

    /// This is the process that stays behind. It prints a line once the volume is mounted.
    #[arg(long, hide = true)]
    daemon: bool,
}

/// Starts a process that stays behind, and returns the exit status once that has mounted or failed.
fn start_daemon() -> Result<u8> {
    let mut args = std::env::args_os().skip(1);
    let mut command = Command::new(std::env::current_exe()?);
    command.args(args.next()).arg("--daemon").args(args);
    let mut daemon = command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
    if daemon.stdout.take().context("it has no output")?.read(&mut [0])? > 0 {
        return Ok(0);
    }
    // It has said why.
    daemon.wait().map(|_| 1).context("cannot wait for the mount")
}

/// Lets go of the terminal and of the process that waits.
fn detach() -> Result<()> {
    nix::unistd::setsid()?;
    std::env::set_current_dir("/")?;
    writeln!(std::io::stdout())?;
    let nothing = File::options().write(true).open("/dev/null")?;
    for stream in [std::io::stdout().as_raw_fd(), std::io::stderr().as_raw_fd()] {
        nix::unistd::dup2(nothing.as_raw_fd(), stream)?;
    }
    Ok(())
}

fn open<'a>(source: &Source<'a>, writable: bool) -> Result<Files<'a>> {
    // A file may be the dump of a whole chip, with other partitions behind the volume.
    let is_all_ours = !source.is_file && !source.is_divided;
    if writable && is_all_ours {
        volume::format_if_blank(&source.flash, convert::now())?;
    }
    let volume = if writable { source.mount_writable(is_all_ours)? } else { source.mount()? };
    Ok(Files::new(volume, writable))
}

/// Returns the exit status.
pub fn run(args: &Args) -> Result<u8> {
    if !args.foreground && !args.daemon {
        return start_daemon();
    }
    let directory = args.directory.canonicalize().ok().filter(|it| it.is_dir());
    let directory =
        directory.with_context(|| format!("{} is no directory", args.directory.display()))?;
    let is_device = matches!(Target::of_source(&args.device)?, Target::Chip { .. });
    let writable = args.writable || (is_device && !args.read_only);
    // Before any other thread starts, so that all inherit it.
    serve::block_signals()?;
    with_source(&args.device, writable, |source| {
        let options = serve::Options { source: &args.device, is_device, writable };
        let when_mounted = || if args.daemon { detach() } else { Ok(()) };
        serve::run(open(source, writable)?, &directory, &options, when_mounted)
    })?;
    Ok(0)
}
