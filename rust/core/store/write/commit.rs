// SPDX-License-Identifier: GPL-2.0

//! A commit: the dirty nodes, twice, and then one transaction with the new root and the block usage.
//!
//! It is also how index blocks are reclaimed: the nodes that are left in a mostly dead block are
//! made dirty first, so that the commit moves them.

use super::extents::add_entry;
use super::nodes::store_nodes;
use super::writer::Writer;
use crate::ebm::BlockWrite;
use crate::error::{Error, Result};
use crate::format::record;
use crate::store::index::Committer;
use crate::store::log::{BlockKind, Head, LogLength};
use crate::store::policy::{index_victim, Work};
use crate::store::state::{Entry, State};
use crate::units::Leb;

impl<B: BlockWrite> Writer<B> {
    /// Commits, unless space or memory is short.
    pub(super) fn commit_if_possible(&mut self) -> Result<()> {
        match self.commit() {
            Err(Error::NoSpace | Error::NoMemory) if self.logs.failure().is_none() => Ok(()),
            committed => committed,
        }
    }

    /// Does [`Work::Commit`] or [`Work::RestartJournal`].
    pub(super) fn commit_as(&mut self, work: Work) -> Result<()> {
        if work == Work::RestartJournal {
            self.sync()?;
            self.logs.close(Head::Hot)?;
        }
        self.commit()
    }

    pub(crate) fn commit(&mut self) -> Result<()> {
        if !self.accounts().can_commit() {
            return Err(Error::NoSpace);
        }
        self.compact_index()?;
        self.commit_with(Committer::new(self.state.tree())?)
    }

    /// Commits the tree that `committer` was made for. Any failure stops the volume.
    pub(super) fn commit_with(&mut self, committer: Committer) -> Result<()> {
        self.write_commit(committer).map_err(|error| self.logs.fail(error))?;
        self.free_emptied()?;
        self.logs.free_empty(BlockKind::Nodes);
        Ok(())
    }

    fn write_commit(&mut self, committer: Committer) -> Result<()> {
        self.sync()?;
        if self.accounts().commit_needs_journal_block() {
            self.logs.close(Head::Hot)?;
        }
        let commit = self.state.next_commit(store_nodes(&mut self.logs, committer, None)?);
        if self.state.tree().dirty_bytes() > 0 {
            for head in Head::OF_INDEX {
                add_entry(&mut self.logs, head, &Entry::Commit(commit))?;
                self.logs.sync(head)?;
            }
        }

        self.logs.turn_to_data(BlockKind::Journal);
        self.logs.hot().set_length(LogLength::default());
        self.logs.hot().flag_next(record::COMMIT);
        self.logs.hot().set_in_transaction(true);
        add_entry(&mut self.logs, Head::Hot, &Entry::Commit(commit))?;
        self.log_block_usage()?;
        add_entry(&mut self.logs, Head::Hot, &self.stats.take_entry(self.reader.blocks()))?;
        add_entry(&mut self.logs, Head::Hot, &Entry::End)?;
        let hot = self.logs.hot();
        hot.set_in_transaction(false);
        hot.set_length(LogLength { entry_bytes: 0, ..hot.length() });
        self.sync()?;

        self.state = State::at(&commit, self.dimensions.node_size());
        (self.history.has_committed, self.history.moved_since_commit) = (true, 0);
        self.published.set(Some(&self.state));
        Ok(())
    }

    fn log_block_usage(&mut self) -> Result<()> {
        let mut lebs = self.logs.usage().lebs().peekable();
        while let Some(first) = lebs.next() {
            let (usage, mut count) = (self.logs.usage(), 1);
            let used = usage.used(first);
            while lebs.next_if(|leb| usage.used(*leb) == used).is_some() {
                count += 1;
            }
            if used.live > 0 {
                add_entry(&mut self.logs, Head::Hot, &Entry::Uses(first, count, used))?;
            }
        }
        Ok(())
    }

    /// Makes dirty the nodes of the index blocks that should go, as far as there is room.
    fn compact_index(&mut self) -> Result<()> {
        if let Some(damaged) = self.reader.take_damaged_nodes() {
            let before = self.logs.usage().used(damaged).live;
            if !self.evacuate(damaged)? && self.logs.usage().used(damaged).live < before {
                self.reader.note_damaged_nodes(damaged);
            }
        }
        while let Some(victim) = index_victim(&self.accounts()) {
            if !self.evacuate(victim)? {
                break;
            }
        }
        Ok(())
    }

    /// Makes the nodes of one block dirty, and says whether that left nothing live in it.
    pub(super) fn evacuate(&mut self, victim: Leb) -> Result<bool> {
        if self.logs.open_blocks().contains(&Some(victim)) {
            Head::OF_INDEX.into_iter().try_for_each(|head| self.logs.close(head))?;
        }
        let mut changes = self.state.begin(&self.reader);
        let affordable = self.accounts().affordable_dirty_bytes();
        let walked = self.state.tree().walk(&*self.reader, &mut |node| {
            let fits = changes.tree().dirty_bytes() + self.dimensions.path_bytes() <= affordable;
            if fits && node.at.is_some_and(|at| at.lebs.contains(&victim)) {
                changes.touch(node)?;
            }
            Ok(())
        });
        match walked {
            Ok(()) if changes.tree().dirty_bytes() <= affordable => {}
            Err(Error::Device) => return Err(Error::Device),
            // Here a commit that frees no index block would eat into the floor.
            Err(Error::NoMemory) if self.dimensions.is_tight => return Err(Error::NoMemory),
            // The commit can do without.
            _ => return Ok(false),
        }
        self.state.apply(changes, self.logs.usage_mut());
        Ok(self.logs.usage().used(victim).live == 0)
    }
}
