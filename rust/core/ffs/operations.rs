// SPDX-License-Identifier: GPL-2.0

//! [`Ffs`] as an [`Afs`].

use super::rescued::Rescued;
use super::{data, inodes, maps, regions, xattrs, Ffs};
use crate::afs::{
    Afs, Allocate, Attributes, Change, DirEntry, Inode, Name, NewInode, Region, Remap, Rename,
    Share, Sink, Time, Usage,
};
use crate::error::{Error, Result};
use crate::platform::Vec;
use crate::store::{Priority, Store};
use crate::units::Ino;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, Ordering::Acquire};

impl<S: Store> Ffs<S> {
    /// Writes what was rescued of one file, unless that has gone or has no name.
    pub(crate) fn write_rescued(&self, rescued: &Rescued, ino: Ino) -> Result<()> {
        match self.store.view(|items| inodes::load(items, ino)) {
            Err(Error::NotFound) => Ok(()),
            stored => rescued.file(&stored?).map_or(Ok(()), |file| file.apply_to(self)),
        }
    }
}

impl<S: Store> Afs for Ffs<S> {
    type File = Ino;

    fn inode(&self, ino: Ino) -> Result<Inode> {
        self.view_file(
            |items| inodes::load_readable(items, ino),
            |_, stored, rescued| Ok(rescued.map_or(*stored, |file| file.inode())),
        )
    }

    fn stat(&self, file: &Ino) -> Result<Inode> {
        self.inode(*file)
    }

    fn lookup(&self, name: Name<'_>) -> Result<Ino> {
        self.store.view(|items| match self.find_entry(items, name)?.entry {
            Some((ino, _)) => Ok(ino),
            None => inodes::load_directory(items, name.dir).and(Err(Error::NotFound)),
        })
    }

    fn list(&self, dir: Ino, from: u32, visit: &mut dyn FnMut(DirEntry<'_>) -> bool) -> Result<()> {
        self.list_entries(dir, from, visit)
    }

    fn create(&self, name: Name<'_>, new: &NewInode<'_>, now: Time) -> Result<Inode> {
        self.create_named(name, new, now)
    }

    fn create_unnamed(&self, dir: Ino, new: &NewInode<'_>, now: Time) -> Result<Inode> {
        self.create_orphan(dir, new, now)
    }

    fn link(&self, file: &Ino, name: Name<'_>, now: Time) -> Result<()> {
        self.add_name(*file, name, Some(now))
    }

    fn link_budgeted(&self, file: &Ino, name: Name<'_>) -> Result<()> {
        self.add_name(*file, name, None)
    }

    fn unlink(&self, name: Name<'_>, now: Time) -> Result<()> {
        self.remove_name(name, false, now)
    }

    fn rmdir(&self, name: Name<'_>, now: Time) -> Result<()> {
        self.remove_name(name, true, now)
    }

    #[inline(never)]
    fn rename(&self, rename: &Rename<'_, Ino>, now: Time) -> Result<()> {
        self.move_name(rename, now)
    }

    fn delete(&self, file: &Ino) -> Result<()> {
        self.delete_orphan(*file)
    }

    fn set_attributes(&self, file: &Ino, attributes: &Attributes<'_>) -> Result<()> {
        self.change_attributes(*file, attributes)
    }

    fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.store.view(|items| xattrs::target(items, ino))
    }

    fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        self.store.view(|items| self.xattr_value(items, ino, name))
    }

    fn xattr_names(&self, ino: Ino) -> Result<Vec<u8>> {
        self.store.view(|items| xattrs::xattr_names(items, ino))
    }

    fn read(&self, file: &Ino, range: Range<u64>, sink: &mut Sink<'_>) -> Result<()> {
        self.view_file(
            |items| inodes::load_readable(items, *file),
            |items, stored, rescued| match rescued {
                Some(file) => file.read(items, range, sink),
                None => data::read(items, stored, range, sink),
            },
        )
    }

    fn read_plain(
        &self,
        file: &Ino,
        is_plain: &AtomicBool,
        range: Range<u64>,
        sink: &mut Sink<'_>,
    ) -> Result<()> {
        let is_stored = self.rescued().is_none();
        let is_done = self.store.view(|items| {
            // Asked after the snapshot is taken, so that it holds for that.
            let is_plain = is_stored && is_plain.load(Acquire);
            is_plain.then(|| data::read_object(items, *file, &range, sink)).transpose()
        })?;
        is_done.map_or_else(|| self.read(file, range, sink), Ok)
    }

    fn change(&self, file: &Ino, change: &Change<'_>) -> Result<()> {
        self.change_content(*file, change)
    }

    #[inline(never)]
    fn allocate(&self, file: &Ino, request: &Allocate) -> Result<()> {
        self.change_allocation(*file, request)
    }

    fn remap(&self, request: &Remap<'_, Ino>) -> Result<()> {
        self.clone_range(request, false)
    }

    fn remap_over(&self, request: &Remap<'_, Ino>) -> Result<()> {
        self.clone_range(request, true)
    }

    fn share(&self, file: &Ino, from: u64) -> Result<Option<Share>> {
        self.view_file(
            |items| inodes::load(items, *file),
            |items, stored, rescued| match rescued {
                Some(_) => Ok(None),
                None => maps::first(items, stored, from..u64::MAX),
            },
        )
    }

    fn region(&self, file: &Ino, from: u64) -> Result<Option<Region>> {
        self.view_file(
            |items| inodes::load(items, *file),
            |items, stored, rescued| match rescued {
                Some(file) => Ok(file.region(from)),
                None => regions::first(items, stored, from, self.store.block_bytes()),
            },
        )
    }

    fn take_budget(&self, bytes: u32, reserved: Option<(Ino, Range<u64>)>) -> Result<()> {
        match (self.store.take_budget(bytes, Priority::Content), reserved) {
            (Err(Error::NoSpace), Some((ino, range))) => {
                self.store.take_budget(bytes, self.priority_of_write(ino, &range)?)
            }
            (taken, _) => taken,
        }
    }

    fn return_budget(&self, bytes: u32) {
        self.store.return_budget(bytes);
    }

    fn fsync(&self, _file: &Ino) -> Result<()> {
        self.store.sync()
    }

    fn sync(&self) -> Result<()> {
        self.store.sync()
    }

    fn usage(&self) -> Usage {
        self.store.usage()
    }
}
