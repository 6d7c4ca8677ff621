// SPDX-License-Identifier: GPL-2.0

//! An MTD as the core's [`Mtd`].

use core::fmt::Arguments;
use glintfs_core::error::Refusal;
use glintfs_core::mtd::{Geometry, Quality};
use glintfs_core::units::Peb;
use glintfs_core::{nor, Error, Mtd, Result};
use glintfs_sys::errno::{self, EINVAL, EIO, ENOMEM};
use glintfs_sys::log;
use glintfs_sys::mtd::{Correction, Device, Info};

/// A chip, or a partition of one.
pub(crate) type Flash = nor::AsNand<Driver>;

/// The same as its driver shows it.
pub(crate) struct Driver {
    device: Device,
    info: Info,
    geometry: Geometry,
}

/// The shape in which the core sees a device, if a volume can live on it.
pub(crate) fn geometry_of(info: &Info) -> Result<Geometry> {
    if info.pairs_pages {
        let why = "this is MLC or TLC NAND, where a power cut can destroy pages that were written \
                   earlier; put the partition in SLC mode";
        return Err(Refusal::BadGeometry(why).into());
    }
    if info.erase_size == 0 {
        return Err(Refusal::BadGeometry("it has no erase blocks").into());
    }
    let geometry = nor::geometry(info.write_size, info.erase_size, info.size);
    geometry.check().map(|()| geometry)
}

pub(crate) fn flash_on(device: Device) -> Result<Flash> {
    let info = device.info();
    let device = Driver { device, info, geometry: geometry_of(&info)? };
    Ok(Flash { is_nor: device.is_nor(), device })
}

impl Driver {
    fn is_nor(&self) -> bool {
        self.info.write_size < nor::PAGE
    }

    fn at(&self, peb: Peb, offset: u32) -> u64 {
        u64::from(peb.0) * u64::from(self.geometry.block_size) + u64::from(offset)
    }

    fn device_failed(&self, what: &str, peb: Peb, error: errno::Error) -> Error {
        if log::is_within_rate() {
            self.log(format_args!("cannot {what} block {peb}: {error:?}"));
        }
        Error::Device
    }

    /// The outcome of a program or an erase.
    fn changed(&self, what: &str, peb: Peb, result: errno::Result) -> Result<()> {
        // NAND is done when the call returns. block2mtd, for one, is not.
        if self.is_nor() {
            self.device.sync();
        }
        result.map_err(|error| match error {
            EIO => Error::BlockFailed,
            // Intel's CFI chips say so of a failed program.
            EINVAL if self.is_nor() => Error::BlockFailed,
            _ => self.device_failed(what, peb, error),
        })
    }
}

impl Mtd for Driver {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn read(&self, peb: Peb, offset: u32, bytes: &mut [u8]) -> Result<Quality> {
        match self.device.read(self.at(peb, offset), bytes) {
            Ok(Correction::Little) => Ok(Quality::Good),
            Ok(Correction::Much) => Ok(Quality::Fading),
            Ok(Correction::Failed) => Err(Error::Unreadable),
            Err(ENOMEM) => Err(Error::NoMemory),
            Err(error) => Err(self.device_failed("read", peb, error)),
        }
    }

    fn program(&self, peb: Peb, offset: u32, page: &[u8]) -> Result<()> {
        self.changed("program", peb, self.device.program(self.at(peb, offset), page))
    }

    fn erase(&self, peb: Peb) -> Result<()> {
        self.changed(
            "erase",
            peb,
            self.device.erase(self.at(peb, 0), self.geometry.block_size.into()),
        )
    }

    fn is_bad(&self, peb: Peb) -> Result<bool> {
        self.device.is_bad(self.at(peb, 0)).map_err(|error| self.device_failed("test", peb, error))
    }

    fn mark_bad(&self, peb: Peb) -> Result<()> {
        self.device
            .mark_bad(self.at(peb, 0))
            .map_err(|error| self.device_failed("retire", peb, error))
    }

    fn log(&self, message: Arguments<'_>) {
        log_for(self.info.index, message);
    }
}

/// Logs one line about `mtdN`.
pub(super) fn log_for(mtd: u32, message: Arguments<'_>) {
    log::error(format_args!("mtd{mtd}: {message}"));
}
