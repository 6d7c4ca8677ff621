// SPDX-License-Identifier: GPL-2.0

//! The volumes that histories start from.

use crate::chip::{nor, Chip, Image, Memory, TINY};
use crate::control;
use crate::machine::{Bare, Machine};
use crate::random::Random;
use crate::spec::{Call, Data, Errno, Kind, Reply, Violation};
use crate::workload::put;
use glintfs_core::afs::Afs;
use glintfs_core::ebm::Reserve;
use glintfs_core::format::Features;
use glintfs_core::mtd::BadBlockBound;
use glintfs_core::platform::Algorithm;
use glintfs_core::rescue;
use glintfs_core::units::{Geometry, Peb};
use glintfs_core::volume::{self, FormatOptions, MountOptions, Tuning};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::ops::Range;
use std::sync::{LazyLock, Mutex, PoisonError};

/// Large enough for a write that takes several batches to flush.
const ROOMY: Geometry = Geometry { page_size: 2048, block_size: 32 << 10, blocks: 64 };
/// NOR flash with programming regions.
const NOR: Geometry = Geometry { page_size: 1024, block_size: 64 << 10, blocks: 40 };
/// The smallest partition of it that takes a volume.
const TIGHT: Geometry = Geometry { blocks: 12, ..NOR };
/// A UBI volume on NAND with small pages, and the smallest that is tight.
const UBI: Geometry = Geometry { page_size: 512, block_size: 15 << 10, blocks: 34 };
const TIGHT_UBI: Geometry = Geometry { block_size: 62 << 10, ..TIGHT };
/// Half a chip.
const PARTITION: Geometry = Geometry { blocks: 64, ..TINY };
/// Its bad blocks. The chip may have three more.
pub const CLUSTER: Range<u32> = 8..15;
/// A reserve of three blocks or more on any chip.
const BAD_PER_1024: u32 = 77;
/// What is left available on a full volume.
const LAST_SPACE: u64 = 12 << 10;

/// How many volumes there are of each age. As many again have a reserve for safe sync, and as many
/// a region of memory. Every fourth of those has both.
pub const STARTS: u64 = 64;
/// The dirty bytes that the reserve holds.
const RESERVES: [u64; 2] = [12 << 10, 40 << 10];
/// The bytes of a region, for about as many.
const REGIONS: [usize; 2] = [44 << 10, 72 << 10];

/// What a volume has been through.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Age {
    /// Nothing.
    Empty,
    /// It was written over several times, and live data is strewn over its blocks.
    Aged,
    /// The same, and it is nearly full.
    Full,
    /// As `Aged`, on a larger chip.
    Roomy,
    /// Nothing, on a partition that has all the bad blocks of its chip.
    Clustered,
    /// Nothing, on NOR flash whose erase unit changes from one boot to another.
    Nor,
    /// As `Aged` or, for two numbers in three, `Full`, on the smallest partition of NOR flash.
    Tight,
    /// As `Empty`, `Aged` and `Full` in turn, in a UBI volume.
    Ubi,
    /// As `Tight`, in a UBI volume.
    TightUbi,
}

impl Age {
    pub(super) fn is_tight(self) -> bool {
        matches!(self, Self::Tight | Self::TightUbi)
    }

    fn is_ubi(self) -> bool {
        matches!(self, Self::Ubi | Self::TightUbi)
    }

    pub(super) fn is_nor(self) -> bool {
        matches!(self, Self::Nor | Self::Tight)
    }
}

/// A volume. The number varies its past, its chip, its secret, its compression and its tuning.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Start(pub Age, pub u64);

impl Start {
    /// As [`Start::try_mount`], where a failure is a violation.
    pub fn mount(self, chip: &Chip, writable: bool) -> Result<Bare, Violation> {
        self.try_mount(chip, writable).map_err(|error| format!("it does not mount: {error}").into())
    }

