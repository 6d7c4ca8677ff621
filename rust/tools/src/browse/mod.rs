// SPDX-License-Identifier: GPL-2.0

//! The commands that read a volume with no kernel: `info`, `ls`, `cat`, `extract` and `dump`.

pub mod cat;
pub mod dump;
pub mod extract;
mod files;
pub mod info;
pub mod ls;

use crate::flash::with_source;
use crate::output::printable;
use anyhow::{ensure, Context, Result};
use files::{with_files, Files};
use glintfs_core::afs::{FileType, Inode, Name};
use glintfs_core::units::Ino;
use glintfs_core::Mtd;
use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// As in Linux.
const MOST_SYMLINKS: usize = 40;

pub type Volume<'a> = glintfs_core::Volume<&'a dyn Mtd>;

fn with_volume<T>(path: &Path, work: impl FnOnce(&Volume<'_>) -> Result<T>) -> Result<T> {
    with_source(path, false, |source| work(&source.mount()?))
}

/// What a path names. Symbolic links are followed within the volume, the last only if `follow`.
fn resolve(volume: &Files<'_>, path: &Path, follow: bool) -> Result<Inode> {
    let names = |path: &[u8]| Vec::from_iter(path.rsplit(|byte| *byte == b'/').map(Vec::from));
    let walk = || {
        let (mut due, mut at, mut links) =
            (names(path.as_os_str().as_bytes()), volume.inode(Ino::ROOT)?, 0);
        while let Some(name) = due.pop() {
            ensure!(at.file_type == FileType::Directory, "not a directory");
            let next = match &name[..] {
                b"" | b"." => at,
                b".." => volume.inode(at.parent)?,
                name => volume.inode(volume.lookup(Name { dir: at.ino, name })?)?,
            };
            if next.file_type != FileType::Symlink || (due.is_empty() && !follow) {
                at = next;
                continue;
            }
            links += 1;
            ensure!(links <= MOST_SYMLINKS, "too many levels of symbolic links");
            let target = volume.read_link(next.ino)?;
            if target.starts_with(b"/") {
                at = volume.inode(Ino::ROOT)?;
            }
            due.extend(names(&target));
        }
        Ok(at)
    };
    walk().with_context(|| printable(path.as_os_str().as_bytes()))
}

/// Goes through a tree, and past what is damaged in it.
struct Walk<'a, 'v> {
    volume: &'a Files<'v>,
    /// The directories so far, since a damaged volume may have a cycle.
    seen: HashSet<Ino>,
    failures: usize,
}

impl<'a, 'v> Walk<'a, 'v> {
    fn new(volume: &'a Files<'v>) -> Self {
        Self { volume, seen: HashSet::new(), failures: 0 }
    }

    /// Reports a failure, and goes on.
    fn tolerate<T>(&mut self, path: &[u8], result: Result<T>) -> Option<T> {
        self.failures += usize::from(result.is_err());
        let path = if path.is_empty() { b"." } else { path };
        result.inspect_err(|error| eprintln!("glintfs: {}: {error:#}", printable(path))).ok()
    }

    /// The paths and inodes of a directory's entries, in order.
    fn entries(&mut self, path: &[u8], dir: Ino) -> Vec<(Vec<u8>, Inode)> {
        let mut names = Vec::new();
        let listed = match self.seen.insert(dir) {
            false => Err(anyhow::anyhow!("this directory has another name too")),
            true => self
                .volume
                .list(dir, 0, &mut |entry| {
                    let slash: &[u8] = if path.is_empty() { b"" } else { b"/" };
                    names.push(([path, slash, entry.name].concat(), entry.ino));
                    true
                })
                .map_err(Into::into),
        };
        self.tolerate(path, listed);
        names.sort();
        let load = |(path, ino): (Vec<u8>, Ino)| {
            let inode = self.volume.inode(ino).map_err(Into::into);
            self.tolerate(&path, inode).map(|inode| (path, inode))
        };
        names.into_iter().filter_map(load).collect()
    }

    fn finish(self) -> Result<()> {
        ensure!(self.failures == 0, "{} of its entries failed", self.failures);
        Ok(())
    }
}

/// An inode's extended attributes, by name.
fn xattrs(volume: &Files<'_>, ino: Ino) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let names = volume.xattr_names(ino)?;
    let mut names: Vec<_> =
        names.split(|byte| *byte == 0).filter(|name| !name.is_empty()).collect();
    names.sort();
    names.into_iter().map(|name| Ok((name.into(), volume.xattr(ino, name)?.to_vec()))).collect()
}
