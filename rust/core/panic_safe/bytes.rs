// SPDX-License-Identifier: GPL-2.0

//! Bytes that one task writes and safe sync reads.

use crate::error::Result;
use crate::platform::Vec;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const CELL: usize = size_of::<usize>();

/// Room for bytes. What does not fit is left out, and so fails its checksum.
pub struct PanicSafeBytes(Vec<AtomicUsize>);

impl PanicSafeBytes {
    /// Room for `len` bytes.
    pub fn new(len: usize) -> Result<Self> {
        super::array(len.div_ceil(CELL), || Ok(AtomicUsize::new(0))).map(Self)
    }

    /// Stores `bytes` from `offset` on, which is a multiple of 8.
    pub fn write(&self, offset: usize, bytes: &[u8]) {
        let cells = self.0.get(offset / CELL..).unwrap_or_default();
        let (whole, mut last) = (bytes.chunks_exact(CELL), [0; CELL]);
        let (rest, count) = (whole.remainder(), whole.len());
        for (chunk, cell) in whole.zip(cells) {
            cell.store(chunk.first_chunk().map_or(0, |it| usize::from_le_bytes(*it)), Relaxed);
        }
        if let Some(cell) = cells.get(count).filter(|_| !rest.is_empty()) {
            last[..rest.len()].copy_from_slice(rest);
            cell.store(usize::from_le_bytes(last), Relaxed);
        }
    }

    /// Makes it hold `bytes`, of which it has the first `had`. Those read the same throughout.
    pub fn extend(&self, had: usize, bytes: &[u8]) {
        let from = had / CELL * CELL;
        self.write(from, bytes.get(from..).unwrap_or_default());
    }

    /// Copies out the first bytes.
    pub fn read(&self, bytes: &mut [u8]) {
        for (chunk, cell) in bytes.chunks_mut(CELL).zip(self.0.iter()) {
            chunk.copy_from_slice(&cell.load(Relaxed).to_le_bytes()[..chunk.len()]);
        }
    }
}
