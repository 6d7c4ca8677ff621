// SPDX-License-Identifier: GPL-2.0

//! A transaction while it is being made. Its entries go to the hot log as they come, and its last
//! entry says whether they count.

use super::extents::add_entry;
use super::nodes::EarlyWrites;
use super::pack::Packer;
use super::writer::Writer;
use crate::ebm::BlockWrite;
use crate::error::{Error, Result};
use crate::format::{Extent, Key, Payload};
use crate::platform::monotonic_ms;
use crate::store::api::{Compress, Items, SnapshotEdit, Transaction};
use crate::store::log::{Head, Logs};
use crate::store::read::Snapshot;
use crate::store::state::{Changes, Entry};
use crate::units::Ino;
use core::ops::Range;

/// The hot log is synced at least this often, which bounds what a mount reads in vain.
const MOST_UNSYNCED_BLOCKS: u32 = 8;

/// Whose a transaction is. Safe sync has no need to save the store's own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Author {
    User,
    Store,
}

pub(super) struct OpenTransaction<'a, 'w, B> {
    changes: Changes<'a, B>,
    logs: &'w mut Logs<B>,
    packer: &'w mut Packer,
    user_bytes: u64,
    /// Only a large transaction has these, and it logs no changes.
    early_writes: Option<&'w EarlyWrites>,
}

impl<B: BlockWrite> Writer<B> {
    /// Runs a user's transaction, for which there is room. Its frame is large, and must not be on
    /// the stack while room is made.
    #[inline(never)]
    pub(crate) fn update<T>(
        &mut self,
        change: impl FnOnce(&mut dyn Transaction) -> Result<T>,
    ) -> Result<T> {
        self.last_update_ms = monotonic_ms();
        let result = self.transact(Author::User, |txn| txn.run(change))?;
        let stats_are_due = self.stats.are_due(self.last_update_ms) && !self.logs.hot().is_synced();
        if stats_are_due && self.accounts().spare_blocks() > 0 {
            self.record_stats()?;
        }
        if self.logs.hot().unsynced_blocks() > MOST_UNSYNCED_BLOCKS {
            self.sync()?;
        }
        Ok(result)
    }

    /// Logs the lifetime statistics, in a transaction of their own.
    pub(super) fn record_stats(&mut self) -> Result<()> {
        let entry = self.stats.take_entry(self.reader.blocks());
        self.transact(Author::Store, |txn| txn.log(&entry))
    }

    /// Runs an ordinary transaction, and publishes its result if it succeeds.
    pub(super) fn transact<T>(
        &mut self,
        author: Author,
        change: impl FnOnce(&mut OpenTransaction<'_, '_, B>) -> Result<T>,
    ) -> Result<T> {
        let Self { reader, state, logs, packer, .. } = self;
        if logs.hot().is_synced() {
            self.unsynced_since_ms = monotonic_ms();
        }
        let logged_before = logs.hot().length().entry_bytes;
        logs.hot().set_in_transaction(true);
        let mut txn = OpenTransaction::new(state.begin(reader), logs, packer, None);
        let result = change(&mut txn);

        let (changes, user_bytes) = txn.finish();
        let has_logged = logs.hot().length().entry_bytes != logged_before;
        if has_logged {
            add_entry(logs, Head::Hot, if result.is_ok() { &Entry::End } else { &Entry::Abort })?;
        }
        logs.hot().set_in_transaction(false);
        if has_logged && result.is_ok() {
            state.apply(changes, logs.usage_mut());
            if author == Author::User {
                logs.copy_tail();
            }
            self.published.set(Some(state));
            self.stats.count_written(user_bytes);
        }
        result
    }
}

impl<'a, 'w, B: BlockWrite> OpenTransaction<'a, 'w, B> {
    pub(super) fn new(
        changes: Changes<'a, B>,
        logs: &'w mut Logs<B>,
        packer: &'w mut Packer,
        early_writes: Option<&'w EarlyWrites>,
    ) -> Self {
        Self { changes, logs, packer, user_bytes: 0, early_writes }
    }

