// SPDX-License-Identifier: GPL-2.0

//! The board's region of memory that outlives a reset.
//!
//! What is written between two drains reaches it as one operation, of which a reset may leave the
//! first half or the second. So bytes that were not drained can land after a later write, or never.

use super::image::Tear;
use super::nand::Nand;
use super::Operation;
use crate::random::Random;
use glintfs_core::platform::Backing;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, OnceLock};

const CHUNK: usize = 4096;

/// An offset, and the bytes for it.
pub type Write = (usize, Arc<[u8]>);

#[derive(Clone)]
struct Chunk {
    bytes: [u8; CHUNK],
    fingerprint: OnceLock<u64>,
}

/// The region's content at one instant. By default there is none.
#[derive(Clone, Default)]
pub struct Memory(Vec<Arc<Chunk>>);

impl Memory {
    /// At least so many zeros.
    pub fn zeroed(size: usize) -> Self {
        let chunk = Arc::new(Chunk { bytes: [0; CHUNK], fingerprint: OnceLock::new() });
        Self(vec![chunk; size.div_ceil(CHUNK)])
    }

    /// Its bytes, counted.
    pub fn size(&self) -> usize {
        self.0.len() * CHUNK
    }

    /// Its bytes.
    pub fn bytes(&self) -> Vec<u8> {
        self.0.iter().map(|chunk| &chunk.bytes[..]).collect::<Vec<_>>().concat()
    }

    /// Overwrites some.
    pub fn write(&mut self, mut offset: usize, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (now, later) = bytes.split_at(bytes.len().min(CHUNK - offset % CHUNK));
            let chunk = Arc::make_mut(&mut self.0[offset / CHUNK]);
            chunk.bytes[offset % CHUNK..][..now.len()].copy_from_slice(now);
            chunk.fingerprint.take();
            (offset, bytes) = (offset + now.len(), later);
        }
    }

    /// Spoils some of the bytes that are in use, as a dip in the power or a boot loader does.
    pub fn decay(&mut self, seed: u64) {
        let (bytes, mut random) = (self.bytes(), Random::new(seed));
        // The cells come first, and are few beside the frames.
        let reach = random.pick(&[CHUNK / 2, CHUNK / 2, bytes.len()]);
        let used = Vec::from_iter((0..reach.min(bytes.len())).filter(|at| bytes[*at] != 0));
        for _ in 0..random.pick(&[1, 1, 1, 8]).min(used.len()) {
            let at = random.pick(&used);
            match random.pick(&[None, Some(0), Some(0xff)]) {
                None => self.write(at, &[bytes[at] ^ 1 << random.below(8)]),
                Some(fill) => self.write(at, &[fill; 100][..(bytes.len() - at).min(100)]),
            }
        }
    }

    pub(super) fn apply(&mut self, writes: &[Write], tear: Tear) {
        let all: usize = writes.iter().map(|(_, bytes)| bytes.len()).sum();
        let lands = match tear {
            Tear::Untouched => 0..0,
            Tear::Front => 0..all / 2,
            Tear::Scrambled => all / 2..all,
            _ => 0..all,
        };
        let mut done = 0;
        for (offset, bytes) in writes {
            let [start, end] =
                [lands.start, lands.end].map(|at| at.saturating_sub(done).min(bytes.len()));
            self.write(offset + start, &bytes[start..end]);
            done += bytes.len();
        }
    }

    pub(super) fn add_fingerprint(&self, hasher: &mut DefaultHasher) {
        for chunk in &self.0 {
            hasher.write_u64(*chunk.fingerprint.get_or_init(|| {
                let mut hasher = DefaultHasher::new();
                chunk.bytes.hash(&mut hasher);
                hasher.finish()
            }));
        }
    }

    fn read(&self, mut offset: usize, mut bytes: &mut [u8]) {
        while !bytes.is_empty() {
            let (now, later) = bytes.split_at_mut(bytes.len().min(CHUNK - offset % CHUNK));
            now.copy_from_slice(&self.0[offset / CHUNK].bytes[offset % CHUNK..][..now.len()]);
            (offset, bytes) = (offset + now.len(), later);
        }
    }
}

impl Backing for Nand {
    fn size(&self) -> usize {
        self.state().image.memory.size()
    }

    fn read(&self, offset: usize, bytes: &mut [u8]) {
        let state = self.state();
        let mut memory = state.image.memory.clone();
        memory.apply(&state.undrained, Tear::Whole);
        memory.read(offset, bytes);
    }

    fn write(&self, offset: usize, bytes: &[u8]) {
        self.state().undrained.push((offset, bytes.into()));
    }

    fn drain(&self) {
        let mut state = self.state();
        let writes = std::mem::take(&mut state.undrained);
        if state.powered && !writes.is_empty() {
            state.apply(Operation::Store(writes.into()), Tear::Whole);
        }
    }
}
