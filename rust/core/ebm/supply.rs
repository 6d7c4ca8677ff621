// SPDX-License-Identifier: GPL-2.0

//! Erasing, taking and retiring physical blocks.

use super::flash::{self, Found};
use super::pool::End;
use super::table::{State, Table};
use super::Ebm;
use crate::error::{Error, Result};
use crate::format::BlockHeader;
use crate::mtd::Mtd;
use crate::units::Peb;

/// How many blocks an idle volume keeps erased.
const ERASE_AHEAD: usize = 16;
/// When more blocks than this fail in a row, the chip is at fault. It may be write-protected.
const MOST_FAILED_IN_A_ROW: u32 = 8;

impl<M: Mtd> Ebm<M> {
    /// Takes an erased block from the pool, which it refills when that is due.
    pub(super) fn take(&self, table: &mut Table, end: End) -> Result<Peb> {
        loop {
            table.check_next_seq()?;
            if self.checkpoint_is_due(table) {
                self.checkpoint(table)?;
            }
            let peb = table.pool.take(end).ok_or(Error::WornOut)?;
            if self.make_ready(table, peb)? {
                return Ok(peb);
            }
        }
    }

    /// Makes sure that an unused block is erased. False if it is bad.
    pub(super) fn make_ready(&self, table: &mut Table, peb: Peb) -> Result<bool> {
        let state = table.state(peb);
        if matches!(state, State::Erased | State::Bad) {
            return Ok(state == State::Erased);
        }
        let stored = self.flash.stored_erases(peb)?;
        let certified = match state {
            State::Free => stored.is_some(),
            State::Dirty => stored > Some(table.erases(peb)),
            _ => false,
        };
        table.learn_erases(peb, stored);
        if certified && self.flash.map_header(peb)? == Found::Blank {
            table.set_state(peb, State::Erased);
            return Ok(true);
        }
        self.erase(table, peb)
    }

    /// Erases a block and writes its header. False if it went bad.
    pub(super) fn erase(&self, table: &mut Table, peb: Peb) -> Result<bool> {
        table.erases[peb.index()] += 1;
        table.work.erases += 1;
        table.work.programs += 1;
        let header = BlockHeader { superblock: self.flash.superblock, erases: table.erases(peb) };
        match flash::renew(&self.flash.mtd, peb, &header, &mut table.buffer) {
            Err(Error::BlockFailed) => self.retire(table, peb).map(|()| false),
            renewed => {
                renewed?;
                table.failed_in_a_row = 0;
                table.set_state(peb, State::Erased);
                Ok(true)
            }
        }
    }

    pub(super) fn retire(&self, table: &mut Table, peb: Peb) -> Result<()> {
        table.failed_in_a_row += 1;
        if table.failed_in_a_row > MOST_FAILED_IN_A_ROW {
            self.flash.mtd.log(format_args!("every block fails, so no more are marked bad"));
            return Err(Error::Device);
        }
        table.set_state(peb, State::Bad);
        match flash::mark_bad(&self.flash.mtd, peb) {
            // A failed erase of NOR can leave zeros, which take no mark. No mount takes them for
            // anything, and the checkpoint remembers the block.
            Err(_) if self.flash.is_garbled(peb)? => Ok(()),
            marked => marked,
        }
    }

    /// Retires a block that a mount would map. Marking it erases it first, so the checkpoint has to
    /// know before that.
    pub(super) fn abandon(&self, table: &mut Table, peb: Peb) -> Result<()> {
        table.set_state(peb, State::Bad);
        self.checkpoint(table)?;
        self.retire(table, peb)
    }

    pub(super) fn erase_strays(&self, table: &mut Table) -> Result<()> {
        // If a move is due, a cut may have stopped it, and half an erase may be hiding the copy.
        // The worn end is seldom used, so later blocks would make that copy look finished.
        let target =
            table.pool.peek(End::Worn, 0).filter(|peb| table.state(*peb) == State::Suspect);
        if let Some(peb) = target.filter(|_| self.due_to_move(table).is_some()) {
            table.add_unfinished(peb)?;
        }
        while let Some(&peb) = table.strays.last() {
            if table.state(peb) != State::Bad {
                table.learn_erases(peb, self.flash.stored_erases(peb)?);
                self.erase(table, peb)?;
            }
            table.strays.pop();
        }
        Ok(())
    }

    /// Erases one of the blocks that will be taken next, if any needs it.
    pub(super) fn erase_ahead(&self, table: &mut Table) -> Result<bool> {
        let mut next = (0..ERASE_AHEAD).filter_map(|skip| table.pool.peek(End::Fresh, skip));
        match next.find(|peb| table.state(*peb) == State::Dirty) {
            Some(peb) => self.make_ready(table, peb).map(|_| true),
            None => Ok(false),
        }
    }
}
