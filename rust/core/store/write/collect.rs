// SPDX-License-Identifier: GPL-2.0

//! Garbage collection: moves what is live in one data block to the cold log.
//!
//! The copies are durable before the journal points at them, and the block is freed only once that
//! is durable too. An extent keeps its key when it moves, so no inode changes.

use super::mover::Mover;
use super::transaction::Author;
use super::writer::Writer;
use crate::ebm::BlockWrite;
use crate::error::{Error, Place, Result};
use crate::format::{Extent, Key, Kind};
use crate::platform::{yield_now, Vec};
use crate::store::api::decode_extent;
use crate::store::log::{BlockKind, Head};
use crate::store::policy::{before_collecting, collects_at_once, while_collecting};
use crate::store::read::Snapshot;
use crate::store::state::{by_cluster, listed_extents, live_bytes, put_in_order};
use crate::units::Leb;

/// Compacting the index can take several commits.
const MOST_COMMITS_IN_A_ROW: u32 = 8;

impl<B: BlockWrite> Writer<B> {
    /// Leaves nothing live in a data block.
    pub(super) fn collect(&mut self, victim: Leb) -> Result<()> {
        if self.logs.get(Head::Cold).leb() == Some(victim) {
            self.logs.close(Head::Cold)?;
        }
        let live = u64::from(self.logs.usage().used(victim).live);
        let collected =
            self.live_extents(victim, live).and_then(|extents| self.move_extents(&extents));
        self.logs.turn_to_data(BlockKind::NewData);
        let is_emptied = self.logs.usage().used(victim).live == 0;
        let unaccounted = Error::Corrupt("live bytes that nothing refers to", Place::Index);
        match collected.and(is_emptied.then_some(()).ok_or(unaccounted)) {
            Ok(()) => {
                self.history.moved_since_commit += live;
                self.stats.count_collected(live);
            }
            Err(error @ (Error::Unreadable | Error::Corrupt(..))) => {
                let blocks = self.reader.blocks();
                blocks.log(format_args!("cannot collect logical block {victim}: {error}"));
                self.logs.usage_mut().set_kind(victim, BlockKind::Stuck);
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn live_extents(&self, leb: Leb, live: u64) -> Result<Vec<Extent>> {
        let mut extents = listed_extents(&self.index(), leb)?;
        if live_bytes(&extents) == live {
            return Ok(extents);
        }
        // Some of the block's entries are lost, so only the whole index can tell.
        extents.clear();
        self.index().items().scan(Key::ALL, &mut |key, value| {
            yield_now();
            if key.kind == Kind::Data {
                let extent = decode_extent(key, value)?;
                if extent.address().is_some_and(|at| at.leb == leb) {
                    extents.push(extent)?;
                }
            }
            Ok(true)
        })?;
        put_in_order(&mut extents);
        Ok(extents)
    }

    fn move_extents(&mut self, extents: &[Extent]) -> Result<()> {
        // A saved tail must not end in a collection, which borrows the blocks that its replay needs.
        if self.dimensions.is_tight && self.has_open_area() {
            self.sync()?;
        }
        if let Some(work) = before_collecting(&self.accounts(), extents.len()) {
            self.commit_as(work)?;
        }
        let index = Snapshot { reader: &self.reader, tree: self.state.tree() };
        let mut mover = Mover::new(index, &mut self.logs);
        for shared in by_cluster(extents) {
            yield_now();
            mover.copy(shared)?;
        }
        let transactions = mover.finish()?;
        self.logs.sync(Head::Cold)?;

        let count = |groups: &[Vec<Extent>]| groups.iter().map(|moves| moves.len()).sum();
        let at_once = if collects_at_once(&self.accounts()) { usize::MAX } else { 1 };
        let mut left = count(&transactions);
        for groups in transactions.chunks(at_once) {
            let next = count(groups);
            for _ in 0..MOST_COMMITS_IN_A_ROW {
                let Some(work) = while_collecting(&self.accounts(), next, left)? else { break };
                self.commit_as(work)?;
            }
            left -= next;
            let mut moves = groups.iter().flat_map(|moves| moves.iter());
            self.transact(Author::Store, |txn| {
                moves.try_for_each(|extent| txn.place(extent).map(drop))
            })?;
        }
        Ok(())
    }
}
