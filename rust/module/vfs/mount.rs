// SPDX-License-Identifier: GPL-2.0

//! Options, mounting and remounting.

use super::flash::{flash_on, log_for, Flash};
use super::mounted::{errno_of, Cache, Mounted};
use super::safe_sync::SafeSync;
use super::{inode, Glintfs, InodeRef, SuperBlock};
use core::ffi::CStr;
use core::fmt::{self, Display};
use core::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};
use glintfs_core::afs::{self, Afs, FileType, MAX_LINKS};
use glintfs_core::error::{Place, Refusal};
use glintfs_core::platform::{Algorithm, Shared};
use glintfs_core::units::Ino;
use glintfs_core::volume::{self, MountOptions};
use glintfs_core::{rescue, Error, Mtd};
use glintfs_sys::errno::{self, Result, EACCES, EINVAL, EROFS};
use glintfs_sys::log;
use glintfs_sys::mtd::{Device, Info};
use glintfs_sys::vfs::{MountOperations, PAGE_SIZE};

/// The values of `compress`.
const COMPRESSIONS: [(&str, Option<Algorithm>); 3] =
    [("none", None), ("lz4", Some(Algorithm::Lz4)), ("zstd", Some(Algorithm::Zstd))];

/// `None` leaves an option as it is.
#[derive(Default)]
pub(crate) struct Options {
    compression: Option<usize>,
    stores_access_time: Option<bool>,
    safe_sync: Option<bool>,
    /// A read-only mount never writes, so this asks only that the mount be one.
    no_recovery: bool,
}

impl Options {
    fn check_writable(&self, mtd: u32, device_is_writable: bool) -> Result {
        if self.no_recovery {
            return Err(refuse(mtd, "norecovery needs ro", EINVAL));
        }
        device_is_writable
            .then_some(())
            .ok_or_else(|| refuse(mtd, "the device is read-only", EROFS))
    }
}

impl Mounted {
    fn new(mtd: u32, options: &Options, writable: bool) -> Result<Self> {
        let refused = |error| refuse_for(mtd, error);
        let device =
            Device::open(mtd).map_err(|error| refuse(mtd, format_args!("{error:?}"), error))?;
        let Info { writable: device_is_writable, has_panic_write, .. } = device.info();
        let flash = flash_on(device).map_err(refused)?;
        if writable {
            options.check_writable(mtd, device_is_writable)?;
        }
        let geometry = flash.geometry();
        let cache = open(flash, has_panic_write).map_err(refused)?;
        let safe_sync = SafeSync::new(&cache, mtd, geometry.block_size);
        let mounted = Self {
            safe_sync: safe_sync.map_err(|error| refuse(mtd, Error::NoMemory, error))?,
            geometry,
            cache,
            mtd,
            device_is_writable,
            is_shut_down: AtomicBool::new(false),
            stores_access_time: AtomicBool::new(false),
            compression: AtomicU8::new(u8::MAX),
        };
        if writable {
            // A volume that is refused for its root must not have been written to.
            stored_root(&mounted.cache).map_err(refused)?;
            mounted.start_writing()?;
        }
        mounted.apply(options, writable);
        mounted.safe_sync.announce(mtd);
        Ok(mounted)
    }

    fn start_writing(&self) -> Result {
        self.core().make_writable().map_err(|why| match why {
            // Its root is sound, so it may still be read.
            Error::Device | Error::Unreadable | Error::Corrupt(..) => refuse(self.mtd, why, EROFS),
            _ => refuse_for(self.mtd, why),
        })
    }

    fn apply(&self, options: &Options, writable: bool) {
        if let Some(choice) = options.compression {
            self.core().set_compression(COMPRESSIONS[choice].1);
            self.compression.store(choice as u8, Relaxed);
        }
        if let Some(stores) = options.stores_access_time {
            self.stores_access_time.store(stores, Relaxed);
        }
        if let Some(wanted) = options.safe_sync {
            self.safe_sync.is_wanted.store(wanted, Relaxed);
        }
        if writable {
            self.follow_safe_sync_option();
        }
    }

    pub(super) fn show_options(&self, out: &mut dyn fmt::Write) -> fmt::Result {
        if let Some((name, _)) = COMPRESSIONS.get(usize::from(self.compression.load(Relaxed))) {
            write!(out, ",compress={name}")?;
        }
        out.write_str(if self.safe_sync.is_wanted.load(Relaxed) { "" } else { ",nosafesync" })?;
        out.write_str(if self.stores_access_time.load(Relaxed) { ",storeatime" } else { "" })
    }
}

