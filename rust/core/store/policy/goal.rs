// SPDX-License-Identifier: GPL-2.0

//! What a writer wants, and the kinds of work that lead there.

use super::accounts::Accounts;
use super::costs::{content_cost, SMALL_ITEMS};
use crate::error::{Error, Result};
use crate::store::api::Needs;
use crate::store::log::Head;
use crate::units::Leb;

/// Collection keeps up to this many more blocks free while that is cheap, so that it seldom has to
/// commit in the middle of a block.
const MOST_AHEAD: u32 = 8;
/// A tight volume puts data in its journal only while its room has this many blocks besides: one for
/// the journal's debt, and one that spares collection the last bytes of each block.
const ROOM_FOR_HOT_DATA: u32 = 2;

/// Something that leads to free blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Work {
    Commit,
    /// Leave the journal's head, and commit.
    RestartJournal,
    /// Move what is live out of a data block.
    Collect(Leb),
    /// Go on in the cold block that an earlier mount left.
    ResumeColdLog,
    /// Free the data blocks that have nothing live.
    FreeEmptied,
}

/// How the work toward a [`Goal`] ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Enough,
    /// Enough is free, and no block is worth collecting ahead of need.
    NothingCheap,
    /// Enough is free. There is more to do ahead of need, once other writers have had a turn.
    Pause,
    TooLittle,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Do(Work),
    Stop(Outcome),
}

/// The free blocks that a writer wants, besides those that are always kept free.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Goal {
    /// On a tight volume, not those that the logs open.
    pub(super) blocks: u32,
    /// What it will add to the hot log, to the cold one, and to the dirty nodes.
    pub(super) log_bytes: u64,
    pub(super) cold_bytes: u64,
    pub(super) item_bytes: u64,
    /// The log that takes its data, if it has any.
    pub(crate) data_head: Option<Head>,
    /// More blocks, as long as they are cheap.
    pub(super) ahead: u32,
}

impl Goal {
    /// Room for a few records, or for a commit.
    pub(crate) fn small(accounts: &Accounts<'_>) -> Self {
        let blocks = if accounts.dimensions.is_tight { accounts.supply.donated } else { 1 };
        Self { blocks, log_bytes: 0, cold_bytes: 0, item_bytes: 0, data_head: None, ahead: 0 }
    }

    /// What a transaction wants.
    pub(crate) fn of(needs: &Needs, accounts: &Accounts<'_>) -> Result<Self> {
        let dimensions = accounts.dimensions;
        let pages = 2 * u64::from(dimensions.layout.page_size);
        let log_bytes = content_cost(needs.content) + needs.items * 5 / 2 + SMALL_ITEMS + pages;
        let blocks = u32::try_from(log_bytes.div_ceil(dimensions.block_bytes()));
        // The blocks that safe sync has donated are for deleting alone.
        let donated = if needs.content > 0 { accounts.supply.donated } else { 0 };
        let untouched = accounts.index_bytes().saturating_sub(accounts.step_bytes());
        let touched = needs.places.saturating_mul(dimensions.path_bytes()).min(untouched);
        // Large writes collect further ahead, so that a small sync seldom has to collect.
        let ahead = (dimensions.blocks / 128).min(MOST_AHEAD);
        let blocks = blocks.or(Err(Error::NoSpace))?;
        let goal = Self {
            blocks: match dimensions.is_tight {
                true => accounts.supply.donated,
                false => blocks.saturating_add(donated),
            },
            log_bytes,
            cold_bytes: 0,
            item_bytes: needs.items + touched,
            data_head: (needs.content > 0).then_some(Head::Hot),
            ahead: if needs.content < pages { ahead / 2 } else { ahead },
        };
        let wanted = (u64::from(blocks) + u64::from(ROOM_FOR_HOT_DATA)) * dimensions.block_bytes();
        if !dimensions.is_tight
            || needs.content == 0
            || accounts.total_and_room().1 >= wanted as i64
        {
            return Ok(goal);
        }
        let (cold_bytes, data_head) = (content_cost(needs.content) + pages, Some(Head::Cold));
        Ok(Self { log_bytes: log_bytes - needs.content, cold_bytes, data_head, ..goal })
    }

    /// The same for a large transaction. On a tight volume its commit can borrow from the floor only
    /// if it rewrites the whole index.
    pub(crate) fn when_large(self, accounts: &Accounts<'_>) -> Self {
        let commit = accounts.dimensions.commit_blocks(accounts.step_bytes() + self.item_bytes);
        let is_large = !accounts.index_fits_one_pair(self.item_bytes);
        let more = if accounts.dimensions.is_tight && is_large { commit } else { 0 };
        Self { blocks: self.blocks.saturating_add(more), ..self }
    }
}

/// What has been tried so far toward one [`Goal`]. It makes sure that the steps end.
#[derive(Default)]
pub(crate) struct Progress {
    steps: u32,
    fruitless_commits: u32,
    pub(super) has_collected: bool,
}

impl Progress {
    pub(super) fn is_exhausted(&self, accounts: &Accounts<'_>) -> bool {
        self.steps >= 2 * accounts.dimensions.blocks + 64
    }

    pub(super) fn may_commit(&self) -> bool {
        self.fruitless_commits < 2
    }

    /// Takes in work that was done while the index had `index_blocks`.
    pub(crate) fn note(&mut self, work: Work, index_blocks: u32, after: &Accounts<'_>) {
        self.steps += 1;
        match work {
            Work::Commit | Work::RestartJournal => {
                // Compacting the index can take several commits to free one pair of blocks.
                let is_compacting = after.index_blocks() > after.index_allowance();
                let has_shrunk = after.index_blocks() < index_blocks;
                self.fruitless_commits += u32::from(!has_shrunk && !is_compacting);
            }
            Work::Collect(_) => (self.fruitless_commits, self.has_collected) = (0, true),
            Work::ResumeColdLog | Work::FreeEmptied => {}
        }
    }
}
