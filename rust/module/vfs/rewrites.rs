// SPDX-License-Identifier: GPL-2.0

//! Telling the Cache when a small rewrite has been open past the expiry of dirty data.
//!
//! Linux does not export `vm.dirty_expire_centisecs`. It shows only in the age of the inodes that
//! periodic write-back picks.

use super::Inode;
use core::sync::atomic::Ordering::Relaxed;
use glintfs_core::platform::monotonic_ms;
use glintfs_sys::errno::Result;

/// The kernel's default expiry.
const DEFAULT_EXPIRY_MS: u64 = 30_000;
/// Steady write-back for other causes keeps the periodic one from ever picking an inode.
const LONGEST_REWRITE_MS: u64 = 10 * DEFAULT_EXPIRY_MS;
/// An inode's age is counted in jiffies, and a rewrite's more finely.
const CLOCK_SLACK_MS: u64 = 20;

/// The flusher thread has come to an inode: if periodically, one that has been dirty for this long.
pub(super) fn expire(inode: &Inode, dirty_ms: Option<u64>) -> Result {
    let (mounted, now) = (inode.super_block().volume(), monotonic_ms());
    let expiry = match dirty_ms {
        None => {
            mounted.last_pressure_ms.store(now, Relaxed);
            LONGEST_REWRITE_MS
        }
        // Periodic write-back also takes the young inodes that another pass has left in its queue.
        Some(age) if mounted.last_pressure_ms.load(Relaxed) + age + CLOCK_SLACK_MS >= now => {
            DEFAULT_EXPIRY_MS
        }
        Some(age) => age.saturating_sub(CLOCK_SLACK_MS).min(DEFAULT_EXPIRY_MS),
    };
    mounted.call(|cache| cache.expire_rewrite(&inode.data().file, expiry))
}
