// SPDX-License-Identifier: GPL-2.0

//! A log: data and entries on their way into the blocks of one head.
//!
//! Data is appended at once. Entries wait in memory, and leave in a frame when a sync asks for it,
//! when a page's worth has gathered, or when the block is full. A block always has room for the
//! entries that wait, so each block describes its own data. Nothing here allocates.

use super::tail::TailCopy;
use crate::ebm::{Blocks, Layout};
use crate::error::{Error, Result};
use crate::format::frame::{self, Frame, Label, ECHO_HEADER, FOOTER};
use crate::format::rescue::{Tail, TailBlock};
use crate::format::Seed;
use crate::platform::Vec;
use crate::space::{Head, Holds, Ledger, Space};
use crate::units::{Address, Leb};

/// The seed of the frame and the echo in one page. With it, a copy of the volume that is stored as
/// a file in the volume cannot pass for frames.
pub(super) fn page_seed(block: Seed, leb: Leb, page: u32) -> Seed {
    block.with(leb.0.into(), page.into())
}

/// What a log writes to.
pub(super) struct Target<'a, B> {
    pub(super) space: &'a Space<B>,
    pub(super) ledger: &'a mut Ledger,
    pub(super) seed: Seed,
    /// Only the hot log has one.
    pub(super) tail: Option<&'a TailCopy>,
}

impl<B: Blocks> Target<'_, B> {
    fn page_seed(&self, leb: Leb, page: u32) -> Seed {
        // Until its first page is written, the number may still stand for an earlier block.
        page_seed(self.space.blocks().frame_seed(self.seed, (page > 0).then_some(leb)), leb, page)
    }
}

struct OpenBlock {
    leb: Leb,
    /// Where the next byte goes.
    offset: u32,
    last_frame_page: Option<u32>,
    stamp: u8,
}

pub(super) struct Log {
    head: Head,
    layout: Layout,
    block: Option<OpenBlock>,
    waiting: Vec<u8>,
    /// The last frame, and whether its echo is still to be written.
    last: Label,
    last_body: Vec<u8>,
    echo_due: bool,
    /// Flags for the next frame.
    flags: u8,
    in_group: bool,
    /// Something was added since the last settled frame.
    unsettled: bool,
    /// Frames and bytes of entries since [`Log::reset_length`].
    pub(super) frames: u32,
    pub(super) entry_bytes: u64,
    /// Blocks opened since the last settled frame.
    pub(super) unsettled_blocks: u32,
}

impl Log {
    pub(super) fn new(head: Head, layout: Layout) -> Result<Self> {
        Ok(Self {
            head,
            layout,
            block: None,
            waiting: Vec::with_capacity(Self::most_body(layout))?,
            last: Label::default(),
            last_body: Vec::with_capacity(layout.page_size as usize)?,
            echo_due: false,
            flags: 0,
            in_group: false,
            unsettled: false,
            frames: 0,
            entry_bytes: 0,
            unsettled_blocks: 0,
        })
    }

    /// A body this long leaves room for a frame in the page of its echo.
    pub(super) fn most_body(layout: Layout) -> usize {
        layout.shortest_page() as usize - ECHO_HEADER - FOOTER
    }

    /// Goes on after a frame that is already on flash.
    pub(super) fn resume(&mut self, last: Label, body: &[u8]) -> Result<()> {
        (self.last, self.echo_due) = (last, true);
        Ok(self.last_body.extend_from_slice(body)?)
    }

    /// Goes on from a rescued tail, after the frame that it follows. Its last group stays open.
    pub(super) fn resume_tail(&mut self, tail: &Tail<'_>) -> Result<()> {
        self.block = tail.block.map(|block| OpenBlock {
            leb: block.leb,
            offset: self.layout.page(block.pages.into()).start + tail.buffered.len() as u32,
            last_frame_page: block.last_frame_page.map(u32::from),
            stamp: block.stamp,
        });
        (self.echo_due, self.in_group, self.unsettled) = (tail.echo_due, true, true);
        Ok(self.waiting.extend_from_slice(tail.waiting)?)
    }

    /// Finishes that tail's block on fresh flash, since its next page may be torn.
    pub(super) fn finish_tail<B: Blocks>(&mut self, to: &mut Target<'_, B>) -> Result<()> {
        if let Some(block) = &self.block {
            to.space.blocks().reopen(block.leb, self.layout.page_of(block.offset))?;
        }
        self.close(to)
    }