/// Logs the one line of a refusal.
fn refuse(mtd: u32, why: impl Display, error: errno::Error) -> errno::Error {
    log_for(mtd, format_args!("cannot mount: {why}"));
    error
}

/// The same for the core's. `EROFS` says that the volume can still be read.
fn refuse_for(mtd: u32, why: Error) -> errno::Error {
    let error = match why {
        Error::WornOut | Error::Refused(Refusal::JournalLost | Refusal::WriteFeatures(_)) => EROFS,
        _ => errno_of(why),
    };
    refuse(mtd, why, error)
}

#[inline(never)]
fn open(flash: Flash, has_panic_write: bool) -> glintfs_core::Result<Shared<Cache>> {
    let volume = volume::mount(flash, &MountOptions::default())?;
    let records = if has_panic_write { rescue::records_for(&volume, PAGE_SIZE) } else { 0 };
    Ok(Shared::new(Cache::new(volume, records)?)?)
}

fn stored_root(cache: &Cache) -> glintfs_core::Result<afs::Inode> {
    match cache.inode(Ino::ROOT) {
        Ok(root) if root.file_type == FileType::Directory && root.links > 0 => Ok(root),
        Ok(_) | Err(Error::NotFound) => Err(Error::Corrupt("no root directory", Place::Index)),
        Err(error) => Err(error),
    }
}

impl MountOperations for Glintfs {
    const NAME: &'static CStr = c"glintfs";
    const MAGIC: u32 = u32::from_be_bytes(*b"glnt");
    const MAX_LINKS: u32 = MAX_LINKS;

    type Options = Options;

    fn parse(options: &mut Options, key: &[u8], value: Option<&[u8]>) -> Result {
        let bad = |why| {
            let (equals, value) = value.map_or(("", &[][..]), |value| ("=", value));
            let (key, value) = (key.escape_ascii(), value.escape_ascii());
            log::error(format_args!("bad option \"{key}{equals}{value}\": {why}"));
            EINVAL
        };
        match (key, value) {
            (b"compress", _) => {
                let choice = COMPRESSIONS.iter().position(|it| Some(it.0.as_bytes()) == value);
                options.compression =
                    Some(choice.ok_or_else(|| bad("it takes none, lz4 or zstd"))?);
            }
            (b"storeatime", None) => options.stores_access_time = Some(true),
            (b"nostoreatime", None) => options.stores_access_time = Some(false),
            (b"safesync", None) => options.safe_sync = Some(true),
            (b"nosafesync", None) => options.safe_sync = Some(false),
            (b"norecovery", None) => options.no_recovery = true,
            _ => {
                return Err(bad(
                    "glintfs has compress=, [no]safesync, [no]storeatime and norecovery",
                ))
            }
        }
        Ok(())
    }

    fn mount(mtd: u32, options: &Options, writable: bool) -> Result<Mounted> {
        // mount(8) tries again read-only after either, but the kernel's mount of its root does so
        // only after `EACCES`, and otherwise panics.
        Mounted::new(mtd, options, writable)
            .map_err(|error| if error == EROFS { EACCES } else { error })
    }

    fn uuid(volume: &Mounted) -> [u8; 16] {
        volume.core().uuid()
    }

    fn root(sb: &SuperBlock) -> Result<InodeRef> {
        let Mounted { cache, mtd, .. } = sb.volume();
        let stored = stored_root(cache).map_err(|error| refuse_for(*mtd, error))?;
        inode::get_stored(sb, &stored).map_err(|error| refuse(*mtd, Error::NoMemory, error))
    }

    fn remount(sb: &SuperBlock, options: &Options, writable: bool) -> Result {
        let mounted = sb.volume();
        let refused = |error| refuse_for(mounted.mtd, error);
        if writable && sb.is_read_only() {
            options.check_writable(mounted.mtd, mounted.device_is_writable)?;
            mounted
                .check_alive()
                .map_err(|error| refuse(mounted.mtd, "it has stopped writing", error))?;
            mounted.start_writing()?;
        } else if !writable && !sb.is_read_only() && mounted.check_alive().is_ok() {
            mounted.core().make_read_only().map_err(refused)?;
        }
        mounted.apply(options, writable);
        // A file with one page that is not on record could not be rescued.
        if writable && options.safe_sync == Some(true) {
            sb.write_back_inodes();
        }
        Ok(())
    }
}
