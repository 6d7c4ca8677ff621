// SPDX-License-Identifier: GPL-2.0

//! A NAND chip in memory. It panics when a rule of NAND is broken, and fails on request.
//!
//! - `image`: the content, and what each operation, whole or torn, makes of it.
//! - `faults`: what makes an operation fail.
//! - `nand`: the driver's calls.
//! - `memory`: the region of memory that a board may have beside it.
//! - [`nor`]: the same chip under a driver of NOR flash.
//! - [`Chip`]: the device: power, faults, counters and a recorder around an [`Image`].

mod faults;
mod image;
mod memory;
mod nand;
pub mod nor;

pub use image::{Image, Operation, Tear};
pub use memory::Memory;

use faults::{Faults, Planned, Target};
use glintfs_core::device::Device;
use glintfs_core::mtd::{BadBlockBound, Medium, Mtd, Quality};
use glintfs_core::platform::{Shared, WarmMemory};
use glintfs_core::units::{Geometry, Peb};
use glintfs_core::volume::{self, MountOptions, Volume};
use glintfs_core::warm::{Owner, Region};
use glintfs_core::{Error, Result};
use nand::Nand;
use nor::Nor;
use std::collections::BTreeSet;
use std::fmt;
use std::sync::{Arc, MutexGuard};

/// The smallest chip that holds a volume.
pub const TINY: Geometry = Geometry { page_size: 512, block_size: 8 << 10, blocks: 40 };

/// What a chip was asked to do while it had power.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// Calls of `read`.
    pub reads: u64,
    /// Pages that they touched.
    pub pages_read: u64,
    /// Bytes that they returned.
    pub bytes_read: u64,
    /// Pages programmed.
    pub programs: u64,
    /// Bytes in them.
    pub bytes_programmed: u64,
    /// Blocks erased.
    pub erases: u64,
}

impl Counts {
    /// Programs and erases together.
    pub fn changes(&self) -> u64 {
        self.programs + self.erases
    }
}

/// An operation as it happened.
#[derive(Clone, Debug)]
pub struct Step {
    /// What was asked for.
    pub operation: Operation,
    /// What came of it: [`Tear::Whole`] unless it failed.
    pub outcome: Tear,
}

impl Image {
    /// What some steps make of it.
    pub fn after(mut self, steps: &[Step]) -> Self {
        steps.iter().for_each(|step| self.apply(&step.operation, step.outcome));
        self
    }
}

struct State {
    image: Image,
    powered: bool,
    faults: Faults,
    /// The driver's table of bad blocks, beyond the marks on the chip. It lasts for one boot.
    called_bad: BTreeSet<Peb>,
    bad_block_bound: BadBlockBound,
    /// How many programs and erases have failed in each block.
    failures: Vec<u32>,
    always_flipping: bool,
    /// What the next reads give, the last first.
    read_errors: Vec<Error>,
    reads_to_pass: u64,
    counts: Counts,
    erases: Vec<u32>,
    log: Vec<String>,
    recording: Option<Vec<Step>>,
    undrained: Vec<memory::Write>,
}

/// A handle on a simulated chip. Its clones are the same chip; [`Chip::fork`] makes another.
#[derive(Clone)]
pub struct Chip {
    nand: Nand,
    nor: Option<Arc<Device<Nor>>>,
}

impl From<Image> for Chip {
    fn from(image: Image) -> Self {
        crate::control::install();
        let nand = Nand::new(State {
            erases: vec![0; image.geometry().blocks as usize],
            failures: vec![0; image.geometry().blocks as usize],
            image,
            powered: true,
            faults: Faults::default(),
            called_bad: BTreeSet::new(),
            bad_block_bound: BadBlockBound::Unknown,
            always_flipping: false,
            read_errors: Vec::new(),
            reads_to_pass: 0,
            counts: Counts::default(),
            log: Vec::new(),
            recording: None,
            undrained: Vec::new(),
        });
        Self { nand, nor: None }
    }
}

impl Chip {
    /// An erased chip.
    pub fn new(geometry: Geometry) -> Self {
        Image::blank(geometry).into()
    }

    /// An empty UBI volume.
    pub fn ubi(geometry: Geometry) -> Self {
        let mut image = Image::blank(geometry);
        image.is_ubi = true;
        image.into()
    }

    /// An erased chip with factory bad blocks.
    pub fn with_bad_blocks(geometry: Geometry, bad: impl IntoIterator<Item = Peb>) -> Self {
        let mut image = Image::blank(geometry);
        for peb in bad {
            image.apply(&Operation::MarkBad(peb), Tear::Whole);
            (0..peb.0 % 4).for_each(|page| image.make_unreadable(peb, page));
        }
        image.into()
    }

