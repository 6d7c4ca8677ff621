// SPDX-License-Identifier: GPL-2.0

//! Memory that outlives a reset. On the host a simulator supplies it.

use core::ops::Range;
use std::boxed::Box;

/// What stands in for the memory.
pub trait Backing: Send + Sync {
    /// Its bytes.
    fn size(&self) -> usize;

    /// Copies bytes out.
    fn read(&self, offset: usize, bytes: &mut [u8]);

    /// Copies bytes in. A reset may lose any of them until the next [`Backing::drain`].
    fn write(&self, offset: usize, bytes: &[u8]);

    /// Waits until all that this task has written has left the processor.
    fn drain(&self);
}

/// The memory. An access that does not lie within it does nothing.
pub struct WarmMemory(Box<dyn Backing>);

impl WarmMemory {
    /// That which `backing` stands in for.
    pub fn new(backing: impl Backing + 'static) -> Self {
        Self(Box::new(backing))
    }

    /// Its bytes.
    pub fn size(&self) -> usize {
        self.0.size()
    }

    /// See [`Backing::read`].
    pub fn read(&self, offset: usize, bytes: &mut [u8]) {
        if self.holds(offset, bytes.len()) {
            self.0.read(offset, bytes);
        }
    }

    /// See [`Backing::write`].
    pub fn write(&self, offset: usize, bytes: &[u8]) {
        if self.holds(offset, bytes.len()) {
            self.0.write(offset, bytes);
        }
    }

    /// Writes zeros.
    pub fn zero(&self, range: Range<usize>) {
        self.write(range.start, &std::vec![0; range.len()]);
    }

    /// See [`Backing::drain`].
    pub fn drain(&self) {
        self.0.drain();
    }

    fn holds(&self, offset: usize, len: usize) -> bool {
        offset.checked_add(len).is_some_and(|end| end <= self.size())
    }
}
