// SPDX-License-Identifier: GPL-2.0

//! Changing the content of regular files: what a change needs, and its transaction.

use super::blocks::{account, block_start, whole_blocks, EXTENT_BYTES};
use super::data::{range_of, write_run};
use super::{inodes, releases, Ffs};
use crate::afs::{Change, Inode, BLOCK, MAX_SIZE};
use crate::error::{Error, Result};
use crate::format::Payload;
use crate::store::{Needs, Priority, Store, Transaction};
use crate::units::Ino;
use core::ops::Range;

/// Runs `change` on a regular file, and says whether that may have released shares.
fn modify_file(
    txn: &mut dyn Transaction,
    ino: Ino,
    change: impl FnOnce(&mut dyn Transaction, &mut Inode) -> Result<()>,
) -> Result<bool> {
    let old = inodes::load_regular(txn.items(), ino)?;
    let mut new = old;
    change(txn, &mut new)?;
    if new != old {
        inodes::save(txn, &new)?;
    }
    Ok(old.shares_end > 0 || new.content != old.content || new.shares_end > 0)
}

impl<S: Store> Ffs<S> {
    /// Runs `change` on a regular file as one transaction of any size, and then frees what no file shows
    /// any more.
    pub(super) fn change_file(
        &self,
        ino: Ino,
        needs: Needs,
        change: impl FnOnce(&mut dyn Transaction, &mut Inode) -> Result<()> + Send,
    ) -> Result<()> {
        if self.store.update_many(needs, |txn| modify_file(txn, ino, change))? {
            releases::release_if_possible(&self.store);
        }
        Ok(())
    }

    pub(super) fn change_content(&self, ino: Ino, change: &Change<'_>) -> Result<()> {
        let runs = || change.runs.iter().filter(|run| !run.bytes.is_empty());
        let end = runs().map(|run| range_of(run).end).chain(change.grow).max().unwrap_or(0);
        if end > MAX_SIZE {
            return Err(Error::TooBig);
        }
        let mut priority = Priority::Always;
        for range in runs().map(range_of).filter(|_| !change.budgeted) {
            let is_kept = change.truncate_to.is_none_or(|truncate_to| range.end <= truncate_to);
            let own =
                if is_kept { self.priority_of_write(ino, &range)? } else { Priority::Content };
            priority = priority.min(own);
        }
        let mut needs = Needs::small(priority);
        let shares_end = match change.unshared {
            true => 0,
            false => self.store.view(|items| inodes::load(items, ino))?.shares_end,
        };
        for range in runs().map(range_of) {
            // A write may have to copy the blocks that it touches, and to release each.
            let may_share = block_start(range.start) < shares_end;
            let range = if may_share { whole_blocks(&range) } else { range };
            let len = range.end - range.start;
            needs.content += len;
            needs.items += EXTENT_BYTES * if may_share { 2 + len / BLOCK } else { 1 };
        }
        let apply = |txn: &mut dyn Transaction, inode: &mut Inode| {
            if let Some(truncate_to) = change.truncate_to {
                let removed = txn.punch(inode.content, truncate_to..u64::MAX)?;
                account(inode, 0, removed);
                releases::hide_from(txn, inode, truncate_to)?;
                inode.size = inode.size.min(truncate_to);
            }
            runs().try_for_each(|run| write_run(txn, inode, run))?;
            if let Some(lost) = change.lost {
                txn.lose(inode.content, lost.clone())?;
            }
            inode.size = inode.size.max(end);
            inode.times = change.times.unwrap_or(inode.times);
            Ok(())
        };
        if self.store.update(needs, |txn| modify_file(txn, ino, apply))? {
            releases::release_if_possible(&self.store);
        }
        Ok(())
    }

    /// How far a write may go when space is short. A reservation pays for the first write to each
    /// of its blocks. Later ones may cost more than is left of it, and so can use only the slack.
    pub(super) fn priority_of_write(&self, ino: Ino, range: &Range<u64>) -> Result<Priority> {
        let blocks = whole_blocks(range);
        let (mut in_range, mut in_blocks) = (0u64, 0u64);
        self.store.view(|items| {
            items.extents(inodes::load(items, ino)?.content, &blocks, &mut |extent| {
                if extent.payload == Payload::Reserved {
                    let overlap = |range| extent.within(range).map_or(0, |part| part.bytes());
                    in_range = in_range.saturating_add(overlap(range));
                    in_blocks = in_blocks.saturating_add(overlap(&blocks));
                }
                Ok(true)
            })
        })?;
        Ok(if in_blocks >= blocks.end - blocks.start {
            Priority::Always
        } else if in_range > 0 && in_range.saturating_add(BLOCK) > range.end - range.start {
            Priority::Rearrange
        } else {
            Priority::Content
        })
    }
}
