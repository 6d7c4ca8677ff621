// SPDX-License-Identifier: GPL-2.0

//! A volume's background thread.

use super::{FileSystem, SuperBlock};
use crate::c;
use crate::errno::Result;
use crate::platform::{yield_now, LockClass, Mutex};
use core::ptr::{self, addr_of};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use kernel::alloc::{flags::GFP_KERNEL, KBox};
use kernel::error::from_err_ptr;
use kernel::ffi::{c_int, c_void};

const STEP: LockClass = LockClass { rank: 30, name: c"glintfs_step" };

struct State {
    sb: *mut c::super_block,
    /// Parking would not do: a parked thread cannot be frozen for a suspend.
    paused: AtomicBool,
    /// Held during each step.
    step: Mutex<()>,
}

/// Calls `background_step` about once a second, and at once while there is more to do.
///
/// # Invariants
///
/// `task` runs [`run`] on `state`, and has not been stopped.
pub(super) struct Worker {
    task: *mut c::task_struct,
    state: KBox<State>,
}

impl Worker {
    /// A thread that is paused.
    ///
    /// # Safety
    ///
    /// It is dropped before the volume is.
    pub(super) unsafe fn new<T: FileSystem>(sb: &SuperBlock<T>) -> Result<Self> {
        let (sb, paused) = (sb.as_raw(), AtomicBool::new(true));
        let state = KBox::new(State { sb, paused, step: Mutex::new(STEP, ())? }, GFP_KERNEL)?;
        let (data, format) = (ptr::from_ref::<State>(&state).cast_mut(), c"%s-%s".as_ptr().cast());
        // SAFETY: The state outlives the thread, and the format takes two strings.
        let task = from_err_ptr(unsafe {
            let (name, id) = (T::NAME.as_ptr(), addr_of!((*sb).s_id));
            c::kthread_create_on_node(
                Some(run::<T>),
                data.cast(),
                c::NUMA_NO_NODE,
                format,
                name,
                id,
            )
        })?;
        Ok(Self { task, state })
    }

    /// Once it is paused, no step is running.
    pub(super) fn set_paused(&self, paused: bool) {
        self.state.paused.store(paused, Relaxed);
        drop(self.state.step.lock());
        // SAFETY: The invariant.
        unsafe { c::wake_up_process(self.task) };
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        // SAFETY: The invariant, and the thread ends only when it is told to.
        unsafe { c::kthread_stop(self.task) };
    }
}

/// Sleeps a second, or while paused until woken.
fn rest(state: &State) {
    // SAFETY: This is a kernel thread. Its state is set before the tests, so no wake-up is lost.
    unsafe {
        c::set_current_state(c::TASK_IDLE | c::TASK_FREEZABLE);
        if !c::kthread_should_stop() {
            let paused = state.paused.load(Relaxed);
            c::schedule_timeout(if paused { c::MAX_SCHEDULE_TIMEOUT } else { c::HZ });
        }
        c::set_current_state(c::TASK_RUNNING);
    }
}

callbacks! {
    fn run<T>(state: *mut c_void) -> c_int {
        // SAFETY: The state and the volume outlive this kernel thread.
        let (state, sb) = unsafe {
            c::set_freezable();
            let state = &*state.cast::<State>();
            (state, SuperBlock::<T>::from_raw(state.sb))
        };
        // SAFETY: This is a kernel thread, and it holds no lock.
        while !unsafe { c::kthread_freezable_should_stop(ptr::null_mut()) } {
            let step = state.step.lock();
            // The VFS freezes a read-only volume without calling it, so nothing pauses the thread.
            let busy = !state.paused.load(Relaxed) && !sb.is_frozen() && T::background_step(sb);
            drop(step);
            if busy {
                yield_now();
            } else {
                rest(state);
            }
        }
        0
    }
}
