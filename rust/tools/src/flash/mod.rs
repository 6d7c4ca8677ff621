// SPDX-License-Identifier: GPL-2.0

//! What the user can name as a volume's flash.
//!
//! - [`chip`]: an MTD character device or a UBI volume, through the calls in [`ioctl`].
//! - [`image`]: a file that holds the pages of a chip.
//! - [`source`]: opening whichever has a volume.
//! - [`users`]: who else is using either.
//! - [`pause`]: keeping a read-only mount still.
//! - [`sysfs`]: what the kernel says of a chip and its partitions.
//! - [`ubi`]: the same of a UBI volume.

mod chip;
mod image;
#[allow(unsafe_code)]
mod ioctl;
mod pause;
mod source;
mod sysfs;
mod ubi;
mod users;

pub use chip::{open_chip, open_chip_to_format, small_block_notice, Chip};
pub use image::{find_shape, Image, Shape};
pub use ioctl::{enable_features, sysfs_path};
pub use source::{with_file, with_source, Source};
pub use users::User;

use anyhow::{bail, Context, Result};
use nix::errno::Errno;
use nix::fcntl::{Flock, FlockArg, OFlag};
use nix::sys::stat::{major, minor};
use std::fmt::{self, Display};
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

const MTD_CHAR_MAJOR: u64 = 90;
pub const MTD_BLOCK_MAJOR: u64 = 31;

/// The value of every byte of an erased block.
pub const ERASED: u8 = 0xff;

/// A FUSE mount writes its last pages just after `umount` has returned, so a lock is waited for.
const LOCK_TRIES: u32 = 100;
const LOCK_PAUSE: Duration = Duration::from_millis(20);

/// A device, by the numbers in the kernel's name for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Id {
    Mtd(u32),
    Ubi(u32, u32),
}

impl Id {
    fn of_source(root: &Path, source: &[u8]) -> Option<Self> {
        ubi::named(root, source).or_else(|| mtd_named(source).map(Self::Mtd))
    }

    /// It and the devices that share flash with it, unless UBI keeps them apart.
    fn overlapping(self, root: &Path) -> Vec<Self> {
        match self {
            Self::Mtd(index) => {
                sysfs::overlapping(root, index).into_iter().map(Self::Mtd).collect()
            }
            Self::Ubi(..) => vec![self],
        }
    }
}

impl Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Mtd(index) => write!(f, "mtd{index}"),
            Self::Ubi(device, volume) => write!(f, "ubi{device}_{volume}"),
        }
    }
}

/// What a path stands for.
pub enum Target {
    /// An MTD or a UBI volume, and its character device.
    Chip { id: Id, path: PathBuf },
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
        let id = char_index(&metadata).map(Id::Mtd);
        if let Some(id) = id.or_else(|| ubi::of_node(Path::new("/"), &metadata)) {
            return Ok(Self::Chip { id, path: path.into() });
        }
        let Some(index) = block_index(&metadata) else {
            bail!(
                "this is neither raw flash (/dev/mtdN or /dev/mtdblockN), nor a UBI volume \
                 (/dev/ubiX_Y), nor an image file"
            );
        };
        let path = PathBuf::from(format!("/dev/mtd{index}"));
        if fs::metadata(&path).ok().as_ref().and_then(char_index) != Some(index) {
            bail!("its character device, {}, is missing", path.display());
        }
        Ok(Self::Chip { id: Id::Mtd(index), path })
    }

    /// The same, and also takes the names that `mount` does, which `fsck -A` passes on from `/etc/fstab`.
    pub fn of_source(source: &Path) -> Result<Self> {
        match (Self::of(source)?, Id::of_source(Path::new("/"), source.as_os_str().as_bytes())) {
            (Self::Absent, Some(id)) => Self::of(Path::new(&format!("/dev/{id}"))),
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
            Self::Chip { id, .. } => users::of_chip(Path::new("/"), *id),
            Self::Image(path) => users::of_image(Path::new("/"), path),
            Self::Absent => Ok(Vec::new()),
        };
        users.context("cannot tell whether it is in use")
    }
}

fn mtd_named(source: &[u8]) -> Option<u32> {
    let number = |device: &str| device.strip_prefix("mtd")?.parse().ok();
    let Some(name) = source.strip_prefix(b"mtd:") else {
        return number(str::from_utf8(source).ok()?);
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

/// Opens a device or a file, and keeps out other runs of this tool that would conflict. As on flash,
/// a write is durable when it returns.
pub fn open(path: &Path, writable: bool) -> Result<Flock<File>> {
    let mut options = File::options();
    options.read(true).write(writable).custom_flags(OFlag::O_DSYNC.bits());
    let mut file = options.open(path).context("cannot open it")?;
    let lock =
        if writable { FlockArg::LockExclusiveNonblock } else { FlockArg::LockSharedNonblock };
    for _ in 0..LOCK_TRIES {
        match Flock::lock(file, lock) {
            Ok(file) => return Ok(file),
            Err((unlocked, Errno::EWOULDBLOCK)) => file = unlocked,
            Err((_, errno)) => return Err(errno).context("cannot lock it"),
        }
        std::thread::sleep(LOCK_PAUSE);
    }
    bail!("another program has locked it")
}

/// The core's errors carry no `errno`, so the cause is shown here.
fn device_failed(doing: &str, at: u64, cause: impl std::fmt::Display) -> glintfs_core::Error {
    eprintln!("glintfs: cannot {doing} at byte {at}: {cause}");
    glintfs_core::Error::Device
}
