// SPDX-License-Identifier: GPL-2.0

//! The pool: unused blocks in an order that a mount can work out from the checkpoint alone.

use crate::error::Result;
use crate::platform::Vec;
use crate::sort::sort_by_key;
use crate::units::Peb;
use core::ops::Range;

/// The two ends from which the pool is used up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum End {
    /// The least worn blocks, for new data.
    Fresh,
    /// The most worn, for data that stays put.
    Worn,
}

pub(super) struct Pool {
    /// By erase count, then by number. It has the capacity for every block.
    order: Vec<Peb>,
    /// The part of `order` that is not taken yet.
    pub(super) left: Range<usize>,
}

impl Pool {
    pub(super) fn new(blocks: usize) -> Result<Self> {
        Ok(Self { order: Vec::with_capacity(blocks)?, left: 0..0 })
    }

    pub(super) fn reserve(&mut self, blocks: usize) -> Result<()> {
        Ok(self.order.reserve(blocks.saturating_sub(self.order.len()))?)
    }

    pub(super) fn refill(
        &mut self,
        members: impl Iterator<Item = Peb>,
        erases: &[u32],
    ) -> Result<()> {
        self.order.clear();
        for peb in members {
            self.order.push(peb)?;
        }
        sort_by_key(&mut self.order, |peb| u64::from(erases[peb.index()]) << 32 | u64::from(peb.0));
        self.left = 0..self.order.len();
        Ok(())
    }

    /// How many were taken since the refill.
    pub(super) fn taken(&self) -> usize {
        self.order.len() - self.left.len()
    }

    /// The block that `end` gives after `skip` others.
    pub(super) fn peek(&self, end: End, skip: usize) -> Option<Peb> {
        let position = match end {
            End::Fresh => self.left.clone().nth(skip),
            End::Worn => self.left.clone().nth_back(skip),
        };
        self.order.get(position?).copied()
    }

    pub(super) fn take(&mut self, end: End) -> Option<Peb> {
        let position = match end {
            End::Fresh => self.left.next(),
            End::Worn => self.left.next_back(),
        };
        self.order.get(position?).copied()
    }

    /// Undoes the last take from `end`, if it gave `peb`.
    pub(super) fn put_back(&mut self, end: End, peb: Peb) {
        let gave =
            |position: Option<usize>| position.and_then(|at| self.order.get(at)) == Some(&peb);
        match end {
            End::Fresh if gave(self.left.start.checked_sub(1)) => self.left.start -= 1,
            End::Worn if gave(Some(self.left.end)) => self.left.end += 1,
            _ => {}
        }
    }
}
