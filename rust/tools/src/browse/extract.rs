// SPDX-License-Identifier: GPL-2.0

//! `glintfs extract`.
//!
//! It cannot be led outside its target. That starts empty and closed to other users, no name has a
//! slash or is `..`, each entry is made only if its name is unused, and only directories that were
//! just made are entered.

use super::files::read_around_damage;
use super::{resolve, with_files, xattrs, Files, Walk};
use crate::output::{printable, spinner};
use anyhow::{bail, ensure, Context, Result};
use clap::Parser;
use glintfs_core::afs::{FileType, Inode, Time, MAX_NAME};
use glintfs_core::units::Ino;
use nix::sys::stat::{makedev, mknod, utimensat, Mode, SFlag, UtimensatFlags};
use nix::sys::time::TimeSpec;
use nix::unistd::geteuid;
use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{
    lchown, symlink, DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt,
};
use std::path::{Path, PathBuf};

const EXAMPLES: &str = "\
Examples:
  glintfs extract factory.img rootfs
  glintfs extract --path /var/log dump.bin logs

A file with unreadable parts is kept as NAME.damaged, with zeros in their place.
Only root can keep owners, set-id bits, capabilities and device nodes.";

/// Copy the files of a volume into a directory
#[derive(Parser)]
#[command(name = "extract", after_help = EXAMPLES)]
pub struct Args {
    /// /dev/mtdN, an image file or a dump
    pub device: PathBuf,

    /// A new or empty directory
    target: PathBuf,

    /// The directory of the volume to copy
    #[arg(long, default_value = "/")]
    path: PathBuf,
}

/// Copies all that is readable, even if it fails.
fn copy_content(volume: &Files<'_>, inode: &Inode, file: &File) -> Result<()> {
    let (mut at, mut is_whole) = (0, true);
    file.set_len(inode.size)?;
    while let Some(region) = volume.region(&inode.ino, at)?.filter(|it| it.range.start < inode.size)
    {
        if !region.unwritten {
            let range = region.range.start..region.range.end.min(inode.size);
            read_around_damage(volume, inode, range, &mut |range, bytes| {
                is_whole &= bytes.is_some();
                bytes.map_or(Ok(()), |bytes| file.write_all_at(bytes, range.start))
            })?;
        }
        at = region.range.end;
    }
    ensure!(is_whole, "it has unreadable parts");
    Ok(())
}

/// Gives a file that is not whole a name that none of its `siblings` needs, and says where it is.
fn set_aside(path: &Path, siblings: &HashSet<PathBuf>) -> Result<String> {
    let name = path.file_name().unwrap_or_default().as_bytes();
    let mut suffix = ".damaged".to_owned();
    for number in 2.. {
        let name = [&name[..name.len().min(MAX_NAME - suffix.len())], suffix.as_bytes()].concat();
        let aside = path.with_file_name(OsStr::from_bytes(&name));
        if !siblings.contains(&aside) && aside.symlink_metadata().is_err() {
            if fs::rename(path, aside).is_err() {
                break;
            }
            return Ok(format!("kept as {}", printable(&name)));
        }
        suffix = format!(".damaged{number}");
    }
    fs::remove_file(path)?;
    Ok("not kept".into())
}

fn make(volume: &Files<'_>, inode: &Inode, path: &Path, siblings: &HashSet<PathBuf>) -> Result<()> {
    match inode.file_type {
        FileType::Directory => DirBuilder::new().mode(0o700).create(path)?,
        FileType::Symlink => symlink(OsStr::from_bytes(&volume.read_link(inode.ino)?), path)?,
        FileType::Regular => {
            let file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
            if let Err(error) = copy_content(volume, inode, &file) {
                bail!("{error:#}; {}", set_aside(path, siblings)?);
            }
        }
        other => {
            let device = makedev(inode.device.major.into(), inode.device.minor.into());
            mknod(path, SFlag::from_bits_truncate((other as u32) << 12), Mode::S_IRUSR, device)
                .map_err(std::io::Error::from)
                .context("cannot make the special file")?;
        }
    }
    Ok(())
}

