// SPDX-License-Identifier: GPL-2.0

//! What repair needs of the journal: its records as they lie on flash, and a way to replace the
//! whole index with one commit. Until that is durable, all that the old index needs stays.

use super::collect::{live_bytes, put_in_order};
use super::draft::Draft;
use super::frames::Frames;
use super::recover::Recovered;
use super::writer::{Condition, Writer};
use super::{Journal, Limits};
use crate::afs::Sink;
use crate::ebm::Blocks;
use crate::error::{Error, Result};
use crate::format::frame::Label;
use crate::format::{Entry, Extent, Key, NodeAddress, Tag, Tally, Totals};
use crate::index::{Remains, Tree};
use crate::platform::Vec;
use crate::space::Holds;
use crate::units::{Ino, Leb};

/// What a new index takes over from the old.
pub struct Inheritance<'a> {
    /// The journal's last settled frame, with its body.
    pub end: Option<(Label, &'a [u8])>,
    /// The number of the last commit.
    pub commits: u64,
    /// The highest number that an object has had.
    pub last_ino: Ino,
    /// The lifetime counts.
    pub tally: Tally,
    /// Whether the old state needs a block.
    pub is_needed: &'a dyn Fn(Leb) -> bool,
}

/// What a block that holds these extents and no others has live.
pub fn live_bytes_of(extents: &[Extent]) -> Result<u64> {
    let mut ordered = Vec::from_slice(extents)?;
    put_in_order(&mut ordered);
    Ok(live_bytes(&ordered))
}

impl<B: Blocks> Journal<B> {
    /// A store that is not replayed, and is of use only for the methods in this file.
    pub fn for_repair(blocks: B) -> Result<Self> {
        Self::new(blocks, Limits::default())
    }

    /// Shows `visit` the frames of a block, oldest first, and whether each is only the echo that
    /// starts it.
    pub fn frames(&self, leb: Leb, visit: &mut dyn FnMut(Label, &[u8], bool)) -> Result<()> {
        let mut frames = Frames::new(&self.media)?;
        frames.lead_echo(leb)?.inspect(|echo| visit(echo.label, echo.body, true));
        frames.read_if(leb, |_| false)?;
        frames.iter().for_each(|frame| visit(frame.label, frame.body, false));
        Ok(())
    }

    /// What a block holds, and how many bytes of that are live.
    pub fn block_use(&self, leb: Leb) -> (Holds, u32) {
        let ledger = &self.writer.lock().logs.ledger;
        (ledger.holds(leb), ledger.used(leb).live)
    }

    /// See [`Tree::salvage`].
    pub fn salvage(&self, root: NodeAddress, visit: &mut dyn FnMut(Remains<'_>)) -> Result<()> {
        Tree::salvage(root, &*self.media, visit)
    }

    /// Reads an extent, whether or not the index has it and the `pieces` of its unit.
    pub fn read_extent(
        &self,
        extent: &Extent,
        pieces: &[Extent],
        sink: &mut Sink<'_>,
    ) -> Result<()> {
        self.media.read_extent(extent, pieces, sink)
    }

    /// Makes `items` the index, moves what is live out of damaged blocks, and stops writing. With
    /// `Error::NoSpace` it has written nothing.
    pub fn rebuild(
        &self,
        items: &mut dyn Iterator<Item = (Key, &[u8])>,
        old: &Inheritance<'_>,
    ) -> Result<()> {
        self.with_writer(|writer| {
            writer.take_over(old)?;
            writer.build(items)?;
            writer.start()?;
            writer.commit()?;
            writer.collect_damaged()?;
            writer.stop()
        })
    }
}

impl<B: Blocks> Writer<B> {
    fn take_over(&mut self, old: &Inheritance<'_>) -> Result<()> {
        (self.condition, self.unwitnessed) =
            (Condition::Cut, Recovered::read(&self.media, None)?.unwitnessed);
        if let Some((label, body)) = old.end {
            self.logs.hot().resume(label, body)?;
        }
        (self.commits, self.tally) = (old.commits, old.tally);
        self.totals = Totals { last_ino: old.last_ino, ..Totals::default() };
        for leb in self.logs.ledger.lebs() {
            let Some(block) = self.media.blocks().mapping(leb) else { continue };
            let holds = match block.tag {
                _ if !(old.is_needed)(leb) => Holds::Data,
                Tag::Index => Holds::Nodes,
                Tag::Journal | Tag::Cold => Holds::Journal,
            };
            self.logs.ledger.set_holds(leb, holds);
        }
        Ok(())
    }

    fn build(&mut self, items: &mut dyn Iterator<Item = (Key, &[u8])>) -> Result<()> {
        let mut draft = Draft::new(&self.media, self.tree.clone(), self.totals, self.node_size);
        for (key, value) in items {
            draft.apply(&Entry::Put(key, value))?;
        }
        (self.tree, self.totals) = draft.finish(&mut self.logs.ledger);
        let (ledger, capacity) = (&mut self.logs.ledger, self.media.blocks().capacity());
        // No node is stored yet, so what is live is data, whatever a block's header says.
        for leb in ledger.lebs() {
            if ledger.used(leb).nodes && ledger.used(leb).live > 0 {
                ledger.set_holds(leb, Holds::Journal);
            }
        }
        let free = capacity.saturating_sub(ledger.in_use() - ledger.emptied());
        // One more for the witness.
        if free <= self.commit_blocks(self.tree.dirty_bytes()) {
            return Err(Error::NoSpace);
        }
        Ok(())
    }

    fn collect_damaged(&mut self) -> Result<()> {
        for leb in self.logs.ledger.lebs() {
            let is_data = |writer: &Self| writer.logs.ledger.holds(leb) == Holds::Data;
            if !is_data(self) {
                continue;
            }
            let is_listed = live_bytes(&self.listed_extents(leb)?)
                == u64::from(self.logs.ledger.used(leb).live);
            if is_listed && self.damage_in(&mut Frames::new(&self.media)?, leb)?.is_none() {
                continue;
            }
            self.make_room_for_a_block()?;
            if is_data(self) && self.can_collect() {
                self.collect(leb)?;
                self.free_emptied()?;
            }
        }
        Ok(())
    }
}
