// SPDX-License-Identifier: GPL-2.0

//! One page of a file. This module never enables large folios.

use super::RawInode;
use crate::c;
use core::cell::Cell;
use core::marker::PhantomData;
use core::mem::{take, ManuallyDrop};
use core::num::NonZeroUsize;
use core::ops::Range;
use core::ptr::NonNull;

/// Bytes in a page.
pub const PAGE_SIZE: usize = c::PAGE_SIZE;

/// The bit of a folio's private word that forbids migration.
pub(super) const UNMOVABLE: usize = 1;

/// The value of `LockedFolio::initialised` for a folio that is up to date.
const FILLED: usize = usize::MAX;

/// A locked page of the page cache, unlocked when dropped. A range outside the page is a panic.
///
/// A new page holds stale kernel memory. Until the page is filled, every byte that was not written
/// through this value counts as zero, and is zeroed before anything can see it. A page that is
/// written from start to end is never zeroed.
///
/// # Invariants
///
/// - It holds a reference to `folio`, and its lock. The folio's mapping lasts for `'a`.
/// - The first `initialised` bytes have been written.
/// - `initialised` is [`FILLED`] exactly if the folio is up to date.
pub struct LockedFolio<'a> {
    folio: NonNull<c::folio>,
    initialised: Cell<usize>,
    /// It is dirty, but [`Self::write_protect`] has cleared the flag until it is unlocked.
    hides_dirty: bool,
    inode: PhantomData<&'a RawInode>,
}

