// SPDX-License-Identifier: GPL-2.0

//! A dirty page's span and slot, in the one word that Linux lets a page have.
//!
//! A word of 32 bits cannot hold both. So the word of a page that has a slot names just that, and
//! its span is in the slot's row of a table.

use core::num::NonZeroUsize;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use glintfs_core::cache::{Slot, Span};
use glintfs_core::platform::Vec;
use glintfs_core::Result;
use glintfs_sys::vfs::PAGE_SIZE;

const PAGE: u32 = PAGE_SIZE as u32;

// A word has two bits for tags, and one more since it is never 0.
const _: () = assert!(2 * PAGE.ilog2() <= u32::BITS && 2 * PAGE.ilog2() + 3 <= usize::BITS);

/// The span of each slot's page. The page's lock guards the row.
pub(super) struct Spans(Vec<AtomicU32>);

impl Spans {
    pub(super) fn new(slots: usize) -> Result<Self> {
        let mut rows = Vec::with_capacity(slots)?;
        (0..slots).try_for_each(|_| rows.push(AtomicU32::new(0)))?;
        Ok(Self(rows))
    }

    /// The word for a page that gets this span.
    pub(super) fn word_for(&self, span: Span) -> NonZeroUsize {
        let bounds = span.start.min(PAGE - 1) * PAGE + (span.end.clamp(1, PAGE) - 1);
        let code = match span.slot {
            Some(Slot(slot)) => {
                self.0.get(slot as usize).inspect(|row| row.store(bounds, Relaxed));
                (slot as usize) << 1 | 1
            }
            None => (bounds as usize) << 1,
        };
        NonZeroUsize::MIN.saturating_add(code)
    }

    /// The span of a page with this word. A wild write may have left any.
    pub(super) fn span_for(&self, word: NonZeroUsize) -> Span {
        let code = word.get() - 1;
        let slot = (code & 1 == 1).then_some(Slot((code >> 1) as u32));
        let bounds = match slot {
            Some(_) => self.0.get(code >> 1).map_or(PAGE - 1, |row| row.load(Relaxed)),
            None => (code >> 1) as u32,
        };
        Span { start: bounds / PAGE % PAGE, end: bounds % PAGE + 1, slot }
    }
}
