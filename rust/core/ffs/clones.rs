// SPDX-License-Identifier: GPL-2.0

//! Clones, and moving a file's content to other offsets.
//!
//! An extent keeps its key for life. So a clone *freezes* the source's content object: the source
//! gets a new, empty one, and shares in place of its extents. Shares always name frozen objects and
//! never files, so a chain of clones does not make reads slower.

use super::allocation::{needs_to_punch, punch};
use super::blocks::{whole_blocks, EXTENT_BYTES};
use super::freeze::{each_reserved, first_reserved, freeze, needs_to_freeze, needs_to_tidy, tidy};
use super::gather::Purpose;
use super::shares::{self, give_way};
use super::{counts, inodes, maps, releases, Ffs};
use crate::afs::{Allocate, Allocation, Inode, Remap, BLOCK, MAX_SIZE};
use crate::error::{Error, Result};
use crate::store::{Items, Needs, Priority, Store, Transaction};
use crate::units::Ino;
use core::ops::Range;

/// Less than any share takes in the two copies of the index.
const LEAST_SHARE_BYTES: u64 = 16;

/// Adds to `needs` what copying the shares in a range of a file may add.
fn needs_to_copy(
    items: &dyn Items,
    inode: &Inode,
    range: &Range<u64>,
    needs: &mut Needs,
) -> Result<()> {
    let mut last_object = None;
    shares::each(items, inode, range.clone(), &mut |share| {
        let mut shown = share.shown();
        while !shown.is_empty() {
            shown.start = counts::holding(items, share.object, shown.start)?.range.end;
            needs.items += EXTENT_BYTES;
        }
        needs.items += 2 * EXTENT_BYTES;
        needs.places += u64::from(
            last_object.replace((share.object, shown.end)) != Some((share.object, share.offset)),
        );
        give_way()?;
        Ok(true)
    })
}

/// Moves the shares and reservations from byte `from` on so that they start at `to`, where the file
/// has nothing else. It has no data of its own from there on.
fn move_rest(txn: &mut dyn Transaction, inode: &mut Inode, from: u64, to: u64) -> Result<()> {
    let shifted = |offset: u64| offset.max(from) - from + to;
    txn.with_snapshot(&mut |before, txn| {
        let (old, mut at) = (*inode, from);
        while shares::take_first(txn, inode.ino, &(from..u64::MAX))?.is_some() {
            give_way()?;
        }
        txn.punch(inode.content, from..u64::MAX)?;
        inode.shares_end = inode.shares_end.min(from.min(to));
        while let Some(share) = shares::first(before, &old, at..u64::MAX)? {
            inode.shares_end = shifted(share.range.end);
            shares::place(txn, inode.ino, share.at(shifted(share.range.start)))?;
            at = share.range.end;
            give_way()?;
        }
        at = from;
        while let Some(range) = first_reserved(before, inode.content, at)? {
            txn.reserve(inode.content, shifted(range.start)..shifted(range.end))?;
            at = range.end;
            give_way()?;
        }
        Ok(())
    })
}

/// Refuses a range that shows more than `most` shares. Through maps, each clone of a file into
/// itself can double their number at no cost in space, and every later walk would take as long.
fn check_count(items: &dyn Items, file: &Inode, range: &Range<u64>, most: u64) -> Result<()> {
    let Some(window) = maps::window(file, range.clone()) else { return Ok(()) };
    maps::walk(items, &window, 0, most, &mut |_| Ok(true))
}

fn check(source: &Inode, target: &Inode, range: &Range<u64>, offset: u64) -> Result<Range<u64>> {
    let end = offset.checked_add(range.end.saturating_sub(range.start));
    let end = end.filter(|end| *end <= MAX_SIZE).ok_or(Error::TooBig)?;
    let ends_well =
        range.end.is_multiple_of(BLOCK) || (range.end == source.size && end >= target.size);
    let aligned = (range.start | offset).is_multiple_of(BLOCK) && ends_well;
    let overlaps = source.ino == target.ino && offset < range.end && range.start < end;
    if range.is_empty() || range.end > source.size || !aligned || overlaps {
        return Err(Error::Invalid);
    }
    Ok(offset..end)
}

