// SPDX-License-Identifier: GPL-2.0

//! Truncations that `df` does not show yet.

use super::SuperBlock;
use core::sync::atomic::{AtomicUsize, Ordering::Acquire, Ordering::Release};

/// Spares `statfs` a walk over the inodes while nothing was truncated.
#[derive(Default)]
pub(super) struct Truncations {
    made: AtomicUsize,
    /// What `made` was before the last walk that left none waiting.
    shown: AtomicUsize,
}

impl Truncations {
    /// Counts one that the Cache has taken.
    pub(super) fn count(&self) {
        self.made.fetch_add(1, Release);
    }

    /// Frees their space. One that fails is tried again next time, and by write-back.
    pub(super) fn free(&self, sb: &SuperBlock) {
        let (made, mut is_done) = (self.made.load(Acquire), true);
        if made == self.shown.load(Acquire) || sb.volume().check_alive().is_err() {
            return;
        }
        sb.each_dirty_inode(|inode| {
            let free = || sb.volume().call(|cache| cache.free_truncated(&inode.data().file));
            is_done &= matches!(sb.unless_frozen(free), Some(Ok(true)));
        });
        if is_done {
            self.shown.store(made, Release);
        }
    }
}
