// SPDX-License-Identifier: GPL-2.0

//! A reference to an MTD or a UBI volume, and the gate that each call of its driver passes.
//!
//! Linux's reference does not keep a driver from being unbound, and the driver then frees the
//! `mtd_info`. The reference is therefore given back during the removal, and later calls fail.
//! UBI cannot be detached while a volume is open.

use super::ubi::Volume;
use crate::c;
use crate::errno::{Result, ENODEV, EROFS};
use crate::platform::{LockClass, Mutex, RwLock, Shared};
use crate::task::without_fs_reclaim;
use core::ptr;
use core::sync::atomic::{AtomicBool, AtomicPtr, Ordering::Relaxed};
use kernel::types::Opaque;

const GATE: LockClass = LockClass { rank: 28, name: c"glintfs_gate" };
const USER: LockClass = LockClass { rank: 27, name: c"glintfs_user" };

/// Why a device is about to take no more writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// The machine restarts, halts or powers off. Reads go on.
    Reboot,
    /// The driver is unbound, or the partition is deleted. Reads fail too.
    Removal,
}

/// The volume on a device, which gets a last chance to write.
///
/// # Invariants
///
/// While it is in a [`Link`], `last_call` may be called with `sb`.
pub(crate) struct User {
    last_call: unsafe fn(*mut c::super_block, Ending),
    sb: *mut c::super_block,
}

impl User {
    /// # Safety
    ///
    /// Any task may call `last_call` with `sb`, for as long as this is a device's user.
    pub(crate) unsafe fn new(
        last_call: unsafe fn(*mut c::super_block, Ending),
        sb: *mut c::super_block,
    ) -> Self {
        Self { last_call, sb }
    }
}

/// # Invariants
///
/// `mtd` is null, or a counted reference to an MTD whose driver is bound. It becomes null with the
/// gate held alone. `resumed` is initialised.
pub(super) struct Link {
    mtd: AtomicPtr<c::mtd_info>,
    /// With this, `mtd` stays null.
    pub(super) volume: Option<Volume>,
    is_suspended: AtomicBool,
    refuses_writes: AtomicBool,
    /// Shared for the length of each call, and held alone to change the fields above. They are
    /// outside it, since a panic takes no lock.
    gate: RwLock<()>,
    /// The user has not promised to leave the flash as it is.
    pub(super) may_write: AtomicBool,
    resumed: Opaque<c::completion>,
    pub(super) user: Mutex<Option<User>>,
    /// The device that `suspend` made for it, or null.
    pub(super) child: AtomicPtr<c::device>,
    /// The next in the list of `watch`.
    pub(super) next: AtomicPtr<Link>,
}

// SAFETY: No field belongs to one task.
unsafe impl Send for Link {}
// SAFETY: MTD drivers, UBI and completions do their own locking, and any task may call the user.
unsafe impl Sync for Link {}

impl Link {
    /// A link to a UBI volume, or to no device yet.
    pub(super) fn new(volume: Option<Volume>) -> Result<Shared<Self>> {
        let link = Shared::new(Self {
            mtd: AtomicPtr::default(),
            volume,
            is_suspended: AtomicBool::new(false),
            refuses_writes: AtomicBool::new(false),
            gate: RwLock::new(GATE, ())?,
            may_write: AtomicBool::new(true),
            resumed: Opaque::uninit(),
            user: Mutex::new(USER, None)?,
            child: AtomicPtr::default(),
            next: AtomicPtr::default(),
        })?;
        // SAFETY: It has reached its place on the heap, and is not shared yet.
        unsafe { c::init_completion(link.resumed.get()) };
        Ok(link)
    }

    /// # Safety
    ///
    /// `mtd` is a counted reference, and [`Link::disconnect`] is called before its removal ends.
    pub(super) unsafe fn connect(&self, mtd: *mut c::mtd_info) {
        self.mtd.store(mtd, Relaxed);
    }

    /// Waits for the calls in progress, and hands the reference back.
    pub(super) fn disconnect(&self) -> *mut c::mtd_info {
        let _gate = self.gate.write();
        self.mtd.swap(ptr::null_mut(), Relaxed)
    }

    /// The MTD, or null. Only the gate, the MTD core's table or a panic keeps it valid.
    pub(super) fn mtd(&self) -> *mut c::mtd_info {
        self.mtd.load(Relaxed)
    }

    /// The MTD, unless its driver is suspended, shut down or gone. Its clocks may be off then.
    pub(super) fn mtd_if_running(&self) -> Option<*mut c::mtd_info> {
        let is_off = self.is_suspended.load(Relaxed) || self.refuses_writes.load(Relaxed);
        Some(self.mtd()).filter(|mtd| !is_off && !mtd.is_null())
    }

    /// Gives `call` the MTD, once its driver is awake.
    pub(super) fn for_reading<T>(&self, call: impl FnOnce(*mut c::mtd_info) -> T) -> Result<T> {
        self.pass(false, call)
    }

    /// The same for a call that changes the flash.
    pub(super) fn for_writing<T>(&self, call: impl FnOnce(*mut c::mtd_info) -> T) -> Result<T> {
        self.pass(true, call)
    }

    fn pass<T>(&self, writes: bool, call: impl FnOnce(*mut c::mtd_info) -> T) -> Result<T> {
        self.when_awake(writes, || match self.mtd() {
            mtd if mtd.is_null() => Err(ENODEV),
            mtd => Ok(call(mtd)),
        })
    }

    /// Whether the device is gone.
    pub(super) fn is_removed(&self) -> bool {
        self.volume.is_none() && self.mtd().is_null()
    }

    /// Makes a call, which `writes` or not, once the driver is awake.
    pub(super) fn when_awake<T>(
        &self,
        writes: bool,
        call: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let mut gate = self.gate.read();
        while self.is_suspended.load(Relaxed) {
            drop(gate);
            // SAFETY: The invariant.
            unsafe { c::wait_for_completion(self.resumed.get()) };
            gate = self.gate.read();
        }
        if writes && self.refuses_writes.load(Relaxed) && !self.is_removed() {
            return Err(EROFS);
        }
        without_fs_reclaim(call)
    }

    /// Waits for the calls in progress, and holds later ones back until [`Link::resume`].
    pub(super) fn suspend(&self) {
        let _gate = self.gate.write();
        // SAFETY: The invariant.
        unsafe { c::reinit_completion(self.resumed.get()) };
        self.is_suspended.store(true, Relaxed);
    }

    pub(super) fn resume(&self) {
        let _gate = self.gate.write();
        self.is_suspended.store(false, Relaxed);
        // SAFETY: The invariant.
        unsafe { c::complete_all(self.resumed.get()) };
    }

    /// Lets the user write what it has, and refuses every write after that.
    pub(super) fn end_writing(&self, why: Ending) {
        if let Some(user) = &*self.user.lock() {
            // SAFETY: The user's invariant.
            unsafe { (user.last_call)(user.sb, why) };
        }
        let _gate = self.gate.write();
        self.refuses_writes.store(true, Relaxed);
    }
}
