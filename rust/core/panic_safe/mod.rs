// SPDX-License-Identifier: GPL-2.0

//! Memory that [safe sync](crate::rescue) can read with no lock, whenever its writer was stopped,
//! and that shows when something else has written to it.
//!
//! Each piece has one writer at a time, which its owner's lock sees to.
//!
//! - `words`: a few words that change as one.
//! - `bytes`: room for bytes, which such words describe.
//! - `sum`: a checksum that can follow changes.

mod bytes;
mod sum;
mod words;

pub use bytes::PanicSafeBytes;
pub use sum::{word_of, Sum, WORD};
pub use words::{checksum, Damaged, PanicSafeWords};

use crate::error::Result;
use crate::platform::Vec;

/// An array of what cannot be cloned.
pub(crate) fn array<T>(len: usize, mut item: impl FnMut() -> Result<T>) -> Result<Vec<T>> {
    let mut items = Vec::with_capacity(len)?;
    for _ in 0..len {
        items.push(item()?)?;
    }
    Ok(items)
}

/// Two numbers in one word.
pub(crate) fn join(low: u32, high: u32) -> u64 {
    u64::from(low) | u64::from(high) << 32
}

/// The two again.
pub(crate) fn split(word: u64) -> (u32, u32) {
    (word as u32, (word >> 32) as u32)
}
