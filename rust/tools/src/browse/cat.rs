// SPDX-License-Identifier: GPL-2.0

//! `glintfs cat`.

use super::{resolve, with_volume, Volume};
use anyhow::{ensure, Context, Result};
use clap::Parser;
use glintfs_core::afs::{FileType, Inode};
use glintfs_core::Afs;
use std::io::{ErrorKind, Write};
use std::ops::Range;
use std::path::PathBuf;

const EXAMPLES: &str = "\
Examples:
  glintfs cat factory.img /etc/os-release
  glintfs cat dump.bin /var/log/messages | tail";

pub(super) const PIECE: u64 = 1 << 20;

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

pub(super) fn read(
    volume: &Volume<'_>,
    inode: &Inode,
    range: Range<u64>,
) -> glintfs_core::Result<Vec<u8>> {
    let (start, mut content) = (range.start, vec![0; (range.end - range.start) as usize]);
    volume.read(&inode.ino, range, &mut |offset, bytes| {
        content[(offset - start) as usize..][..bytes.len()].copy_from_slice(bytes);
    })?;
    Ok(content)
}

pub fn run(args: &Args) -> Result<()> {
    with_volume(&args.device, |volume| {
        let mut output = std::io::stdout().lock();
        for path in &args.paths {
            let inode = resolve(volume, path, true)?;
            ensure!(inode.file_type == FileType::Regular, "{path:?} is not a regular file");
            for start in (0..inode.size).step_by(PIECE as usize) {
                let piece = read(volume, &inode, start..inode.size.min(start + PIECE));
                let piece = piece.with_context(|| format!("{path:?}, after byte {start}"))?;
                match output.write_all(&piece).and_then(|()| output.flush()) {
                    Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(()),
                    written => written.context("cannot write")?,
                }
            }
        }
        Ok(())
    })
}
