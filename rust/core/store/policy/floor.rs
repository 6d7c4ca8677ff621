// SPDX-License-Identifier: GPL-2.0

//! The free blocks of a [tight](crate::format::Superblock::is_tight) volume.
//!
//! Its *floor* is what a mount after a power cut needs: a block for the recovery marker, and fresh
//! index blocks for a commit that empties a pair of the old ones. That commit gives all of them
//! back, the marker's in the form of a journal block without data. Whatever is durable leaves the
//! floor free, and everything else borrows from it. A new head for the journal takes the marker's
//! block. So does collection, which a cut either undoes or finds with its victim empty.

use super::accounts::Accounts;
use super::dimensions::{table_bytes, RECOVERY_MARKER};
use crate::store::log::{BlockKind, Log};
use crate::units::Leb;

/// The floor while a commit fits in one pair of blocks.
pub(super) const LEAST_FLOOR: u32 = RECOVERY_MARKER + 2;
/// An index has at most one byte of branches for so many.
const BYTES_FOR_A_BRANCH_BYTE: u64 = 24;

impl Accounts<'_> {
    /// The floor once `touched` more bytes of nodes are dirty, and `added` of them new.
    pub(super) fn floor(&self, touched: u64, added: u64) -> u32 {
        let nodes = self.nodes_to_empty(self.emptiest_index_block()).saturating_add(touched);
        RECOVERY_MARKER + self.dimensions.node_blocks(nodes.min(self.whole_index() + added))
    }

    fn emptiest_index_block(&self) -> u32 {
        let kinds = [BlockKind::Nodes, BlockKind::NewNodes];
        let blocks = kinds.into_iter().flat_map(|kind| self.usage.of_kind(kind));
        blocks.map(|leb| self.usage.used(leb).live).min().unwrap_or(0)
    }

    /// The nodes of a commit that empties an index block with `live` bytes.
    pub(super) fn nodes_to_empty(&self, live: u32) -> u64 {
        let parents = self.whole_index() - self.index_bytes();
        (self.dirty_bytes + u64::from(live) + parents).min(self.whole_index())
    }

    /// The index if all of it is dirty. Dirty branches count with the longest addresses.
    fn whole_index(&self) -> u64 {
        let bytes = self.index_bytes();
        bytes + bytes / BYTES_FOR_A_BRANCH_BYTE + 2 * self.dimensions.path_bytes()
    }

    pub(super) fn index_fits_one_pair(&self, added: u64) -> bool {
        self.whole_index() + added <= self.dimensions.nodes_per_block()
    }

    /// 1 if a commit would free no journal block, since each has live data.
    pub(super) fn journal_debt(&self) -> u32 {
        self.usage.of_kind(BlockKind::Journal).all(|leb| self.usage.used(leb).live > 0).into()
    }

    /// What should be free after a transaction with `items`, besides the journal's debt. A larger
    /// index may make collection commit halfway, and then its block is no longer borrowed.
    pub(super) fn kept_free_when_tight(&self, items: u64) -> u32 {
        match self.index_fits_one_pair(items) {
            true => LEAST_FLOOR,
            false => self.floor(self.step_bytes() + items, items).max(LEAST_FLOOR + 2) + 1,
        }
    }

    /// With so many free blocks, a power cut in a collection costs none of the floor.
    pub(super) fn blocks_to_collect(&self) -> u32 {
        let halfway = u32::from(!self.index_fits_one_pair(0));
        let journal = self.journal_debt() + self.blocks_for_entries(0);
        self.floor(self.step_bytes(), 0) + halfway + journal
    }

    /// The blocks that a log opens for `bytes` more.
    pub(super) fn blocks_to_open(&self, log: &Log, bytes: u64) -> u32 {
        let fit = self.dimensions.block_bytes() - u64::from(self.dimensions.layout.page_size);
        bytes.saturating_sub(log.bytes_left()).div_ceil(fit).min(1 << 24) as u32
    }

    /// The same for the journal, with its margin.
    pub(super) fn blocks_for_entries(&self, bytes: u64) -> u32 {
        self.blocks_to_open(self.hot_log, bytes + self.dimensions.log_margin())
    }

    /// A commit that ran over the end of a block would keep two in the journal.
    pub(crate) fn commit_needs_journal_block(&self) -> bool {
        self.dimensions.is_tight && self.blocks_for_entries(self.commit_entries()) > 0
    }

    /// Whether the journal's head has little more than a commit would put in a new one.
    pub(super) fn journal_head_is_new(&self) -> bool {
        self.hot_log.bytes_left() + 2 * self.commit_entries() >= self.dimensions.block_bytes()
    }

    fn commit_entries(&self) -> u64 {
        table_bytes(self.dimensions.blocks, self.dimensions.layout)
    }

    /// Whether a commit fits that also takes so many blocks for the journal.
    pub(super) fn can_commit_within(&self, journal_blocks: u32) -> bool {
        let is_fresh = self.nodes_to_empty(self.emptiest_index_block()) > self.rest_of_index_log();
        let nodes = if is_fresh { self.floor(0, 0) - RECOVERY_MARKER } else { 0 };
        self.free_blocks() >= nodes + journal_blocks
    }

    /// The bytes of nodes that surely fit in the open pair.
    pub(super) fn rest_of_index_log(&self) -> u64 {
        let waste = self.dimensions.block_bytes() - self.dimensions.nodes_per_block();
        self.index_log.bytes_left().saturating_sub(waste)
    }

    /// Whether a commit could write a whole new index of `bytes`, and so give back what it borrows.
    pub(crate) fn can_replace_index(&self, bytes: u64) -> bool {
        self.dimensions.is_tight
            && self.index_fits_one_pair(0)
            && bytes <= self.dimensions.nodes_per_block()
            && self.free_blocks() >= LEAST_FLOOR + self.journal_debt()
    }

    /// The journal's blocks but its head.
    pub(super) fn closed_journal(&self) -> impl Iterator<Item = Leb> + '_ {
        self.usage.of_kind(BlockKind::Journal).filter(|leb| self.hot_log.leb() != Some(*leb))
    }
}
