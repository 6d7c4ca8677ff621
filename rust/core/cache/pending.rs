// SPDX-License-Identifier: GPL-2.0

//! What a file holds back besides its pages. A file's *change lock* guards it: the lock is held to
//! make a change, and to flush.

use super::held_names::HeldName;
use super::slot::Slot;
use super::warm_slots::PageDigest;
use crate::platform::Shared;
use core::sync::atomic::{AtomicBool, AtomicU32};

/// What the change lock guards, besides the spans of the pages.
pub(super) struct Pending {
    /// The size in the lower layer.
    pub(super) lower_size: u64,
    /// The file's slot in the registry.
    pub(super) slot: Option<Slot>,
    /// How many of its pages with a span have no slot.
    pub(super) slotless: usize,
    /// Its pages with a span.
    pub(super) pages: PageDigest,
    pub(super) rewrite: Option<Rewrite>,
    /// A link to the file that the lower layer does not have yet.
    pub(super) name: Option<Shared<HeldName>>,
}

/// What can be known of a file's writers without its change lock.
#[derive(Default)]
pub(super) struct Writers {
    pub(super) count: AtomicU32,
    /// How many of them have not written yet.
    pub(super) new: AtomicU32,
    /// Mirrors [`Pending::rewrite`].
    pub(super) are_rewriting: AtomicBool,
    /// The rewrite has to be flushed at its end, as when write-back has passed it by.
    pub(super) owe_a_flush: AtomicBool,
}

/// An open rewrite.
#[derive(Clone, Copy)]
pub(super) struct Rewrite {
    pub(super) began_ms: u64,
    /// The dirty pages and the slots are still those of the version before, for a panic to save.
    /// All of them lie past the end of the file.
    pub(super) keeps_old_version: bool,
    /// False between overlayfs's link and an `O_TRUNC`, which may not follow.
    pub(super) is_truncated: bool,
}

impl Pending {
    pub(super) fn keeps_old_version(&self) -> bool {
        self.rewrite.is_some_and(|rewrite| rewrite.keeps_old_version)
    }
}
