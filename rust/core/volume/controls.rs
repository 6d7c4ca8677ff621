// SPDX-License-Identifier: GPL-2.0

//! The controls of a mounted volume.

use super::size::check_size;
use crate::ebm::{BlockRead, BlockWrite, Ebm};
use crate::error::{Error, Refusal, Result};
use crate::ffs::Ffs;
use crate::format::Features;
use crate::mtd::Mtd;
use crate::platform::{wait_for_seed, Algorithm};
use crate::rescue;
use crate::store::{Health, Journal, Store};
use crate::units::Geometry;
use core::ops::RangeInclusive;

/// A mounted volume on the chip `M`. Dropping it writes nothing, as if the power were cut.
pub type Volume<M> = Ffs<Journal<Ebm<M>>>;

impl<M: Mtd> Volume<M> {
    /// Allows changes. The first time, it also replays a rescue, deletes the orphans, and draws the
    /// device's own secret if that is due.
    pub fn make_writable(&self) -> Result<()> {
        let blocks = self.store().blocks();
        match blocks.features().unknown().read_only {
            0 => {}
            unknown => return Err(Refusal::WriteFeatures(unknown).into()),
        }
        if blocks.is_unclaimed() {
            check_size(blocks.superblock(), blocks.wear().bad, blocks.mapped_blocks()?.len())?;
        }
        self.await_randomness_for(self.features())?;
        // Later orphans may be open, and go when they are closed.
        if !self.store().start_writing()? && !self.has_rescue() {
            return Ok(());
        }
        rescue::replay(self, blocks)
            .and_then(|()| self.delete_orphans())
            .and_then(|()| self.enable(Features::default()))
            .or_else(|error| self.make_read_only().and(Err(error)))
    }

    /// Makes all durable and the next mount quick, and allows no more changes.
    pub fn make_read_only(&self) -> Result<()> {
        self.store().stop_writing()
    }

    /// The blocks that its files would cost on a tight volume, where a small index costs more.
    pub fn blocks_when_tight(&self) -> usize {
        self.store().inspect(|store| store.accounts.blocks_when_tight()) as usize
    }

    /// The optional parts of the format that the volume has.
    pub fn features(&self) -> Features {
        self.store().blocks().features()
    }

    /// Adds features, durably. A release that does not know one then refuses to mount, or to write,
    /// as its bit says.
    pub fn enable(&self, features: Features) -> Result<()> {
        // Two mounts that disagree on the reserves would each find the other's volume overfull.
        let is_too_late = features.contains(Features::SMALL_RESERVES);
        if features.unknown() != Features::default() || is_too_late {
            return Err(Error::Invalid);
        }
        self.store().check_writable()?;
        let (had, has_secret) = (self.features(), self.store().own_secret().is_some());
        // Maps are made as soon as one header has the bit, so an interrupted call is finished first.
        let is_unfinished = (had.contains(Features::OWN_SECRET) && !has_secret)
            || (had.contains(Features::SHARED_MAPS) && self.store().blocks().is_gaining()?);
        if had.contains(features) && !is_unfinished {
            return Ok(());
        }
        self.await_randomness_for(had | features)?;
        self.store().add_features(features)
    }

    /// Waits here if the writer will draw a secret. On a spare stack no signal would end its wait.
    fn await_randomness_for(&self, features: Features) -> Result<()> {
        let is_due = features.contains(Features::OWN_SECRET) && self.store().own_secret().is_none();
        (!is_due || wait_for_seed()).then_some(()).ok_or(Error::Interrupted)
    }

    /// Whether it shows a rescue that no writable mount has replayed yet.
    pub fn has_rescue(&self) -> bool {
        self.rescued().is_some()
    }

    /// Whether a part of the journal is lost, so that the volume shows an earlier state.
    pub fn has_lost_journal(&self) -> bool {
        self.store().is_incomplete()
    }

