// SPDX-License-Identifier: GPL-2.0

//! The core's platform on top of the kernel. `rust/core/platform/host` documents the contract.

#[cfg(not(CONFIG_64BIT))]
mod atomic;
mod compress;
mod global;
mod memory;
mod reclaim;
mod stack;
mod sync;
mod vec;
mod warm;

pub use crate::log::is_within_rate;
pub use crate::task::is_dying;
#[cfg(not(CONFIG_64BIT))]
pub use atomic::AtomicU64;
pub use compress::{Algorithm, Compressor, Decompressor};
#[cfg(CONFIG_64BIT)]
pub use core::sync::atomic::AtomicU64;
pub use global::Global;
pub use memory::{AllocError, Shared};
pub use reclaim::FullReclaim;
pub use stack::SpareStack;
pub use sync::{LockClass, Mutex, MutexGuard, ReadGuard, RwLock, WriteGuard};
pub use vec::Vec;
pub use warm::WarmMemory;

use crate::c;

/// Continues a CRC-32C, with no inversion before or after.
pub fn crc32c(seed: u32, bytes: &[u8]) -> u32 {
    bytes.chunks(u32::MAX as usize).fold(seed, |crc, chunk| {
        // SAFETY: The pointer and the length are those of a slice.
        unsafe { c::crc32c(crc, chunk.as_ptr().cast(), chunk.len() as u32) }
    })
}

/// Milliseconds since boot.
pub fn monotonic_ms() -> u64 {
    // SAFETY: It has no precondition.
    unsafe { c::ktime_get_coarse_ns() / 1_000_000 }
}

/// A number that is unlikely to repeat. It never waits, so early in a boot it is no secret.
pub fn random_u32() -> u32 {
    // SAFETY: It has no precondition.
    unsafe { c::get_random_u32() }
}

/// Waits until the kernel's generator is seeded. False if a signal ends the wait.
pub fn wait_for_seed() -> bool {
    // SAFETY: It has no precondition.
    unsafe { c::wait_for_random_bytes() == 0 }
}

/// Bytes that nobody can guess. It waits until the kernel's generator is seeded, and gives `None`
/// if a signal ends the wait.
pub fn random_secret() -> Option<[u8; 16]> {
    let mut secret = [0; 16];
    wait_for_seed().then_some(())?;
    // SAFETY: The pointer and the length are those of an array.
    unsafe { c::get_random_bytes(secret.as_mut_ptr().cast(), secret.len()) };
    Some(secret)
}

/// Whether the caller may use the space that is kept for root.
pub fn may_use_reserve() -> bool {
    // SAFETY: Neither has a precondition.
    unsafe { c::fsuid_is_root() || c::capable_noaudit(c::CAP_SYS_RESOURCE) }
}

/// Lets other tasks run in the middle of long work.
pub fn yield_now() {
    // SAFETY: It has no precondition.
    unsafe { c::cond_resched() };
}

/// An instant at which a panic may stop this task. A CPU that is stopped has made its stores in
/// order, so only the compiler has to be told.
#[inline]
pub fn instant() {
    core::sync::atomic::compiler_fence(core::sync::atomic::Ordering::SeqCst);
}
