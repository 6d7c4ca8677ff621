// SPDX-License-Identifier: GPL-2.0

//! Dirty pages as safe sync finds them: by address, whoever has them locked.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

/// A second copy of a page's bytes, which follows every change.
#[derive(Clone)]
pub(super) struct Mirror(Arc<Mutex<Vec<u8>>>);

impl Mirror {
    pub(super) fn bytes(&self) -> MutexGuard<'_, Vec<u8>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The pages that were given an address. None is given twice.
#[derive(Default)]
pub struct Memory(Mutex<Vec<Weak<Mutex<Vec<u8>>>>>);

impl Memory {
    pub(super) fn add(&self, bytes: &[u8]) -> (u64, Mirror) {
        let mirror = Arc::new(Mutex::new(bytes.to_vec()));
        let mut pages = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        pages.push(Arc::downgrade(&mirror));
        (pages.len() as u64 - 1, Mirror(mirror))
    }

    /// Copies bytes of the page at an address, and says whether it is still there.
    pub fn read(&self, address: u64, offset: usize, bytes: &mut [u8]) -> bool {
        let pages = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let page = pages.get(address as usize).and_then(Weak::upgrade).map(Mirror);
        page.inspect(|page| bytes.copy_from_slice(&page.bytes()[offset..][..bytes.len()])).is_some()
    }
}
