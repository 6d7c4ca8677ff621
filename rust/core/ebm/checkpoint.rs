// SPDX-License-Identifier: GPL-2.0

//! Writing a checkpoint.
//!
//! It starts in the successor, which the last checkpoint kept out of the pool, and goes on in
//! blocks from the pool. The old anchor is erased before the new pool is used. A mount that cannot
//! read the newest checkpoint, or finds that its successor has been touched, scans.

use super::pool::End;
use super::table::{Map, State, Table};
use super::{Ebm, Layout, Mapping};
use crate::error::{Error, Result};
use crate::format::checkpoint::{Class, PebRow, MAX_ROWS};
use crate::format::{Features, MapHeader, Role, Superblock};
use crate::mtd::Mtd;
use crate::units::{Geometry, Peb, Seq};

/// A mount looks for the anchor among this many first blocks.
pub(super) const ANCHOR_ZONE: u32 = 64;
/// Stands for no successor, or no anchor before.
pub(super) const NO_BLOCK: u32 = u32::MAX;

/// The pool keeps this many more than a checkpoint takes, since a mount after a power cut writes
/// two blocks before it gives up any.
const RECOVERY_BLOCKS: usize = 2;
/// A mount after a power cut follows the pool this far at most.
const POOL_BLOCKS: u32 = 512;
/// A mount after an unmount follows it this far at most.
const POOL_BLOCKS_WHEN_CLEAN: usize = 64;

/// Bytes besides the rows and the body blocks' numbers, with room for rows that grow meanwhile.
const FIXED_BYTES: usize = 64;
/// The same for each block of the checkpoint.
const BYTES_PER_BLOCK: usize = 8;

fn blocks_for(rows: usize, layout: Layout) -> usize {
    (rows + FIXED_BYTES).div_ceil(layout.bytes() as usize - BYTES_PER_BLOCK)
}

/// The most blocks that a checkpoint can take.
pub(super) fn most_blocks(geometry: Geometry) -> u32 {
    blocks_for(geometry.blocks as usize * MAX_ROWS, Layout::new(geometry)) as u32
}

/// The blocks that EBM keeps for itself: two checkpoints, the target of a copy, and one to replace
/// a block that fails. On a tight volume the last two are one, and in UBI no block fails.
pub fn own_blocks(superblock: &Superblock) -> u32 {
    let is_in_ubi =
        superblock.features.contains(Features::SMALL_RESERVES) && superblock.bad_reserve == 0;
    2 * most_blocks(superblock.geometry) + if superblock.is_tight() || is_in_ubi { 1 } else { 2 }
}

/// How many logical blocks a volume with so many bad ones can have mapped, besides the reserve.
pub fn capacity(superblock: &Superblock, bad: u32) -> u32 {
    let taken = bad.max(superblock.bad_reserve).saturating_add(own_blocks(superblock));
    superblock.ordinary_blocks().saturating_sub(taken)
}

fn peb_row(table: &Table, peb: Peb) -> PebRow {
    let class = match table.state(peb) {
        State::Bad => Class::Bad,
        _ if peb.0 >= table.usable => Class::Used,
        State::Erased | State::Free => Class::Free,
        State::Dirty | State::Suspect | State::Held | State::Anchor => Class::Dirty,
        // A block that is only called bad stays out of the pool, and a later mount may take it back.
        State::Open | State::Closed | State::Writing | State::CalledBad => Class::Used,
    };
    PebRow { class, erases: table.erases(peb) }
}

impl<M: Mtd> Ebm<M> {
    pub(super) fn pool_needs_refill(&self, table: &Table) -> bool {
        let next_checkpoint = most_blocks(self.flash.superblock.geometry) as usize;
        table.released && table.pool.left.len() <= next_checkpoint + RECOVERY_BLOCKS
    }

    pub(super) fn checkpoint_is_due(&self, table: &Table) -> bool {
        let far = table.pool.taken() >= self.limits.pool_blocks.unwrap_or(POOL_BLOCKS) as usize;
        !table.checkpointed || table.needs_checkpoint || far || self.pool_needs_refill(table)
    }

    pub(super) fn checkpoint_if_far(&self, table: &mut Table) -> Result<()> {
        let far = table.pool.taken() > POOL_BLOCKS_WHEN_CLEAN;
        if !table.checkpointed || table.needs_checkpoint || far || table.ends_with_copy {
            self.checkpoint(table)?;
        }
        Ok(())
    }

    /// Makes the last copy count, records failures, or replaces a checkpoint that needs scrubbing. Says whether
    /// there was any of that to do.
    pub(super) fn checkpoint_if_behind(&self, table: &mut Table) -> Result<bool> {
        if !(table.ends_with_copy || table.needs_checkpoint || table.checkpoint_needs_scrubbing) {
            return Ok(false);
        }
        self.checkpoint(table).map(|()| true)
    }

