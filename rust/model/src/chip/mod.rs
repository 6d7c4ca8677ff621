// SPDX-License-Identifier: GPL-2.0

//! A NAND chip in memory. It panics when a rule of NAND is broken, and fails on request.
//!
//! - `image`: the content, and what each operation, whole or torn, makes of it.
//! - `faults`: what makes an operation fail.
//! - [`Chip`]: the device: power, faults, counters and a recorder around an [`Image`].

mod faults;
mod image;

pub use image::{Image, Operation, Tear};

use faults::{Faults, Planned, Target};
use glintfs_core::mtd::{BadBlockBound, Geometry, Mtd, Quality};
use glintfs_core::units::Peb;
use glintfs_core::{Error, Result};
use std::collections::BTreeSet;
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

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
    always_fading: bool,
    /// What the next reads give, the last first.
    read_errors: Vec<Error>,
    reads_to_pass: u64,
    counts: Counts,
    erases: Vec<u32>,
    log: Vec<String>,
    recording: Option<Vec<Step>>,
}

/// A handle on a simulated chip. Its clones are the same chip; [`Chip::fork`] makes another.
#[derive(Clone)]
pub struct Chip(Arc<Mutex<State>>);

impl From<Image> for Chip {
    fn from(image: Image) -> Self {
        Self(Arc::new(Mutex::new(State {
            erases: vec![0; image.geometry().blocks as usize],
            failures: vec![0; image.geometry().blocks as usize],
            image,
            powered: true,
            faults: Faults::default(),
            called_bad: BTreeSet::new(),
            bad_block_bound: BadBlockBound::Unknown,
            always_fading: false,
            read_errors: Vec::new(),
            reads_to_pass: 0,
            counts: Counts::default(),
            log: Vec::new(),
            recording: None,
        })))
    }
}

impl Chip {
    /// An erased chip.
    pub fn new(geometry: Geometry) -> Self {
        Image::blank(geometry).into()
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

    /// Whether the power is on.
    pub fn has_power(&self) -> bool {
        self.state().powered
    }

    /// Boots: turns the power on, cancels a cut that is still to come, and empties the driver's table.
    pub fn restore_power(&self) {
        let mut state = self.state();
        state.powered = true;
        state.faults.planned.retain(|fault| !fault.cuts_power);
        state.called_bad.clear();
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

    /// See [`Image::make_fading`].
    pub fn make_fading(&self, peb: Peb, page: u32) {
        self.state().image.make_fading(peb, page);
    }

    /// Makes every read report [`Quality::Fading`], however fresh the block.
    pub fn set_always_fading(&self, fading: bool) {
        self.state().always_fading = fading;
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
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn powered(&self) -> Result<MutexGuard<'_, State>> {
        Some(self.state()).filter(|state| state.powered).ok_or(Error::Device)
    }
}

impl State {
    fn change(&mut self, kind: Target, peb: Peb, operation: Operation) -> Result<()> {
        assert!(
            kind == Target::Programs || !self.called_bad.contains(&peb),
            "bad block {peb} is erased"
        );
        let struck = self.faults.strike(kind, peb);
        self.powered &= !struck.is_some_and(|(_, cuts_power)| cuts_power);
        let is_poisoned = matches!((&operation, self.faults.poison), (Operation::Program(_, _, bytes), Some(poison)) if bytes.windows(16).any(|it| it == poison));
        let failure = self.image.worn_out(peb).or(struck.map(|(tear, _)| tear));
        let failure = failure.or(is_poisoned.then_some(Tear::Scrambled));
        let is_weak = kind == Target::Programs && self.faults.weak.contains(&peb);
        self.failures[peb.index()] += u32::from(failure.is_some());
        self.apply(
            operation,
            failure.unwrap_or(if is_weak { Tear::Unreadable } else { Tear::Whole }),
        );
        match failure {
            None => Ok(()),
            Some(_) if self.powered => Err(Error::BlockFailed),
            Some(_) => Err(Error::Device),
        }
    }

    fn apply(&mut self, operation: Operation, outcome: Tear) {
        self.image.apply(&operation, outcome);
        if let Some(steps) = &mut self.recording {
            steps.push(Step { operation, outcome });
        }
    }
}

impl Mtd for Chip {
    fn geometry(&self) -> Geometry {
        self.state().image.geometry()
    }

    fn read(&self, peb: Peb, offset: u32, bytes: &mut [u8]) -> Result<Quality> {
        let mut state = self.powered()?;
        let (size, len) = (u64::from(state.image.geometry().page_size), bytes.len() as u64);
        state.counts.reads += 1;
        state.counts.pages_read += (u64::from(offset) % size + len).div_ceil(size);
        state.counts.bytes_read += len;
        match state.reads_to_pass.checked_sub(1) {
            Some(left) => state.reads_to_pass = left,
            None => state.read_errors.pop().map_or(Ok(()), Err)?,
        }
        let quality = state.image.read(peb, offset, bytes)?;
        Ok(if state.always_fading { Quality::Fading } else { quality })
    }

    fn program(&self, peb: Peb, offset: u32, page: &[u8]) -> Result<()> {
        let mut state = self.powered()?;
        let size = state.image.geometry().page_size;
        assert_eq!(offset % size, 0, "a program starts inside a page of block {peb}");
        state.counts.programs += 1;
        state.counts.bytes_programmed += page.len() as u64;
        state.change(Target::Programs, peb, Operation::Program(peb, offset / size, page.into()))
    }

    fn erase(&self, peb: Peb) -> Result<()> {
        let mut state = self.powered()?;
        state.counts.erases += 1;
        state.erases[peb.index()] += 1;
        state.change(Target::Erases, peb, Operation::Erase(peb))
    }

    fn is_erased(&self, peb: Peb, offset: u32) -> bool {
        let state = self.state();
        state.image.looks_untouched(peb, offset / state.image.geometry().page_size)
    }

    fn is_bad(&self, peb: Peb) -> Result<bool> {
        self.powered().map(|state| state.image.is_bad(peb) || state.called_bad.contains(&peb))
    }

    fn mark_bad(&self, peb: Peb) -> Result<()> {
        let mut state = self.powered()?;
        let outcome = if state.faults.is_write_protected { Tear::Untouched } else { Tear::Whole };
        state.apply(Operation::MarkBad(peb), outcome);
        state.called_bad.insert(peb);
        Ok(())
    }

    fn bad_block_bound(&self) -> BadBlockBound {
        self.state().bad_block_bound
    }

    fn log(&self, message: fmt::Arguments<'_>) {
        self.state().log.push(message.to_string());
    }
}
