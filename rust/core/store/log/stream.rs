// SPDX-License-Identifier: GPL-2.0

//! One log: data and entries on their way into a chain of blocks.
//!
//! Data is appended at once. Entries wait in memory, and leave in a record when a sync asks for it,
//! when a page's worth has gathered, or when the block is full. A block always keeps room for the
//! entries that wait, so each block describes its own data. Appending allocates no memory.

use super::binding::Boundary;
use super::buffer::{Head, WriteBuffer};
use super::keeper::TailKeeper;
use super::usage::{BlockKind, BlockUsage};
use super::warm_tail::WarmTail;
use crate::ebm::{BlockWrite, Layout};
use crate::error::{Error, Place, Result};
use crate::format::record::{self, Record, RecordHeader, BACKUP_HEADER, FOOTER};
use crate::format::rescue::{Tail, TailBlock};
use crate::platform::{Boxed, Vec};
use crate::store::read::{max_record_body, FoundRecord, Reader};
use crate::units::{Address, Geometry, Leb};

/// Says whether some bytes are whole entries that make sense on a volume of this shape. The flag
/// says whether they start in a commit's transaction, and is kept up to date.
pub(super) type SenseCheck = fn(&[u8], Geometry, &mut bool) -> bool;

/// What a log writes to.
pub(super) struct Target<'a, B> {
    pub(super) reader: &'a Reader<B>,
    pub(super) usage: &'a mut BlockUsage,
    /// Only the hot log has one.
    pub(super) tail: Option<&'a mut TailKeeper>,
    pub(super) make_sense: SenseCheck,
}

impl<B> Target<'_, B> {
    fn warm(&mut self) -> Option<&mut WarmTail> {
        self.tail.as_mut()?.warm()
    }
}

/// How much a mount would have to replay.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LogLength {
    /// Records since the last commit began.
    pub(crate) records: u32,
    /// Bytes of entries since the last commit ended.
    pub(crate) entry_bytes: u64,
}

struct OpenBlock {
    leb: Leb,
    /// Where the next byte goes.
    offset: u32,
    last_record_page: Option<u32>,
    generation: u8,
}

pub(crate) struct Log {
    head: Head,
    layout: Layout,
    buffer: WriteBuffer,
    block: Option<OpenBlock>,
    /// Entries that are in no record yet.
    waiting: Vec<u8>,
    /// How many of their bytes are known to make sense. They may start in the middle of an entry.
    checked: usize,
    checked_in_commit: bool,
    /// The last record, and whether its backup copy is still to be written.
    last: RecordHeader,
    last_body: Vec<u8>,
    backup_due: bool,
    /// Flags for the next record.
    flags: u8,
    in_transaction: bool,
    /// Something was added since the last record that ended at a transaction boundary.
    unsynced: bool,
    /// Blocks opened since that record.
    unsynced_blocks: u32,
    length: LogLength,
}

impl Log {
    /// On the heap, since a mount hands it through several frames of the kernel's stack.
    #[inline(never)]
    pub(crate) fn new(head: Head, layout: Layout) -> Result<Boxed<Self>> {
        Ok(Boxed::new(Self {
            head,
            layout,
            buffer: WriteBuffer::new(head, layout)?,
            block: None,
            waiting: Vec::with_capacity(max_record_body(layout))?,
            checked: 0,
            checked_in_commit: false,
            last: RecordHeader::default(),
            last_body: Vec::with_capacity(layout.page_size as usize)?,
            backup_due: false,
            flags: 0,
            in_transaction: false,
            unsynced: false,
            unsynced_blocks: 0,
            length: LogLength::default(),
        })?)
    }

    /// Goes on after a record that is already on flash.
    pub(crate) fn resume(&mut self, last: RecordHeader, body: &[u8]) -> Result<()> {
        (self.last, self.backup_due) = (last, true);
        self.last_body.clear();
        Ok(self.last_body.extend_from_slice(body)?)
    }

