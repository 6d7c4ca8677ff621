// SPDX-License-Identifier: GPL-2.0

//! What follows a failed program or erase.
//!
//! The error may come from the bus, a timeout or the write-protect pin as well as from the block.
//! So the block is tortured, and retired only if it keeps failing while another block passes. While
//! that fails too, the writer waits. It moves on to the next block of the pool only after a
//! checkpoint, since a mount could not tell the failed one from an unused one: a bad mark may be
//! gone at the next boot.

use super::flash::{self, is_blank, patiently, Found, TRIES};
use super::pool::End;
use super::table::{State, Table};
use super::{BlockRead, Ebm};
use crate::error::{Error, Result};
use crate::format::{Features, MapHeader, Role};
use crate::mtd::{Medium, Mtd};
use crate::units::Peb;

/// A defect fails at the same step each time, which a noisy bus seldom does so often.
const SAME_FAILURES: u32 = 3;
/// A block that has so many of the failures in the log is retired, even if it passes.
const MOST_LOGGED: usize = 5;
/// A write is given up once it has failed in so many sound blocks.
const MOST_PASSED: u32 = 16;
/// The pattern leaves out this much of the first page, so that a mount finds no header there.
const HEADER_ROOM: usize = 512;
/// The successor serves for comparison this often before other blocks are disturbed.
const TRIES_OF_THE_SUCCESSOR: usize = 4;
/// So many blocks at each end of the pool are erased before use once a block has turned out bad.
const DISTRUSTED: usize = 4;

/// Where a block failed its torture.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Erase,
    Page(u32),
}

impl<M: Mtd> Ebm<M> {
    /// Logs a failure, in the kernel's log and for the next checkpoint.
    pub(super) fn note_failure(&self, table: &mut Table, peb: Peb) {
        self.flash.mtd.log(format_args!("a program or erase of block {peb} failed"));
        table.failures.push(peb);
        table.features = table.features | Features::FAILURE_LOG;
        table.needs_checkpoint = true;
    }

    /// Deals with a block that failed just after it was taken. `passed` counts the blocks before it
    /// that failed this same write and then passed their test.
    pub(super) fn take_back(&self, table: &mut Table, peb: Peb, passed: &mut u32) -> Result<()> {
        // A write that fails wherever it goes says nothing against one block.
        if *passed == 0 {
            self.note_failure(table, peb);
        }
        table.needs_checkpoint = true;
        *passed += u32::from(self.test(table, peb)?);
        if *passed > MOST_PASSED {
            self.flash.mtd.log(format_args!("a write fails in every block, though they are sound"));
            return Err(Error::Device);
        }
        Ok(())
    }

    /// The same for one that may have a whole map header, and nothing else to show that it failed.
    /// Until a checkpoint says otherwise, a mount would map it even after half an erase.
    pub(super) fn disown(&self, table: &mut Table, peb: Peb, passed: &mut u32) -> Result<()> {
        self.checkpoint_without(table, peb)?;
        self.take_back(table, peb, passed)
    }

    /// Writes a checkpoint that has a block neither mapped nor in the pool, so that no mount trusts
    /// what a test leaves of it. The next checkpoint takes it back.
    pub(super) fn checkpoint_without(&self, table: &mut Table, peb: Peb) -> Result<()> {
        // Used and yet unmapped, which also tells a mount that this checkpoint has to stay.
        table.set_state(peb, State::Closed);
        let written = self.checkpoint(table);
        table.set_state(peb, State::Suspect);
        table.needs_checkpoint = true;
        written
    }

    /// Erases the blocks that an earlier mount has disowned. A scan would map them, and the checkpoint
    /// that disowns them may be unstable. So they go under the cover of another such checkpoint.
    /// A bad one cannot be erased, and only calls for that checkpoint.
    pub(super) fn erase_disowned(&self, table: &mut Table) -> Result<()> {
        // One that is closed is left from a try that failed.
        let is_unmapped = |table: &Table, peb| match table.state(peb) {
            State::Closed => self.map.read().rows().all(|row| row.1.is_none_or(|it| it.peb != peb)),
            state => state == State::Held,
        };
        // A block that was taken since shows that the checkpoint was finished.
        let (may_be_unstable, mut has_any) = (table.pool.taken() == 0, false);
        for index in 0..table.unerased.len() {
            let peb = table.unerased[index];
            if table.state(peb).is_bad() {
                table.needs_checkpoint |= may_be_unstable && self.would_be_mapped(peb)?;
            } else if is_unmapped(table, peb) && self.would_be_mapped(peb)? {
                table.set_state(peb, State::Closed);
                has_any = true;
            }
        }
        if has_any {
            self.checkpoint(table)?;
            table.needs_checkpoint = true;
        }
        for index in (0..table.unerased.len()).filter(|_| has_any) {
            let peb = table.unerased[index];
            if table.state(peb) == State::Closed && is_unmapped(table, peb) {
                table.set_state(peb, State::Suspect);
                self.erase(table, peb)?;
            }
        }
        Ok(())
    }

