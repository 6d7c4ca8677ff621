// SPDX-License-Identifier: GPL-2.0

//! Finding the map again: the checkpoint, then the used part of the pool.
//!
//! A block that cannot be erased keeps its checkpoint for good, and its bad mark may not last. So
//! at any sign that a checkpoint is not the newest, every block is read instead.

use super::checkpoint::ANCHOR_ZONE;
use super::flash::{Flash, Found};
use super::load::{contradicts, Checkpoint};
use super::pool::End;
use super::scan::{self, Placement};
use super::table::{Map, State, Table};
use super::{Ebm, Limits};
use crate::error::{Error, Result};
use crate::format::{Role, Superblock};
use crate::mtd::Mtd;
use crate::platform::{Boxed, Vec};
use crate::sort::sort_by_key;
use crate::units::{Peb, Seq};

/// The pool is followed until this many blocks in a row are surely unused. One would do, if a page
/// that a power cut left unstable could never look erased later.
const LOOK_AHEAD: usize = 3;

impl<M: Mtd> Ebm<M> {
    /// Finds the volume on a chip. It writes nothing.
    pub fn attach(mtd: M, limits: Limits) -> Result<Self> {
        let superblock = super::probe(&mtd)?;
        Self::attach_as(mtd, superblock, limits)
    }

    /// The same, with the superblock that [`probe`](super::probe()) has found.
    #[inline(never)]
    pub fn attach_as(mtd: M, superblock: Superblock, limits: Limits) -> Result<Self> {
        if superblock.is_template() {
            return Err(Error::Invalid);
        }
        let mut flash = Flash::new(mtd, superblock);
        let find = |flash: &_| if limits.scan { Ok(None) } else { from_checkpoint(flash) };
        let mut found = find(&flash)?;
        if found.is_none() && flash.take_newest_size()? {
            found = find(&flash)?;
        }
        let (mut table, map) = match found {
            Some(found) => found,
            None => scan::whole_chip(&flash, !limits.scan)?,
        };
        if !table.checkpointed {
            set_aside_called_bad(&flash, &mut table)?;
        }
        // A block that was called bad may be half erased. With an old count it would pass for erased.
        for index in 0..table.unerased.len() {
            let peb = table.unerased[index];
            table.released |= table.state(peb) == State::Held;
            if !table.state(peb).is_bad() {
                table.learn_erases(peb, flash.stored_erases(peb)?);
            }
        }
        let ebm = Self::new(flash, limits, table, map)?;
        ebm.find_own_secret().map(|()| ebm)
    }
}

/// The map headers in the anchor zone, of the blocks that the driver calls bad or of the others.
fn zone_headers<M: Mtd>(flash: &Flash<M>, called_bad: bool) -> Result<Vec<Placement>> {
    let mut found = Vec::new();
    for peb in flash.pebs().take(ANCHOR_ZONE as usize) {
        if flash.mtd.is_bad(peb)? == called_bad {
            if let (Found::Header(header), _) = flash.map_header_of_any(peb)? {
                found.push(Placement { peb, header })?;
            }
        }
    }
    sort_by_key(&mut found, |it| it.header.seq);
    Ok(found)
}

/// `None` calls for a scan.
#[inline(never)]
fn from_checkpoint<M: Mtd>(flash: &Flash<M>) -> Result<Option<(Boxed<Table>, Map)>> {
    let is_anchor = |it: &&Placement| it.header.role == Role::Anchor;
    let mut zone = zone_headers(flash, false)?;
    if !zone.iter().any(|it| is_anchor(&it)) {
        zone.extend_from_slice(&zone_headers(flash, true)?)?;
    }
    let Some(newest) = zone.iter().rfind(is_anchor) else { return Ok(None) };
    let Some(mut checkpoint) = Checkpoint::read(flash, newest.peb, newest.header.seq)? else {
        return Ok(None);
    };
    if is_outdated(flash, &checkpoint)? {
        return Ok(None);
    }
    let Checkpoint { table, map, made, old_anchor } = &mut checkpoint;
    table.refill_pool()?;
    for older in zone.iter().filter(is_anchor) {
        if table.state(older.peb).is_unused() {
            table.leftovers.push(older.peb)?;
        }
    }
    let old_anchor = old_anchor.map(|peb| (peb, table.erases(peb)));
    let is_unexplained = |table: &Table, it: &Placement| {
        it.header.seq >= table.next_seq && table.state(it.peb) != State::Bad
    };
    if !catch_up(flash, *made, table, map)? || zone.iter().any(|it| is_unexplained(table, it)) {
        return Ok(None);
    }
    // Half an erase can hide an old anchor for a while, or leave the header of an earlier try.
    if let Some((peb, erases)) = old_anchor.filter(|(peb, _)| table.state(*peb).is_unused()) {
        if distrust(flash, peb, table)? <= Some(erases) {
            table.add_leftover(peb)?;
            suspect_first_of_a_scan(flash, table)?;
        }
    }
    // Blocks that are called bad are passed over, and a later mount may not know to look that far.
    if let Some(successor) = table.successor.filter(|_| table.needs_checkpoint) {
        table.add_leftover(successor)?;
        table.hasten_leftover(successor);
    }
    // This checkpoint may be unstable, so an older one has to hold for as long as it is there.
    for older in zone.iter().filter(is_anchor) {
        table.hasten_leftover(older.peb);
    }
    skip_hidden_numbers(flash, table)?;
    Ok(Some((checkpoint.table, checkpoint.map)))
}

