// SPDX-License-Identifier: GPL-2.0

//! One page of a file. No mapping of ours has large folios.

use super::RawInode;
use crate::c;
use core::marker::PhantomData;
use core::num::NonZeroUsize;
use core::ops::Range;

/// Bytes in a page.
pub const PAGE_SIZE: usize = c::PAGE_SIZE;

/// The bit of a private word that keeps the page where it is.
pub(super) const STAYS: usize = 1;

/// A locked page of the page cache, unlocked when dropped. A range outside it is a panic.
///
/// # Invariants
///
/// It holds a reference to the folio and its lock. The folio is in a mapping that lasts for `'a`.
pub struct LockedFolio<'a>(*mut c::folio, PhantomData<&'a RawInode>);

impl LockedFolio<'_> {
    /// # Safety
    ///
    /// `folio` keeps the invariant, and the reference and the lock are handed over.
    pub(super) unsafe fn from_raw(folio: *mut c::folio) -> Self {
        Self(folio, PhantomData)
    }

    pub(super) fn as_raw(&self) -> *mut c::folio {
        self.0
    }

    /// Which page of the file it is.
    pub fn number(&self) -> u64 {
        // SAFETY: The invariant.
        unsafe { c::folio_number(self.0) as u64 }
    }

    /// Whether it holds the file's content.
    pub fn is_filled(&self) -> bool {
        // SAFETY: The invariant.
        unsafe { c::folio_test_uptodate(self.0) }
    }

    /// Declares that it holds the file's content. Every byte must have been written or zeroed.
    pub fn set_filled(&mut self) {
        // SAFETY: The invariant.
        unsafe { c::folio_mark_uptodate(self.0) };
    }

    /// Copies bytes out.
    pub fn read(&self, offset: usize, bytes: &mut [u8]) {
        check_bounds(offset, bytes.len());
        // SAFETY: The invariant, and the range was checked.
        unsafe { c::memcpy_from_folio(bytes.as_mut_ptr(), self.0, offset, bytes.len()) };
    }

    /// Where its bytes are. They stay there while it has a note that says so.
    pub fn address(&self) -> usize {
        // SAFETY: The invariant. A 64-bit kernel has all memory mapped.
        unsafe { c::folio_address(self.0) as usize }
    }

    /// A range of its little-endian words of 8 bytes.
    #[inline]
    pub fn words(&self, range: Range<usize>) -> impl Iterator<Item = u64> + '_ {
        assert!(range.end <= PAGE_SIZE / size_of::<u64>());
        let start = self.address() as *const u64;
        // SAFETY: The invariant, and the range was checked. A mapping may store at the same time.
        range.map(move |index| u64::from_le(unsafe { start.add(index).read_volatile() }))
    }

    /// Whether someone may have pinned it, to store to it later.
    pub fn is_pinned(&self) -> bool {
        // SAFETY: The invariant.
        unsafe { c::folio_maybe_dma_pinned(self.0) }
    }

    /// Copies bytes in.
    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        check_bounds(offset, bytes.len());
        // SAFETY: The invariant, and the range was checked.
        unsafe { c::memcpy_to_folio(self.0, offset, bytes.as_ptr(), bytes.len()) };
    }

    /// Zeroes a range.
    pub fn zero(&mut self, range: Range<usize>) {
        if !range.is_empty() {
            check_bounds(range.start, range.len());
            // SAFETY: The invariant, and the range was checked.
            unsafe { c::folio_zero_range(self.0, range.start, range.len()) };
        }
    }

    /// Whether it is dirty.
    pub fn is_dirty(&self) -> bool {
        // SAFETY: The invariant.
        unsafe { c::folio_test_dirty(self.0) }
    }

    /// The note that it was last made dirty with, unless it has been made clean since.
    pub fn note(&self) -> Option<NonZeroUsize> {
        // SAFETY: The invariant.
        NonZeroUsize::new(unsafe { c::folio_get_private(self.0) } as usize >> 1)
    }

    /// Makes it dirty, and keeps a note of 63 bits in its private word. If it `stays`, it is not
    /// migrated until it is clean.
    pub fn set_dirty(&mut self, note: NonZeroUsize, stays: bool) {
        let word = (note.get() << 1 | if stays { STAYS } else { 0 }) as *mut _;
        // SAFETY: The invariant. Nothing follows the private word as a pointer.
        unsafe {
            match self.note() {
                Some(_) => c::folio_change_private(self.0, word),
                None => c::folio_attach_private(self.0, word),
            }
            c::folio_mark_dirty(self.0);
        }
    }

    /// Makes it clean and write-protected, and drops its note.
    pub fn set_clean(&mut self) {
        // SAFETY: The invariant. Write-back starts and ends only here, under the lock. Starting it
        // is what clears the mapping's tag, and ending it what tells the throttle of progress.
        unsafe {
            c::folio_detach_private(self.0);
            if c::folio_clear_dirty_for_io(self.0) {
                c::folio_start_writeback(self.0);
                c::folio_end_writeback(self.0);
            }
        }
    }

    /// Makes the next store through any mapping fault.
    pub fn write_protect(&mut self) {
        // SAFETY: The invariant.
        unsafe {
            if c::folio_mkclean(self.0) != 0 {
                c::folio_mark_dirty(self.0);
            }
        }
    }
}

impl Drop for LockedFolio<'_> {
    fn drop(&mut self) {
        // SAFETY: The invariant, and this is the last use.
        unsafe {
            c::folio_unlock(self.0);
            c::folio_put(self.0);
        }
    }
}

/// A page of the page cache that has been filled. It may have left its file since.
///
/// # Invariants
///
/// It holds a reference to the folio, which is up to date.
pub struct FilledFolio(*mut c::folio);

impl FilledFolio {
    /// # Safety
    ///
    /// `folio` is up to date, and a reference is handed over.
    pub(super) unsafe fn from_raw(folio: *mut c::folio) -> Self {
        Self(folio)
    }

    pub(super) fn page(&self) -> *mut c::page {
        // SAFETY: The invariant.
        unsafe { c::folio_first_page(self.0) }
    }
}

impl Drop for FilledFolio {
    fn drop(&mut self) {
        // SAFETY: The invariant, and this is the last use.
        unsafe { c::folio_put(self.0) };
    }
}

pub(super) fn check_bounds(offset: usize, len: usize) {
    assert!(offset <= PAGE_SIZE && len <= PAGE_SIZE - offset);
}
