// SPDX-License-Identifier: GPL-2.0

//! What the writer should do next: before a transaction, while idle, and at an unmount.

use super::accounts::Accounts;
use super::dimensions::{table_bytes, COLLECT, COMPACT};
use super::goal::{Goal, Outcome, Progress, Step, Work};
use super::tight;
use super::victim::data_victim;
use crate::error::{Error, Result};
use crate::store::api::{Needs, Priority};
use crate::store::log::BlockKind;
use crate::store::read::max_record_body;
use crate::store::state::Entry;
use crate::units::Leb;

/// These bound what a replay reads, and the memory that dirty nodes take.
const MOST_RECORDS: u32 = 4096;
const LEAST_ENTRY_BYTES: u64 = 512 << 10;
const MOST_ENTRY_BYTES: u64 = 1 << 20;
const MOST_DIRTY_BYTES: u64 = 2 << 20;
/// An idle volume keeps no more dirty nodes than this.
const DIRTY_BYTES_WHEN_IDLE: u64 = 128 << 10;
/// An unmount commits if the journal is longer than this, so that the next mount reads little.
const RECORDS_AT_UNMOUNT: u32 = 96;
const BLOCKS_AT_UNMOUNT: u32 = 8;

/// The next step toward a goal.
pub(crate) fn next_step(accounts: &Accounts<'_>, goal: &Goal, progress: &Progress) -> Step {
    let Accounts { usage, history, dimensions, .. } = *accounts;
    if dimensions.is_tight {
        return tight::next_step(accounts, goal, progress);
    }
    let (free, kept) = (accounts.free_blocks(), accounts.kept_free(goal.item_bytes));
    let (enough, emptied) = (free >= kept.saturating_add(goal.blocks), usage.emptied());
    if enough && free - kept - goal.blocks + emptied.min(goal.ahead / 2) >= goal.ahead {
        return Step::Stop(Outcome::Enough);
    }
    if progress.is_exhausted(accounts) {
        return Step::Stop(if enough { Outcome::Enough } else { Outcome::TooLittle });
    }
    // Freeing takes a sync, so several blocks wait for one.
    if emptied > 0 && (!enough || emptied > goal.ahead / 2) {
        return Step::Do(Work::FreeEmptied);
    }
    // The search looks at every block, so a fruitless one holds until another block is written.
    if enough && history.nothing_cheap_at == Some(accounts.supply.next_seq) {
        return Step::Stop(Outcome::Enough);
    }
    if enough && progress.has_collected {
        return Step::Stop(Outcome::Pause);
    }
    let is_desperate = free + COLLECT <= kept;
    let victim = data_victim(accounts, !is_desperate).filter(|_| accounts.can_collect());
    let is_cheap = |leb| u64::from(usage.gain(leb)) >= dimensions.block_bytes() / 16;
    if enough && !victim.is_some_and(is_cheap) {
        return Step::Stop(Outcome::NothingCheap);
    }
    // Power cuts in the middle of collection leave blocks that only a commit frees.
    let commit_first = (is_desperate && !history.has_committed)
        || victim.is_none_or(|victim| commit_pays(accounts, victim));
    if commit_first && progress.may_commit() && accounts.can_commit() {
        return Step::Do(Work::Commit);
    }
    victim.map_or(Step::Stop(Outcome::TooLittle), |victim| Step::Do(Work::Collect(victim)))
}

/// Garbage in the journal and dirty nodes take space that collection could use, and so make it
/// move more. A commit pays once that extra has come to what the commit itself writes.
fn commit_pays(accounts: &Accounts<'_>, victim: Leb) -> bool {
    let Accounts { usage, dimensions, dirty_bytes, .. } = *accounts;
    let gains = |kind| -> u64 {
        let closed = usage.of_kind(kind).filter(|leb| accounts.hot_log.leb() != Some(*leb));
        closed.map(|leb| u64::from(usage.gain(leb))).sum()
    };
    let table = table_bytes(usage.in_use(), dimensions.layout);
    let index = accounts.index_blocks() + dimensions.node_blocks(dirty_bytes);
    let excess = u64::from(index.saturating_sub(accounts.index_allowance()));
    let withheld =
        (gains(BlockKind::Journal) + excess * dimensions.block_bytes()).saturating_sub(table);
    let moved = accounts.history.moved_since_commit + u64::from(usage.used(victim).live);
    moved.saturating_mul(withheld)
        > (2 * dirty_bytes + table).saturating_mul(2 * gains(BlockKind::Data))
}

