// SPDX-License-Identifier: GPL-2.0

//! Making way for a smaller size: freeing blocks, and leaving the logical ones that it lacks.
//!
//! The logs always take the lowest free block, so whatever is moved ends up low enough.

use super::writer::Writer;
use crate::ebm::{BlockWrite, Supply};
use crate::error::{Error, Result};
use crate::format::Superblock;
use crate::store::api::Limits;
use crate::store::log::{BlockKind, Head};
use crate::store::policy::{Accounts, Dimensions, Work};
use crate::units::Leb;

/// It gives up after so many steps for each block in use.
const STEPS_FOR_A_BLOCK: u32 = 8;

impl<B: BlockWrite> Writer<B> {
    /// Shows `look` the accounts as they would be with another size and its capacity.
    fn if_sized<T>(&self, to: &Superblock, capacity: u32, look: impl Fn(Accounts<'_>) -> T) -> T {
        let (dimensions, now) = (&Dimensions::new(to, &Limits::default()), self.accounts());
        let supply = Supply { capacity, donated: 0, ..now.supply };
        look(Accounts { dimensions, supply, ..now })
    }

    pub(crate) fn would_fit(&self, to: &Superblock, capacity: u32) -> bool {
        self.if_sized(to, capacity, |it| it.total_and_room().1 >= 0)
    }

    pub(crate) fn vacate(&mut self, to: &Superblock, capacity: u32) -> Result<()> {
        // Replay would name blocks that were left since the last commit.
        let mut is_committed = false;
        for _ in 0..STEPS_FOR_A_BLOCK * self.logs.usage().in_use() {
            let usage = self.logs.usage();
            let mut beyond = usage.lebs().skip(to.ordinary_blocks() as usize);
            let next = beyond.find(|leb| usage.kind(*leb) != BlockKind::Nothing);
            let is_roomy = self.if_sized(to, capacity, |it| it.has_kept_blocks());
            match next {
                _ if !is_roomy => self.free_something()?,
                Some(leb) => self.leave(leb)?,
                None if is_committed => return Ok(()),
                None => self.commit()?,
            }
            is_committed = is_roomy && next.is_none();
        }
        Err(Error::NoSpace)
    }

    fn free_something(&mut self) -> Result<()> {
        if self.collect_best()? {
            return Ok(());
        }
        let usage = self.logs.usage();
        let index = usage.lebs().filter(|leb| usage.used(*leb).nodes);
        if let Some(emptiest) = index.min_by_key(|leb| usage.used(*leb).live) {
            self.evacuate(emptiest)?;
        }
        self.commit_as(Work::RestartJournal)
    }

    /// Does one step toward freeing a block.
    fn leave(&mut self, leb: Leb) -> Result<()> {
        match self.logs.usage().kind(leb) {
            BlockKind::Nothing => Ok(()),
            BlockKind::Stuck => Err(Error::Unreadable),
            BlockKind::Journal => self.commit_as(Work::RestartJournal),
            BlockKind::NewNodes | BlockKind::Nodes => {
                self.evacuate(leb).and_then(|_| self.commit())
            }
            BlockKind::Data if self.logs.usage().used(leb).live == 0 => self.free_emptied(),
            BlockKind::Data => self.collect_block(leb),
            BlockKind::NewData => {
                self.logs.close(Head::Cold)?;
                self.logs.turn_to_data(BlockKind::NewData);
                Ok(())
            }
        }
    }
}
