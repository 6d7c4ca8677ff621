// SPDX-License-Identifier: GPL-2.0

//! The writer's state. Its fields are private to this folder.

use super::life::Life;
use super::pack::Packer;
use super::stats::Stats;
use crate::ebm::BlockWrite;
use crate::error::{Error, Result};
use crate::format::LifetimeStats;
use crate::platform::{monotonic_ms, Algorithm, Boxed, Shared};
use crate::store::log::{BlockKind, Head, Logs, TailKeeper};
use crate::store::policy::{Accounts, Dimensions, History};
use crate::store::read::{Reader, Snapshot};
use crate::store::recover::{Condition, Recovered};
use crate::store::state::{make_sense, Published, State};
use crate::units::Leb;

pub(crate) struct Writer<B> {
    pub(super) reader: Shared<Reader<B>>,
    pub(super) published: Shared<Published>,
    pub(super) state: State,
    pub(super) logs: Logs<B>,
    pub(super) packer: Packer,
    pub(super) dimensions: Dimensions,
    pub(super) history: History,
    pub(super) stats: Boxed<Stats>,
    /// Where it would be if the logs had not failed. Others ask [`Writer::life`].
    pub(super) stage: Life,
    pub(super) last_update_ms: u64,
    /// When the oldest transaction that is not durable was made.
    pub(super) unsynced_since_ms: u64,
}

/// What a checker may see of a store while the writer stands still.
pub(crate) struct Inspection<'a, B> {
    pub(crate) index: Snapshot<'a, B>,
    pub(crate) accounts: Accounts<'a>,
    pub(crate) open_blocks: [Option<Leb>; 4],
    pub(crate) condition: Condition,
}

impl<B: BlockWrite> Writer<B> {
    #[inline(never)]
    pub(crate) fn new(
        reader: Shared<Reader<B>>,
        published: Shared<Published>,
        tail: TailKeeper,
        dimensions: Dimensions,
        Recovered { state, usage, hot_log, stats, aftermath, .. }: Recovered,
    ) -> Result<Self> {
        Ok(Self {
            logs: Logs::new(reader.clone(), tail, make_sense, usage, hot_log)?,
            packer: Packer::new(reader.layout()),
            reader,
            published,
            state,
            dimensions,
            history: History::default(),
            stats: Boxed::new(Stats::new(stats))?,
            stage: Life::after_recovery(aftermath),
            last_update_ms: monotonic_ms(),
            unsynced_since_ms: 0,
        })
    }

    pub(crate) fn life(&self) -> Life {
        self.logs.failure().map_or(self.stage, Life::Failed)
    }

    pub(crate) fn accounts(&self) -> Accounts<'_> {
        Accounts {
            dimensions: &self.dimensions,
            usage: self.logs.usage(),
            ages: self.reader.blocks(),
            hot_log: self.logs.get(Head::Hot),
            cold_log: self.logs.get(Head::Cold),
            index_log: self.logs.get(Head::Index),
            history: &self.history,
            supply: self.reader.blocks().supply(),
            totals: self.state.totals(),
            dirty_bytes: self.state.tree().dirty_bytes(),
        }
    }

    pub(crate) fn inspect(&self) -> Inspection<'_, B> {
        Inspection {
            index: self.index(),
            accounts: self.accounts(),
            open_blocks: self.logs.open_blocks(),
            condition: self.stage.condition(),
        }
    }

    /// The number of commits, and the statistics before [`with_wear`](super::with_wear).
    pub(crate) fn counts(&self) -> (u64, LifetimeStats) {
        (self.state.commits(), self.stats.counted())
    }

    pub(crate) fn set_compression(&mut self, compression: Option<Algorithm>) {
        self.packer.set_default(compression);
    }

    /// Fails all that follows, reads too.
    pub(crate) fn shut_down(&mut self) {
        if self.has_open_area() {
            self.close_area();
        }
        self.logs.fail(Error::Device);
        self.published.set(None);
    }

    /// Makes every transaction so far durable.
    pub(crate) fn sync(&mut self) -> Result<()> {
        self.logs.sync(Head::Hot)
    }

    /// Syncs, and makes sure that losing the last page cannot undo that. It must come before freeing
    /// a block that an earlier state needs.
    pub(crate) fn sync_with_backup(&mut self) -> Result<()> {
        self.sync()?;
        if self.logs.hot().lacks_backup() {
            self.logs.hot().flag_next(0);
        }
        self.sync()
    }

    /// Frees the data blocks that have nothing live.
    pub(super) fn free_emptied(&mut self) -> Result<()> {
        self.sync_with_backup()?;
        self.logs.free_empty(BlockKind::Data);
        Ok(())
    }

    pub(super) fn index(&self) -> Snapshot<'_, B> {
        Snapshot { reader: &self.reader, tree: self.state.tree() }
    }
}
