// SPDX-License-Identifier: GPL-2.0

//! What EBM keeps in memory for each block.

use super::pool::{End, Pool};
use crate::error::{Error, Place, Result};
use crate::format::checkpoint::{FailureLog, Mapping};
use crate::format::{Features, MapHeader, OwnSecret, Role, Superblock, Tag, MAX_SEQ};
use crate::platform::{monotonic_ms, Vec};
use crate::units::{Leb, Peb, Seq};

/// The state of a physical block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// Erased since the attach.
    Erased,
    /// Erased, says the checkpoint.
    Free,
    /// To be erased, unless its header shows that it has been.
    Dirty,
    /// To be erased whatever it looks like: a power cut may have hit its first page.
    Suspect,
    /// Given up since the last checkpoint.
    Held,
    /// A logical block that may get more pages.
    Open,
    /// A logical block that gets no more.
    Closed,
    /// The start of a checkpoint.
    Anchor,
    /// Part of the checkpoint that is being written.
    Writing,
    /// Retired, or bad since the volume was made.
    Bad,
    /// Unused, and the driver calls it bad. Each mount asks again.
    CalledBad,
}

impl State {
    pub(super) fn is_bad(self) -> bool {
        matches!(self, Self::Bad | Self::CalledBad)
    }

    /// Whether it can be in the pool.
    pub(super) fn is_unused(self) -> bool {
        matches!(self, Self::Erased | Self::Free | Self::Dirty | Self::Suspect)
    }
}

/// The chip's wear, and counts of what was done since the attach.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Wear {
    /// The lowest erase count of a good block.
    pub least: u32,
    /// The mean.
    pub mean: u32,
    /// The highest.
    pub most: u32,
    /// Bad blocks.
    pub bad: u32,
    /// How many more can go bad before the volume shrinks.
    pub spare: u32,
    /// Blocks erased.
    pub erases: u64,
    /// Pages programmed.
    pub programs: u64,
    /// Reads that needed so much correction that the block should move.
    pub fading_reads: u64,
    /// Reads that were past correction.
    pub failed_reads: u64,
    /// Blocks that were scrubbed.
    pub scrubs: u64,
    /// Blocks moved to level wear.
    pub moves: u64,
    /// Checkpoints written.
    pub checkpoints: u64,
    /// The time that all this took.
    pub seconds: u64,
}

/// The last block placed, if it holds only the start of a copy.
#[derive(Clone, Copy)]
pub(super) struct Unfinished {
    pub(super) peb: Peb,
    pub(super) seq: Seq,
}

/// The physical blocks. A [`Peb`] from flash is checked before it gets here.
pub(super) struct Table {
    pub(super) states: Vec<State>,
    pub(super) erases: Vec<u32>,
    pub(super) pool: Pool,
    /// Where the next checkpoint starts. It is not in the pool.
    pub(super) successor: Option<Peb>,
    /// Whether the chip has a checkpoint that describes the pool.
    pub(super) checkpointed: bool,
    /// What a power cut left that a later mount might take for something. The last goes first.
    pub(super) leftovers: Vec<Peb>,
    /// The blocks of the checkpoint that is being written.
    pub(super) writing: Vec<Peb>,
    pub(super) next_seq: Seq,
    pub(super) bad: u32,
    pub(super) failures: FailureLog,
    /// Whether a block has failed or left the pool since the checkpoint.
    pub(super) needs_checkpoint: bool,
    pub(super) checkpoint_needs_scrubbing: bool,
    pub(super) unfinished: Option<Unfinished>,
    /// Blocks that may hold half a copy which could not be erased.
    pub(super) unerased: Vec<Peb>,
    /// What each block that is erased gets in its header.
    pub(super) features: Features,
    pub(super) own_secret: Option<OwnSecret>,
    /// Has the size that headers and checkpoints get. In a resize, the tables are for the larger one.
    pub(super) stored: Superblock,
    /// No block from this one on is taken.
    pub(super) usable: u32,
    /// Whether a checkpoint would add blocks to the pool.
    pub(super) released: bool,
    /// Whether the last block placed is a copy, which a mount would take for unfinished.
    pub(super) ends_with_copy: bool,
    /// Where a factory image starts that is not claimed yet.
    pub(super) marker: Option<Peb>,
    /// How many blocks of the reserve have to be renewed, and whether at once.
    pub(super) used_reserve: usize,
    pub(super) reserve_is_void: bool,
    /// How many blocks the reserve has given up.
    pub(super) donated: u32,
    /// The erase counts at the last checkpoint.
    pub(super) least: u32,
    pub(super) mean: u32,
    /// One physical page.
    pub(super) buffer: Vec<u8>,
    pub(super) work: Wear,
    attached_ms: u64,
}

