// SPDX-License-Identifier: GPL-2.0

//! Moving blocks whose bits fade, and reading all blocks now and then to find them.

use super::flash;
use super::pool::End;
use super::table::{State, Table};
use super::{Blocks, Ebm, Wear};
use crate::error::{Error, Result};
use crate::format::BlockHeader;
use crate::mtd::{Mtd, Quality};
use crate::platform::{monotonic_ms, random_u32};
use crate::units::{Leb, Peb};

const HOUR_MS: u64 = 60 * 60 * 1000;
/// The patrol reads the whole volume once in this time.
const PATROL_MS: u64 = 14 * 24 * HOUR_MS;
/// It starts this long after a mount, so that short boots do their share.
const FIRST_PATROL_MS: u64 = 60 * 1000;
/// Scrubbing pauses for an hour, and then twice as long each time, up to this.
const LONGEST_PAUSE_MS: u64 = 7 * 24 * HOUR_MS;
/// A program that reads the chip beside a read-only mount is left in peace for this long.
const READER_MS: u64 = 30 * 1000;

pub(super) struct Flips {
    /// Blocks to move. One that finds no room here is noted by a later read.
    fading: [Option<Leb>; 16],
    unreadable: Option<Leb>,
    /// The last blocks that have lost a page. They are tortured before they are used again.
    lossy: [Option<Peb>; 4],
    paused_until: u64,
    pause_ms: u64,
    fading_reads: u64,
    failed_reads: u64,
    next_patrolled: u32,
    patrol_due: u64,
    /// Blocks left of a patrol that was asked for.
    hurried: u32,
    /// Whether a volume that is not being written is looked after, and from when on.
    minds_read_only: bool,
    read_only_waits_until: u64,
}

impl Flips {
    pub(super) fn new(table: &Table) -> Self {
        Self {
            fading: [None; 16],
            unreadable: None,
            lossy: [None; 4],
            paused_until: 0,
            pause_ms: HOUR_MS,
            fading_reads: 0,
            failed_reads: 0,
            next_patrolled: random_u32() % table.states.len() as u32,
            patrol_due: monotonic_ms() + FIRST_PATROL_MS,
            hurried: 0,
            minds_read_only: false,
            read_only_waits_until: 0,
        }
    }

    pub(super) fn is_fading(&self, leb: Leb) -> bool {
        self.fading.contains(&Some(leb))
    }

    pub(super) fn take_unreadable(&mut self) -> Option<Leb> {
        self.unreadable.take()
    }

    fn note_lossy(&mut self, peb: Peb) {
        self.failed_reads += 1;
        if !self.lossy.contains(&Some(peb)) {
            self.lossy.rotate_right(1);
            self.lossy[0] = Some(peb);
        }
    }

    pub(super) fn take_lossy(&mut self, peb: Peb) -> bool {
        self.lossy.iter_mut().any(|slot| slot.take_if(|it| *it == peb).is_some())
    }

    pub(super) fn forget_lossy(&mut self) {
        self.lossy.fill(None);
    }

    fn is_paused(&self) -> bool {
        monotonic_ms() < self.paused_until
    }

    /// Stops scrubbing for longer each time, and says for how many hours.
    fn pause(&mut self) -> u64 {
        let ms = self.pause_ms;
        self.fading.fill(None);
        (self.paused_until, self.pause_ms) = (monotonic_ms() + ms, (ms * 2).min(LONGEST_PAUSE_MS));
        ms / HOUR_MS
    }

    pub(super) fn add_to(&self, wear: Wear) -> Wear {
        Wear { fading_reads: self.fading_reads, failed_reads: self.failed_reads, ..wear }
    }
}

impl<M: Mtd> Ebm<M> {
    /// Has the background read every block now, rather than over the next weeks.
    pub fn start_patrol(&self) {
        self.flips.lock().hurried = self.flash.superblock.geometry.blocks;
    }

    /// How many blocks that patrol has yet to read.
    pub fn patrol_left(&self) -> u32 {
        self.flips.lock().hurried
    }

    /// Lets [`Blocks::maintain_read_only`] write, or not.
    pub fn allow_read_only_upkeep(&self, is_allowed: bool) {
        self.flips.lock().minds_read_only = is_allowed;
    }

    /// Whether it may. Nothing is written to an unclaimed image, or in a format that is not known.
    pub fn has_read_only_upkeep(&self) -> bool {
        let table = self.table.lock();
        let is_ours = table.marker.is_none() && table.features.unknown().read_only == 0;
        is_ours && self.flips.lock().minds_read_only
    }

    /// Keeps it from writing for a while, once the step that it is in has ended.
    pub fn pause_read_only_upkeep(&self) {
        let _no_step_is_running = self.table.lock();
        self.flips.lock().read_only_waits_until = monotonic_ms() + READER_MS;
    }

