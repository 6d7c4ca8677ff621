// SPDX-License-Identifier: GPL-2.0

//! The chip, as the layers above see it.

use crate::error::Result;
use crate::units::{Geometry, Peb};
use core::fmt;

/// How a successful read went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quality {
    /// Few or no bits had to be corrected.
    Good,
    /// The bytes are right, but so many bits were corrected that the block should be moved.
    NeedsScrubbing,
}

/// How many blocks of a partition may go bad in the chip's life. They can all be in one partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BadBlockBound {
    /// Nothing is known beyond the partition's own size.
    Unknown,
    /// The data sheet's figure.
    Blocks(u32),
    /// The usual share of a chip that has this many blocks.
    ShareOf(u32),
}

/// What kind of flash a device is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Medium {
    /// NAND, or what is used like it.
    Nand,
    /// NOR flash or RAM.
    Nor {
        /// A page can be programmed again, since no hidden error-correcting code covers it.
        is_bit_writable: bool,
    },
    /// A UBI volume. UBI levels wear, scrubs and replaces bad blocks, and no operation fails by a
    /// block's fault.
    Ubi,
}

/// Raw flash, or a UBI volume. Reads may run beside each other and beside one program or erase.
///
/// Any method may fail with `Error::Device`, which stops all writing.
pub trait Mtd: Send + Sync {
    /// The shape of the device. It never changes.
    fn geometry(&self) -> Geometry;

    /// Reads any range of one block, also of a bad one. `Error::Unreadable` if it is past error
    /// correction, and `bytes` may then hold it uncorrected.
    fn read(&self, peb: Peb, offset: u32, bytes: &mut [u8]) -> Result<Quality>;

    /// Programs one whole page, the block's first erased one. `Error::BlockFailed` if that
    /// failed, and another try might not.
    fn program(&self, peb: Peb, offset: u32, page: &[u8]) -> Result<()>;

    /// Erases a block. It fails as a program does.
    fn erase(&self, peb: Peb) -> Result<()>;

    /// Erases a block whose first page is programmed next. Until then a power cut may bring its
    /// content back, or an earlier one.
    fn unmap(&self, peb: Peb) -> Result<()> {
        self.erase(peb)
    }

    /// Whether a page that reads as erased is sure to take a program. A flasher may have programmed
    /// it with erased bytes and their error-correcting code. The block's first page is programmed.
    fn is_erased(&self, peb: Peb, offset: u32) -> bool;

    /// Whether the driver calls the block bad, and so will not erase it. It may be wrong.
    fn is_bad(&self, peb: Peb) -> Result<bool>;

    /// Has the block marked bad. Its content may be lost, and so may the mark.
    fn mark_bad(&self, peb: Peb) -> Result<()>;

    /// What kind of flash it is.
    fn medium(&self) -> Medium {
        Medium::Nand
    }

    /// How many of the blocks may go bad.
    fn bad_block_bound(&self) -> BadBlockBound {
        BadBlockBound::Unknown
    }

    /// Gives a device that fails some time to recover. A file or a simulator needs none.
    fn pause(&self, _ms: u32) {}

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

    fn unmap(&self, peb: Peb) -> Result<()> {
        M::unmap(self, peb)
    }

    fn medium(&self) -> Medium {
        M::medium(self)
    }

    fn is_erased(&self, peb: Peb, offset: u32) -> bool {
        M::is_erased(self, peb, offset)
    }

    fn bad_block_bound(&self) -> BadBlockBound {
        M::bad_block_bound(self)
    }

    fn pause(&self, ms: u32) {
        M::pause(self, ms);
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
