// SPDX-License-Identifier: GPL-2.0

//! Making sure of free blocks, by doing what the policy says until it says to stop.

use super::writer::Writer;
use crate::ebm::BlockWrite;
use crate::error::{Error, Result};
use crate::store::api::{Needs, Priority};
use crate::store::log::{BlockKind, Head};
use crate::store::policy::{self, Goal, Outcome, Progress, Step, Work};
use crate::units::Leb;

impl<B: BlockWrite> Writer<B> {
    /// Makes room for a transaction. False means that it has collected a block, and that the caller
    /// should let other writers in and then ask again.
    pub(crate) fn make_room(&mut self, needs: &Needs, is_large: bool) -> Result<bool> {
        if self.dimensions.is_tight {
            // The last transaction may have filled cold blocks, or scrubbing may have closed one.
            self.logs.turn_to_data(BlockKind::NewData);
        }
        if policy::commit_is_due(&self.accounts()) {
            self.commit_if_possible()?;
        }
        let mut goal = Goal::of(needs, &self.accounts())?;
        if is_large {
            goal = goal.when_large(&self.accounts());
        }
        self.packer.set_head(goal.data_head.unwrap_or(Head::Hot));
        match self.reclaim(&goal)? {
            Outcome::Enough | Outcome::NothingCheap => return Ok(true),
            Outcome::Pause => return Ok(false),
            Outcome::TooLittle => {}
        }
        if needs.priority == Priority::Always && needs.content == 0 {
            self.take_reserve_if_stuck();
        }
        match policy::last_resort(&self.accounts(), needs, &goal) {
            Err(Error::WornOut) => Err(self.logs.fail(Error::WornOut)),
            allowed => allowed.map(|()| true),
        }
    }

    /// Says whether there is a block to spare, for work that can do without one.
    pub(super) fn make_room_for_a_block(&mut self) -> Result<bool> {
        match self.reclaim(&Goal::small(&self.accounts())) {
            Err(Error::NoMemory) => Ok(false),
            reclaimed => reclaimed.map(|outcome| outcome != Outcome::TooLittle),
        }
    }

    /// The same for one record. A mount and an unmount with no change must not eat into what the
    /// next mount needs.
    pub(super) fn make_room_for_a_record(&mut self) -> Result<bool> {
        let has_room = self.logs.hot().leb().is_some() && !self.dimensions.is_tight;
        Ok(has_room || self.make_room_for_a_block()?)
    }

    /// Commits if that makes the room larger.
    pub(crate) fn commit_for_room(&mut self) -> Result<()> {
        if self.accounts().commit_gives_room() {
            self.commit_if_possible()?;
        }
        Ok(())
    }

    /// Frees one block, and says whether there was any to gain from.
    pub(crate) fn collect_best(&mut self) -> Result<bool> {
        self.perform_and_free(policy::collection_step(&self.accounts()))
    }

    /// Empties and frees one data block, even if that gains nothing, provided there is room to.
    pub(crate) fn collect_block(&mut self, leb: Leb) -> Result<()> {
        self.make_room_for_a_block()?;
        let is_resumed = self.dimensions.is_tight && self.logs.get(Head::Cold).leb() == Some(leb);
        let has_data = is_resumed || self.logs.usage().kind(leb) == BlockKind::Data;
        let can = has_data && self.accounts().can_collect();
        self.perform_and_free(can.then_some(Work::Collect(leb))).map(drop)
    }

    /// Does work that no transaction waits for, and says whether there was any.
    pub(super) fn perform_and_free(&mut self, work: Option<Work>) -> Result<bool> {
        let Some(work) = work else { return Ok(false) };
        self.perform(work)?;
        if let Work::Collect(_) = work {
            self.free_emptied()?;
        }
        Ok(true)
    }

    /// The last resort of a worn-out volume: it takes the blocks of safe sync's reserve.
    pub(super) fn take_reserve_if_stuck(&self) {
        if self.accounts().is_stuck() {
            self.reader.blocks().donate_reserve();
        }
    }

    fn reclaim(&mut self, goal: &Goal) -> Result<Outcome> {
        let mut progress = Progress::default();
        loop {
            let accounts = self.accounts();
            match policy::next_step(&accounts, goal, &progress) {
                Step::Do(work) => {
                    let index_blocks = accounts.index_blocks();
                    self.perform(work)?;
                    progress.note(work, index_blocks, &self.accounts());
                }
                Step::Stop(outcome) => {
                    if outcome == Outcome::NothingCheap {
                        self.history.nothing_cheap_at = Some(accounts.supply.next_seq);
                    }
                    return Ok(outcome);
                }
            }
        }
    }

    fn perform(&mut self, work: Work) -> Result<()> {
        match work {
            Work::Commit | Work::RestartJournal => self.commit_as(work),
            Work::Collect(victim) => self.collect(victim),
            Work::ResumeColdLog => self.resume_cold_log(),
            Work::FreeEmptied => self.free_emptied(),
        }
    }
}
