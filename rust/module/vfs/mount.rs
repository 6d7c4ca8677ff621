// SPDX-License-Identifier: GPL-2.0

//! Options, mounting and remounting.

use super::flash::{flash_on, log_for, Flash};
use super::mounted::{errno_of, flush_all, persist, Mounted, Unwritable};
use super::safe_sync::SafeSync;
use super::spans::Spans;
use super::{inode, region, Cache, Glintfs, InodeRef, SuperBlock};
use core::ffi::CStr;
use core::fmt::{self, Display};
use core::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};
use glintfs_core::afs::{Time, MAX_LINKS};
use glintfs_core::error::Refusal;
use glintfs_core::platform::{Algorithm, Shared};
use glintfs_core::volume::{self, MountOptions};
use glintfs_core::{device, Error};
use glintfs_sys::errno::{self, Result, EACCES, EBUSY, EINVAL, EROFS};
use glintfs_sys::mtd::{Device, Ending, Id, Info, UbiName};
use glintfs_sys::vfs::{MountOperations, PAGE_SIZE};
use glintfs_sys::{log, task};

/// The values of `compress`.
const COMPRESSIONS: [(&str, Option<Algorithm>); 3] =
    [("none", None), ("lz4", Some(Algorithm::Lz4)), ("zstd", Some(Algorithm::Zstd))];

/// `None` leaves an option as it is.
#[derive(Default)]
pub(crate) struct Options {
    compression: Option<usize>,
    stores_access_time: Option<bool>,
    safe_sync: Option<bool>,
    no_recovery: bool,
}

impl Mounted {
    fn new(device: Device, options: &Options, writable: bool) -> Result<Self> {
        let id = device.info().id;
        let refused = |error| refuse_for(id, error);
        let flash = flash_on(device.clone()).map_err(refused)?;
        let unwritable = match device.info().writable {
            true => flash.check_erasable().err().map(Unwritable::NotErasable),
            false => Some(Unwritable::ReadOnlyDevice),
        };
        if writable {
            check_writable(id, options.no_recovery, unwritable)?;
        }
        let cache = open(flash, &device, options, writable).map_err(refused)?;
        let safe_sync = SafeSync::new(&cache, device.clone(), cache.lower().geometry().block_size);
        let mounted = Self {
            safe_sync: safe_sync.map_err(|error| refuse(id, Error::NoMemory, error))?,
            spans: Spans::new(cache.registry().capacity()).map_err(refused)?,
            cache,
            id,
            unwritable,
            is_shut_down: AtomicBool::new(false),
            last_pressure_ms: 0.into(),
            is_leaving: AtomicBool::new(false),
            no_recovery: AtomicBool::new(false),
            stores_access_time: AtomicBool::new(false),
            compression: AtomicU8::new(u8::MAX),
        };
        if writable {
            // A volume that is refused for its root must not have been written to.
            mounted.core().root().map_err(refused)?;
            mounted.start_writing()?;
        }
        mounted.apply(&device, options, writable);
        mounted.safe_sync.announce();
        Ok(mounted)
    }

    fn start_writing(&self) -> Result {
        self.core().make_writable().map_err(|why| match why {
            // Its root is sound, so it may still be read.
            Error::Device | Error::Unreadable | Error::Corrupt(..) => refuse(self.id, why, EROFS),
            _ => refuse_for(self.id, why),
        })
    }

    /// Whether the flash can change under this mount, if only by scrubbing.
    fn may_write(&self) -> bool {
        !self.no_recovery.load(Relaxed) && self.unwritable.is_none()
    }

    fn apply(&self, device: &Device, options: &Options, writable: bool) {
        if let Some(choice) = options.compression {
            self.core().set_compression(COMPRESSIONS[choice].1);
            self.compression.store(choice as u8, Relaxed);
        }
        if let Some(stores) = options.stores_access_time {
            self.stores_access_time.store(stores, Relaxed);
        }
        if let Some(wanted) = options.safe_sync {
            self.safe_sync.choose(wanted);
        }
        let no_recovery = !writable && (options.no_recovery || self.no_recovery.load(Relaxed));
        self.no_recovery.store(no_recovery, Relaxed);
        self.core().allow_read_only_upkeep(self.may_write());
        device.set_may_write(self.may_write());
        if writable {
            self.safe_sync.follow_option(&self.cache);
        }
    }

    pub(super) fn show_options(&self, out: &mut dyn fmt::Write) -> fmt::Result {
        if let Some((name, _)) = COMPRESSIONS.get(usize::from(self.compression.load(Relaxed))) {
            write!(out, ",compress={name}")?;
        }
        if let Some(wanted) = self.safe_sync.choice() {
            out.write_str(if wanted { ",safesync" } else { ",nosafesync" })?;
        }
        out.write_str(if self.no_recovery.load(Relaxed) { ",norecovery" } else { "" })?;
        out.write_str(if self.stores_access_time.load(Relaxed) { ",storeatime" } else { "" })
    }
}

fn check_writable(id: Id, no_recovery: bool, unwritable: Option<Unwritable>) -> Result {
    match unwritable {
        _ if no_recovery => Err(refuse(id, "norecovery needs ro", EINVAL)),
        Some(Unwritable::ReadOnlyDevice) => Err(refuse(id, "the device is read-only", EROFS)),
        Some(Unwritable::NotErasable(why)) => Err(refuse(id, why, EROFS)),
        None => Ok(()),
    }
}

