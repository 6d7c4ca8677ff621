// SPDX-License-Identifier: GPL-2.0

//! What the erase block manager offers, in four parts, so that each user gets only what it needs.

use super::layout::Layout;
use super::table::Wear;
use crate::error::Result;
use crate::format::checkpoint::Mapping;
use crate::format::{Features, OwnSecret, Superblock, Tag};
use crate::units::{Address, Ino, Leb, Peb, Seq};
use core::fmt;

/// Reading logical blocks, which are numbered up to [`Superblock::ordinary_blocks`].
pub trait BlockRead: Send + Sync {
    /// The volume's constants, with the features that it had at the attach.
    fn superblock(&self) -> &Superblock;

    /// The features that it has now.
    fn features(&self) -> Features;

    /// The secret that this device has drawn, if it has. It takes no lock.
    fn own_secret(&self) -> Option<OwnSecret>;

    /// Where a block is and what it holds, if it is mapped.
    fn mapping(&self, leb: Leb) -> Option<Mapping>;

    /// Shows `visit` each block that is mapped. It must not call these blocks.
    fn each_mapping(&self, visit: impl FnMut(Leb, Mapping));

    /// Reads from a mapped block.
    fn read(&self, at: Address, bytes: &mut [u8]) -> Result<()>;

    /// Checks a block's map headers, as far as they are in its first `pages`. A damaged block
    /// header is only logged, since a power cut can leave one unstable.
    fn has_sound_headers(&self, leb: Leb, pages: u32) -> Result<bool>;

    /// Whether the next attach can do without a scan.
    fn has_checkpoint(&self) -> bool;

    /// The chip's wear, and what was done since the attach.
    fn wear(&self) -> Wear;

    /// Tells the administrator one line.
    fn log(&self, message: fmt::Arguments<'_>);

    /// The pages of a block.
    fn layout(&self) -> Layout {
        Layout::new(self.superblock().geometry)
    }
}

/// How many logical blocks a writer can have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Supply {
    /// How many may be mapped at once. It falls once the reserve for bad blocks has run out.
    pub capacity: u32,
    /// How many of the capacity are only for a volume that has lost too many: safe sync's reserve,
    /// or on a tight volume the block for copies.
    pub donated: u32,
    /// Whether more blocks are bad than the reserve for bad blocks can replace.
    pub is_worn_out: bool,
    /// The sequence number that the next block will get.
    pub next_seq: Seq,
}

/// Writing logical blocks.
///
/// A page is durable once its write returns. A block that was unmapped may be back, with its old
/// content, after the next attach, unless it was written again. No method allocates.
pub trait BlockWrite: BlockRead {
    /// How many blocks there are to write.
    fn supply(&self) -> Supply;

    /// Clears away what a power cut left. It must come before any other change.
    fn start_writing(&self) -> Result<()>;

    /// Makes the next attach quick.
    fn stop_writing(&self) -> Result<()>;

    /// Writes the next page of an open block. Page 0 opens the block afresh, with `tag`.
    fn write_page(&self, leb: Leb, tag: Tag, page: u32, bytes: &[u8]) -> Result<()>;

    /// Promises that a block gets no more pages, so that it may be moved.
    fn close(&self, leb: Leb);

    /// Copies a closed block to fresh flash, with `bytes` as its last page. The copy lasts once
    /// another block has been opened.
    fn replace_last_page(&self, leb: Leb, last_page: u32, bytes: &[u8]) -> Result<()>;

    /// Copies the first `pages` of a block to fresh flash, and opens the copy. What is added to it
    /// lasts once another block has been opened.
    fn reopen(&self, leb: Leb, pages: u32) -> Result<()>;

    /// Makes what is added to a reopened block last with no other block being opened.
    fn confirm_copy(&self) -> Result<()>;

    /// Gives up a block.
    fn unmap(&self, leb: Leb);

    /// Refills the free pool when it runs low. An unmapped block may be erased only after a
    /// checkpoint has recorded the unmap, so this can write a checkpoint.
    fn refill_free_pool(&self) -> Result<()>;

    /// Adds to the volume's features. `last_ino` goes into a new [`OwnSecret`]. No block may be open.
    fn add_features(&self, features: Features, last_ino: Ino) -> Result<()>;

    /// Adds safe sync's reserve to the capacity until the next attach, unless it may hold a rescue.
    fn donate_reserve(&self);
}

/// Scrubbing, wear levelling and the patrol. They move physical blocks, and change no logical one.
pub trait Upkeep: BlockWrite {
    /// Does one step of scrubbing, levelling or patrolling or, if the volume is `idle`, of erasing
    /// ahead. Says whether there was any to do.
    fn maintain(&self, idle: bool) -> Result<bool>;

    /// Does one step of scrubbing or patrolling for a volume that is not being written, if that is
    /// allowed. Says whether there was any to do.
    fn maintain_read_only(&self) -> bool;

    /// Whether a block waits to be scrubbed, for which it must be closed.
    fn needs_scrubbing(&self, leb: Leb) -> bool;

    /// The block in which the patrol or a copy last met an unreadable page. It is told only once.
    fn take_unreadable(&self) -> Option<Leb>;
}

/// The first logical page of a block of the [`Reserve`] that is left erased.
pub const FIRST_RESERVE_PAGE: u32 = Layout::HEADED_PAGES;

/// Blocks that safe sync can program at a panic, with no erase and no lock.
pub trait Reserve: BlockRead {
    /// The blocks, in the order in which they are filled.
    fn reserve(&self) -> impl DoubleEndedIterator<Item = Leb> + ExactSizeIterator {
        (self.superblock().ordinary_blocks()..self.superblock().geometry.blocks).map(Leb)
    }

    /// Finds out how many of them, from the first on, may have been written.
    fn survey_reserve(&self) -> Result<usize>;

    /// Has the written ones cleared before anything else is written. What they hold is of no use,
    /// and would do harm if a torn page made it look whole after other changes.
    fn void_reserve(&self);

    /// Clears the written ones, durably.
    fn clear_reserve(&self) -> Result<()>;

    /// Makes the reserve ready for a panic, once it is clear.
    fn arm_reserve(&self) -> Result<()>;

    /// Where the blocks that are ready lie on the chip. It takes no lock.
    fn armed_blocks(&self) -> impl Iterator<Item = Peb> + '_;
}
