// SPDX-License-Identifier: GPL-2.0

//! The platform on top of `std`.

mod compress;
mod environment;
mod memory;
mod stack;
mod sync;
mod task;
mod warm;

pub use compress::{Algorithm, Compressor, Decompressor};
pub use core::sync::atomic::AtomicU64;
pub use environment::{set_environment, AllocError, Environment};
pub use memory::{Shared, Vec};
pub use stack::SpareStack;
pub use sync::{LockClass, Mutex, MutexGuard, ReadGuard, RwLock, WriteGuard};
pub use warm::{Backing, WarmMemory};

pub use task::{
    crc32c, instant, is_dying, is_within_rate, may_use_reserve, monotonic_ms, random_secret,
    random_u32, wait_for_seed, yield_now,
};
