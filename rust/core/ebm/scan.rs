// SPDX-License-Identifier: GPL-2.0

//! Making the map from map headers.

use super::attach::empty_tables;
use super::flash::{Flash, Found};
use super::table::{Map, State, Table};
use super::Mapping;
use crate::error::Result;
use crate::format::{MapHeader, Role};
use crate::mtd::Mtd;
use crate::platform::{yield_now, Vec};
use crate::sort::sort_by_key;
use crate::units::{Peb, Seq};

/// A block and its map header.
#[derive(Clone, Copy)]
pub(super) struct Placement {
    pub(super) peb: Peb,
    pub(super) header: MapHeader,
}

/// Applies placements in the order in which they were made, and returns a copy that may not have
/// been finished: one after which no block was taken, and whose source is still there.
pub(super) fn apply(
    found: &mut [Placement],
    table: &mut Table,
    map: &mut Map,
) -> Option<Placement> {
    sort_by_key(found, |placement| placement.header.placed);
    let last = found.last()?.header.placed;
    let witnessed = table.next_seq > Seq(last.0 + 1);
    table.next_seq = table.next_seq.max(Seq(last.0 + 1));
    for &Placement { peb, header } in found.iter() {
        let Role::Logical(leb, tag) = header.role else { continue };
        let old = map.get(leb);
        if header.placed == last && !witnessed && old.is_some_and(|old| old.born == header.born) {
            return Some(Placement { peb, header });
        }
        if leb.index() < table.states.len() && old.is_none_or(|old| old.born <= header.born) {
            map.replace(leb, Some(Mapping { peb, tag, born: header.born }));
            table.set_state(peb, State::Closed);
            old.into_iter().for_each(|old| table.release(old.peb));
        }
    }
    None
}

/// Reads the headers of every block. Each unused block stays suspect, since nothing says which was
/// to be written next.
pub(super) fn whole_chip<M: Mtd>(flash: &Flash<M>) -> Result<(Table, Map)> {
    let (mut table, mut map) = empty_tables(flash)?;
    let (mut found, mut uncounted) = (Vec::new(), Vec::new());
    for peb in flash.pebs() {
        yield_now();
        if flash.mtd.is_bad(peb)? {
            table.set_state(peb, State::Bad);
            continue;
        }
        let mut erases = flash.stored_erases(peb)?;
        match flash.map_header(peb)? {
            Found::Header(header) => {
                erases = erases.or(Some(header.erases).filter(|count| *count > 0));
                let state = if header.role == Role::Anchor { State::Anchor } else { State::Held };
                table.set_state(peb, state);
                found.push(Placement { peb, header })?;
            }
            // An unstable page may read well at a later mount.
            Found::Garbage => table.strays.push(peb)?,
            // Half an erase can hide the marker of a factory image for a while.
            Found::Blank if erases.is_none() && peb.0 == table.bad => table.strays.push(peb)?,
            Found::Blank => {}
        }
        table.learn_erases(peb, erases);
        if erases.is_none() {
            uncounted.push(peb)?;
        }
    }
    let counted = table.good_counts().count() - uncounted.len();
    let mean = table.good_counts().map(u64::from).sum::<u64>() / counted.max(1) as u64;
    table.mean = mean as u32;
    for &peb in uncounted.iter() {
        table.learn_erases(peb, Some(table.mean));
    }
    if let Some(unfinished) = apply(&mut found, &mut table, &mut map) {
        table.add_unfinished(unfinished.peb)?;
    }
    Ok((table, map))
}
