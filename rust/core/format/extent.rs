// SPDX-License-Identifier: GPL-2.0

//! Extents: ranges of a file, and where their bytes are stored.
//!
//! Stored bytes never change, so overwriting part of an extent only narrows the window that the
//! index has onto them.

use super::item::{algorithm_code, algorithm_from_code};
use super::{Bytes, Key, Kind, Reader};
use crate::afs::MAX_SIZE;
use crate::platform::Algorithm;
use crate::units::{Address, Ino, Leb};
use core::ops::Range;

/// Bytes in the checksum after each chunk and each unit.
pub const CHECKSUM: u32 = 4;
/// The most bytes of a file in one raw extent.
pub const MAX_RAW: u32 = 128 << 10;
/// The most bytes of a file in one compressed unit.
pub const MAX_UNIT: u32 = 64 << 10;

/// Raw data has a checksum at each multiple of this in the file, so a small read stays small.
const CHUNK: u64 = 4096;

const RAW: u8 = 0;
/// Added to the code of a unit's algorithm.
const SPLIT: u8 = 0x10;
const RESERVED: u8 = 0x40;
const LOST: u8 = 0x41;

/// Where a compressed unit is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Home {
    /// In one piece.
    Block(Address),
    /// It met the end of a block when it moved. Its bytes are now raw extents, its *pieces*, from
    /// this offset on in the [spill](Ino::spill) of its object.
    Spill(u64),
}

/// What is behind an extent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Payload {
    /// The chunks of `stored`, each followed by its checksum.
    Raw {
        /// The first chunk.
        at: Address,
        /// The extent's range, widened to the chunks that it touches.
        stored: Range<u64>,
    },
    /// A compressed unit, followed by its checksum. Several extents may show parts of one unit.
    Packed {
        /// The unit.
        home: Home,
        /// Its size on flash, with the checksum.
        size: u32,
        /// The range of the file that it unpacks to.
        unit: Range<u64>,
        /// How it was compressed.
        algorithm: Algorithm,
    },
    /// Nothing yet: it reads as zeros, and space is set aside for it.
    Reserved,
    /// Bytes that were unreadable when they had to move. Reading them fails.
    Lost,
}

/// A range of a file that is not a hole.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extent {
    /// The object that holds it.
    pub ino: Ino,
    /// Never empty.
    pub range: Range<u64>,
    /// What is there.
    pub payload: Payload,
    /// What its checksums are [stamped](super::Seed::stamped) with, or 0 if it has none.
    pub stamp: u8,
}

/// The chunks that raw data for `range` is stored in.
pub fn chunks(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let next = move |start: u64| start..range.end.min((start / CHUNK + 1) * CHUNK);
    core::iter::successors(Some(next(range.start)), move |chunk| Some(next(chunk.end)))
        .take_while(|chunk| !chunk.is_empty())
}

/// The bytes that raw data for `range` takes on flash.
pub fn raw_size(range: &Range<u64>) -> u32 {
    if range.is_empty() {
        return 0;
    }
    let count = range.end.div_ceil(CHUNK) - range.start / CHUNK;
    (range.end - range.start) as u32 + count as u32 * CHECKSUM
}

impl Extent {
    /// The most bytes in its item.
    pub const MAX_SIZE: usize = 24;

    /// Its key.
    pub fn key(&self) -> Key {
        Key::new(self.ino, Kind::Data, self.range.end)
    }

