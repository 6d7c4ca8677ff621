// SPDX-License-Identifier: GPL-2.0

//! `glintfs cat`.

use super::files::read_around_damage;
use super::{resolve, with_files, Files};
use anyhow::{bail, ensure, Context, Result};
use clap::Parser;
use glintfs_core::afs::FileType;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

const EXAMPLES: &str = "\
Examples:
  glintfs cat factory.img /etc/os-release
  glintfs cat dump.bin /var/log/messages | tail

Unreadable parts are printed as zeros, and the exit status is then 1.";

/// Print files of a volume
#[derive(Parser)]
#[command(name = "cat", after_help = EXAMPLES)]
pub struct Args {
    /// /dev/mtdN, an image file or a dump
    pub device: PathBuf,

    /// Files in the volume
    #[arg(required = true)]
    paths: Vec<PathBuf>,
}

/// Prints one file, with zeros for what is unreadable, so that the rest keeps its place.
fn print(files: &Files<'_>, path: &Path, output: &mut impl Write) -> Result<()> {
    let inode = resolve(files, path, true)?;
    ensure!(inode.file_type == FileType::Regular, "{path:?} is not a regular file");
    let (mut first_lost, mut lost) = (None, 0);
    read_around_damage(files, &inode, 0..inode.size, &mut |range, bytes| match bytes {
        Some(bytes) => output.write_all(bytes),
        None => {
            first_lost.get_or_insert(range.start);
            lost += range.end - range.start;
            output.write_all(&vec![0; (range.end - range.start) as usize])
        }
    })
    .and_then(|()| Ok(output.flush()?))
    .with_context(|| format!("{path:?}"))?;
    match first_lost {
        Some(at) => bail!("{path:?}, after byte {at}: zeros stand for {lost} unreadable bytes"),
        None => Ok(()),
    }
}

pub fn run(args: &Args) -> Result<()> {
    with_files(&args.device, |files| {
        let (mut output, mut failure) = (io::stdout().lock(), None);
        for path in &args.paths {
            let Err(error) = print(files, path, &mut output) else { continue };
            match error.downcast_ref::<io::Error>().map(io::Error::kind) {
                Some(ErrorKind::BrokenPipe) => break,
                Some(_) => return Err(error.context("cannot write")),
                // The last failure is the command's own, and is reported by the caller.
                None => failure.replace(error).iter().for_each(|it| eprintln!("glintfs: {it:#}")),
            }
        }
        failure.map_or(Ok(()), Err)
    })
}
