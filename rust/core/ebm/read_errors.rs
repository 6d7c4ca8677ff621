// SPDX-License-Identifier: GPL-2.0

//! What reads have found out about the chip, and when the next scrub and the next patrol are due.

use super::table::Wear;
use crate::platform::{monotonic_ms, random_u32};
use crate::units::{Leb, Peb};

pub(super) const HOUR_MS: u64 = 60 * 60 * 1000;
/// The patrol starts this long after a mount, so that short boots do their share.
const FIRST_PATROL_MS: u64 = 60 * 1000;
/// Scrubbing pauses for an hour, and then twice as long each time, up to this.
const LONGEST_PAUSE_MS: u64 = 7 * 24 * HOUR_MS;

pub(super) struct ReadErrors {
    /// Blocks to move. One that finds no room here is noted by a later read.
    pub(super) to_scrub: [Option<Leb>; 16],
    pub(super) unreadable: Option<Leb>,
    /// The last blocks that have lost a page or failed. They are tortured before they are used again.
    lossy: [Option<Peb>; 4],
    paused_until: u64,
    pub(super) pause_ms: u64,
    pub(super) fading_reads: u64,
    failed_reads: u64,
    pub(super) next_patrolled: u32,
    pub(super) patrol_due: u64,
    /// Blocks left of a patrol that was asked for.
    pub(super) hurried: u32,
    /// Whether a volume that is not being written is looked after, and from when on.
    pub(super) minds_read_only: bool,
    pub(super) read_only_waits_until: u64,
}

impl ReadErrors {
    pub(super) fn new(blocks: u32) -> Self {
        Self {
            to_scrub: [None; 16],
            unreadable: None,
            lossy: [None; 4],
            paused_until: 0,
            pause_ms: HOUR_MS,
            fading_reads: 0,
            failed_reads: 0,
            next_patrolled: random_u32() % blocks,
            patrol_due: monotonic_ms() + FIRST_PATROL_MS,
            hurried: 0,
            minds_read_only: false,
            read_only_waits_until: 0,
        }
    }

    pub(super) fn needs_scrubbing(&self, leb: Leb) -> bool {
        self.to_scrub.contains(&Some(leb))
    }

    pub(super) fn take_unreadable(&mut self) -> Option<Leb> {
        self.unreadable.take()
    }

    pub(super) fn note_lossy(&mut self, peb: Peb) {
        self.failed_reads += 1;
        self.mark_lossy(peb);
    }

    pub(super) fn is_lossy(&self, peb: Peb) -> bool {
        self.lossy.contains(&Some(peb))
    }

    pub(super) fn mark_lossy(&mut self, peb: Peb) {
        if !self.is_lossy(peb) {
            self.lossy.rotate_right(1);
            self.lossy[0] = Some(peb);
        }
    }

    pub(super) fn take_lossy(&mut self, peb: Peb) -> bool {
        self.lossy.iter_mut().any(|slot| slot.take_if(|it| *it == peb).is_some())
    }

    pub(super) fn forget_lossy(&mut self) {
        self.lossy.fill(None);
    }

    pub(super) fn is_paused(&self) -> bool {
        monotonic_ms() < self.paused_until
    }

    /// Stops scrubbing for longer each time, and says for how many hours.
    pub(super) fn pause(&mut self) -> u64 {
        let ms = self.pause_ms;
        self.to_scrub.fill(None);
        (self.paused_until, self.pause_ms) = (monotonic_ms() + ms, (ms * 2).min(LONGEST_PAUSE_MS));
        ms / HOUR_MS
    }

    pub(super) fn add_to(&self, wear: Wear) -> Wear {
        Wear { fading_reads: self.fading_reads, failed_reads: self.failed_reads, ..wear }
    }
}
