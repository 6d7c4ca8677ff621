// SPDX-License-Identifier: GPL-2.0

//! What the writer last made known, for those who must not wait for its lock.

use super::api::{Priority, Usage};
use super::policy::{content_that_fits, Budget, Dimensions, EMPTY_FILE};
use super::write::{with_wear, Life, Writer};
use crate::ebm::{BlockRead, BlockWrite, Wear};
use crate::error::{Error, Result};
use crate::format::LifetimeStats;
use crate::lock_order;
use crate::platform::RwLock;

/// How a volume is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Health {
    /// The chip's wear, and what was done to it since the mount.
    pub wear: Wear,
    /// Counts since the volume was made. A power cut sets them back to when they were stored.
    pub lifetime: LifetimeStats,
    /// Commits since the volume was made.
    pub commits: u64,
}

struct Figures {
    life: Life,
    budget: Budget,
    total: u64,
    inodes: u64,
    commits: u64,
    stats: LifetimeStats,
}

pub(super) struct Status(RwLock<Figures>);

impl Status {
    pub(super) fn new(slack: u32) -> Result<Self> {
        let (life, budget) = (Life::ReadOnly, Budget::new(slack));
        let (total, inodes, commits, stats) = Default::default();
        let figures = Figures { life, budget, total, inodes, commits, stats };
        Ok(Self(RwLock::new(lock_order::STATUS, figures)?))
    }

    /// Takes in the writer's figures, and returns its failure if that is new.
    pub(super) fn update<B: BlockWrite>(&self, writer: &Writer<B>) -> Option<Error> {
        let accounts = writer.accounts();
        let (total, room) = accounts.total_and_room();
        let figures = &mut *self.0.write();
        figures.budget.set_room(room);
        (figures.total, figures.inodes) = (total, accounts.totals.inodes);
        (figures.commits, figures.stats) = writer.counts();
        let before = core::mem::replace(&mut figures.life, writer.life());
        figures.life.failure().filter(|_| before.failure().is_none())
    }

    pub(super) fn life(&self) -> Life {
        self.0.read().life
    }

    pub(super) fn set_root_reserve(&self, bytes: u64) {
        self.0.write().budget.set_root_reserve(bytes);
    }

    /// Promises `bytes` of the room, if the volume takes changes.
    pub(super) fn promise(&self, bytes: u64, priority: Priority) -> Result<()> {
        let figures = self.0.read();
        figures.life.check_writable()?;
        figures.budget.take(bytes, priority)
    }

    pub(super) fn end_promise(&self, bytes: u64) {
        self.0.read().budget.give_back(bytes);
    }

    pub(super) fn usage(&self, dimensions: &Dimensions) -> Usage {
        let figures = self.0.read();
        let (free, for_users) = figures.budget.free_and_available();
        Usage {
            total: figures.total,
            free: free.min(figures.total),
            available: content_that_fits(for_users, dimensions),
            inodes: figures.inodes,
            free_inodes: for_users / EMPTY_FILE,
        }
    }

    pub(super) fn health(&self, blocks: &impl BlockRead) -> Health {
        let Figures { commits, stats, .. } = *self.0.read();
        let wear = blocks.wear();
        Health { wear, lifetime: with_wear(stats, &wear, blocks.layout()), commits }
    }
}