    pub(super) fn checkpoint(&self, table: &mut Table) -> Result<()> {
        table.check_next_seq()?;
        if !table.checkpointed {
            self.improvise_pool(table)?;
        }
        // An earlier try may have ended with the device failing.
        while let Some(peb) = table.writing.pop() {
            table.set_state(peb, State::Suspect);
        }
        let mut passed = 0;
        loop {
            let (untouched, now, mut failed) = (table.pool.left.clone(), table.next_seq, None);
            let written = self.write_checkpoint(table, &mut failed);
            let Some(failed) = failed else {
                table.needs_checkpoint |= written.is_err();
                return written.and_then(|()| self.switch_checkpoint(table));
            };
            // Go back, so that the used part of the pool has no gap.
            (table.pool.left, table.needs_checkpoint) = (untouched, true);
            let mut is_wiped = true;
            while let Some(peb) = table.writing.pop() {
                table.set_state(peb, State::Suspect);
                if peb == failed {
                    self.take_back(table, peb, &mut passed)?;
                } else {
                    self.erase(table, peb)?;
                }
                is_wiped &= !table.state(peb).is_bad();
            }
            // The number may have been chosen so as not to vouch for a copy.
            table.next_seq = if is_wiped { now } else { table.next_seq };
        }
    }

    /// After a scan, finds blocks for the first checkpoint.
    fn improvise_pool(&self, table: &mut Table) -> Result<()> {
        let unused = table.usable_pebs().filter(|peb| table.state(*peb).is_unused()).count();
        if unused <= most_blocks(self.flash.superblock.geometry) as usize {
            // The scan brought back blocks that had been given up, and they were given up again.
            table.states.iter_mut().filter(|state| **state == State::Held).for_each(|state| {
                *state = State::Suspect;
            });
        }
        table.successor =
            table.successor.or_else(|| self.choose_successor(table, State::is_unused));
        table.refill_pool()
    }

    /// The least worn block of the anchor zone, unless even that is too worn: mounts then scan
    /// until the rest of the chip has caught up.
    fn choose_successor(&self, table: &Table, eligible: fn(State) -> bool) -> Option<Peb> {
        let least_worn = |limit: u32| {
            let pebs = table.usable_pebs().take(limit as usize);
            pebs.filter(|peb| eligible(table.state(*peb))).min_by_key(|peb| table.erases(*peb))
        };
        let too_worn = table.mean.saturating_add(self.wear_spread(table));
        let in_zone = least_worn(ANCHOR_ZONE).filter(|peb| table.erases(*peb) <= too_worn);
        in_zone.or_else(|| least_worn(u32::MAX))
    }

    /// If a program fails, `failed` says where.
    fn write_checkpoint(&self, table: &mut Table, failed: &mut Option<Peb>) -> Result<()> {
        let map = self.map.read();
        let mut reserved = table.successor;
        let mut rows = self.rows_size(table, &map);
        while table.writing.len() < blocks_for(rows, self.flash.layout) {
            let peb = reserved.take().or_else(|| table.pool.take(End::Fresh));
            let peb = peb.ok_or(Error::WornOut)?;
            let (erases, bad) = (table.work.erases, table.bad);
            if self.make_ready(table, peb)? {
                table.set_state(peb, State::Writing);
                table.writing.push(peb)?;
            }
            if table.work.erases > erases + 1 || table.bad > bad {
                // A failure has changed more rows than the fixed bytes allow for.
                rows = self.rows_size(table, &map);
            }
        }
        let successor = self.choose_successor(table, |state| {
            state.is_unused() || matches!(state, State::Held | State::Anchor)
        });

        let (now, count) = (table.next_seq, table.writing.len());
        table.next_seq.0 += count as u64;
        // Its header shows that the last copy was finished, and a mount that believes it may erase
        // the source. So that header must not be in the last page, which a cut can leave unstable.
        let two_pages = self.flash.layout.shortest_page() as usize + FIXED_BYTES;
        let size = (rows + FIXED_BYTES + count * BYTES_PER_BLOCK).max(two_pages);
        let mut stream =
            Stream { ebm: self, now, written: 0, seed: self.flash.seed.with(now.0, 0), failed };
        stream.word(table, size as u32)?;
        stream.word(table, count as u32 - 1)?;
        for body in 1..count {
            let peb = table.writing[body];
            stream.word(table, peb.0)?;
        }
        let old_anchor = self.flash.pebs().find(|peb| table.state(*peb) == State::Anchor);
        for peb in [successor, old_anchor] {
            stream.word(table, peb.map_or(NO_BLOCK, |peb| peb.0))?;
        }
        let blocks = table.stored.geometry.blocks;
        for peb in (0..blocks).map(Peb) {
            let row = peb_row(table, peb);
            stream.put(table, &row.encode())?;
        }
        for (_, mapping) in map.rows().take(blocks as usize) {
            stream.put(table, &Mapping::encode(mapping, now))?;
        }
        stream.put(table, &table.failures.encode())?;
        stream.finish(table, size)?;
        table.successor = successor;
        Ok(())
    }

