// SPDX-License-Identifier: GPL-2.0

//! The sizes that follow from the chip, and stay the same for a whole mount.

use crate::ebm::Layout;
use crate::format::{Superblock, MAX_VALUE};
use crate::store::api::Limits;
use crate::store::state::Entry;

/// Free blocks for the first record after a power cut.
pub(super) const RECOVERY_MARKER: u32 = 1;
/// Free blocks to collect one block: a cold one for the data, and a hot one for the entries.
pub(super) const COLLECT: u32 = 2;
/// Free blocks to move the nodes of one pair of index blocks.
pub(super) const COMPACT: u32 = 2;
/// Blocks that may be partly empty: the hot and cold heads, and what rounds up the index (4), a
/// commit's nodes (2) and a transaction (1). One more is the budget's slack.
const ROUNDING: u32 = 2 + 4 + 2 + 1 + 1;
/// The blocks of a tight volume that hold no data: a recovery marker's, the pair of a commit, the
/// first pair of the index, and the journal's head.
const FIXED_WHEN_TIGHT: u32 = RECOVERY_MARKER + 2 + 2 + 1;

#[derive(Clone, Copy)]
pub(crate) struct Dimensions {
    pub(super) layout: Layout,
    /// Erase blocks in the partition.
    pub(super) blocks: u32,
    /// The journal is committed at this many blocks.
    pub(super) journal_blocks: u32,
    /// The most blocks that a commit's table of block usage takes.
    pub(super) table_blocks: u32,
    /// See [`Superblock::is_tight`].
    pub(crate) is_tight: bool,
    node_size: u32,
}

impl Dimensions {
    pub(crate) fn new(superblock: &Superblock, limits: &Limits) -> Self {
        let (layout, blocks) = (Layout::new(superblock.geometry), superblock.geometry.blocks);
        let is_tight = superblock.is_tight();
        // With smaller nodes, more changes fit in the few blocks that a commit has.
        let usual = if is_tight { 1024 } else { (layout.bytes() / 16).min(2048) };
        let node_size = limits.node_size.unwrap_or(usual);
        Self {
            is_tight,
            layout,
            blocks,
            journal_blocks: limits.journal_blocks.unwrap_or((blocks / 8).clamp(4, 256)).max(2),
            table_blocks: table_bytes(blocks, layout).div_ceil(layout.bytes().into()) as u32,
            node_size: node_size.clamp(640, (layout.bytes() / 8).clamp(640, 4096)),
        }
    }

    /// Index nodes are split at this many bytes.
    pub(crate) fn node_size(&self) -> u32 {
        self.node_size
    }

    pub(super) fn block_bytes(&self) -> u64 {
        self.layout.bytes().into()
    }

    /// Blocks that never count as room. The last commit's table and the next one's need theirs.
    pub(super) fn fixed_blocks(&self) -> u32 {
        match self.is_tight {
            true => FIXED_WHEN_TIGHT,
            false => RECOVERY_MARKER + COLLECT + COMPACT + ROUNDING + 2 * self.table_blocks,
        }
    }

    /// How far small changes may take the room below zero.
    pub(crate) fn slack(&self) -> u32 {
        self.layout.bytes() / if self.is_tight { 8 } else { 1 }
    }

    /// The bytes besides the fixed blocks that never count as room.
    pub(super) fn margin(&self) -> u64 {
        if self.is_tight {
            u64::from(self.slack()) + self.log_margin()
        } else {
            0
        }
    }

    /// What a log of a tight volume keeps for the pages that syncs and an unmount add unasked.
    pub(super) fn log_margin(&self) -> u64 {
        8 * u64::from(self.layout.page_size)
    }

    /// About what making one leaf dirty adds to the dirty nodes, with its parent.
    pub(crate) fn path_bytes(&self) -> u64 {
        2 * u64::from(self.node_size)
    }

    /// The bytes of nodes that surely fit in an index block.
    pub(super) fn nodes_per_block(&self) -> u64 {
        self.block_bytes() - u64::from(self.node_size) - (MAX_VALUE + 4 * Entry::MAX_COMMIT) as u64
    }

    /// The blocks that both copies of some nodes take.
    pub(crate) fn node_blocks(&self, bytes: u64) -> u32 {
        2 * bytes.div_ceil(self.nodes_per_block()).min(1 << 24) as u32
    }

    /// The free blocks that a commit of so many dirty nodes needs, and a mount after a cut in it.
    pub(super) fn commit_blocks(&self, dirty_bytes: u64) -> u32 {
        RECOVERY_MARKER + self.table_blocks + self.node_blocks(dirty_bytes)
    }
}

/// The most that the table for so many blocks takes in the hot log, with backup copies and syncs.
pub(super) fn table_bytes(blocks: u32, layout: Layout) -> u64 {
    u64::from(blocks) * Entry::MAX_USES as u64 * 9 / 4 + 4 * u64::from(layout.page_size)
}

/// The fewest logical blocks that make a volume worth having, if an image has `used` of them.
pub fn least_capacity(superblock: &Superblock, used: u32) -> u32 {
    let dimensions = Dimensions::new(superblock, &Limits::default());
    let more = if dimensions.is_tight { used.max(3) } else { used.saturating_add(12) };
    dimensions.fixed_blocks().saturating_add(more)
}