/// Whether a transaction may run although its goal was missed. One that frees space, or was
/// promised it, may use the blocks that are kept for collection. [`Error::WornOut`] means that the
/// volume has to stop.
pub(crate) fn last_resort(accounts: &Accounts<'_>, needs: &Needs, goal: &Goal) -> Result<()> {
    if needs.priority != Priority::Always {
        return Err(Error::NoSpace);
    }
    if accounts.dimensions.is_tight {
        return tight::last_resort(accounts, goal);
    }
    let (free, is_worn_out) = (accounts.free_blocks(), accounts.supply.is_worn_out);
    if is_worn_out && needs.content == 0 {
        // Only deleting can make up for the lost blocks, so it may use the very last.
        let fits = free >= goal.blocks || accounts.hot_log.bytes_left() >= goal.log_bytes;
        return fits.then_some(()).ok_or(Error::WornOut);
    }
    // Content was promised its space before the blocks were lost, and now waits for a deletion.
    let kept = accounts.next_commit_blocks() + if is_worn_out { COLLECT + COMPACT } else { 0 };
    (free >= goal.blocks.saturating_add(kept)).then_some(()).ok_or(Error::NoSpace)
}

/// What has to come before a collection copies so many extents.
pub(crate) fn before_collecting(accounts: &Accounts<'_>, extents: usize) -> Option<Work> {
    accounts.dimensions.is_tight.then(|| tight::journal_for_moves(accounts, extents)).flatten()
}

/// Whether a collection makes all its moves in one transaction. If that fails for want of memory, it
/// then keeps no block that it has borrowed.
pub(crate) fn collects_at_once(accounts: &Accounts<'_>) -> bool {
    accounts.dimensions.is_tight && accounts.index_fits_one_pair(0)
}

/// What has to come before the next transaction of a collection, which makes `next` of the moves
/// that are `left`.
pub(crate) fn while_collecting(
    accounts: &Accounts<'_>,
    next: usize,
    left: usize,
) -> Result<Option<Work>> {
    if accounts.dimensions.is_tight {
        return tight::while_collecting(accounts, next, left);
    }
    Ok((!accounts.can_go_on_collecting()).then_some(Work::Commit))
}

/// Whether the journal has reached its limits.
pub(crate) fn commit_is_due(accounts: &Accounts<'_>) -> bool {
    has_reached_limits(accounts, 1)
}

/// Whether the journal is long enough to slow the next mount.
pub(crate) fn commit_is_due_at_unmount(accounts: &Accounts<'_>) -> bool {
    let blocks = accounts.usage.count(BlockKind::Journal);
    accounts.hot_log.length().records > RECORDS_AT_UNMOUNT + table_records(accounts)
        || blocks > BLOCKS_AT_UNMOUNT + accounts.dimensions.table_blocks
}

fn has_reached_limits(accounts: &Accounts<'_>, divided_by: u32) -> bool {
    let (dimensions, length) = (accounts.dimensions, accounts.hot_log.length());
    let blocks = accounts.usage.count(BlockKind::Journal).saturating_sub(dimensions.table_blocks);
    // Nodes are larger in memory, where their keys are whole.
    let dirty = accounts.dirty_bytes * 9 / 8;
    // Changes that are scattered over many nodes, as in a large directory, commit less often.
    let entry_bytes = dirty.clamp(LEAST_ENTRY_BYTES, MOST_ENTRY_BYTES);
    blocks >= (dimensions.journal_blocks / divided_by).max(2)
        || length.records >= MOST_RECORDS / divided_by + table_records(accounts)
        || length.entry_bytes >= entry_bytes / u64::from(divided_by)
        || dirty >= MOST_DIRTY_BYTES / u64::from(divided_by)
}

/// About how many records a commit's table of block usage has.
fn table_records(accounts: &Accounts<'_>) -> u32 {
    let bytes = accounts.usage.in_use() as usize * Entry::MAX_USES;
    (bytes / max_record_body(accounts.dimensions.layout)) as u32
}

/// The work that gains a block soonest, whatever it costs.
pub(crate) fn collection_step(accounts: &Accounts<'_>) -> Option<Work> {
    let victim = data_victim(accounts, false).filter(|_| accounts.can_collect());
    if victim.is_some() && accounts.dimensions.is_tight && tight::resumes_cold_log(accounts) {
        return Some(Work::ResumeColdLog);
    }
    victim.map(Work::Collect).or((accounts.usage.emptied() > 0).then_some(Work::FreeEmptied))
}

/// Work for an idle volume, which a later writer would otherwise wait for.
pub(crate) fn idle_step(accounts: &Accounts<'_>) -> Option<Work> {
    // With no block to spare, what a commit or a sync writes would only call for more work.
    let spare = accounts.spare_blocks();
    if spare > 0 && has_reached_limits(accounts, 2) {
        return Some(Work::Commit);
    }
    if spare > 0 && accounts.usage.emptied() > 0 {
        return Some(Work::FreeEmptied);
    }
    let is_cheap = |leb| accounts.usage.gain(leb) >= accounts.dimensions.layout.bytes() / 4;
    let is_short = spare < (accounts.supply.capacity / 32).max(2);
    let collects = is_short && data_victim(accounts, false).is_some_and(is_cheap);
    // The commit comes last, since each collection makes nodes dirty again.
    let commits = spare > 0 && accounts.dirty_bytes > DIRTY_BYTES_WHEN_IDLE;
    collects.then(|| collection_step(accounts)).flatten().or(commits.then_some(Work::Commit))
}
