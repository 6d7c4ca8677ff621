// SPDX-License-Identifier: GPL-2.0

//! Reading a checkpoint.

use super::checkpoint::{most_blocks, NO_BLOCK};
use super::flash::{Flash, Found};
use super::table::{Map, State, Table};
use super::Mapping;
use crate::error::{Error, Result};
use crate::format::checkpoint::{Class, FailureLog, PebRow};
use crate::format::{Decoder, Features, MapHeader, Role, Superblock};
use crate::mtd::Mtd;
use crate::platform::{Boxed, Vec};
use crate::units::{Leb, Peb, Seq};

/// The tables as they were when a checkpoint was made.
pub(super) struct Checkpoint {
    pub(super) table: Boxed<Table>,
    pub(super) map: Map,
    pub(super) made: Seq,
    /// The anchor before this one.
    pub(super) old_anchor: Option<Peb>,
}

/// Tables that know nothing yet.
#[inline(never)]
pub(super) fn empty_tables<M: Mtd>(flash: &Flash<M>) -> Result<(Boxed<Table>, Map)> {
    let geometry = flash.superblock.geometry;
    let table = Boxed::new(Table::new(&flash.superblock, most_blocks(geometry))?)?;
    Ok((table, Map::new(geometry.blocks)?))
}

impl Checkpoint {
    /// The checkpoint that starts in `anchor`, if it is whole and makes sense.
    pub(super) fn read<M: Mtd>(flash: &Flash<M>, anchor: Peb, made: Seq) -> Result<Option<Self>> {
        // Only the header says how many rows there are.
        if flash.superblock.features.contains(Features::RESIZED) {
            let header = flash.own_header(anchor)?.map(|it| it.header.superblock);
            if !header.is_some_and(|it| it.has_size_of(&flash.superblock)) {
                return Ok(None);
            }
        }
        let Some(bytes) = read_bytes(flash, anchor, made)? else { return Ok(None) };
        let (table, map) = empty_tables(flash)?;
        let mut checkpoint = Self { table, map, made, old_anchor: None };
        if checkpoint.decode(Decoder(&bytes), anchor).is_none() {
            return Ok(None);
        }
        let table = &mut *checkpoint.table;
        for peb in flash.pebs() {
            let state = table.state(peb);
            if state == State::Held || (state == State::Bad && table.failures.count(peb) > 0) {
                table.unerased.push(peb)?;
            }
        }
        Ok(Some(checkpoint))
    }

    fn decode(&mut self, mut decoder: Decoder<'_>, anchor: Peb) -> Option<()> {
        let Self { table, map, made, old_anchor } = self;
        let table = &mut **table;
        let blocks = table.states.len() as u32;
        decoder.u32()?;
        let bodies = decoder.u32()?;
        decoder.raw((bodies as usize).checked_mul(4)?)?;
        table.successor = Some(decoder.u32()?).filter(|peb| *peb != NO_BLOCK).map(Peb);
        *old_anchor = Some(decoder.u32()?).filter(|peb| *peb < blocks).map(Peb);
        for peb in (0..blocks).map(Peb) {
            let PebRow { class, erases } = PebRow::decode(&mut decoder)?;
            table.erases[peb.index()] = erases;
            let state = match class {
                Class::Free => State::Free,
                Class::Dirty => State::Dirty,
                // What no logical block maps below is a body, or was called bad.
                Class::Used => State::Held,
                Class::Bad => State::Bad,
            };
            table.set_state(peb, state);
        }
        let assign = |table: &mut Table, peb: Peb, state| {
            (*table.states.get(peb.index())? == State::Held).then(|| table.set_state(peb, state))
        };
        assign(table, anchor, State::Anchor)?;
        for leb in (0..blocks).map(Leb) {
            if let Some(mapping) = Mapping::decode(&mut decoder, *made)? {
                assign(table, mapping.peb, State::Closed)?;
                map.replace(leb, Some(mapping));
            }
        }
        if let Some(successor) = table.successor {
            table.states.get(successor.index()).filter(|state| state.is_unused())?;
        }
        table.failures = FailureLog::decode(&mut decoder);
        if table.failures != FailureLog::default() {
            table.features = table.features | Features::FAILURE_LOG;
        }
        table.next_seq = Seq(made.0 + 1 + u64::from(bodies));
        table.checkpointed = true;
        table.released = false;
        Some(())
    }
}

/// Whether a block surely does not hold what `mapping` says. Then the checkpoint with that mapping
/// is out of date, or a flasher has moved the blocks along.
pub(super) fn contradicts(found: Found, leb: Leb, mapping: Mapping) -> bool {
    match found {
        Found::Header(it) => {
            (it.role, it.first_seq) != (Role::Logical(leb, mapping.tag), mapping.first_seq)
        }
        Found::Blank => true,
        Found::Garbage => false,
    }
}

/// A checkpoint's bytes without the checksum, if it is whole.
fn read_bytes<M: Mtd>(flash: &Flash<M>, anchor: Peb, made: Seq) -> Result<Option<Vec<u8>>> {
    let (geometry, block_bytes) = (flash.superblock.geometry, flash.layout.bytes() as usize);
    let word = |bytes: &[u8], index: usize| Decoder(bytes.get(4 * index..)?).u32();
    let mut bytes = Vec::new();
    let mut size = flash.layout.shortest_page() as usize;
    while bytes.len() < size {
        let (block, offset) = (bytes.len() / block_bytes, bytes.len() % block_bytes);
        let peb = if block == 0 { Some(anchor) } else { word(&bytes, 1 + block).map(Peb) };
        let Some(peb) = peb.filter(|peb| peb.0 < geometry.blocks) else { return Ok(None) };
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

/// How many bad blocks the newest checkpoint lists. It can be read even if blocks are out of place.
pub fn recorded_bad_blocks(mtd: impl Mtd, superblock: Superblock) -> Result<u32> {
    let (flash, mut most) = (Flash::new(mtd, superblock), 0);
    for anchor in flash.pebs() {
        let Found::Header(MapHeader { role: Role::Anchor, seq, .. }) = flash.map_header(anchor)?
        else {
            continue;
        };
        // One of several blocks cannot be followed, so the reserve for bad blocks has to do.
        let Some(bytes) = read_bytes(&flash, anchor, seq)? else {
            return Ok(superblock.bad_reserve);
        };
        let mut decoder = Decoder(&bytes);
        let bodies = decoder.u32().and(decoder.u32()).unwrap_or(0) as usize;
        decoder.raw(bodies.saturating_add(2).saturating_mul(4));
        let rows = flash.pebs().map_while(|_| PebRow::decode(&mut decoder));
        let taken = rows.filter(|row| matches!(row.class, Class::Used | Class::Bad)).count();
        let mapped = flash.pebs().map_while(|_| Mapping::decode(&mut decoder, seq)).flatten();
        most = most.max(taken.saturating_sub(mapped.count() + 1).saturating_sub(bodies) as u32);
    }
    Ok(most)
}
