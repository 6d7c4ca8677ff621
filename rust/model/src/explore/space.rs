// SPDX-License-Identifier: GPL-2.0

//! Whether a call had cause to run short of space.
//!
//! `df` alone cannot say, since space that the core has lost is missing there too. So the explorer
//! also keeps an account of its own, from the chip's shape and the specification's files, and `df`
//! may never show less than that.

use super::{Event, Start};
use crate::chip::{Operation, Step};
use crate::spec::{Attribute, Call, Fallocate, Footprint, Kind, Spec, PAGE};

/// Blocks that never count as free: 17 of the journal's, and 4 of EBM's.
const FIXED_BLOCKS: u64 = 21;
/// The same on a tight volume, where a quarter of one more is its slack and margins.
const FIXED_WHEN_TIGHT: u64 = 9;
/// Every other start can lose this many more blocks without shrinking.
const SPARE_BLOCKS: u64 = 3;
/// What an inode, a name and an extent take in the index, at most.
const INODE_BYTES: u64 = 100;
const NAME_BYTES: u64 = 24;
const EXTENT_BYTES: u64 = 32;
/// The index is stored twice in blocks that are partly dead, and a small one has room to double.
const INDEX_FACTOR: u64 = 6;
/// For root's reserve, a few dirty nodes, and the small extents of a volume with a past.
const MARGIN: u64 = 16 << 10;

/// What the specification's files do not show of a volume's space.
#[derive(Clone, Copy, Debug, Default)]
pub struct Account {
    /// Pages that `fallocate` was asked for. The specification does not know which it still has.
    reserved_pages: u64,
    /// Blocks that have failed, or were called bad.
    lost_blocks: u64,
    /// A deletion may have found no memory, which leaves an orphan until the next mount.
    may_have_orphans: bool,
}

impl Account {
    /// Takes in an event that is about to happen.
    pub fn note(&mut self, event: &Event) {
        match *event {
            Event::Call(Call::Allocate(_, Fallocate::Punch | Fallocate::Collapse, ..)) => {}
            Event::Call(Call::Allocate(.., len)) => self.reserved_pages += len / PAGE as u64 + 2,
            Event::WearOut(_, count, _) | Event::CallBad(_, count) => {
                self.lost_blocks += u64::from(count)
            }
            _ => {}
        }
    }

    /// Takes in a call in which an allocation has failed.
    pub fn note_starved(&mut self, call: &Call) {
        use Call::{Close, Rename, Rmdir, Unlink};
        self.may_have_orphans |= matches!(call, Close(_) | Rename(..) | Rmdir(_) | Unlink(_));
    }

    /// Takes in what an event did to the chip.
    pub fn note_steps(&mut self, steps: &[Step]) {
        let marks = steps.iter().filter(|step| matches!(step.operation, Operation::MarkBad(_)));
        self.lost_blocks += marks.count() as u64;
    }

    /// The account of the next mount.
    pub fn remounted(self) -> Self {
        Self { may_have_orphans: false, ..self }
    }

    /// The bytes that are surely left on a volume from `start` that holds the files of `spec`.
    pub fn surely_left(&self, start: Start, spec: &Spec) -> u64 {
        let (geometry, bad_reserve) = (start.shape(), start.bad_reserve());
        let (unusable, margin) = match start.0 {
            age if age.is_tight() => {
                (FIXED_WHEN_TIGHT + self.lost_blocks, u64::from(geometry.block_size / 4))
            }
            _ => (FIXED_BLOCKS + self.lost_blocks.saturating_sub(SPARE_BLOCKS), 0),
        };
        let blocks = u64::from(geometry.blocks - bad_reserve).saturating_sub(unusable);
        // A block's first page has its header, and collection can waste a page and a little.
        let block = u64::from(geometry.block_size - 2 * geometry.page_size - 320);

        let Footprint { pages, inodes, names, bytes } = spec.footprint(self.may_have_orphans);
        let pages = pages + self.reserved_pages;
        let items = inodes * INODE_BYTES + names * NAME_BYTES + pages * EXTENT_BYTES + bytes;
        let used = pages * (PAGE + PAGE / 8) as u64 + INDEX_FACTOR * items + MARGIN + margin;
        // `df` allows for what new content takes besides its bytes.
        (blocks * block).saturating_sub(used) * 15 / 16
    }
}

/// With this much available, a call has no excuse to run short. Budgets are for whole pages and
/// assume the worst, and what goes into the index is stored twice in blocks that are partly dead.
pub fn ample_for(call: &Call) -> u64 {
    let bytes = match call {
        Call::Write(_, _, data) => data.bytes().len(),
        Call::Allocate(_, Fallocate::Collapse | Fallocate::Insert, ..) | Call::Clone(..) => {
            3 * PAGE
        }
        Call::Allocate(.., len) => *len as usize + 2 * PAGE,
        Call::Set(_, Attribute::Xattr(_, Some(value))) => 3 * value.bytes().len(),
        Call::Make(_, Kind::Symlink(target)) => 3 * target.len(),
        _ => 0,
    };
    (bytes + 2 * PAGE) as u64 * 5 / 4
}