impl LockedFolio<'_> {
    /// # Safety
    ///
    /// The caller hands over a reference to `folio` and its lock. The mapping outlives the result.
    #[inline]
    pub(super) unsafe fn from_raw(folio: *mut c::folio) -> Self {
        // SAFETY: The folio is valid. Only the holder of its lock changes whether it is up to date.
        let (folio, is_filled) =
            unsafe { (NonNull::new_unchecked(folio), c::folio_test_uptodate(folio)) };
        Self {
            folio,
            initialised: Cell::new(if is_filled { FILLED } else { 0 }),
            hides_dirty: false,
            inode: PhantomData,
        }
    }

    /// Hands the reference and the lock to the caller.
    pub(super) fn into_raw(mut self) -> *mut c::folio {
        self.show_dirty();
        ManuallyDrop::new(self).as_raw()
    }

    pub(super) fn as_raw(&self) -> *mut c::folio {
        self.folio.as_ptr()
    }

    /// Its index in the file.
    pub fn number(&self) -> u64 {
        // SAFETY: The folio is valid.
        unsafe { c::folio_number(self.as_raw()) as u64 }
    }

    /// Whether it holds the file's content: in Linux's words, is up to date.
    #[inline]
    pub fn is_filled(&self) -> bool {
        self.initialised.get() == FILLED
    }

    /// Zeroes the bytes that were not written, and declares that the page holds the file's content.
    pub fn set_filled(&mut self) {
        self.initialise_below(PAGE_SIZE);
        // SAFETY: The folio is locked, and every byte of it has been written.
        unsafe { c::folio_mark_uptodate(self.as_raw()) };
        self.initialised.set(FILLED);
    }

    /// Zeroes the unwritten bytes below `end`, which is at most a page.
    #[inline]
    fn initialise_below(&self, end: usize) {
        let start = self.initialised.get();
        if start < end {
            // SAFETY: The folio is locked, and each caller has checked `end`.
            unsafe { c::folio_zero_range(self.as_raw(), start, end - start) };
            self.initialised.set(end);
        }
    }

    /// Has `store` write up to `len` bytes from `offset` on, and returns its count.
    ///
    /// # Safety
    ///
    /// `store` returns how many bytes it has written, from `offset` on with no gap.
    #[inline]
    pub(super) unsafe fn store_with(
        &mut self,
        offset: usize,
        len: usize,
        store: impl FnOnce(*mut c::folio) -> usize,
    ) -> usize {
        check_bounds(offset, len);
        self.initialise_below(offset);
        let stored = store(self.as_raw());
        self.initialised.set(self.initialised.get().max(offset + stored));
        stored
    }

    /// Copies `bytes` into the page.
    pub fn copy_in(&mut self, offset: usize, bytes: &[u8]) {
        // SAFETY: `store_with` checks the range, and the copy covers all of it.
        unsafe {
            self.store_with(offset, bytes.len(), |folio| {
                c::memcpy_to_folio(folio, offset, bytes.as_ptr(), bytes.len());
                bytes.len()
            })
        };
    }

    /// Zeroes a range.
    pub fn zero(&mut self, range: Range<usize>) {
        if !range.is_empty() {
            // SAFETY: `store_with` checks the range, and the zeros cover all of it.
            unsafe {
                self.store_with(range.start, range.len(), |folio| {
                    c::folio_zero_range(folio, range.start, range.len());
                    range.len()
                })
            };
        }
    }

    /// Copies out of the page into `bytes`.
    pub fn copy_out(&self, offset: usize, bytes: &mut [u8]) {
        check_bounds(offset, bytes.len());
        self.initialise_below(offset + bytes.len());
        // SAFETY: The range lies in the folio, and is initialised.
        unsafe { c::memcpy_from_folio(bytes.as_mut_ptr(), self.as_raw(), offset, bytes.len()) };
    }

    /// A range of the page's little-endian words of 8 bytes.
    #[inline]
    pub fn words(&self, range: Range<usize>) -> impl Iterator<Item = u64> + '_ {
        assert!(range.end <= PAGE_SIZE / size_of::<u64>());
        self.initialise_below(range.end * size_of::<u64>());
        Words { folio: self, range }
    }

    /// The number of the page of memory that it is. Migration changes that, unless it is unmovable.
    pub fn frame(&self) -> usize {
        // SAFETY: The folio is valid.
        unsafe { c::folio_pfn(self.as_raw()) }
    }

    /// Says that a mapping may write to it, and so may whoever gets the page from that mapping.
    pub fn note_writable_mapping(&mut self) {
        // SAFETY: The folio is valid.
        unsafe { c::folio_note_writable_mapping(self.as_raw()) }
    }

    /// Whether someone may hold it, to store to it later.
    pub fn is_pinned(&self) -> bool {
        // SAFETY: The folio is valid.
        unsafe { c::folio_may_be_held_for_stores(self.as_raw()) }
    }

    /// Does what direct I/O does when it has stored to the page.
    #[cfg(GLINTFS_KUNIT)]
    pub fn dirty_unless_flagged(&self) {
        // SAFETY: The folio is locked.
        unsafe {
            if !c::folio_test_dirty(self.as_raw()) {
                c::folio_mark_dirty(self.as_raw());
            }
        }
    }

    /// Whether it is dirty.
    pub fn is_dirty(&self) -> bool {
        // SAFETY: The folio is valid.
        self.hides_dirty || unsafe { c::folio_test_dirty(self.as_raw()) }
    }

    /// The value given to the last [`Self::set_dirty`], unless the page has been made clean since.
    pub fn private(&self) -> Option<NonZeroUsize> {
        // SAFETY: The folio is valid.
        NonZeroUsize::new(unsafe { c::folio_get_private(self.as_raw()) } as usize >> 1)
    }

    /// Makes it dirty, and attaches a value with its top bit clear. An unmovable page is not
    /// migrated until it is clean.
    pub fn set_dirty(&mut self, private: NonZeroUsize, is_unmovable: bool) {
        let word = (private.get() << 1 | if is_unmovable { UNMOVABLE } else { 0 }) as *mut _;
        // SAFETY: The folio is locked. Nothing follows the private word as a pointer.
        unsafe {
            match self.private() {
                Some(_) => c::folio_change_private(self.as_raw(), word),
                None => c::folio_attach_private(self.as_raw(), word),
            }
            c::folio_mark_dirty(self.as_raw());
        }
        self.hides_dirty = false;
    }

    /// Makes it clean and write-protected, and drops its private value.
    pub fn set_clean(&mut self) {
        // SAFETY: The folio is locked, and its write-back starts and ends only here. The start
        // clears the mapping's dirty tag, and the end tells throttled writers of the progress.
        unsafe {
            c::folio_detach_private(self.as_raw());
            if take(&mut self.hides_dirty) || c::folio_clear_dirty_for_io(self.as_raw()) {
                c::folio_start_writeback(self.as_raw());
                c::folio_end_writeback(self.as_raw());
            }
        }
    }

    /// Makes the next store through any mapping fault, and one through a pin dirty the page anew.
    pub fn write_protect(&mut self) {
        // SAFETY: The folio is locked.
        unsafe {
            if c::folio_mkclean(self.as_raw()) != 0 {
                c::folio_mark_dirty(self.as_raw());
            }
            // Whoever ends a pin dirties only a page that looks clean. With the flag set, bytes that
            // came after the caller's copy would be lost in `set_clean`.
            self.hides_dirty |= self.is_pinned() && c::folio_clear_dirty_for_io(self.as_raw());
        }
    }

    #[inline]
    fn show_dirty(&mut self) {
        if take(&mut self.hides_dirty) {
            // SAFETY: The folio is locked.
            unsafe { c::folio_mark_dirty(self.as_raw()) };
        }
    }
}

