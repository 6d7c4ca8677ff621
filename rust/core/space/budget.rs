// SPDX-License-Identifier: GPL-2.0

//! Budgets: space promised to what has been accepted and is not written yet.

use crate::error::{Error, Result};
use crate::platform::may_use_reserve;
use core::sync::atomic::{AtomicI64, Ordering::Relaxed};

/// How far a request may go when space is short, from least to most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    /// File content: up to the end of the free space.
    Content,
    /// New names and attributes: half the slack further, so that a volume that one file has
    /// filled still boots.
    Names,
    /// What frees about as much as it takes, such as a rename: root's reserve, and all the slack
    /// but the eighth that is left for [`Priority::Scratch`].
    Rearrange,
    /// The few temporary files that overlayfs needs to mount and to delete. Growing inodes can take
    /// the room below any floor, so they have none, and are refused only if no block can be freed.
    Scratch,
    /// What frees space, or was promised it: never refused.
    Always,
}

/// Free space, and what is promised of it. All are bytes of flash. Many can draw on it at once.
#[derive(Debug, Default)]
pub struct Budget {
    /// What is not in use. The slack makes it negative.
    pub room: i64,
    /// How far below zero small changes may take the room.
    pub slack: u32,
    /// What only root may use.
    pub root_reserve: u64,
    promised: AtomicI64,
}

impl Budget {
    /// What is neither in use nor promised.
    pub fn free(&self) -> i64 {
        self.room - self.promised.load(Relaxed)
    }

    /// Promises `bytes`.
    pub fn take(&self, bytes: u64, priority: Priority) -> Result<()> {
        let grant = |promised: i64| {
            let promised = promised.checked_add_unsigned(bytes)?;
            self.may_leave(self.room.saturating_sub(promised), priority).then_some(promised)
        };
        self.promised.fetch_update(Relaxed, Relaxed, grant).map(drop).or(Err(Error::NoSpace))
    }

    /// Ends a promise.
    pub fn give_back(&self, bytes: u64) {
        let rest = |promised: i64| Some(promised.saturating_sub_unsigned(bytes).max(0));
        let _ = self.promised.fetch_update(Relaxed, Relaxed, rest);
    }

    fn may_leave(&self, left: i64, priority: Priority) -> bool {
        let above = |floor: i64| {
            left >= floor + self.root_reserve as i64 || (left >= floor && may_use_reserve())
        };
        match priority {
            Priority::Content => above(0),
            Priority::Names => above(-i64::from(self.slack / 2)),
            Priority::Rearrange => left >= -i64::from(self.slack - self.slack / 8),
            Priority::Scratch | Priority::Always => true,
        }
    }
}
