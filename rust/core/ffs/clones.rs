// SPDX-License-Identifier: GPL-2.0

//! Clones, and moving a file's content to other offsets.
//!
//! An extent keeps its key for life. So a clone *freezes* the source's content object: the source
//! gets a new, empty one, and shares in place of its extents. Shares always name frozen objects and
//! never files, so a clone of a clone reads as directly as the first.

use super::allocation::{claim_to_punch, punch};
use super::content::{account, block_start, copy_block, whole_blocks, EXTENT_BYTES};
use super::{counts, inodes, releases, shares, Ffs};
use crate::afs::{Allocate, Allocation, Inode, Remap, BLOCK, MAX_SIZE};
use crate::error::{Error, Result};
use crate::format::{Count, Payload, Share};
use crate::journal::{Claim, Group, Items, Store};
use crate::platform::{is_dying, yield_now, Vec};
use crate::space::Priority;
use crate::units::Ino;
use core::ops::Range;

const EVERYWHERE: Range<u64> = 0..u64::MAX;

/// One group may go through any number of shares. If its task is killed, none of it happens.
fn give_way() -> Result<()> {
    yield_now();
    (!is_dying()).then_some(()).ok_or(Error::Interrupted)
}

/// What an object has in a range: the runs of blocks with any data, and its reserved extents.
#[derive(Default)]
struct Survey {
    written: Vec<Range<u64>>,
    reserved: Vec<Range<u64>>,
}

impl Survey {
    fn of(items: &dyn Items, object: Ino, range: &Range<u64>) -> Result<Self> {
        let mut survey = Self::default();
        items.extents(object, range, &mut |extent| {
            let blocks = whole_blocks(&extent.range);
            match survey.written.last_mut() {
                _ if extent.payload == Payload::Reserved => survey.reserved.push(extent.range)?,
                Some(last) if last.end >= blocks.start => last.end = blocks.end,
                _ => survey.written.push(blocks)?,
            }
            give_way()?;
            Ok(true)
        })?;
        Ok(survey)
    }

    /// That of the whole content object, if a range of the file has data that is not shared yet.
    fn to_freeze(items: &dyn Items, inode: &Inode, range: &Range<u64>) -> Result<Option<Self>> {
        let mut has_data = false;
        items.extents(inode.content, range, &mut |extent| {
            has_data = extent.payload != Payload::Reserved;
            Ok(!has_data)
        })?;
        has_data.then(|| Self::of(items, inode.content, &EVERYWHERE)).transpose()
    }
}

/// Makes the file's shares end with a block and none lie past that, so that more can be added.
fn tidy(group: &mut dyn Group, inode: &mut Inode) -> Result<()> {
    if !inode.shares_end.is_multiple_of(BLOCK) {
        copy_block(group, inode, block_start(inode.shares_end), &[])?;
        inode.shares_end = block_start(inode.shares_end);
    }
    while releases::trim_one(group, inode.ino, inode.shares_end)? {}
    Ok(())
}

/// Leaves a range of the file no data but in shares.
fn freeze(group: &mut dyn Group, inode: &mut Inode, range: &Range<u64>) -> Result<()> {
    let Some(Survey { written, reserved }) = Survey::to_freeze(group.items(), inode, range)? else {
        return Ok(());
    };
    let (frozen, mut held) = (inode.content, 0u64);
    group.items().extents(frozen, &EVERYWHERE, &mut |extent| {
        held = held.saturating_add(extent.bytes());
        Ok(true)
    })?;
    account(inode, 0, held);
    inode.content = group.new_object()?;
    for range in reserved.iter() {
        group.punch(frozen, range.clone())?;
        group.reserve(inode.content, range.clone())?;
        account(inode, range.end - range.start, 0);
    }
    for range in written.iter().cloned() {
        let unreserved = group.punch(inode.content, range.clone())?;
        account(inode, 0, unreserved);
        counts::insert(group, frozen, Count { range: range.clone(), shares: 1 })?;
        shares::insert(group, inode, Share { offset: range.start, range, object: frozen })?;
        give_way()?;
    }
    Ok(())
}