    /// How many milliseconds of that pause are left.
    pub fn read_only_pause_ms(&self) -> u64 {
        self.flips.lock().read_only_waits_until.saturating_sub(monotonic_ms())
    }

    /// One step of scrubbing or patrolling. Until a block fades it writes nothing.
    pub(super) fn upkeep_read_only(&self, table: &mut Table) -> bool {
        if self.read_only_pause_ms() > 0 {
            return false;
        }
        let is_paused = self.flips.lock().is_paused();
        let scrubbed = if is_paused { Ok(false) } else { self.scrub_read_only(table) };
        match scrubbed {
            Ok(has_scrubbed) => has_scrubbed || self.patrol(table),
            // The chip may be write-protected until the volume is mounted for writing.
            Err(error) => {
                let hours = self.flips.lock().pause();
                self.log(format_args!("scrubbing pauses for {hours} h: {error}"));
                false
            }
        }
    }

    fn scrub_read_only(&self, table: &mut Table) -> Result<bool> {
        if !table.checkpoint_fades && self.flips.lock().fading.iter().all(Option::is_none) {
            return Ok(false);
        }
        table.check_next_seq()?;
        self.clear_away(table)?;
        self.scrub(table)?;
        if self.flips.lock().fading.iter().all(Option::is_none) {
            self.checkpoint_if_behind(table)?;
        }
        Ok(true)
    }

    pub(super) fn note_read(&self, leb: Leb, peb: Peb, read: Result<Quality>) -> Result<()> {
        match read {
            Ok(Quality::Fading) => {
                let flips = &mut *self.flips.lock();
                flips.fading_reads += 1;
                if !flips.is_paused() && !flips.is_fading(leb) {
                    let free = flips.fading.iter_mut().find(|slot| slot.is_none());
                    free.into_iter().for_each(|slot| *slot = Some(leb));
                }
            }
            Err(Error::Unreadable) => self.flips.lock().note_lossy(peb),
            _ => {}
        }
        read.map(drop)
    }

    /// Moves one fading block, if there is one.
    pub(super) fn scrub(&self, table: &mut Table) -> Result<bool> {
        let fading = self.flips.lock().fading;
        let is_open = |leb| self.mapping(leb).is_some_and(|at| table.state(at.peb) == State::Open);
        let mut ready = fading.iter().enumerate().filter_map(|(slot, leb)| Some((slot, (*leb)?)));
        let Some((slot, leb)) = ready.find(|(_, leb)| !is_open(*leb)) else { return Ok(false) };
        self.flips.lock().fading[slot] = None;
        if self.mapping(leb).is_none() {
            return Ok(true);
        }
        self.relocate(table, leb, End::Fresh)?;
        table.work.scrubs += 1;

        // If even the new copy fades, it is the chip, and moving blocks would only wear it.
        let futile = self.read_block(table, leb, self.mapped(leb)?.peb) == Ok(Quality::Fading);
        let flips = &mut *self.flips.lock();
        if futile {
            let hours = flips.pause();
            self.log(format_args!("fresh blocks fade too; scrubbing pauses for {hours} h"));
        } else {
            flips.pause_ms = HOUR_MS;
        }
        Ok(true)
    }

    /// Reads one block, if that is due.
    pub(super) fn patrol(&self, table: &mut Table) -> bool {
        let blocks = self.flash.superblock.geometry.blocks;
        let mut flips = self.flips.lock();
        if flips.hurried == 0 && monotonic_ms() < flips.patrol_due {
            return false;
        }
        let leb = Leb(flips.next_patrolled);
        flips.next_patrolled = (leb.0 + 1) % blocks;
        flips.patrol_due = monotonic_ms() + PATROL_MS / u64::from(blocks);
        flips.hurried = flips.hurried.saturating_sub(1);
        drop(flips);
        if let Some(mapping) = self.mapping(leb) {
            // Nobody waits for this read, so no failure of it is a reason to stop writing.
            _ = self.note_read(leb, mapping.peb, self.read_block(table, leb, mapping.peb));
        }
        if leb == Leb(0) && !self.flips.lock().is_paused() {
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
            table.checkpoint_fades |= matches!(read, Ok(Quality::Fading) | Err(Error::Unreadable));
        }
    }

    /// Notes an unreadable page that no reader has asked for.
    pub(super) fn note_lost_page(&self, leb: Leb, peb: Peb) {
        let flips = &mut *self.flips.lock();
        flips.note_lossy(peb);
        flips.unreadable = Some(leb);
    }

    /// Reads every page, notes if one is lost, and says whether any of the others fades.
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
        }
        // Nothing else reads the block header, and a mount needs some of those.
        let header = flash::read(&self.flash.mtd, peb, 0, &mut table.buffer[..BlockHeader::SIZE]);
        Ok(if header == Ok(Quality::Fading) { Quality::Fading } else { worst })
    }
}
