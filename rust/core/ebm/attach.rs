// SPDX-License-Identifier: GPL-2.0

//! Finding the map again: the checkpoint, then the used part of the pool.

use super::checkpoint::{most_blocks, ANCHOR_ZONE, NO_BLOCK};
use super::flash::{Flash, Found};
use super::pool::End;
use super::scan::{self, Placement};
use super::scrub::Flips;
use super::table::{Map, State, Table};
use super::{probe, Ebm, Limits, Mapping};
use crate::error::{Error, Result};
use crate::format::checkpoint::{Class, PebRow};
use crate::format::{MapHeader, Reader, Role, Superblock};
use crate::lock_order;
use crate::mtd::Mtd;
use crate::platform::{Mutex, RwLock, Vec};
use crate::sort::sort_by_key;
use crate::steady::{self, Record};
use crate::units::{Leb, Peb, Seq};

/// The pool is followed until this many blocks in a row are surely unused. One would do, if a page
/// that a power cut left unstable could never look erased later.
const LOOK_AHEAD: usize = 3;

impl<M: Mtd> Ebm<M> {
    /// Finds the volume on a chip. It writes nothing.
    pub fn attach(mtd: M, limits: Limits) -> Result<Self> {
        let superblock = probe(&mtd)?;
        Self::attach_as(mtd, superblock, limits)
    }

    /// The same, with the superblock that [`probe`] has found.
    pub fn attach_as(mtd: M, superblock: Superblock, limits: Limits) -> Result<Self> {
        if superblock.is_template() {
            return Err(Error::Invalid);
        }
        let flash = Flash::new(mtd, superblock);
        let found = if limits.scan { None } else { from_checkpoint(&flash)? };
        let (table, map) = match found {
            Some(found) => found,
            None => scan::whole_chip(&flash)?,
        };
        Self::new(flash, limits, table, map)
    }

    pub(super) fn new(flash: Flash<M>, limits: Limits, table: Table, map: Map) -> Result<Self> {
        let flips = Flips::new(&table);
        let armed = steady::array(flash.superblock.rescue_blocks.into(), || Ok(Record::default()))?;
        Ok(Self {
            armed,
            flash,
            limits,
            table: Mutex::new(lock_order::CHIP, table)?,
            map: RwLock::new(lock_order::MAP, map)?,
            flips: Mutex::new(lock_order::FLIPS, flips)?,
        })
    }
}

/// Tables that know nothing yet.
pub(super) fn empty_tables<M: Mtd>(flash: &Flash<M>) -> Result<(Table, Map)> {
    let geometry = flash.superblock.geometry;
    Ok((Table::new(geometry, most_blocks(geometry))?, Map::new(geometry.blocks)?))
}

fn from_checkpoint<M: Mtd>(flash: &Flash<M>) -> Result<Option<(Table, Map)>> {
    let mut anchors = Vec::new();
    for peb in flash.pebs().take(ANCHOR_ZONE as usize) {
        if flash.mtd.is_bad(peb)? {
            continue;
        }
        match flash.map_header(peb)? {
            Found::Header(header) if header.role == Role::Anchor => {
                anchors.push((header.placed, peb))?
            }
            _ => {}
        }
    }
    sort_by_key(&mut anchors, |anchor| *anchor);
    for &(made, anchor) in anchors.iter().rev() {
        let Some(bytes) = read_checkpoint(flash, anchor, made)? else { continue };
        let (mut table, mut map) = empty_tables(flash)?;
        let Some(old_anchor) = load(Reader(&bytes), anchor, made, &mut table, &mut map) else {
            continue;
        };
        table.refill_pool()?;
        for &(other_made, other) in anchors.iter().filter(|(_, peb)| *peb != anchor) {
            table.next_seq = table.next_seq.max(Seq(other_made.0 + 1));
            if table.state(other).is_unused() {
                table.strays.push(other)?;
            }
        }
        let old_anchor = old_anchor.map(|peb| (peb, table.erases(peb)));
        catch_up(flash, made, &mut table, &mut map)?;
        // Half an erase can hide an old anchor for a while, or leave the header of an earlier try.
        if let Some((peb, erases)) = old_anchor.filter(|(peb, _)| table.state(*peb).is_unused()) {
            let stored = flash.stored_erases(peb)?;
            table.set_state(peb, State::Suspect);
            table.learn_erases(peb, stored);
            if stored <= Some(erases) {
                table.add_stray(peb)?;
            }
        }
        // This checkpoint may be unstable, so an older one has to hold for as long as it is there.
        for &(_, older) in anchors.iter().filter(|other| other.0 < made) {
            table.hasten_stray(older);
        }
        return Ok(Some((table, map)));
    }
    Ok(None)
}

