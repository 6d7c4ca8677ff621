// SPDX-License-Identifier: GPL-2.0

//! The kernel's log, and text for C's buffers.

use crate::c;
use core::fmt::{self, Arguments};

/// Logs one line.
pub fn error(message: Arguments<'_>) {
    kernel::pr_err!("{}\n", message);
}

/// Logs one that is no trouble.
pub fn info(message: Arguments<'_>) {
    kernel::pr_info!("{}\n", message);
}

/// Whether there is room for a line that a user could cause again and again.
pub fn is_within_rate() -> bool {
    // SAFETY: It has no precondition.
    unsafe { c::printk_ratelimit() }
}

/// Formats into a buffer, and fails when that is full.
pub struct Text<'a> {
    buffer: &'a mut [u8],
    len: usize,
}

impl<'a> Text<'a> {
    /// Starts at the beginning of `buffer`.
    pub fn new(buffer: &'a mut [u8]) -> Self {
        Self { buffer, len: 0 }
    }

    /// What has been written.
    pub fn as_bytes(&self) -> &[u8] {
        &self.buffer[..self.len]
    }
}

impl fmt::Write for Text<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let end = self.len + text.len();
        self.buffer.get_mut(self.len..end).ok_or(fmt::Error)?.copy_from_slice(text.as_bytes());
        self.len = end;
        Ok(())
    }
}
