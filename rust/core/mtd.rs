// SPDX-License-Identifier: GPL-2.0

//! The chip: the bottom of the tower.

use crate::error::{Refusal, Result};
use crate::units::Peb;
use core::fmt;

/// The shape of a chip or of a partition of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// Bytes in the unit of programming.
    pub page_size: u32,
    /// Bytes in the unit of erasing.
    pub block_size: u32,
    /// Erase blocks, bad ones included.
    pub blocks: u32,
}

impl Geometry {
    /// Refuses a geometry that no volume can have.
    pub fn check(&self) -> Result<()> {
        let why = if !self.page_size.is_power_of_two() || !(512..=16384).contains(&self.page_size) {
            "a page must be a power of two from 512 bytes to 16 KiB"
        } else if !(8 << 10..=4 << 20).contains(&self.block_size) {
            "a block must be from 8 KiB to 4 MiB"
        } else if self.block_size & (self.page_size - 1) != 0 || self.pages_per_block() < 8 {
            "a block must be a whole number of pages, and at least 8"
        } else if self.blocks > 1 << 22 {
            "a volume has at most 4,194,304 blocks"
        } else {
            return Ok(());
        };
        Err(Refusal::BadGeometry(why).into())
    }

    /// Pages in a block.
    pub fn pages_per_block(&self) -> u32 {
        self.block_size / self.page_size
    }

    /// Bytes in all.
    pub fn bytes(&self) -> u64 {
        u64::from(self.block_size) * u64::from(self.blocks)
    }
}

impl fmt::Display for Geometry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { page_size, block_size, blocks } = self;
        if *blocks > 0 {
            write!(f, "{blocks} ")?;
        }
        write!(f, "blocks of {block_size} bytes with pages of {page_size}")
    }
}

/// How a successful read went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quality {
    /// Few or no bits had to be corrected.
    Good,
    /// The bytes are right, but so many bits were corrected that the block should be moved.
    Fading,
}

/// Raw flash. Reads may run beside each other and beside one program or erase.
///
/// Any method may fail with `Error::Device`, which stops all writing.
pub trait Mtd {
    /// The shape of the device. It never changes.
    fn geometry(&self) -> Geometry;

    /// Reads any range of one block. `Error::Unreadable` if it is past error correction, and
    /// `bytes` may then hold it uncorrected.
    fn read(&self, peb: Peb, offset: u32, bytes: &mut [u8]) -> Result<Quality>;

    /// Programs one whole page, the block's first erased one. `Error::BlockFailed` if the chip
    /// says that it failed.
    fn program(&self, peb: Peb, offset: u32, page: &[u8]) -> Result<()>;

    /// Erases a block. `Error::BlockFailed` if the chip says that it failed.
    fn erase(&self, peb: Peb) -> Result<()>;

    /// Whether the block is marked bad.
    fn is_bad(&self, peb: Peb) -> Result<bool>;

    /// Marks the block bad for good. Its content is lost.
    fn mark_bad(&self, peb: Peb) -> Result<()>;

    /// Tells the administrator one line about this device.
    fn log(&self, message: fmt::Arguments<'_>);
}

impl<M: Mtd + ?Sized> Mtd for &M {
    fn geometry(&self) -> Geometry {
        M::geometry(self)
    }

    fn read(&self, peb: Peb, offset: u32, bytes: &mut [u8]) -> Result<Quality> {
        M::read(self, peb, offset, bytes)
    }

    fn program(&self, peb: Peb, offset: u32, page: &[u8]) -> Result<()> {
        M::program(self, peb, offset, page)
    }

    fn erase(&self, peb: Peb) -> Result<()> {
        M::erase(self, peb)
    }

    fn is_bad(&self, peb: Peb) -> Result<bool> {
        M::is_bad(self, peb)
    }

    fn mark_bad(&self, peb: Peb) -> Result<()> {
        M::mark_bad(self, peb)
    }

    fn log(&self, message: fmt::Arguments<'_>) {
        M::log(self, message);
    }
}
