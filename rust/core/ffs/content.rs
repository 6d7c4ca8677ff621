// SPDX-License-Identifier: GPL-2.0

//! Changing the content of regular files, and reserving space for it.

use super::{inodes, Ffs};
use crate::afs::{flags, Allocate, Allocation, Change, FileType, Inode, Run, BLOCK, MAX_SIZE};
use crate::error::{Error, Result};
use crate::format::Payload;
use crate::journal::{Claim, Compress, Group, Store};
use crate::space::Priority;
use crate::units::Ino;
use core::ops::Range;

/// About what an extent takes in the index.
const EXTENT_BYTES: u64 = 32;

fn check_regular(inode: &Inode) -> Result<()> {
    match inode.file_type {
        FileType::Regular => Ok(()),
        FileType::Directory => Err(Error::IsDirectory),
        _ => Err(Error::Invalid),
    }
}

fn range_of(run: &Run<'_>) -> Range<u64> {
    run.offset..run.offset.saturating_add(run.bytes.len() as u64)
}

fn whole_blocks(range: &Range<u64>) -> Range<u64> {
    range.start / BLOCK * BLOCK..range.end.next_multiple_of(BLOCK)
}

fn account(inode: &mut Inode, added: u64, removed: u64) {
    inode.allocated = inode.allocated.saturating_sub(removed).saturating_add(added).min(MAX_SIZE);
}

/// Reserves the holes of a range.
fn reserve_holes(group: &mut dyn Group, inode: &mut Inode, mut range: Range<u64>) -> Result<()> {
    while !range.is_empty() {
        let next = group.items().first_extent(inode.ino, &range)?;
        let next = next.map_or(range.end..range.end, |extent| extent.range);
        if next.start > range.start {
            group.reserve(inode.ino, range.start..next.start)?;
            account(inode, next.start - range.start, 0);
        }
        range.start = next.end;
    }
    Ok(())
}

impl<S: Store> Ffs<S> {
    pub(super) fn change_content(&self, ino: Ino, change: &Change<'_>) -> Result<()> {
        let runs = || change.runs.iter().filter(|run| !run.bytes.is_empty());
        let end = runs().map(|run| range_of(run).end).chain(change.grow).max().unwrap_or(0);
        if end > MAX_SIZE {
            return Err(Error::TooBig);
        }
        let mut priority = Priority::Always;
        for range in runs().map(range_of).filter(|_| !change.budgeted) {
            let uncut = change.cut.is_none_or(|cut| range.end <= cut);
            let own = if uncut { self.priority_of_write(ino, &range)? } else { Priority::Content };
            priority = priority.min(own);
        }
        let claim = Claim {
            content: runs().map(|run| run.bytes.len() as u64).sum(),
            items: runs().count() as u64 * EXTENT_BYTES,
            ..Claim::small(priority)
        };
        self.store.update(claim, |group| {
            inodes::modify(group, ino, |group, inode| {
                check_regular(inode)?;
                if let Some(cut) = change.cut {
                    account(inode, 0, group.punch(ino, cut..u64::MAX)?);
                    inode.size = inode.size.min(cut);
                }
                let compress = match inode.flags & (flags::COMPRESS | flags::NO_COMPRESS) {
                    0 => Compress::Default,
                    flags::COMPRESS => Compress::Always,
                    _ => Compress::Never,
                };
                for Run { offset, bytes } in runs() {
                    account(inode, bytes.len() as u64, group.write(ino, *offset, bytes, compress)?);
                }
                inode.size = inode.size.max(end);
                inode.times = change.times.unwrap_or(inode.times);
                Ok(())
            })
        })
    }

    pub(super) fn change_allocation(&self, ino: Ino, request: &Allocate) -> Result<()> {
        let Allocate { what, ref range, keep_size, now } = *request;
        if range.is_empty() {
            return Err(Error::Invalid);
        }
        if range.end > MAX_SIZE {
            return Err(Error::TooBig);
        }
        let blocks = whole_blocks(range);
        let claim = match what {
            Allocation::Punch => Claim::small(Priority::Rearrange),
            _ => self.claim_to_reserve(ino, &blocks, what)?,
        };
        self.store.update(claim, |group| {
            inodes::modify(group, ino, |group, inode| {
                check_regular(inode)?;
                if what != Allocation::Reserve {
                    account(inode, 0, group.punch(ino, range.clone())?);
                }
                if what != Allocation::Punch {
                    reserve_holes(group, inode, blocks)?;
                    inode.size = inode.size.max(if keep_size { 0 } else { range.end });
                }
                (inode.times.modify, inode.times.change) = (now, now);
                Ok(())
            })
        })
    }

    fn claim_to_reserve(&self, ino: Ino, range: &Range<u64>, what: Allocation) -> Result<Claim> {
        let (mut reserved, mut items) = (range.end - range.start, 0);
        self.store.view(|view| {
            view.extents(ino, range, &mut |extent| {
                // Data that is zeroed may give back less than it covers.
                if what == Allocation::Reserve || extent.payload == Payload::Reserved {
                    reserved = reserved
                        .saturating_sub(extent.within(range).map_or(0, |part| part.bytes()));
                }
                items += 2 * EXTENT_BYTES;
                Ok(true)
            })
        })?;
        Ok(match (reserved, what) {
            (0, Allocation::Reserve) => Claim::small(Priority::Always),
            (0, _) => Claim::small(Priority::Rearrange),
            _ => Claim { priority: Priority::Content, content: 0, items, reserved },
        })
    }

    /// How far a write may go when space is short. A reservation pays for the first write to each
    /// of its blocks. Later ones may cost more than is left of it, and so can use only the slack.
    pub(super) fn priority_of_write(&self, ino: Ino, range: &Range<u64>) -> Result<Priority> {
        let blocks = whole_blocks(range);
        let (mut in_range, mut in_blocks) = (0u64, 0u64);
        self.store.view(|items| {
            items.extents(ino, &blocks, &mut |extent| {
                if extent.payload == Payload::Reserved {
                    let overlap = |range| extent.within(range).map_or(0, |part| part.bytes());
                    in_range = in_range.saturating_add(overlap(range));
                    in_blocks = in_blocks.saturating_add(overlap(&blocks));
                }
                Ok(true)
            })
        })?;
        Ok(if in_blocks >= blocks.end - blocks.start {
            Priority::Always
        } else if in_range > 0 && in_range.saturating_add(BLOCK) > range.end - range.start {
            Priority::Rearrange
        } else {
            Priority::Content
        })
    }
}
