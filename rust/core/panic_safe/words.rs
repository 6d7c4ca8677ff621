// SPDX-License-Identifier: GPL-2.0

//! A few words that have two copies, and change as one: the writer fills the copy that is not current.

use crate::platform::instant;
use core::sync::atomic::{AtomicU32, AtomicUsize, Ordering::*};

/// The values of `state`. A wild write is unlikely to leave one of them.
const FREE: u32 = 0x7a31_c5e8;
const CLAIMED: u32 = 0x2d96_4b07;
const CURRENT: [u32; 2] = [0xc40f_9a63, 0x91e8_37bc];

/// Something else has written to the words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Damaged;

/// Not every processor has wider atomics.
#[derive(Default)]
struct Word([AtomicUsize; (u64::BITS / usize::BITS) as usize]);

impl Word {
    fn get(&self) -> u64 {
        let parts = self.0.iter().zip([0, u32::BITS]);
        parts.fold(0, |word, (part, shift)| word | (part.load(Relaxed) as u64) << shift)
    }

    fn set(&self, word: u64) {
        for (part, shift) in self.0.iter().zip([0, u32::BITS]) {
            part.store((word >> shift) as usize, Relaxed);
        }
    }
}

/// `N` words, or nothing.
pub struct PanicSafeWords<const N: usize> {
    state: AtomicU32,
    copies: [([Word; N], Word); 2],
}

/// A checksum in which any change of one word shows.
#[inline]
pub fn checksum(seed: u64, words: &[u64]) -> u64 {
    let mix = |sum: u64, word: &u64| (sum ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    words.iter().fold(seed, |sum, word| mix(sum.rotate_left(29), word))
}

impl<const N: usize> Default for PanicSafeWords<N> {
    fn default() -> Self {
        let copy = |_| (core::array::from_fn(|_| Word::default()), Word::default());
        Self { state: FREE.into(), copies: core::array::from_fn(copy) }
    }
}

impl<const N: usize> PanicSafeWords<N> {
    /// Makes the caller the writer if there is none, and says whether there was none.
    pub fn try_take(&self) -> bool {
        self.state.load(Relaxed) == FREE
            && self.state.compare_exchange(FREE, CLAIMED, Acquire, Relaxed).is_ok()
    }

    /// Changes all the words at one instant.
    pub fn set(&self, words: &[u64; N]) {
        let next = usize::from(self.state.load(Relaxed) == CURRENT[0]);
        let (copy, sum) = &self.copies[next];
        copy.iter().zip(words).for_each(|(place, word)| place.set(*word));
        sum.set(checksum(1, words));
        self.state.store(CURRENT[next], Release);
        instant();
    }

    /// Makes it hold nothing, and free to be claimed.
    pub fn clear(&self) {
        self.state.store(FREE, Release);
        instant();
    }

    /// Whether it is free.
    pub fn is_clear(&self) -> bool {
        self.state.load(Relaxed) == FREE
    }

    /// The words that were last set.
    pub fn get(&self) -> Result<Option<[u64; N]>, Damaged> {
        let (copy, sum) = match self.state.load(Acquire) {
            FREE | CLAIMED => return Ok(None),
            state => &self.copies[CURRENT.iter().position(|it| *it == state).ok_or(Damaged)?],
        };
        let words = core::array::from_fn(|index| copy[index].get());
        (checksum(1, &words) == sum.get()).then_some(Some(words)).ok_or(Damaged)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flipped_bit_of_the_current_copy_shows() {
        let safe = PanicSafeWords::default();
        safe.set(&[0, 7]);
        let (words, sum) = &safe.copies[0];
        let check = |flip: &dyn Fn()| {
            flip();
            assert_eq!(safe.get(), Err(Damaged));
            flip();
        };
        for word in words.iter().chain([sum]) {
            (0..64).for_each(|bit| check(&|| word.set(word.get() ^ 1 << bit)));
        }
        (0..32).for_each(|bit| check(&|| _ = safe.state.fetch_xor(1 << bit, Relaxed)));
        assert_eq!(safe.get(), Ok(Some([0, 7])));
    }

    #[test]
    fn there_is_one_writer() {
        let safe = PanicSafeWords::<1>::default();
        assert!(safe.try_take() && !safe.try_take());
        assert_eq!(safe.get(), Ok(None));
        safe.clear();
        assert!(safe.try_take());
    }
}