    /// Mounts with limits so small that commits, levelling and checkpoints come all the time.
    pub fn try_mount(self, chip: &Chip, writable: bool) -> glintfs_core::Result<Bare> {
        self.boot(chip)?.mount(&self.options(writable))
    }

    /// Whether its board has a region of memory that outlives a reset.
    pub fn has_region(self) -> bool {
        self.1 >= 2 * STARTS
    }

    fn has_reserve(self) -> bool {
        self.1 >= STARTS && (!self.has_region() || self.1.is_multiple_of(4) && self.shape() == TINY)
    }

    /// Shrinks the volume to so many blocks.
    pub fn shrink(self, chip: &Chip, blocks: u32) -> glintfs_core::Result<()> {
        volume::shrink(self.boot(chip)?, blocks, &self.options(true))
    }

    fn boot(self, chip: &Chip) -> glintfs_core::Result<Chip> {
        let fingerprint = chip.snapshot().fingerprint();
        control::repeat_randomness(fingerprint);
        self.device(chip, Random::new(fingerprint).pick(&nor::ERASE_UNITS))
    }

    fn options(self, writable: bool) -> MountOptions {
        let mut random = Random::new(self.1);
        let tuning = Tuning {
            node_size: Some(640),
            journal_blocks: Some(random.pick(&[2, 3, 4])),
            wear_spread: Some(random.pick(&[2, 4])),
            pool_blocks: Some(random.pick(&[3, 5, 8])),
            transaction_bytes: random.pick(&[None, Some(0), Some(128)]),
            cached_nodes: None,
            loose_shares: Some(random.pick(&[1, 1, 2])),
        };
        MountOptions { writable, scan: false, grows: true, tuning }
    }

    fn device(self, chip: &Chip, erase_size: u32) -> glintfs_core::Result<Chip> {
        match self.0.is_nor() {
            true => chip.as_nor(erase_size),
            false => Ok(chip.clone()),
        }
    }

    /// The chip's content. One with a past has the files `a` and `b` and the directory `d`.
    pub fn image(self) -> Result<Image, Violation> {
        static MADE: LazyLock<Mutex<HashMap<Start, Image>>> = LazyLock::new(Mutex::default);
        let made = || MADE.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(image) = made().get(&self) {
            return Ok(image.clone());
        }
        let image = self.make().map_err(|error| format!("in making {self:?}: {error}"))?;
        made().insert(self, image.clone());
        Ok(image)
    }

    /// The chip, without the blocks that it gets for safe sync.
    pub(super) fn shape(self) -> Geometry {
        match self.0 {
            Age::Empty | Age::Aged | Age::Full => TINY,
            Age::Roomy => ROOMY,
            Age::Clustered => PARTITION,
            Age::Nor => NOR,
            Age::Tight => TIGHT,
            Age::Ubi => UBI,
            Age::TightUbi => TIGHT_UBI,
        }
    }

    /// The most blocks that it keeps for those that go bad.
    pub(super) fn bad_reserve(self) -> u32 {
        if self.0.is_tight() || self.0.is_ubi() {
            return 0;
        }
        let on_chip = self.shape().blocks * if self.0 == Age::Clustered { 2 } else { 1 };
        // Safe sync's blocks can round it up once more.
        (on_chip * BAD_PER_1024).div_ceil(1024) + u32::from(self.has_reserve())
    }

