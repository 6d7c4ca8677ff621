// SPDX-License-Identifier: GPL-2.0

//! Erasing and taking physical blocks.

use super::flash::patiently;
use super::pool::End;
use super::table::{State, Table};
use super::Ebm;
use crate::error::{Error, Result};
use crate::mtd::{Medium, Mtd};
use crate::units::Peb;

/// How many blocks an idle volume keeps erased.
const ERASE_AHEAD: usize = 16;

impl<M: Mtd> Ebm<M> {
    /// Takes an erased block from the pool, which it refills when that is due.
    pub(super) fn take(&self, table: &mut Table, end: End) -> Result<Peb> {
        loop {
            table.check_next_seq()?;
            let is_dry = table.checkpointed && table.pool.left.is_empty() && !table.released;
            if is_dry && table.bad > self.flash.superblock.bad_reserve {
                self.donate(table);
            }
            while self.checkpoint_is_due(table) {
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
        if state == State::Erased || state.is_bad() {
            return Ok(state == State::Erased);
        }
        if self.give_up_if_called_bad(table, peb)? {
            return Ok(false);
        }
        if patiently(&self.flash.mtd, || self.is_still_erased(table, peb))? {
            table.set_state(peb, State::Erased);
            return Ok(true);
        }
        self.erase(table, peb)
    }

    /// Whether an earlier mount has erased a block, with today's header, and nothing has touched it.
    fn is_still_erased(&self, table: &mut Table, peb: Peb) -> Result<bool> {
        let Some(found) = self.flash.own_header(peb)? else { return Ok(false) };
        let was_erased = match table.state(peb) {
            State::Free => true,
            State::Dirty => found.header.erases > table.erases(peb),
            _ => false,
        };
        table.learn_erases(peb, Some(found.header.erases));
        Ok(was_erased
            && table.is_current(&found.header.superblock)
            && found.own_secret == table.own_secret
            && self.flash.is_untouched(peb)?)
    }

    /// Erases a block and writes its header. False if it is bad.
    pub(super) fn erase(&self, table: &mut Table, peb: Peb) -> Result<bool> {
        if self.give_up_if_called_bad(table, peb)? {
            return Ok(false);
        }
        if self.read_errors.lock().take_lossy(peb) {
            return self.test(table, peb);
        }
        match self.flash.renew(table, peb) {
            Err(Error::BlockFailed) => {
                self.note_failure(table, peb);
                self.test(table, peb)
            }
            renewed => renewed.map(|()| true),
        }
    }

    /// Deals with all that the attach has found and that a later one might take for something.
    pub(super) fn clear_away(&self, table: &mut Table) -> Result<()> {
        self.check_marker_is_gone(table)?;
        self.erase_leftovers(table)?;
        self.erase_disowned(table)?;
        if table.needs_checkpoint {
            self.checkpoint(table)?;
        }
        self.outdate_half_copies(table)
    }

    fn erase_leftovers(&self, table: &mut Table) -> Result<()> {
        // If a move is due, a cut may have stopped it, and half an erase may be hiding the copy.
        // The worn end is seldom used, so later blocks would make that copy look finished.
        let target =
            table.pool.peek(End::Worn, 0).filter(|peb| table.state(*peb) == State::Suspect);
        if let Some(peb) = target.filter(|_| self.due_to_move(table).is_some()) {
            table.add_last_leftover(peb)?;
        }
        if let Some(copy) = table.unfinished {
            table.add_last_leftover(copy.peb)?;
        }
        while let Some(&peb) = table.leftovers.last() {
            if table.state(peb) != State::Bad && !self.give_up_if_called_bad(table, peb)? {
                let stored = patiently(&self.flash.mtd, || self.flash.stored_erases(peb))?;
                table.learn_erases(peb, stored);
                self.erase(table, peb)?;
            }
            table.leftovers.pop();
        }
        Ok(())
    }

    /// Erases one of the blocks that will be taken next, if any needs it. UBI has its own erased ones.
    pub(super) fn erase_ahead(&self, table: &mut Table) -> Result<bool> {
        if self.flash.mtd.medium() == Medium::Ubi {
            return Ok(false);
        }
        let next = (0..ERASE_AHEAD).filter_map(|skip| table.pool.peek(End::Fresh, skip));
        let mut next = next.take_while(|peb| !self.read_errors.lock().is_lossy(*peb));
        let Some(peb) = next.find(|peb| table.state(*peb) == State::Dirty) else {
            return Ok(false);
        };
        let stored = patiently(&self.flash.mtd, || self.flash.stored_erases(peb))?;
        if !table.note_if_erased(peb, stored) {
            self.erase_out_of_turn(table, peb)?;
        }
        Ok(true)
    }

    /// Erases a block that the checkpoint has as dirty, anywhere in the pool. If that fails, its test
    /// waits for its turn: a test erases again and again, and in any but the very next blocks a mount
    /// would trust the header that half an erase has left.
    pub(super) fn erase_out_of_turn(&self, table: &mut Table, peb: Peb) -> Result<()> {
        if self.give_up_if_called_bad(table, peb)? {
            return Ok(());
        }
        match self.flash.renew(table, peb) {
            Err(Error::BlockFailed) => {
                self.note_failure(table, peb);
                self.read_errors.lock().mark_lossy(peb);
                table.set_state(peb, State::Suspect);
                Ok(())
            }
            renewed => renewed,
        }
    }
}
