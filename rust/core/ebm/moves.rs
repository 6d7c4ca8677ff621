// SPDX-License-Identifier: GPL-2.0

//! Copying a logical block to other flash, and using that to level wear.
//!
//! New data goes to the least worn blocks, which is dynamic levelling. Static levelling moves data
//! that has sat in a little worn block to the most worn one, so that the two change places.

use super::checkpoint::ANCHOR_ZONE;
use super::flash::is_blank;
use super::pool::End;
use super::table::{State, Table, Unfinished};
use super::{Ebm, Mapping};
use crate::error::{Error, Result};
use crate::format::Role;
use crate::mtd::{Medium, Mtd};
use crate::units::{Leb, Peb};

/// A writer levels once in this many blocks, for volumes whose background thread never gets a turn.
const TURN: u64 = 8;

impl<M: Mtd> Ebm<M> {
    /// How far erase counts may differ. Each static block moves once for each such step of the
    /// mean, so levelling costs at most 3% more erases, and less as the chip ages. UBI does its own.
    pub(super) fn wear_spread(&self, table: &Table) -> u32 {
        match self.flash.mtd.medium() {
            Medium::Ubi => u32::MAX,
            _ => self.limits.wear_spread.unwrap_or((table.mean / 20).clamp(32, 1024)),
        }
    }

    pub(super) fn level_in_turn(&self, table: &mut Table) -> Result<()> {
        if table.next_seq.0 & (TURN - 1) == 0 {
            self.level(table)?;
        }
        Ok(())
    }

    /// Moves one block if that evens out the wear.
    pub(super) fn level(&self, table: &mut Table) -> Result<bool> {
        let Some(leb) = self.due_to_move(table) else { return Ok(false) };
        self.relocate(table, leb, End::Worn)?;
        table.work.moves += 1;
        Ok(true)
    }

    pub(super) fn due_to_move(&self, table: &Table) -> Option<Leb> {
        self.blocks_anchor(table).or_else(|| self.sits_too_long(table))
    }

    /// Old data in a block much less worn than the pool's most worn.
    fn sits_too_long(&self, table: &Table) -> Option<Leb> {
        let worn = table.erases(table.pool.peek(End::Worn, 0)?);
        let limit =
            worn.checked_sub(self.wear_spread(table)).filter(|limit| table.least < *limit)?;
        let old = table.next_seq.0.saturating_sub(table.states.len() as u64 / 2);
        self.least_worn(table, |block| table.erases(block.peb) < limit && block.first_seq.0 < old)
    }

    /// Data in a block of the anchor zone that the next checkpoint but one should have.
    fn blocks_anchor(&self, table: &Table) -> Option<Leb> {
        let limit = table.mean.saturating_add(self.wear_spread(table) / 2);
        let mut zone = table.usable_pebs().take(ANCHOR_ZONE as usize);
        let fit = |peb: Peb| peb.0 < ANCHOR_ZONE && table.erases(peb) <= limit;
        let spare = |peb: Peb| {
            Some(peb) == table.successor || matches!(table.state(peb), State::Held | State::Anchor)
        };
        if !table.checkpointed || zone.clone().any(|peb| fit(peb) && spare(peb)) {
            return None;
        }
        zone.find(|peb| fit(*peb) && table.state(*peb) == State::Closed)?;
        self.least_worn(table, |block| fit(block.peb))
    }

    fn least_worn(&self, table: &Table, wanted: impl Fn(&Mapping) -> bool) -> Option<Leb> {
        let map = self.map.read();
        let blocks = map.rows().filter_map(|(leb, mapping)| Some((leb, mapping?)));
        let closed =
            blocks.filter(|(_, block)| table.state(block.peb) == State::Closed && wanted(block));
        closed.min_by_key(|(_, block)| table.erases(block.peb)).map(|(leb, _)| leb)
    }

    /// Moves a closed block.
    pub(super) fn relocate(&self, table: &mut Table, leb: Leb, end: End) -> Result<()> {
        if self.is_armed(leb) {
            return self.move_armed(table, leb, end);
        }
        let source = self.mapped(leb)?.peb;
        let mut last_page = self.flash.layout.pages - 1;
        while last_page > 0
            && self.flash.load_page(table, source, last_page)?
            && is_blank(&table.buffer)
        {
            last_page -= 1;
        }
        self.copy(table, leb, end, last_page, None, State::Closed)
    }

    /// Copies a block up to `last_page`, for which `last_bytes` may stand in, and maps the copy.
    pub(super) fn copy(
        &self,
        table: &mut Table,
        leb: Leb,
        end: End,
        last_page: u32,
        last_bytes: Option<&[u8]>,
        state: State,
    ) -> Result<()> {
        let (source, mut passed) = (self.mapped(leb)?, 0);
        loop {
            let peb = self.take(table, end)?;
            let header =
                table.place(peb, Role::Logical(leb, source.tag), Some(source.first_seq), end);
            let copied = (0..=last_page).try_for_each(|page| match last_bytes {
                Some(bytes) if page == last_page => {
                    self.flash.write_page(table, peb, &header, page, bytes)
                }
                _ => {
                    self.load_for_copy(table, leb, source.peb, page)?;
                    self.flash.store_page(table, peb, &header, page)?;
                    // The source is about to be erased, perhaps for a block that keeps nothing.
                    let is_kept = last_bytes.is_some() || self.flash.load_page(table, peb, page)?;
                    is_kept.then_some(()).ok_or(Error::BlockFailed)
                }
            });
            table.unfinished = copied.is_err().then_some(Unfinished { peb, seq: header.seq });
            match copied {
                Err(Error::BlockFailed) => self.take_back(table, peb, &mut passed)?,
                copied => {
                    copied?;
                    table.set_state(peb, state);
                    self.remap(table, leb, Some(Mapping { peb, ..source }));
                    return Ok(());
                }
            }
        }
    }

    fn load_for_copy(&self, table: &mut Table, leb: Leb, peb: Peb, page: u32) -> Result<()> {
        if !self.flash.load_page(table, peb, page)? {
            // Zeros fail every checksum, so what was lost stays lost and is never served.
            table.buffer.fill(0);
            // They pass error correction, so no later patrol would find this.
            self.note_lost_page(leb, peb);
        }
        Ok(())
    }
}
