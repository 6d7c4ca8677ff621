// SPDX-License-Identifier: GPL-2.0

//! The calls of a flash driver, in the kernel or behind `/dev/mtd*`.

use crate::error::Result;
use crate::mtd::Quality;
use core::fmt::Arguments;

/// A flash driver's calls, with addresses in bytes. The errors are those of [`Mtd`](crate::Mtd).
pub trait Driver: Send + Sync {
    /// Reads any range.
    fn read(&self, at: u64, bytes: &mut [u8]) -> Result<Quality>;

    /// Programs whole write units.
    fn program(&self, at: u64, bytes: &[u8]) -> Result<()>;

    /// Erases whole erase units.
    fn erase(&self, at: u64, len: u32) -> Result<()>;

    /// The same as [`Mtd::unmap`](crate::Mtd::unmap) has it.
    fn unmap(&self, at: u64, len: u32) -> Result<()> {
        self.erase(at, len)
    }

    /// Whether the driver calls a block of NAND bad.
    fn is_bad(&self, at: u64) -> Result<bool>;

    /// Has the driver mark a block of NAND bad.
    fn mark_bad(&self, at: u64) -> Result<()>;

    /// How many bits are 0 in the raw out-of-band bytes of a NAND page, if they can be read.
    fn spare_zero_bits(&self, at: u64) -> Option<u32>;

    /// Sleeps.
    fn pause(&self, ms: u32);

    /// Tells the administrator one line about this device.
    fn log(&self, message: Arguments<'_>);
}
