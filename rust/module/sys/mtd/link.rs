// SPDX-License-Identifier: GPL-2.0

//! A reference to an MTD, and the gate that each call of its driver passes.
//!
//! Linux's reference does not keep a driver from being unbound, and the driver then frees the
//! `mtd_info`. The reference is therefore given back during the removal, and later calls fail.

use crate::c;
use crate::errno::{Result, ENODEV, EROFS};
use crate::platform::{LockClass, Mutex, RwLock, Shared};
use crate::task::without_fs_reclaim;
use core::ptr;
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};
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

#[derive(Default)]
struct Gate {
    is_suspended: bool,
    refuses_writes: bool,
}

/// # Invariants
///
/// `mtd` is null, or a counted reference to an MTD whose driver is bound. It becomes null with the
/// gate held alone. `resumed` is initialised.
pub(super) struct Link {
    /// Outside the gate, since a panic takes no lock.
    mtd: AtomicPtr<c::mtd_info>,
    /// Shared for the length of each call.
    gate: RwLock<Gate>,
    resumed: Opaque<c::completion>,
    pub(super) user: Mutex<Option<User>>,
    /// The device that `suspend` made for it, or null.
    pub(super) child: AtomicPtr<c::device>,
    /// The next in the list of `watch`.
    pub(super) next: AtomicPtr<Link>,
}

// SAFETY: No field belongs to one task.
unsafe impl Send for Link {}
// SAFETY: MTD drivers and completions do their own locking, and any task may call the user.
unsafe impl Sync for Link {}

impl Link {
    /// A link to no device.
    pub(super) fn new() -> Result<Shared<Self>> {
        let link = Shared::new(Self {
            mtd: AtomicPtr::default(),
            gate: RwLock::new(GATE, Gate::default())?,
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

    /// Gives `call` the MTD, once its driver is awake.
    pub(super) fn for_reading<T>(&self, call: impl FnOnce(*mut c::mtd_info) -> T) -> Result<T> {
        self.pass(false, call)
    }

    /// The same for a call that changes the flash.
    pub(super) fn for_writing<T>(&self, call: impl FnOnce(*mut c::mtd_info) -> T) -> Result<T> {
        self.pass(true, call)
    }

    fn pass<T>(&self, writes: bool, call: impl FnOnce(*mut c::mtd_info) -> T) -> Result<T> {
        let mut gate = self.gate.read();
        while gate.is_suspended {
            drop(gate);
            // SAFETY: The invariant.
            unsafe { c::wait_for_completion(self.resumed.get()) };
            gate = self.gate.read();
        }
        match self.mtd() {
            mtd if mtd.is_null() => Err(ENODEV),
            _ if writes && gate.refuses_writes => Err(EROFS),
            mtd => Ok(without_fs_reclaim(|| call(mtd))),
        }
    }

    /// Waits for the calls in progress, and holds later ones back until [`Link::resume`].
    pub(super) fn suspend(&self) {
        let mut gate = self.gate.write();
        // SAFETY: The invariant.
        unsafe { c::reinit_completion(self.resumed.get()) };
        gate.is_suspended = true;
    }

    pub(super) fn resume(&self) {
        let mut gate = self.gate.write();
        gate.is_suspended = false;
        // SAFETY: The invariant.
        unsafe { c::complete_all(self.resumed.get()) };
    }

    /// Lets the user write what it has, and refuses every write after that.
    pub(super) fn end_writing(&self, why: Ending) {
        if let Some(user) = &*self.user.lock() {
            // SAFETY: The user's invariant.
            unsafe { (user.last_call)(user.sb, why) };
        }
        self.gate.write().refuses_writes = true;
    }
}
