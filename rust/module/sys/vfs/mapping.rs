// SPDX-License-Identifier: GPL-2.0

//! An inode's `address_space`.

use super::{LockedFolio, RawInode};
use crate::c;
use crate::errno::{Error, Result, EINVAL};
use core::ops::Range;
use kernel::error::from_err_ptr;

impl RawInode {
    fn mapping(&self) -> *mut c::address_space {
        // SAFETY: The inode is valid. An open device node's `i_mapping` would be another's.
        unsafe { core::ptr::addr_of_mut!((*self.as_raw()).i_data) }
    }

    /// Locks a page, if it is there.
    pub fn find_folio(&self, number: u64) -> Option<LockedFolio<'_>> {
        // SAFETY: The mapping is valid. A folio comes with a reference, locked and still in it.
        unsafe {
            let folio = from_err_ptr(c::filemap_lock_folio(self.mapping(), number as usize));
            folio.ok().map(|folio| LockedFolio::from_raw(folio))
        }
    }

    /// Locks a page, adding it if it is not there.
    pub fn find_or_add_folio(&self, number: u64) -> Result<LockedFolio<'_>> {
        // Nothing else has the operations that a page needs.
        if !self.is_regular() {
            return Err(EINVAL);
        }
        // SAFETY: The mapping is valid. A folio comes with a reference, locked and still in it.
        unsafe {
            let folio = from_err_ptr(c::filemap_grab_folio(self.mapping(), number as usize));
            folio.map(|folio| LockedFolio::from_raw(folio))
        }
    }

    /// Locks the lowest dirty page at or after `from`.
    pub fn find_dirty_folio(&self, from: u64) -> Option<LockedFolio<'_>> {
        let mut number = from as usize;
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
