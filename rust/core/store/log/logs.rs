// SPDX-License-Identifier: GPL-2.0

//! The four logs and the block usage. After a failed write nobody knows what a log holds, so the
//! first failure stops all four for good.

use super::buffer::Head;
use super::keeper::TailKeeper;
use super::stream::{Log, SenseCheck, Target};
use super::usage::{BlockKind, BlockUsage};
use super::warm_tail::WarmTail;
use crate::ebm::BlockWrite;
use crate::error::{Error, Result};
use crate::format::Seed;
use crate::platform::{Boxed, Shared};
use crate::store::read::{FoundRecord, Reader};
use crate::units::{Address, Leb};

pub(crate) struct Logs<B> {
    reader: Shared<Reader<B>>,
    tail: TailKeeper,
    make_sense: SenseCheck,
    usage: BlockUsage,
    logs: [Boxed<Log>; 4],
    failure: Option<Error>,
}

impl<B: BlockWrite> Logs<B> {
    /// The logs of a volume whose hot log goes on as `hot`. The other three start new blocks.
    pub(crate) fn new(
        reader: Shared<Reader<B>>,
        tail: TailKeeper,
        make_sense: SenseCheck,
        usage: BlockUsage,
        hot: Boxed<Log>,
    ) -> Result<Self> {
        let log = |head| Log::new(head, reader.layout());
        let logs = [hot, log(Head::Cold)?, log(Head::Index)?, log(Head::Mirror)?];
        Ok(Self { reader, tail, make_sense, usage, logs, failure: None })
    }

    pub(crate) fn reader(&self) -> &Reader<B> {
        &self.reader
    }

    pub(crate) fn usage(&self) -> &BlockUsage {
        &self.usage
    }

    pub(crate) fn usage_mut(&mut self) -> &mut BlockUsage {
        &mut self.usage
    }

    pub(crate) fn failure(&self) -> Option<Error> {
        self.failure
    }

    /// Stops all writing, and returns the first error that did so.
    pub(crate) fn fail(&mut self, error: Error) -> Error {
        *self.failure.get_or_insert(error)
    }

    pub(crate) fn get(&self, head: Head) -> &Log {
        &self.logs[head as usize]
    }

    pub(crate) fn hot(&mut self) -> &mut Log {
        &mut self.logs[Head::Hot as usize]
    }

    /// The blocks that are being written.
    pub(crate) fn open_blocks(&self) -> [Option<Leb>; 4] {
        self.logs.each_ref().map(|log| log.leb())
    }

    /// Lets garbage collection have the closed blocks of one kind.
    pub(crate) fn turn_to_data(&mut self, from: BlockKind) {
        let open = self.open_blocks();
        for leb in self.usage.lebs() {
            if self.usage.kind(leb) == from && !open.contains(&Some(leb)) {
                self.usage.set_kind(leb, BlockKind::Data);
            }
        }
    }

    /// Gives up a block that the published index does not refer to.
    pub(crate) fn free(&mut self, leb: Leb) {
        self.reader.forget_block(leb);
        self.reader.blocks().unmap(leb);
        self.usage.set_kind(leb, BlockKind::Nothing);
    }

    /// Frees the blocks of one kind that have nothing live.
    pub(crate) fn free_empty(&mut self, kind: BlockKind) {
        for leb in self.usage.lebs() {
            if self.usage.kind(leb) == kind && self.usage.used(leb).live == 0 {
                self.free(leb);
            }
        }
    }

    /// Makes room in one block for `data` bytes and an entry, and says how many bytes of data fit.
    pub(crate) fn make_room(&mut self, head: Head, data: u32, entry: usize) -> Result<u32> {
        self.with_log(head, |log, to| log.make_room(to, data, entry))
    }

    /// Appends data for which room was made, and says where it is.
    pub(crate) fn add_data(&mut self, head: Head, bytes: &[u8]) -> Result<Address> {
        self.with_log(head, |log, to| log.add_data(to, bytes))
    }

    /// Like [`Logs::add_data`], with a checksum after the data.
    pub(crate) fn add_sealed(&mut self, head: Head, content: &[u8], seed: Seed) -> Result<Address> {
        self.with_log(head, |log, to| {
            let at = log.add_data(to, content)?;
            log.add_data(to, &seed.sum(content)).map(|_| at)
        })
    }

    pub(crate) fn add_entry(&mut self, head: Head, entry: &[u8]) -> Result<()> {
        self.with_log(head, |log, to| log.add_entry(to, entry))
    }

    /// Makes a log durable. No transaction may be open in it.
    pub(crate) fn sync(&mut self, head: Head) -> Result<()> {
        self.with_log(head, Log::sync)
    }

    /// Writes out what waits in a log, and leaves its block.
    pub(crate) fn close(&mut self, head: Head) -> Result<()> {
        self.with_log(head, Log::close)
    }

    /// See [`Log::write_recovery_marker`].
    pub(crate) fn write_recovery_marker(&mut self) -> Result<()> {
        self.with_log(Head::Hot, Log::write_recovery_marker)
    }

    /// See [`Log::finish_tail`].
    pub(crate) fn finish_tail(&mut self) -> Result<()> {
        self.with_log(Head::Hot, Log::finish_tail)
    }

    /// See [`Log::reopen`].
    pub(crate) fn reopen_cold(&mut self, at: (Leb, u32), last: &FoundRecord<'_>) -> Result<()> {
        self.with_log(Head::Cold, |log, to| log.reopen(to, at, last))
    }

    /// If recovery has pinned a page, copies its block to fresh flash, up to and with that page.
    pub(crate) fn restore_pinned_page(&mut self) -> Result<()> {
        let mut pinned = self.reader.open_page().lock();
        if let Some((leb, page)) = pinned.place() {
            self.reader.blocks().replace_last_page(leb, page, pinned.content())?;
            pinned.stop();
        }
        Ok(())
    }

    /// Has safe sync cover the transactions so far.
    pub(crate) fn copy_tail(&mut self) {
        self.logs[Head::Hot as usize].copy_tail(&self.reader, &mut self.tail);
    }

    /// The journal's part of the region, if the volume has an area there.
    pub(crate) fn warm(&mut self) -> Option<&mut WarmTail> {
        self.tail.warm()
    }

    fn with_log<T>(
        &mut self,
        head: Head,
        work: impl FnOnce(&mut Log, &mut Target<'_, B>) -> Result<T>,
    ) -> Result<T> {
        self.failure.map_or(Ok(()), Err)?;
        let Self { reader, tail, make_sense, usage, logs, .. } = self;
        let tail = (head == Head::Hot).then_some(tail);
        let mut target = Target { reader, usage, tail, make_sense: *make_sense };
        work(&mut logs[head as usize], &mut target).map_err(|error| self.fail(error))
    }
}
