// SPDX-License-Identifier: GPL-2.0

//! The tower up to FFS, put together: formatting, mounting, and the controls of a mounted volume.

use crate::afs::Time;
use crate::ebm::{self, Blocks, Ebm};
use crate::error::{Error, Place, Refusal, Result};
use crate::ffs::Ffs;
use crate::format::{Features, Key, Settings, Superblock};
use crate::journal::{self, Claim, Items, Journal, Store};
use crate::mtd::Mtd;
use crate::platform::{Algorithm, Vec};
use crate::rescue;
use crate::space::Priority;
use crate::units::Peb;

pub use crate::ebm::probe;
pub use crate::format::MAX_LABEL;
pub use crate::journal::Health;

/// The reserve for bad blocks is at least this, however small the volume.
pub const LEAST_BAD_RESERVE: u32 = 2;
/// Root's reserve is by default a hundredth of the volume, up to this many bytes.
const MOST_ROOT_RESERVE: u64 = 1 << 20;

/// A mounted volume on the chip `M`. Dropping it writes nothing, as if the power were cut.
pub type Volume<M> = Ffs<Journal<Ebm<M>>>;

/// How to format.
#[derive(Clone, Copy)]
pub struct FormatOptions<'a> {
    /// The volume's public name, which should be random.
    pub uuid: [u8; 16],
    /// The key of its hashes and checksums, which should be random.
    pub secret: [u8; 16],
    /// Up to [`MAX_LABEL`] bytes.
    pub label: &'a [u8],
    /// The root directory's times.
    pub now: Time,
    /// How data is compressed unless a mount says otherwise.
    pub compression: Option<Algorithm>,
    /// How many blocks in 1,024 can be bad before the volume shrinks.
    pub bad_per_1024: u32,
    /// Bytes that only root may use.
    pub root_reserve: Option<u64>,
    /// How many bytes of dirty data safe sync can save.
    pub rescue_reserve: Option<u64>,
    /// Feature bits to set.
    pub features: Features,
    /// Is told how many blocks are erased so far.
    pub progress: Option<&'a dyn Fn(u32)>,
}

impl Default for FormatOptions<'_> {
    fn default() -> Self {
        Self {
            uuid: [0; 16],
            secret: [0; 16],
            label: &[],
            now: Time::default(),
            compression: Some(Algorithm::Zstd),
            bad_per_1024: 20,
            root_reserve: None,
            rescue_reserve: None,
            features: Features::default(),
            progress: None,
        }
    }
}

/// How to mount.
#[derive(Clone, Copy, Debug, Default)]
pub struct MountOptions {
    /// Allow changes. Otherwise nothing is written.
    pub writable: bool,
    /// For checks only.
    pub tuning: Tuning,
}

/// Limits that are normally derived from the chip. Small values make rare events frequent.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tuning {
    /// Split index nodes at this many bytes, from 640 to an eighth of a block.
    pub node_size: Option<u32>,
    /// Commit when the journal has this many blocks.
    pub journal_blocks: Option<u32>,
    /// Level when erase counts differ by more than this.
    pub wear_spread: Option<u32>,
    /// Write a checkpoint when this many blocks were taken since the last.
    pub pool_blocks: Option<u32>,
}

/// Makes an empty volume. If it refuses the chip or the options, it has written nothing.
pub fn format<M: Mtd>(mtd: M, options: &FormatOptions<'_>) -> Result<()> {
    let FormatOptions { uuid, secret, label, compression, features, .. } = *options;
    let geometry = mtd.geometry();
    geometry.check()?;
    if label.len() > MAX_LABEL {
        return Err(Error::NameTooLong);
    }
    let share =
        (u64::from(geometry.blocks) * u64::from(options.bad_per_1024.min(1024))).div_ceil(1024);
    let bad_reserve = (share as u32).max(LEAST_BAD_RESERVE);
    let mut superblock =
        Superblock { geometry, features, uuid, secret, bad_reserve, rescue_blocks: 0 };
    let (good, needed) = good_and_needed_blocks(&mtd, &superblock)?;
    let reserve = rescue::blocks_for(
        geometry,
        options.rescue_reserve.unwrap_or(rescue::default_reserve(geometry)),
    );
    let mut reserve = u16::try_from(reserve).unwrap_or(u16::MAX);
    // The default must not take what a very small volume needs for its files.
    if options.rescue_reserve.is_none() && good < needed + 4 * u32::from(reserve) {
        reserve = 0;
    }
    superblock.rescue_blocks = reserve;
    if good < needed + u32::from(reserve) {
        return Err(Refusal::TooSmall { good, needed: needed + u32::from(reserve) }.into());
    }

    let blocks = ebm::format(mtd, superblock, options.progress.unwrap_or(&|_| ()))?;
    let volume = Ffs::new(Journal::create(blocks, journal::Limits::default())?)?;
    let total = volume.store().usage().total;
    let root_reserve =
        options.root_reserve.unwrap_or((total / 100).min(MOST_ROOT_RESERVE)).min(total);
    let settings = Settings { compression, root_reserve, label }.encode();
    volume
        .store()
        .update(Claim::small(Priority::Always), |group| group.put(Key::SETTINGS, &settings))?;
    volume.make_root(options.now)?;
    volume.commit()?;
    volume.make_read_only()
}

