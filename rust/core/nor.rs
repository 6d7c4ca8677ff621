// SPDX-License-Identifier: GPL-2.0

//! NOR flash and RAM, which have neither pages nor marks for bad blocks, are given both.

use crate::error::{Error, Result};
use crate::mtd::{Geometry, Mtd};
use crate::units::Peb;

/// Their page. A device that programs less than this at a time is one of them.
pub const PAGE: u32 = 512;
/// Their smaller erase blocks are merged up to this size.
const LEAST_BLOCK: u32 = 16 << 10;

/// No torn erase leaves this, as one can leave zeros.
const MARK: [u8; 16] = *b"glintfs badblock";
/// The end of a block header's page, which is otherwise erased.
const MARK_AT: u32 = PAGE - MARK.len() as u32;

/// The shape in which a volume sees any device. `erase_size` is not 0.
pub fn geometry(write_size: u32, erase_size: u32, bytes: u64) -> Geometry {
    let (page_size, block_size) = match write_size {
        ..PAGE => (PAGE, LEAST_BLOCK.next_multiple_of(erase_size)),
        _ => (write_size, erase_size),
    };
    let blocks = u32::try_from(bytes / u64::from(block_size)).unwrap_or(u32::MAX);
    Geometry { page_size, block_size, blocks }
}

/// Whether a block has the mark.
pub fn is_bad(mtd: &impl Mtd, peb: Peb) -> Result<bool> {
    let mut bytes = [0; MARK.len()];
    match mtd.read(peb, MARK_AT, &mut bytes) {
        Err(Error::Unreadable) => Ok(false),
        read => read.map(|_| bytes == MARK),
    }
}

/// Gives a block the mark, if it still takes it. `mtd` must program a part of a used page.
pub fn mark_bad(mtd: &impl Mtd, peb: Peb) -> Result<()> {
    mtd.program(peb, MARK_AT, &MARK)?;
    is_bad(mtd, peb)?.then_some(()).ok_or(Error::BlockFailed)
}