    /// Whether a block's header names content that the map does not have, or may yet turn to.
    fn would_be_mapped(&self, peb: Peb) -> Result<bool> {
        Ok(match patiently(&self.flash.mtd, || self.flash.map_header_of_any(peb))?.0 {
            Found::Header(MapHeader { role: Role::Logical(leb, _), first_seq, .. }) => {
                self.mapping(leb).is_none_or(|it| it.first_seq != first_seq)
            }
            other => other == Found::Garbage,
        })
    }

    /// Decides about an unused block that has failed. Says whether it is erased now, or else bad.
    pub(super) fn test(&self, table: &mut Table, peb: Peb) -> Result<bool> {
        // UBI puts other flash behind the block, and tests the old itself.
        if self.flash.mtd.medium() == Medium::Ubi {
            return self.flash.renew(table, peb).map(|()| true);
        }
        let (mut last, mut same, mut alone, mut misses) = (None, 0, 0, 0);
        for round in 0..TRIES {
            if self.give_up_if_called_bad(table, peb)? {
                return Ok(false);
            }
            let Some(step) = self.torture(table, peb, round)? else {
                let is_sound = table.failures.count(peb) < MOST_LOGGED;
                if !is_sound {
                    self.retire(table, peb)?;
                }
                return Ok(is_sound);
            };
            if self.another_block_passes(table, peb, misses)? {
                same = if last.replace(step) == Some(step) { same + 1 } else { 1 };
                alone += 1;
            } else {
                (last, misses) = (None, misses + 1);
                flash::back_off(&self.flash.mtd, round);
            }
            if same == SAME_FAILURES || alone > TRIES / 2 {
                return self.retire(table, peb).map(|()| false);
            }
        }
        self.flash.mtd.log(format_args!("every block fails, so none is marked bad"));
        Err(Error::Device)
    }

    /// Sets an unused block aside if the driver would not erase it, and says whether it did.
    pub(super) fn give_up_if_called_bad(&self, table: &mut Table, peb: Peb) -> Result<bool> {
        let is_bad = patiently(&self.flash.mtd, || self.flash.mtd.is_bad(peb))?;
        if is_bad {
            self.give_up(table, peb, State::CalledBad)?;
        }
        Ok(is_bad)
    }

    fn retire(&self, table: &mut Table, peb: Peb) -> Result<()> {
        self.flash.mtd.log(format_args!("block {peb} failed and is now marked bad"));
        // The mark is for flashers and boot loaders. The volume goes by its checkpoint.
        _ = self.flash.mtd.mark_bad(peb);
        self.give_up(table, peb, State::Bad)
    }

    fn give_up(&self, table: &mut Table, peb: Peb, state: State) -> Result<()> {
        table.set_state(peb, state);
        table.needs_checkpoint = true;
        // Half a copy may stay readable here for good. A later number would make it count, so the
        // checkpoint takes the same one, and a whole copy follows to outdate it.
        if let Some(copy) = table.unfinished.take_if(|copy| copy.peb == peb) {
            table.next_seq = copy.seq;
        }
        self.distrust_next_blocks(table)
    }

    /// An earlier mount may have met the same bad block, gone on to the next ones of the pool, and
    /// lost power there. A block that takes no change cannot show that.
    fn distrust_next_blocks(&self, table: &mut Table) -> Result<()> {
        // No earlier mount has known the pool of this mount's own checkpoint. Erasing its blocks out
        // of turn would do harm, since the next mount would not know to distrust them.
        if table.work.checkpoints > 0 {
            return Ok(());
        }
        for (end, skip) in [End::Fresh, End::Worn]
            .into_iter()
            .flat_map(|end| (0..DISTRUSTED).map(move |skip| (end, skip)))
        {
            let is_trusted = |peb: &Peb| matches!(table.state(*peb), State::Free | State::Dirty);
            if let Some(peb) = table.pool.peek(end, skip).filter(is_trusted) {
                let stored = patiently(&self.flash.mtd, || self.flash.stored_erases(peb))?;
                table.learn_erases(peb, stored);
                table.set_state(peb, State::Suspect);
            }
        }
        Ok(())
    }

