// SPDX-License-Identifier: GPL-2.0

//! A rescue: what safe sync writes into the reserve. It is a stream of [`Part`]s, in pages that
//! each start with their number and end with a checksum.

use super::{Bytes, Reader, Seed};
use crate::afs::{Time, MAX_SIZE};
use crate::units::{Ino, Leb};
use core::ops::Range;

/// Bytes before a page's piece of the stream.
pub const PAGE_HEADER: usize = 4;
/// Bytes of a page that are not of the stream.
pub const PAGE_OVERHEAD: usize = PAGE_HEADER + 4;
/// The most bytes of a [`Part::Run`] besides its content.
pub const RUN_OVERHEAD: usize = 24;
/// The same for any part.
pub const PART_OVERHEAD: usize = 80;
/// The longest run: the largest page of memory.
pub const MAX_RUN: usize = 64 << 10;

/// The seed of a page's checksum.
pub fn page_seed(volume: Seed) -> Seed {
    volume.with_bytes(b"rescue")
}

/// Completes a page whose piece of the stream is in place.
pub fn seal_page(page: &mut [u8], number: u32, volume: Seed) {
    page[..PAGE_HEADER].copy_from_slice(&number.to_le_bytes());
    let (content, sum) = page.split_at_mut(page.len() - 4);
    sum.copy_from_slice(&page_seed(volume).sum(content));
}

/// The number of a sound page, and its piece of the stream.
pub fn open_page(page: &[u8], volume: Seed) -> Option<(u32, &[u8])> {
    let mut reader = Reader(page_seed(volume).open(page)?);
    Some((reader.u32()?, reader.0))
}

/// The block that the hot log was filling.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TailBlock {
    /// Which.
    pub leb: Leb,
    /// How many of its pages were programmed.
    pub pages: u16,
    /// The last of those that has a frame.
    pub last_frame_page: Option<u16>,
    /// The stamp of its data.
    pub stamp: u8,
}

/// The end of the journal, when that had whole groups that were not durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tail<'a> {
    /// The number of the last frame that was programmed.
    pub last_frame: u64,
    /// Whether its echo was still to be appended.
    pub echo_due: bool,
    /// The open block.
    pub block: Option<TailBlock>,
    /// The start of that block's next page.
    pub buffered: &'a [u8],
    /// The entries that waited for a frame. The last group may lack its end.
    pub waiting: &'a [u8],
}

/// What the Cache held back of a file, besides its pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HeldBack {
    /// The file.
    pub ino: Ino,
    /// Its pending truncation.
    pub cut: Option<u64>,
    /// Its size. Runs count only up to here.
    pub size: u64,
    /// It has at least this many runs, or some are missing.
    pub runs: u32,
    /// Its modification time.
    pub modify: Time,
    /// Its change time.
    pub change: Time,
}

/// A part of the stream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Part<'a> {
    /// The last, with the number of records in memory that were damaged and so left out.
    End(u32),
    /// The end of the journal.
    Tail(Tail<'a>),
    /// A file with changes.
    File(HeldBack),
    /// The changed bytes of a page of a file, and their offset.
    Run(Ino, u64, &'a [u8]),
    /// The place of a run that failed its checksum.
    Lost(Ino, Range<u64>),
    /// In place of a tail that failed its checksum.
    LostTail,
}

fn optional(value: Option<u64>) -> u64 {
    value.map_or(0, |value| value.saturating_add(1))
}

impl<'a> Part<'a> {
    /// Its bytes: these fields, and then those slices.
    pub fn encode(&self) -> (Bytes<PART_OVERHEAD>, [&'a [u8]; 2]) {
        let (mut bytes, mut slices) = (Bytes::default(), [&[][..]; 2]);
        match *self {
            Self::End(damaged) => _ = bytes.byte(0).var(damaged),
            Self::Tail(Tail { last_frame, echo_due, block, buffered, waiting }) => {
                bytes.byte(1).var(last_frame).byte(echo_due.into());
                bytes.var(optional(block.map(|block| block.leb.0.into())));
                if let Some(TailBlock { pages, last_frame_page, stamp, .. }) = block {
                    bytes.var(pages).var(optional(last_frame_page.map(u64::from))).byte(stamp);
                }
                bytes.var(buffered.len() as u64).var(waiting.len() as u64);
                slices = [buffered, waiting];
            }
            Self::File(HeldBack { ino, cut, size, runs, modify, change }) => {
                bytes.byte(2).var(ino.0).var(optional(cut)).var(size).var(runs);
                for time in [modify, change] {
                    bytes.signed(time.seconds).var(time.nanos);
                }
            }
            Self::Run(ino, offset, content) => {
                bytes.byte(3).var(ino.0).var(offset).var(content.len() as u64);
                slices[0] = content;
            }
            Self::Lost(ino, Range { start, end }) => {
                bytes.byte(4).var(ino.0).var(start).var(end - start);
            }
            Self::LostTail => _ = bytes.byte(5),
        }
        (bytes, slices)
    }

    /// Reads one.
    pub fn decode(reader: &mut Reader<'a>) -> Option<Self> {
        Some(match reader.byte()? {
            0 => Self::End(reader.var()?),
            1 => Self::Tail(decode_tail(reader)?),
            2 => Self::File(HeldBack {
                ino: Ino(reader.var_up_to(Ino::LAST.0)?),
                cut: reader.var_up_to(MAX_SIZE + 1)?.checked_sub(1),
                size: reader.var_up_to(MAX_SIZE)?,
                runs: reader.var()?,
                modify: decode_time(reader)?,
                change: decode_time(reader)?,
            }),
            kind @ (3 | 4) => {
                let (ino, offset) = (Ino(reader.var()?), reader.var_up_to(MAX_SIZE)?);
                let len = reader.var_up_to(MAX_RUN as u64)?;
                match kind {
                    3 => Self::Run(ino, offset, reader.raw(len as usize)?),
                    _ => Self::Lost(ino, offset..offset + len),
                }
            }
            5 => Self::LostTail,
            _ => return None,
        })
    }
}

fn decode_time(reader: &mut Reader<'_>) -> Option<Time> {
    Some(Time { seconds: reader.signed()?, nanos: reader.var_up_to(999_999_999)? as u32 })
}

fn decode_tail<'a>(reader: &mut Reader<'a>) -> Option<Tail<'a>> {
    let (last_frame, echo_due) = (reader.var_up_to(1 << 55)?, reader.byte()? != 0);
    let block = match reader.var::<u32>()?.checked_sub(1) {
        None => None,
        Some(leb) => Some(TailBlock {
            leb: Leb(leb),
            pages: reader.var()?,
            last_frame_page: reader.var::<u16>()?.checked_sub(1),
            stamp: reader.byte()?,
        }),
    };
    let (buffered, waiting) = (reader.var()?, reader.var()?);
    let (buffered, waiting) = (reader.raw(buffered)?, reader.raw(waiting)?);
    Some(Tail { last_frame, echo_due, block, buffered, waiting })
}
