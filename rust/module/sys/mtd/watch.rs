// SPDX-License-Identifier: GPL-2.0

//! The list of open devices, and the notifiers that tell them of a removal and of a reboot.
//!
//! The lock of the MTD core's table guards the list. A removal holds that lock, so no other can
//! keep a driver from freeing its MTD between our look at a reference and our use of it.

use super::device::Id;
use super::link::{Ending, Link};
use super::suspend;
use super::ubi::Volume;
use crate::c::{self, Blank};
use crate::errno::{Result, EBUSY, ENODEV};
use crate::log;
use crate::platform::Shared;
use core::iter;
use core::marker::PhantomData;
use core::ops::Deref;
use core::ptr;
use core::sync::atomic::{AtomicBool, AtomicPtr, Ordering::Relaxed};
use kernel::error::to_result;
use kernel::ffi::{c_int, c_ulong, c_void};
use kernel::types::Opaque;

/// Each link on the list is alive.
static FIRST: AtomicPtr<Link> = AtomicPtr::new(ptr::null_mut());
/// The notifiers and the class of `suspend` are registered. Changed with the table locked.
static IS_WATCHING: AtomicBool = AtomicBool::new(false);

/// Shows that this task holds the lock of the table.
struct Table(PhantomData<*mut ()>);

impl Table {
    fn with<T>(work: impl FnOnce(&Self) -> T) -> T {
        // SAFETY: The lock is static.
        unsafe { c::mutex_lock(c::mtd_table_lock()) };
        let result = work(&Self(PhantomData));
        // SAFETY: This task took it above.
        unsafe { c::mutex_unlock(c::mtd_table_lock()) };
        result
    }

    fn links(&self) -> impl Iterator<Item = &Link> {
        // SAFETY: A link leaves the list, under this lock, before it is dropped.
        let follow = |next: &AtomicPtr<Link>| unsafe { next.load(Relaxed).as_ref() };
        iter::successors(follow(&FIRST), move |link| follow(&link.next))
    }

    fn connect(&self, link: &Link, index: c_int) -> Result {
        // SAFETY: The table is locked, and so the MTD that it gives is valid.
        let mtd = unsafe {
            Some(c::__mtd_next_device(index)).filter(|&mtd| !mtd.is_null() && (*mtd).index == index)
        };
        let mtd = mtd.ok_or(ENODEV)?;
        if self.links().any(|other| other.mtd() == mtd) {
            return Err(EBUSY);
        }
        // SAFETY: The table is locked. The link is on the list, where `on_removal` finds it, and
        // it is released before it leaves.
        unsafe {
            to_result(c::__get_mtd_device(mtd))?;
            link.connect(mtd);
            suspend::add_child(link, &raw mut (*mtd).dev)
        }
    }

    /// Gives back a link's reference, if it still has one.
    fn release(&self, link: &Link) {
        suspend::remove_child(link);
        let mtd = link.disconnect();
        if !mtd.is_null() {
            // SAFETY: The table is locked, and the link has given up this reference.
            unsafe { c::__put_mtd_device(mtd) };
        }
    }
}

/// A link that is on the list.
pub(super) struct Watched(Shared<Link>);

impl Watched {
    /// Takes a reference to a device, unless this module has one already.
    pub(super) fn open(id: Id) -> Result<Self> {
        let (index, volume) = match id {
            Id::Mtd(index) => (index.try_into()?, None),
            Id::Ubi(device, volume) => (0, Some(Volume::open(device, volume)?)),
        };
        let link = Self(Link::new(volume)?);
        Table::with(|table| {
            link.next.store(FIRST.swap(ptr::from_ref::<Link>(&link).cast_mut(), Relaxed), Relaxed);
            IS_WATCHING.load(Relaxed).then_some(()).ok_or(ENODEV)?;
            match &link.volume {
                // SAFETY: The class is registered while devices are watched, and the volume while it
                // is open. The link is released before it leaves the list.
                Some(volume) => unsafe { suspend::add_child(&link, volume.device()) },
                None => table.connect(&link, index),
            }
        })?;
        Ok(link)
    }
}

impl Deref for Watched {
    type Target = Link;

    fn deref(&self) -> &Link {
        &self.0
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        Table::with(|table| {
            table.release(self);
            let mut places = iter::once(&FIRST).chain(table.links().map(|link| &link.next));
            if let Some(place) = places.find(|it| ptr::eq(it.load(Relaxed), &*self.0)) {
                place.store(self.next.load(Relaxed), Relaxed);
            }
        });
    }
}

struct Notifiers {
    taken: AtomicBool,
    removal: Opaque<c::mtd_notifier>,
    reboot: Opaque<c::notifier_block>,
}

// SAFETY: The holder of `taken` writes the blocks before it registers them. From then on only the
// kernel touches them, under its own locks.
unsafe impl Sync for Notifiers {}

static NOTIFIERS: Notifiers = Notifiers {
    taken: AtomicBool::new(false),
    removal: Opaque::uninit(),
    reboot: Opaque::uninit(),
};

/// Keeps the notifiers registered. Devices can be opened only while it lives.
pub struct Watch(());

impl Watch {
    /// Only the first call in a module's life can succeed.
    pub fn new() -> Result<Self> {
        if NOTIFIERS.taken.swap(true, Relaxed) {
            return Err(EBUSY);
        }
        let Notifiers { removal, reboot, .. } = &NOTIFIERS;
        // Drivers shut their chips down in reboot notifiers of priority 0.
        let block =
            c::notifier_block { notifier_call: Some(on_reboot), priority: 1, ..Blank::BLANK };
        let (add, remove) = (Some(on_addition as _), Some(on_removal as _));
        // SAFETY: Nothing else uses the blocks yet, they are static, and `drop` unregisters it all.
        // Only a block that is registered already can be refused.
        unsafe {
            suspend::register()?;
            removal.get().write(c::mtd_notifier { add, remove, ..Blank::BLANK });
            reboot.get().write(block);
            c::register_mtd_user(removal.get());
            c::register_reboot_notifier(reboot.get());
        }
        Table::with(|_| IS_WATCHING.store(true, Relaxed));
        Ok(Self(()))
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        Table::with(|table| {
            IS_WATCHING.store(false, Relaxed);
            table.links().for_each(suspend::remove_child);
        });
        // SAFETY: `new` registered each, and no link has a child.
        unsafe {
            c::unregister_reboot_notifier(NOTIFIERS.reboot.get());
            c::unregister_mtd_user(NOTIFIERS.removal.get());
            suspend::unregister();
        }
    }
}

extern "C" fn on_addition(_: *mut c::mtd_info) {}

/// The driver still works during this call.
///
/// # Safety
///
/// The caller has locked the table.
unsafe extern "C" fn on_removal(mtd: *mut c::mtd_info) {
    let table = Table(PhantomData);
    for link in table.links().filter(|link| link.mtd() == mtd) {
        suspend::remove_child(link);
        link.end_writing(Ending::Removal);
        table.release(link);
    }
}

extern "C" fn on_reboot(_: *mut c::notifier_block, _: c_ulong, _: *mut c_void) -> c_int {
    // A task that died in an oops never gives back its locks, and the reboot must not wait for them.
    // SAFETY: It only tests a bit, which exists.
    if unsafe { c::test_taint(c::TAINT_DIE) } == 0 {
        Table::with(|table| table.links().for_each(|link| link.end_writing(Ending::Reboot)));
    } else if !FIRST.load(Relaxed).is_null() {
        log::error(format_args!("no last sync, since the kernel has had an oops"));
    }
    c::NOTIFY_DONE
}
