// SPDX-License-Identifier: GPL-2.0

//! Changing a volume's size.
//!
//! One checkpoint makes the change. Each block that is taken has the size of the moment in its
//! header, so the newest logical block or whole checkpoint tells which size holds. The leading
//! blocks get [`Features::RESIZED`] before the change, and the new size after it, which spares later
//! mounts the search.

use super::checkpoint::most_blocks;
use super::flash::{earlier_erases, Flash, Found};
use super::load::Checkpoint;
use super::pool::End;
use super::table::{State, Table};
use super::{Ebm, Reserve};
use crate::error::{Error, Refusal, Result};
use crate::format::{Features, MapHeader, Role, Superblock};
use crate::mtd::Mtd;
use crate::panic_safe::PanicSafeWords;
use crate::platform::yield_now;
use crate::units::{Peb, Seq};

impl<M: Mtd> Flash<M> {
    /// Takes on the size that holds, and says whether that is another. It refuses a smaller device.
    #[inline(never)]
    pub(super) fn take_newest_size(&mut self) -> Result<bool> {
        let (before, found) = (self.superblock, self.mtd.geometry().blocks);
        if before.features.contains(Features::RESIZED) {
            self.superblock.geometry.blocks = before.geometry.blocks.min(found);
            self.superblock = self.newest_size()?.unwrap_or(before);
        }
        match self.superblock.geometry.blocks {
            needed if needed > found => Err(Refusal::CutOff { found, needed }.into()),
            _ => Ok(self.superblock != before),
        }
    }

    fn newest_size(&self) -> Result<Option<Superblock>> {
        let (mut end, mut newest) = (self.superblock.geometry.blocks, None::<(Seq, Superblock)>);
        for peb in (0..self.mtd.geometry().blocks).map(Peb) {
            yield_now();
            if peb.0 >= end {
                break;
            }
            let placed = match self.map_header_of_any(peb)? {
                (Found::Header(header), _) => Some(header),
                (_, true) => continue,
                (_, false) => None,
            };
            let Some(first) = self.own_header(peb)? else { continue };
            let sized =
                Superblock { features: self.superblock.features, ..first.header.superblock };
            end = end.max(sized.geometry.blocks);
            let Some(placed) = placed.filter(|it| newest.is_none_or(|(seq, _)| it.seq >= seq))
            else {
                continue;
            };
            if self.settles_size(peb, placed, sized)? {
                newest = Some((placed.seq, sized));
            }
        }
        Ok(newest.map(|(_, superblock)| superblock))
    }

    fn settles_size(&self, peb: Peb, placed: MapHeader, sized: Superblock) -> Result<bool> {
        Ok(match placed.role {
            Role::Logical(..) => true,
            // The rest of it may lie past the device's end.
            Role::Anchor if sized.geometry.blocks > self.mtd.geometry().blocks => true,
            Role::Anchor => {
                Checkpoint::read(&Flash::new(&self.mtd, sized), peb, placed.seq)?.is_some()
            }
            Role::Body | Role::Marker(_) => false,
        })
    }
}

impl<M: Mtd> Ebm<M> {
    /// The device.
    pub fn mtd(&self) -> &M {
        &self.flash.mtd
    }

    /// How many of the device's first `blocks` are bad.
    pub fn bad_among(&self, blocks: u32) -> Result<u32> {
        let table = self.table.lock();
        let is_bad = |peb: Peb| match table.states.get(peb.index()) {
            Some(state) => Ok(state.is_bad()),
            None => self.flash.mtd.is_bad(peb),
        };
        (0..blocks).map(|peb| is_bad(Peb(peb)).map(u32::from)).sum()
    }

    /// Shows the volume with the size of `larger`, which it gets when writing starts. The reserve
    /// gets other logical blocks, so it must hold no rescue.
    pub fn extend(&mut self, larger: Superblock) -> Result<()> {
        let (old, geometry) = (self.flash.superblock.geometry.blocks, larger.geometry);
        self.map.write().extend(geometry.blocks)?;
        let table = &mut *self.table.lock();
        table.extend(geometry.blocks, most_blocks(geometry))?;
        for peb in (old..geometry.blocks).map(Peb) {
            if self.flash.mtd.is_bad(peb)? {
                table.set_state(peb, State::Bad);
            }
        }
        self.flash.superblock = larger;
        Ok(())
    }

    /// Grows the volume if it was extended, and finishes a resize that a power cut has stopped.
    pub(super) fn finish_resize(&self, table: &mut Table) -> Result<()> {
        let (old, new) = (table.stored.geometry.blocks, self.flash.superblock.geometry.blocks);
        if old < new {
            self.flash.mtd.log(format_args!("the volume grows from {old} to {new} blocks"));
            self.announce_resize(table)?;
            self.clear_new_blocks(table)?;
            // The next checkpoint must start in a block that a mount of the old size looks at.
            self.checkpoint(table)?;
            self.switch_size(table, self.flash.superblock)?;
        }
        if table.features.contains(Features::RESIZED) {
            self.update_leading_headers(table)?;
        }
        Ok(())
    }

    /// Gives the volume the size of `smaller`. Its user has left the logical blocks that it lacks.
    /// Nothing may be written afterwards.
    pub fn cut_down(&self, smaller: Superblock) -> Result<()> {
        let (table, blocks) = (&mut *self.table.lock(), smaller.geometry.blocks);
        self.armed.iter().for_each(PanicSafeWords::clear);
        self.reserve().for_each(|leb| self.remap(table, leb, None));
        if self.map.read().rows().skip(smaller.ordinary_blocks() as usize).any(|it| it.1.is_some())
        {
            return Err(Error::NoSpace);
        }
        self.announce_resize(table)?;
        table.usable = blocks;
        self.checkpoint(table)?;
        let lowest_from = |first: u32| {
            let map = self.map.read();
            let found = map.rows().find(|(_, it)| it.is_some_and(|it| it.peb.0 >= first));
            found.map(|(leb, _)| leb)
        };
        while let Some(leb) = lowest_from(blocks) {
            self.relocate(table, leb, End::Fresh)?;
        }
        self.switch_size(table, smaller)?;
        // The checkpoint must not be the only block that has the new size.
        self.relocate(table, lowest_from(0).ok_or(Error::Invalid)?, End::Fresh)?;
        self.update_leading_headers(table)?;
        self.checkpoint_if_far(table)
    }

    fn announce_resize(&self, table: &mut Table) -> Result<()> {
        table.features = table.features | Features::RESIZED;
        self.update_leading_headers(table)
    }

    fn switch_size(&self, table: &mut Table, to: Superblock) -> Result<()> {
        (table.stored, table.usable) = (to, to.geometry.blocks);
        table.forget_erased();
        self.checkpoint(table)
    }

    /// The blocks past the end may hold anything, even an earlier life of this volume. Unless they all
    /// look unused they are erased, those that look so too, since an earlier try may have been cut there.
    fn clear_new_blocks(&self, table: &mut Table) -> Result<()> {
        let (new, mut has_leftovers) = (self.flash.pebs().skip(table.usable as usize), false);
        for peb in new.clone() {
            yield_now();
            if !table.state(peb).is_bad() {
                table.learn_erases(peb, earlier_erases(&self.flash.mtd, peb)?);
                has_leftovers = has_leftovers || self.flash.map_header(peb)? != Found::Blank;
            }
        }
        for peb in new.filter(|_| has_leftovers) {
            yield_now();
            if !table.state(peb).is_bad() && !self.erase(table, peb)? {
                table.set_state(peb, State::Bad);
            }
        }
        Ok(())
    }
}
