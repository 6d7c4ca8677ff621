// SPDX-License-Identifier: GPL-2.0

//! A chip, or a partition of one, behind `/dev/mtdN`, or a UBI volume behind `/dev/ubiX_Y`.

use super::{device_failed, ioctl, sysfs, ubi, Id};
use anyhow::Context;
use glintfs_core::device::{self, Device, Info, NOR_BLOCK};
use glintfs_core::mtd::Quality;
use glintfs_core::{Error, Mtd, Result};
use nix::errno::Errno;
use nix::fcntl::Flock;
use std::fmt::Arguments;
use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

/// An open MTD device or UBI volume.
pub type Chip = Device<Driver>;

/// The same as its driver shows it.
pub struct Driver {
    device: Flock<File>,
    kind: Kind,
}

#[derive(Clone, Copy)]
enum Kind {
    Mtd {
        /// From this many corrected bits in one ECC step, a block should be moved.
        flip_threshold: u32,
        /// The out-of-band bytes of a page.
        oob_size: u32,
    },
    Ubi {
        is_writable: bool,
        /// Linux does not check that a read starts before this.
        end: u64,
    },
}

/// Opens a device at `path`, in the geometry of the volume on it.
pub fn open_chip(id: Id, path: &Path, writable: bool) -> anyhow::Result<Chip> {
    let (driver, info) = Driver::open(id, path, writable)?;
    let chip = Chip::open(driver, info).map_err(|error| describe(error, &info))?;
    if writable {
        chip.check_erasable()?;
    }
    Ok(chip)
}

/// Opens it for writing, in the geometry that a new volume gets.
pub fn open_chip_to_format(id: Id, path: &Path) -> anyhow::Result<Chip> {
    let (driver, info) = Driver::open(id, path, true)?;
    Chip::new(driver, info).map_err(|error| describe(error, &info))
}

fn describe(error: Error, info: &Info) -> anyhow::Error {
    let Info { write_size, erase_size, .. } = info;
    anyhow::Error::from(error)
        .context(format!("it programs {write_size} bytes at a time and erases {erase_size}"))
}

/// What to tell whoever makes a volume that another configuration of the kernel could not erase.
pub fn small_block_notice<D: device::Driver>(chip: &Device<D>) -> Option<String> {
    let (info, block_size) = (chip.info(), chip.geometry().block_size);
    let may_grow = info.is_nor() && NOR_BLOCK.is_multiple_of(info.erase_size);
    (may_grow && !block_size.is_multiple_of(NOR_BLOCK)).then(|| {
        format!(
            "blocks of {block_size} bytes need small erase sectors: on SPI NOR, only a kernel with \
             MTD_SPI_NOR_USE_4K_SECTORS can write this volume"
        )
    })
}

/// Whether an error of a program or an erase is sure to come again, in any block. Any other may be
/// the fault of the block, the bus or a timeout, and the core finds out which.
fn is_permanent(errno: Errno) -> bool {
    use Errno::{EACCES, EBADF, EFAULT, ENODEV, ENOTTY, ENXIO, EOPNOTSUPP, EPERM, EROFS};
    matches!(errno, ENODEV | ENXIO | EROFS | EPERM | EACCES | EBADF | EFAULT | ENOTTY | EOPNOTSUPP)
}

fn change_failed(doing: &str, at: u64, errno: Errno) -> Error {
    let error = device_failed(doing, at, errno);
    if is_permanent(errno) {
        error
    } else {
        Error::BlockFailed
    }
}

impl Driver {
    fn open(id: Id, path: &Path, is_writable: bool) -> anyhow::Result<(Self, Info)> {
        let device = super::open(path, is_writable)?;
        let (number, volume) = match id {
            Id::Mtd(index) => return Self::of_mtd(index, device),
            Id::Ubi(number, volume) => (number, volume),
        };
        let ubi::About { info, is_static, end } =
            ubi::about(Path::new("/"), number, volume).context("sysfs lacks its geometry")?;
        if is_writable {
            anyhow::ensure!(!is_static, "it is a static volume, which only ubiupdatevol can write");
            ioctl::ubi_allow_writes(&device, true).context("cannot write it")?;
        }
        Ok((Self { device, kind: Kind::Ubi { is_writable, end } }, info))
    }

    fn of_mtd(index: u32, device: Flock<File>) -> anyhow::Result<(Self, Info)> {
        let ioctl::Info { kind, flags, write_size, erase_size, oob_size, .. } =
            ioctl::info(&device).context("cannot ask for its geometry")?;
        let size = (&*device).seek(SeekFrom::End(0)).context("cannot ask for its size")?;
        let root = Path::new("/");
        let chip_size = sysfs::chip_size(root, index).unwrap_or(0).max(size);
        let flip_threshold = sysfs::flip_threshold(root, index).unwrap_or(1);
        // Linux does not show `mtd_max_bad_blocks` to user space.
        let info =
            Info { kind, flags, write_size, erase_size, size, chip_size, max_bad_blocks: None };
        Ok((Self { device, kind: Kind::Mtd { flip_threshold, oob_size } }, info))
    }

    /// UBI has dealt with all but an unreadable page before it gives an error.
    fn read_ubi(&self, at: u64, bytes: &mut [u8], end: u64) -> Result<Quality> {
        let within = end.saturating_sub(at).min(bytes.len() as u64);
        let (bytes, beyond) = bytes.split_at_mut(within as usize);
        beyond.fill(super::ERASED);
        match self.device.read_exact_at(bytes, at) {
            Ok(()) => Ok(Quality::Good),
            Err(error) if error.raw_os_error() == Some(Errno::EBADMSG as i32) => {
                // It hands out nothing then, and what was in the buffer must not pass for erased.
                bytes.fill(0);
                Err(Error::Unreadable)
            }
            Err(error) => Err(device_failed("read", at, error)),
        }
    }

