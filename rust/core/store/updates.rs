// SPDX-License-Identifier: GPL-2.0

//! [`Journal`] as a [`Store`]. A transaction first takes its budget, then waits for the writer and
//! for free blocks, and then runs.

use super::api::{Items, Needs, Priority, Store, Transaction, Usage};
use super::journal::Journal;
use super::policy::{content_cost, needs_cost};
use super::write::{LargeLimit, Writer};
use crate::ebm::BlockWrite;
use crate::error::{Error, Result};
use crate::format::{Features, OwnSecret};
use crate::platform::yield_now;

/// A writer collects at most this many blocks ahead of need, and lets others in after each.
const MOST_PAUSES: u32 = 64;
/// More would make each clone cost more, and fewer would make maps more often.
const MOST_LOOSE_SHARES: u32 = 24;
/// Needs are the worst case, and about this many times what the items take as a rule.
const NEEDS_FACTOR: u64 = 4;

impl<B: BlockWrite> Journal<B> {
    /// Runs `work` once its needs have their budget and their free blocks.
    fn with_room<T: Send>(
        &self,
        needs: Needs,
        work: impl FnOnce(&mut Writer<B>) -> Result<T> + Send,
    ) -> Result<T> {
        let cost = needs_cost(&needs, &self.dimensions);
        self.status.promise(cost, needs.priority).or_else(|error| match error {
            Error::NoSpace => {
                self.when_writable(Writer::commit_for_room)?;
                self.status.promise(cost, needs.priority)
            }
            error => Err(error),
        })?;
        let (mut work, mut pauses) = (Some(work), 0..MOST_PAUSES);
        let result = loop {
            let done = self.when_writable(|writer| {
                let runs = writer.make_room(&needs, false)? || pauses.next().is_none();
                work.take_if(|_| runs).map(|work| work(writer)).transpose()
            });
            match done.transpose() {
                Some(result) => break result,
                None => yield_now(),
            }
        };
        self.status.end_promise(cost);
        result
    }
}

impl<B: BlockWrite> Store for Journal<B> {
    fn view<T>(&self, read: impl FnOnce(&dyn Items) -> Result<T>) -> Result<T> {
        self.published.view(&self.reader, read)
    }

    fn update<T: Send>(
        &self,
        needs: Needs,
        change: impl FnOnce(&mut dyn Transaction) -> Result<T> + Send,
    ) -> Result<T> {
        self.with_room(needs, |writer| writer.update(change))
    }

    fn update_many<T: Send>(
        &self,
        needs: Needs,
        change: impl FnOnce(&mut dyn Transaction) -> Result<T> + Send,
    ) -> Result<T> {
        let limit = LargeLimit::new(&self.limits);
        if !limit.is_exceeded_by(&needs) {
            return self.update(needs, change);
        }
        // Collection cannot run inside a transaction, so it goes first, as far as it can.
        let likely = Needs { items: needs.items / NEEDS_FACTOR, ..needs };
        let collect = |writer: &mut Writer<B>| match writer.make_room(&likely, true) {
            Err(Error::NoSpace) => Ok(true),
            is_done => is_done,
        };
        for _ in 0..MOST_PAUSES {
            if self.when_writable(collect)? {
                break;
            }
            yield_now();
        }
        let mut promised = 0;
        let result = self.with_room(Needs { items: 0, places: 0, ..needs }, |writer| {
            collect(writer)?;
            writer.update_large(limit, change, &mut |items| {
                let cost = |items| needs_cost(&Needs { items, ..needs }, &self.dimensions);
                let growth = cost(items) - cost(0);
                self.status.promise(growth, needs.priority).map(|()| promised = growth)
            })
        });
        self.status.end_promise(promised);
        result
    }

    fn sync(&self) -> Result<()> {
        self.with_writer(Writer::sync)
    }

    fn take_budget(&self, bytes: u32, priority: Priority) -> Result<()> {
        self.status.promise(content_cost(bytes.into()), priority)
    }

    fn return_budget(&self, bytes: u32) {
        self.status.end_promise(content_cost(bytes.into()));
    }

    fn usage(&self) -> Usage {
        self.status.usage(&self.dimensions)
    }

    fn secret(&self) -> [u8; 16] {
        self.blocks().superblock().secret
    }

    fn own_secret(&self) -> Option<OwnSecret> {
        self.blocks().own_secret()
    }

    fn most_loose_shares(&self) -> Option<u32> {
        let most = self.limits.loose_shares.unwrap_or(MOST_LOOSE_SHARES).max(1);
        self.blocks().features().contains(Features::SHARED_MAPS).then_some(most)
    }

    fn block_bytes(&self) -> u32 {
        self.reader.layout().bytes()
    }
}
