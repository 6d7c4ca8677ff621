// SPDX-License-Identifier: GPL-2.0

//! The Cache as an [`Afs`].

use super::{Cache, CachedFile, Page, PageStore};
use crate::afs::{
    Afs, Allocate, Allocation, Attributes, Change, DirEntry, Inode, Name, NewInode, Region, Rename,
    RenameMode, Sink, Time, Usage,
};
use crate::error::Result;
use crate::platform::Vec;
use crate::units::Ino;
use core::ops::Range;
use core::sync::atomic::Ordering::Acquire;

impl<A: Afs<File = Ino>, S: PageStore> Afs for Cache<A, S> {
    type File = CachedFile<S>;

    fn inode(&self, ino: Ino) -> Result<Inode> {
        self.lower.inode(ino)
    }

    fn stat(&self, file: &Self::File) -> Result<Inode> {
        // No gate, which a flush holds for long. What a flush moves down is read before it lands.
        let (dirty, limit) = (file.budgets.load(Acquire) as u64, *file.limit.lock());
        let stored = self.lower.inode(file.ino)?;
        let kept = stored.allocated.min(limit.unwrap_or(u64::MAX));
        let size = file.store.size();
        // Dirty pages may or may not replace stored ones, so this is an upper bound.
        let allocated = kept.saturating_add(dirty * Self::PAGE).min(size.max(kept));
        Ok(Inode { size, allocated, times: file.store.times(), ..stored })
    }

    fn lookup(&self, name: Name<'_>) -> Result<Ino> {
        self.lower.lookup(name)
    }

    fn list(&self, dir: Ino, from: u32, visit: &mut dyn FnMut(DirEntry<'_>) -> bool) -> Result<()> {
        self.lower.list(dir, from, visit)
    }

    fn create(&self, name: Name<'_>, new: &NewInode<'_>, now: Time) -> Result<Inode> {
        self.lower.create(name, new, now)
    }

    fn create_unnamed(&self, dir: Ino, new: &NewInode<'_>, now: Time) -> Result<Inode> {
        self.lower.create_unnamed(dir, new, now)
    }

    fn link(&self, file: &Self::File, name: Name<'_>, now: Time) -> Result<()> {
        // A file that is made unnamed and then linked is meant to appear whole.
        if self.lower.inode(file.ino)?.links == 0 {
            self.flush(file)?;
        }
        self.lower.link(&file.ino, name, now)
    }

    fn unlink(&self, name: Name<'_>, now: Time) -> Result<()> {
        self.lower.unlink(name, now)
    }

    fn rmdir(&self, name: Name<'_>, now: Time) -> Result<()> {
        self.lower.rmdir(name, now)
    }

    fn rename(&self, rename: &Rename<'_, Self::File>, now: Time) -> Result<()> {
        let Rename { from, to, mode, source, target } = *rename;
        // Whatever takes the place of a file goes down first, so that the name is never empty.
        if let Some(target) = target {
            self.flush(source)?;
            if matches!(mode, RenameMode::Exchange) {
                self.flush(target)?;
            }
        }
        let (source, target) = (&source.ino, target.map(|file| &file.ino));
        self.lower.rename(&Rename { from, to, mode, source, target }, now)
    }

    fn delete(&self, file: &Self::File) -> Result<()> {
        self.forget(file);
        self.lower.delete(&file.ino)
    }

    fn set_attributes(&self, file: &Self::File, attributes: &Attributes<'_>) -> Result<()> {
        self.lower.set_attributes(&file.ino, attributes)
    }

    fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.lower.read_link(ino)
    }

    fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        self.lower.xattr(ino, name)
    }

    fn xattr_names(&self, ino: Ino) -> Result<Vec<u8>> {
        self.lower.xattr_names(ino)
    }

    fn read(&self, file: &Self::File, range: Range<u64>, sink: &mut Sink<'_>) -> Result<()> {
        let mut bytes = Vec::filled(S::PAGE_SIZE, 0)?;
        let mut at = range.start;
        loop {
            let end = range.end.min(file.store.size());
            if at >= end {
                return Ok(());
            }
            let (number, start) = Self::locate(at);
            let len = (end - at).min((S::PAGE_SIZE - start) as u64) as usize;
            let mut page = file.store.find_or_add(number)?;
            if !page.is_filled() {
                self.fill_page(file, &mut page, 0)?;
            }
            page.read(start, &mut bytes[..len]);
            sink(at, &bytes[..len]);
            at += len as u64;
        }
    }

    /// The times are the store's, so `change.times` is not used.
    fn change(&self, file: &Self::File, change: &Change<'_>) -> Result<()> {
        if let Some(cut) = change.cut {
            self.resize(file, cut.min(file.store.size()))?;
        }
        for run in change.runs {
            let mut done = 0;
            while done < run.bytes.len() {
                done += self.write_from(file, run.offset + done as u64, &mut &run.bytes[done..])?;
            }
        }
        match change.grow {
            Some(size) if size > file.store.size() => self.resize(file, size),
            _ => Ok(()),
        }
    }

    fn allocate(&self, file: &Self::File, request: &Allocate) -> Result<()> {
        Self::with_space(file, || {
            let mut pending = file.gate.lock();
            self.flush_all(file, &mut pending)?;
            self.lower.allocate(&file.ino, request)?;
            if request.what != Allocation::Reserve {
                file.store.discard(request.range.clone());
            }
            let grows = request.what != Allocation::Punch && !request.keep_size;
            if grows && request.range.end > pending.lower_size {
                Self::clear_past_end(file);
                pending.lower_size = request.range.end;
                file.store.set_size(request.range.end);
            }
            Ok(())
        })
    }

    fn region(&self, file: &Self::File, from: u64) -> Result<Option<Region>> {
        let mut pending = file.gate.lock();
        if file.budgets.load(Acquire) > 0 || file.limit.lock().is_some() {
            self.flush_all(file, &mut pending)?;
        }
        self.lower.region(&file.ino, from)
    }

    fn take_budget(&self, bytes: u32, reserved: Option<(Ino, Range<u64>)>) -> Result<()> {
        self.lower.take_budget(bytes, reserved)
    }

    fn return_budget(&self, bytes: u32) {
        self.lower.return_budget(bytes);
    }

    fn fsync(&self, file: &Self::File) -> Result<()> {
        self.flush(file)?;
        self.lower.fsync(&file.ino)
    }

    fn sync(&self) -> Result<()> {
        self.lower.sync()
    }

    fn usage(&self) -> Usage {
        self.lower.usage()
    }
}
