// SPDX-License-Identifier: GPL-2.0

//! The registry's copy in the region: a cell for each slot, and a frame for each dirty page's bytes.
//!
//! Bytes that a cell describes are never overwritten. A write that only widens a page's span adds to
//! its frame. Any other fills a spare frame, and the cell then changes over to that.

use super::page::Page;
use super::slot::{Check, DirtyPage, Registered, Slot};
use crate::error::Result;
use crate::format::rescue::HeldBack;
use crate::lock_order;
use crate::panic_safe::{self, join, split, word_of, Sum, WORD};
use crate::platform::{Mutex, Shared, Vec};
use crate::warm::{Area, Cell, SPARE_FRAMES};
use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Bytes go from a page to its frame in pieces of this size, on the stack.
const PIECE: usize = 512;
/// The word of a file's slot that has room for its [`PageDigest`].
const DIGEST_WORD: usize = 4;

/// Stands for the set of a file's dirty pages. A cell that has decayed looks like a free one, and a
/// count would not show that while the file is gaining or losing another page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PageDigest(u32);

impl PageDigest {
    /// With the page that starts at `base` added, or taken away again.
    #[must_use]
    pub fn toggle(self, base: u64) -> Self {
        let (low, high) = split(panic_safe::checksum(1, &[base, base]));
        Self(self.0 ^ low ^ high)
    }
}

/// What the cells of an area hold. The address of a page is the number of its frame.
pub fn saved_slots(area: &Area) -> impl Iterator<Item = (Registered, PageDigest)> + '_ {
    let cells = (0..area.slots()).filter_map(|slot| area.get(Cell::Slot(slot)));
    cells.map(|words| (Registered::from_words(words), PageDigest(split(words[DIGEST_WORD]).1)))
}

pub(super) struct WarmSlots {
    area: Shared<Area>,
    /// The frame of each slot. The lock of the slot's page guards it.
    frames: Vec<AtomicUsize>,
    spare: Mutex<usize>,
    /// A panic has a spare of its own, since it takes no lock.
    panic_spare: AtomicUsize,
}

impl WarmSlots {
    pub(super) fn new(area: Shared<Area>) -> Result<Self> {
        let mut next = SPARE_FRAMES..;
        let frames = panic_safe::array(area.slots(), || Ok(next.next().unwrap_or(0).into()))?;
        Ok(Self {
            area,
            frames,
            spare: Mutex::new(lock_order::SPARE_FRAME, 0)?,
            panic_spare: 1.into(),
        })
    }

    pub(super) fn is_open(&self) -> bool {
        self.area.is_open()
    }

    pub(super) fn set_file(&self, slot: Slot, held: HeldBack, pages: PageDigest) {
        let mut words = Registered::File(held).to_words();
        words[DIGEST_WORD] = join(held.runs, pages.0);
        self.area.set(Cell::Slot(slot.0 as usize), &words);
    }

    /// Gives a page the state `new`. `kept` is the part of its span that its frame has already,
    /// or `None` if the frame has bytes that are being replaced.
    #[inline(never)]
    pub(super) fn set_page(
        &self,
        slot: Slot,
        new: &DirtyPage,
        kept: Option<Range<usize>>,
        page: &impl Page,
    ) {
        let Some(own) = self.frames.get(slot.0 as usize) else { return };
        let mut spare = kept.is_none().then(|| self.spare.lock());
        let frame = spare.as_ref().map_or(own.load(Relaxed), |spare| **spare);
        let (span, is_mapped) = (&new.span, new.check == Check::Mapped);
        let kept = kept.unwrap_or(span.start..span.start);
        let sum = self.fill(frame, span.start..kept.start, page, is_mapped)
            + self.fill(frame, kept.end..span.end, page, is_mapped);
        self.describe(slot, new, frame, if is_mapped { Check::Sum(sum) } else { new.check });
        if let Some(spare) = &mut spare {
            **spare = own.swap(frame, Relaxed);
        }
    }

    /// The same in a panic, for a page that is mapped and has `bytes` in its span now.
    pub(super) fn set_page_in_panic(&self, slot: Slot, page: &DirtyPage, bytes: &[u8], sum: Sum) {
        let (Some(own), frame) = (self.frames.get(slot.0 as usize), self.panic_spare.load(Relaxed))
        else {
            return;
        };
        self.area.frame(frame).inspect(|at| self.area.write(at + page.span.start, bytes));
        self.describe(slot, page, frame, Check::Sum(sum));
        self.panic_spare.store(own.swap(frame, Relaxed), Relaxed);
    }

    pub(super) fn clear(&self, slot: Slot) {
        self.area.clear(Cell::Slot(slot.0 as usize));
    }

    /// Copies a page's span back from its frame if that has the checksum `sum`, and says whether it did.
    #[cold]
    pub(super) fn restore(
        &self,
        slot: Slot,
        span: Range<usize>,
        sum: Sum,
        page: &mut impl Page,
    ) -> bool {
        let frame = self.frames.get(slot.0 as usize).map(|own| own.load(Relaxed));
        let Some(start) = frame.and_then(|frame| self.area.frame(frame)) else { return false };
        let word = |index: usize| {
            let mut bytes = [0; WORD];
            self.area.read(start + index * WORD, &mut bytes);
            u64::from_le_bytes(bytes)
        };
        let is_sound = Sum::of(span.clone(), |words| words.map(word)) == sum;
        let mut bytes = [0; PIECE];
        for piece in pieces(span).filter(|_| is_sound) {
            self.area.read(start + piece.start, &mut bytes[..piece.len()]);
            page.copy_in(piece.start, &bytes[..piece.len()]);
        }
        is_sound
    }

    /// Copies a range of a page to a frame. If `sums`, it returns the checksum of the very bytes that
    /// it has copied, whatever a mapping stores meanwhile.
    fn fill(&self, frame: usize, range: Range<usize>, page: &impl Page, sums: bool) -> Sum {
        let Some(start) = self.area.frame(frame).filter(|_| !range.is_empty()) else {
            return Sum::default();
        };
        let (mut bytes, mut sum) = ([0; PIECE], Sum::default());
        for piece in pieces(range) {
            let part = &mut bytes[piece.start % PIECE..][..piece.len()];
            page.read(piece.start, part);
            self.area.write(start + piece.start, part);
            if sums {
                let word = |index| word_of(&bytes, index % (PIECE / WORD));
                sum = sum + Sum::of(piece, |words| words.map(word));
            }
        }
        sum
    }

    fn describe(&self, slot: Slot, page: &DirtyPage, frame: usize, check: Check) {
        self.area.drain();
        let saved = DirtyPage { address: frame as u64, shadowed: 0..0, check, ..page.clone() };
        self.area.set(Cell::Slot(slot.0 as usize), &Registered::Page(saved).to_words());
    }
}

/// A range, cut at the multiples of [`PIECE`].
fn pieces(range: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let starts = (range.start / PIECE * PIECE..range.end).step_by(PIECE);
    starts.map(move |start| start.max(range.start)..range.end.min(start + PIECE))
}
