// SPDX-License-Identifier: GPL-2.0

//! A second stack, for a kernel whose own are small.

use super::AllocError;

/// Where deep work goes on, if one stack cannot hold a whole call. The host's stacks can.
pub struct SpareStack(());

impl SpareStack {
    /// A stack for one user at a time.
    pub fn new() -> Result<Self, AllocError> {
        Ok(Self(()))
    }

    /// Runs `work` with the caller's rights, perhaps in another thread, and waits for it. The work
    /// must not use this stack again.
    #[inline]
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        work()
    }
}
