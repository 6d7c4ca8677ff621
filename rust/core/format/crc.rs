// SPDX-License-Identifier: GPL-2.0

//! CRC-32C of long inputs, on a processor that has no instruction for it.
//!
//! The polynomial divides x²⁰⁹ + x¹⁴⁴ + x⁵⁴ + x³⁹ + x¹⁴ + 1, and so also that with x⁸ for x. A byte can
//! therefore be *folded* into five later ones by XOR alone, with no change to the checksum. That
//! leaves only the last bytes to the platform's tables. The method is from Sam Russell's Chorba.

use crate::platform;
use core::hint::black_box;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// How many bytes later the five are.
const DISTANCES: [usize; 5] = [65, 155, 170, 195, 209];
/// The bytes that are folded in one go. No distance is longer.
const ROUND: usize = 256;
const WORD: usize = size_of::<u64>();

static FOLDS: AtomicBool = AtomicBool::new(false);

/// The last round's folded bytes, and their first word once more, for a read that wraps.
type Ring = [u8; ROUND + WORD];

/// Continues a CRC-32C, with no inversion before or after.
#[inline]
pub fn crc32c(seed: u32, bytes: &[u8]) -> u32 {
    match bytes.len() >= 2 * ROUND && FOLDS.load(Relaxed) {
        true => by_folding(seed, bytes),
        false => platform::crc32c(seed, bytes),
    }
}

/// Has [`crc32c()`] fold from now on if that is quicker here, and says whether it is. `clock` counts
/// nanoseconds, and `sample` is a few KiB of anything.
pub fn choose_quicker(clock: impl Fn() -> u64, sample: &[u8]) -> bool {
    let [plain, folding] = [platform::crc32c, by_folding].map(|way| {
        let time = |_| {
            let start = clock();
            black_box(way(1, black_box(sample)));
            clock().saturating_sub(start)
        };
        // The best of a few, since the first fills the caches and any may be interrupted.
        (0..4).map(time).min()
    });
    FOLDS.store(folding < plain, Relaxed);
    folding < plain
}

#[inline(never)]
fn by_folding(seed: u32, bytes: &[u8]) -> u32 {
    let rounds = bytes.chunks_exact(ROUND);
    let rest = rounds.remainder();
    let mut rounds = rounds.filter_map(<[u8]>::first_chunk::<ROUND>);
    let (Some(first), Some(last)) = (rounds.next(), rounds.next_back()) else {
        return platform::crc32c(seed, bytes);
    };
    let (mut ring, mut edge) = ([0; ROUND + WORD], *first);
    edge.iter_mut().zip(seed.to_le_bytes()).for_each(|(byte, seed)| *byte ^= seed);
    fold(&mut ring, &edge);
    rounds.for_each(|round| fold(&mut ring, round));
    for at in (0..ROUND).step_by(WORD) {
        // The last round is not folded any further, so it adds nothing to itself.
        let word = word_at(last, at) ^ folded_into(&ring, at);
        edge[at..at + WORD].copy_from_slice(&word.to_ne_bytes());
        keep(&mut ring, at, 0);
    }
    platform::crc32c(platform::crc32c(0, &edge), rest)
}

/// With constant offsets each word takes six loads and a store.
#[inline(never)]
fn fold(ring: &mut Ring, round: &[u8; ROUND]) {
    macro_rules! each_word {
        ($($index:literal)*) => {$(
            let at = $index * WORD;
            keep(ring, at, word_at(round, at) ^ folded_into(ring, at));
        )*};
    }
    each_word!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31);
}

/// What earlier bytes add to the word at an offset of the round.
#[inline(always)]
fn folded_into(ring: &Ring, at: usize) -> u64 {
    let [a, b, c, d, e] = DISTANCES;
    let from = |distance: usize| word_at(ring, (at + ROUND - distance) % ROUND);
    from(a) ^ from(b) ^ from(c) ^ from(d) ^ from(e)
}

#[inline(always)]
fn keep(ring: &mut Ring, at: usize, word: u64) {
    ring[at..at + WORD].copy_from_slice(&word.to_ne_bytes());
    if at == 0 {
        ring[ROUND..].copy_from_slice(&word.to_ne_bytes());
    }
}

#[inline(always)]
fn word_at(bytes: &[u8], at: usize) -> u64 {
    bytes[at..].first_chunk().map_or(0, |word| u64::from_ne_bytes(*word))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn folding_gives_the_platforms_checksum_at_every_length() {
        let bytes: std::vec::Vec<u8> = (0..4200u32).map(|at| (at * at / 7 + at) as u8).collect();
        for len in 0..bytes.len() {
            let (seed, bytes) = ((len as u32).wrapping_mul(0x9e37_79b9), &bytes[..len]);
            assert_eq!(by_folding(seed, bytes), platform::crc32c(seed, bytes), "{len} bytes");
        }
    }

    #[test]
    fn the_quicker_way_is_chosen() {
        for (later_calls_take, folds) in [(1, true), (3, false)] {
            let (calls, now) = (core::cell::Cell::new(0), core::cell::Cell::new(0));
            let clock = || {
                now.set(
                    now.get()
                        + if calls.replace(calls.get() + 1) < 8 { 2 } else { later_calls_take },
                );
                now.get()
            };
            assert_eq!(choose_quicker(clock, &[0; 1024]), folds);
        }
    }
}
