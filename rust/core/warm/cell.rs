// SPDX-License-Identifier: GPL-2.0

//! A few words in the region that change as one.
//!
//! A cell has two copies, which are written one after the other. The first counts if it is sound.
//! So a reset leaves the old words or the new, and a copy that decays never brings back older ones.

use crate::panic_safe::{checksum, WORD};
use crate::platform::WarmMemory;

/// What a cell holds.
pub type Words = [u64; 8];

const COPY: usize = size_of::<Words>() + WORD;
/// The bytes of a cell.
pub(super) const CELL: usize = 2 * COPY;
/// It changes with the layout of the region, so that no release misreads that of another.
const LAYOUT: u64 = u64::from_le_bytes(*b"glintfs1");

fn encode(offset: usize, words: &Words) -> [u8; COPY] {
    let mut bytes = [0; COPY];
    let sum = checksum(LAYOUT ^ offset as u64, words);
    for (place, word) in bytes.chunks_exact_mut(WORD).zip(words.iter().chain([&sum])) {
        place.copy_from_slice(&word.to_le_bytes());
    }
    bytes
}

fn read_copy(memory: &WarmMemory, offset: usize, copy: usize) -> Option<Words> {
    let mut bytes = [0; COPY];
    memory.read(offset + copy * COPY, &mut bytes);
    let words = core::array::from_fn(|index| crate::panic_safe::word_of(&bytes, index));
    (encode(offset, &words) == bytes).then_some(words)
}

fn write_copies(memory: &WarmMemory, offset: usize, bytes: &[u8; COPY]) {
    for at in [offset, offset + COPY] {
        memory.write(at, bytes);
        memory.drain();
    }
}

/// `None` if it is clear, or both copies are damaged.
pub(super) fn get(memory: &WarmMemory, offset: usize) -> Option<Words> {
    read_copy(memory, offset, 0).or_else(|| read_copy(memory, offset, 1))
}

pub(super) fn set(memory: &WarmMemory, offset: usize, words: &Words) {
    write_copies(memory, offset, &encode(offset, words));
}

pub(super) fn clear(memory: &WarmMemory, offset: usize) {
    write_copies(memory, offset, &[0; COPY]);
}

/// Makes the second copy equal to a sound first one. A reset may have torn it, and it has to
/// stand in while the first is next written.
pub(super) fn mend(memory: &WarmMemory, offset: usize) {
    if let Some(words) = read_copy(memory, offset, 0) {
        memory.write(offset + COPY, &encode(offset, &words));
        memory.drain();
    }
}