    /// Copies the log's end for safe sync.
    pub(super) fn copy_tail<B: Blocks>(&self, to: &Target<'_, B>) {
        let Some(copy) = to.tail.filter(|copy| copy.is_wanted()) else { return };
        let block = self.block.as_ref().map(|block| TailBlock {
            leb: block.leb,
            pages: self.layout.page_of(block.offset) as u16,
            last_frame_page: block.last_frame_page.map(|page| page as u16),
            stamp: block.stamp,
        });
        let (last_frame, echo_due, waiting) = (self.last.number, self.echo_due, &self.waiting[..]);
        to.space.with_buffered(self.head, |buffered| {
            copy.set(&Tail { last_frame, echo_due, block, buffered, waiting });
        });
    }

    /// Keeps that copy in step with flash.
    fn update_tail<B: Blocks>(&self, to: &Target<'_, B>) {
        match to.tail.filter(|copy| copy.is_kept()) {
            Some(_) if self.unsettled => self.copy_tail(to),
            Some(copy) => copy.clear(),
            None => {}
        }
    }

    pub(super) fn leb(&self) -> Option<Leb> {
        self.block.as_ref().map(|block| block.leb)
    }

    /// What is left of the open block, once the entries that wait are in it.
    pub(super) fn bytes_left(&self) -> u64 {
        let left = self.block.as_ref().map_or(0, |block| self.layout.bytes() - block.offset);
        u64::from(left).saturating_sub(self.waiting.len() as u64)
    }

    /// The stamp of the data in the open block.
    pub(super) fn stamp(&self) -> u8 {
        self.block.as_ref().map_or(0, |block| block.stamp)
    }

    /// Whether the last frame has entries and no echo yet, so that one bad page could undo them.
    pub(super) fn hangs_on_one_page(&self) -> bool {
        self.echo_due && !self.last_body.is_empty()
    }

    pub(super) fn is_sealed(&self) -> bool {
        self.last.has(frame::SEAL) && !self.unsettled
    }

    pub(super) fn is_settled(&self) -> bool {
        !self.unsettled
    }

    pub(super) fn reset_length(&mut self) {
        (self.frames, self.entry_bytes) = (0, 0);
    }

    /// Marks whether a frame that ends here would cut a group in two.
    pub(super) fn set_in_group(&mut self, in_group: bool) {
        self.in_group = in_group;
    }

    /// Sets a flag on the next frame.
    pub(super) fn flag_next(&mut self, flag: u8) {
        self.flags |= flag;
        self.unsettled = true;
    }

    /// Makes room in one block for `data` bytes and an entry, and says how many bytes of data fit.
    pub(super) fn make_room<B: Blocks>(
        &mut self,
        to: &mut Target<'_, B>,
        data: u32,
        entry: usize,
    ) -> Result<u32> {
        loop {
            let Some(block) = &self.block else {
                self.open(to)?;
                continue;
            };
            if self.waiting.len() + entry > Self::most_body(self.layout) {
                self.write_frame(to, true)?;
                continue;
            }
            let echo = if self.echo_due { ECHO_HEADER + self.last_body.len() } else { 0 };
            let taken = block.offset + (echo + self.waiting.len() + entry + FOOTER) as u32;
            match self.layout.bytes().checked_sub(taken) {
                Some(room) if room >= data => return Ok(room),
                _ => self.close(to)?,
            }
        }
    }

    /// Appends data for which room was made, and says where it is.
    pub(super) fn add_data<B: Blocks>(
        &mut self,
        to: &mut Target<'_, B>,
        bytes: &[u8],
    ) -> Result<Address> {
        self.write_echo(to)?;
        self.unsettled = true;
        self.append(to, bytes)
    }

    /// Adds an entry. If room was made for it, it lands in the same block as the data before it.
    pub(super) fn add_entry<B: Blocks>(
        &mut self,
        to: &mut Target<'_, B>,
        entry: &[u8],
    ) -> Result<()> {
        self.make_room(to, 0, entry.len())?;
        self.unsettled = true;
        self.entry_bytes += entry.len() as u64;
        Ok(self.waiting.extend_from_slice(entry)?)
    }

    /// Makes all so far durable. No group may be open.
    pub(super) fn sync<B: Blocks>(&mut self, to: &mut Target<'_, B>) -> Result<()> {
        while self.unsettled {
            if self.block.is_none() {
                self.open(to)?;
            }
            self.write_frame(to, true)?;
        }
        Ok(())
    }

