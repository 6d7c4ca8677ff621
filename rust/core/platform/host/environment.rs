// SPDX-License-Identifier: GPL-2.0

//! What the platform asks of the process that it runs in.

use std::sync::{LazyLock, OnceLock};
use std::time::Instant;

/// An allocation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AllocError;

/// The defaults are those of an ordinary program. A simulator replaces them to make runs repeatable
/// and to inject faults.
pub trait Environment: Sync {
    /// Milliseconds since some fixed moment.
    fn monotonic_ms(&self) -> u64 {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        START.elapsed().as_millis() as u64
    }

    /// Bytes to use in place of random ones.
    fn fixed_randomness(&self) -> Option<[u8; 16]> {
        None
    }

    /// Whether the caller may use the space that is kept for root.
    fn is_privileged(&self) -> bool {
        true
    }

    /// Whether the calling task is being killed.
    fn is_dying(&self) -> bool {
        false
    }

    /// Is called at each [instant](super::instant).
    fn instant(&self) {}

    /// Is asked before each allocation.
    fn allow_allocation(&self) -> Result<(), AllocError> {
        Ok(())
    }

    /// Is told that an array of `wanted` bytes now holds `change` more bytes of memory.
    fn note_array(&self, _wanted: usize, _change: isize) {}

    /// Is shown what a compressor has made, which it may spoil.
    fn note_compressed(&self, _bytes: &mut [u8]) {}
}

struct Ordinary;

impl Environment for Ordinary {}

static ENVIRONMENT: OnceLock<&dyn Environment> = OnceLock::new();

/// Replaces the defaults for the whole process. Only the first call counts.
pub fn set_environment(environment: &'static dyn Environment) {
    ENVIRONMENT.get_or_init(|| environment);
}

pub(super) fn environment() -> &'static dyn Environment {
    ENVIRONMENT.get().copied().unwrap_or(&Ordinary)
}