    /// Makes a user's changes. Data in the cold log is durable before the transaction ends, since
    /// neither readers nor safe sync see that log's buffer.
    pub(super) fn run<T>(
        &mut self,
        change: impl FnOnce(&mut dyn Transaction) -> Result<T>,
    ) -> Result<T> {
        let result = change(self)?;
        if self.packer.head() == Head::Cold {
            self.logs.sync(Head::Cold)?;
        }
        Ok(result)
    }

    /// Its changes, and how many bytes of file data it has written.
    pub(super) fn finish(self) -> (Changes<'a, B>, u64) {
        (self.changes, self.user_bytes)
    }

    /// Puts an extent whose bytes, if it has any, are already stored.
    pub(super) fn place(&mut self, extent: &Extent) -> Result<u64> {
        self.apply(&Entry::Put(extent.key(), &extent.encode()))
    }

    fn apply(&mut self, entry: &Entry<'_>) -> Result<u64> {
        // Only before a change to the tree, so that the commit finds a dirty root.
        if let (Some(early), Entry::Put(..) | Entry::Remove(_)) = (self.early_writes, entry) {
            early.store_if_due(&mut self.changes, self.logs)?;
        }
        let removed = self.changes.apply(entry)?;
        self.log(entry).map(|()| removed)
    }

    fn log(&mut self, entry: &Entry<'_>) -> Result<()> {
        match self.early_writes {
            Some(_) => Ok(()),
            None => add_entry(self.logs, Head::Hot, entry),
        }
    }
}

impl<B: BlockWrite> Transaction for OpenTransaction<'_, '_, B> {
    fn items(&self) -> &dyn Items {
        &self.changes
    }

    fn with_snapshot(&mut self, edit: &mut SnapshotEdit<'_>) -> Result<()> {
        let (reader, tree) = (self.changes.reader(), &self.changes.tree().clone());
        edit(&Snapshot { reader, tree }, self)
    }

    fn unused_ino(&self) -> Result<Ino> {
        let last = self.changes.totals().last_ino;
        (last < Ino::LAST).then(|| Ino(last.0 + 1)).ok_or(Error::NoSpace)
    }

    fn new_object(&mut self) -> Result<Ino> {
        let object = self.unused_ino()?;
        self.apply(&Entry::Take(object)).map(|_| object)
    }

    fn put(&mut self, key: Key, value: &[u8]) -> Result<()> {
        self.apply(&Entry::Put(key, value)).map(drop)
    }

    fn remove(&mut self, key: Key) -> Result<()> {
        self.apply(&Entry::Remove(key)).map(drop)
    }

    fn write_data(
        &mut self,
        ino: Ino,
        offset: u64,
        bytes: &[u8],
        compress: Compress,
    ) -> Result<u64> {
        let (mut done, mut replaced) = (0, 0);
        while done < bytes.len() {
            let at = offset + done as u64;
            let extent = self.packer.pack(self.logs, ino, at, &bytes[done..], compress)?;
            replaced += match self.packer.head() {
                Head::Hot => self.changes.place(&extent)?,
                _ => self.place(&extent)?,
            };
            done += extent.bytes() as usize;
        }
        self.user_bytes += done as u64;
        Ok(replaced)
    }

    fn reserve(&mut self, ino: Ino, range: Range<u64>) -> Result<u64> {
        self.place(&Extent { ino, range, payload: Payload::Reserved, generation: 0 })
    }

    fn lose(&mut self, ino: Ino, range: Range<u64>) -> Result<()> {
        self.place(&Extent { ino, range, payload: Payload::Lost, generation: 0 }).map(drop)
    }

    fn punch(&mut self, ino: Ino, range: Range<u64>) -> Result<u64> {
        let entry = Entry::Punch(ino, range);
        let removed = self.changes.apply(&entry)?;
        if removed > 0 {
            self.log(&entry)?;
        }
        Ok(removed)
    }
}
