// SPDX-License-Identifier: GPL-2.0

//! Fletcher's checksum over 64-bit words, with each word weighted by its place in the page.
//!
//! It is linear: the sum of two ranges is the sum of their sums. So a write updates it at the cost
//! of its own bytes, and cannot make a mismatch elsewhere in the page go away.
//!
//! It keeps its carries, so any two flipped bits show, and so do any number that flip the same way,
//! as they do in memory that decays.

use core::ops::{Add, Range, Sub};

/// Bytes in a word.
pub const WORD: usize = size_of::<u64>();

/// The weight of the first word. It is above the number of words in any page.
const FIRST_WEIGHT: u64 = 1 << 14;
/// Each of the two sums has this many bits beyond a word, which no page can overflow.
const CARRY_BITS: u32 = 28;
const MASK: u128 = (1 << (u64::BITS + CARRY_BITS)) - 1;

/// The checksum of some bytes of a page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sum {
    plain: u128,
    weighted: u128,
}

/// A little-endian word of a page that is in a buffer.
pub fn word_of(page: &[u8], index: usize) -> u64 {
    let bytes = page.get(index * WORD..).and_then(<[u8]>::first_chunk);
    bytes.map_or(0, |bytes| u64::from_le_bytes(*bytes))
}

impl Sum {
    /// That of a range of bytes. `words` gives a range of the page's words.
    pub fn of<I: Iterator<Item = u64>>(
        bytes: Range<usize>,
        words: impl Fn(Range<usize>) -> I,
    ) -> Self {
        if bytes.is_empty() {
            return Self::default();
        }
        let (first, end) = (bytes.start / WORD, bytes.end.div_ceil(WORD));
        let masked = |indexes: Range<usize>, mask: u64| {
            if mask == 0 {
                return Self::default();
            }
            let weight = FIRST_WEIGHT.saturating_sub(indexes.end as u64);
            let add = |(plain, rising): (u128, u128), word: u64| {
                let plain = plain.wrapping_add((word & mask).into());
                (plain, rising.wrapping_add(plain))
            };
            let (plain, rising) = words(indexes).fold((0, 0), add);
            // In three parts, since a 32-bit kernel cannot multiply such numbers.
            let part =
                |shift: u32| u128::from(u64::from((plain >> shift) as u32) * weight) << shift;
            Self { plain, weighted: rising + part(0) + part(32) + part(64) }
        };
        let before = !(u64::MAX << (8 * (bytes.start - first * WORD)));
        let after = !(u64::MAX >> (8 * (end * WORD - bytes.end)));
        masked(first..end, u64::MAX)
            - masked(first..first + 1, before)
            - masked(end - 1..end, after)
    }

    /// As three words, of which the last leaves its top byte free.
    pub fn to_words(self) -> [u64; 3] {
        let [plain, weighted] = [self.plain, self.weighted].map(|sum| (sum >> u64::BITS) as u64);
        [self.plain as u64, self.weighted as u64, weighted << CARRY_BITS | plain]
    }

    /// From those.
    pub fn from_words([plain, weighted, carries]: [u64; 3]) -> Self {
        let whole = |low: u64, high: u64| (u128::from(high) << u64::BITS | u128::from(low)) & MASK;
        Self { plain: whole(plain, carries), weighted: whole(weighted, carries >> CARRY_BITS) }
    }

    fn combine(self, other: Self, by: impl Fn(u128, u128) -> u128) -> Self {
        let (plain, weighted) = (by(self.plain, other.plain), by(self.weighted, other.weighted));
        Self { plain: plain & MASK, weighted: weighted & MASK }
    }
}

impl Add for Sum {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.combine(other, u128::wrapping_add)
    }
}

impl Sub for Sum {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.combine(other, u128::wrapping_sub)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(page: &[u8], bytes: Range<usize>) -> Sum {
        Sum::of(bytes, |words| words.map(|index| word_of(page, index)))
    }

    #[test]
    fn it_adds_up_and_covers_just_its_range() {
        let page: [u8; 40] = core::array::from_fn(|at| (at * 37 + 200) as u8);
        for (start, end) in (0..=40).flat_map(|end| (0..=end).map(move |start| (start, end))) {
            assert_eq!(sum(&page, 0..start) + sum(&page, start..end), sum(&page, 0..end));
            for at in 0..page.len() {
                let mut other = page;
                other[at] ^= 0x80;
                let shows = sum(&other, start..end) != sum(&page, start..end);
                assert_eq!(shows, (start..end).contains(&at));
            }
        }
    }

    #[test]
    fn words_that_change_places_show() {
        let (mut one, mut other) = ([0; 16], [0; 16]);
        (one[0], other[8]) = (1, 1);
        assert_ne!(sum(&one, 0..16), sum(&other, 0..16));
    }

    #[test]
    fn any_two_flipped_bits_show() {
        for fill in [0, 0xff, 0x55] {
            let page = [fill; 24];
            for (one, other) in (0..192).flat_map(|one| (0..one).map(move |other| (one, other))) {
                let mut flipped = page;
                [one, other].iter().for_each(|bit| flipped[bit / 8] ^= 1 << (bit % 8));
                assert_ne!(sum(&flipped, 0..24), sum(&page, 0..24));
            }
        }
    }

    #[test]
    fn that_of_the_largest_page_fits_in_its_words() {
        let all = sum(&[0xff; 64 << 10], 0..64 << 10);
        assert_eq!(all.plain, u128::from(u64::MAX) << 13);
        assert_eq!((Sum::from_words(all.to_words()), all.to_words()[2] >> 56), (all, 0));
    }
}
