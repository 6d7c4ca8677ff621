// SPDX-License-Identifier: GPL-2.0

//! A chip, or a partition of one, behind `/dev/mtdN`.

use super::{device_failed, ioctl};
use anyhow::{ensure, Context};
use glintfs_core::mtd::{Geometry, Quality};
use glintfs_core::units::Peb;
use glintfs_core::{nor, Error, Mtd, Result};
use nix::errno::Errno;
use nix::fcntl::Flock;
use std::fmt::Arguments;
use std::fs::{self, File};
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::Path;

/// An open MTD device.
pub type Chip = nor::AsNand<Driver>;

/// The same as its driver shows it.
pub struct Driver {
    device: Flock<File>,
    geometry: Geometry,
    /// From this many corrected bits in one ECC step, a block should be moved.
    flip_threshold: u32,
    is_nor: bool,
}

/// Opens MTD number `index` at `path`, if a volume can live on it.
pub fn open_chip(index: u32, path: &Path, writable: bool) -> anyhow::Result<Chip> {
    let device = super::open(path, writable)?;
    let info = ioctl::info(&device).context("cannot ask for its geometry")?;
    let size = (&*device).seek(SeekFrom::End(0)).context("cannot ask for its size")?;
    let threshold = fs::read_to_string(format!("/sys/class/mtd/mtd{index}/bitflip_threshold"));
    let flip_threshold = threshold.ok().and_then(|it| it.trim().parse().ok()).unwrap_or(1);
    let (geometry, is_nor) = (geometry(&info, size)?, info.write_size < nor::PAGE);
    Ok(Chip { device: Driver { device, geometry, flip_threshold, is_nor }, is_nor })
}

impl Driver {
    fn at(&self, peb: Peb, offset: u32) -> u64 {
        u64::from(peb.0) * u64::from(self.geometry.block_size) + u64::from(offset)
    }

    /// For kernels before 6.1 and drivers that lack `MEMREAD`. A plain read hands out damaged
    /// bytes with no error, and only the device's counter tells.
    fn read_and_count(&self, at: u64, bytes: &mut [u8]) -> Result<Quality> {
        let failed_reads =
            || ioctl::failed_reads(&self.device).map_err(|errno| device_failed("read", at, errno));
        let before = failed_reads()?;
        self.device.read_exact_at(bytes, at).map_err(|error| device_failed("read", at, error))?;
        if failed_reads()? != before {
            return Err(Error::Unreadable);
        }
        Ok(Quality::Good)
    }
}

fn geometry(info: &ioctl::Info, size: u64) -> anyhow::Result<Geometry> {
    ensure!(
        info.kind != ioctl::MLC_NAND || info.flags & ioctl::SLC_MODE != 0,
        "this is MLC or TLC NAND, where a power cut can destroy pages that were written earlier; \
         put the partition in SLC mode"
    );
    ensure!(info.erase_size != 0, "it has no erase blocks");
    let geometry = nor::geometry(info.write_size, info.erase_size, size);
    geometry.check().with_context(|| format!("it has {geometry}"))?;
    Ok(geometry)
}

impl Mtd for Driver {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn read(&self, peb: Peb, offset: u32, bytes: &mut [u8]) -> Result<Quality> {
        let at = self.at(peb, offset);
        match ioctl::read(&self.device, at, bytes) {
            Ok(flips) if flips > 0 && flips >= self.flip_threshold => Ok(Quality::Fading),
            Ok(_) => Ok(Quality::Good),
            Err(Errno::EBADMSG) => Err(Error::Unreadable),
            Err(Errno::ENOTTY | Errno::EOPNOTSUPP) => self.read_and_count(at, bytes),
            Err(errno) => Err(device_failed("read", at, errno)),
        }
    }

    fn program(&self, peb: Peb, offset: u32, page: &[u8]) -> Result<()> {
        let at = self.at(peb, offset);
        self.device.write_all_at(page, at).map_err(|error| match error.raw_os_error() {
            Some(nix::libc::EIO) => Error::BlockFailed,
            // Intel's CFI chips say so of a failed program.
            Some(nix::libc::EINVAL) if self.is_nor => Error::BlockFailed,
            _ => device_failed("program", at, error),
        })
    }

    fn erase(&self, peb: Peb) -> Result<()> {
        let at = self.at(peb, 0);
        ioctl::erase(&self.device, at, self.geometry.block_size.into()).map_err(|errno| match errno
        {
            Errno::EIO => Error::BlockFailed,
            _ => device_failed("erase", at, errno),
        })
    }

    fn is_bad(&self, peb: Peb) -> Result<bool> {
        let at = self.at(peb, 0);
        ioctl::is_bad(&self.device, at).map_err(|errno| device_failed("test a block", at, errno))
    }

    fn mark_bad(&self, peb: Peb) -> Result<()> {
        let at = self.at(peb, 0);
        ioctl::mark_bad(&self.device, at)
            .map_err(|errno| device_failed("mark a block bad", at, errno))
    }

    fn log(&self, message: Arguments<'_>) {
        eprintln!("glintfs: {message}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shape(kind: u8, flags: u32, write_size: u32, erase_size: u32) -> anyhow::Result<[u32; 3]> {
        let info = ioctl::Info { kind, flags, write_size, erase_size, ..Default::default() };
        geometry(&info, 8 << 30).map(|it| [it.page_size, it.block_size, it.blocks])
    }

    #[test]
    fn nand_keeps_its_shape_past_4_gib() {
        assert_eq!(shape(4, 0, 2048, 128 << 10).unwrap(), [2048, 128 << 10, 65536]);
    }

    #[test]
    fn nor_gets_pages_and_merged_blocks() {
        assert_eq!(shape(3, 0, 1, 4096).unwrap(), [512, 16 << 10, 524288]);
        assert_eq!(shape(3, 0, 16, 64 << 10).unwrap(), [512, 64 << 10, 131072]);
        assert!(shape(2, 0, 1, 0).unwrap_err().to_string().contains("no erase blocks"));
    }

    #[test]
    fn mlc_needs_slc_mode() {
        let refusal = shape(ioctl::MLC_NAND, 0, 4096, 1 << 20).unwrap_err();
        assert!(refusal.to_string().contains("SLC mode"));
        assert!(shape(ioctl::MLC_NAND, ioctl::SLC_MODE, 4096, 1 << 20).is_ok());
    }
}
