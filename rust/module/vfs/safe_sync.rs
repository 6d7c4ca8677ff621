// SPDX-License-Identifier: GPL-2.0

//! Safe sync's place in the kernel: a panic notifier, and the option that turns it off.

use super::flash::log_for;
use super::mounted::{Cache, Mounted};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use glintfs_core::format::rescue::MAX_RUN;
use glintfs_core::rescue::{Dying, Saved};
use glintfs_core::units::Peb;
use glintfs_sys::errno::Result;
use glintfs_sys::mtd::Device;
use glintfs_sys::panic::{OnPanic, PanicHook, Panicking};
use glintfs_sys::platform::Shared;
use glintfs_sys::vfs::PAGE_SIZE;

const _: () = assert!(PAGE_SIZE <= MAX_RUN, "a rescue cannot hold a page of memory");

/// What a panic needs of a volume. It reaches nothing of the VFS's.
struct Rescuer {
    cache: Shared<Cache>,
    device: Device,
    mtd: u32,
    block_size: u32,
}

impl OnPanic for Rescuer {
    fn on_panic(&self, panicking: &Panicking, buffers: [&mut [u8]; 2]) {
        let Saved { pages, damaged, is_whole } =
            self.cache.safe_sync(&mut Machine(self, panicking), buffers);
        let outcome = if is_whole { "saved" } else { "failed to save" };
        if self.cache.registry().is_on() {
            log_for(
                self.mtd,
                format_args!("safe sync {outcome} {pages} pages; {damaged} were damaged"),
            );
        }
    }
}

struct Machine<'a>(&'a Rescuer, &'a Panicking);

impl Dying for Machine<'_> {
    fn read_page(&self, address: u64, offset: usize, bytes: &mut [u8]) -> bool {
        self.1.read(address.wrapping_add(offset as u64), bytes)
    }

    fn program(&mut self, peb: Peb, offset: u32, pages: &[u8]) -> bool {
        let at = u64::from(peb.0) * u64::from(self.0.block_size) + u64::from(offset);
        self.0.device.program_in_panic(self.1, at, pages).is_ok()
    }
}

/// A volume's safe sync.
pub(super) struct SafeSync {
    /// There if the driver and the volume allow it.
    hook: Option<PanicHook<Rescuer>>,
    has_panic_write: bool,
    /// The option `nosafesync`, turned round.
    pub(super) is_wanted: AtomicBool,
}

impl SafeSync {
    pub(super) fn new(cache: &Shared<Cache>, mtd: u32, block_size: u32) -> Result<Self> {
        let device = Device::open(mtd)?;
        let has_panic_write = device.info().has_panic_write;
        let rescuer = Rescuer { cache: cache.clone(), device, mtd, block_size };
        let hook = match cache.registry().capacity() {
            0 => None,
            _ => Some(PanicHook::new(rescuer, cache.safe_sync_buffers())?),
        };
        Ok(Self { hook, has_panic_write, is_wanted: true.into() })
    }

    /// Says, at the mount, if the driver rules it out.
    pub(super) fn announce(&self, mtd: u32) {
        if self.is_wanted.load(Relaxed) && !self.has_panic_write {
            log_for(mtd, format_args!("safe sync is off: the driver has no panic write"));
        }
    }
}

impl Mounted {
    /// Makes a writable volume follow the option. It is of use even if that fails.
    pub(super) fn follow_safe_sync_option(&self) {
        let on = self.safe_sync.is_wanted.load(Relaxed) && self.safe_sync.hook.is_some();
        if let Err(error) = self.cache.set_safe_sync(on) {
            log_for(self.mtd, format_args!("safe sync stays {}: {error}", self.safe_sync_state()));
        }
    }

    /// What sysfs shows.
    pub(super) fn safe_sync_state(&self) -> &'static str {
        match self.safe_sync {
            SafeSync { has_panic_write: false, .. } => "no panic write",
            SafeSync { hook: None, .. } => "no reserve",
            _ if self.cache.registry().is_on() => "on",
            _ => "off",
        }
    }
}
