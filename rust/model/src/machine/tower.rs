// SPDX-License-Identifier: GPL-2.0

//! The two things that can be at the top: the Cache above FFS, or bare FFS.

use crate::chip::Chip;
use crate::spec::{Contract, PAGE};
use crate::store::{Files, MemoryStore};
use glintfs_core::afs::{Afs, Name, Time, Times};
use glintfs_core::cache::{Cache, PageStore};
use glintfs_core::units::{Ino, PageNo};
use glintfs_core::{Result, Volume};
use std::sync::Arc;

/// An inode in use.
pub type File<T> = Arc<<<T as Tower>::Top as Afs>::File>;

/// A mounted volume, with what Linux would do around its [`Afs`].
pub trait Tower: Sized {
    /// What it promises.
    const CONTRACT: Contract;
    /// Its top layer.
    type Top: Afs;

    /// Builds it on a volume.
    fn on(volume: Volume<Chip>) -> Result<Self>;
    /// Its top layer.
    fn top(&self) -> &Self::Top;
    /// The volume under it.
    fn volume(&self) -> &Volume<Chip>;
    /// An inode, ready for use.
    fn file(&self, ino: Ino) -> Result<File<Self>>;
    /// Writes, and says how many bytes that took.
    fn write(&self, file: &File<Self>, offset: u64, bytes: &[u8], times: Times) -> Result<usize>;
    /// Stores through a mapping.
    fn store(&self, file: &File<Self>, offset: u64, bytes: &[u8]) -> Result<()>;

    /// Puts in `content` what a mapping shows of every other page of a file.
    fn load_mapped(&self, _file: &File<Self>, _content: &mut [u8]) -> Result<()> {
        Ok(())
    }
    /// Stores as direct I/O into a mapping does, with write-back while the page is pinned.
    fn store_pinned(&self, file: &File<Self>, offset: u64, bytes: &[u8]) -> Result<()> {
        self.store(file, offset, bytes)
    }
    /// Opens a file for writing.
    fn open(&self, _file: &File<Self>) {}
    /// Empties a file that has just been opened.
    fn truncate_at_open(&self, file: &File<Self>) -> Result<()> {
        self.top().truncate(file, 0)
    }
    /// Closes a file. No error can be reported.
    fn close(&self, _file: &File<Self>) {}
    /// Links the file that overlayfs has made for a copy-up.
    fn link_copy_up(&self, file: &File<Self>, name: Name<'_>, now: Time) -> Result<()> {
        self.top().link(file, name, now)
    }
    /// Flushes every open rewrite.
    fn expire_rewrites(&self) -> Result<()> {
        Ok(())
    }
    /// Turns safe sync on if the volume has a reserve or an area, and then returns the Cache.
    fn arm(&self) -> Result<Option<Cached>> {
        Ok(None)
    }
    /// Readies a file that has `links` names for the loss of one.
    fn before_unlink(&self, _file: &File<Self>, _links: u32) -> Result<()> {
        Ok(())
    }
    /// Forgets an inode that was deleted.
    fn evict(&self, _ino: Ino) {}
    /// Sends down one batch of a file's changes.
    fn write_back(&self, _file: &File<Self>) -> Result<()> {
        Ok(())
    }
    /// Sends down what `write_inode` does, for every file.
    fn write_back_inodes(&self) -> Result<()> {
        Ok(())
    }
    /// Sends down every change.
    fn write_back_all(&self) -> Result<()> {
        Ok(())
    }
    /// Drops the clean pages.
    fn reclaim(&self) {}
    /// How often all files were flushed for lack of space.
    fn forced_flushes(&self) -> u64 {
        0
    }
}

/// Bare FFS.
pub type Bare = Volume<Chip>;

impl Tower for Bare {
    const CONTRACT: Contract = Contract::Ordered;
    type Top = Self;

    fn on(volume: Self) -> Result<Self> {
        Ok(volume)
    }

    fn top(&self) -> &Self {
        self
    }

    fn volume(&self) -> &Self {
        self
    }

    fn file(&self, ino: Ino) -> Result<Arc<Ino>> {
        Ok(ino.into())
    }

    fn write(&self, file: &Arc<Ino>, offset: u64, bytes: &[u8], _: Times) -> Result<usize> {
        Afs::write(self, file, offset, bytes).map(|()| bytes.len())
    }