    /// Goes on from the tail that safe sync saved, after [`Log::resume`]. A transaction stays open.
    pub(crate) fn resume_tail(&mut self, tail: &Tail<'_>) -> Result<()> {
        self.block = tail.block.map(|block| OpenBlock {
            leb: block.leb,
            offset: self.layout.page(block.pages.into()).start + tail.buffered.len() as u32,
            last_record_page: block.last_record_page.map(u32::from),
            generation: block.generation,
        });
        (self.backup_due, self.in_transaction, self.unsynced) = (tail.backup_due, true, true);
        self.checked = tail.waiting.len();
        Ok(self.waiting.extend_from_slice(tail.waiting)?)
    }

    /// Finishes the block of a resumed tail on fresh flash, since the panic may have torn its next page.
    pub(super) fn finish_tail<B: BlockWrite>(&mut self, to: &mut Target<'_, B>) -> Result<()> {
        if let Some(block) = &self.block {
            to.reader.blocks().reopen(block.leb, self.layout.page_of(block.offset))?;
        }
        self.close(to)
    }

    /// Goes on in a copy of a closed block, after the record that ends its `page`.
    pub(super) fn reopen<B: BlockWrite>(
        &mut self,
        to: &mut Target<'_, B>,
        (leb, page): (Leb, u32),
        last: &FoundRecord<'_>,
    ) -> Result<()> {
        let blocks = to.reader.blocks();
        to.reader.forget_block(leb);
        blocks.reopen(leb, page + 1)?;
        blocks.confirm_copy()?;
        to.usage.set_kind(leb, BlockKind::NewData);
        self.buffer.open(to.reader, leb, page + 1);
        let (offset, generation) = (self.layout.page(page).end, blocks.supply().next_seq.0 as u8);
        self.block = Some(OpenBlock { leb, offset, last_record_page: Some(page), generation });
        self.resume(last.header, last.body)
    }

    /// Copies the log's end for safe sync.
    pub(super) fn copy_tail<B: BlockWrite>(&self, reader: &Reader<B>, copy: &mut TailKeeper) {
        if !copy.is_wanted() {
            return;
        }
        let block = self.block.as_ref().map(|block| TailBlock {
            leb: block.leb,
            pages: self.layout.page_of(block.offset) as u16,
            last_record_page: block.last_record_page.map(|page| page as u16),
            generation: block.generation,
        });
        let (last_record, backup_due, waiting) =
            (self.last.number, self.backup_due, &self.waiting[..]);
        let page = reader.open_page().lock();
        copy.set(&Tail { last_record, backup_due, block, buffered: page.content(), waiting });
    }

    /// Keeps safe sync's copy of the log's end in step with flash.
    fn update_tail<B: BlockWrite>(&self, to: &mut Target<'_, B>) {
        match to.tail.as_deref_mut().filter(|copy| copy.is_kept()) {
            Some(copy) if self.unsynced => self.copy_tail(to.reader, copy),
            Some(copy) => copy.clear(),
            None => {}
        }
    }

    pub(crate) fn leb(&self) -> Option<Leb> {
        self.block.as_ref().map(|block| block.leb)
    }

    /// What is left of the open block, once the entries that wait are in it.
    pub(crate) fn bytes_left(&self) -> u64 {
        let left = self.block.as_ref().map_or(0, |block| self.layout.bytes() - block.offset);
        u64::from(left).saturating_sub(self.waiting.len() as u64)
    }

    /// The generation of the data in the open block.
    pub(crate) fn generation(&self) -> u8 {
        self.block.as_ref().map_or(0, |block| block.generation)
    }

    /// Whether the last record has entries and no backup copy yet. One bad page could then undo them.
    pub(crate) fn lacks_backup(&self) -> bool {
        self.backup_due && !self.last_body.is_empty()
    }

    pub(crate) fn ends_with_clean_unmount(&self) -> bool {
        self.last.has(record::CLEAN_UNMOUNT) && !self.unsynced
    }

    /// The last record of a log that has just been synced.
    pub(crate) fn last_boundary(&self) -> Boundary {
        Boundary::of(self.last, &self.last_body)
    }

    pub(crate) fn is_synced(&self) -> bool {
        !self.unsynced
    }

    pub(crate) fn unsynced_blocks(&self) -> u32 {
        self.unsynced_blocks
    }

    pub(crate) fn length(&self) -> LogLength {
        self.length
    }

    pub(crate) fn set_length(&mut self, length: LogLength) {
        self.length = length;
    }

