// SPDX-License-Identifier: GPL-2.0

//! The figures that decisions depend on, and what follows from them directly.

use super::costs::{index_cost, reserved_cost, second_pair_cost};
use super::dimensions::{Dimensions, COLLECT, COMPACT, RECOVERY_MARKER};
use crate::ebm::{BlockRead, Supply};
use crate::format::Totals;
use crate::store::log::{BlockKind, BlockUsage, Log};
use crate::units::{Leb, Seq};

/// What an inode may grow by with no budget, when its size is set and its times move apart.
const INODE_GROWTH: u64 = 40;
/// The most nodes that a transaction makes dirty, besides those that its needs name.
const STEP_NODES: u64 = 24;

/// Tells how old the data in a block is.
pub(crate) trait BlockAges {
    /// Shows `visit` each block that is on flash, with the sequence number under which it was first written.
    fn each_block(&self, visit: &mut dyn FnMut(Leb, Seq));
}

impl<B: BlockRead> BlockAges for B {
    fn each_block(&self, visit: &mut dyn FnMut(Leb, Seq)) {
        self.each_mapping(|leb, block| visit(leb, block.first_seq));
    }
}

/// What the writer has done in this mount, as far as decisions depend on it.
#[derive(Clone, Copy, Default)]
pub(crate) struct History {
    pub(crate) has_committed: bool,
    pub(crate) has_resumed_cold_log: bool,
    /// The live bytes that garbage collection has moved since the last commit.
    pub(crate) moved_since_commit: u64,
    /// [`Supply::next_seq`] when no block was found that is worth collecting ahead of need.
    pub(crate) nothing_cheap_at: Option<Seq>,
}

/// The store at one moment between transactions.
pub(crate) struct Accounts<'a> {
    pub(crate) dimensions: &'a Dimensions,
    pub(crate) usage: &'a BlockUsage,
    pub(crate) ages: &'a dyn BlockAges,
    pub(crate) hot_log: &'a Log,
    pub(crate) cold_log: &'a Log,
    /// Its mirror is always at the same offset.
    pub(crate) index_log: &'a Log,
    pub(crate) history: &'a History,
    pub(crate) supply: Supply,
    pub(crate) totals: Totals,
    /// One copy of the index nodes that have changed since the last commit.
    pub(crate) dirty_bytes: u64,
}