    /// This chip, as a kernel with that erase unit shows it if it is NOR flash.
    pub fn as_nor(&self, erase_size: u32) -> Result<Self> {
        let info = nor::info(self.nand.geometry(), erase_size);
        let device = Device::open(Nor(self.nand.clone()), info)?;
        device.check_erasable()?;
        Ok(Self { nand: self.nand.clone(), nor: Some(device.into()) })
    }

    /// The board's region of memory, as a new boot finds it.
    pub fn region(&self) -> Result<Shared<Region>> {
        Region::new(WarmMemory::new(self.nand.clone()))
    }

    /// Mounts its volume, with the region if the board has one.
    pub fn mount(&self, options: &MountOptions) -> Result<Volume<Self>> {
        let has_region = self.state().image.memory.size() > 0;
        let region = has_region.then(|| self.region()).transpose()?;
        let owner = Owner {
            device_name: b"chip",
            device_number: 0,
            page_size: crate::spec::PAGE,
            takes_free: true,
        };
        volume::mount_with(self.clone(), options, region.as_ref().map(|region| (region, owner)))
    }

    /// The content now.
    pub fn snapshot(&self) -> Image {
        self.state().image.clone()
    }

    /// Another chip with this content, powered, with no faults to come and its counters at zero.
    pub fn fork(&self) -> Self {
        self.snapshot().into()
    }

    /// Lets `count` programs and erases pass, and cuts the power during the next. From then on
    /// every call fails with `Error::Device`.
    pub fn cut_power_after(&self, count: u64, tear: Tear) {
        let cut = Planned { target: Target::Both, after: count, length: 1, tear, cuts_power: true };
        self.state().faults.planned.push(cut);
    }

    /// Cuts the power now, between operations.
    pub fn cut_power(&self) {
        self.state().powered = false;
    }

    /// Boots: turns the power on, cancels a cut that is still to come, and empties the driver's table.
    pub fn restore_power(&self) {
        let mut state = self.state();
        state.powered = true;
        state.faults.planned.retain(|fault| !fault.cuts_power);
        state.called_bad.clear();
        state.undrained.clear();
    }

    /// Lets `count` programs pass and fails the next, once, with `Error::BlockFailed`.
    pub fn fail_program_after(&self, count: u64, tear: Tear) {
        self.plan(Target::Programs, count, 1, tear);
    }

    /// Lets `count` erases pass and fails the next, once, with `Error::BlockFailed`.
    pub fn fail_erase_after(&self, count: u64, tear: Tear) {
        self.plan(Target::Erases, count, 1, tear);
    }

    /// Lets `count` programs and erases pass and fails the next, once, with `Error::BlockFailed`.
    pub fn fail_change_after(&self, count: u64, tear: Tear) {
        self.plan(Target::Both, count, 1, tear);
    }

    /// The same for `length` in a row, as when the bus fails.
    pub fn fail_burst_after(&self, count: u64, length: u64, tear: Tear) {
        self.plan(Target::Both, count, length, tear);
    }

    /// Cancels the cuts and failures that are still to come, and says whether there were any.
    pub fn cancel_faults(&self) -> bool {
        !std::mem::take(&mut self.state().faults.planned).is_empty()
    }

    /// Fails every program and erase, which then changes nothing, or ends that.
    pub fn set_write_protected(&self, is_protected: bool) {
        self.state().faults.is_write_protected = is_protected;
    }

    /// Fails one in `period` of a block's programs and erases.
    pub fn make_flaky(&self, peb: Peb, period: u64) {
        self.state().faults.flaky.insert(peb, (period, 0));
    }

    /// Makes the pages of a block unreadable from now on, though their programs succeed.
    pub fn make_weak(&self, peb: Peb) {
        self.state().faults.weak.insert(peb);
    }

    /// Fails every program that has these bytes in it.
    pub fn fail_programs_with(&self, bytes: [u8; 16]) {
        self.state().faults.poison = Some(bytes);
    }

    /// See [`Image::wear_out`].
    pub fn wear_out(&self, peb: Peb, leaves: Tear) {
        self.state().image.wear_out(peb, leaves);
    }

    /// Whether that was done.
    pub fn is_worn_out(&self, peb: Peb) -> bool {
        self.state().image.worn_out(peb).is_some()
    }

    /// How many programs and erases of a block have failed.
    pub fn failures_in(&self, peb: Peb) -> u32 {
        self.state().failures[peb.index()]
    }

    /// Has the driver call a good block bad until the next boot.
    pub fn call_bad(&self, peb: Peb) {
        self.state().called_bad.insert(peb);
    }

