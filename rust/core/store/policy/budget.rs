// SPDX-License-Identifier: GPL-2.0

//! Budgets: space promised to what has been accepted and is not written yet.

use crate::error::{Error, Result};
use crate::platform::{may_use_reserve, AtomicU64};
use crate::store::api::Priority;
use core::sync::atomic::Ordering::Relaxed;

/// Free space, and how much of it is promised, in bytes of flash. Many tasks can draw on it at once.
#[derive(Debug, Default)]
pub(crate) struct Budget {
    /// What is not in use. It is negative once small changes have used the slack.
    room: i64,
    /// How far below zero small changes may take the room.
    slack: u32,
    /// What only root may use.
    root_reserve: u64,
    promised: AtomicU64,
}

impl Budget {
    pub(crate) fn new(slack: u32) -> Self {
        Self { slack, ..Self::default() }
    }

    pub(crate) fn set_room(&mut self, room: i64) {
        self.room = room;
    }

    pub(crate) fn set_root_reserve(&mut self, bytes: u64) {
        self.root_reserve = bytes;
    }

    /// What is neither in use nor promised, and the part of that which any user may take.
    pub(crate) fn free_and_available(&self) -> (u64, u64) {
        let free =
            u64::try_from(self.room).unwrap_or(0).saturating_sub(self.promised.load(Relaxed));
        (free, free.saturating_sub(self.root_reserve))
    }

    /// Promises `bytes`.
    pub(crate) fn take(&self, bytes: u64, priority: Priority) -> Result<()> {
        let grant = |promised: u64| {
            let promised = promised.checked_add(bytes)?;
            self.may_leave(self.room.saturating_sub_unsigned(promised), priority)
                .then_some(promised)
        };
        self.promised.fetch_update(Relaxed, Relaxed, grant).map(drop).or(Err(Error::NoSpace))
    }

    /// Ends a promise.
    pub(crate) fn give_back(&self, bytes: u64) {
        let rest = |promised: u64| Some(promised.saturating_sub(bytes));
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
