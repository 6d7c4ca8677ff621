// SPDX-License-Identifier: GPL-2.0

//! The first writes of a mount. They make sure that every later mount finds what this one found.

use super::extents::add_entry;
use super::life::Life;
use super::writer::Writer;
use crate::ebm::BlockWrite;
use crate::error::{Error, Refusal, Result};
use crate::store::log::{BlockKind, Head};
use crate::store::recover::{Aftermath, Condition};
use crate::store::state::Entry;
use crate::units::{Leb, Seq};

impl<B: BlockWrite> Writer<B> {
    /// Allows changes to a store that has no blocks yet.
    pub(crate) fn start_empty(&mut self) {
        self.stage = Life::Writable;
    }

    /// Allows changes, and says whether this is the first time.
    pub(crate) fn start(&mut self) -> Result<bool> {
        let aftermath = match self.life() {
            Life::Failed(error) => return Err(error),
            Life::Incomplete => return Err(Refusal::JournalLost.into()),
            Life::Writable | Life::ReadOnly => {
                self.stage = Life::Writable;
                return Ok(false);
            }
            Life::Recovered(aftermath) => aftermath,
        };
        if let Some(warm) = self.logs.warm() {
            warm.start_writing();
        }
        self.stabilise(aftermath).map_err(|error| {
            self.logs.fail(if error == Error::NoSpace { Error::WornOut } else { error })
        })?;
        self.stage = Life::Writable;
        if aftermath.condition == Condition::Damaged {
            self.commit_if_possible()?;
        }
        Ok(true)
    }

    fn stabilise(
        &mut self,
        Aftermath { condition, unmarked_end, has_tail }: Aftermath,
    ) -> Result<()> {
        if !self.has_block_for_marker() {
            self.take_reserve_if_stuck();
        }
        self.reader.blocks().start_writing()?;
        if has_tail {
            self.logs.finish_tail()?;
        } else if let Some(end) = unmarked_end.filter(|_| condition != Condition::Sound) {
            self.free_blocks_far_past(end);
            self.logs.restore_pinned_page()?;
        } else {
            self.logs.free_empty(BlockKind::Data);
        }
        if condition != Condition::Sound {
            self.keep_block_for_copy(has_tail);
            // The blocks past the journal's end may hold an earlier mount's recovery marker. They
            // stay until there is a new marker, if there is room.
            while !self.has_block_for_marker() {
                let past_end = self.logs.usage().of_kind(BlockKind::NewData);
                let Some(oldest) = past_end.min_by_key(|leb| self.first_seq(*leb)) else { break };
                self.logs.free(oldest);
            }
            self.logs.write_recovery_marker()?;
        }
        if has_tail {
            self.make_tail_durable()?;
        }
        self.logs.free_empty(BlockKind::NewData);
        self.logs.free_empty(BlockKind::Data);
        // Without this, a run of short boots could use up the pool: each finds the freed blocks again.
        self.reader.blocks().refill_free_pool()
    }

    fn make_tail_durable(&mut self) -> Result<()> {
        self.logs.hot().set_in_transaction(false);
        // A boundary would add the marker's block to the journal, and a tight volume could not
        // commit after another cut. So the commit, which needs no earlier entry, has the first.
        if self.dimensions.is_tight {
            self.logs.free_empty(BlockKind::NewData);
            if self.accounts().can_commit() {
                self.logs.hot().forget_unsynced();
                return self.commit();
            }
        }
        add_entry(&mut self.logs, Head::Hot, &Entry::Abort)?;
        self.sync_with_backup()
    }

    /// Frees all but the first of the blocks after the one that ends the journal. The last page
    /// that was programmed may read differently at a later mount, which then needs blocks that look
    /// empty now. That page can be in the first block after the end, but in no later one.
    fn free_blocks_far_past(&mut self, end: Seq) {
        let past_end = self.logs.usage().of_kind(BlockKind::NewData);
        let first = past_end.filter_map(|leb| self.first_seq(leb)).filter(|seq| *seq > end).min();
        for leb in self.logs.usage().lebs().filter(|_| first.is_some()) {
            if self.logs.usage().kind(leb) == BlockKind::NewData && self.first_seq(leb) > first {
                self.logs.free(leb);
            }
        }
    }

    /// On a tight volume the marker must not take the last erase block, which a mount after the next
    /// cut needs for its copy. The journal's end is stable by now, and the blocks past it go at the
    /// same checkpoint as those that they could need.
    fn keep_block_for_copy(&mut self, has_tail: bool) {
        let supply = self.reader.blocks().supply();
        if self.dimensions.is_tight
            && self.logs.usage().in_use() + supply.donated >= supply.capacity
        {
            self.logs.free_empty(BlockKind::NewData);
            // What a tail has emptied is needed until that is durable.
            if !has_tail {
                self.logs.free_empty(BlockKind::Data);
            }
        }
    }

    fn has_block_for_marker(&self) -> bool {
        let usage = self.logs.usage();
        usage.in_use() - usage.emptied() < self.reader.blocks().supply().capacity
    }

    fn first_seq(&self, leb: Leb) -> Option<Seq> {
        self.reader.blocks().mapping(leb).map(|block| block.first_seq)
    }
}
