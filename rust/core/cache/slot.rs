// SPDX-License-Identifier: GPL-2.0

//! What a slot of the registry says, and that as words.

use crate::afs::Time;
use crate::format::rescue::HeldBack;
use crate::panic_safe::{join, split, Sum};
use crate::units::Ino;
use core::ops::Range;

/// The place of a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot(pub u32);

/// What is known of a dirty page's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Check {
    /// The checksum of its span.
    Sum(Sum),
    /// Nothing: it is mapped for writing.
    Mapped,
    /// They have failed their checksum.
    Failed,
}

impl Check {
    pub(super) fn with_sum(self, change: impl FnOnce(Sum) -> Sum) -> Self {
        match self {
            Self::Sum(sum) => Self::Sum(change(sum)),
            other => other,
        }
    }
}

/// The slot of a dirty page.
#[derive(Clone, Debug)]
pub struct DirtyPage {
    /// The file.
    pub ino: Ino,
    /// Where the page starts in it.
    pub base: u64,
    /// Where it is in memory.
    pub address: u64,
    /// Its changed bytes.
    pub span: Range<usize>,
    /// Those of them that a write is replacing. The file's shadow has them as they were.
    pub shadowed: Range<usize>,
    /// What is known of them.
    pub check: Check,
}

/// A slot.
#[derive(Clone, Debug)]
pub enum Registered {
    /// That of a file.
    File(HeldBack),
    /// That of a page.
    Page(DirtyPage),
}

fn range_word(range: &Range<usize>) -> u64 {
    join(range.start as u32, range.end as u32)
}

fn word_range(word: u64) -> Range<usize> {
    let (start, end) = split(word);
    start as usize..end as usize
}

impl Registered {
    pub(super) fn to_words(&self) -> [u64; 8] {
        match self {
            Self::File(HeldBack { ino, truncate_to, size, runs, modify, change }) => {
                let (truncate_to, nanos) =
                    (truncate_to.unwrap_or(u64::MAX), join(modify.nanos, change.nanos));
                let [modify, change] = [modify, change].map(|time| time.seconds as u64);
                [0, ino.0, truncate_to, *size, (*runs).into(), modify, change, nanos]
            }
            Self::Page(DirtyPage { ino, base, address, span, shadowed, check }) => {
                let (kind, [a, b, carries]) = match check {
                    Check::Sum(sum) => (1, sum.to_words()),
                    Check::Mapped => (2, [0; 3]),
                    Check::Failed => (3, [0; 3]),
                };
                let first = carries << u8::BITS | kind;
                [first, ino.0, *base, *address, range_word(span), range_word(shadowed), a, b]
            }
        }
    }

    pub(super) fn from_words(words: [u64; 8]) -> Self {
        if let [0, ino, truncate_to, size, runs, modify, change, nanos] = words {
            let time = |seconds, nanos| Time { seconds: seconds as i64, nanos };
            let (modify, change) = (time(modify, split(nanos).0), time(change, split(nanos).1));
            let truncate_to = Some(truncate_to).filter(|truncate_to| *truncate_to != u64::MAX);
            return Self::File(HeldBack {
                ino: Ino(ino),
                truncate_to,
                size,
                runs: runs as u32,
                modify,
                change,
            });
        }
        let [first, ino, base, address, span, shadowed, a, b] = words;
        let check = match first as u8 {
            1 => Check::Sum(Sum::from_words([a, b, first >> u8::BITS])),
            2 => Check::Mapped,
            _ => Check::Failed,
        };
        let (span, shadowed) = (word_range(span), word_range(shadowed));
        Self::Page(DirtyPage { ino: Ino(ino), base, address, span, shadowed, check })
    }
}
