// SPDX-License-Identifier: GPL-2.0

//! What ties a volume's copy in the region to one state of the flash.
//!
//! It names the journal's last transaction boundary. Whatever else changes the volume adds a record
//! after that or takes it away: a repair, a restored dump, a new image. A writable mount after a reset
//! starts with a recovery marker, so even one that changes nothing shows.

use crate::format::crc::crc32c;
use crate::format::record::RecordHeader;
use crate::panic_safe::{join, split};
use crate::units::Seq;
use crate::warm::Words;

/// A record that is a transaction boundary.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Boundary {
    number: u64,
    /// Tells it from one with the same number in another life of the volume.
    sum: u32,
}

impl Boundary {
    pub(crate) fn of(header: RecordHeader, body: &[u8]) -> Self {
        Self { number: header.number, sum: crc32c(header.flags.into(), body) }
    }
}

/// The states of the journal that the copy continues.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Binding {
    /// The last boundary, and the one that is being programmed. Otherwise the two are the same.
    pub(super) ends: [Boundary; 2],
    /// The newest block whose recovery marker after that is our own, by its first sequence number.
    pub(super) own_markers: Seq,
}

impl Binding {
    pub(super) fn to(last: Boundary) -> Self {
        Self { ends: [last; 2], own_markers: Seq(0) }
    }

    /// Whether it is for a journal with this last boundary, and this newest block with a marker after it.
    pub(crate) fn fits(&self, last: Boundary, marker: Option<Seq>) -> bool {
        self.ends.contains(&last) && marker.is_none_or(|marker| marker <= self.own_markers)
    }

    pub(super) fn to_words(self) -> Words {
        let [old, new] = self.ends;
        [old.number, new.number, join(old.sum, new.sum), self.own_markers.0, 0, 0, 0, 0]
    }

    pub(super) fn from_words([old, new, sums, own_markers, ..]: Words) -> Self {
        let (old_sum, new_sum) = split(sums);
        let ends = [Boundary { number: old, sum: old_sum }, Boundary { number: new, sum: new_sum }];
        Self { ends, own_markers: Seq(own_markers) }
    }
}
