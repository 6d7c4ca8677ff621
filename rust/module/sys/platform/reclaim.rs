// SPDX-License-Identifier: GPL-2.0

//! Keeps allocations that may not enter a file system from spinning when memory has run out.
//!
//! The page allocator neither fails a small `GFP_NOFS` request nor calls the OOM killer for it. It
//! reclaims again and again, and counts on another task to run out with `GFP_KERNEL`. A small device
//! may have no such task. So whenever such a request reclaims, a work item asks for one page with
//! `GFP_KERNEL`. That costs nothing while there is memory. Otherwise it shrinks the caches of file
//! systems, and at last kills a process.
//!
//! Asking for `__GFP_RETRY_MAYFAIL` instead would fail write-back while memory could still be freed,
//! and would not reach what the page cache and the flash's driver allocate for us.

use crate::c;
use crate::errno::{Result, ENOMEM};
use core::ptr::NonNull;
use kernel::alloc::{flags::GFP_KERNEL, KBox};
use kernel::types::Opaque;

/// While it lives, reclaim that cannot enter file systems starts some that can.
///
/// # Invariants
///
/// The shrinker is registered, and its private data is `work`, which is initialised.
pub struct FullReclaim {
    shrinker: NonNull<c::shrinker>,
    work: KBox<Opaque<c::work_struct>>,
}

// SAFETY: Any task may free a shrinker and cancel a work item.
unsafe impl Send for FullReclaim {}
// SAFETY: It has no methods.
unsafe impl Sync for FullReclaim {}

impl FullReclaim {
    /// Starts to watch reclaim.
    pub fn new() -> Result<Self> {
        let work = KBox::new(Opaque::uninit(), GFP_KERNEL)?;
        // SAFETY: The work item is on the heap. Nobody else has the shrinker until it is registered.
        unsafe {
            c::init_work(work.get(), Some(allocate_one_page));
            let shrinker = c::shrinker_alloc(0, c"glintfs-nofs".as_ptr().cast());
            let shrinker = NonNull::new(shrinker).ok_or(ENOMEM)?;
            let raw = shrinker.as_ptr();
            (*raw).count_objects = Some(on_reclaim);
            (*raw).scan_objects = Some(on_reclaim);
            (*raw).private_data = work.get().cast();
            c::shrinker_register(raw);
            Ok(Self { shrinker, work })
        }
    }
}

impl Drop for FullReclaim {
    fn drop(&mut self) {
        // SAFETY: The invariant. Freeing the shrinker waits for its calls, which queue the work.
        unsafe {
            c::shrinker_free(self.shrinker.as_ptr());
            c::cancel_work_sync(self.work.get());
        }
    }
}

/// # Safety
///
/// Only reclaim calls this, with the shrinker of a [`FullReclaim`].
unsafe extern "C" fn on_reclaim(
    shrinker: *mut c::shrinker,
    control: *mut c::shrink_control,
) -> usize {
    // SAFETY: The caller's promise, and the invariant.
    unsafe {
        if (*control).gfp_mask & c::__GFP_FS == 0 {
            c::queue_unbound_work((*shrinker).private_data.cast());
        }
    }
    0
}

extern "C" fn allocate_one_page(_: *mut c::work_struct) {
    // SAFETY: The page is freed once, and freeing address 0 does nothing.
    unsafe { c::free_pages(c::get_free_page(c::GFP_KERNEL | c::__GFP_NOWARN), 0) };
}
