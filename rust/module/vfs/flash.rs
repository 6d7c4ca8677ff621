// SPDX-License-Identifier: GPL-2.0

//! An MTD or a UBI volume as the core's [`device::Driver`].

use core::fmt::Arguments;
use glintfs_core::mtd::{Medium, Quality};
use glintfs_core::{device, Error, Result};
use glintfs_sys::errno::{self, EIO, ENODEV, ENOMEM, EROFS};
use glintfs_sys::mtd::{Correction, Device, Id, Info};
use glintfs_sys::platform::SpareStack;
use glintfs_sys::{log, task};

/// A chip, or a partition of one.
pub(crate) type Flash = device::Device<Driver>;

/// The same as its driver shows it.
pub(crate) struct Driver {
    device: Device,
    medium: Medium,
    /// For reads, which come on their caller's own stack, and for UBI, whose calls go deep.
    stack: SpareStack,
}

/// The device in the geometry of its volume.
pub(crate) fn flash_on(device: Device) -> Result<Flash> {
    let Info { kind, flags, write_size, erase_size, size, chip_size, max_bad_blocks, .. } =
        *device.info();
    let info =
        device::Info { kind, flags, write_size, erase_size, size, chip_size, max_bad_blocks };
    Flash::open(Driver { device, medium: info.medium(), stack: SpareStack::new()? }, info)
}

impl Driver {
    /// Logs the driver's error number, which the core's error does not carry.
    fn report(&self, what: &str, at: u64, error: errno::Error, meaning: Error) -> Error {
        if log::is_within_rate() {
            device::Driver::log(self, format_args!("cannot {what} at {at:#x}: {error:?}"));
        }
        meaning
    }

    /// Makes a program or an erase. No error number tells a bad block from a passing fault
    /// of the bus or the controller, so the core finds that out by trying again.
    fn change(
        &self,
        what: &str,
        at: u64,
        call: impl FnOnce() -> errno::Result + Send,
    ) -> Result<()> {
        let result = match self.medium {
            // It has already tried other blocks.
            Medium::Ubi => {
                let result = self.stack.run_if_deep(call);
                return result.map_err(|error| self.report(what, at, error, Error::Device));
            }
            Medium::Nand => call(),
            // NAND is done when the call returns. block2mtd, for one, is not.
            Medium::Nor { .. } => call().and(self.device.sync()),
        };
        result.map_err(|error| match error {
            EIO => Error::BlockFailed,
            ENODEV | EROFS => self.report(what, at, error, Error::Device),
            _ => self.report(what, at, error, Error::BlockFailed),
        })
    }
}

impl device::Driver for Driver {
    fn read(&self, at: u64, bytes: &mut [u8]) -> Result<Quality> {
        match self.stack.run_if_deep(|| self.device.read(at, bytes)) {
            Ok(Correction::Little) => Ok(Quality::Good),
            Ok(Correction::Much) => Ok(Quality::NeedsScrubbing),
            Ok(Correction::Failed) => Err(Error::Unreadable),
            Err(ENOMEM) => Err(Error::NoMemory),
            Err(error) => Err(self.report("read", at, error, Error::Device)),
        }
    }

    fn program(&self, at: u64, bytes: &[u8]) -> Result<()> {
        self.change("program", at, || self.device.program(at, bytes))
    }

    fn erase(&self, at: u64, len: u32) -> Result<()> {
        self.change("erase", at, || self.device.erase(at, len.into(), true))
    }

    fn unmap(&self, at: u64, len: u32) -> Result<()> {
        self.change("erase", at, || self.device.erase(at, len.into(), false))
    }

    fn is_bad(&self, at: u64) -> Result<bool> {
        self.device
            .is_bad(at)
            .map_err(|error| self.report("test the block", at, error, Error::Device))
    }

    fn mark_bad(&self, at: u64) -> Result<()> {
        self.change("mark the block", at, || self.device.mark_bad(at))
    }

    fn spare_zero_bits(&self, at: u64) -> Option<u32> {
        self.device.spare_zero_bits(at).ok()
    }

    fn pause(&self, ms: u32) {
        task::sleep(ms);
    }

    fn log(&self, message: Arguments<'_>) {
        log_for(self.device.info().id, message);
    }
}

/// Logs one line about a device.
pub(super) fn log_for(device: Id, message: Arguments<'_>) {
    log::error(format_args!("{device}: {message}"));
}