/// A garbled block that is called bad is not erased, and its header may read well later. The next
/// checkpoint takes the number that this header would have, which follows from the block's place in
/// the pool. A lower one would let the block count, and a higher one would vouch for half a copy.
fn skip_hidden_numbers<M: Mtd>(flash: &Flash<M>, table: &mut Table) -> Result<()> {
    let next = (0..LOOK_AHEAD).map_while(|skip| table.pool.peek(End::Fresh, skip));
    let unnumbered = next.filter(|peb| table.unfinished.is_none_or(|copy| copy.peb != *peb));
    let mut hidden = 0;
    for (earlier, peb) in (0..).zip(unnumbered) {
        if table.state(peb) == State::CalledBad && flash.map_header_of_any(peb)?.0 == Found::Garbage
        {
            hidden = earlier;
        }
    }
    table.next_seq.0 += hidden;
    Ok(())
}

/// A mount that could neither read nor erase this checkpoint has scanned, and may have been cut in
/// erasing the least worn block with no map header. The old anchor, which alone shows that, is about
/// to go, so a new checkpoint has to. Erasing the block now would be out of turn for the old one.
fn suspect_first_of_a_scan<M: Mtd>(flash: &Flash<M>, table: &mut Table) -> Result<()> {
    for skip in 0.. {
        let Some(peb) = table.pool.peek(End::Fresh, skip) else { break };
        if table.state(peb).is_unused() && flash.map_header(peb)? == Found::Blank {
            table.needs_checkpoint |= table.state(peb) != State::Suspect;
            distrust(flash, peb, table)?;
            break;
        }
    }
    Ok(())
}

/// Whether the next checkpoint has been begun, or the blocks are not where this one has them.
fn is_outdated<M: Mtd>(flash: &Flash<M>, checkpoint: &Checkpoint) -> Result<bool> {
    let Checkpoint { table, map, made, .. } = checkpoint;
    // A flasher that skips a bad block moves all later ones, and so the last.
    let last = map.rows().filter_map(|(leb, it)| Some((leb, it?))).max_by_key(|(_, it)| it.peb);
    if let Some((leb, mapping)) = last {
        if contradicts(flash.map_header_of_any(mapping.peb)?.0, leb, mapping) {
            return Ok(true);
        }
    }
    let Some(successor) = table.successor else { return Ok(false) };
    match flash.map_header_of_any(successor)? {
        (Found::Header(header), _) if header.seq > *made => return Ok(true),
        (Found::Garbage, _) => return Ok(true),
        _ => {}
    }
    let erases = table.erases(successor);
    Ok(match flash.stored_erases(successor)? {
        Some(stored) => stored > erases + u32::from(table.state(successor) == State::Dirty),
        None => erases > 0,
    })
}

/// Takes in what happened after the checkpoint made at `made`. False if that does not add up.
fn catch_up<M: Mtd>(flash: &Flash<M>, made: Seq, table: &mut Table, map: &mut Map) -> Result<bool> {
    let mut found = Vec::new();
    for end in [End::Fresh, End::Worn] {
        follow(flash, made, end, table, &mut found)?;
    }
    if found.iter().any(|it| !matches!(it.header.role, Role::Logical(..))) {
        return Ok(false);
    }
    if let Some(unfinished) = scan::apply(&mut found, table, map) {
        // It was the last one taken, so it will be the next.
        let end = if unfinished.header.worn_end { End::Worn } else { End::Fresh };
        table.pool.put_back(end, unfinished.peb);
        table.set_state(unfinished.peb, State::Suspect);
        table.add_unfinished(unfinished.into())?;
    }
    set_aside_called_bad(flash, table)?;
    for end in [End::Fresh, End::Worn] {
        if !suspect_next(flash, made, end, table)? {
            return Ok(false);
        }
    }
    if let Some(successor) = table.successor.filter(|peb| !table.state(*peb).is_bad()) {
        table.set_state(successor, State::Suspect);
    }
    Ok(true)
}

