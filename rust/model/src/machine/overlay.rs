// SPDX-License-Identifier: GPL-2.0

//! As much of overlayfs as rewrites need. The root is the upper layer. If it has a directory named
//! [`LOWER`], that is hidden, and its files show wherever the root has no such name.

use super::Tower;
use glintfs_core::afs::{Afs, FileType, Name, NewInode, Time};
use glintfs_core::units::Ino;
use glintfs_core::{Error, Result};

/// The name of the lower layer.
pub const LOWER: &str = ".lower";

/// What a name stands for in the merged view, and whether that is a lower file.
pub(super) fn lookup(afs: &impl Afs, name: Name<'_>) -> Result<(Ino, bool)> {
    match afs.lookup(name) {
        Err(Error::NotFound) if name.dir == Ino::ROOT => {
            let dir = afs.lookup(Name { dir: Ino::ROOT, name: LOWER.as_bytes() })?;
            Ok((afs.lookup(Name { dir, ..name })?, true))
        }
        found => Ok((found?, false)),
    }
}

/// Links an empty file over a lower one, as for an open with `O_TRUNC`. The file is left open.
pub(super) fn copy_up(tower: &impl Tower, lower: Ino, name: Name<'_>, now: Time) -> Result<Ino> {
    let new = NewInode::plain(FileType::Regular, tower.top().inode(lower)?.permissions);
    let ino = tower.top().create_unnamed(name.dir, &new, now)?.ino;
    let file = tower.file(ino)?;
    tower.open(&file);
    tower.link_copy_up(&file, name, now).map(|()| ino)
}
