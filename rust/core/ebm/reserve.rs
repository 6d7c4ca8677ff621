// SPDX-License-Identifier: GPL-2.0

//! The reserve: blocks that safe sync can program with no erase and no help.
//!
//! Each is a logical block of which only the pages with the map header are written. Once it is
//! *armed*, its physical number is in panic-safe memory. It is never copied after that: it is
//! *renewed*, on other flash, which is how it takes part in levelling.

use super::flash::{is_blank, try_read, Found};
use super::pool::End;
use super::table::{State, Table};
use super::{BlockRead, Ebm, Mapping, Reserve, FIRST_RESERVE_PAGE};
use crate::error::{Error, Result};
use crate::format::{Role, Tag};
use crate::mtd::Mtd;
use crate::panic_safe::PanicSafeWords;
use crate::units::{Leb, Peb};

impl<M: Mtd> Reserve for Ebm<M> {
    fn armed_blocks(&self) -> impl Iterator<Item = Peb> + '_ {
        self.armed.iter().filter_map(|record| Some(Peb(record.get().ok()??[0] as u32)))
    }

    fn survey_reserve(&self) -> Result<usize> {
        let mut used = 0;
        for (index, leb) in self.reserve().enumerate() {
            let Some(Mapping { peb, .. }) = self.mapping(leb) else { continue };
            // Without its second header, a block may yet vanish and let an old rescue back.
            let is_whole = matches!(self.flash.map_header_in(peb, 1)?, Found::Header(_));
            let (mut start, offset) = ([0; 8], self.flash.layout.physical_page(FIRST_RESERVE_PAGE));
            if !(is_whole
                && try_read(&self.flash.mtd, peb, offset, &mut start)?
                && is_blank(&start))
            {
                used = index + 1;
            }
        }
        self.table.lock().used_reserve = used;
        Ok(used)
    }

    fn void_reserve(&self) {
        self.table.lock().reserve_is_void = true;
    }

    fn clear_reserve(&self) -> Result<()> {
        let table = &mut *self.table.lock();
        self.stack.run(|| self.clear_used(table))
    }

    fn arm_reserve(&self) -> Result<()> {
        let table = &mut *self.table.lock();
        if table.donated > 0 {
            return Err(Error::WornOut);
        }
        if !self.armed.iter().all(PanicSafeWords::is_clear) {
            return Ok(());
        }
        for (index, leb) in self.reserve().enumerate() {
            // Nothing would show a rescue whose first page was torn and looks erased.
            let offset = self.flash.layout.physical_page(FIRST_RESERVE_PAGE);
            let is_erased = |block: Mapping| self.flash.mtd.is_erased(block.peb, offset);
            if index == 0 || !self.mapping(leb).is_some_and(is_erased) {
                self.renew(table, leb, End::Fresh)?;
            }
        }
        self.reserve().try_for_each(|leb| self.arm(table, leb))
    }
}

impl<M: Mtd> Ebm<M> {
    pub(super) fn clear_used(&self, table: &mut Table) -> Result<()> {
        if table.used_reserve == 0 {
            return Ok(());
        }
        // The next one may have a torn page that looks erased, and only these show that.
        for leb in self.reserve().take(table.used_reserve + 1).rev() {
            self.renew(table, leb, End::Fresh)?;
        }
        self.checkpoint(table)?;
        table.used_reserve = 0;
        Ok(())
    }

    /// Gives the reserve up until the next attach, unless it may hold a rescue.
    /// It is the last resort of a volume that has lost too many blocks.
    pub(super) fn donate(&self, table: &mut Table) {
        if table.donated > 0 || table.used_reserve > 0 || self.armed.is_empty() {
            return;
        }
        self.log(format_args!("too many blocks are bad, so safe sync gives up its reserve"));
        self.armed.iter().for_each(PanicSafeWords::clear);
        self.reserve().for_each(|leb| self.remap(table, leb, None));
        table.donated = self.armed.len() as u32;
    }

    fn record_of(&self, leb: Leb) -> Option<&PanicSafeWords<1>> {
        self.armed.get(leb.0.checked_sub(self.flash.superblock.ordinary_blocks())? as usize)
    }

    fn arm(&self, table: &Table, leb: Leb) -> Result<()> {
        if table.donated > 0 {
            return Ok(());
        }
        let peb = self.mapped(leb)?.peb;
        self.record_of(leb).inspect(|record| record.set(&[peb.0.into()]));
        Ok(())
    }

    pub(super) fn is_armed(&self, leb: Leb) -> bool {
        self.record_of(leb).is_some_and(|record| !record.is_clear())
    }

    /// Moves an armed block. Safe sync passes it over meanwhile, for which the reserve has a spare.
    pub(super) fn move_armed(&self, table: &mut Table, leb: Leb, end: End) -> Result<()> {
        self.record_of(leb).inspect(|record| record.clear());
        self.renew(table, leb, end)?;
        self.arm(table, leb)
    }

    fn renew(&self, table: &mut Table, leb: Leb, end: End) -> Result<()> {
        let mut passed = 0;
        loop {
            let peb = self.take(table, end)?;
            if table.donated > 0 {
                table.pool.put_back(end, peb);
                return Ok(());
            }
            let header = table.place(peb, Role::Logical(leb, Tag::Cold), None, end);
            table.buffer.fill(0);
            let mut pages = 0..FIRST_RESERVE_PAGE;
            match pages.try_for_each(|page| self.flash.store_page(table, peb, &header, page)) {
                Err(Error::BlockFailed) => self.disown(table, peb, &mut passed)?,
                written => {
                    written?;
                    table.set_state(peb, State::Closed);
                    self.remap(
                        table,
                        leb,
                        Some(Mapping { peb, tag: Tag::Cold, first_seq: header.first_seq }),
                    );
                    return Ok(());
                }
            }
        }
    }
}