fn good_and_needed_blocks(mtd: &impl Mtd, superblock: &Superblock) -> Result<(u32, u32)> {
    let geometry = superblock.geometry;
    let mut bad = 0;
    for peb in (0..geometry.blocks).map(Peb) {
        bad += u32::from(mtd.is_bad(peb)?);
    }
    let spare = superblock.bad_reserve.saturating_sub(bad);
    let needed = journal::least_capacity(geometry) + ebm::own_blocks(geometry) + spare;
    Ok((geometry.blocks - bad, needed))
}

/// Mounts a volume. If it refuses, it has written nothing.
pub fn mount<M: Mtd>(mtd: M, options: &MountOptions) -> Result<Volume<M>> {
    let Tuning { node_size, journal_blocks, wear_spread, pool_blocks } = options.tuning;
    let blocks = Ebm::attach(mtd, ebm::Limits { wear_spread, pool_blocks })?;
    let volume = Ffs::new(Journal::new(blocks, journal::Limits { node_size, journal_blocks })?)?;
    rescue::mount_with_rescue(&volume)?;
    match volume
        .store()
        .view(|items| with_settings(items, |set| Ok((set.compression, set.root_reserve))))
    {
        Ok((compression, root_reserve)) => {
            volume.set_compression(compression);
            volume.store().set_root_reserve(root_reserve);
        }
        // The rest of the index may still be readable.
        Err(Error::Unreadable) if !options.writable => {}
        Err(error) => return Err(error),
    }
    if options.writable {
        volume.make_writable()?;
    }
    Ok(volume)
}

fn with_settings<T>(
    items: &dyn Items,
    mut read: impl FnMut(Settings<'_>) -> Result<T>,
) -> Result<T> {
    let found = items.find(Key::SETTINGS..=Key::SETTINGS, |_, value| {
        Settings::decode(value).map(&mut read).transpose()
    });
    found?.ok_or(Error::Corrupt("no settings", Place::Index))
}

impl<M: Mtd> Volume<M> {
    /// Allows changes. The first time, it also replays a rescue and deletes the orphans.
    pub fn make_writable(&self) -> Result<()> {
        match self.store().blocks().superblock().features.read_only {
            0 => {}
            unknown => return Err(Refusal::WriteFeatures(unknown).into()),
        }
        // Later orphans may be open, and go when they are closed.
        if !self.store().start_writing()? && !self.has_rescue() {
            return Ok(());
        }
        self.replay_rescue()
            .and_then(|()| self.delete_orphans())
            .or_else(|error| self.make_read_only().and(Err(error)))
    }

    /// Makes all durable and the next mount quick, and allows no more changes.
    pub fn make_read_only(&self) -> Result<()> {
        self.store().stop_writing()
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

    /// How many index nodes [`Volume::shrink`] could drop.
    pub fn cached_nodes(&self) -> usize {
        self.store().cached_nodes()
    }

    /// Drops up to `count` index nodes from memory without waiting, and says how many.
    pub fn shrink(&self, count: usize) -> usize {
        self.store().shrink(count)
    }

    /// The volume's public name.
    pub fn uuid(&self) -> [u8; 16] {
        self.store().blocks().superblock().uuid
    }

    /// The volume's label.
    pub fn label(&self) -> Result<Vec<u8>> {
        self.store()
            .view(|items| with_settings(items, |settings| Ok(Vec::from_slice(settings.label)?)))
    }

    /// Changes the label, durably.
    pub fn set_label(&self, label: &[u8]) -> Result<()> {
        if label.len() > MAX_LABEL {
            return Err(Error::NameTooLong);
        }
        self.store().update(Claim::small(Priority::Always), |group| {
            let new = with_settings(group.items(), |old| Ok(Settings { label, ..old }.encode()))?;
            group.put(Key::SETTINGS, &new)
        })?;
        self.store().sync()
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

    /// Has the background read every block now, rather than over the next weeks.
    pub fn start_patrol(&self) {
        self.store().blocks().start_patrol();
    }

    /// How many blocks that patrol has yet to read.
    pub fn patrol_left(&self) -> u32 {
        self.store().blocks().patrol_left()
    }
}
