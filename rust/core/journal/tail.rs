// SPDX-License-Identifier: GPL-2.0

//! A copy of the hot log's end in steady memory, kept while whole groups are not durable.
//!
//! It is brought up to date after each group, each frame and each block. So flash is ahead of it
//! by at most one frame, and by data that no whole group refers to. Between two programs the bytes
//! only grow. After one, they go to the other of two areas.

use crate::ebm::Layout;
use crate::error::Result;
use crate::format::rescue::{Tail, TailBlock};
use crate::platform::crc32c;
use crate::steady::{join, split, Damaged, Record, SteadyBytes};
use crate::units::Leb;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// How many bytes an area has of the buffer or of the entries, and their checksum.
#[derive(Clone, Copy, Default)]
struct Held {
    len: u32,
    sum: u32,
}

/// The record: the fields of a [`Tail`], and which area has how much of its two slices.
struct Head {
    place: [u64; 3],
    area: usize,
    held: [Held; 2],
}

impl Head {
    fn to_words(&self) -> [u64; 6] {
        let ([a, b, c], [buffered, waiting]) =
            (self.place, self.held.map(|held| join(held.len, held.sum)));
        [a, b, c, self.area as u64, buffered, waiting]
    }

    fn from_words([a, b, c, area, buffered, waiting]: [u64; 6]) -> Self {
        let held = [buffered, waiting].map(split).map(|(len, sum)| Held { len, sum });
        Self { place: [a, b, c], area: area as usize & 1, held }
    }
}

fn place_of(tail: &Tail<'_>) -> [u64; 3] {
    let [block, frame] = tail.block.map_or([0; 2], |block| {
        let frame_page = block.last_frame_page.map_or(0, |page| u32::from(page) + 1);
        [join(block.leb.0 + 1, block.pages.into()), join(frame_page, block.stamp.into())]
    });
    [tail.last_frame << 1 | u64::from(tail.echo_due), block, frame]
}

fn tail_at<'a>([last, block, frame]: [u64; 3], buffered: &'a [u8], waiting: &'a [u8]) -> Tail<'a> {
    let ((leb, pages), (frame_page, stamp)) = (split(block), split(frame));
    let block = leb.checked_sub(1).map(|leb| TailBlock {
        leb: Leb(leb),
        pages: pages as u16,
        last_frame_page: frame_page.checked_sub(1).map(|page| page as u16),
        stamp: stamp as u8,
    });
    Tail { last_frame: last >> 1, echo_due: last & 1 != 0, block, buffered, waiting }
}

pub(super) struct TailCopy {
    is_wanted: AtomicBool,
    head: Record<6>,
    areas: [[SteadyBytes; 2]; 2],
}

impl TailCopy {
    pub(super) fn new(layout: Layout, has_reserve: bool) -> Result<Self> {
        let bytes = || SteadyBytes::new(if has_reserve { layout.page_size as usize } else { 0 });
        let areas = [[bytes()?, bytes()?], [bytes()?, bytes()?]];
        Ok(Self { is_wanted: false.into(), head: Record::default(), areas })
    }

    /// Starts or stops keeping it. No group may be waiting to be durable.
    pub(super) fn set_wanted(&self, wanted: bool) {
        self.is_wanted.store(wanted, Relaxed);
    }

    pub(super) fn is_wanted(&self) -> bool {
        self.is_wanted.load(Relaxed)
    }

    pub(super) fn is_kept(&self) -> bool {
        !self.head.is_clear()
    }

    pub(super) fn clear(&self) {
        if self.is_kept() {
            self.head.clear();
        }
    }

    pub(super) fn set(&self, tail: &Tail<'_>) {
        let place = place_of(tail);
        let mut head = match self.head.get().ok().flatten().map(Head::from_words) {
            Some(old) if old.place == place => old,
            old => {
                Head { place, area: old.map_or(0, |old| old.area ^ 1), held: Default::default() }
            }
        };
        let slices = [tail.buffered, tail.waiting].into_iter().zip(&self.areas[head.area]);
        for ((bytes, copy), held) in slices.zip(&mut head.held) {
            let had = held.len as usize;
            if let Some(added) = bytes.get(had..).filter(|added| !added.is_empty()) {
                copy.extend(had, bytes);
                *held = Held { len: bytes.len() as u32, sum: crc32c(held.sum, added) };
            }
        }
        self.head.set(&head.to_words());
    }

    /// Reads it into room for two pages, with no lock.
    pub(super) fn get<'a>(
        &self,
        room: &'a mut [u8],
    ) -> core::result::Result<Option<Tail<'a>>, Damaged> {
        let Some(head) = self.head.get()?.map(Head::from_words) else { return Ok(None) };
        let (first, second) = room.split_at_mut(room.len() / 2);
        let read = |which: usize, room: &'a mut [u8]| {
            let Held { len, sum } = head.held[which];
            let bytes = room.get_mut(..len as usize).ok_or(Damaged)?;
            self.areas[head.area][which].read(bytes);
            (crc32c(0, bytes) == sum).then_some(&*bytes).ok_or(Damaged)
        };
        Ok(Some(tail_at(head.place, read(0, first)?, read(1, second)?)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stray_store_to_either_slice_shows() {
        for which in 0..2 {
            let bytes = || SteadyBytes::new(16).unwrap();
            let areas = [[bytes(), bytes()], [bytes(), bytes()]];
            let copy = TailCopy { is_wanted: true.into(), head: Record::default(), areas };
            copy.set(&tail_at([2, 0, 0], b"data", b"entries"));
            let mut room = [0; 32];
            assert_eq!(copy.get(&mut room).unwrap().unwrap().waiting, b"entries");
            copy.areas[0][which].write(0, b"wild");
            assert!(copy.get(&mut room).is_err());
        }
    }
}
