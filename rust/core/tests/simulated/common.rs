// SPDX-License-Identifier: GPL-2.0

//! What the tests of the lower layers share: a volume on a simulated chip, and files in its root.

use glintfs_core::afs::{Allocate, Allocation, FileType, Name, NewInode, Remap, Time};
use glintfs_core::check::check;
use glintfs_core::ebm::{BlockRead, Mapping};
use glintfs_core::format::Features;
use glintfs_core::units::{Geometry, Ino, Leb};
use glintfs_core::volume::{self, FormatOptions, MountOptions, Tuning};
use glintfs_core::{Afs, Error, Mtd, Result, Volume};
use glintfs_model::chip::Chip;
use glintfs_model::control;
use proptest::test_runner::{Config, RngSeed};
use std::ops::Range;

pub const NOW: Time = Time { seconds: 1_700_000_000, nanos: 0 };

pub const fn geometry(page_size: u32, block_kib: u32, blocks: u32) -> Geometry {
    Geometry { page_size, block_size: block_kib << 10, blocks }
}

/// The same cases in every run, unless `PROPTEST_CASES` asks for more.
pub fn seeded(cases: u32) -> Config {
    let cases = std::env::var("PROPTEST_CASES").map_or(cases, |cases| cases.parse().unwrap());
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// Partitions of NOR flash, of 1 and 3 MiB.
pub const TIGHT: [Geometry; 2] = [geometry(512, 64, 16), geometry(512, 64, 48)];

/// With no features, but for the small reserves that the partitions in [`TIGHT`] need.
pub fn formatted(geometry: Geometry) -> Chip {
    let is_tight = TIGHT.contains(&geometry);
    formatted_with(geometry, if is_tight { Features::SMALL_RESERVES } else { Features::default() })
}

pub fn formatted_with(geometry: Geometry, features: Features) -> Chip {
    let chip = Chip::new(geometry);
    volume::format(&chip, &FormatOptions { features, ..Default::default() }).unwrap();
    chip
}

pub fn name(name: &str) -> Name<'_> {
    Name { dir: Ino::ROOT, name: name.as_bytes() }
}

/// A mounted volume and its chip.
pub struct Rig {
    pub chip: Chip,
    pub fs: Volume<Chip>,
    tuning: Tuning,
}

impl Rig {
    pub fn new(geometry: Geometry) -> Self {
        Self::mount(formatted(geometry), Tuning::default())
    }

    pub fn mount(chip: Chip, tuning: Tuning) -> Self {
        Self::try_mount(chip, MountOptions { writable: true, tuning, ..Default::default() })
            .unwrap()
    }

    pub fn read_only(chip: Chip) -> Self {
        Self::try_mount(chip, MountOptions::default()).unwrap()
    }

    pub fn try_mount(chip: Chip, options: MountOptions) -> Result<Self> {
        control::repeat_randomness(chip.counts().reads);
        Ok(Self { fs: chip.mount(&options)?, chip, tuning: options.tuning })
    }

    /// Cuts the power between two flash operations, and mounts again.
    pub fn cut(&mut self) {
        self.chip.restore_power();
        *self = Self::mount(self.chip.clone(), self.tuning);
    }

    pub fn remount(&mut self) {
        self.fs.make_read_only().unwrap();
        self.cut();
    }

    /// Lets time pass until the background has nothing to do.
    pub fn settle(&self) {
        control::advance_clock(10_000);
        let steps = (0..100_000).take_while(|_| self.fs.background_step().unwrap()).count();
        assert!(steps < 100_000, "the background never rests");
    }

    pub fn try_create(&self, file: &str) -> Result<Ino> {
        let new = NewInode::plain(FileType::Regular, 0o644);
        Ok(self.fs.create(name(file), &new, NOW)?.ino)
    }

    pub fn create(&self, file: &str) -> Ino {
        self.try_create(file).unwrap()
    }

    /// Writes in the pieces that the Cache would send down, and says how much fitted.
    pub fn write_most(&self, ino: Ino, offset: u64, bytes: &[u8]) -> usize {
        let (mut done, mut step) = (0, 128 << 10);
        while done < bytes.len() && step >= 512 {
            let piece = &bytes[done..bytes.len().min(done + step)];
            match self.fs.write(&ino, offset + done as u64, piece) {
                Ok(()) => done += piece.len(),
                Err(Error::NoSpace) => step /= 2,
                Err(error) => panic!("{error}"),
            }
        }
        done
    }

    pub fn put(&self, file: &str, bytes: &[u8]) -> Ino {
        let ino = self.create(file);
        assert_eq!(self.write_most(ino, 0, bytes), bytes.len());
        ino
    }

    /// Makes a new file that is a clone of all of `source`.
    pub fn try_clone(&self, source: Ino, file: &str) -> Result<Ino> {
        let (range, target) = (0..self.fs.inode(source)?.size, self.try_create(file)?);
        let request = Remap { source: &source, range, target: &target, offset: 0, now: Some(NOW) };
        self.fs.remap(&request).map(|()| target)
    }

    /// Clones a range, and leaves the times alone.
    pub fn remap(&self, source: Ino, range: Range<u64>, target: Ino, offset: u64) -> Result<()> {
        self.fs.remap(&Remap { source: &source, range, target: &target, offset, now: None })
    }

    /// Keeps the size, unless bytes are shifted.
    pub fn allocate(&self, ino: Ino, what: Allocation, range: Range<u64>) -> Result<()> {
        let keep_size = !matches!(what, Allocation::Collapse | Allocation::Insert);
        self.fs.allocate(&ino, &Allocate { what, range, keep_size, now: NOW })
    }

    pub fn remove(&self, file: &str) {
        let ino = self.fs.lookup(name(file)).unwrap();
        self.fs.unlink(name(file), NOW).unwrap();
        self.fs.delete(&ino).unwrap();
    }

    pub fn read(&self, ino: Ino, range: Range<u64>) -> Result<Vec<u8>> {
        let (start, mut content) = (range.start, vec![0; (range.end - range.start) as usize]);
        self.fs.read(&ino, range, &mut |offset, bytes| {
            content[(offset - start) as usize..][..bytes.len()].copy_from_slice(bytes);
        })?;
        Ok(content)
    }

    pub fn content(&self, file: &str) -> Result<Vec<u8>> {
        let inode = self.fs.inode(self.fs.lookup(name(file))?)?;
        self.read(inode.ino, 0..inode.size)
    }

    #[track_caller]
    pub fn assert_holds(&self, file: &str, expected: &[u8]) {
        assert!(self.content(file).unwrap() == expected, "{file} has other bytes");
    }

    /// Where each logical block is now.
    pub fn mapped(&self) -> impl Iterator<Item = Mapping> + '_ {
        let lebs = (0..self.chip.geometry().blocks).map(Leb);
        lebs.filter_map(|leb| self.fs.store().blocks().mapping(leb))
    }

    /// As the volume reports them.
    pub fn erase_counts(&self) -> Vec<u32> {
        let mut counts = Vec::new();
        self.fs.erase_counts(|count| counts.push(count));
        counts
    }

    pub fn problems(&self) -> Vec<String> {
        let mut problems = Vec::new();
        check(&self.fs, &mut |problem| problems.push(problem.to_string())).unwrap();
        problems
    }

    #[track_caller]
    pub fn assert_sound(&self) {
        assert_eq!(self.problems(), Vec::<String>::new());
    }
}
