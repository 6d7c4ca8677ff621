// SPDX-License-Identifier: GPL-2.0

//! The optional parts of the format, and what they add to a block header.

use super::{Bytes, Decoder, Seed};
use crate::units::{Ino, Seq};
use core::ops::BitOr;

/// A set of optional parts of the format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features {
    /// Code that does not know one may still write.
    pub compatible: u32,
    /// Code that does not know one may only read.
    pub read_only: u32,
    /// Code that does not know one must not mount.
    pub incompatible: u32,
}

impl Features {
    /// Checkpoints list the blocks that failed last.
    pub const FAILURE_LOG: Self = Self { compatible: 1, read_only: 0, incompatible: 0 };
    /// The volume has an [`OwnSecret`], or draws one at its next writable mount.
    pub const OWN_SECRET: Self = Self { compatible: 0, read_only: 0, incompatible: 1 };
    /// Shares can name maps, which are frozen objects that hold shares.
    pub const SHARED_MAPS: Self = Self { compatible: 0, read_only: 0, incompatible: 2 };
    /// A volume of few blocks is [tight](super::Superblock::is_tight).
    pub const SMALL_RESERVES: Self = Self { compatible: 0, read_only: 1, incompatible: 0 };
    /// The block headers may disagree on the volume's size.
    pub const RESIZED: Self = Self { compatible: 0, read_only: 0, incompatible: 4 };
    /// Each feature that this code knows, and its name.
    pub const NAMED: [(Self, &'static str); 5] = [
        (Self::FAILURE_LOG, "failure-log"),
        (Self::OWN_SECRET, "own-secret"),
        (Self::SHARED_MAPS, "shared-maps"),
        (Self::SMALL_RESERVES, "small-reserves"),
        (Self::RESIZED, "resized"),
    ];

    /// Whether it has all of `other`.
    pub fn contains(self, other: Self) -> bool {
        self | other == self
    }

    /// The names of those that this code knows.
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        Self::NAMED.into_iter().filter(move |(it, _)| self.contains(*it)).map(|(_, name)| name)
    }

    /// Those that this code does not know.
    pub fn unknown(self) -> Self {
        let known = Self::NAMED.into_iter().fold(Self::default(), |all, (it, _)| all | it);
        Self {
            compatible: self.compatible & !known.compatible,
            read_only: self.read_only & !known.read_only,
            incompatible: self.incompatible & !known.incompatible,
        }
    }

    /// Those that keep other code from writing.
    pub fn binding(self) -> Self {
        Self { compatible: 0, ..self }
    }
}

impl BitOr for Features {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self {
            compatible: self.compatible | other.compatible,
            read_only: self.read_only | other.read_only,
            incompatible: self.incompatible | other.incompatible,
        }
    }
}

/// A secret that one device has drawn for itself, since others know that of its superblock. It
/// seeds the records of new blocks and places new names. It follows the block header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OwnSecret {
    /// The secret.
    pub secret: [u8; 16],
    /// The last inode that can have names which the superblock's secret placed.
    pub last_older_ino: Ino,
}

impl OwnSecret {
    /// Its size in bytes.
    pub const SIZE: usize = 28;
    /// The sequence number rises by this when the secret comes into use, so a block's first sequence
    /// number tells which secret its records have.
    pub const SINCE: Seq = Seq(1 << 46);

    /// Its bytes. `seed` is the volume's.
    pub fn encode(&self, seed: Seed) -> Bytes<{ Self::SIZE }> {
        let mut bytes = Bytes::default();
        bytes.raw(&self.secret).raw(&self.last_older_ino.0.to_le_bytes()).seal(seed);
        bytes
    }

    /// The secret in `bytes`, if they hold one.
    pub fn decode(bytes: &[u8], seed: Seed) -> Option<Self> {
        let mut decoder = Decoder(seed.open(bytes.get(..Self::SIZE)?)?);
        Some(Self { secret: decoder.array()?, last_older_ino: Ino(decoder.u64()?) })
    }

    /// How many blocks were placed from `first_seq` to `now`.
    pub fn age(first_seq: Seq, now: Seq) -> u64 {
        (now.0 % Self::SINCE.0).saturating_sub(first_seq.0 % Self::SINCE.0)
    }
}
