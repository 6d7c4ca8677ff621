// SPDX-License-Identifier: GPL-2.0

//! Allocation, locks, time, randomness, checksums, compression, and memory that outlives a reset.
//!
//! The kernel's versions need `unsafe`, so they live in the module's `sys` crate. `host` has the
//! same names on top of `std`, and documents the contract that both keep.

mod boxed;
#[cfg(not(CONFIG_RUST))]
mod host;

#[cfg(CONFIG_RUST)]
use glintfs_sys::platform as imp;
#[cfg(not(CONFIG_RUST))]
use host as imp;

pub use boxed::Boxed;
#[cfg(not(CONFIG_RUST))]
pub use host::{set_environment, Backing, Environment};
pub use imp::{
    crc32c, instant, is_dying, is_within_rate, may_use_reserve, monotonic_ms, random_secret,
    random_u32, wait_for_seed, yield_now, Algorithm, AllocError, AtomicU64, Compressor,
    Decompressor, LockClass, Mutex, MutexGuard, ReadGuard, RwLock, Shared, SpareStack, Vec,
    WarmMemory, WriteGuard,
};