    /// Sets what the driver says of the bad blocks to expect.
    pub fn set_bad_block_bound(&self, bound: BadBlockBound) {
        self.state().bad_block_bound = bound;
    }

    /// Changes the content or the nature of the chip from outside.
    pub fn alter(&self, change: impl FnOnce(&mut Image)) {
        change(&mut self.state().image);
    }

    /// See [`Image::turn_unstable`].
    pub fn turn_unstable(&self) -> bool {
        self.state().image.turn_unstable()
    }

    /// See [`Image::make_unreadable`].
    pub fn make_unreadable(&self, peb: Peb, page: u32) {
        self.state().image.make_unreadable(peb, page);
    }

    /// Puts every page of a block past error correction until it is erased.
    pub fn make_block_unreadable(&self, peb: Peb) {
        (0..self.geometry().pages_per_block()).for_each(|page| self.make_unreadable(peb, page));
    }

    /// See [`Image::add_bitflips`].
    pub fn add_bitflips(&self, peb: Peb, page: u32) {
        self.state().image.add_bitflips(peb, page);
    }

    /// Makes every read report [`Quality::NeedsScrubbing`], however fresh the block.
    pub fn set_always_flipping(&self, fading: bool) {
        self.state().always_flipping = fading;
    }

    /// Fails the next `count` reads, wherever they are.
    pub fn fail_reads(&self, count: usize, error: Error) {
        self.state().read_errors = vec![error; count];
    }

    /// Lets `after` reads pass, and fails the next `count`.
    pub fn fail_reads_after(&self, after: u64, count: usize, error: Error) {
        self.fail_reads(count, error);
        self.state().reads_to_pass = after;
    }

    /// See [`Image::flip_bit`].
    pub fn flip_bit(&self, peb: Peb, offset: u32, bit: u8) {
        self.state().image.flip_bit(peb, offset, bit);
    }

    /// See [`Image::speckle_erased_pages`].
    pub fn speckle_erased_pages(&self) {
        self.state().image.speckle_erased_pages();
    }

    /// See [`Image::programmed_pages`].
    pub fn programmed_pages(&self, peb: Peb) -> u32 {
        self.state().image.programmed_pages(peb)
    }

    /// What the chip has done.
    pub fn counts(&self) -> Counts {
        self.state().counts
    }

    /// How often each block was erased.
    pub fn erase_counts(&self) -> Vec<u32> {
        self.state().erases.clone()
    }

    /// The lines that were logged.
    pub fn log_lines(&self) -> Vec<String> {
        self.state().log.clone()
    }

    /// Starts to record changes, and returns the content that they will apply to.
    pub fn record(&self) -> Image {
        let mut state = self.state();
        state.recording = Some(Vec::new());
        state.image.clone()
    }

    /// How many changes are recorded.
    pub fn recorded(&self) -> usize {
        self.state().recording.as_ref().map_or(0, Vec::len)
    }

    /// Stops recording, and returns the changes.
    pub fn take_recording(&self) -> Vec<Step> {
        self.state().recording.take().unwrap_or_default()
    }

    fn plan(&self, target: Target, after: u64, length: u64, tear: Tear) {
        self.state().faults.planned.push(Planned {
            target,
            after,
            length,
            tear,
            cuts_power: false,
        });
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.nand.state()
    }

    fn device(&self) -> &dyn Mtd {
        match &self.nor {
            Some(nor) => &**nor,
            None => &self.nand,
        }
    }
}

impl Mtd for Chip {
    fn geometry(&self) -> Geometry {
        self.device().geometry()
    }

    fn read(&self, peb: Peb, offset: u32, bytes: &mut [u8]) -> Result<Quality> {
        self.device().read(peb, offset, bytes)
    }

    fn program(&self, peb: Peb, offset: u32, page: &[u8]) -> Result<()> {
        self.device().program(peb, offset, page)
    }

    fn erase(&self, peb: Peb) -> Result<()> {
        self.device().erase(peb)
    }

    fn unmap(&self, peb: Peb) -> Result<()> {
        self.device().unmap(peb)
    }

    fn medium(&self) -> Medium {
        self.device().medium()
    }

    fn is_erased(&self, peb: Peb, offset: u32) -> bool {
        self.device().is_erased(peb, offset)
    }

    fn is_bad(&self, peb: Peb) -> Result<bool> {
        self.device().is_bad(peb)
    }

    fn mark_bad(&self, peb: Peb) -> Result<()> {
        self.device().mark_bad(peb)
    }

    fn bad_block_bound(&self) -> BadBlockBound {
        self.device().bad_block_bound()
    }

    fn log(&self, message: fmt::Arguments<'_>) {
        self.device().log(message);
    }
}
