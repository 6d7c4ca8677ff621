// SPDX-License-Identifier: GPL-2.0

//! An inode and its `address_space` as the Cache's [`PageStore`].

use super::flash::log_for;
use super::inode::{self, to_stored_times};
use super::spans::Spans;
use super::{mounted, Glintfs, InodeRef, InodeStore};
use core::ops::{Deref, Range};
use glintfs_core::afs::Times;
use glintfs_core::cache::{CachedFile, Page, PageStore, Source, Span};
use glintfs_core::units::{Ino, PageNo};
use glintfs_core::{Error, Result};
use glintfs_sys::errno::{EIO, ENOMEM};
use glintfs_sys::platform::yield_now;
use glintfs_sys::task;
use glintfs_sys::vfs::{IovIter, KeptInode, LockedFolio, PAGE_SIZE};

/// A locked page, whose private value encodes its span.
pub(crate) struct Folio<'a>(pub(super) LockedFolio<'a>, &'a Spans);

/// The inode of a frozen object.
#[derive(Clone)]
pub(crate) struct FrozenFile(pub(super) KeptInode<Glintfs>);

impl Deref for FrozenFile {
    type Target = CachedFile<InodeStore>;

    fn deref(&self) -> &Self::Target {
        &self.0.data().file
    }
}

/// The bytes of one write.
pub(super) struct UserBytes<'a>(pub(super) &'a mut IovIter);

/// The pages that a range of bytes touches.
fn pages_of(bytes: Range<u64>) -> Range<u64> {
    bytes.start / PAGE_SIZE as u64..bytes.end.div_ceil(PAGE_SIZE as u64)
}

impl Page for Folio<'_> {
    fn number(&self) -> PageNo {
        PageNo(self.0.number())
    }

    fn is_filled(&self) -> bool {
        self.0.is_filled()
    }

    fn set_filled(&mut self) {
        self.0.set_filled();
    }

    fn read(&self, offset: usize, bytes: &mut [u8]) {
        self.0.copy_out(offset, bytes);
    }

    fn words(&self, range: Range<usize>) -> impl Iterator<Item = u64> {
        self.0.words(range)
    }

    fn address(&mut self) -> u64 {
        self.0.frame() as u64
    }

    fn is_dirty(&self) -> bool {
        self.0.is_dirty()
    }

    fn is_pinned(&self) -> bool {
        self.0.is_pinned()
    }

    fn copy_in(&mut self, offset: usize, bytes: &[u8]) {
        self.0.copy_in(offset, bytes);
    }

    fn zero(&mut self, range: Range<usize>) {
        self.0.zero(range);
    }

    fn span(&self) -> Option<Span> {
        self.0.private().map(|word| self.1.span_for(word))
    }

    fn set_dirty(&mut self, span: Span) {
        self.0.set_dirty(self.1.word_for(span), span.slot.is_some());
    }

    fn set_clean(&mut self) {
        self.0.set_clean();
    }

    fn write_protect(&mut self) {
        self.0.write_protect();
    }
}

impl InodeStore {
    fn page<'a>(&'a self, folio: LockedFolio<'a>) -> Folio<'a> {
        Folio(folio, &self.0.super_block().volume().spans)
    }
}

impl PageStore for InodeStore {
    type Page<'a> = Folio<'a>;
    type FrozenFile = FrozenFile;

    const PAGE_SIZE: usize = PAGE_SIZE;

    fn size(&self) -> u64 {
        self.0.size()
    }

    fn set_size(&self, size: u64) {
        self.0.set_size(size);
    }

    fn times(&self) -> Times {
        to_stored_times(self.0.times())
    }

    fn frozen(&self, ino: Ino) -> Result<FrozenFile> {
        let inode = inode::get(self.0.super_block(), ino).map(InodeRef::keep);
        inode
            .map(FrozenFile)
            .map_err(|error| if error == ENOMEM { Error::NoMemory } else { Error::Device })
    }

    fn has(&self, number: PageNo) -> bool {
        self.0.has_folio(number.0)
    }

    fn find(&self, number: PageNo) -> Option<Folio<'_>> {
        self.0.find_folio(number.0).map(|folio| self.page(folio))
    }

    fn find_or_add(&self, number: PageNo) -> Result<Folio<'_>> {
        self.0
            .find_or_add_folio(number.0)
            .map(|folio| self.page(folio))
            .map_err(|_| Error::NoMemory)
    }

    fn find_dirty(&self, from: PageNo) -> Option<Folio<'_>> {
        self.0.find_dirty_folio(from.0).map(|folio| self.page(folio))
    }

    fn discard(&self, range: Range<u64>) {
        match range.end {
            u64::MAX => self.0.truncate_pages(range.start),
            _ => self.0.punch_pages(range),
        }
    }

    fn drop_clean(&self, range: Range<u64>) {
        self.0.drop_clean_pages(pages_of(range));
    }

    fn is_mapped(&self) -> bool {
        self.0.is_mapped()
    }

    fn report_lost(&self, range: Range<u64>) {
        let (id, ino) = (self.0.super_block().volume().id, self.0.number());
        log_for(id, format_args!("inode {ino} has lost bytes {range:?} in memory"));
        self.0.report_write_error(EIO);
    }

    fn report_restored(&self, range: Range<u64>) {
        let (id, ino) = (self.0.super_block().volume().id, self.0.number());
        log_for(
            id,
            format_args!("bytes {range:?} of inode {ino} were damaged in memory, and restored"),
        );
    }

    fn request_write_back(&self) {
        self.0.mark_dirty();
    }

    fn throttle(&self) -> Result<()> {
        yield_now();
        self.0.throttle_writer();
        if task::is_dying() {
            return Err(Error::Interrupted);
        }
        Ok(())
    }

    fn write_back_volume(&self) {
        mounted::write_back(self.0.super_block());
    }

    fn flush_large_truncations(&self) {
        mounted::flush_large_truncations(self.0.super_block());
    }
}

impl<'a> Source<Folio<'a>> for UserBytes<'_> {
    fn remaining(&self) -> usize {
        self.0.remaining()
    }

    fn prepare(&mut self, len: usize) -> Result<()> {
        self.0.fault_in(len).then_some(()).ok_or(Error::Fault)
    }

    fn copy_to(&mut self, page: &mut Folio<'a>, offset: usize, len: usize) -> usize {
        self.0.copy_to(&mut page.0, offset, len)
    }
}