/// A checkpoint's bytes without the checksum, if it is whole.
fn read_checkpoint<M: Mtd>(flash: &Flash<M>, anchor: Peb, made: Seq) -> Result<Option<Vec<u8>>> {
    let (geometry, block_bytes) = (flash.superblock.geometry, flash.layout.bytes() as usize);
    let word = |bytes: &[u8], index: usize| Reader(bytes.get(4 * index..)?).u32();
    let mut bytes = Vec::new();
    let mut size = flash.layout.shortest_page() as usize;
    while bytes.len() < size {
        let (block, offset) = (bytes.len() / block_bytes, bytes.len() % block_bytes);
        let peb = if block == 0 { Some(anchor) } else { word(&bytes, 1 + block).map(Peb) };
        let Some(peb) = peb.filter(|peb| peb.0 < geometry.blocks) else { return Ok(None) };
        if flash.mtd.is_bad(peb)? {
            return Ok(None);
        }
        let start = bytes.len();
        bytes.resize(size.min(start + block_bytes - offset), 0)?;
        match flash.read(peb, offset as u32, &mut bytes[start..]) {
            Err(Error::Unreadable) => return Ok(None),
            read => read?,
        };
        size = word(&bytes, 0).unwrap_or(0) as usize;
        if size > most_blocks(geometry) as usize * block_bytes {
            return Ok(None);
        }
    }
    bytes.truncate(size);
    let content = flash.seed.with(made.0, 0).open(&bytes).map(<[u8]>::len);
    Ok(content.map(|len| {
        bytes.truncate(len);
        bytes
    }))
}

/// Fills the tables from a checkpoint, unless it contradicts itself. Returns the anchor before it.
fn load(
    mut reader: Reader<'_>,
    anchor: Peb,
    made: Seq,
    table: &mut Table,
    map: &mut Map,
) -> Option<Option<Peb>> {
    let blocks = table.states.len() as u32;
    reader.u32()?;
    let bodies = reader.u32()?;
    reader.raw((bodies as usize).checked_mul(4)?)?;
    table.successor = Some(reader.u32()?).filter(|peb| *peb != NO_BLOCK).map(Peb);
    let old_anchor = Some(reader.u32()?).filter(|peb| *peb < blocks).map(Peb);
    for peb in (0..blocks).map(Peb) {
        let PebRow { class, erases } = PebRow::decode(&mut reader)?;
        table.erases[peb.index()] = erases;
        let state = match class {
            Class::Free => State::Free,
            Class::Dirty => State::Dirty,
            // What no logical block claims below is a body.
            Class::Used => State::Held,
            Class::Bad => State::Bad,
        };
        table.set_state(peb, state);
    }
    let claim = |table: &mut Table, peb: Peb, state| {
        (*table.states.get(peb.index())? == State::Held).then(|| table.set_state(peb, state))
    };
    claim(table, anchor, State::Anchor)?;
    for leb in (0..blocks).map(Leb) {
        if let Some(mapping) = Mapping::decode(&mut reader, made)? {
            claim(table, mapping.peb, State::Closed)?;
            map.replace(leb, Some(mapping));
        }
    }
    if let Some(successor) = table.successor {
        table.states.get(successor.index()).filter(|state| state.is_unused())?;
    }
    table.next_seq = Seq(made.0 + 1 + u64::from(bodies));
    table.checkpointed = true;
    table.released = false;
    Some(old_anchor)
}

/// Takes in what happened after the checkpoint made at `made`.
fn catch_up<M: Mtd>(flash: &Flash<M>, made: Seq, table: &mut Table, map: &mut Map) -> Result<()> {
    for peb in flash.pebs() {
        if table.state(peb) != State::Bad && flash.mtd.is_bad(peb)? {
            table.set_state(peb, State::Bad);
        }
    }
    for leb in (0..flash.superblock.geometry.blocks).map(Leb) {
        if map.get(leb).is_some_and(|mapping| table.state(mapping.peb) == State::Bad) {
            map.replace(leb, None);
        }
    }

    let mut found = Vec::new();
    for end in [End::Fresh, End::Worn] {
        follow(flash, made, end, table, &mut found)?;
    }
    if let Some(unfinished) = scan::apply(&mut found, table, map) {
        // It was the last one taken, so it will be the next.
        let end = if unfinished.header.worn_end { End::Worn } else { End::Fresh };
        table.pool.put_back(end, unfinished.peb);
        table.set_state(unfinished.peb, State::Suspect);
        table.add_unfinished(unfinished.peb)?;
    }

    for end in [End::Fresh, End::Worn] {
        suspect_next(flash, made, end, table)?;
    }
    // It is erased first, since a checkpoint that came back would call the others erased.
    if let Some(successor) = table.successor.filter(|peb| table.state(*peb) != State::Bad) {
        if suspect(flash, made, successor, table)? == Looks::Misleading {
            table.add_stray(successor)?;
        }
    }
    Ok(())
}