    /// Without pages, a store is a write that stops at the end of the file.
    fn store(&self, file: &Arc<Ino>, offset: u64, bytes: &[u8]) -> Result<()> {
        match self.stat(file)?.size.saturating_sub(offset).min(bytes.len() as u64) {
            0 => Ok(()),
            len => Afs::write(self, file, offset, &bytes[..len as usize]),
        }
    }
}

/// The Cache above FFS.
pub type Cached = Arc<Files<Volume<Chip>, PAGE>>;

impl Tower for Cached {
    const CONTRACT: Contract = Contract::Cached;
    type Top = Cache<Volume<Chip>, MemoryStore<PAGE>>;

    fn on(volume: Volume<Chip>) -> Result<Self> {
        let registry = volume.new_registry(PAGE, true)?;
        Files::with_registry(volume, registry)
    }

    fn arm(&self) -> Result<Option<Cached>> {
        let has_reserve = self.cache().registry().capacity() > 0;
        self.cache().safe_sync().turn(has_reserve).map(|()| has_reserve.then(|| self.clone()))
    }

    fn top(&self) -> &Self::Top {
        self.cache()
    }

    fn volume(&self) -> &Volume<Chip> {
        self.cache().lower()
    }

    fn file(&self, ino: Ino) -> Result<File<Self>> {
        let (file, inode) = (self.get(ino)?, self.cache().inode(ino)?);
        // Linux keeps its own copy of a directory's times current.
        if inode.times.modify > file.store().times().modify {
            file.store().set_times(inode.times);
        }
        Ok(file)
    }

    fn write(&self, file: &File<Self>, offset: u64, bytes: &[u8], times: Times) -> Result<usize> {
        file.store().set_times(times);
        self.cache().write_from(file, offset, &mut { bytes })
    }

    fn store(&self, file: &File<Self>, offset: u64, bytes: &[u8]) -> Result<()> {
        self.store_mapped(file, offset, bytes)
    }

    fn load_mapped(&self, file: &File<Self>, content: &mut [u8]) -> Result<()> {
        let mut pages = (0..).map(PageNo).zip(content.chunks_mut(PAGE)).step_by(2);
        pages.try_for_each(|(number, bytes)| match number.0 % 4 {
            0 => self.load_text(file, number, bytes),
            _ => Files::load_mapped(self, file, number, bytes),
        })
    }

    fn store_pinned(&self, file: &File<Self>, offset: u64, bytes: &[u8]) -> Result<()> {
        Files::store_pinned(self, file, offset, bytes)
    }

    fn open(&self, file: &File<Self>) {
        file.open_for_writing();
    }

    fn truncate_at_open(&self, file: &File<Self>) -> Result<()> {
        self.cache().truncate_at_open(file)
    }

    fn close(&self, file: &File<Self>) {
        _ = self.cache().close(file, false).or_else(|_| self.cache().flush(file).map(drop));
    }

    fn link_copy_up(&self, file: &File<Self>, name: Name<'_>, now: Time) -> Result<()> {
        self.cache().link_copy_up(file, name, now)
    }

    fn expire_rewrites(&self) -> Result<()> {
        self.all().iter().try_for_each(|file| self.cache().expire_rewrite(file, 0))
    }

    fn before_unlink(&self, file: &File<Self>, links: u32) -> Result<()> {
        self.cache().prepare_unlink(file, links)
    }

    fn evict(&self, ino: Ino) {
        self.remove(ino);
    }

    fn write_back(&self, file: &File<Self>) -> Result<()> {
        self.cache().write_back(file, 1).map(drop)
    }

    fn write_back_inodes(&self) -> Result<()> {
        let inos = self.all().into_iter().map(|file| file.ino());
        let mut inos = inos.filter(|ino| ino.frozen_object().is_none());
        inos.try_for_each(|ino| self.cache().write_back_inode(&*self.file(ino)?, false))
    }

    fn write_back_all(&self) -> Result<()> {
        Files::write_back_all(self)
    }

    fn reclaim(&self) {
        self.all().iter().for_each(|file| file.store().drop_clean_pages());
    }

    fn forced_flushes(&self) -> u64 {
        Files::forced_flushes(self)
    }
}