impl<S: Store> Ffs<S> {
    pub(super) fn clone_range(&self, request: &Remap<'_, Ino>, empties: bool) -> Result<()> {
        let Remap { source: &source, ref range, target: &target, offset, now } = *request;
        if empties && source == target {
            return Err(Error::Invalid);
        }
        let blocks = whole_blocks(range);
        let load = |items: &dyn Items| -> Result<_> {
            Ok((inodes::load_regular(items, source)?, inodes::load_regular(items, target)?))
        };
        let kept = |target: &Inode| if empties { 0 } else { target.size };
        let place = self
            .store
            .view(load)
            .and_then(|(from, to)| check(&from, &Inode { size: kept(&to), ..to }, range, offset))?;
        let most_shares = self.store.usage().total / LEAST_SHARE_BYTES;
        self.store.view(|items| check_count(items, &load(items)?.0, &blocks, most_shares))?;
        let replaced = if empties { 0..MAX_SIZE } else { place.clone() };
        self.gather(source, &blocks, Purpose::Clone, Priority::Content)?;
        self.gather(target, &replaced, Purpose::Rearrange, Priority::Content)?;
        let needs = self.store.view(|items| {
            let (source, target) = load(items)?;
            let mut needs = needs_to_punch(items, &target, &whole_blocks(&replaced))?;
            needs_to_tidy(items, &target, &mut needs)?;
            needs_to_freeze(items, &source, &blocks, &mut needs)?;
            needs_to_copy(items, &source, &blocks, &mut needs)?;
            Ok(Needs { priority: Priority::Content, ..needs })
        })?;
        self.change_file(target, needs, |txn, target| {
            tidy(txn, target)?;
            let source = if source == target.ino {
                freeze(txn, target, &blocks)?;
                *target
            } else {
                inodes::modify(txn, source, |txn, source| {
                    tidy(txn, source).and_then(|()| freeze(txn, source, &blocks))
                })?;
                inodes::load(txn.items(), source)?
            };
            punch(txn, target, whole_blocks(&replaced))?;
            if empties {
                target.shares_end = 0;
            }
            counts::raise_all(txn, &source, &blocks)?;
            let mut left = blocks.clone();
            while let Some(share) = shares::first(txn.items(), &source, left.clone())? {
                left.start = share.range.end;
                maps::add_share(txn, target, share.at(share.range.start - range.start + offset))?;
                give_way()?;
            }
            target.size = kept(target).max(place.end);
            if let Some(now) = now {
                (target.times.modify, target.times.change) = (now, now);
            }
            Ok(())
        })?;
        // Tidying the source may have released a block.
        releases::release_if_possible(&self.store);
        Ok(())
    }

    /// Collapses or inserts a range. Only shares and reservations can change their offsets, so the
    /// data behind it is frozen first.
    pub(super) fn shift(&self, ino: Ino, request: &Allocate) -> Result<()> {
        let Allocate { what, ref range, now, .. } = *request;
        let (from, to) = match what {
            Allocation::Collapse => (range.end, range.start),
            _ => (range.start, range.end),
        };
        let (rest, size) =
            (from..u64::MAX, self.store.view(|it| inodes::load_regular(it, ino))?.size);
        if (from | to) % BLOCK != 0 || from >= size {
            return Err(Error::Invalid);
        }
        for range in [&(to..from), &rest] {
            self.gather(ino, range, Purpose::Rearrange, Priority::Content)?;
        }
        let needs = self.store.view(|items| {
            let inode = inodes::load_regular(items, ino)?;
            let mut needs = needs_to_punch(items, &inode, &(to.min(from)..from))?;
            needs_to_freeze(items, &inode, &rest, &mut needs)?;
            shares::each(items, &inode, rest.clone(), &mut |_| {
                needs.items += 2 * EXTENT_BYTES;
                give_way().map(|()| true)
            })?;
            let mut end = inode.size;
            each_reserved(items, inode.content, from, &mut |range| {
                (needs.items, end) = (needs.items + 2 * EXTENT_BYTES, end.max(range.end - 1));
                Ok(true)
            })?;
            if (end - from).saturating_add(to) > MAX_SIZE {
                return Err(Error::TooBig);
            }
            Ok(Needs { priority: Priority::Content, ..needs })
        })?;
        self.change_file(ino, needs, |txn, inode| {
            tidy(txn, inode)?;
            punch(txn, inode, to.min(from)..from)?;
            freeze(txn, inode, &rest)?;
            move_rest(txn, inode, from, to)?;
            inode.size = request.size_after(inode.size);
            (inode.times.modify, inode.times.change) = (now, now);
            Ok(())
        })
    }
}
