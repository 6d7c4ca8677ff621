// SPDX-License-Identifier: GPL-2.0

//! What Linux refuses, or finds nothing to do for, before it asks a file system.
//!
//! It goes by the volume's inodes and not by the specification. All other unfit calls reach the
//! core, which has to refuse them itself.

use super::{Machine, Tower};
use crate::spec::{Call, PAGE};
use glintfs_core::afs::{Afs, FileType};
use glintfs_core::Result;

impl<T: Tower> Machine<T> {
    pub(super) fn reaches_file_system(&self, call: &Call) -> Result<bool> {
        let afs = self.tower.top();
        let inode = |path: &str| afs.inode(self.find(path)?);
        let is_regular = |path: &str| inode(path).map(|it| it.file_type == FileType::Regular);
        let is_free = |handle| !self.handles.contains_key(handle);
        Ok(match call {
            Call::Open(handle, path) | Call::Rewrite(handle, path) => {
                is_regular(path)? && is_free(handle)
            }
            Call::OpenUnnamed(handle, _) => is_free(handle),
            Call::Close(handle) => !is_free(handle),
            Call::Link(file, _) => {
                let inode = inode(file)?;
                inode.links > 0 || self.linkable.contains(&inode.ino)
            }
            Call::Rename(from, to, _) => self.find(to).ok() != Some(self.find(from)?),
            // They open the path, which for a pipe, a device or a link leads elsewhere.
            Call::Set(path, _) | Call::Fsync(path) => {
                matches!(inode(path)?.file_type, FileType::Regular | FileType::Directory)
            }
            Call::Write(path, _, data) => is_regular(path)? && !data.bytes().is_empty(),
            Call::Store(path, offset, data) => {
                let within = *offset as usize % PAGE;
                is_regular(path)?
                    && within + data.bytes().len() <= PAGE
                    && offset - (within as u64) < afs.stat(&*self.file(path)?)?.size
            }
            Call::Msync(path) => is_regular(path)? && afs.stat(&*self.file(path)?)?.size > 0,
            Call::Clone(source, .., target, _) => is_regular(source)? && is_regular(target)?,
            Call::Truncate(path, _)
            | Call::Allocate(path, ..)
            | Call::Read(path)
            | Call::WriteBack(path) => is_regular(path)?,
            Call::Make(..) | Call::Unlink(_) | Call::Rmdir(_) | Call::Sync => true,
        })
    }
}