/// Takes the driver's word for the blocks that hold nothing. The others are asked about when they
/// are to be erased.
fn set_aside_called_bad<M: Mtd>(flash: &Flash<M>, table: &mut Table) -> Result<()> {
    for peb in flash.pebs() {
        let state = table.state(peb);
        if (state.is_unused() || state == State::Held) && flash.mtd.is_bad(peb)? {
            // The next mount may not be told the same, and then stop at this block of the pool.
            table.needs_checkpoint |= state.is_unused();
            table.set_state(peb, State::CalledBad);
        }
    }
    Ok(())
}

/// A power cut may have hit the first page of whichever block was to be written next, and left it
/// looking erased. If unusable blocks come before that one, they are all that shows which it is, so
/// it is erased before them. That erase can be cut too, and they can turn to look unused, so the
/// block after it is not trusted either. No other block that looks unused is erased now, since a
/// later mount would not know to distrust it.
///
/// False if one of these blocks now reads as a later one than any that was found.
fn suspect_next<M: Mtd>(flash: &Flash<M>, made: Seq, end: End, table: &mut Table) -> Result<bool> {
    let (mut is_found, mut follows_unusable, mut harmless) = (false, false, 0);
    for skip in 0.. {
        let Some(peb) = table.pool.peek(end, skip) else { break };
        if table.state(peb).is_bad() {
            continue;
        }
        let looks = suspect(flash, made, peb, table)?;
        if looks == Looks::Missed {
            return Ok(false);
        }
        // Half an erase can hide a record. Left until it is needed, its block could bring that back
        // after a writable mount has shown a state without it.
        let is_due = !is_found && (follows_unusable || end == End::Fresh);
        if looks == Looks::Misleading || is_due {
            table.add_leftover(peb)?;
        }
        follows_unusable = looks == Looks::Misleading;
        is_found |= !follows_unusable;
        let may_have_turned = looks == Looks::Wiped && skip < LOOK_AHEAD;
        harmless = if follows_unusable || may_have_turned { 0 } else { harmless + 1 };
        if harmless == 2 {
            break;
        }
    }
    Ok(true)
}

#[derive(PartialEq, Eq)]
enum Looks {
    Unused,
    /// Unused, and with no block header.
    Wiped,
    /// A later mount might take it for something.
    Misleading,
    /// In use, though an earlier read did not show that.
    Missed,
}

/// Marks an unused block to be erased, and returns the erase count in its header.
fn distrust<M: Mtd>(flash: &Flash<M>, peb: Peb, table: &mut Table) -> Result<Option<u32>> {
    let stored = flash.stored_erases(peb)?;
    table.set_state(peb, State::Suspect);
    table.learn_erases(peb, stored);
    Ok(stored)
}

/// The same, and says what a later mount might take it for.
fn suspect<M: Mtd>(flash: &Flash<M>, made: Seq, peb: Peb, table: &mut Table) -> Result<Looks> {
    let stored = distrust(flash, peb, table)?;
    Ok(match flash.map_header(peb)? {
        Found::Garbage => Looks::Misleading,
        Found::Header(header) if header.seq >= table.next_seq => Looks::Missed,
        Found::Header(header) if header.seq > made => Looks::Misleading,
        _ if stored.is_none() => Looks::Wiped,
        _ => Looks::Unused,
    })
}

/// Takes from one end of the pool the blocks that were used after `made`.
fn follow<M: Mtd>(
    flash: &Flash<M>,
    made: Seq,
    end: End,
    table: &mut Table,
    found: &mut Vec<Placement>,
) -> Result<()> {
    let (mut skip, mut unused) = (0, 0);
    while let Some(peb) = table.pool.peek(end, skip).filter(|_| unused < LOOK_AHEAD) {
        skip += 1;
        match flash.map_header_of_any(peb)? {
            (Found::Header(header), _) if header.seq > made => {
                if header.worn_end != (end == End::Worn) {
                    break;
                }
                for _ in 0..skip {
                    table.pool.take(end).inspect(|passed| table.set_state(*passed, State::Held));
                }
                table.learn_erases(peb, Some(header.erases));
                found.push(Placement { peb, header })?;
                (skip, unused) = (0, 0);
            }
            (Found::Garbage, _) | (_, true) => {}
            (Found::Header(_) | Found::Blank, false) => unused += 1,
        }
    }
    Ok(())
}
