// SPDX-License-Identifier: GPL-2.0

//! Keeps calls away from a driver that is suspended.
//!
//! Write-back runs on threads that a suspend does not freeze, and only raw NAND makes them wait.
//! Each open MTD therefore gets a child device, which Linux suspends before the MTD and resumes
//! after it. A notifier would come too early: a task that waited at the gate could not be frozen.

use super::link::Link;
use crate::c::{self, Blank};
use crate::errno::Result;
use core::ptr::{self, addr_of_mut};
use core::sync::atomic::Ordering::Relaxed;
use kernel::error::{from_err_ptr, to_result};
use kernel::ffi::c_int;

struct Class(c::class);

// SAFETY: It points to constants alone, and the kernel only reads it.
unsafe impl Sync for Class {}

static CLASS: Class = Class(c::class {
    name: c"glintfs".as_ptr().cast(),
    pm: &c::dev_pm_ops {
        suspend: Some(suspend),
        freeze: Some(suspend),
        poweroff: Some(suspend),
        resume: Some(resume),
        thaw: Some(resume),
        restore: Some(resume),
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
/// The class and `mtd` are registered, and [`remove_child`] is called before the link is dropped.
pub(super) unsafe fn add_child(link: &Link, mtd: *mut c::mtd_info) -> Result {
    let (data, format) = (ptr::from_ref(link).cast_mut().cast(), c"glintfs-mtd%d".as_ptr().cast());
    // SAFETY: The caller's promise, and the format takes one integer.
    let child = from_err_ptr(unsafe {
        c::device_create(&CLASS.0, addr_of_mut!((*mtd).dev), 0, data, format, (*mtd).index)
    })?;
    link.child.store(child, Relaxed);
    Ok(())
}

/// Leaves the gate open, since a driver may remove its MTD while the system is still resuming.
pub(super) fn remove_child(link: &Link) {
    let child = link.child.swap(ptr::null_mut(), Relaxed);
    if !child.is_null() {
        // SAFETY: `add_child` registered it. This waits for a callback that has begun.
        unsafe { c::device_unregister(child) };
    }
    link.resume();
}

/// # Safety
///
/// `child` is a registered device of the class.
unsafe extern "C" fn suspend(child: *mut c::device) -> c_int {
    // SAFETY: Its data is a link, which outlives it.
    unsafe { &*c::dev_get_drvdata(child).cast::<Link>() }.suspend();
    0
}

/// # Safety
///
/// `child` is a registered device of the class.
unsafe extern "C" fn resume(child: *mut c::device) -> c_int {
    // SAFETY: Its data is a link, which outlives it.
    unsafe { &*c::dev_get_drvdata(child).cast::<Link>() }.resume();
    0
}
