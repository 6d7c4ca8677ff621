// SPDX-License-Identifier: GPL-2.0

//! What the user can name as a volume's flash.
//!
//! - [`chip`]: an MTD character device, through the calls in [`ioctl`].
//! - [`image`]: a file that holds the pages of a chip.
//! - [`ram`]: a chip in memory.
//! - [`source`]: opening whichever has a volume.
//! - [`users`]: who else is using either.
//! - [`pause`]: keeping a read-only mount still.
//! - [`sysfs`]: what the kernel says of a chip and its partitions.

mod chip;
mod image;
#[allow(unsafe_code)]
mod ioctl;
mod pause;
mod ram;
mod source;
mod sysfs;
mod users;

pub use chip::{open_chip, open_chip_to_format, small_block_notice, Chip};
pub use image::{find_shape, Image, Shape};
pub use ioctl::enable_features;
pub use ram::Ram;
pub use source::{with_file, with_source, Source};
pub use users::User;

use anyhow::{bail, Context, Result};
use nix::errno::Errno;
use nix::fcntl::{Flock, FlockArg};
use nix::sys::stat::{major, minor};
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

const MTD_CHAR_MAJOR: u64 = 90;
pub const MTD_BLOCK_MAJOR: u64 = 31;

/// The value of every byte of an erased block.
pub const ERASED: u8 = 0xff;

/// What a path stands for.
pub enum Target {
    /// MTD number `index`, and its character device.
    Chip { index: u32, path: PathBuf },
    /// A regular file, with links resolved.
    Image(PathBuf),
    /// Nothing yet.
    Absent,
}

impl Target {
    /// Goes by device numbers, so any name or link will do.
    pub fn of(path: &Path) -> Result<Self> {
        let metadata = match fs::metadata(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Self::Absent),
            metadata => metadata?,
        };
        if metadata.is_file() {
            return Ok(Self::Image(path.canonicalize()?));
        }
        if let Some(index) = char_index(&metadata) {
            return Ok(Self::Chip { index, path: path.into() });
        }
        let Some(index) = block_index(&metadata) else {
            bail!("this is neither raw flash (/dev/mtdN or /dev/mtdblockN) nor an image file");
        };
        let path = PathBuf::from(format!("/dev/mtd{index}"));
        if fs::metadata(&path).ok().as_ref().and_then(char_index) != Some(index) {
            bail!("its character device, {}, is missing", path.display());
        }
        Ok(Self::Chip { index, path })
    }

    /// The same, and also takes `mtdN` and `mtd:NAME`, which `fsck -A` passes on from `/etc/fstab`.
    pub fn of_source(source: &Path) -> Result<Self> {
        match (Self::of(source)?, mount_source_index(source)) {
            (Self::Absent, Some(index)) => Self::of(Path::new(&format!("/dev/mtd{index}"))),
            (target, _) => Ok(target),
        }
    }

    /// Refuses if anyone has it mounted or attached.
    pub fn check_unused(&self) -> Result<()> {
        match self.users()?.first() {
            Some(user) => bail!("{}; not even --force formats what is in use", user.what),
            None => Ok(()),
        }
    }

    /// Those who have it mounted or attached.
    pub fn users(&self) -> Result<Vec<User>> {
        let users = match self {
            Self::Chip { index, .. } => users::of_chip(Path::new("/"), *index),
            Self::Image(path) => users::of_image(Path::new("/"), path),
            Self::Absent => Ok(Vec::new()),
        };
        users.context("cannot tell whether it is in use")
    }
}

fn mount_source_index(source: &Path) -> Option<u32> {
    let number = |device: &str| device.strip_prefix("mtd")?.parse().ok();
    let Some(name) = source.as_os_str().as_bytes().strip_prefix(b"mtd:") else {
        return number(source.to_str()?);
    };
    let has_name = |device: &fs::DirEntry| {
        fs::read(device.path().join("name")).is_ok_and(|it| it.strip_suffix(b"\n") == Some(name))
    };
    let devices = fs::read_dir("/sys/class/mtd").ok()?.flatten().filter(has_name);
    devices.filter_map(|device| number(device.file_name().to_str()?)).min()
}

fn char_index(metadata: &fs::Metadata) -> Option<u32> {
    let ours = metadata.file_type().is_char_device() && major(metadata.rdev()) == MTD_CHAR_MAJOR;
    // Each odd minor number is the read-only twin of the one before.
    ours.then(|| minor(metadata.rdev()) as u32 / 2)
}

fn block_index(metadata: &fs::Metadata) -> Option<u32> {
    let ours = metadata.file_type().is_block_device() && major(metadata.rdev()) == MTD_BLOCK_MAJOR;
    ours.then(|| minor(metadata.rdev()) as u32)
}

/// Opens a device or a file, and keeps out other runs of this tool that would conflict.
pub fn open(path: &Path, writable: bool) -> Result<Flock<File>> {
    let file = File::options().read(true).write(writable).open(path).context("cannot open it")?;
    let lock =
        if writable { FlockArg::LockExclusiveNonblock } else { FlockArg::LockSharedNonblock };
    match Flock::lock(file, lock) {
        Ok(file) => Ok(file),
        Err((_, Errno::EWOULDBLOCK)) => bail!("another program has locked it"),
        Err((_, errno)) => Err(errno).context("cannot lock it"),
    }
}

/// The core's errors carry no `errno`, so the cause is shown here.
fn device_failed(doing: &str, at: u64, cause: impl std::fmt::Display) -> glintfs_core::Error {
    eprintln!("glintfs: cannot {doing} at byte {at}: {cause}");
    glintfs_core::Error::Device
}
