// SPDX-License-Identifier: GPL-2.0

//! One volume's part of the region.
//!
//! ```text
//! | label | binding | tail | a cell for each slot | the tail's bytes, twice | a frame for each slot, and spares |
//! ```
//!
//! Nothing in it counts without the binding, which says what state of the flash it continues. So that
//! cell is set last and cleared first.

use super::cell::{self, Words, CELL};
use super::region::{Fit, Region, WIPED};
use crate::platform::{yield_now, Shared, WarmMemory};
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::*};

/// The frames that belong to no slot.
pub const SPARE_FRAMES: usize = 2;
const FIXED_CELLS: usize = 3;
/// The tail has two halves of up to a page of flash each, and two places for them.
const TAIL_PAGES: usize = 4;
/// Fewer slots than this would stop a writer at every page.
const LEAST_SLOTS: usize = 4;
const MOST_SLOTS: usize = 1 << 20;
/// A wipe lets other tasks run after this many bytes.
const WIPED_AT_ONCE: usize = 256 << 10;

/// A cell of an area.
#[derive(Clone, Copy)]
pub enum Cell {
    /// The state of the journal on flash.
    Binding,
    /// The end of the journal.
    Tail,
    /// A slot of the Cache's registry.
    Slot(usize),
}

/// Where the parts of an area lie.
pub(super) struct Shape {
    bounds: Range<usize>,
    slots: usize,
    page_size: usize,
    flash_page_size: usize,
}

impl Shape {
    /// `None` if the area is too small.
    pub(super) fn new(
        bounds: &Range<usize>,
        page_size: usize,
        flash_page_size: usize,
    ) -> Option<Self> {
        let fixed = FIXED_CELLS * CELL + TAIL_PAGES * flash_page_size + SPARE_FRAMES * page_size;
        let slots = (bounds.len().checked_sub(fixed)? / (CELL + page_size)).min(MOST_SLOTS);
        (slots >= LEAST_SLOTS).then(|| Self {
            bounds: bounds.clone(),
            slots,
            page_size,
            flash_page_size,
        })
    }

    fn cell(&self, cell: Cell) -> usize {
        let index = match cell {
            Cell::Binding => 1,
            Cell::Tail => 2,
            Cell::Slot(slot) => FIXED_CELLS + slot.min(self.slots - 1),
        };
        self.bounds.start + index * CELL
    }

    fn end_of_cells(&self) -> usize {
        self.bounds.start + (FIXED_CELLS + self.slots) * CELL
    }
}

/// An area that a mounted volume has claimed. Its users see to it that no two write the same part.
pub struct Area {
    region: Shared<Region>,
    index: u32,
    shape: Shape,
    label: Words,
    fit: Fit,
    is_open: AtomicBool,
    /// From here on it is known to be all zeros.
    written_up_to: AtomicUsize,
}

impl Area {
    pub(super) fn new(
        region: Shared<Region>,
        index: u32,
        shape: Shape,
        label: Words,
        fit: Fit,
    ) -> Self {
        let Range { start, end } = shape.bounds;
        let is_wiped = cell::get(&region.memory, start) == Some(WIPED);
        let written_up_to = if is_wiped { start } else { end }.into();
        Self { region, index, shape, label, fit, is_open: false.into(), written_up_to }
    }

    /// How many slots it has.
    pub fn slots(&self) -> usize {
        self.shape.slots
    }

    /// Bytes in a frame: a page of memory.
    pub fn frame_size(&self) -> usize {
        self.shape.page_size
    }

    /// Whether an earlier mount of this volume had it, and did not end cleanly.
    pub fn was_own(&self) -> bool {
        self.fit <= Fit::PerhapsOwn
    }

    /// Whether it may instead be that of a copy of the volume, on another device.
    pub fn is_guess(&self) -> bool {
        self.fit == Fit::PerhapsOwn
    }

    /// Whether it is being kept up to date.
    pub fn is_open(&self) -> bool {
        self.is_open.load(Acquire)
    }

    /// Makes it this volume's, and empty.
    pub fn open(&self) {
        self.wipe();
        // A writer may have set a cell while an earlier wipe was under way.
        self.zero(self.shape.cell(Cell::Binding)..self.shape.end_of_cells());
        self.written_up_to.fetch_max(self.shape.end_of_cells(), Relaxed);
        cell::set(self.memory(), self.shape.bounds.start, &self.label);
        self.is_open.store(true, Release);
    }

    /// Stops all changes, and leaves what it holds to the next mount.
    pub fn freeze(&self) {
        self.is_open.store(false, Release);
    }

    /// Makes it free, with nothing left of what it held.
    pub fn wipe(&self) {
        self.freeze();
        let start = self.shape.bounds.start;
        let end = self.written_up_to.swap(start, Relaxed);
        if end > start {
            self.clear(Cell::Binding);
            self.zero(start + CELL..end);
            cell::set(self.memory(), start, &WIPED);
        }
    }

    /// The words of a cell, unless it is clear or damaged.
    pub fn get(&self, cell: Cell) -> Option<Words> {
        cell::get(self.memory(), self.shape.cell(cell))
    }

    /// Changes a cell at one instant. A reset cannot undo that once it returns.
    pub fn set(&self, cell: Cell, words: &Words) {
        cell::set(self.memory(), self.shape.cell(cell), words);
    }

    /// The same, to nothing.
    pub fn clear(&self, cell: Cell) {
        cell::clear(self.memory(), self.shape.cell(cell));
    }

    /// Readies a cell from before a reset to be set again.
    pub fn mend(&self, cell: Cell) {
        cell::mend(self.memory(), self.shape.cell(cell));
    }

    /// Where one of the tail's four pages is.
    pub fn tail_page(&self, page: usize) -> usize {
        self.shape.end_of_cells() + page * self.shape.flash_page_size
    }

    /// Where a frame is, if there is one with that number.
    pub fn frame(&self, frame: usize) -> Option<usize> {
        let is_there = frame < self.slots() + SPARE_FRAMES;
        is_there.then(|| self.tail_page(TAIL_PAGES) + frame * self.frame_size())
    }

    /// Copies bytes out of a frame or a page of the tail.
    pub fn read(&self, at: usize, bytes: &mut [u8]) {
        self.memory().read(at, bytes);
    }

    /// Copies bytes into one. They need a [`Area::drain`] before a cell may count on them.
    pub fn write(&self, at: usize, bytes: &[u8]) {
        let end = at.saturating_add(bytes.len());
        // Even a kernel that has gone wrong should leave other volumes' areas alone.
        if at < self.shape.end_of_cells() || end > self.shape.bounds.end {
            return;
        }
        if end > self.written_up_to.load(Relaxed) {
            self.written_up_to.fetch_max(end, Relaxed);
        }
        self.memory().write(at, bytes);
    }

    /// Waits until what this task has written has left the processor.
    pub fn drain(&self) {
        self.memory().drain();
    }

    fn zero(&self, range: Range<usize>) {
        for start in range.clone().step_by(WIPED_AT_ONCE) {
            self.memory().zero(start..range.end.min(start + WIPED_AT_ONCE));
            self.drain();
            yield_now();
        }
    }

    fn memory(&self) -> &WarmMemory {
        &self.region.memory
    }
}

impl Drop for Area {
    fn drop(&mut self) {
        *self.region.claimed.lock() &= !(1 << self.index);
    }
}
