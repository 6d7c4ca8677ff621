// SPDX-License-Identifier: GPL-2.0

//! Keeps calls away from a driver that is suspended.
//!
//! Write-back runs on threads that a suspend does not freeze, and only raw NAND makes them wait.
//! Each open MTD or UBI volume therefore gets a child device. The gate closes when Linux prepares that, which is
//! before it suspends any partition and with it the whole chip. It opens after the MTD has resumed.
//! A notifier would come too early: a task that waited at the gate could not be frozen.

use super::link::Link;
use crate::c::{self, Blank};
use crate::errno::{Result, EBUSY};
use crate::log;
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;
use kernel::error::{from_err_ptr, to_result};
use kernel::ffi::c_int;

struct Class(c::class);

// SAFETY: It points to constants alone, and the kernel only reads it.
unsafe impl Sync for Class {}

static CLASS: Class = Class(c::class {
    name: c"glintfs".as_ptr().cast(),
    pm: &c::dev_pm_ops {
        prepare: Some(prepare),
        freeze: Some(freeze),
        resume: Some(resume),
        thaw: Some(resume),
        restore: Some(resume),
        complete: Some(complete),
        ..Blank::BLANK
    },
    ..Blank::BLANK
});

/// # Safety
///
/// [`unregister`] is called before the module goes.
pub(super) unsafe fn register() -> Result {
    // SAFETY: The class is static.
    to_result(unsafe { c::class_register(&CLASS.0) })
}

/// # Safety
///
/// The class is registered, and no link has a child.
pub(super) unsafe fn unregister() {
    // SAFETY: The caller's promise.
    unsafe { c::class_unregister(&CLASS.0) };
}

/// # Safety
///
/// The class and `parent` are registered, and [`remove_child`] is called before the link is dropped.
pub(super) unsafe fn add_child(link: &Link, parent: *mut c::device) -> Result {
    let (data, format) = (ptr::from_ref(link).cast_mut().cast(), c"glintfs-%s".as_ptr().cast());
    // SAFETY: The caller's promise, and the format takes one string.
    let child = from_err_ptr(unsafe {
        c::device_create(&CLASS.0, parent, 0, data, format, c::dev_name(parent))
    })?;
    link.child.store(child, Relaxed);
    Ok(())
}

/// Leaves the gate open, since a driver may remove its MTD while the system is still resuming.
pub(super) fn remove_child(link: &Link) {
    let child = link.child.swap(ptr::null_mut(), Relaxed);
    if !child.is_null() {
        // SAFETY: `add_child` registered it. A suspend has its own reference and may call back even
        // after this, but only under the device's lock, and then finds no link.
        unsafe {
            c::device_lock(child);
            c::dev_set_drvdata(child, ptr::null_mut());
            c::device_unlock(child);
            c::device_unregister(child);
        }
    }
    link.resume();
}

/// # Safety
///
/// `child` is a device of the class, and its lock is held during `'a`.
unsafe fn link_of<'a>(child: *mut c::device) -> Option<&'a Link> {
    // SAFETY: `remove_child` clears the data under that lock, before the link is dropped.
    unsafe { c::dev_get_drvdata(child).cast::<Link>().as_ref() }
}

/// # Safety
///
/// `child` is a locked device of the class.
unsafe extern "C" fn prepare(child: *mut c::device) -> c_int {
    // SAFETY: The caller's promise.
    if let Some(link) = unsafe { link_of(child) } {
        link.suspend();
    }
    0
}

/// Comes before an image of memory is made or restored. Flash that changed after the image would
/// be programmed twice. Tasks are frozen by now, so no mount can slip past the test.
///
/// # Safety
///
/// `child` is a locked device of the class.
unsafe extern "C" fn freeze(child: *mut c::device) -> c_int {
    // SAFETY: The caller's promise.
    if unsafe { link_of(child) }.is_some_and(|link| link.may_write.load(Relaxed)) {
        log::error(format_args!("hibernation needs each volume unmounted, or ro,norecovery"));
        return EBUSY.to_errno();
    }
    0
}

/// # Safety
///
/// `child` is a locked device of the class.
unsafe extern "C" fn resume(child: *mut c::device) -> c_int {
    // SAFETY: The caller's promise.
    unsafe { complete(child) };
    0
}

/// A suspend that is aborted before it reaches the child calls only this.
///
/// # Safety
///
/// `child` is a locked device of the class.
unsafe extern "C" fn complete(child: *mut c::device) {
    // SAFETY: The caller's promise.
    if let Some(link) = unsafe { link_of(child) } {
        link.resume();
    }
}
