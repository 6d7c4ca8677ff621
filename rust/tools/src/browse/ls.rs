// SPDX-License-Identifier: GPL-2.0

//! `glintfs ls`.

use super::{resolve, with_files, xattrs, Files, Walk};
use crate::output::{printable, say, say_json};
use anyhow::Result;
use clap::Parser;
use glintfs_core::afs::{FileType, Inode};
use serde_json::{json, Value};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

const EXAMPLES: &str = "\
Examples:
  glintfs ls factory.img
  glintfs ls -lR dump.bin /etc
  glintfs ls --json -R /dev/mtd0";

/// List a directory of a volume
#[derive(Parser)]
#[command(name = "ls", after_help = EXAMPLES)]
pub struct Args {
    /// /dev/mtdN, an image file or a dump
    pub device: PathBuf,

    /// A directory or a file in the volume
    #[arg(default_value = "/")]
    path: PathBuf,

    /// Also show modes, links, owners, sizes and times in seconds since 1970
    #[arg(short, long)]
    long: bool,

    /// Also list the subdirectories
    #[arg(short = 'R', long)]
    recursive: bool,

    /// Print JSON, with all that is known of each entry
    #[arg(long)]
    json: bool,
}

fn type_names(file_type: FileType) -> (char, &'static str) {
    match file_type {
        FileType::Regular => ('-', "file"),
        FileType::Directory => ('d', "directory"),
        FileType::Symlink => ('l', "symlink"),
        FileType::CharDevice => ('c', "char"),
        FileType::BlockDevice => ('b', "block"),
        FileType::Fifo => ('p', "fifo"),
        FileType::Socket => ('s', "socket"),
    }
}

fn target(volume: &Files<'_>, inode: &Inode) -> Result<Option<String>> {
    let target = (inode.file_type == FileType::Symlink).then(|| volume.read_link(inode.ino));
    Ok(target.transpose()?.map(|target| printable(&target)))
}

fn is_device(inode: &Inode) -> bool {
    matches!(inode.file_type, FileType::CharDevice | FileType::BlockDevice)
}

fn as_json(volume: &Files<'_>, path: &[u8], inode: &Inode) -> Result<Value> {
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let xattrs =
        xattrs(volume, inode.ino)?.into_iter().map(|(name, value)| (printable(&name), hex(&value)));
    Ok(json!({
        "path": printable(path),
        "inode": inode.ino.0,
        "type": type_names(inode.file_type).1,
        "mode": format!("{:04o}", inode.permissions),
        "links": inode.links,
        "uid": inode.uid,
        "gid": inode.gid,
        "size": inode.size,
        "allocated": inode.allocated,
        "mtime": inode.times.modify.seconds,
        "mtime_nanos": inode.times.modify.nanos,
        "target": target(volume, inode)?,
        "device": is_device(inode).then_some([inode.device.major, inode.device.minor]),
        "xattrs": xattrs.collect::<Value>(),
    }))
}

fn as_line(volume: &Files<'_>, path: &[u8], inode: &Inode) -> Result<String> {
    let Inode { permissions, links, uid, gid, size, device, times, .. } = inode;
    let size = if is_device(inode) {
        format!("{}, {}", device.major, device.minor)
    } else {
        size.to_string()
    };
    let (letter, time, path) =
        (type_names(inode.file_type).0, times.modify.seconds, printable(path));
    let target = target(volume, inode)?.map(|it| format!(" -> {it}")).unwrap_or_default();
    Ok(format!(
        "{letter}{permissions:04o} {links:3} {uid:5} {gid:5} {size:>10} {time:10} {path}{target}"
    ))
}

pub fn run(args: &Args) -> Result<()> {
    with_files(&args.device, |volume| {
        let (top, mut walk, mut values) =
            (resolve(volume, &args.path, false)?, Walk::new(volume), Vec::new());
        let mut due = match top.file_type {
            FileType::Directory => walk.entries(b"", top.ino),
            _ => vec![(args.path.as_os_str().as_bytes().into(), top)],
        };
        due.reverse();
        while let Some((path, inode)) = due.pop() {
            if args.json {
                values.extend(walk.tolerate(&path, as_json(volume, &path, &inode)));
            } else if !args.long {
                say(format_args!("{}", printable(&path)));
            } else if let Some(line) = walk.tolerate(&path, as_line(volume, &path, &inode)) {
                say(format_args!("{line}"));
            }
            if args.recursive && inode.file_type == FileType::Directory {
                due.extend(walk.entries(&path, inode.ino).into_iter().rev());
            }
        }
        if args.json {
            say_json(&values.into());
        }
        walk.finish()
    })
}
