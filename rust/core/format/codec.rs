// SPDX-License-Identifier: GPL-2.0

//! Little-endian and variable-length integers, and checksums.

use super::crc::crc32c;
use core::ops::Deref;

/// The start of a checksum. It binds a structure to its volume and its place.
#[derive(Clone, Copy, Debug)]
pub struct Seed(u32);

impl Seed {
    /// For what must be readable with no knowledge of the volume.
    pub const PLAIN: Seed = Seed(!0);

    /// This seed, bound to `bytes` too.
    pub fn with_bytes(self, bytes: &[u8]) -> Seed {
        Seed(crc32c(self.0, bytes))
    }

    /// This seed, bound to two numbers too.
    pub fn with(self, first: u64, second: u64) -> Seed {
        self.with_bytes(&(u128::from(second) << 64 | u128::from(first)).to_le_bytes())
    }

    /// This seed, bound to one use of a logical block. If a block is lost, a mount may find an
    /// earlier use in its place, with something older of the same shape at the same address.
    pub fn with_generation(self, generation: u8) -> Seed {
        self.with_bytes(&[generation])
    }

    /// Both of those at the price of one.
    pub fn with_place_and_generation(self, first: u64, second: u64, generation: u8) -> Seed {
        let mut bytes = [generation; 17];
        bytes[..8].copy_from_slice(&first.to_le_bytes());
        bytes[8..16].copy_from_slice(&second.to_le_bytes());
        self.with_bytes(&bytes)
    }

    /// The checksum of `bytes`, as stored.
    pub fn sum(self, bytes: &[u8]) -> [u8; 4] {
        (!crc32c(self.0, bytes)).to_le_bytes()
    }

    /// What comes before the checksum that ends `bytes`, if it matches.
    pub fn open(self, bytes: &[u8]) -> Option<&[u8]> {
        let (content, sum) = bytes.split_last_chunk::<4>()?;
        (self.sum(content) == *sum).then_some(content)
    }
}

/// A small encoding under construction. `N` is the most that its structure can take.
#[derive(Clone)]
pub struct Bytes<const N: usize> {
    bytes: [u8; N],
    len: usize,
}

impl<const N: usize> Default for Bytes<N> {
    fn default() -> Self {
        Self { bytes: [0; N], len: 0 }
    }
}

impl<const N: usize> Bytes<N> {
    /// Adds bytes as they are.
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        debug_assert!(bytes.len() <= N - self.len);
        let len = bytes.len().min(N - self.len);
        self.bytes[self.len..self.len + len].copy_from_slice(&bytes[..len]);
        self.len += len;
        self
    }

    /// Adds one byte.
    pub fn byte(&mut self, byte: u8) -> &mut Self {
        debug_assert!(self.len < N);
        if let Some(slot) = self.bytes.get_mut(self.len) {
            *slot = byte;
            self.len += 1;
        }
        self
    }

    /// Adds an integer, seven bits to the byte.
    pub fn var(&mut self, value: impl Into<u64>) -> &mut Self {
        let mut value = value.into();
        while value >= 0x80 {
            self.byte(value as u8 | 0x80);
            value >>= 7;
        }
        self.byte(value as u8)
    }

    /// Adds a signed integer, with the sign in the lowest bit.
    pub fn signed(&mut self, value: i64) -> &mut Self {
        self.var(((value << 1) ^ (value >> 63)) as u64)
    }

    /// Adds the checksum of all so far.
    pub fn seal(&mut self, seed: Seed) -> &mut Self {
        let sum = seed.sum(self);
        self.raw(&sum)
    }
}

impl<const N: usize> Deref for Bytes<N> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// The bytes that [`Bytes::var`] takes for a value.
pub(super) fn var_size(value: u64) -> usize {
    ((value | 1).ilog2() / 7 + 1) as usize
}

/// Takes an encoding apart. Each method returns `None` if the bytes run out or the value does not
/// fit its type.
#[derive(Clone, Copy)]
pub struct Decoder<'a>(pub &'a [u8]);

impl<'a> Decoder<'a> {
    /// The next `len` bytes.
    pub fn raw(&mut self, len: usize) -> Option<&'a [u8]> {
        let (taken, rest) = self.0.split_at_checked(len)?;
        self.0 = rest;
        Some(taken)
    }

    /// The next `N` bytes.
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.raw(N)?.try_into().ok()
    }

    /// One byte.
    pub fn byte(&mut self) -> Option<u8> {
        self.array().map(u8::from_le_bytes)
    }

    /// Two bytes.
    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_le_bytes)
    }

    /// Four bytes.
    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    /// Eight bytes.
    pub fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    /// An integer written by [`Bytes::var`].
    pub fn var<T: TryFrom<u64>>(&mut self) -> Option<T> {
        if let [byte @ ..0x80, rest @ ..] = self.0 {
            self.0 = rest;
            return u64::from(*byte).try_into().ok();
        }
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return value.try_into().ok();
            }
        }
        None
    }

    /// An integer written by [`Bytes::var`] that is at most `most`.
    pub fn var_up_to(&mut self, most: u64) -> Option<u64> {
        self.var().filter(|value| *value <= most)
    }

    /// An integer written by [`Bytes::signed`].
    pub fn signed(&mut self) -> Option<i64> {
        let value: u64 = self.var()?;
        Some((value >> 1) as i64 ^ -((value & 1) as i64))
    }

    /// Bytes that follow their own length.
    pub fn counted(&mut self, most: usize) -> Option<&'a [u8]> {
        let len = self.var_up_to(most as u64)?;
        self.raw(len as usize)
    }

    /// Whether nothing is left.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_is_crc32c() {
        assert_eq!(Seed::PLAIN.sum(b"123456789"), 0xe306_9283u32.to_le_bytes());
    }

    #[test]
    fn integers_come_back_at_every_width() {
        for value in (0..64).flat_map(|bit| [(1u64 << bit) - 1, 1 << bit]).chain([u64::MAX]) {
            let mut bytes = Bytes::<20>::default();
            assert_eq!(bytes.var(value).len(), var_size(value));
            let mut decoder = Decoder(bytes.signed(value as i64));
            assert_eq!((decoder.var(), decoder.signed()), (Some(value), Some(value as i64)));
        }
    }

    #[test]
    fn an_integer_that_is_cut_short_or_too_wide_is_refused() {
        assert_eq!(Decoder(&[0x80]).var::<u64>(), None);
        assert_eq!(Decoder(&[0x80; 11]).var::<u64>(), None);
        assert_eq!(Decoder(&[0x80, 0x02]).var::<u8>(), None);
    }
}