impl Table {
    pub(super) fn new(superblock: &Superblock, checkpoint_blocks: u32) -> Result<Self> {
        let Superblock { geometry, features, .. } = *superblock;
        let blocks = geometry.blocks as usize;
        Ok(Self {
            states: Vec::filled(blocks, State::Suspect)?,
            erases: Vec::filled(blocks, 0)?,
            pool: Pool::new(blocks)?,
            successor: None,
            checkpointed: false,
            leftovers: Vec::new(),
            writing: Vec::with_capacity(checkpoint_blocks as usize)?,
            next_seq: Seq(1),
            bad: 0,
            failures: FailureLog::default(),
            needs_checkpoint: false,
            checkpoint_needs_scrubbing: false,
            unfinished: None,
            unerased: Vec::new(),
            features,
            own_secret: None,
            stored: *superblock,
            usable: geometry.blocks,
            released: false,
            ends_with_copy: false,
            marker: None,
            used_reserve: 0,
            reserve_is_void: false,
            donated: 0,
            least: 0,
            mean: 0,
            buffer: Vec::filled(geometry.page_size as usize, 0)?,
            work: Wear::default(),
            attached_ms: monotonic_ms(),
        })
    }

    /// Adds blocks that are not usable yet.
    pub(super) fn extend(&mut self, blocks: u32, checkpoint_blocks: u32) -> Result<()> {
        let mean = self.wear(0).mean;
        self.erases.resize(blocks as usize, mean)?;
        self.states.resize(blocks as usize, State::Held)?;
        self.writing.reserve(checkpoint_blocks as usize)?;
        self.pool.reserve(blocks as usize)
    }

    pub(super) fn usable_pebs(&self) -> impl Iterator<Item = Peb> + Clone {
        (0..self.usable).map(Peb)
    }

    /// Whether a header has today's size, and the features that keep other code from writing.
    pub(super) fn is_current(&self, found: &Superblock) -> bool {
        found.features.contains(self.features.binding())
            && (found.is_template() || found.has_size_of(&self.stored))
    }

    pub(super) fn state(&self, peb: Peb) -> State {
        self.states[peb.index()]
    }

    pub(super) fn set_state(&mut self, peb: Peb, state: State) {
        let old = core::mem::replace(&mut self.states[peb.index()], state);
        self.bad = self.bad + u32::from(state.is_bad()) - u32::from(old.is_bad());
        self.released |= state == State::Held;
    }

    pub(super) fn erases(&self, peb: Peb) -> u32 {
        self.erases[peb.index()]
    }

    /// Takes in an erase count from flash. Counts only rise.
    pub(super) fn learn_erases(&mut self, peb: Peb, erases: Option<u32>) {
        self.erases[peb.index()] = self.erases(peb).max(erases.unwrap_or(0));
    }

    /// Makes a dirty block free if its `stored` count shows an erase since the checkpoint, and says
    /// whether it did. Such a block must not be erased out of turn: its header would vouch for it
    /// after half of that.
    pub(super) fn note_if_erased(&mut self, peb: Peb, stored: Option<u32>) -> bool {
        let was_erased = stored > Some(self.erases(peb));
        if was_erased {
            self.learn_erases(peb, stored);
            self.set_state(peb, State::Free);
        }
        was_erased
    }

    pub(super) fn add_leftover(&mut self, peb: Peb) -> Result<()> {
        if !self.leftovers.contains(&peb) {
            self.leftovers.push(peb)?;
        }
        Ok(())
    }

    /// Has a block erased before all other leftovers, if it is one.
    pub(super) fn hasten_leftover(&mut self, peb: Peb) {
        if let Some(at) = self.leftovers.iter().position(|leftover| *leftover == peb) {
            self.leftovers[at..].rotate_left(1);
        }
    }

    /// An unfinished copy is erased last: until then any other leftover may yet read as a later block,
    /// which would make the copy count.
    pub(super) fn add_last_leftover(&mut self, peb: Peb) -> Result<()> {
        if !self.leftovers.contains(&peb) {
            self.leftovers.insert(0, peb)?;
        }
        Ok(())
    }

    /// Takes in the unfinished copy that a mount has found.
    pub(super) fn add_unfinished(&mut self, copy: Unfinished) -> Result<()> {
        self.unfinished = Some(copy);
        self.unerased.push(copy.peb)?;
        self.add_last_leftover(copy.peb)
    }

