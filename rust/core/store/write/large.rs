// SPDX-License-Identifier: GPL-2.0

//! Transactions that may change any number of items, in bounded memory.
//!
//! An ordinary transaction keeps its dirty nodes in memory until a later commit, and its entries in
//! the journal until a replay, so both grow with it. A *large* transaction logs no changes. It writes
//! its dirty nodes to the index logs whenever there are many, and takes effect through a commit of its
//! own. Until then no root on flash leads to those nodes, so a power cut or an error leaves only
//! garbage, as a cut in any commit does.
//!
//! It takes no budget for its items in advance. It fails if the free blocks run out, or if there is
//! no room at the end for what the index has really grown by.

use super::extents::add_entry;
use super::nodes::EarlyWrites;
use super::transaction::OpenTransaction;
use super::writer::Writer;
use crate::ebm::BlockWrite;
use crate::error::{Error, Result};
use crate::platform::monotonic_ms;
use crate::store::api::{Limits, Needs, Priority, Transaction};
use crate::store::index::Committer;
use crate::store::log::Head;
use crate::store::state::{Changes, Entry};

/// The default [`LargeLimit`].
const TRANSACTION_BYTES: u32 = 32 << 10;
/// A large transaction keeps dirty nodes of this many times the limit.
const DIRTY_FACTOR: u64 = 4;
/// A change far from the others counts like this many bytes of items.
const BYTES_FOR_A_PLACE: u64 = 512;

/// A transaction that needs more bytes of items than this is large.
#[derive(Clone, Copy)]
pub(crate) struct LargeLimit(u64);

impl LargeLimit {
    pub(crate) fn new(limits: &Limits) -> Self {
        Self(limits.transaction_bytes.unwrap_or(TRANSACTION_BYTES).into())
    }

    /// A large transaction can fail for lack of space, so one that must not is never large.
    pub(crate) fn is_exceeded_by(self, needs: &Needs) -> bool {
        let bytes = needs.items.max(needs.places.saturating_mul(BYTES_FOR_A_PLACE));
        bytes > self.0 && needs.priority != Priority::Always
    }
}

impl<B: BlockWrite> Writer<B> {
    /// Runs a large transaction. `may_grow` is asked for the bytes by which the index grows.
    #[inline(never)]
    pub(crate) fn update_large<T>(
        &mut self,
        limit: LargeLimit,
        change: impl FnOnce(&mut dyn Transaction) -> Result<T>,
        may_grow: &mut dyn FnMut(u64) -> Result<()>,
    ) -> Result<T> {
        let (in_use, was_dirty) = (self.logs.usage().in_use(), self.state.tree().dirty_bytes());
        let early_writes = EarlyWrites {
            dimensions: self.dimensions,
            most_dirty: DIRTY_FACTOR * limit.0,
            most_dirty_when_short: 2 * DIRTY_FACTOR * u64::from(TRANSACTION_BYTES),
            most_blocks: self.accounts().most_blocks_for_large_transaction(),
        };
        self.logs.hot().set_in_transaction(true);
        let changes = self.state.begin(&self.reader);
        let mut txn =
            OpenTransaction::new(changes, &mut self.logs, &mut self.packer, Some(&early_writes));
        let result = txn.run(change);

        let (mut changes, user_bytes) = txn.finish();
        // A replay must skip the entries of data that was written. Repair also learns from an abort
        // just before a commit that the entries before it are not the whole story.
        add_entry(&mut self.logs, Head::Hot, &Entry::Abort)?;
        self.logs.hot().set_in_transaction(false);
        self.last_update_ms = monotonic_ms();
        let ready = result.and_then(|result| {
            let dirty = changes.tree().dirty_bytes();
            let size = dirty.saturating_add_signed(changes.node_growth(self.logs.usage()));
            let is_whole = !self.accounts().can_commit_and_collect(dirty);
            if is_whole {
                self.make_all_dirty(&mut changes)?;
            }
            may_grow(size.saturating_sub(was_dirty))?;
            Ok((result, Committer::new(changes.tree())?, is_whole))
        });
        let (result, committer, is_whole) = match ready {
            Ok(ready) => ready,
            Err(error) => {
                drop(changes);
                // Only a commit frees index blocks.
                if self.logs.usage().in_use() > in_use && self.logs.failure().is_none() {
                    self.commit_if_possible()?;
                }
                return Err(error);
            }
        };
        self.state.apply(changes, self.logs.usage_mut());
        self.stats.count_written(user_bytes);
        if is_whole {
            Head::OF_INDEX.into_iter().try_for_each(|head| self.logs.close(head))?;
        }
        self.commit_with(committer).map(|()| result)
    }

    /// With no blocks to spare, the commit has to empty all those of the index.
    fn make_all_dirty(&self, changes: &mut Changes<'_, B>) -> Result<()> {
        let check = |changes: &Changes<'_, B>| {
            let fits = self.accounts().can_replace_index(changes.tree().dirty_bytes());
            fits.then_some(()).ok_or(Error::NoSpace)
        };
        check(changes)?;
        changes.tree().clone().walk(&*self.reader, &mut |node| match node.at {
            Some(_) => changes.touch(node),
            None => Ok(()),
        })?;
        check(changes)
    }
}
