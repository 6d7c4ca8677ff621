// SPDX-License-Identifier: GPL-2.0

//! Scrubbing, which moves a block once its reads need much error correction, and the patrol, which
//! reads all blocks now and then to find such ones.

use super::flash;
use super::pool::End;
use super::read_errors::HOUR_MS;
use super::table::{State, Table};
use super::{BlockRead, Ebm, Upkeep};
use crate::error::{Error, Result};
use crate::format::BlockHeader;
use crate::mtd::{Medium, Mtd, Quality};
use crate::platform::monotonic_ms;
use crate::units::{Leb, Peb};

/// The patrol reads the whole volume once in this time.
const PATROL_MS: u64 = 14 * 24 * HOUR_MS;
/// A program that reads the chip beside a read-only mount is left in peace for this long.
const READER_MS: u64 = 30 * 1000;

impl<M: Mtd> Upkeep for Ebm<M> {
    fn maintain(&self, idle: bool) -> Result<bool> {
        let table = &mut *self.table.lock();
        Ok(self.scrub(table)?
            || self.level(table)?
            || (idle && (self.checkpoint_if_behind(table)? || self.erase_ahead(table)?))
            || self.patrol(table))
    }

    fn maintain_read_only(&self) -> bool {
        self.has_read_only_upkeep() && self.upkeep_read_only(&mut self.table.lock())
    }

    fn needs_scrubbing(&self, leb: Leb) -> bool {
        self.read_errors.lock().needs_scrubbing(leb)
    }

    fn take_unreadable(&self) -> Option<Leb> {
        self.read_errors.lock().take_unreadable()
    }
}

impl<M: Mtd> Ebm<M> {
    /// Has the background read every block now, rather than over the next weeks.
    pub fn start_patrol(&self) {
        self.read_errors.lock().hurried = self.flash.superblock.geometry.blocks;
    }

    /// How many blocks that patrol has yet to read.
    pub fn patrol_left(&self) -> u32 {
        self.read_errors.lock().hurried
    }

    /// Lets [`Upkeep::maintain_read_only`] write, or not.
    pub fn allow_read_only_upkeep(&self, is_allowed: bool) {
        self.read_errors.lock().minds_read_only = is_allowed;
    }

    /// Whether it may. Nothing is written to an unclaimed image, or in a format that is not known.
    pub fn has_read_only_upkeep(&self) -> bool {
        let table = self.table.lock();
        let is_ours = table.marker.is_none() && table.features.unknown().read_only == 0;
        is_ours && self.read_errors.lock().minds_read_only
    }

    /// Keeps it from writing for a while, once the step that it is in has ended.
    pub fn pause_read_only_upkeep(&self) {
        let _no_step_is_running = self.table.lock();
        self.read_errors.lock().read_only_waits_until = monotonic_ms() + READER_MS;
    }

    /// How many milliseconds of that pause are left.
    pub fn read_only_pause_ms(&self) -> u64 {
        self.read_errors.lock().read_only_waits_until.saturating_sub(monotonic_ms())
    }

    /// One step of scrubbing or patrolling. Until a block needs scrubbing it writes nothing.
    pub(super) fn upkeep_read_only(&self, table: &mut Table) -> bool {
        if self.read_only_pause_ms() > 0 {
            return false;
        }
        let is_paused = self.read_errors.lock().is_paused();
        let scrubbed = if is_paused { Ok(false) } else { self.scrub_read_only(table) };
        match scrubbed {
            Ok(has_scrubbed) => has_scrubbed || self.patrol(table),
            // The chip may be write-protected until the volume is mounted for writing.
            Err(error) => {
                let hours = self.read_errors.lock().pause();
                self.log(format_args!("scrubbing pauses for {hours} h: {error}"));
                false
            }
        }
    }

    fn scrub_read_only(&self, table: &mut Table) -> Result<bool> {
        if !table.checkpoint_needs_scrubbing
            && self.read_errors.lock().to_scrub.iter().all(Option::is_none)
        {
            return Ok(false);
        }
        table.check_next_seq()?;
        self.clear_away(table)?;
        self.scrub(table)?;
        if self.read_errors.lock().to_scrub.iter().all(Option::is_none) {
            self.checkpoint_if_behind(table)?;
        }
        Ok(true)
    }

    pub(super) fn note_read(&self, leb: Leb, peb: Peb, read: Result<Quality>) -> Result<()> {
        match read {
            Ok(Quality::NeedsScrubbing) => {
                let read_errors = &mut *self.read_errors.lock();
                read_errors.fading_reads += 1;
                if !read_errors.is_paused() && !read_errors.needs_scrubbing(leb) {
                    let free = read_errors.to_scrub.iter_mut().find(|slot| slot.is_none());
                    free.into_iter().for_each(|slot| *slot = Some(leb));
                }
            }
            Err(Error::Unreadable) => self.read_errors.lock().note_lossy(peb),
            _ => {}
        }
        read.map(drop)
    }

