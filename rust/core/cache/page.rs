// SPDX-License-Identifier: GPL-2.0

//! A page of a file in memory, and the source of a write.

use super::slot::Slot;
use crate::error::Result;
use crate::units::PageNo;
use core::ops::Range;

/// The bytes of a page that have changed. A page that has a span also holds a budget.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    /// The first.
    pub start: u32,
    /// One past the last, and so never 0.
    pub end: u32,
    /// The page's slot in the registry.
    pub slot: Option<Slot>,
}

impl Span {
    pub(super) fn bytes(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }
}

/// A locked page, unlocked when dropped. Offsets and ranges lie within it.
pub trait Page {
    /// Which page of the file it is.
    fn number(&self) -> PageNo;

    /// Whether it holds the file's content. A new page does not.
    fn is_filled(&self) -> bool;

    /// Declares that it holds the file's content.
    fn set_filled(&mut self);

    /// Copies bytes out.
    fn read(&self, offset: usize, bytes: &mut [u8]);

    /// A range of its little-endian words of 8 bytes.
    fn words(&self, range: Range<usize>) -> impl Iterator<Item = u64>;

    /// Where [safe sync](crate::rescue::Dying) finds its bytes, for as long as it has a span.
    fn address(&mut self) -> u64;

    /// Whether someone has pinned it, and so may store to it unannounced.
    fn is_pinned(&self) -> bool;

    /// Copies bytes in.
    fn copy_in(&mut self, offset: usize, bytes: &[u8]);

    /// Zeroes a range.
    fn zero(&mut self, range: Range<usize>);

    /// Whether it is dirty, with a span or without.
    fn is_dirty(&self) -> bool;

    /// The span last set, if the page is still dirty. A page can be dirty without one: Linux lets
    /// whoever pinned a page dirty it unannounced.
    fn span(&self) -> Option<Span>;

    /// Makes the page dirty, so that it stays in the store, and remembers the span.
    fn set_dirty(&mut self, span: Span);

    /// Makes the page clean, and forgets its span.
    fn set_clean(&mut self);

    /// Makes the next store through any mapping call [`Cache::map_for_write`](super::Cache). A store
    /// through a pin that comes after this dirties the page again, even if it is made clean first.
    fn write_protect(&mut self);
}

/// The bytes of one write.
pub trait Source<P> {
    /// How many are left.
    fn remaining(&self) -> usize;

    /// Brings some of the next `len` into memory, or fails with `Error::Fault`. No lock is held.
    fn prepare(&mut self, len: usize) -> Result<()>;

    /// Moves up to `len` of them into a page without sleeping, and says how many that was.
    fn copy_to(&mut self, page: &mut P, offset: usize, len: usize) -> usize;
}

impl<P: Page> Source<P> for &[u8] {
    fn remaining(&self) -> usize {
        self.len()
    }

    fn prepare(&mut self, _len: usize) -> Result<()> {
        Ok(())
    }

    fn copy_to(&mut self, page: &mut P, offset: usize, len: usize) -> usize {
        let (now, later) = self.split_at(len.min(self.len()));
        page.copy_in(offset, now);
        *self = later;
        now.len()
    }
}