/// Logs the one line of a refusal.
fn refuse(id: Id, why: impl Display, error: errno::Error) -> errno::Error {
    log_for(id, format_args!("cannot mount: {why}"));
    error
}

/// The same for the core's. `EROFS` says that the volume can still be read.
fn refuse_for(id: Id, why: Error) -> errno::Error {
    let error = match why {
        Error::WornOut | Error::Refused(Refusal::JournalLost | Refusal::WriteFeatures(_)) => EROFS,
        _ => errno_of(why),
    };
    refuse(id, why, error)
}

#[inline(never)]
fn open(
    flash: Flash,
    device: &Device,
    given: &Options,
    writable: bool,
) -> glintfs_core::Result<Shared<Cache>> {
    let Info { has_panic_write, has_partitions, .. } = *device.info();
    // The rest of such a device belongs to its other partitions.
    let options = MountOptions { grows: !has_partitions, ..MountOptions::default() };
    let region = region::get();
    let region = region.as_ref().map(|region| (region, region::owner(device, given.safe_sync)));
    let volume = match volume::mount_with(flash, &options, region) {
        Err(refusal @ Error::Refused(_)) if writable && !has_partitions => {
            format_if_blank(device)?.then_some(()).ok_or(refusal)?;
            volume::mount_with(flash_on(device.clone())?, &options, region)?
        }
        mounted => mounted?,
    };
    let registry = volume.new_registry(PAGE_SIZE, has_panic_write)?;
    Ok(Shared::new(Cache::new(volume, registry)?)?)
}

#[inline(never)]
fn format_if_blank(device: &Device) -> glintfs_core::Result<bool> {
    let now = Time { seconds: task::wall_seconds(), nanos: 0 };
    volume::format_if_blank(&flash_on(device.clone())?, now)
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

    fn ubi_name(source: &[u8]) -> Option<UbiName<'_>> {
        Some(match device::UbiName::parse(source)? {
            device::UbiName::Number(device, volume) => UbiName::Number(device, volume),
            device::UbiName::Name(device, name) => UbiName::Name(device, name),
        })
    }

    fn mount(device: Device, options: &Options, writable: bool) -> Result<Mounted> {
        // mount(8) tries again read-only after either, but the kernel's mount of its root does so
        // only after `EACCES`, and otherwise panics.
        Mounted::new(device, options, writable)
            .map_err(|error| if error == EROFS { EACCES } else { error })
    }

    fn uuid(volume: &Mounted) -> [u8; 16] {
        volume.core().uuid()
    }

    fn root(sb: &SuperBlock) -> Result<InodeRef<'_>> {
        let Mounted { cache, id, .. } = sb.volume();
        let stored = cache.lower().root().map_err(|error| refuse_for(*id, error))?;
        inode::get_stored(sb, &stored).map_err(|error| refuse(*id, Error::NoMemory, error))
    }

    fn admit(sb: &SuperBlock, options: &Options) -> Result {
        let mounted = sb.volume();
        // Linux finds a super block by the MTD's number, which a new device can take over.
        let why = if sb.device().is_removed() {
            "the volume of a removed device with this number is still mounted"
        } else if options.no_recovery && mounted.may_write() {
            "it is already mounted without norecovery"
        } else {
            return Ok(());
        };
        Err(refuse(mounted.id, why, EBUSY))
    }

    fn remount(sb: &SuperBlock, options: &Options, writable: bool) -> Result {
        let mounted = sb.volume();
        let refused = |error| refuse_for(mounted.id, error);
        if writable && sb.is_read_only() {
            // mount(8) passes back the options that are shown, so only a new `norecovery` counts.
            let no_recovery = options.no_recovery && !mounted.no_recovery.load(Relaxed);
            check_writable(mounted.id, no_recovery, mounted.unwritable)?;
            mounted
                .check_alive()
                .map_err(|error| refuse(mounted.id, "it has stopped writing", error))?;
            mounted.start_writing()?;
        } else if !writable && !sb.is_read_only() && mounted.check_alive().is_ok() {
            mounted.core().make_read_only().map_err(refused)?;
        }
        mounted.apply(sb.device(), options, writable);
        // A file with one page that is not in the registry could not be rescued.
        if writable && options.safe_sync == Some(true) {
            flush_all(sb);
        }
        Ok(())
    }

    fn leave_device(sb: &SuperBlock, why: Ending) {
        let mounted = sb.volume();
        let was_alive = mounted.check_alive().is_ok();
        // From here on no call makes a change, so the write-back below is the last one needed.
        mounted.is_leaving.store(true, Relaxed);
        mounted.core().allow_read_only_upkeep(false);
        if was_alive && !sb.is_read_only() {
            flush_all(sb);
            if let Err(error) = persist(|| mounted.call(|cache| cache.lower().make_read_only())) {
                log_for(mounted.id, format_args!("the last sync failed: {error:?}"));
            }
        }
        if why == Ending::Removal {
            mounted.is_shut_down.store(true, Relaxed);
            mounted.core().shut_down();
            log_for(mounted.id, format_args!("shut down, since the device was removed"));
        }
    }
}
