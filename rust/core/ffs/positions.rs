// SPDX-License-Identifier: GPL-2.0

//! Where a name goes among a directory's entries, or among an inode's extended attributes.
//!
//! A keyed hash picks a bucket, and the name takes the bucket's first free position and keeps it.
//! Positions are therefore `readdir` cookies that stay valid, and nobody who lacks the key can
//! make names collide. Once a device has a key of its own, only the names that it had before stay
//! where the key of its image put them.

use crate::afs::POSITIONS;
use crate::error::{Error, Result};
use crate::format::OwnSecret;
use crate::units::Ino;
use core::hash::Hasher;
use core::ops::RangeInclusive;

const BUCKET: u32 = 64;

/// The hashes of one volume.
#[derive(Clone, Copy)]
pub struct Positions {
    current: Hash,
    /// The hash before the device drew its own secret, and the last inode that it was used for.
    older: Option<(Hash, Ino)>,
}

impl Positions {
    /// Those of the volume with these secrets.
    pub fn new(secret: [u8; 16], own: Option<OwnSecret>) -> Self {
        let hash = |secret| Hash(u128::from_le_bytes(secret));
        Self {
            current: hash(own.map_or(secret, |own| own.secret)),
            older: own.map(|own| (hash(secret), own.last_older_ino)),
        }
    }

    /// The positions that a new name can take.
    pub fn bucket(self, name: &[u8]) -> RangeInclusive<u32> {
        self.current.bucket(name)
    }

    /// Those that a name of `ino` may have from before the device drew its own secret.
    pub fn older_bucket(self, ino: Ino, name: &[u8]) -> Option<RangeInclusive<u32>> {
        self.older.filter(|(_, last)| ino <= *last).map(|(hash, _)| hash.bucket(name))
    }

    /// Has `search` look for a name of `ino` in each bucket that may hold it. The vacancy is that
    /// of the bucket for a new name.
    pub(super) fn search<T>(
        self,
        ino: Ino,
        name: &[u8],
        search: impl Fn(RangeInclusive<u32>) -> Result<(Option<T>, Vacancy)>,
    ) -> Result<(Option<T>, Vacancy)> {
        let (found, vacancy) = search(self.bucket(name))?;
        match found.is_none().then(|| self.older_bucket(ino, name)).flatten() {
            Some(bucket) => Ok((search(bucket)?.0, vacancy)),
            None => Ok((found, vacancy)),
        }
    }

    /// Whether a name of `ino` would be found at `position`.
    pub fn allows(self, ino: Ino, name: &[u8], position: u64) -> bool {
        let has =
            |bucket: RangeInclusive<u32>| position.try_into().is_ok_and(|at| bucket.contains(&at));
        has(self.bucket(name)) || self.older_bucket(ino, name).is_some_and(has)
    }
}

#[derive(Clone, Copy)]
struct Hash(u128);

impl Hash {
    fn bucket(self, name: &[u8]) -> RangeInclusive<u32> {
        let buckets = POSITIONS.end / BUCKET - 1;
        let first = (1 + (self.hash(name) % u64::from(buckets)) as u32) * BUCKET;
        first..=first + BUCKET - 1
    }

    // Deprecated in favour of a hasher whose algorithm may change, which a format cannot allow.
    #[allow(deprecated)]
    fn hash(self, name: &[u8]) -> u64 {
        let mut hasher = core::hash::SipHasher::new_with_keys(self.0 as u64, (self.0 >> 64) as u64);
        hasher.write(name);
        hasher.finish()
    }
}

/// Finds the first free position of a bucket whose used ones it is shown in order.
pub(super) struct Vacancy(pub(super) RangeInclusive<u32>);

impl Vacancy {
    pub(super) fn is_used(&mut self, position: u64) {
        if u64::from(*self.0.start()) == position {
            self.0.next();
        }
    }

    pub(super) fn position(mut self) -> Result<u32> {
        self.0.next().ok_or(Error::NoSpace)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hash_is_siphash_2_4() {
        let counting: [u8; 16] = core::array::from_fn(|i| i as u8);
        assert_eq!(
            Hash(u128::from_le_bytes(counting)).hash(&counting[..15]),
            0xa129_ca61_49be_45e5
        );
    }

    #[test]
    fn a_bucket_fills_its_gaps_and_then_refuses() {
        let after = |used: &[u64]| {
            let mut vacancy = Vacancy(64..=66);
            used.iter().for_each(|position| vacancy.is_used(*position));
            vacancy.position()
        };
        assert_eq!((after(&[]), after(&[64, 66])), (Ok(64), Ok(65)));
        assert_eq!(after(&[64, 65, 66]), Err(Error::NoSpace));
    }
}
