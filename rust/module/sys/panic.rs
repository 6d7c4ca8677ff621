// SPDX-License-Identifier: GPL-2.0

//! Work that is done when the kernel panics.

use crate::c::{self, Blank};
use crate::errno::Result;
use crate::platform::Vec;
use core::cell::UnsafeCell;
use core::ptr::{addr_of_mut, NonNull};
use core::sync::atomic::{AtomicBool, Ordering::Acquire};
use kernel::alloc::{flags::GFP_KERNEL, KBox};
use kernel::ffi::{c_int, c_ulong, c_void};

/// Shows that the kernel has panicked: the other CPUs are stopped, and interrupts are off.
pub struct Panicking(());

impl Panicking {
    /// Copies bytes from any [page of memory](crate::vfs::LockedFolio::frame), and says whether they
    /// were there.
    pub fn read(&self, frame: usize, offset: usize, bytes: &mut [u8]) -> bool {
        if offset.saturating_add(bytes.len()) > c::PAGE_SIZE {
            return false;
        }
        // SAFETY: The range lies in the page, which is mapped during the copy. That survives any
        // source, and the destination is a slice.
        unsafe {
            let Some(page) = NonNull::new(c::kmap_local_valid_pfn(frame)) else { return false };
            let (to, from) = (bytes.as_mut_ptr().cast(), page.as_ptr().byte_add(offset));
            let is_copied = c::copy_from_kernel_nofault(to, from, bytes.len()) == 0;
            c::kunmap_local(page.as_ptr());
            is_copied
        }
    }
}

/// What to do then. It must not sleep, allocate or wait for a lock. It is `'static` because a
/// leaked hook stays on the kernel's list.
pub trait OnPanic: Send + Sync + 'static {
    /// Is called at most once, with buffers of the sizes that the hook was given.
    fn on_panic(&self, panicking: &Panicking, buffers: [&mut [u8]; 2]);
}

#[repr(C)]
struct Hooked<T> {
    /// First, so that a pointer to it is one to the whole.
    block: UnsafeCell<c::notifier_block>,
    has_run: AtomicBool,
    buffers: UnsafeCell<[Vec<u8>; 2]>,
    work: T,
}

/// Keeps some work on the kernel's list of panic notifiers.
///
/// # Invariants
///
/// The pointer came from a box, and its block is on the list.
pub struct PanicHook<T>(NonNull<Hooked<T>>);

// SAFETY: Any task may take the block off the list and drop the work.
unsafe impl<T: Send> Send for PanicHook<T> {}
// SAFETY: A shared reference gives access to nothing.
unsafe impl<T> Sync for PanicHook<T> {}

impl<T: OnPanic> PanicHook<T> {
    /// Puts it ahead of the other notifiers, some of which hang or restart the machine.
    pub fn new(work: T, [first, second]: [usize; 2]) -> Result<Self> {
        let block = c::notifier_block {
            notifier_call: Some(notify::<T>),
            priority: c_int::MAX,
            ..Blank::BLANK
        };
        let buffers = [Vec::filled(first, 0)?, Vec::filled(second, 0)?].into();
        let hooked = Hooked { block: block.into(), has_run: false.into(), buffers, work };
        let hooked = NonNull::from(KBox::leak(KBox::new(hooked, GFP_KERNEL)?));
        // SAFETY: The block stays where it is until `drop` has taken it off. Only a block that is
        // on the list already can be refused.
        unsafe {
            c::atomic_notifier_chain_register(
                addr_of_mut!(c::panic_notifier_list),
                hooked.as_ptr().cast(),
            )
        };
        Ok(Self(hooked))
    }
}

impl<T> Drop for PanicHook<T> {
    fn drop(&mut self) {
        // SAFETY: The invariant. Taking the block off waits for a call that has begun.
        unsafe {
            c::atomic_notifier_chain_unregister(
                addr_of_mut!(c::panic_notifier_list),
                self.0.as_ptr().cast(),
            );
            drop(KBox::<Hooked<T>>::from_raw(self.0.as_ptr()));
        }
    }
}

/// # Safety
///
/// `block` is that of a [`Hooked`] of `T`.
unsafe extern "C" fn notify<T: OnPanic>(
    block: *mut c::notifier_block,
    _: c_ulong,
    _: *mut c_void,
) -> c_int {
    // SAFETY: It is on the list, and so alive.
    let hooked = unsafe { &*block.cast::<Hooked<T>>() };
    // A fault in the work itself panics again.
    if !hooked.has_run.swap(true, Acquire) {
        // SAFETY: Only this call gets here.
        let [first, second] = unsafe { &mut *hooked.buffers.get() };
        hooked.work.on_panic(&Panicking(()), [first, second]);
    }
    c::NOTIFY_DONE
}