    /// Bytes of the file that it covers.
    pub fn bytes(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// Where its bytes are, unless it has none or they are in pieces.
    pub fn address(&self) -> Option<Address> {
        match self.payload {
            Payload::Raw { at, .. } | Payload::Packed { home: Home::Block(at), .. } => Some(at),
            _ => None,
        }
    }

    /// The range of the spill that its unit takes, if that is split.
    pub fn spilled(&self) -> Option<Range<u64>> {
        match self.payload {
            Payload::Packed { home: Home::Spill(start), size, .. } => {
                Some(start..start + u64::from(size))
            }
            _ => None,
        }
    }

    /// Whether both show one compressed unit. In a damaged volume, one address does not say so.
    pub fn has_unit_of(&self, other: &Self) -> bool {
        matches!(self.payload, Payload::Packed { .. })
            && (self.ino, &self.payload, self.stamp) == (other.ino, &other.payload, other.stamp)
    }

    /// Its part inside `window`, if it has one.
    pub fn within(&self, window: &Range<u64>) -> Option<Self> {
        let range = self.range.start.max(window.start)..self.range.end.min(window.end);
        if range.is_empty() {
            return None;
        }
        let mut payload = self.payload.clone();
        if let Payload::Raw { at, stored } = &mut payload {
            let start = stored.start.max(range.start / CHUNK * CHUNK);
            at.offset = at.offset.saturating_add(raw_size(&(stored.start..start)));
            *stored = start..stored.end.min(range.end.next_multiple_of(CHUNK));
        }
        Some(Self { range, payload, ..*self })
    }

    /// Its item.
    pub fn encode(&self) -> Bytes<{ Self::MAX_SIZE }> {
        let Range { start, end } = self.range;
        let mut bytes = Bytes::default();
        let (code, stored) = match &self.payload {
            Payload::Raw { stored, .. } => (RAW, stored),
            Payload::Packed { unit, algorithm, .. } => (algorithm_code(*algorithm), unit),
            Payload::Reserved => (RESERVED, &self.range),
            Payload::Lost => (LOST, &self.range),
        };
        match (self.address(), self.spilled()) {
            (Some(at), _) => {
                bytes.byte(code).var(end - start).byte(self.stamp).var(at.leb.0).var(at.offset)
            }
            (_, Some(spilled)) => {
                bytes.byte(code | SPLIT).var(end - start).byte(self.stamp).var(spilled.start)
            }
            (None, None) => {
                bytes.byte(code).var(end - start);
                return bytes;
            }
        };
        bytes.var(start - stored.start).var(stored.end - end);
        if let Payload::Packed { size, .. } = self.payload {
            bytes.var(size);
        }
        bytes
    }

    /// The extent in an item.
    pub fn decode(key: Key, value: &[u8]) -> Option<Self> {
        let mut reader = Reader(value);
        let code = reader.byte()?;
        let end = Some(key.offset).filter(|end| *end <= MAX_SIZE + 1)?;
        let range = end.checked_sub(reader.var()?).filter(|start| *start < end)?..end;
        let (stamp, payload) = match code {
            LOST => (0, Payload::Lost),
            _ if code != RAW && key.object.spilled_from().is_some() => return None,
            RESERVED => (0, Payload::Reserved),
            _ => (reader.byte()?, Self::decode_stored(code, &range, reader)?),
        };
        Some(Self { ino: key.object, range, payload, stamp })
    }

    fn decode_stored(code: u8, range: &Range<u64>, mut reader: Reader<'_>) -> Option<Payload> {
        let home = if code & SPLIT == 0 {
            let leb = Leb(reader.var_up_to(1 << 22)? as u32);
            Home::Block(Address { leb, offset: reader.var_up_to(1 << 22)? as u32 })
        } else {
            Home::Spill(reader.var_up_to(MAX_SIZE)?)
        };
        let start = range.start.checked_sub(reader.var()?)?;
        let stored = start..range.end + reader.var_up_to(MAX_UNIT.into())?;
        let len = stored.end - stored.start;
        if let (RAW, Home::Block(at)) = (code, home) {
            let same_chunks = stored.start / CHUNK == range.start / CHUNK
                && stored.end <= range.end.next_multiple_of(CHUNK);
            return (same_chunks && len <= MAX_RAW.into()).then_some(Payload::Raw { at, stored });
        }
        let (algorithm, size) = (algorithm_from_code(code & !SPLIT)?, reader.var()?);
        let sound = len <= MAX_UNIT.into() && size > CHECKSUM && size <= MAX_UNIT;
        sound.then_some(Payload::Packed { home, size, unit: stored, algorithm })
    }
}
