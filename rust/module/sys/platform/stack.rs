// SPDX-License-Identifier: GPL-2.0

//! A second stack, for a kernel whose own have only 8 KiB.
//!
//! A call can pass through overlayfs, every layer of glintfs and a flash driver, and end in reclaim.
//! That fits in 16 KiB. With less, a worker thread takes over where the layers meet, and the caller
//! waits for it, as XFS does to split a B-tree.

use super::AllocError;
use crate::c;
use core::ptr::{self, NonNull};
use kernel::ffi::c_void;

const IS_NEEDED: bool = c::THREAD_SIZE < 16 << 10;
/// What a flash driver may take of a stack, with reclaim beneath it and 2 KiB to spare.
const FOR_A_DRIVER: usize = 4608;

/// Where deep work goes on, if one stack cannot hold a whole call.
///
/// # Invariants
///
/// If it is needed, it owns the workqueue.
pub struct SpareStack(NonNull<c::workqueue_struct>);

// SAFETY: Any task may use and destroy a workqueue.
unsafe impl Send for SpareStack {}
// SAFETY: Any task may use a workqueue.
unsafe impl Sync for SpareStack {}

impl SpareStack {
    /// A stack for one user at a time. It has a thread in reserve, since write-back needs it.
    pub fn new() -> Result<Self, AllocError> {
        if !IS_NEEDED {
            return Ok(Self(NonNull::dangling()));
        }
        // SAFETY: It has no precondition.
        NonNull::new(unsafe { c::alloc_reclaim_workqueue() }).map(Self).ok_or(AllocError)
    }

    /// Runs `work` with the caller's rights, perhaps in another thread, and waits for it.
    #[inline]
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        if !IS_NEEDED {
            return work();
        }
        let (mut work, mut result) = (Some(work), None);
        let mut once = || result = work.take().map(|work| work());
        let mut once: &mut (dyn FnMut() + Send) = &mut once;
        // SAFETY: The invariant. `call` has returned when this does, so `once` outlives its use.
        unsafe {
            c::call_on_workqueue(self.0.as_ptr(), Some(call), ptr::from_mut(&mut once).cast())
        };
        // SAFETY: The work has run once, and stored its result.
        unsafe { result.unwrap_unchecked() }
    }

    /// The same for one call of a driver, and only if this stack has too little left for that. Many
    /// tasks may do this at once, since none of those calls needs a later one to end.
    #[inline]
    pub fn run_if_deep<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        // SAFETY: It has no precondition.
        if IS_NEEDED && unsafe { c::stack_left() } < FOR_A_DRIVER {
            return self.run(work);
        }
        work()
    }
}

impl Drop for SpareStack {
    fn drop(&mut self) {
        if IS_NEEDED {
            // SAFETY: The invariant, and this is the last use.
            unsafe { c::destroy_workqueue(self.0.as_ptr()) };
        }
    }
}

/// # Safety
///
/// `work` is that of [`SpareStack::run`], which waits.
unsafe extern "C" fn call(work: *mut c_void) {
    // SAFETY: The caller's promise.
    unsafe { (*work.cast::<&mut (dyn FnMut() + Send)>())() }
}
