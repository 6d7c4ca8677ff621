// SPDX-License-Identifier: GPL-2.0

//! What content and items cost on flash, in bytes and in the worst case.

use super::dimensions::Dimensions;
use crate::ebm::Layout;
use crate::store::api::{Needs, Priority};

/// About what an empty file costs.
pub(crate) const EMPTY_FILE: u64 = 256;
/// What the few small items of any transaction may cost.
pub(super) const SMALL_ITEMS: u64 = 1024;
/// What a block of data loses at its end, and to the extent that is split there.
const PER_BLOCK: u64 = 256;
/// The cost of the nodes that one transaction can make dirty.
const MOST_FOR_A_SMALL_INDEX: u64 = 144 << 10;
/// The logical pages in an erase block of 64.
const LONG_BLOCK: u32 = 63;

/// What the budget holds for `bytes` of content.
pub(crate) fn content_cost(bytes: u64) -> u64 {
    bytes + bytes / 16 + 256
}

/// An item is in both copies of the index, and a third of the index's blocks may be dead.
pub(super) fn index_cost(bytes: u64) -> u64 {
    3 * bytes
}

/// An index that outgrows one pair of blocks makes a tight volume keep three more free. They are
/// paid for on the way there, so that the room never drops by a step.
pub(super) fn second_pair_cost(bytes: u64, dimensions: &Dimensions) -> u64 {
    3 * bytes.min(dimensions.block_bytes())
}

/// What reserved `bytes` take if each 4 KiB is written and synced alone, in any order: an extent
/// for each, and a page and a little in every block.
pub(super) fn reserved_cost(bytes: u64, layout: Layout) -> u64 {
    let (bytes, waste) = (bytes.min(1 << 56), u64::from(layout.page_size) + PER_BLOCK);
    bytes + bytes / 36 + bytes.div_ceil(layout.bytes().into()).saturating_sub(1) * waste
}

/// What the budget holds while a transaction runs.
pub(crate) fn needs_cost(needs: &Needs, dimensions: &Dimensions) -> u64 {
    if needs.priority == Priority::Always {
        return 0;
    }
    content_cost(needs.content)
        + index_cost(needs.items)
        + if dimensions.is_tight { second_pair_cost(needs.items, dimensions) } else { 0 }
        + reserved_cost(needs.reserved, dimensions.layout)
        + SMALL_ITEMS
}

/// How much incompressible content can surely be written into `room`, in writes of any size from
/// 4 KiB up. As much can be reserved.
pub(crate) fn content_that_fits(room: u64, dimensions: &Dimensions) -> u64 {
    let layout = dimensions.layout;
    let (new_file, last_write) = (SMALL_ITEMS, 2 * u64::from(layout.page_size) + SMALL_ITEMS);
    let room = room.saturating_sub(new_file + last_write);
    let blocks = room / u64::from(layout.bytes());
    let for_reserving = reserved_cost(room, layout) - room;
    // A small index counts twice, since one transaction can make all of it dirty.
    let worst = for_reserving + (room / 80).min(MOST_FOR_A_SMALL_INDEX);
    // Long blocks are collected before they have all lost their page.
    let share = if dimensions.is_tight { room / 21 } else { room / 22 };
    let likely = if layout.pages >= LONG_BLOCK { worst.min(share) } else { worst };
    room.saturating_sub(likely.max(for_reserving).max(room / 40 + blocks * PER_BLOCK))
}