    /// Whether so many blocks are bad that safe sync has given up its reserve, for this mount.
    pub fn has_donated_reserve(&self) -> bool {
        let blocks = self.store().blocks();
        blocks.superblock().rescue_blocks > 0 && blocks.supply().donated > 0
    }

    /// Lets the background scrub and patrol while the volume is read-only, or not. By default a
    /// read-only volume writes nothing.
    pub fn allow_read_only_upkeep(&self, is_allowed: bool) {
        self.store().blocks().allow_read_only_upkeep(is_allowed);
    }

    /// Keeps a read-only volume from moving any block for 30 seconds, so that the chip can be read.
    pub fn pause_upkeep(&self) {
        self.store().blocks().pause_read_only_upkeep();
    }

    /// How much of that pause is left.
    pub fn upkeep_paused_seconds(&self) -> u64 {
        self.store().blocks().read_only_pause_ms().div_ceil(1000)
    }

    /// Writes nothing more, and fails all that follows with [`Error::Device`].
    pub fn shut_down(&self) {
        self.store().shut_down();
    }

    /// Why the volume stopped writing by itself, if it did.
    pub fn failure(&self) -> Option<Error> {
        self.store().failure()
    }

    /// Does one step of background work. If there was none, the next call can wait a second.
    pub fn background_step(&self) -> Result<bool> {
        self.store().background_step()
    }

    /// Writes the index out, so that the next mount has nothing to replay.
    pub fn commit(&self) -> Result<()> {
        self.store().commit()
    }

    /// Collects the garbage of one block, and says whether any had some.
    pub fn collect(&self) -> Result<bool> {
        self.store().collect()
    }

    /// How many index nodes [`shrink`](Self::shrink) could drop.
    pub fn cached_nodes(&self) -> usize {
        self.store().reader().cached_nodes()
    }

    /// Drops up to `count` index nodes from memory without waiting, and says how many.
    pub fn shrink(&self, count: usize) -> usize {
        self.store().reader().shrink(count)
    }

    /// The blocks that it has, or gets once changes are allowed.
    pub fn geometry(&self) -> Geometry {
        self.store().blocks().superblock().geometry
    }

    /// The volume's public name.
    pub fn uuid(&self) -> [u8; 16] {
        self.store().blocks().superblock().uuid
    }

    /// Sets how data is compressed until the volume is next mounted.
    pub fn set_compression(&self, compression: Option<Algorithm>) {
        self.store().set_compression(compression);
    }

    /// How the volume is doing.
    pub fn health(&self) -> Health {
        self.store().health()
    }

    /// Shows `visit` the erase count of each good block.
    pub fn erase_counts(&self, visit: impl FnMut(u32)) {
        self.store().blocks().erase_counts(visit);
    }

    /// Up to 16 ranges of erase counts, of equal width, each with how many good blocks are in it.
    pub fn erase_histogram(&self) -> impl Iterator<Item = (RangeInclusive<u64>, u32)> {
        let (wear, mut blocks) = (self.store().blocks().wear(), [0; 16]);
        let (least, spread) =
            (u64::from(wear.least), u64::from(wear.most.saturating_sub(wear.least)));
        let width = spread / blocks.len() as u64 + 1;
        let last = spread / width;
        // A block may be erased in between.
        let bucket = |count| (u64::from(count).saturating_sub(least) / width).min(last) as usize;
        self.erase_counts(|count| blocks[bucket(count)] += 1);
        (0..=last).map(move |n| least + n * width..=least + (n + 1) * width - 1).zip(blocks)
    }

    /// Has the background read every block now, rather than over the next weeks.
    pub fn start_patrol(&self) -> Result<()> {
        let blocks = self.store().blocks();
        if self.failure().is_some() || self.has_lost_journal() || !blocks.has_read_only_upkeep() {
            self.store().check_writable()?;
        }
        blocks.start_patrol();
        Ok(())
    }

    /// How many blocks that patrol has yet to read.
    pub fn patrol_left(&self) -> u32 {
        self.store().blocks().patrol_left()
    }
}
