// SPDX-License-Identifier: GPL-2.0

//! Safe sync's place in the kernel: a panic notifier, and the option that turns it on or off.

use super::flash::log_for;
use super::{region, Cache};
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};
use glintfs_core::format::rescue::MAX_RUN;
use glintfs_core::rescue::{Dying, Saved};
use glintfs_core::units::Peb;
use glintfs_sys::errno::Result;
use glintfs_sys::mtd::{Device, Id, Info};
use glintfs_sys::panic::{OnPanic, PanicHook, Panicking};
use glintfs_sys::platform::Shared;
use glintfs_sys::vfs::PAGE_SIZE;

const _: () = assert!(PAGE_SIZE <= MAX_RUN, "a rescue cannot hold a page of memory");

/// The drivers whose `mtd_panic_write` polls. Most others wait for an interrupt or a timer, which
/// never comes in a panic, and so hang the machine before it can restart.
const KNOWN_DRIVERS: [&str; 7] = [
    // The front ends of brcmnand, but for brcmstb_nand: some releases wait for its EDU's interrupt.
    "bcm6368_nand",
    "bcma_brcmnand",
    "bcmbca_nand",
    "iproc_nand",
    "marvell-nfc",
    // AMD's CFI command set, and mapped RAM.
    "physmap-flash",
    "testnand",
];

fn is_known_to_work(device: &Device) -> bool {
    match device.driver_name() {
        // nandsim has no parent device, and so no driver's name.
        b"" => device.name().starts_with(b"NAND simulator partition"),
        name => KNOWN_DRIVERS.iter().any(|known| known.as_bytes() == name),
    }
}

/// What a panic needs of a volume. It reaches nothing of the VFS's.
struct Rescuer {
    cache: Shared<Cache>,
    device: Device,
    id: Id,
    block_size: u32,
}

impl OnPanic for Rescuer {
    fn on_panic(&self, panicking: &Panicking, buffers: [&mut [u8]; 2]) {
        let Saved { pages, damaged, is_whole } =
            self.cache.safe_sync().save(&mut Machine(self, panicking), buffers);
        let outcome = if is_whole { "saved" } else { "failed to save" };
        if self.cache.registry().is_on() {
            log_for(
                self.id,
                format_args!("safe sync {outcome} {pages} pages; {damaged} were damaged"),
            );
        }
    }
}

struct Machine<'a>(&'a Rescuer, &'a Panicking);

impl Dying for Machine<'_> {
    fn read_page(&self, address: u64, offset: usize, bytes: &mut [u8]) -> bool {
        address.try_into().is_ok_and(|frame| self.1.read(frame, offset, bytes))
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
    id: Id,
    /// The volume has an area in the region, and so needs nothing of the driver.
    is_warm: bool,
    has_panic_write: bool,
    is_known_to_work: bool,
    /// 0 for `nosafesync`, 1 for `safesync`, and more if neither was given.
    choice: AtomicU8,
}

impl SafeSync {
    pub(super) fn new(cache: &Shared<Cache>, device: Device, block_size: u32) -> Result<Self> {
        let Info { id, has_panic_write, .. } = *device.info();
        let is_known_to_work = is_known_to_work(&device);
        let rescuer = Rescuer { cache: cache.clone(), device, id, block_size };
        let hook = match cache.registry().capacity() {
            0 => None,
            _ => Some(PanicHook::new(rescuer, cache.safe_sync().buffer_sizes())?),
        };
        let (is_warm, choice) = (cache.registry().is_warm(), AtomicU8::new(u8::MAX));
        Ok(Self { hook, id, is_warm, has_panic_write, is_known_to_work, choice })
    }

    /// Takes the option `safesync` or `nosafesync`.
    pub(super) fn choose(&self, wanted: bool) {
        self.choice.store(wanted.into(), Relaxed);
    }

    /// Which of those was given last, if any.
    pub(super) fn choice(&self) -> Option<bool> {
        [false, true].get(usize::from(self.choice.load(Relaxed))).copied()
    }

    fn is_wanted(&self) -> bool {
        self.choice().unwrap_or(self.is_warm || self.is_known_to_work)
    }

    /// Whether it is off only because the driver might hang a panic.
    fn distrusts_driver(&self) -> bool {
        self.hook.is_some() && self.choice().is_none() && !self.is_wanted()
    }

    /// Says, at the mount, if safe sync is off though nobody has asked for that.
    pub(super) fn announce(&self) {
        if self.is_warm || self.choice() == Some(false) {
            return;
        }
        if region::get().is_some() {
            log_for(
                self.id,
                format_args!("the region has no area for it that is free and large enough"),
            );
        }
        let why = match self {
            Self { has_panic_write: false, .. } => "the driver has no panic write",
            Self { hook: None, .. } => "the volume has no reserve",
            _ if self.distrusts_driver() => {
                "the driver is not known to work in a panic; safesync forces it on"
            }
            _ => return,
        };
        log_for(self.id, format_args!("safe sync is off: {why}"));
    }

    /// Makes a writable volume follow the option. It is of use even if that fails.
    pub(super) fn follow_option(&self, cache: &Cache) {
        let on = self.is_wanted() && self.hook.is_some();
        if let Err(error) = cache.safe_sync().turn(on) {
            log_for(self.id, format_args!("safe sync stays {}: {error}", self.state(cache)));
        }
    }

    /// Tries again to open the area of a writable volume, if there was no room for that.
    pub(super) fn retry(&self, cache: &Cache) {
        if self.lacks_room(cache) && cache.safe_sync().turn(true).is_ok() {
            log_for(self.id, format_args!("safe sync is on now"));
        }
    }

    fn lacks_room(&self, cache: &Cache) -> bool {
        self.is_warm
            && self.is_wanted()
            && !cache.registry().is_on()
            && cache.lower().store().check_writable().is_ok()
    }

    /// What sysfs shows.
    pub(super) fn state(&self, cache: &Cache) -> &'static str {
        match self {
            Self { is_warm: true, .. } if cache.registry().is_on() => "on",
            _ if self.lacks_room(cache) => "no space",
            Self { is_warm: true, .. } => "off",
            Self { has_panic_write: false, .. } => "no panic write",
            Self { hook: None, .. } => "no reserve",
            _ if cache.lower().has_donated_reserve() => "no reserve",
            _ if cache.registry().is_on() => "on",
            _ if self.distrusts_driver() => "unknown driver",
            _ => "off",
        }
    }

    /// Which of its two ways is in force, for sysfs.
    pub(super) fn protection(&self, cache: &Cache) -> &'static str {
        match self.state(cache) {
            "on" if self.is_warm => "memory",
            "on" => "panic write",
            _ => "none",
        }
    }
}
