// SPDX-License-Identifier: GPL-2.0

//! A value that the module sets when it is loaded, for callbacks that get no pointer to it.

use super::Shared;
use crate::c;
use core::cell::UnsafeCell;

/// A place for a counted reference.
///
/// # Invariants
///
/// The cell is used only under the one lock that all of these share.
pub struct Global<T>(UnsafeCell<Option<Shared<T>>>);

// SAFETY: The invariant, and any task may hold a reference.
unsafe impl<T: Send + Sync> Sync for Global<T> {}

impl<T> Global<T> {
    /// One that holds nothing.
    pub const fn empty() -> Self {
        Self(UnsafeCell::new(None))
    }

    /// What it holds.
    pub fn get(&self) -> Option<Shared<T>> {
        self.locked(|value| value.clone())
    }

    /// Makes it hold something else.
    pub fn set(&self, new: Option<Shared<T>>) {
        // The old value is dropped outside the lock.
        drop(self.locked(|value| core::mem::replace(value, new)));
    }

    fn locked<R>(&self, work: impl FnOnce(&mut Option<Shared<T>>) -> R) -> R {
        // SAFETY: The lock is static, and makes the borrow the only one. No `work` above sleeps.
        unsafe {
            c::spin_lock(c::globals_lock());
            let result = work(&mut *self.0.get());
            c::spin_unlock(c::globals_lock());
            result
        }
    }
}