    /// Moves one block that needs scrubbing, if there is one.
    pub(super) fn scrub(&self, table: &mut Table) -> Result<bool> {
        let to_scrub = self.read_errors.lock().to_scrub;
        let is_open = |leb| self.mapping(leb).is_some_and(|at| table.state(at.peb) == State::Open);
        let mut ready = to_scrub.iter().enumerate().filter_map(|(slot, leb)| Some((slot, (*leb)?)));
        let Some((slot, leb)) = ready.find(|(_, leb)| !is_open(*leb)) else { return Ok(false) };
        self.read_errors.lock().to_scrub[slot] = None;
        if self.mapping(leb).is_none() {
            return Ok(true);
        }
        self.relocate(table, leb, End::Fresh)?;
        table.work.scrubs += 1;

        // If even the new copy needs scrubbing, the chip is at fault, and moving blocks would only wear it.
        let futile =
            self.read_block(table, leb, self.mapped(leb)?.peb) == Ok(Quality::NeedsScrubbing);
        let read_errors = &mut *self.read_errors.lock();
        if futile {
            let hours = read_errors.pause();
            self.log(format_args!(
                "fresh blocks need scrubbing too; scrubbing pauses for {hours} h"
            ));
        } else {
            read_errors.pause_ms = HOUR_MS;
        }
        Ok(true)
    }

    /// Reads one block, if that is due.
    pub(super) fn patrol(&self, table: &mut Table) -> bool {
        let blocks = self.flash.superblock.geometry.blocks;
        let mut read_errors = self.read_errors.lock();
        if read_errors.hurried == 0 && monotonic_ms() < read_errors.patrol_due {
            return false;
        }
        let leb = Leb(read_errors.next_patrolled);
        read_errors.next_patrolled = (leb.0 + 1) % blocks;
        read_errors.patrol_due = monotonic_ms() + PATROL_MS / u64::from(blocks);
        read_errors.hurried = read_errors.hurried.saturating_sub(1);
        drop(read_errors);
        if let Some(mapping) = self.mapping(leb) {
            // Nobody waits for this read, so no failure of it is a reason to stop writing.
            _ = self.note_read(leb, mapping.peb, self.read_block(table, leb, mapping.peb));
        }
        if leb == Leb(0) && !self.read_errors.lock().is_paused() {
            self.patrol_checkpoint(table);
        }
        true
    }

    /// Reads the anchor, which alone knows the bad blocks that have lost their marks.
    fn patrol_checkpoint(&self, table: &mut Table) {
        let anchor = self.flash.pebs().find(|peb| table.state(*peb) == State::Anchor);
        let Some(anchor) = anchor.filter(|_| table.checkpointed) else { return };
        for page in 0..self.flash.layout.pages {
            let read = self.flash.read_page(table, anchor, page);
            table.checkpoint_needs_scrubbing |=
                matches!(read, Ok(Quality::NeedsScrubbing) | Err(Error::Unreadable));
        }
    }

    /// Notes an unreadable page that no reader has asked for.
    pub(super) fn note_lost_page(&self, leb: Leb, peb: Peb) {
        let read_errors = &mut *self.read_errors.lock();
        read_errors.note_lossy(peb);
        read_errors.unreadable = Some(leb);
    }

    /// Reads every page, notes if one is lost, and says whether the block needs scrubbing.
    fn read_block(&self, table: &mut Table, leb: Leb, peb: Peb) -> Result<Quality> {
        let (mut worst, mut has_lost_page) = (Quality::Good, false);
        for page in 0..self.flash.layout.pages {
            match self.flash.read_page(table, peb, page) {
                Ok(Quality::Good) => {}
                Err(Error::Unreadable) => has_lost_page = true,
                other => worst = other?,
            }
        }
        if has_lost_page {
            self.note_lost_page(leb, peb);
            // UBI can neither scrub nor level such a block, and stops writing once it has met many.
            if self.flash.mtd.medium() == Medium::Ubi {
                return Ok(Quality::NeedsScrubbing);
            }
        }
        // Nothing else reads the block header, and a mount needs some of those.
        let header = flash::read(&self.flash.mtd, peb, 0, &mut table.buffer[..BlockHeader::SIZE]);
        Ok(if header == Ok(Quality::NeedsScrubbing) { Quality::NeedsScrubbing } else { worst })
    }
}
