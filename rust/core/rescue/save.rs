// SPDX-License-Identifier: GPL-2.0

//! Safe sync itself. It takes no lock, allocates nothing, never sleeps and logs nothing.

use super::stream::{Dying, Stream};
use crate::cache::{Check, DirtyPage, Registered, Registry};
use crate::ebm::{Reserve, FIRST_RESERVE_PAGE};
use crate::error::{Error, Result};
use crate::format::rescue::Part;
use crate::panic_safe::{word_of, Sum};
use crate::store::JournalTail;

/// A driver may wait long before each call, so a call takes a block, or this much of one.
const MOST_BYTES_IN_A_CALL: usize = 128 << 10;

/// What safe sync did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Saved {
    /// Dirty pages that it saved.
    pub pages: u32,
    /// Pages and slots that failed their checksums.
    pub damaged: u32,
    /// Whether the chip took all of it. If not, the rescue does not count.
    pub is_whole: bool,
}

/// What safe sync works on.
pub struct SafeSync<'a, R, J> {
    pub(crate) reserve: &'a R,
    pub(crate) journal: &'a J,
    pub(crate) registry: &'a Registry,
    /// Bytes in a page of memory.
    pub(crate) page_size: usize,
}

impl<R: Reserve, J: JournalTail> SafeSync<'_, R, J> {
    /// Turns safe sync on or off, on a writable volume. It covers the changes from now on.
    pub fn turn(&self, on: bool) -> Result<()> {
        // A volume that was read-only meanwhile has wiped its area.
        if on == self.registry.is_on() && !(on && self.registry.is_warm()) {
            return Ok(());
        }
        if on && self.registry.capacity() == 0 {
            return Err(Error::Invalid);
        }
        if self.registry.is_warm() {
            let kept = self.journal.keep_tail(on);
            self.registry.turn(on && kept.is_ok());
            return kept;
        }
        if on {
            self.reserve.arm_reserve()?;
        }
        self.journal.keep_tail(on)?;
        self.registry.turn(on);
        Ok(())
    }

    /// The sizes of the two buffers that [`SafeSync::save`] needs.
    pub fn buffer_sizes(&self) -> [usize; 2] {
        if self.registry.is_warm() {
            return [self.page_size, 0];
        }
        let layout = self.reserve.layout();
        let (page, pages) = (layout.page_size as usize, layout.pages - FIRST_RESERVE_PAGE);
        [self.page_size.max(2 * page), (pages as usize * page).min(MOST_BYTES_IN_A_CALL)]
    }

    /// Saves all that is not durable. Nothing may use the volume after that.
    pub fn save(&self, dying: &mut impl Dying, buffers: [&mut [u8]; 2]) -> Saved {
        if self.registry.is_warm() {
            return self.complete_area(dying, buffers[0]);
        }
        let mut saved = Saved::default();
        saved.is_whole =
            !self.journal.keeps_tail() || self.write_rescue(dying, buffers, &mut saved).is_some();
        saved
    }

    /// The region has all but the stores through mappings.
    fn complete_area(&self, dying: &impl Dying, scratch: &mut [u8]) -> Saved {
        let mut saved = Saved { is_whole: true, ..Saved::default() };
        for (slot, registered) in self.registry.slots() {
            let Ok(Registered::Page(page)) = registered else { continue };
            *(if page.check == Check::Failed { &mut saved.damaged } else { &mut saved.pages }) += 1;
            let stored =
                (page.check == Check::Mapped).then(|| self.read_span(dying, &page, scratch));
            if let Some((bytes, sum)) = stored.flatten() {
                self.registry.save_mapped(slot, &page, bytes, sum);
            }
        }
        saved
    }

    fn write_rescue(
        &self,
        dying: &mut impl Dying,
        [scratch, buffer]: [&mut [u8]; 2],
        saved: &mut Saved,
    ) -> Option<()> {
        let mut stream = Stream::new(self.reserve, self.reserve.armed_blocks(), buffer);
        match self.journal.tail(scratch) {
            Ok(None) => {}
            Ok(Some(tail)) => stream.add(dying, &Part::Tail(tail))?,
            Err(_) => {
                saved.damaged += 1;
                stream.add(dying, &Part::LostTail)?;
            }
        }
        let mut damaged_slots = 0;
        for (_, registered) in self.registry.slots() {
            match registered {
                Ok(Registered::File(file)) => stream.add(dying, &Part::File(file))?,
                Ok(Registered::Page(page)) => {
                    let part = self.part_for(dying, &page, scratch);
                    let is_lost = matches!(part, Part::Lost(..));
                    *(if is_lost { &mut saved.damaged } else { &mut saved.pages }) += 1;
                    stream.add(dying, &part)?;
                }
                Err(_) => damaged_slots += 1,
            }
        }
        saved.damaged += damaged_slots;
        if !stream.is_empty() || damaged_slots > 0 {
            stream.add(dying, &Part::End(damaged_slots))?;
        }
        stream.finish(dying)
    }

    fn part_for<'a>(
        &self,
        dying: &impl Dying,
        page: &DirtyPage,
        scratch: &'a mut [u8],
    ) -> Part<'a> {
        let [start, end] =
            [page.span.start, page.span.end].map(|at| page.base.saturating_add(at as u64));
        let is_sound = |sum| page.check == Check::Mapped || page.check == Check::Sum(sum);
        match self.read_span(dying, page, scratch).filter(|(_, sum)| is_sound(*sum)) {
            Some((bytes, _)) => Part::Run(page.ino, start, bytes),
            None => Part::Lost(page.ino, start..end.max(start)),
        }
    }

    /// The span of a page as its last finished write left it, and the checksum of that.
    fn read_span<'a>(
        &self,
        dying: &impl Dying,
        page: &DirtyPage,
        copy: &'a mut [u8],
    ) -> Option<(&'a [u8], Sum)> {
        let DirtyPage { ino, address, span, shadowed, .. } = page.clone();
        dying.read_page(address, span.start, copy.get_mut(span.clone())?).then_some(())?;
        self.registry.shadow(ino)?.bytes.read(copy.get_mut(shadowed)?);
        let copy = &*copy;
        let sum = Sum::of(span.clone(), |words| words.map(|index| word_of(copy, index)));
        Some((&copy[span], sum))
    }
}