    /// Says whether a transaction is open, so that no record is marked as a boundary meanwhile.
    pub(crate) fn set_in_transaction(&mut self, in_transaction: bool) {
        self.in_transaction = in_transaction;
    }

    /// Lets the next sync write nothing. No entry may wait, and a commit has to follow.
    pub(crate) fn forget_unsynced(&mut self) {
        self.unsynced = false;
    }

    /// Makes the next sync write a record, with these flags.
    pub(crate) fn flag_next(&mut self, flags: u8) {
        self.flags |= flags;
        self.unsynced = true;
    }

    /// Makes room in one block for `data` bytes and an entry, and says how many bytes of data fit.
    pub(super) fn make_room<B: BlockWrite>(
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
            if self.waiting.len() + entry > max_record_body(self.layout) {
                self.write_record(to, true)?;
                continue;
            }
            let backup = if self.backup_due { BACKUP_HEADER + self.last_body.len() } else { 0 };
            let taken = block.offset + (backup + self.waiting.len() + entry + FOOTER) as u32;
            match self.layout.bytes().checked_sub(taken) {
                Some(room) if room >= data => return Ok(room),
                _ => self.close(to)?,
            }
        }
    }

    /// Appends data for which room was made, and says where it is.
    pub(super) fn add_data<B: BlockWrite>(
        &mut self,
        to: &mut Target<'_, B>,
        bytes: &[u8],
    ) -> Result<Address> {
        self.write_backup(to)?;
        self.unsynced = true;
        self.append(to, bytes)
    }

    /// Adds an entry. If room was made for it, it lands in the same block as the data before it.
    pub(super) fn add_entry<B: BlockWrite>(
        &mut self,
        to: &mut Target<'_, B>,
        entry: &[u8],
    ) -> Result<()> {
        self.make_room(to, 0, entry.len())?;
        self.unsynced = true;
        self.length.entry_bytes += entry.len() as u64;
        Ok(self.waiting.extend_from_slice(entry)?)
    }

    /// Makes all so far durable. No transaction may be open.
    pub(super) fn sync<B: BlockWrite>(&mut self, to: &mut Target<'_, B>) -> Result<()> {
        while self.unsynced {
            if self.block.is_none() {
                self.open(to)?;
            }
            self.write_record(to, true)?;
        }
        Ok(())
    }

    /// Opens a block with a recovery marker: an empty record that is no transaction boundary. It tells
    /// later mounts that the records before it are stable. Its number overrides whatever a power cut
    /// left after the last boundary.
    pub(super) fn write_recovery_marker<B: BlockWrite>(
        &mut self,
        to: &mut Target<'_, B>,
    ) -> Result<()> {
        // Emptied blocks are freed right after it, so it may take the place of one.
        self.open_within(to, to.reader.blocks().supply().capacity + to.usage.emptied())?;
        self.write_record(to, false)
    }

    /// Writes out what waits, and leaves the block.
    pub(super) fn close<B: BlockWrite>(&mut self, to: &mut Target<'_, B>) -> Result<()> {
        while let Some(block) = &self.block {
            let page_is_begun =
                self.layout.page(self.layout.page_of(block.offset)).start != block.offset;
            if self.waiting.is_empty() && !page_is_begun {
                self.leave(to);
            } else {
                self.write_record(to, true)?;
            }
        }
        Ok(())
    }

    fn open<B: BlockWrite>(&mut self, to: &mut Target<'_, B>) -> Result<()> {
        self.open_within(to, to.reader.blocks().supply().capacity)
    }

    fn open_within<B: BlockWrite>(&mut self, to: &mut Target<'_, B>, capacity: u32) -> Result<()> {
        let kind = match self.head {
            Head::Hot => BlockKind::Journal,
            Head::Cold => BlockKind::NewData,
            Head::Index | Head::Mirror => BlockKind::NewNodes,
        };
        let leb = to.usage.allocate(kind, capacity)?;
        self.buffer.open(to.reader, leb, 0);
        let generation = to.reader.blocks().supply().next_seq.0 as u8;
        self.block = Some(OpenBlock { leb, offset: 0, last_record_page: None, generation });
        self.unsynced_blocks += 1;
        Ok(())
    }

    fn leave<B: BlockWrite>(&mut self, to: &mut Target<'_, B>) {
        let Some(OpenBlock { leb, .. }) = self.block.take() else { return };
        self.buffer.close(to.reader);
        if to.usage.kind(leb) == BlockKind::NewNodes {
            to.usage.set_kind(leb, BlockKind::Nodes);
        }
        self.update_tail(to);
    }

    fn append<B: BlockWrite>(&mut self, to: &mut Target<'_, B>, bytes: &[u8]) -> Result<Address> {
        let block = self.block.as_mut().ok_or(Error::Invalid)?;
        let at = Address { leb: block.leb, offset: block.offset };
        self.buffer.append(to.reader, bytes)?;
        block.offset += bytes.len() as u32;
        Ok(at)
    }

    fn write_backup<B: BlockWrite>(&mut self, to: &mut Target<'_, B>) -> Result<()> {
        let Some(block) = self.block.as_mut().filter(|_| self.backup_due) else { return Ok(()) };
        let page = self.layout.page_of(block.offset);
        let seed = to.reader.record_seed(block.leb, page, page == 0);
        self.buffer.append(to.reader, &record::backup_header(self.last, &self.last_body, seed))?;
        self.buffer.append(to.reader, &self.last_body)?;
        block.offset += (BACKUP_HEADER + self.last_body.len()) as u32;
        self.backup_due = false;
        Ok(())
    }

    #[inline(never)]
    fn check_waiting<B: BlockWrite>(&mut self, to: &Target<'_, B>) -> Result<()> {
        let geometry = to.reader.blocks().superblock().geometry;
        if !self
            .waiting
            .get(self.checked..)
            .is_some_and(|new| (to.make_sense)(new, geometry, &mut self.checked_in_commit))
        {
            return Err(Error::Corrupt("an entry that was damaged in memory", Place::Journal));
        }
        self.checked = self.waiting.len();
        Ok(())
    }

    /// Ends the page with as many of the waiting bytes as fit.
    fn write_record<B: BlockWrite>(
        &mut self,
        to: &mut Target<'_, B>,
        may_be_boundary: bool,
    ) -> Result<()> {
        self.check_waiting(to)?;
        self.write_backup(to)?;
        let block = self.block.as_mut().ok_or(Error::Invalid)?;
        let page = self.layout.page_of(block.offset);
        let end = self.layout.page(page).end;
        let room = ((end - block.offset) as usize).checked_sub(FOOTER);
        block.offset = end;
        if let Some(room) = room {
            let (len, rest) =
                (self.waiting.len().min(room), self.waiting.len().saturating_sub(room));
            let is_boundary = may_be_boundary && rest == 0 && !self.in_transaction;
            let flags =
                core::mem::take(&mut self.flags) | if is_boundary { record::BOUNDARY } else { 0 };
            let header = RecordHeader { number: self.last.number + 1, flags };
            let record =
                Record { header, previous: block.last_record_page, body: &self.waiting[..len] };
            let seed = to.reader.record_seed(block.leb, page, page == 0);
            let is_marker =
                FoundRecord { header, page: Some(page), body: record.body }.is_recovery_marker();
            if let Some(warm) = to.warm() {
                warm.announce(header, record.body, is_marker);
            }
            self.buffer.finish_page(to.reader, |bytes| record.encode(bytes, seed))?;
            let blocks = to.reader.blocks();
            if let Some(warm) = to.warm() {
                warm.confirm(header, || blocks.mapping(block.leb).map(|it| it.first_seq));
            }

            self.last_body.clear();
            self.last_body.extend_from_slice(record.body)?;
            (self.last, self.backup_due, block.last_record_page) = (header, true, Some(page));
            self.waiting.copy_within(len.., 0);
            self.waiting.truncate(rest);
            self.checked = rest;
            self.length.records += 1;
            if is_boundary {
                (self.unsynced, self.unsynced_blocks) = (false, 0);
            }
        } else {
            self.buffer.finish_page(to.reader, |_| ())?;
        }
        if end == self.layout.bytes() {
            self.leave(to);
        } else {
            self.update_tail(to);
        }
        Ok(())
    }
}