    /// Opens a block with a frame that settles nothing. It shows that all before it is stable, and
    /// its number overrides whatever a power cut left after the last settled frame.
    pub(super) fn witness<B: Blocks>(&mut self, to: &mut Target<'_, B>) -> Result<()> {
        // Emptied blocks are freed right after it, so it may take the place of one.
        self.open_within(to, to.space.blocks().capacity() + to.ledger.emptied())?;
        self.write_frame(to, false)
    }

    /// Writes out what waits, and leaves the block.
    pub(super) fn close<B: Blocks>(&mut self, to: &mut Target<'_, B>) -> Result<()> {
        while let Some(block) = &self.block {
            let page_is_begun =
                self.layout.page(self.layout.page_of(block.offset)).start != block.offset;
            if self.waiting.is_empty() && !page_is_begun {
                self.leave(to);
            } else {
                self.write_frame(to, true)?;
            }
        }
        Ok(())
    }

    fn open<B: Blocks>(&mut self, to: &mut Target<'_, B>) -> Result<()> {
        self.open_within(to, to.space.blocks().capacity())
    }

    fn open_within<B: Blocks>(&mut self, to: &mut Target<'_, B>, capacity: u32) -> Result<()> {
        let holds = match self.head {
            Head::Hot => Holds::Journal,
            Head::Cold => Holds::NewData,
            Head::Index | Head::Twin => Holds::NewNodes,
        };
        let leb = to.ledger.allocate(holds, capacity)?;
        to.space.open(self.head, leb);
        let stamp = to.space.blocks().now().0 as u8;
        self.block = Some(OpenBlock { leb, offset: 0, last_frame_page: None, stamp });
        self.unsettled_blocks += 1;
        Ok(())
    }

    fn leave<B: Blocks>(&mut self, to: &mut Target<'_, B>) {
        let Some(OpenBlock { leb, .. }) = self.block.take() else { return };
        to.space.close(self.head);
        if to.ledger.holds(leb) == Holds::NewNodes {
            to.ledger.set_holds(leb, Holds::Nodes);
        }
        self.update_tail(to);
    }

    fn append<B: Blocks>(&mut self, to: &mut Target<'_, B>, bytes: &[u8]) -> Result<Address> {
        let block = self.block.as_mut().ok_or(Error::Invalid)?;
        let at = Address { leb: block.leb, offset: block.offset };
        to.space.append(self.head, bytes)?;
        block.offset += bytes.len() as u32;
        Ok(at)
    }

    fn write_echo<B: Blocks>(&mut self, to: &mut Target<'_, B>) -> Result<()> {
        let Some(block) = self.block.as_mut().filter(|_| self.echo_due) else { return Ok(()) };
        let seed = to.page_seed(block.leb, self.layout.page_of(block.offset));
        to.space.append(self.head, &frame::echo_header(self.last, &self.last_body, seed))?;
        to.space.append(self.head, &self.last_body)?;
        block.offset += (ECHO_HEADER + self.last_body.len()) as u32;
        self.echo_due = false;
        Ok(())
    }

    /// Ends the page with as many of the waiting bytes as fit.
    fn write_frame<B: Blocks>(&mut self, to: &mut Target<'_, B>, may_settle: bool) -> Result<()> {
        self.write_echo(to)?;
        let block = self.block.as_mut().ok_or(Error::Invalid)?;
        let page = self.layout.page_of(block.offset);
        let end = self.layout.page(page).end;
        let room = ((end - block.offset) as usize).checked_sub(FOOTER);
        block.offset = end;
        if let Some(room) = room {
            let (len, rest) =
                (self.waiting.len().min(room), self.waiting.len().saturating_sub(room));
            let settles = may_settle && rest == 0 && !self.in_group;
            let flags = core::mem::take(&mut self.flags) | if settles { frame::SETTLED } else { 0 };
            let label = Label { number: self.last.number + 1, flags };
            let frame =
                Frame { label, previous: block.last_frame_page, body: &self.waiting[..len] };
            let seed = to.page_seed(block.leb, page);
            to.space.finish_page(self.head, |bytes| frame.encode(bytes, seed))?;

            self.last_body.clear();
            self.last_body.extend_from_slice(frame.body)?;
            (self.last, self.echo_due, block.last_frame_page) = (label, true, Some(page));
            self.waiting.copy_within(len.., 0);
            self.waiting.truncate(rest);
            self.frames += 1;
            if settles {
                (self.unsettled, self.unsettled_blocks) = (false, 0);
            }
        } else {
            to.space.finish_page(self.head, |_| ())?;
        }
        if end == self.layout.bytes() {
            self.leave(to);
        } else {
            self.update_tail(to);
        }
        Ok(())
    }
}
