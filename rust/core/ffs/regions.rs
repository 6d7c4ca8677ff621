// SPDX-License-Identifier: GPL-2.0

//! Extents, which can end at any byte, as the whole blocks that `FIEMAP` and `lseek` speak of. A
//! block with any written byte counts as written.

use crate::afs::{Region, BLOCK};
use crate::error::Result;
use crate::format::{Extent, Payload};
use crate::journal::Items;
use crate::units::Ino;

/// A written region ends after this many extents, so that one call stays short.
const MOST_EXTENTS: usize = 4096;

fn round_down(offset: u64) -> u64 {
    offset / BLOCK * BLOCK
}

pub(super) fn first(
    items: &dyn Items,
    ino: Ino,
    from: u64,
    block_bytes: u32,
) -> Result<Option<Region>> {
    let rest = round_down(from)..u64::MAX;
    let Some(first) = items.first_extent(ino, &rest)? else { return Ok(None) };
    let start = round_down(first.range.start).max(rest.start);
    let mut region = Region { range: start..start + BLOCK, unwritten: true, location: 0 };
    let block = region.range.clone();
    items.extents(ino, &block, &mut |extent| {
        region.unwritten = extent.payload == Payload::Reserved;
        if let Some(at) = extent.within(&block).as_ref().and_then(Extent::address) {
            region.location = u64::from(at.leb.0) * u64::from(block_bytes) + u64::from(at.offset);
        }
        Ok(region.unwritten)
    })?;

    let (end, mut seen) = (&mut region.range.end, 0);
    items.extents(ino, &(start..u64::MAX), &mut |extent| {
        let (begins, ends) =
            (round_down(extent.range.start), extent.range.end.next_multiple_of(BLOCK));
        seen += 1;
        Ok(match (region.unwritten, extent.payload == Payload::Reserved) {
            _ if begins > *end => false,
            (true, false) => {
                *end = begins.max(block.end);
                false
            }
            (false, true) => ends <= *end,
            _ => {
                *end = ends;
                region.unwritten || seen < MOST_EXTENTS
            }
        })
    })?;
    Ok(Some(region))
}
