// SPDX-License-Identifier: GPL-2.0

//! The simulated chip as NOR flash with programming regions, under the core's adapter for devices.

use super::nand::Nand;
use glintfs_core::device::{Driver, Info};
use glintfs_core::mtd::{Mtd, Quality};
use glintfs_core::units::{Geometry, Peb};
use glintfs_core::{Error, Result};
use std::fmt::Arguments;

/// The erase units that kernels give it, with and without `MTD_SPI_NOR_USE_4K_SECTORS`.
pub const ERASE_UNITS: [u32; 2] = [4 << 10, 64 << 10];

/// What its driver says of it.
pub(super) fn info(geometry: Geometry, erase_size: u32) -> Info {
    const MTD_NORFLASH: u8 = 3;
    const MTD_WRITEABLE: u32 = 0x400;
    let (kind, flags, size) = (MTD_NORFLASH, MTD_WRITEABLE, geometry.bytes());
    Info { kind, flags, write_size: geometry.page_size, erase_size, size, ..Info::default() }
}

/// A driver that knows of no bad blocks, and does not notice when a program leaves wrong bits.
pub(super) struct Nor(pub Nand);

impl Nor {
    fn place(&self, at: u64) -> (Peb, u32) {
        let block_size = u64::from(self.0.geometry().block_size);
        (Peb((at / block_size) as u32), (at % block_size) as u32)
    }
}

impl Driver for Nor {
    fn read(&self, at: u64, bytes: &mut [u8]) -> Result<Quality> {
        let (peb, offset) = self.place(at);
        self.0.read(peb, offset, bytes)
    }

    fn program(&self, at: u64, bytes: &[u8]) -> Result<()> {
        let ((peb, offset), mut found) = (self.place(at), vec![0; bytes.len()]);
        let result = self.0.program(peb, offset, bytes);
        let is_silent = result == Err(Error::BlockFailed)
            && self.0.read(peb, offset, &mut found).is_ok()
            && found != bytes;
        if is_silent {
            Ok(())
        } else {
            result
        }
    }

    fn erase(&self, at: u64, len: u32) -> Result<()> {
        assert_eq!(len, self.0.geometry().block_size, "the block size has changed");
        self.0.erase(self.place(at).0)
    }

    fn is_bad(&self, _: u64) -> Result<bool> {
        Ok(false)
    }

    fn mark_bad(&self, _: u64) -> Result<()> {
        Err(Error::Invalid)
    }

    fn spare_zero_bits(&self, _: u64) -> Option<u32> {
        None
    }

    fn pause(&self, _: u32) {}

    fn log(&self, message: Arguments<'_>) {
        self.0.log(message);
    }
}
