// SPDX-License-Identifier: GPL-2.0

//! An inode's `address_space`.

use super::{FilledFolio, Inode, LockedFolio, RawInode, Types};
use crate::c::{self, Blank};
use crate::errno::{self, Error, Result, EINVAL};
use core::ops::Range;
use core::ptr::{self, addr_of_mut};
use kernel::error::from_err_ptr;

/// A page's number as the page cache has it. A kernel of 32 bits has none for the pages past 16 TiB.
fn index_of(number: u64) -> Result<usize> {
    number.try_into().ok().filter(|index| *index < usize::MAX).ok_or_else(errno::overflow)
}

/// The same for the end of a range.
pub(super) fn clamp_index(number: u64) -> usize {
    number.try_into().unwrap_or(usize::MAX)
}

impl RawInode {
    pub(super) fn mapping(&self) -> *mut c::address_space {
        // SAFETY: The inode is valid. An open device node's `i_mapping` would be another's.
        unsafe { addr_of_mut!((*self.as_raw()).i_data) }
    }

    /// Only a regular file that is finished has the operations that a page needs.
    pub(super) fn can_have_pages(&self) -> bool {
        // SAFETY: A mapping always has a static table of operations.
        unsafe { (*addr_of_mut!((*self.mapping()).a_ops).read_volatile()).read_folio.is_some() }
    }

    /// Whether a page is there.
    pub fn has_folio(&self, number: u64) -> bool {
        let Ok(index) = index_of(number) else { return false };
        // SAFETY: The mapping is valid, and the entry is not followed.
        unsafe {
            let entry = c::xa_load(addr_of_mut!((*self.mapping()).i_pages), index);
            !entry.is_null() && !c::xa_is_value(entry)
        }
    }

    /// Locks a page, if it is there.
    pub fn find_folio(&self, number: u64) -> Option<LockedFolio<'_>> {
        // SAFETY: The mapping is valid. A folio comes with a reference, locked and still in it.
        unsafe {
            let folio = from_err_ptr(c::filemap_lock_folio(self.mapping(), index_of(number).ok()?));
            folio.ok().map(|folio| LockedFolio::from_raw(folio))
        }
    }

    /// Locks a page, adding it if it is not there.
    pub fn find_or_add_folio(&self, number: u64) -> Result<LockedFolio<'_>> {
        if !self.can_have_pages() {
            return Err(EINVAL);
        }
        // SAFETY: The mapping is valid. A folio comes with a reference, locked and still in it.
        unsafe {
            let folio = from_err_ptr(c::filemap_grab_folio(self.mapping(), index_of(number)?));
            folio.map(|folio| LockedFolio::from_raw(folio))
        }
    }

    /// Locks the lowest dirty page at or after `from`.
    pub fn find_dirty_folio(&self, from: u64) -> Option<LockedFolio<'_>> {
        let mut number = index_of(from).ok()?;
        // SAFETY: The mapping is valid.
        while unsafe { c::mapping_find_dirty(self.mapping(), &mut number) } {
            // It may have been cleaned or dropped before it was locked.
            match self.find_folio(number as u64).filter(LockedFolio::is_dirty) {
                None => number += 1,
                found => return found,
            }
        }
        None
    }

    /// Drops the pages from byte `size` on, private copies too, and zeroes the rest of the last.
    pub fn truncate_pages(&self, size: u64) {
        // SAFETY: The inode is valid.
        unsafe { c::truncate_pagecache(self.as_raw(), size.try_into().unwrap_or(i64::MAX)) };
    }

    /// Drops the pages inside a range of bytes, and zeroes its part of those at the edges.
    pub fn punch_pages(&self, range: Range<u64>) {
        let end = range.end.try_into().unwrap_or(i64::MAX);
        if let Some(start) = range.start.try_into().ok().filter(|start| *start < end) {
            // SAFETY: The inode is valid.
            unsafe { c::truncate_pagecache_range(self.as_raw(), start, end - 1) };
        }
    }

    /// Drops those of a range of pages that are clean, and neither locked nor mapped.
    pub fn drop_clean_pages(&self, pages: Range<u64>) {
        if !pages.is_empty() {
            let (first, last) = (clamp_index(pages.start), clamp_index(pages.end - 1));
            // SAFETY: The mapping is valid.
            unsafe { c::invalidate_mapping_pages(self.mapping(), first, last) };
        }
    }

    /// Whether any area maps its pages.
    pub fn is_mapped(&self) -> bool {
        // SAFETY: The mapping is valid.
        unsafe { c::mapping_mapped(self.mapping()) != 0 }
    }

    /// Waits until each page from `from` on has been unlocked.
    pub(super) fn wait_for_folios(&self, from: u64) {
        let Ok(mut number) = index_of(from) else { return };
        // SAFETY: The mapping is valid.
        while unsafe { c::mapping_find_entry(self.mapping(), &mut number) } {
            drop(self.find_folio(number as u64));
            number += 1;
            crate::platform::yield_now();
        }
    }

    /// Waits for write-back if too much memory is dirty. No page may be locked.
    pub fn throttle_writer(&self) {
        // SAFETY: The mapping is valid.
        unsafe { c::balance_dirty_pages_ratelimited(self.mapping()) };
    }

    /// Has the next `fsync` of each open file, and the next `syncfs`, fail.
    pub fn report_write_error(&self, error: Error) {
        // SAFETY: The mapping is valid.
        unsafe { c::mapping_set_error(self.mapping(), error.to_errno()) };
    }
}

impl<T: Types> Inode<T> {
    /// Gets a page. If it has to be read, so are up to `window()` pages from it on. Reading calls
    /// the file system with the inode's data, so a bare [`RawInode`] cannot ask for it.
    pub fn read_folio(&self, number: u64, window: impl FnOnce() -> u64) -> Result<FilledFolio> {
        if !self.can_have_pages() {
            return Err(EINVAL);
        }
        let (mapping, _index) = (self.mapping(), index_of(number)?);
        // SAFETY: The mapping is valid and has operations, of which none uses the file. A folio
        // comes with a reference.
        unsafe {
            if let Ok(folio) = from_err_ptr(c::filemap_get_folio(mapping, _index)) {
                if c::folio_test_uptodate(folio) {
                    c::folio_mark_accessed(folio);
                    return Ok(FilledFolio::from_raw(folio));
                }
                c::folio_put(folio);
            }
            let ra = &mut { c::file_ra_state::BLANK };
            let ahead = &mut c::readahead_control { mapping, ra, _index, ..Blank::BLANK };
            c::read_ahead(ahead, clamp_index(window()).min(usize::MAX - _index));
            let folio = from_err_ptr(c::read_cache_folio(mapping, _index, None, ptr::null_mut()));
            folio.map(|folio| FilledFolio::from_raw(folio))
        }
    }
}
