// SPDX-License-Identifier: GPL-2.0

//! The bytes of one write.

use super::LockedFolio;
use crate::c;

/// A `struct iov_iter` to copy from.
///
/// # Invariants
///
/// The iterator is valid, and nothing else uses it.
pub struct IovIter(*mut c::iov_iter);

impl IovIter {
    /// # Safety
    ///
    /// `iter` keeps the invariant as long as the result exists.
    pub(super) unsafe fn from_raw(iter: *mut c::iov_iter) -> Self {
        Self(iter)
    }

    /// How many bytes are left.
    pub fn remaining(&self) -> usize {
        // SAFETY: The invariant.
        unsafe { c::iov_iter_count(self.0) }
    }

    /// Brings the next `len` bytes into memory, and says whether any of them can be read.
    pub fn fault_in(&mut self, len: usize) -> bool {
        // SAFETY: The invariant.
        unsafe { c::fault_in_iov_iter_readable(self.0, len) < len }
    }

    /// Moves up to `len` bytes into a page without taking a fault, and says how many that was.
    pub fn copy_to(&mut self, folio: &mut LockedFolio<'_>, offset: usize, len: usize) -> usize {
        // SAFETY: The iterator is valid, and `store_with` checks the range. The copy returns how
        // many bytes it wrote from `offset` on.
        unsafe {
            folio.store_with(offset, len, |folio| {
                // Where caches alias, stores through a mapping must land before the copy, and the
                // copy must be visible through mappings afterwards.
                c::flush_dcache_folio(folio);
                let copied = c::copy_folio_from_iter(folio, offset, len, self.0);
                c::flush_dcache_folio(folio);
                copied
            })
        }
    }
}