    fn change_ubi(&self, at: u64, len: u32, call: fn(&File, u32) -> nix::Result<()>) -> Result<()> {
        let leb = (at / u64::from(len)) as u32;
        call(&self.device, leb).map_err(|errno| device_failed("erase", at, errno))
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

impl Drop for Driver {
    fn drop(&mut self) {
        if let Kind::Ubi { is_writable: true, .. } = self.kind {
            // It only keeps a stray redirection from spoiling the volume.
            let _ = ioctl::ubi_allow_writes(&self.device, false);
        }
    }
}

impl device::Driver for Driver {
    fn read(&self, at: u64, bytes: &mut [u8]) -> Result<Quality> {
        let flip_threshold = match self.kind {
            Kind::Mtd { flip_threshold, .. } => flip_threshold,
            Kind::Ubi { end, .. } => return self.read_ubi(at, bytes, end),
        };
        match ioctl::read(&self.device, at, bytes) {
            Ok(flips) if flips > 0 && flips >= flip_threshold => Ok(Quality::NeedsScrubbing),
            Ok(_) => Ok(Quality::Good),
            Err(Errno::EBADMSG) => Err(Error::Unreadable),
            Err(Errno::ENOTTY | Errno::EOPNOTSUPP) => self.read_and_count(at, bytes),
            Err(errno) => Err(device_failed("read", at, errno)),
        }
    }

    fn program(&self, at: u64, bytes: &[u8]) -> Result<()> {
        // One call only: `write_all_at` would program the page again after `EINTR`.
        match self.device.write_at(bytes, at) {
            Ok(written) if written == bytes.len() => Ok(()),
            Ok(_) => Err(change_failed("program", at, Errno::EIO)),
            Err(error) if matches!(self.kind, Kind::Ubi { .. }) => {
                Err(device_failed("program", at, error))
            }
            Err(error) => {
                Err(change_failed("program", at, Errno::try_from(error).unwrap_or(Errno::EIO)))
            }
        }
    }

    fn erase(&self, at: u64, len: u32) -> Result<()> {
        match self.kind {
            Kind::Mtd { .. } => ioctl::erase(&self.device, at, len.into())
                .map_err(|errno| change_failed("erase", at, errno)),
            Kind::Ubi { .. } => self.change_ubi(at, len, ioctl::ubi_erase),
        }
    }

    fn unmap(&self, at: u64, len: u32) -> Result<()> {
        match self.kind {
            Kind::Mtd { .. } => self.erase(at, len),
            Kind::Ubi { .. } => self.change_ubi(at, len, ioctl::ubi_unmap),
        }
    }

    fn is_bad(&self, at: u64) -> Result<bool> {
        ioctl::is_bad(&self.device, at).map_err(|errno| device_failed("test a block", at, errno))
    }

    fn mark_bad(&self, at: u64) -> Result<()> {
        ioctl::mark_bad(&self.device, at)
            .map_err(|errno| change_failed("mark a block bad", at, errno))
    }

    fn spare_zero_bits(&self, at: u64) -> Option<u32> {
        let Kind::Mtd { oob_size, .. } = self.kind else { return None };
        let mut bytes = vec![0xff; oob_size as usize];
        ioctl::read_raw_oob(&self.device, at, &mut bytes).ok()?;
        Some(bytes.iter().map(|byte| byte.count_zeros()).sum())
    }

    fn pause(&self, ms: u32) {
        std::thread::sleep(Duration::from_millis(ms.into()));
    }

    fn log(&self, message: Arguments<'_>) {
        eprintln!("glintfs: {message}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use glintfs_core::device::Driver as _;

    /// A driver on a plain file, which takes no MTD ioctl.
    fn on_file(writable: bool) -> Driver {
        let file = tempfile::NamedTempFile::new().unwrap();
        let device = crate::flash::open(file.path(), writable).unwrap();
        Driver { device, kind: Kind::Mtd { flip_threshold: 1, oob_size: 64 } }
    }

    #[test]
    fn only_an_error_that_must_recur_stops_the_writing() {
        for errno in [Errno::EIO, Errno::ETIMEDOUT, Errno::ENOMEM, Errno::EINVAL, Errno::EINTR] {
            assert_eq!(change_failed("erase", 0, errno), Error::BlockFailed, "{errno}");
        }
        for errno in [Errno::ENODEV, Errno::EROFS] {
            assert_eq!(change_failed("erase", 0, errno), Error::Device, "{errno}");
        }
        assert_eq!(on_file(false).program(0, &[0; 512]), Err(Error::Device));
        assert_eq!(on_file(true).erase(0, 4096), Err(Error::Device));
    }

    #[test]
    fn out_of_band_bytes_that_cannot_be_read_have_no_zeros() {
        assert_eq!(on_file(false).spare_zero_bits(0), None);
    }

    #[test]
    fn only_small_blocks_of_nor_get_a_notice() {
        let notice = |kind, write_size, erase_size, size| {
            let info = Info { kind, write_size, erase_size, size, ..Info::default() };
            small_block_notice(&Chip::new(on_file(true), info).unwrap())
        };
        let (nor, nand) = (3, 4);
        assert!(notice(nor, 1, 4096, 1 << 20).unwrap().contains("blocks of 16384 bytes"));
        assert_eq!(notice(nor, 1, 4096, 8 << 20), None);
        assert_eq!(notice(nand, 512, 16 << 10, 1 << 20), None);
    }
}