    /// Has the header of each erased block looked at again before the block is used.
    pub(super) fn forget_erased(&mut self) {
        let erased = self.states.iter_mut().filter(|state| **state == State::Erased);
        erased.for_each(|state| *state = State::Free);
    }

    /// Gives up a block that held a logical one.
    pub(super) fn release(&mut self, peb: Peb) {
        self.set_state(peb, State::Held);
    }

    /// Refuses if headers might soon have a number that no mount takes. Only damage gets it there.
    pub(super) fn check_next_seq(&self) -> Result<()> {
        let has_room = self.next_seq.0 + (self.states.len() as u64) < MAX_SEQ;
        has_room.then_some(()).ok_or(Error::Corrupt("an absurd count of blocks", Place::Journal))
    }

    /// The header for a block that is taken now. `first_seq` is given for a copy.
    pub(super) fn place(
        &mut self,
        peb: Peb,
        role: Role,
        first_seq: Option<Seq>,
        end: End,
    ) -> MapHeader {
        let seq = self.next_seq;
        self.next_seq.0 += 1;
        self.ends_with_copy = first_seq.is_some();
        self.set_state(peb, State::Suspect);
        let header = self.header(peb, role, first_seq.unwrap_or(seq));
        MapHeader { seq, worn_end: end == End::Worn, ..header }
    }

    /// The header of a block that is no copy.
    pub(super) fn header(&self, peb: Peb, role: Role, first_seq: Seq) -> MapHeader {
        MapHeader { role, seq: first_seq, first_seq, erases: self.erases(peb), worn_end: false }
    }

    /// Makes the pool from the unused blocks.
    pub(super) fn refill_pool(&mut self) -> Result<()> {
        let Wear { least, mean, .. } = self.wear(0);
        (self.least, self.mean) = (least, mean);
        let pebs = self.usable_pebs().zip(self.states.iter());
        let unused = pebs.filter(|(peb, state)| state.is_unused() && Some(*peb) != self.successor);
        self.pool.refill(unused.map(|(peb, _)| peb), &self.erases)
    }

    pub(super) fn good_counts(&self) -> impl Iterator<Item = u32> + '_ {
        let blocks = self.states.iter().zip(self.erases.iter());
        blocks.filter(|(state, _)| !state.is_bad()).map(|(_, erases)| *erases)
    }

    pub(super) fn wear(&self, bad_reserve: u32) -> Wear {
        let good = (self.states.len() as u64 - u64::from(self.bad)).max(1);
        Wear {
            least: self.good_counts().min().unwrap_or(0),
            mean: (self.good_counts().map(u64::from).sum::<u64>() / good) as u32,
            most: self.good_counts().max().unwrap_or(0),
            bad: self.bad,
            spare: bad_reserve.saturating_sub(self.bad),
            seconds: monotonic_ms().saturating_sub(self.attached_ms) / 1000,
            ..self.work
        }
    }
}

/// The logical blocks, at 12 bytes each.
pub(super) struct Map {
    pebs: Vec<Peb>,
    /// The first sequence number, shifted left by two, and the tag; 0 for a block that is not mapped.
    ages: Vec<u64>,
}

impl Map {
    pub(super) fn new(blocks: u32) -> Result<Self> {
        let blocks = blocks as usize;
        Ok(Self { pebs: Vec::filled(blocks, Peb(0))?, ages: Vec::filled(blocks, 0)? })
    }

    pub(super) fn extend(&mut self, blocks: u32) -> Result<()> {
        self.pebs.resize(blocks as usize, Peb(0))?;
        Ok(self.ages.resize(blocks as usize, 0)?)
    }

    pub(super) fn get(&self, leb: Leb) -> Option<Mapping> {
        let packed = *self.ages.get(leb.index())?;
        let tag = Tag::from_code(packed as u8 & 3)?;
        Some(Mapping { peb: self.pebs[leb.index()], tag, first_seq: Seq(packed >> 2) })
    }

    pub(super) fn replace(&mut self, leb: Leb, new: Option<Mapping>) -> Option<Mapping> {
        let old = self.get(leb);
        *self.ages.get_mut(leb.index())? =
            new.map_or(0, |new| new.first_seq.0 << 2 | new.tag as u64);
        self.pebs[leb.index()] = new.map_or(Peb(0), |new| new.peb);
        old
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = (Leb, Option<Mapping>)> + '_ {
        (0..self.ages.len() as u32).map(|leb| (Leb(leb), self.get(Leb(leb))))
    }
}
