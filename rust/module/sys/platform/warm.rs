// SPDX-License-Identifier: GPL-2.0

//! The region of memory that outlives a reset, mapped so that the processor does not cache it.

use crate::c::{self, Blank};
use core::ffi::CStr;
use core::ops::Range;
use kernel::ffi::c_void;

/// The region. An access that does not lie within it does nothing.
///
/// # Invariants
///
/// It is mapped at `bytes`, and the product has set it aside for glintfs.
pub struct WarmMemory(c::glintfs_warm_region);

// SAFETY: Any task may unmap it.
unsafe impl Send for WarmMemory {}
// SAFETY: Only C's copies touch the bytes, and any value of them is valid.
unsafe impl Sync for WarmMemory {}

impl WarmMemory {
    /// The region that the module's parameters, `reserve_mem=` or the device tree name, if any does.
    /// The error says why that one cannot be used.
    pub fn find() -> Result<Option<Self>, &'static CStr> {
        let mut region = c::glintfs_warm_region::BLANK;
        // SAFETY: It fills in the structure, and returns null or a string constant.
        unsafe {
            match c::warm_region_map(&mut region) {
                fault if fault.is_null() => Ok((!region.bytes.is_null()).then(|| Self(region))),
                fault => Err(CStr::from_ptr(fault.cast())),
            }
        }
    }

    /// Its physical address.
    pub fn address(&self) -> u64 {
        self.0.start
    }

    /// Its bytes.
    #[inline]
    pub fn size(&self) -> usize {
        self.0.size as usize
    }

    /// Copies bytes out.
    pub fn read(&self, offset: usize, bytes: &mut [u8]) {
        if let Some(from) = self.place(offset, bytes.len()) {
            // SAFETY: Both have that many bytes.
            unsafe { c::warm_copy(bytes.as_mut_ptr().cast(), from, bytes.len()) };
        }
    }

    /// Copies bytes in. A reset may lose any of them until the next [`WarmMemory::drain`].
    #[inline]
    pub fn write(&self, offset: usize, bytes: &[u8]) {
        if let Some(to) = self.place(offset, bytes.len()) {
            // SAFETY: Both have that many bytes.
            unsafe { c::warm_copy(to, bytes.as_ptr().cast(), bytes.len()) };
        }
    }

    /// Writes zeros.
    pub fn zero(&self, range: Range<usize>) {
        if let Some(bytes) = self.place(range.start, range.len()) {
            // SAFETY: There are that many bytes.
            unsafe { c::warm_zero(bytes, range.len()) };
        }
    }

    /// Waits until all that this task has written has left the processor. The scheduler has a full
    /// barrier for a task that moves to another one.
    #[inline]
    pub fn drain(&self) {
        // SAFETY: It has no precondition.
        unsafe { c::warm_drain() };
    }

    #[inline]
    fn place(&self, offset: usize, len: usize) -> Option<*mut c_void> {
        (offset.checked_add(len)? <= self.size()).then(|| self.0.bytes.wrapping_byte_add(offset))
    }
}

impl Drop for WarmMemory {
    fn drop(&mut self) {
        // SAFETY: The invariant, and this is the last use.
        unsafe { c::warm_region_unmap(&self.0) };
    }
}