    fn make(self) -> Result<Image, Violation> {
        let (Self(age, seed), mut geometry) = (self, self.shape());
        let reserve = if self.has_reserve() { RESERVES[usize::from(seed % 3 == 0)] } else { 0 };
        geometry.blocks += rescue::blocks_for(geometry, reserve) as u32;
        let (mut chip, rescue_reserve) = (Chip::new(geometry), Some(reserve));
        if age == Age::Clustered {
            chip = Chip::with_bad_blocks(geometry, CLUSTER.map(Peb));
            chip.set_bad_block_bound(BadBlockBound::ShareOf(2 * PARTITION.blocks));
        }
        chip.alter(|image| image.is_ubi = age.is_ubi());
        chip.alter(|image| (image.loses_marks, image.hides_ecc) = (seed % 3 != 0, seed % 7 == 5));
        let compression = match seed % 8 {
            0..5 => Some(Algorithm::Lz4),
            5..7 => None,
            _ => Some(Algorithm::Zstd),
        };
        let (secret, bad_per_1024) = ([seed as u8; 16], BAD_PER_1024);
        let feature = |it, is_set| if is_set { it } else { Features::default() };
        let options = FormatOptions {
            secret,
            compression,
            bad_per_1024,
            rescue_reserve,
            features: feature(Features::SHARED_MAPS, seed % 11 < 6)
                | feature(Features::SMALL_RESERVES, age.is_tight() || age.is_ubi()),
            ..Default::default()
        };
        // With small sectors, so small a partition would get small blocks.
        let erase_size = nor::ERASE_UNITS[usize::from(age == Age::Tight)];
        volume::format(self.device(&chip, erase_size)?, &options)?;
        let age = match age {
            Age::Ubi => [Age::Empty, Age::Aged, Age::Full][seed as usize % 3],
            Age::Tight | Age::TightUbi => [Age::Aged, Age::Full, Age::Full][seed as usize % 3],
            age => age,
        };
        if matches!(age, Age::Aged | Age::Full | Age::Roomy) {
            let mut past = Past(Machine::new(self.mount(&chip, true)?), Random::new(seed));
            past.0.tower.store().blocks().arm_reserve()?;
            past.age(&chip, seed % 5 == 4)?;
            if age == Age::Full {
                past.fill()?;
            }
            past.run(&[Call::Sync])?;
            if seed % 2 == 0 {
                past.0.tower.make_read_only()?;
            }
        }
        if self.has_region() {
            chip.alter(|image| image.memory = Memory::zeroed(REGIONS[usize::from(seed % 3 == 0)]));
        }
        Ok(chip.snapshot())
    }
}

struct Past(Machine<Bare>, Random);

impl Past {
    fn age(&mut self, chip: &Chip, draws_secret: bool) -> Result<(), Violation> {
        self.run(&[Call::Make("d".into(), Kind::Directory)])?;
        self.run(&put("a", 0, Data::Runs(1, 9000)))?;
        self.run(&put("b", 0, Data::Noise(2, 200)))?;
        let erases = (3 + self.1.below(3)) * u64::from(chip.snapshot().geometry().blocks);
        while chip.counts().erases < erases {
            let (cold, seed) = (format!("cold{}", self.1.below(4)), self.1.number() as u32);
            let offset = 300 * self.1.below(6);
            self.run(&put(&cold, offset, Data::Noise(seed, 300)))?;
            self.run(&put("hot", 0, Data::Noise(seed, 1 + seed % 5000)))?;
            self.run(&[Call::Sync])?;
            // Late, so that blocks and names of both secrets are left.
            if draws_secret && chip.counts().erases > erases * 3 / 4 {
                self.0.tower.enable(Features::OWN_SECRET)?;
            }
        }
        self.run(&[Call::Unlink("hot".into())])
    }

    fn fill(&mut self) -> Result<(), Violation> {
        for n in 0.. {
            let spare = self.0.tower.usage().available.saturating_sub(LAST_SPACE);
            if spare == 0 {
                break;
            }
            let data = Data::Noise(n, spare.clamp(100, 4000) as u32);
            self.run(&put(&format!("ballast{}", n % 2), 4000 * u64::from(n / 2), data))?;
        }
        Ok(())
    }

    fn run(&mut self, calls: &[Call]) -> Result<(), Violation> {
        calls.iter().try_for_each(|call| match self.0.call(call, 0)? {
            Reply::Done | Reply::Failed(Errno::Exists) => Ok(()),
            reply => Err(format!("{call:?} returned {reply:?}").into()),
        })
    }
}
