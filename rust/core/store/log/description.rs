// SPDX-License-Identifier: GPL-2.0

//! A few words that describe a copy of the hot log's end.
//!
//! Between two programs the copied bytes only grow. After a program they go to the other of two
//! places. So the bytes that one description names stay as they are until the next has replaced it.

use crate::format::crc::crc32c;
use crate::format::rescue::{Tail, TailBlock};
use crate::panic_safe::{join, split, Damaged};
use crate::units::Leb;

/// How many bytes a place has of the buffer or of the entries, and their checksum.
#[derive(Clone, Copy, Default)]
struct Held {
    len: u32,
    sum: u32,
}

/// The fields of a [`Tail`], and which place has how much of its two slices.
#[derive(Clone, Copy)]
pub(super) struct Description {
    fields: [u64; 3],
    place: usize,
    held: [Held; 2],
}

impl Description {
    /// That of `tail`, after `old`. `extend` gets one of four pages, how many bytes that has, and all
    /// that it is to have.
    pub(super) fn next(
        old: Option<Self>,
        tail: &Tail<'_>,
        mut extend: impl FnMut(usize, usize, &[u8]),
    ) -> Self {
        let fields = fields_of(tail);
        let mut new = match old {
            Some(old) if old.fields == fields => old,
            old => {
                Self { fields, place: old.map_or(0, |it| it.place ^ 1), held: Default::default() }
            }
        };
        for (which, bytes) in [tail.buffered, tail.waiting].into_iter().enumerate() {
            let Held { len, sum } = new.held[which];
            if let Some(added) = bytes.get(len as usize..).filter(|added| !added.is_empty()) {
                extend(2 * new.place + which, len as usize, bytes);
                new.held[which] = Held { len: bytes.len() as u32, sum: crc32c(sum, added) };
            }
        }
        new
    }

    /// Has `read` copy the start of a page into each half of `room`, and checks that.
    pub(super) fn read(
        &self,
        room: &mut [u8],
        read: impl Fn(usize, &mut [u8]),
    ) -> Result<(), Damaged> {
        let (first, second) = room.split_at_mut(room.len() / 2);
        for (which, (half, held)) in [first, second].into_iter().zip(self.held).enumerate() {
            let bytes = half.get_mut(..held.len as usize).ok_or(Damaged)?;
            read(2 * self.place + which, bytes);
            (crc32c(0, bytes) == held.sum).then_some(()).ok_or(Damaged)?;
        }
        Ok(())
    }

    /// The tail, once [`Description::read`] has filled `room`.
    pub(super) fn tail_in(self, room: &[u8]) -> Tail<'_> {
        let ((buffered, waiting), [one, other]) = (room.split_at(room.len() / 2), self.held);
        tail_with(self.fields, &buffered[..one.len as usize], &waiting[..other.len as usize])
    }

    pub(super) fn to_words(self) -> [u64; 6] {
        let ([a, b, c], [buffered, waiting]) =
            (self.fields, self.held.map(|held| join(held.len, held.sum)));
        [a, b, c, self.place as u64, buffered, waiting]
    }

    pub(super) fn from_words([a, b, c, place, buffered, waiting]: [u64; 6]) -> Self {
        let held = [buffered, waiting].map(split).map(|(len, sum)| Held { len, sum });
        Self { fields: [a, b, c], place: place as usize & 1, held }
    }
}

fn fields_of(tail: &Tail<'_>) -> [u64; 3] {
    let [block, record] = tail.block.map_or([0; 2], |block| {
        let record_page = block.last_record_page.map_or(0, |page| u32::from(page) + 1);
        [join(block.leb.0 + 1, block.pages.into()), join(record_page, block.generation.into())]
    });
    [tail.last_record << 1 | u64::from(tail.backup_due), block, record]
}

fn tail_with<'a>(
    [last, block, record]: [u64; 3],
    buffered: &'a [u8],
    waiting: &'a [u8],
) -> Tail<'a> {
    let ((leb, pages), (record_page, generation)) = (split(block), split(record));
    let block = leb.checked_sub(1).map(|leb| TailBlock {
        leb: Leb(leb),
        pages: pages as u16,
        last_record_page: record_page.checked_sub(1).map(|page| page as u16),
        generation: generation as u8,
    });
    Tail { last_record: last >> 1, backup_due: last & 1 != 0, block, buffered, waiting }
}
