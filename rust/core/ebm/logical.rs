// SPDX-License-Identifier: GPL-2.0

//! Reading and writing logical blocks.

use super::blocks::{BlockRead, BlockWrite, Supply};
use super::checkpoint::capacity;
use super::flash::Found;
use super::layout::Layout;
use super::manager::Ebm;
use super::pool::End;
use super::table::{State, Table, Wear};
use crate::error::{Error, Place, Result};
use crate::format::checkpoint::Mapping;
use crate::format::{Features, OwnSecret, Role, Superblock, Tag};
use crate::mtd::Mtd;
use crate::units::{Address, Ino, Leb};
use core::fmt;

impl<M: Mtd> BlockRead for Ebm<M> {
    fn superblock(&self) -> &Superblock {
        &self.flash.superblock
    }

    fn features(&self) -> Features {
        self.table.lock().features
    }

    fn own_secret(&self) -> Option<OwnSecret> {
        self.own_secret.get()
    }

    fn mapping(&self, leb: Leb) -> Option<Mapping> {
        self.map.read().get(leb)
    }

    fn each_mapping(&self, mut visit: impl FnMut(Leb, Mapping)) {
        let map = self.map.read();
        map.rows().filter_map(|(leb, it)| Some((leb, it?))).for_each(|(leb, it)| visit(leb, it));
    }

    fn read(&self, at: Address, mut bytes: &mut [u8]) -> Result<()> {
        if u64::from(at.offset) + bytes.len() as u64 > self.flash.layout.bytes().into() {
            return Err(Error::Corrupt("an address past the end of a block", Place::At(at)));
        }
        let mut offset = at.offset;
        while !bytes.is_empty() {
            let len = bytes.len().min(self.flash.layout.longest_read(offset) as usize);
            let (piece, rest) = bytes.split_at_mut(len);
            let map = self.map.read();
            let mapping = map.get(at.leb).ok_or(Error::Unreadable)?;
            self.note_read(at.leb, mapping.peb, self.flash.read(mapping.peb, offset, piece))?;
            (offset, bytes) = (offset + len as u32, rest);
        }
        Ok(())
    }

    fn has_sound_headers(&self, leb: Leb, pages: u32) -> Result<bool> {
        let map = self.map.read();
        let Some(Mapping { peb, tag, first_seq }) = map.get(leb) else { return Ok(pages == 0) };
        if self.flash.block_header(peb)?.is_none() {
            self.log(format_args!("the header of block {peb} is damaged, which does no harm"));
        }
        for page in 0..pages.min(Layout::HEADED_PAGES) {
            match self.flash.map_header_in(peb, page)? {
                Found::Header(it)
                    if (it.role, it.first_seq) == (Role::Logical(leb, tag), first_seq) => {}
                _ => return Ok(false),
            }
        }
        Ok(true)
    }

    fn has_checkpoint(&self) -> bool {
        let table = self.table.lock();
        table.checkpointed || table.marker.is_some()
    }

    fn wear(&self) -> Wear {
        let wear = self.table.lock().wear(self.flash.superblock.bad_reserve);
        self.read_errors.lock().add_to(wear)
    }

    fn log(&self, message: fmt::Arguments<'_>) {
        self.flash.mtd.log(message);
    }
}

impl<M: Mtd> BlockWrite for Ebm<M> {
    fn supply(&self) -> Supply {
        let bad_reserve = self.superblock().bad_reserve;
        let Table { bad, donated, next_seq, .. } = *self.table.lock();
        let is_worn_out = bad > bad_reserve;
        // A tight volume that has lost a block could not commit without the one for copies.
        let donated = donated + u32::from(is_worn_out && self.superblock().is_tight());
        let capacity = capacity(self.superblock(), bad) + donated;
        Supply { capacity, donated, is_worn_out, next_seq }
    }

    fn start_writing(&self) -> Result<()> {
        let table = &mut *self.table.lock();
        table.check_next_seq()?;
        // What a power cut has torn is no sign of a weak block.
        self.read_errors.lock().forget_lossy();
        self.claim(table)?;
        self.replace_lost_secret(table)?;
        self.clear_away(table)?;
        if table.reserve_is_void {
            self.clear_used(table)?;
        }
        self.finish_resize(table)
    }

    fn stop_writing(&self) -> Result<()> {
        self.checkpoint_if_far(&mut self.table.lock())
    }

    fn write_page(&self, leb: Leb, tag: Tag, page: u32, bytes: &[u8]) -> Result<()> {
        let table = &mut *self.table.lock();
        if page == 0 {
            return self.stack.run(|| self.open(table, leb, tag, bytes));
        }
        let Mapping { peb, tag, first_seq } = self.mapped(leb)?;
        let header = table.header(peb, Role::Logical(leb, tag), first_seq);
        match self.flash.write_page(table, peb, &header, page, bytes) {
            Err(Error::BlockFailed) => {
                self.stack.run(|| self.replace_failed(table, leb, page, bytes))
            }
            written => written,
        }
    }

    fn close(&self, leb: Leb) {
        let mut table = self.table.lock();
        if let Some(mapping) = self.mapping(leb) {
            table.set_state(mapping.peb, State::Closed);
        }
    }

    fn replace_last_page(&self, leb: Leb, last_page: u32, bytes: &[u8]) -> Result<()> {
        let table = &mut *self.table.lock();
        self.copy(table, leb, End::Fresh, last_page, Some(bytes), State::Closed)
    }

    fn reopen(&self, leb: Leb, pages: u32) -> Result<()> {
        let Some(last_page) = pages.checked_sub(1) else { return Ok(()) };
        self.copy(&mut self.table.lock(), leb, End::Fresh, last_page, None, State::Open)
    }

    fn confirm_copy(&self) -> Result<()> {
        self.checkpoint(&mut self.table.lock())
    }

    fn unmap(&self, leb: Leb) {
        self.remap(&mut self.table.lock(), leb, None);
    }

    fn refill_free_pool(&self) -> Result<()> {
        let table = &mut *self.table.lock();
        if self.pool_needs_refill(table) {
            self.checkpoint(table)?;
        }
        Ok(())
    }

    fn add_features(&self, features: Features, last_ino: Ino) -> Result<()> {
        self.gain(&mut self.table.lock(), features, last_ino)
    }

    fn donate_reserve(&self) {
        self.donate(&mut self.table.lock());
    }
}

impl<M: Mtd> Ebm<M> {
    /// Moves an open block to other flash, with the page that could not be programmed.
    fn replace_failed(&self, table: &mut Table, leb: Leb, page: u32, bytes: &[u8]) -> Result<()> {
        let peb = self.mapped(leb)?.peb;
        self.copy(table, leb, End::Fresh, page, Some(bytes), State::Open)?;
        self.note_failure(table, peb);
        // The copy counts, and the block may be erased, only after a checkpoint.
        self.checkpoint_without(table, peb)?;
        self.test(table, peb).map(drop)
    }

    fn open(&self, table: &mut Table, leb: Leb, tag: Tag, bytes: &[u8]) -> Result<()> {
        self.level_in_turn(table)?;
        let mut passed = 0;
        loop {
            let peb = self.take(table, End::Fresh)?;
            let header = table.place(peb, Role::Logical(leb, tag), None, End::Fresh);
            match self.flash.write_page(table, peb, &header, 0, bytes) {
                Err(Error::BlockFailed) => self.disown(table, peb, &mut passed)?,
                written => {
                    written?;
                    table.set_state(peb, State::Open);
                    self.remap(table, leb, Some(Mapping { peb, tag, first_seq: header.first_seq }));
                    return Ok(());
                }
            }
        }
    }
}