/// A power cut may have hit the first page of whichever block was to be written next, and left it
/// looking erased. If unusable blocks come before that one, they are all that shows which it is, so
/// it is erased before them. That erase can be cut too, and they can turn to look unused, so the
/// block after it is not trusted either. No other block that looks unused is erased now, since a
/// later mount would not know to distrust it.
fn suspect_next<M: Mtd>(flash: &Flash<M>, made: Seq, end: End, table: &mut Table) -> Result<()> {
    let (mut is_found, mut follows_unusable, mut harmless) = (false, false, 0);
    for skip in 0.. {
        let Some(peb) = table.pool.peek(end, skip) else { break };
        if table.state(peb) == State::Bad {
            continue;
        }
        let looks = suspect(flash, made, peb, table)?;
        // Half an erase can hide a frame. Left until it is needed, its block could bring that back
        // after a writable mount has shown a state without it.
        let is_due = !is_found && (follows_unusable || end == End::Fresh);
        if looks == Looks::Misleading || is_due {
            table.add_stray(peb)?;
        }
        follows_unusable = looks == Looks::Misleading;
        is_found |= !follows_unusable;
        let may_have_turned = looks == Looks::Wiped && skip < LOOK_AHEAD;
        harmless = if follows_unusable || may_have_turned { 0 } else { harmless + 1 };
        if harmless == 2 {
            break;
        }
    }
    Ok(())
}

#[derive(PartialEq, Eq)]
enum Looks {
    Unused,
    /// Unused, and with no block header.
    Wiped,
    /// A later mount might take it for something.
    Misleading,
}

/// Marks an unused block to be erased.
fn suspect<M: Mtd>(flash: &Flash<M>, made: Seq, peb: Peb, table: &mut Table) -> Result<Looks> {
    let stored = flash.stored_erases(peb)?;
    table.set_state(peb, State::Suspect);
    table.learn_erases(peb, stored);
    Ok(match flash.map_header(peb)? {
        Found::Garbage => Looks::Misleading,
        Found::Header(header) if header.placed > made => Looks::Misleading,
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
        if table.state(peb) == State::Bad {
            continue;
        }
        match flash.map_header(peb)? {
            Found::Header(header) if header.placed > made => {
                if header.worn_end != (end == End::Worn) {
                    break;
                }
                for _ in 0..skip {
                    let passed = table.pool.take(end).filter(|peb| table.state(*peb) != State::Bad);
                    passed.into_iter().for_each(|peb| table.set_state(peb, State::Held));
                }
                table.learn_erases(peb, Some(header.erases));
                found.push(Placement { peb, header })?;
                (skip, unused) = (0, 0);
            }
            Found::Garbage => {}
            Found::Header(_) | Found::Blank => unused += 1,
        }
    }
    Ok(())
}

/// How many bad blocks the newest checkpoint lists. It can be read even if blocks are out of place.
pub fn recorded_bad_blocks(mtd: impl Mtd, superblock: Superblock) -> Result<u32> {
    let (flash, mut most) = (Flash::new(mtd, superblock), 0);
    for anchor in flash.pebs() {
        let Found::Header(MapHeader { role: Role::Anchor, placed, .. }) =
            flash.map_header(anchor)?
        else {
            continue;
        };
        // One of several blocks cannot be followed, so the reserve for bad blocks has to do.
        let Some(bytes) = read_checkpoint(&flash, anchor, placed)? else {
            return Ok(superblock.bad_reserve);
        };
        let mut reader = Reader(&bytes);
        let bodies = reader.u32().and(reader.u32()).unwrap_or(0);
        reader.raw((bodies as usize).saturating_add(2).saturating_mul(4));
        let rows = flash.pebs().map_while(|_| PebRow::decode(&mut reader));
        most = most.max(rows.filter(|row| row.class == Class::Bad).count() as u32);
    }
    Ok(most)
}