impl Accounts<'_> {
    /// The bytes that files can take in all, and the room that is left of them.
    pub(crate) fn total_and_room(&self) -> (u64, i64) {
        let unusable = self.dimensions.fixed_blocks() + self.supply.donated;
        let blocks = self.supply.capacity.saturating_sub(unusable);
        let total = u64::from(blocks) * self.dimensions.block_bytes();
        let total = total.saturating_sub(self.dimensions.margin());
        (total, total as i64 - self.cost(self.dimensions.is_tight) as i64)
    }

    /// The blocks that a tight volume needs for these files and its margin, besides its fixed ones.
    pub(crate) fn blocks_when_tight(&self) -> u64 {
        let block = self.dimensions.block_bytes();
        (self.cost(true) + block / 2).div_ceil(block)
    }

    /// What all that is stored or reserved counts as.
    fn cost(&self, is_tight: bool) -> u64 {
        let index = self.index_bytes() + self.totals.inodes.min(1 << 48) * INODE_GROWTH;
        let for_changes = match is_tight {
            true => second_pair_cost(index, self.dimensions),
            false => index_cost(self.step_bytes()),
        };
        let reserved = reserved_cost(self.totals.reserved, self.dimensions.layout);
        self.usage.data_cost() + index_cost(index) + for_changes + reserved
    }

    /// Dirty nodes count with the longest addresses, so a commit of many gives some room back.
    pub(crate) fn commit_gives_room(&self) -> bool {
        self.dirty_bytes > self.step_bytes()
    }

    pub(super) fn free_blocks(&self) -> u32 {
        self.supply.capacity.saturating_sub(self.usage.in_use())
    }

    /// The free blocks beyond those that are kept free.
    pub(crate) fn spare_blocks(&self) -> u32 {
        self.free_blocks().saturating_sub(self.kept_free(0))
    }

    /// Whether as many blocks are free as are kept free.
    pub(crate) fn has_kept_blocks(&self) -> bool {
        self.free_blocks() >= self.kept_free(0)
    }

    /// One copy of the index, as it would be after a commit.
    pub(super) fn index_bytes(&self) -> u64 {
        self.usage.node_bytes() / 2 + self.dirty_bytes
    }

    /// The most that one transaction makes dirty.
    pub(super) fn step_bytes(&self) -> u64 {
        let node = u64::from(self.dimensions.node_size());
        (self.index_bytes() + 2 * node).min(STEP_NODES * node)
    }

    /// How many blocks the index may take before it has to be compacted.
    pub(super) fn index_allowance(&self) -> u32 {
        let blocks = (self.index_bytes() * 3 / 2).div_ceil(self.dimensions.block_bytes());
        match self.dimensions.is_tight {
            true if self.index_fits_one_pair(0) => 2,
            true => 2 * blocks.min(1 << 24) as u32,
            false => 2 * blocks.min(1 << 24) as u32 + 2,
        }
    }

    pub(crate) fn index_blocks(&self) -> u32 {
        self.usage.count(BlockKind::Nodes) + self.usage.count(BlockKind::NewNodes)
    }

    /// The most dirty nodes that a commit could write now.
    pub(crate) fn affordable_dirty_bytes(&self) -> u64 {
        let (kept, rest) = match self.dimensions.is_tight {
            true => (self.commit_needs_journal_block().into(), self.rest_of_index_log()),
            false => (RECOVERY_MARKER + self.dimensions.table_blocks, 0),
        };
        let pairs = u64::from(self.free_blocks().saturating_sub(kept) / 2);
        pairs * self.dimensions.nodes_per_block() + rest
    }

    /// The free blocks that a commit needs after one more transaction.
    pub(super) fn next_commit_blocks(&self) -> u32 {
        self.dimensions.commit_blocks(self.dirty_bytes + self.step_bytes())
    }

    pub(crate) fn can_commit(&self) -> bool {
        if self.dimensions.is_tight {
            return self.can_commit_within(self.commit_needs_journal_block().into());
        }
        self.free_blocks() >= self.dimensions.commit_blocks(self.dirty_bytes)
    }

    /// Whether a store that has not started writing could write a recovery marker and then commit.
    pub(crate) fn can_start_and_commit(&self) -> bool {
        let free = self.supply.capacity.saturating_sub(self.usage.in_use() - self.usage.emptied());
        free > match self.dimensions.is_tight {
            true => self.dimensions.node_blocks(self.dirty_bytes),
            false => self.dimensions.commit_blocks(self.dirty_bytes),
        }
    }

    /// Whether a commit of so many dirty nodes leaves the blocks that collection needs.
    pub(crate) fn can_commit_and_collect(&self, dirty_bytes: u64) -> bool {
        let needed = self.dimensions.commit_blocks(dirty_bytes);
        self.free_blocks() >= self.kept_beside_large_commit() + needed
    }

    pub(crate) fn can_collect(&self) -> bool {
        if self.dimensions.is_tight {
            return self.free_blocks() >= self.blocks_to_collect();
        }
        self.free_blocks() >= COLLECT + self.next_commit_blocks()
    }

    /// Whether another transaction of moves leaves room to commit, and to compact the index.
    pub(super) fn can_go_on_collecting(&self) -> bool {
        self.dirty_bytes == 0 || self.free_blocks() >= COMPACT + self.next_commit_blocks()
    }

    /// Whether so many blocks have gone bad that none can be collected.
    pub(crate) fn is_stuck(&self) -> bool {
        !self.can_collect() && self.supply.is_worn_out
    }

    /// The blocks that should be free after a transaction that adds `items` bytes to the index. The
    /// index's unused allowance is among them, since collection may need it to finish a block.
    pub(super) fn kept_free(&self, items: u64) -> u32 {
        if self.dimensions.is_tight {
            return self.kept_free_when_tight(items) + self.journal_debt();
        }
        let step = self.step_bytes() + items;
        let unused = self.index_allowance().saturating_sub(self.index_blocks());
        let commit = self.dimensions.commit_blocks(self.dirty_bytes + step);
        COLLECT + COMPACT + commit.max(unused + self.dimensions.commit_blocks(step))
    }

    /// How many blocks may be in use while a large transaction runs, so that the volume can go on
    /// if it fails. It may use the index's allowance, since it writes nodes.
    pub(crate) fn most_blocks_for_large_transaction(&self) -> u32 {
        let kept = self.kept_beside_large_commit() + self.next_commit_blocks();
        (self.usage.in_use() + self.free_blocks()).saturating_sub(kept)
    }

    /// The commit of a large transaction frees no index block, so a later one needs blocks for that.
    pub(super) fn kept_beside_large_commit(&self) -> u32 {
        COMPACT + if self.dimensions.is_tight { self.journal_debt() } else { COLLECT }
    }
}
