// SPDX-License-Identifier: GPL-2.0

//! What the writer of a [tight](crate::format::Superblock::is_tight) volume should do next. Here
//! the rest of an open block counts, and so does the garbage in it.

use super::accounts::Accounts;
use super::goal::{Goal, Outcome, Progress, Step, Work};
use super::victim::data_victim;
use crate::error::{Error, Result};
use crate::store::log::{Head, Log};

/// The most that the entry for a move takes in the journal, with its backup copy.
const MOVE_BYTES: u64 = 64;

/// The blocks that a transaction opens.
fn blocks_to_open(accounts: &Accounts<'_>, goal: &Goal) -> u32 {
    accounts.blocks_for_entries(goal.log_bytes)
        + accounts.blocks_to_open(accounts.cold_log, goal.cold_bytes)
}

pub(super) fn next_step(accounts: &Accounts<'_>, goal: &Goal, progress: &Progress) -> Step {
    let debt = accounts.journal_debt().max((goal.data_head == Some(Head::Hot)).into());
    let kept = accounts.kept_free_when_tight(goal.item_bytes) + debt;
    if accounts.free_blocks() >= (kept + blocks_to_open(accounts, goal)).saturating_add(goal.blocks)
    {
        return Step::Stop(Outcome::Enough);
    }
    let work = work_toward(accounts, goal, progress).filter(|_| !progress.is_exhausted(accounts));
    work.map_or(Step::Stop(Outcome::TooLittle), Step::Do)
}

fn work_toward(accounts: &Accounts<'_>, goal: &Goal, progress: &Progress) -> Option<Work> {
    let usage = accounts.usage;
    if usage.emptied() > 0 {
        return Some(Work::FreeEmptied);
    }
    let may_commit = progress.may_commit() && accounts.can_commit();
    let may_restart = progress.may_commit() && accounts.can_commit_within(1);
    if may_commit && commit_comes_first(accounts) {
        return Some(Work::Commit);
    }
    let head = accounts.hot_log.leb();
    let head_has_data = head.is_some_and(|leb| usage.used(leb).live > 0);
    let is_short = accounts.blocks_for_entries(goal.log_bytes) > 0;
    if may_restart && is_short && !head_has_data && !accounts.journal_head_is_new() {
        return Some(Work::RestartJournal);
    }

    if resumes_cold_log(accounts) {
        return Some(Work::ResumeColdLog);
    }

    // The rest of the journal's head is of no use to data that goes elsewhere.
    let garbage_in = |log: &Log, counts_rest: bool| {
        let gain = u64::from(usage.gain(log.leb()?));
        Some(gain.saturating_sub(if counts_rest { 0 } else { log.bytes_left() }))
    };
    let closed = data_victim(accounts, false).map(|leb| (usage.gain(leb).into(), leb));
    let cold = garbage_in(accounts.cold_log, false).zip(accounts.cold_log.leb());
    // Below the floor, collection is the only way back up.
    let may_collect = accounts.free_blocks() > accounts.blocks_for_entries(0);
    let collections = [closed, cold].into_iter().flatten().filter(|_| may_collect);
    let in_journal = accounts.closed_journal().map(|leb| u64::from(usage.gain(leb))).max();
    let in_head = garbage_in(accounts.hot_log, goal.data_head != Some(Head::Hot));
    // What takes a commit before it can be collected counts half.
    let commits = [
        in_journal.filter(|_| may_commit).map(|gain| (gain.div_ceil(2), Work::Commit)),
        (in_head.filter(|_| may_restart && head_has_data))
            .map(|gain| (gain.div_ceil(2), Work::RestartJournal)),
    ];
    let collections = collections.map(|(gain, leb)| (gain, Work::Collect(leb)));
    let choices = collections.chain(commits.into_iter().flatten());
    choices.filter(|(gain, _)| *gain > 0).max_by_key(|(gain, _)| *gain).map(|(_, work)| work)
}

/// Whether [`Work::ResumeColdLog`] has yet to come before a collection.
pub(super) fn resumes_cold_log(accounts: &Accounts<'_>) -> bool {
    !accounts.history.has_resumed_cold_log && accounts.cold_log.leb().is_none()
}

/// Whether a commit frees blocks by itself, or makes collection safe.
fn commit_comes_first(accounts: &Accounts<'_>) -> bool {
    let has_dirty_pair = accounts.dirty_bytes > 0 && !accounts.index_fits_one_pair(0);
    accounts.closed_journal().any(|leb| accounts.usage.used(leb).live == 0)
        || accounts.index_blocks() > accounts.index_allowance()
        || (!accounts.can_collect() && (has_dirty_pair || accounts.closed_journal().count() > 0))
}

/// Moves that ran over the end of the journal's head would keep a block of the floor.
pub(super) fn journal_for_moves(accounts: &Accounts<'_>, moves: usize) -> Option<Work> {
    let opened = accounts.blocks_for_entries(moves as u64 * MOVE_BYTES);
    let is_short = opened > 0 && accounts.free_blocks() < accounts.blocks_to_collect() + opened;
    (is_short && !accounts.journal_head_is_new() && accounts.can_commit_within(1))
        .then_some(Work::RestartJournal)
}

pub(super) fn while_collecting(
    accounts: &Accounts<'_>,
    next: usize,
    left: usize,
) -> Result<Option<Work>> {
    if let Some(work) = journal_for_moves(accounts, next) {
        return Ok(Some(work));
    }
    if accounts.free_blocks() < accounts.blocks_for_entries(next as u64 * MOVE_BYTES) {
        return Err(Error::NoSpace);
    }
    let free = accounts.free_blocks().saturating_sub(accounts.journal_debt());
    let floor_after = |touched| accounts.floor(touched, 0);
    // The victim is one more free block by the time that the rest is durable.
    let rest_fits = free + 1 >= floor_after(left as u64 * accounts.dimensions.path_bytes());
    let next_fits = free.max(floor_after(0)) >= floor_after(accounts.step_bytes());
    let helps = accounts.dirty_bytes > 0 || accounts.index_blocks() > accounts.index_allowance();
    Ok((!rest_fits && !next_fits && helps && accounts.can_commit()).then_some(Work::Commit))
}

/// Deleting may use the very last blocks, since nothing else gains any. Content that was promised
/// its space may use all but the floor.
pub(super) fn last_resort(accounts: &Accounts<'_>, goal: &Goal) -> Result<()> {
    let (free, opened) = (accounts.free_blocks(), blocks_to_open(accounts, goal));
    match goal.data_head {
        Some(_) if free >= opened + accounts.floor(0, 0) + goal.blocks => Ok(()),
        None if free >= accounts.blocks_to_open(accounts.hot_log, goal.log_bytes) => Ok(()),
        None if accounts.supply.is_worn_out => Err(Error::WornOut),
        _ => Err(Error::NoSpace),
    }
}
