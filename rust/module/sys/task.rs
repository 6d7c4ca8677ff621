// SPDX-License-Identifier: GPL-2.0

//! The calling task.

use crate::c;

/// Whether it may administer the system.
pub fn is_admin() -> bool {
    // SAFETY: It has no precondition.
    unsafe { c::capable(c::CAP_SYS_ADMIN) }
}

/// Whether it is being killed.
pub fn is_dying() -> bool {
    // SAFETY: It has no precondition.
    unsafe { c::fatal_signal_pending() }
}

/// The wall clock, in seconds since 1970.
pub fn wall_seconds() -> i64 {
    // SAFETY: It has no precondition.
    unsafe { c::ktime_get_real_seconds() }
}

/// Sleeps for at least `ms` milliseconds.
pub fn sleep(ms: u32) {
    // SAFETY: It has no precondition.
    unsafe { c::msleep(ms) };
}

/// Sleeps a moment, before another try of something that found no memory.
pub fn wait_for_memory() {
    // SAFETY: It has no precondition.
    unsafe { c::memalloc_retry_wait(c::GFP_NOFS) };
}

/// Runs `work` so that none of its allocations reclaims memory through a file system.
pub(crate) fn without_fs_reclaim<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: It has no precondition.
    let flags = unsafe { c::memalloc_nofs_save() };
    let result = work();
    // SAFETY: The flags are those saved above, by this task.
    unsafe { c::memalloc_nofs_restore(flags) };
    result
}

/// Nanoseconds since boot, from the processor's own clock.
pub fn monotonic_ns() -> u64 {
    // SAFETY: It has no precondition.
    unsafe { c::ktime_get_ns() }
}
