// SPDX-License-Identifier: GPL-2.0

//! Budgets: space promised to what has been accepted and is not written yet.

use crate::error::{Error, Result};
use crate::platform::may_use_reserve;

/// How far a request may go when space is short, from least to most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    /// File content: up to the end of the free space.
    Content,
    /// New names and attributes: half the slack further, so that a volume that one file has
    /// filled still boots.
    Names,
    /// What frees about as much as it takes, such as a rename: all the slack, and root's reserve.
    Rearrange,
    /// What frees space, or was promised it: never refused.
    Always,
}

/// Free space, and what is promised of it. All are bytes of flash.
#[derive(Clone, Copy, Debug, Default)]
pub struct Budget {
    /// What is not in use. The slack makes it negative.
    pub room: i64,
    /// How far below zero small changes may take the room.
    pub slack: u32,
    /// What only root may use.
    pub root_reserve: u64,
    promised: u64,
}

impl Budget {
    /// What is neither in use nor promised.
    pub fn free(&self) -> i64 {
        self.room - self.promised as i64
    }

    /// Promises `bytes`.
    pub fn take(&mut self, bytes: u64, priority: Priority) -> Result<()> {
        let left = self.free().saturating_sub_unsigned(bytes);
        let above = |floor: i64| {
            left >= floor + self.root_reserve as i64 || (left >= floor && may_use_reserve())
        };
        let granted = match priority {
            Priority::Content => above(0),
            Priority::Names => above(-i64::from(self.slack / 2)),
            Priority::Rearrange => left >= -i64::from(self.slack),
            Priority::Always => true,
        };
        if !granted {
            return Err(Error::NoSpace);
        }
        self.promised += bytes;
        Ok(())
    }

    /// Ends a promise.
    pub fn give_back(&mut self, bytes: u64) {
        self.promised = self.promised.saturating_sub(bytes);
    }
}
