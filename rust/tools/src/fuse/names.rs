// SPDX-License-Identifier: GPL-2.0

//! The namespace.

use super::convert::{now, Result};
use super::files::Files;
use crate::acl;
use glintfs_core::afs::{
    flags, Device, DirEntry, FileType, Inode, Name, NewInode, Rename, RenameMode, Xattr, MAX_NAME,
    POSITIONS,
};
use glintfs_core::units::Ino;
use glintfs_core::{Afs, Error};

const SET_GID: u16 = 0o2000;

/// An inode as its maker asks for it, before its directory has a say.
#[derive(Clone)]
pub struct Wanted {
    pub file_type: FileType,
    pub mode: u16,
    pub umask: u16,
    pub owner: (u32, u32),
    pub device: Device,
    pub target: Vec<u8>,
}

impl Files<'_> {
    pub(super) fn lookup(&mut self, name: Name<'_>) -> Result<Inode> {
        if name.name.len() > MAX_NAME {
            return Err(Error::NameTooLong.into());
        }
        self.hand_out(self.volume.lookup(name)?)
    }

    /// Shows `visit` the entries from a position on, `.` and `..` first, until it returns false.
    pub(super) fn list(
        &self,
        dir: Ino,
        from: u64,
        visit: &mut dyn FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()> {
        let dots = [(0, &b"."[..], dir), (1, b"..", self.stat(dir)?.parent)];
        let mut dots = dots.into_iter().filter(|it| u64::from(it.0) >= from);
        let file_type = FileType::Directory;
        let has_room =
            dots.all(|(position, name, ino)| visit(DirEntry { position, name, ino, file_type }));
        match u32::try_from(from) {
            Ok(from) if has_room && from < POSITIONS.end => {
                Ok(self.volume.list(dir, from, visit)?)
            }
            _ => Ok(()),
        }
    }

    /// Shows `make` the inode with the group and the ACLs that it inherits.
    fn inheriting<T>(
        &self,
        dir: Ino,
        wanted: &Wanted,
        make: impl FnOnce(&NewInode<'_>) -> glintfs_core::Result<T>,
    ) -> Result<T> {
        let Wanted { file_type, mut mode, umask, owner: (uid, mut gid), device, ref target } =
            *wanted;
        let (parent, is_directory) =
            (self.unless_flagged(dir, flags::IMMUTABLE)?, file_type == FileType::Directory);
        if parent.permissions & SET_GID != 0 {
            gid = parent.gid;
            mode |= if is_directory { SET_GID } else { 0 };
        }
        let default = self.acl(dir, acl::DEFAULT)?.filter(|_| file_type != FileType::Symlink);
        mode &= default.as_ref().map_or(!umask, |list| acl::mode_with(list, mode));
        let mut access = default.clone().filter(|list| acl::is_extended(list));
        access.iter_mut().for_each(|list| acl::set_mode(list, mode));
        let lists = [(acl::ACCESS, &access), (acl::DEFAULT, &default.filter(|_| is_directory))];
        let xattrs =
            lists.iter().filter_map(|(name, list)| Some(Xattr { name, value: list.as_ref()? }));
        let xattrs = &Vec::from_iter(xattrs);
        Ok(make(&NewInode { file_type, permissions: mode, uid, gid, device, target, xattrs })?)
    }

    /// With no name, as for `O_TMPFILE`, it is an orphan.
    pub(super) fn make(&mut self, dir: Ino, name: Option<&[u8]>, wanted: &Wanted) -> Result<Inode> {
        let made = self.inheriting(dir, wanted, |new| match name {
            Some(name) => self.volume.create(Name { dir, name }, new, now()),
            None => self.volume.create_unnamed(dir, new, now()),
        })?;
        self.hand_out(made.ino)
    }

    pub(super) fn link(&mut self, ino: Ino, name: Name<'_>) -> Result<Inode> {
        self.unless_flagged(name.dir, flags::IMMUTABLE)?;
        self.before_change(ino)?;
        self.volume.link(&ino, name, now())?;
        self.sync()?;
        self.hand_out(ino)
    }

    /// What a name stands for that is about to go.
    fn before_removal(&mut self, name: Name<'_>) -> Result<Inode> {
        self.unless_flagged(name.dir, flags::IMMUTABLE | flags::APPEND)?;
        self.before_change(self.volume.lookup(name)?)
    }

    pub(super) fn remove(&mut self, name: Name<'_>) -> Result<()> {
        match self.before_removal(name)?.file_type {
            FileType::Directory => self.volume.rmdir(name, now())?,
            _ => self.volume.unlink(name, now())?,
        }
        self.sync()
    }

    pub(super) fn rename(
        &mut self,
        from: Name<'_>,
        to: Name<'_>,
        mode: RenameMode<'_>,
    ) -> Result<()> {
        let source = &self.before_removal(from)?.ino;
        let target = match self.volume.lookup(to) {
            Err(Error::NotFound) => self.unless_flagged(to.dir, flags::IMMUTABLE).map(|_| None)?,
            _ => Some(self.before_removal(to)?.ino),
        };
        self.volume.rename(&Rename { from, to, mode, source, target: target.as_ref() }, now())?;
        self.sync()
    }
}