/// Adds to a claim what tidying a file, freezing a range of it and placing its shares elsewhere
/// may add.
fn claim_to_copy(
    items: &dyn Items,
    inode: &Inode,
    range: &Range<u64>,
    claim: &mut Claim,
) -> Result<()> {
    let mut pieces = 0;
    if let Some(survey) = Survey::to_freeze(items, inode, range)? {
        pieces += 3 * survey.written.len() as u64 + 2 * survey.reserved.len() as u64;
    }
    let mut last_object = None;
    shares::each(items, inode, range.clone(), &mut |share| {
        let mut shown = share.shown();
        while !shown.is_empty() {
            shown.start = counts::holding(items, share.object, shown.start)?.range.end;
            pieces += 1;
        }
        pieces += 2;
        claim.places += u64::from(
            last_object.replace((share.object, shown.end)) != Some((share.object, share.offset)),
        );
        give_way()?;
        Ok(true)
    })?;
    claim.items += pieces * EXTENT_BYTES;
    claim_to_tidy(inode, claim);
    Ok(())
}

fn claim_to_tidy(inode: &Inode, claim: &mut Claim) {
    claim.content += inode.shares_end % BLOCK;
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
    pub(super) fn clone_range(&self, request: &Remap<'_, Ino>) -> Result<()> {
        let Remap { source: &source, ref range, target: &target, offset, now } = *request;
        let blocks = whole_blocks(range);
        let (claim, place) = self.store.view(|items| {
            let source = inodes::load_regular(items, source)?;
            let target = inodes::load_regular(items, target)?;
            let place = check(&source, &target, range, offset)?;
            let mut claim = claim_to_punch(items, &target, &whole_blocks(&place))?;
            claim_to_tidy(&target, &mut claim);
            claim_to_copy(items, &source, &blocks, &mut claim)?;
            Ok((Claim { priority: Priority::Content, ..claim }, place))
        })?;
        self.change_file(target, claim, |group, target| {
            tidy(group, target)?;
            let cloned = if source == target.ino {
                freeze(group, target, &blocks)?;
                shares::all(group.items(), target, blocks.clone())?
            } else {
                inodes::modify(group, source, |group, source| {
                    tidy(group, source).and_then(|()| freeze(group, source, &blocks))
                })?;
                shares::all(group.items(), &inodes::load(group.items(), source)?, blocks.clone())?
            };
            punch(group, target, whole_blocks(&place))?;
            for share in cloned.iter() {
                counts::raise(group, share.object, share.shown())?;
                shares::insert(group, target, share.at(share.range.start - range.start + offset))?;
                give_way()?;
            }
            target.size = target.size.max(place.end);
            if let Some(now) = now {
                (target.times.modify, target.times.change) = (now, now);
            }
            Ok(())
        })?;
        // Tidying the source may have released a block.
        self.release_if_possible();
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
        let rest = from..u64::MAX;
        let claim = self.store.view(|items| {
            let inode = inodes::load_regular(items, ino)?;
            if (from | to) % BLOCK != 0 || from >= inode.size {
                return Err(Error::Invalid);
            }
            let mut claim = claim_to_punch(items, &inode, &(to.min(from)..from))?;
            claim_to_copy(items, &inode, &rest, &mut claim)?;
            let reserved = Survey::of(items, inode.content, &rest)?.reserved;
            let end = reserved.last().map_or(0, |last| last.end - 1).max(inode.size);
            if (end - from).saturating_add(to) > MAX_SIZE {
                return Err(Error::TooBig);
            }
            claim.items += 2 * EXTENT_BYTES * reserved.len() as u64;
            Ok(Claim { priority: Priority::Content, places: 0, ..claim })
        })?;
        self.change_file(ino, claim, |group, inode| {
            tidy(group, inode)?;
            punch(group, inode, to.min(from)..from)?;
            freeze(group, inode, &rest)?;
            let moved = shares::all(group.items(), inode, rest.clone())?;
            let reserved = Survey::of(group.items(), inode.content, &rest)?.reserved;
            shares::take(group, inode, rest.clone(), |_, _| give_way())?;
            group.punch(inode.content, rest)?;
            inode.shares_end = inode.shares_end.min(from.min(to));
            let shifted = |offset: u64| offset.max(from) - from + to;
            for share in moved.iter() {
                shares::insert(group, inode, share.at(shifted(share.range.start)))?;
                give_way()?;
            }
            for range in reserved.iter() {
                group.reserve(inode.content, shifted(range.start)..shifted(range.end))?;
                give_way()?;
            }
            inode.size = request.size_after(inode.size);
            (inode.times.modify, inode.times.change) = (now, now);
            Ok(())
        })
    }
}