    /// Copies again what a bad block has half a copy of. Without a checkpoint, a scan would take
    /// that half for the newest.
    pub(super) fn outdate_half_copies(&self, table: &mut Table) -> Result<()> {
        let header_of = |peb| patiently(&self.flash.mtd, || self.flash.map_header_of_any(peb));
        while let Some(peb) = table.unerased.pop() {
            let (Found::Header(half), _) = header_of(peb)? else { continue };
            let Role::Logical(leb, _) = half.role else { continue };
            let Some(whole) = self.mapping(leb).filter(|it| it.first_seq == half.first_seq) else {
                continue;
            };
            if !matches!(header_of(whole.peb)?, (Found::Header(it), _) if it.seq >= half.seq) {
                self.relocate(table, leb, End::Fresh)?;
                self.checkpoint(table)?;
            }
        }
        Ok(())
    }

    /// Tortures a block for comparison. The choice moves on with `misses`, since it may be bad too.
    fn another_block_passes(&self, table: &mut Table, failed: Peb, misses: usize) -> Result<bool> {
        let is_fit = |peb: &Peb| *peb != failed && table.state(*peb).is_unused();
        let next = |end| (0..).map_while(|skip| table.pool.peek(end, skip)).find(is_fit);
        let ends = [End::Fresh, End::Worn].map(next);
        // After a power cut in one of these, a mount knows to erase it again.
        let mut first = [table.successor; TRIES_OF_THE_SUCCESSOR + 2];
        first[TRIES_OF_THE_SUCCESSOR..].copy_from_slice(&ends);
        let is_safe = |peb: &Peb| !table.checkpointed || table.state(*peb) == State::Dirty;
        let others = table.usable_pebs().filter(is_safe);
        let fit = first.into_iter().flatten().chain(others).filter(is_fit);
        let Some(peb) = fit.cycle().nth(misses) else { return Ok(false) };
        if self.give_up_if_called_bad(table, peb)? {
            return Ok(false);
        }
        let stored = patiently(&self.flash.mtd, || self.flash.stored_erases(peb))?;
        let is_next = table.successor == Some(peb) || ends.contains(&Some(peb));
        if table.checkpointed && !is_next && table.note_if_erased(peb, stored) {
            return Ok(false);
        }
        table.learn_erases(peb, stored);
        Ok(self.torture(table, peb, 0)?.is_none())
    }

    /// Erases a block, programs each page and reads it back, and erases it for use.
    fn torture(&self, table: &mut Table, peb: Peb, round: usize) -> Result<Option<Step>> {
        table.set_state(peb, State::Suspect);
        // A mount scans once the successor has been erased, until there is a new checkpoint.
        table.needs_checkpoint |= table.successor == Some(peb);
        let mut step = Step::Erase;
        let tortured = self.flash.erase(table, peb).and_then(|()| {
            for page in 0..self.flash.superblock.geometry.pages_per_block() {
                step = Step::Page(page);
                self.torture_page(table, peb, page, round)?;
            }
            step = Step::Erase;
            self.flash.renew(table, peb)
        });
        match tortured {
            Err(Error::BlockFailed) => Ok(Some(step)),
            tortured => tortured.map(|()| None),
        }
    }

    fn torture_page(&self, table: &mut Table, peb: Peb, page: u32, round: usize) -> Result<()> {
        // A marginal bus may pass a constant. Every other round turns each bit over.
        let pattern = |at: usize| {
            (at as u8).wrapping_mul(167) ^ if round.is_multiple_of(2) { 0x5a } else { 0xa5 }
        };
        let (mtd, bytes) = (&self.flash.mtd, &mut table.buffer[..]);
        let (offset, start) = (page * bytes.len() as u32, if page == 0 { HEADER_ROOM } else { 0 });
        // Some drivers fail an erased page for one flipped bit.
        let read = flash::read(mtd, peb, offset, bytes);
        if !(matches!(read, Ok(_) | Err(Error::Unreadable)) && is_blank(bytes)) {
            return Err(Error::BlockFailed);
        }
        bytes
            .iter_mut()
            .enumerate()
            .for_each(|(at, it)| *it = if at < start { 0xff } else { pattern(at) });
        table.work.programs += 1;
        mtd.program(peb, offset, bytes)?;
        bytes.fill(0);
        let is_same = flash::read(mtd, peb, offset, bytes).is_ok()
            && bytes.iter().enumerate().skip(start).all(|(at, it)| *it == pattern(at));
        is_same.then_some(()).ok_or(Error::BlockFailed)
    }
}
