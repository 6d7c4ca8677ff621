// SPDX-License-Identifier: GPL-2.0

//! An atomic of 64 bits for a kernel of 32, where Rust's own would call a library that Linux lacks.

use crate::c;
use core::cell::UnsafeCell;
use core::sync::atomic::Ordering;

/// The part of `core`'s that glintfs uses. A load acquires, and a change is fully ordered.
#[derive(Debug, Default)]
#[repr(align(8))]
pub struct AtomicU64(UnsafeCell<u64>);

// SAFETY: Each access is atomic.
unsafe impl Sync for AtomicU64 {}

impl From<u64> for AtomicU64 {
    fn from(value: u64) -> Self {
        Self(UnsafeCell::new(value))
    }
}

impl AtomicU64 {
    /// The value.
    pub fn load(&self, _: Ordering) -> u64 {
        // SAFETY: An `atomic64_t` is an aligned integer of 64 bits.
        unsafe { c::atomic64_read_acquire(self.0.get().cast()) }
    }

    /// Replaces the value unless `change` declines, and gives the old one.
    pub fn fetch_update(
        &self,
        _: Ordering,
        order: Ordering,
        mut change: impl FnMut(u64) -> Option<u64>,
    ) -> Result<u64, u64> {
        let mut old = self.load(order);
        loop {
            let new = change(old).ok_or(old)?;
            // SAFETY: An `atomic64_t` is an aligned integer of 64 bits.
            match unsafe { c::atomic64_cmpxchg(self.0.get().cast(), old, new) } {
                found if found == old => return Ok(old),
                found => old = found,
            }
        }
    }

    /// Sets the value.
    pub fn store(&self, value: u64, order: Ordering) {
        self.change(order, |_| value);
    }

    /// Adds to the value, and gives the old one.
    pub fn fetch_add(&self, value: u64, order: Ordering) -> u64 {
        self.change(order, |old| old.wrapping_add(value))
    }

    /// Raises the value to at least `value`, and gives the old one.
    pub fn fetch_max(&self, value: u64, order: Ordering) -> u64 {
        self.change(order, |old| old.max(value))
    }

    fn change(&self, order: Ordering, new: impl Fn(u64) -> u64) -> u64 {
        self.fetch_update(order, order, |old| Some(new(old))).unwrap_or_else(|old| old)
    }
}