fn describe(volume: &Files<'_>, inode: &Inode, path: &Path) -> Result<()> {
    let is_owned = match lchown(path, Some(inode.uid), Some(inode.gid)) {
        Err(error)
            if matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::InvalidInput) =>
        {
            false
        }
        owned => owned.map(|()| true)?,
    };
    // After the owner, whose change drops capabilities. An ACL may take away the right to set more.
    let (mut xattrs, mut failure) = (xattrs(volume, inode.ino)?, Ok(()));
    xattrs.sort_by_key(|(name, _)| name.starts_with(b"system."));
    for (name, value) in xattrs {
        let set = xattr::set(path, OsStr::from_bytes(&name), &value);
        failure =
            failure.and(set.with_context(|| format!("cannot set its \"{}\"", name.escape_ascii())));
    }
    if inode.file_type != FileType::Symlink {
        let mode = inode.permissions & if is_owned { 0o7777 } else { 0o1777 };
        fs::set_permissions(path, Permissions::from_mode(mode.into()))?;
    }
    let time = |Time { seconds, nanos }| {
        let time = TimeSpec::new(seconds as _, nanos as _);
        ensure!(i128::from(time.tv_sec()) == seconds.into(), "its time does not fit in 32 bits");
        Ok(time)
    };
    let (access, modify) = (time(inode.times.access)?, time(inode.times.modify)?);
    utimensat(None, path, &access, &modify, UtimensatFlags::NoFollowSymlink)?;
    failure
}

/// Whoever else can write to the target could swap what was just made there for a link.
fn close_to_others(dir: &Path) -> std::io::Result<()> {
    let (metadata, user) = (dir.metadata()?, geteuid().as_raw());
    if metadata.uid() != user || metadata.mode() & 0o022 != 0 {
        lchown(dir, Some(user), None)?;
        fs::set_permissions(dir, Permissions::from_mode(0o700))?;
    }
    Ok(())
}

/// Makes the target the working directory, which stays the same one even if its path is changed.
fn enter(target: &Path) -> Result<()> {
    target.parent().map_or(Ok(()), fs::create_dir_all)?;
    let is_new = match DirBuilder::new().mode(0o700).create(target.components().as_path()) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => false,
        made => made.map(|()| true)?,
    };
    std::env::set_current_dir(target)?;
    let is_empty = || fs::read_dir(".").map(|mut entries| entries.next().is_none());
    // One that is refused keeps its mode.
    if !is_new && is_empty()? {
        close_to_others(Path::new("."))
            .context("other users can write to it; name a new directory")?;
    }
    ensure!(is_empty()?, "it is not empty");
    Ok(())
}

pub fn run(args: &Args) -> Result<()> {
    with_files(&args.device, |volume| {
        let top = resolve(volume, &args.path, true)?;
        ensure!(top.file_type == FileType::Directory, "{:?} is not a directory", args.path);
        enter(&args.target).with_context(|| format!("{:?}", args.target))?;

        let (_busy, mut walk) = (spinner("extracting"), Walk::new(volume));
        let place = |path: &[u8]| {
            PathBuf::from(if path.is_empty() { OsStr::new(".") } else { OsStr::from_bytes(path) })
        };
        let (mut directories, mut next) = (vec![(Vec::new(), top)], 0);
        let mut first_names: HashMap<Ino, PathBuf> = HashMap::new();
        while let Some((dir_path, dir)) = directories.get(next).cloned() {
            let entries = walk.entries(&dir_path, dir.ino);
            let siblings = entries.iter().map(|(path, _)| place(path)).collect();
            for (path, inode) in entries {
                if let Some(first) = first_names.get(&inode.ino) {
                    walk.tolerate(&path, fs::hard_link(first, place(&path)).map_err(Into::into));
                } else if walk
                    .tolerate(&path, make(volume, &inode, &place(&path), &siblings))
                    .is_none()
                {
                } else if inode.file_type == FileType::Directory {
                    directories.push((path, inode));
                } else {
                    walk.tolerate(&path, describe(volume, &inode, &place(&path)));
                    first_names.extend((inode.links > 1).then(|| (inode.ino, place(&path))));
                }
            }
            next += 1;
        }
        // Last, so that neither their modes nor their default ACLs affect what is in them.
        for (path, inode) in directories.iter().rev() {
            walk.tolerate(path, describe(volume, inode, &place(path)));
        }
        walk.finish()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_other_user_can_write_to_the_target() {
        let dir = tempfile::tempdir().unwrap();
        for (before, after) in [(0o1777, 0o700), (0o775, 0o700), (0o755, 0o755)] {
            fs::set_permissions(&dir, Permissions::from_mode(before)).unwrap();
            close_to_others(dir.path()).unwrap();
            assert_eq!(dir.path().metadata().unwrap().mode() & 0o7777, after);
        }
        // Only root can give it away.
        let _ = lchown(&dir, Some(1234), None);
        close_to_others(dir.path()).unwrap();
        assert_eq!(dir.path().metadata().unwrap().uid(), geteuid().as_raw());
    }
}