    fn rows_size(&self, table: &Table, map: &Map) -> usize {
        let rows = (0..table.stored.geometry.blocks).map(Peb).zip(map.rows());
        let sizes = rows.map(|(peb, (_, mapping))| {
            peb_row(table, peb).encode().len() + Mapping::encode(mapping, table.next_seq).len()
        });
        sizes.sum::<usize>() + table.failures.encode().len()
    }

    /// Brings the table to the state that the new checkpoint describes, and erases the old anchor.
    fn switch_checkpoint(&self, table: &mut Table) -> Result<()> {
        // The pool's order must come from the erase counts in the checkpoint, so it is made first,
        // with the old anchors marked as the only suspects.
        for state in table.states.iter_mut() {
            *state = match *state {
                State::Held | State::Suspect => State::Dirty,
                State::Anchor => State::Suspect,
                other => other,
            };
        }
        table.refill_pool()?;
        // A body is of no use without its anchor, so it can simply wait like any held block.
        while let Some(peb) = table.writing.pop() {
            table
                .set_state(peb, if table.writing.is_empty() { State::Anchor } else { State::Held });
        }
        table.checkpointed = true;
        (table.released, table.ends_with_copy, table.needs_checkpoint) = (false, false, false);
        table.checkpoint_needs_scrubbing = false;
        table.work.checkpoints += 1;
        // The checkpoint names only the first, which a mount therefore never trusts.
        let mut is_named = true;
        for peb in self.flash.pebs() {
            match table.state(peb) {
                State::Suspect if core::mem::take(&mut is_named) => _ = self.erase(table, peb)?,
                State::Suspect => self.erase_out_of_turn(table, peb)?,
                _ => {}
            }
        }
        Ok(())
    }
}

/// Writes a checkpoint's bytes through the table's page buffer.
struct Stream<'a, M> {
    ebm: &'a Ebm<M>,
    now: Seq,
    written: usize,
    /// Bound to the pages that are done.
    seed: crate::format::Seed,
    failed: &'a mut Option<Peb>,
}

impl<M: Mtd> Stream<'_, M> {
    fn word(&mut self, table: &mut Table, word: u32) -> Result<()> {
        self.put(table, &word.to_le_bytes())
    }

    /// The block and the page of the next byte, and the buffer's used part.
    fn position(&self) -> (usize, u32, core::ops::Range<usize>) {
        let layout = self.ebm.flash.layout;
        let offset = (self.written % layout.bytes() as usize) as u32;
        let page = layout.page_of(offset);
        let start = layout.page_size as usize - layout.page(page).len();
        let used = start..start + (offset - layout.page(page).start) as usize;
        (self.written / layout.bytes() as usize, page, used)
    }

    fn put(&mut self, table: &mut Table, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let (block, page, used) = self.position();
            let (now, later) = bytes.split_at(bytes.len().min(table.buffer.len() - used.end));
            table.buffer[used.end..used.end + now.len()].copy_from_slice(now);
            self.written += now.len();
            bytes = later;
            if used.end + now.len() == table.buffer.len() {
                self.seed = self.seed.with_bytes(&table.buffer[used.start..]);
                self.store(table, block, page)?;
            }
        }
        Ok(())
    }

    fn store(&mut self, table: &mut Table, block: usize, page: u32) -> Result<()> {
        let peb = *table.writing.get(block).ok_or(Error::Invalid)?;
        let role = if block == 0 { Role::Anchor } else { Role::Body };
        let header: MapHeader = table.header(peb, role, Seq(self.now.0 + block as u64));
        let stored = self.ebm.flash.store_page(table, peb, &header, page);
        if stored == Err(Error::BlockFailed) {
            *self.failed = Some(peb);
        }
        stored
    }

    /// Pads to `size` bytes with the checksum last, and writes out the last page.
    fn finish(mut self, table: &mut Table, size: usize) -> Result<()> {
        while self.written < size - 4 {
            self.put(table, &[0])?;
        }
        let sum = self.seed.sum(&table.buffer[self.position().2]);
        self.put(table, &sum)?;
        let (block, page, used) = self.position();
        if used.is_empty() {
            return Ok(());
        }
        table.buffer[used.end..].fill(0);
        self.store(table, block, page)
    }
}