impl Drop for LockedFolio<'_> {
    fn drop(&mut self) {
        self.show_dirty();
        // SAFETY: The lock and the reference are ours, and this is their last use.
        unsafe {
            c::folio_unlock(self.as_raw());
            c::folio_put(self.as_raw());
        }
    }
}

/// Words of a page. One in high memory has an address only while it is mapped, which a fold does once.
///
/// # Invariants
///
/// The range lies in the page, and is initialised.
struct Words<'a> {
    folio: &'a LockedFolio<'a>,
    range: Range<usize>,
}

const WORDS_AT_ONCE: usize = 16;

impl Iterator for Words<'_> {
    type Item = u64;

    fn next(&mut self) -> Option<u64> {
        let index = self.range.next()?;
        Words { folio: self.folio, range: index..index + 1 }.fold(None, |_, word| Some(word))
    }

    #[inline]
    fn fold<B, F: FnMut(B, u64) -> B>(self, first: B, mut step: F) -> B {
        // SAFETY: The invariant, and the page is mapped until the last load. Loads are volatile
        // because user space may store through a mapping at the same time.
        unsafe {
            let start = c::kmap_local_folio(self.folio.as_raw());
            let word = |index| u64::from_le(start.cast::<u64>().add(index).read_volatile());
            let (mut result, mut range) = (first, self.range);
            // The compiler does not unroll a loop of volatile loads by itself.
            while range.len() >= WORDS_AT_ONCE {
                result = (0..WORDS_AT_ONCE)
                    .fold(result, |it, more| step(it, word(range.start.wrapping_add(more))));
                range.start += WORDS_AT_ONCE;
            }
            let result = range.fold(result, |so_far, index| step(so_far, word(index)));
            c::kunmap_local(start);
            result
        }
    }
}

/// A filled page that is not locked, and may have left its file.
///
/// # Invariants
///
/// It holds a reference to the folio, which is up to date.
pub struct FilledFolio(*mut c::folio);

impl FilledFolio {
    /// # Safety
    ///
    /// `folio` is up to date, and the caller hands over a reference to it.
    pub(super) unsafe fn from_raw(folio: *mut c::folio) -> Self {
        Self(folio)
    }

    pub(super) fn page(&self) -> *mut c::page {
        // SAFETY: The folio is valid.
        unsafe { c::folio_first_page(self.0) }
    }
}

impl Drop for FilledFolio {
    fn drop(&mut self) {
        // SAFETY: The reference is ours, and this is its last use.
        unsafe { c::folio_put(self.0) };
    }
}

#[inline]
pub(super) fn check_bounds(offset: usize, len: usize) {
    assert!(offset <= PAGE_SIZE && len <= PAGE_SIZE - offset);
}
