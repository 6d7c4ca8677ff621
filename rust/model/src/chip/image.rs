// SPDX-License-Identifier: GPL-2.0

//! What is on the chip, and what each operation makes of it.

use super::memory::{Memory, Write};
use crate::random::Random;
use glintfs_core::mtd::Quality;
use glintfs_core::units::{Geometry, Peb};
use glintfs_core::{Error, Result};
use serde::{Deserialize, Serialize};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, OnceLock};

/// What is left of an operation that lost power or failed.
///
/// Except after `Untouched` and `Whole`, a block whose erase was torn must be erased again before
/// it is programmed. The last four are unstable: they change at [`Image::turn_unstable`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Tear {
    /// It had not begun.
    Untouched,
    /// It was done.
    Whole,
    /// The start of the page is programmed, or the start of the block erased.
    Front,
    /// The page reads without an error but with some wrong bits, or the block's end is erased.
    Scrambled,
    /// The page or the block is past error correction.
    Unreadable,
    /// The page reads well and turns unreadable. The block reads as before, and turns unreadable.
    GoodThenUnreadable,
    /// The page reads well and turns to garbage. The block is a mix of old, erased and unreadable
    /// pages, and turns to another mix.
    GoodThenGarbage,
    /// The page is unreadable and turns good. The block is unreadable and turns to look erased.
    UnreadableThenGood,
    /// The page or block looks erased, is not, and turns unreadable.
    LooksErased,
}

impl Tear {
    /// Every outcome.
    pub const ALL: [Tear; 9] = [
        Tear::Untouched,
        Tear::Whole,
        Tear::Front,
        Tear::Scrambled,
        Tear::Unreadable,
        Tear::GoodThenUnreadable,
        Tear::GoodThenGarbage,
        Tear::UnreadableThenGood,
        Tear::LooksErased,
    ];
}

/// A change to the chip.
#[derive(Clone, Debug)]
pub enum Operation {
    /// Programs the page with this index in a block.
    Program(Peb, u32, Arc<[u8]>),
    /// Erases a block.
    Erase(Peb),
    /// Unmaps a block of UBI. Until its first page is programmed, its content comes back when
    /// unstable pages turn. With [`Tear::Front`], the content that it had before that is back.
    Unmap(Peb),
    /// Marks a block bad. Linux erases it first, so a tear leaves a torn erase and no mark.
    MarkBad(Peb),
    /// Writes to the board's region of memory.
    Store(Arc<[Write]>),
}

impl Operation {
    /// The outcomes in which it can differ from not having begun. The whole one is the first.
    pub fn tears(&self) -> &'static [Tear] {
        match self {
            Self::Store(_) => &[Tear::Whole, Tear::Front, Tear::Scrambled],
            _ => &Tear::ALL[1..],
        }
    }
}

#[derive(Clone, Default, Hash)]
enum Reading {
    #[default]
    Erased,
    /// Erased but for one bit, which the driver takes for an error.
    Speckled,
    Bytes(Arc<[u8]>),
    Unreadable,
}

#[derive(Clone, Default, Hash)]
struct Page {
    now: Reading,
    /// What an unstable page turns to.
    later: Option<Reading>,
    fading: bool,
}

#[derive(Clone)]
struct Block {
    pages: Vec<Page>,
    /// Pages that took a program since the last erase, whatever they look like.
    programmed: u32,
    half_erased: bool,
    bad: bool,
    /// What each program and erase leaves, if they all fail.
    worn_out: Option<Tear>,
    /// An operation was torn since the pages last turned.
    torn: bool,
    /// What it held when it was last unmapped.
    earlier: Option<Arc<[Reading]>>,
    fingerprint: OnceLock<u64>,
}

/// The content of a chip at one instant. A clone shares all that neither side changes.
#[derive(Clone)]
pub struct Image {
    geometry: Geometry,
    blocks: Vec<Arc<Block>>,
    /// A new bad mark lasts only until the next boot.
    pub loses_marks: bool,
    /// The error-correcting codes cannot be read, so nothing shows a program of erased bytes.
    pub hides_ecc: bool,
    /// It is a UBI volume, which shows neither flipped bits nor error-correcting codes.
    pub is_ubi: bool,
    /// The region of memory beside the chip, if the board has one.
    pub memory: Memory,
}

impl Image {
    /// An erased chip.
    pub fn blank(geometry: Geometry) -> Self {
        let pages = vec![Page::default(); geometry.pages_per_block() as usize];
        let fingerprint = OnceLock::new();
        let block = Block {
            pages,
            programmed: 0,
            half_erased: false,
            bad: false,
            worn_out: None,
            torn: false,
            earlier: None,
            fingerprint,
        };
        // They share one block until they are changed.
        let block = Arc::new(block);
        let blocks = vec![block; geometry.blocks as usize];
        Self {
            geometry,
            blocks,
            loses_marks: false,
            hides_ecc: false,
            is_ubi: false,
            memory: Memory::default(),
        }
    }

    /// Cuts the partition short, or adds erased blocks to it.
    pub fn set_blocks(&mut self, blocks: u32) {
        let erased = Self::blank(Geometry { blocks: 1, ..self.geometry }).blocks.remove(0);
        self.blocks.resize(blocks as usize, erased);
        self.geometry.blocks = blocks;
    }

    /// Makes one block the same as another.
    pub fn copy_block(&mut self, from: Peb, to: Peb) {
        self.blocks[to.index()] = self.blocks[from.index()].clone();
    }

    /// The chip's shape.
    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// Whether a block is marked bad.
    pub fn is_bad(&self, peb: Peb) -> bool {
        self.blocks[peb.index()].bad
    }

    /// How many of a block's pages were programmed since it was erased.
    pub fn programmed_pages(&self, peb: Peb) -> u32 {
        self.blocks[peb.index()].programmed
    }

    /// Whether a raw read of a page shows no sign of a program.
    pub fn looks_untouched(&self, peb: Peb, page: u32) -> bool {
        !(self.hides_ecc || self.is_ubi)
            && matches!(self.blocks[peb.index()].pages[page as usize].now, Reading::Erased)
    }

    /// What each program and erase of a block leaves, if they all fail.
    pub fn worn_out(&self, peb: Peb) -> Option<Tear> {
        self.blocks[peb.index()].worn_out
    }

    /// Makes them fail from now on.
    pub fn wear_out(&mut self, peb: Peb, leaves: Tear) {
        self.block(peb).worn_out = Some(leaves);
    }

    /// Programs every erased page with erased bytes, as `nandwrite` does when it restores a dump.
    pub fn program_blank_pages(&mut self) {
        let blank: Arc<[u8]> = vec![0xff; self.geometry.page_size as usize].into();
        for peb in (0..self.geometry.blocks).map(Peb) {
            let block = self.block(peb);
            let erased = block.pages.iter_mut().filter(|page| matches!(page.now, Reading::Erased));
            erased.for_each(|page| page.now = Reading::Bytes(blank.clone()));
            block.programmed = block.pages.len() as u32;
        }
    }

    /// A hash of all that can affect later calls: equal for equal images.
    pub fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        (self.loses_marks, self.hides_ecc).hash(&mut hasher);
        for block in &self.blocks {
            hasher.write_u64(*block.fingerprint.get_or_init(|| {
                let mut hasher = DefaultHasher::new();
                (&block.pages, block.programmed, block.half_erased, block.bad, block.worn_out)
                    .hash(&mut hasher);
                block.earlier.iter().for_each(|earlier| earlier.hash(&mut hasher));
                hasher.finish()
            }));
        }
        self.memory.add_fingerprint(&mut hasher);
        hasher.finish()
    }

    /// Carries out an operation, as far as `tear` says.
    ///
    /// # Panics
    ///
    /// If the operation breaks a rule of NAND.
    pub fn apply(&mut self, operation: &Operation, tear: Tear) {
        self.enforce_rules(operation);
        match operation {
            _ if tear == Tear::Untouched => {}
            Operation::Program(peb, page, bytes) => self.block(*peb).program(*page, bytes, tear),
            Operation::Store(writes) => self.memory.apply(writes, tear),
            Operation::Unmap(peb) => self.block(*peb).unmap(*peb, tear),
            Operation::MarkBad(_) if tear == Tear::Whole && self.loses_marks => {}
            Operation::MarkBad(peb) if tear == Tear::Whole => self.block(*peb).bad = true,
            Operation::Erase(peb) | Operation::MarkBad(peb) => self.block(*peb).erase(*peb, tear),
        }
    }

    /// Makes every unstable page show its other face, for good. False if there was none.
    pub fn turn_unstable(&mut self) -> bool {
        let mut turned = false;
        for peb in (0..self.geometry.blocks).map(Peb) {
            let block = &self.blocks[peb.index()];
            if block.torn && block.pages.iter().any(|page| page.later.is_some()) {
                turned = true;
                let block = self.block(peb);
                block.torn = false;
                block.half_erased |= block.programmed == 0;
                for page in &mut block.pages {
                    page.now = page.later.take().unwrap_or_else(|| page.now.clone());
                }
            }
        }
        turned
    }

    /// Puts a page past error correction until its block is erased.
    pub fn make_unreadable(&mut self, peb: Peb, page: u32) {
        self.block(peb).pages[page as usize] = Page { now: Reading::Unreadable, ..Page::default() };
    }

    /// Makes reads of a page report [`Quality::NeedsScrubbing`] until its block is erased.
    pub fn add_bitflips(&mut self, peb: Peb, page: u32) {
        self.block(peb).pages[page as usize].fading = true;
    }

    /// Flips a bit of a block, unnoticed by error correction. An erased page stays programmable.
    pub fn flip_bit(&mut self, peb: Peb, offset: u32, bit: u8) {
        let size = self.geometry.page_size;
        let page = &mut self.block(peb).pages[(offset / size) as usize];
        let mut bytes = match &page.now {
            Reading::Erased => vec![0xff; size as usize],
            Reading::Bytes(bytes) => bytes.to_vec(),
            Reading::Speckled | Reading::Unreadable => return,
        };
        bytes[(offset % size) as usize] ^= 1 << bit;
        page.now = Reading::Bytes(bytes.into());
    }

    /// Flips a bit in every page that looks erased, under a driver that fails the read for it.
    pub fn speckle_erased_pages(&mut self) {
        for peb in (0..self.geometry.blocks).map(Peb) {
            let pages = self.block(peb).pages.iter_mut();
            let erased = pages.filter(|page| matches!(page.now, Reading::Erased));
            erased.for_each(|page| page.now = Reading::Speckled);
        }
    }

    /// All its pages in order, with bad blocks as erased ones.
    pub fn bytes(&self) -> Result<Vec<u8>> {
        let geometry = self.geometry();
        let mut bytes = vec![0xff; geometry.bytes() as usize];
        for (peb, block) in (0..).map(Peb).zip(bytes.chunks_mut(geometry.block_size as usize)) {
            if !self.is_bad(peb) {
                self.read(peb, 0, block)?;
            }
        }
        Ok(bytes)
    }

    /// Reads a range of any block.
    pub fn read(&self, peb: Peb, offset: u32, bytes: &mut [u8]) -> Result<Quality> {
        let block = &self.blocks[peb.index()];
        let size = self.geometry.page_size as usize;
        let (start, end) = (offset as usize, offset as usize + bytes.len());
        assert!(end <= self.geometry.block_size as usize, "a read runs off the end of block {peb}");
        let mut result = Ok(Quality::Good);
        let mut at = start;
        while at < end {
            let (page, within) = (&block.pages[at / size], at % size);
            let len = (size - within).min(end - at);
            let part = &mut bytes[at - start..][..len];
            match &page.now {
                Reading::Erased => part.fill(0xff),
                Reading::Speckled => {
                    part.fill(0xff);
                    part[0] = 0xfd;
                    result = Err(Error::Unreadable);
                }
                Reading::Bytes(stored) => part.copy_from_slice(&stored[within..][..len]),
                Reading::Unreadable => {
                    part.fill(0x5a);
                    result = Err(Error::Unreadable);
                }
            }
            if page.fading && !self.is_ubi {
                result = result.and(Ok(Quality::NeedsScrubbing));
            }
            at += len;
        }
        result
    }

    fn enforce_rules(&self, operation: &Operation) {
        match *operation {
            Operation::Program(peb, page, ref bytes) => {
                let block = self.good_block(peb, "programmed");
                assert_eq!(bytes.len(), self.geometry.page_size as usize, "not a whole page");
                assert!(page < self.geometry.pages_per_block(), "block {peb} has no page {page}");
                assert!(!block.half_erased, "block {peb} is programmed after half an erase");
                assert!(page >= block.programmed, "page {page} of block {peb} is programmed twice");
                assert!(page == block.programmed, "page {page} of block {peb} is out of order");
            }
            Operation::Erase(peb) | Operation::Unmap(peb) => _ = self.good_block(peb, "erased"),
            Operation::MarkBad(peb) => assert!(!self.is_ubi, "block {peb} of UBI is marked bad"),
            Operation::Store(_) => {}
        }
    }

    fn good_block(&self, peb: Peb, verb: &str) -> &Block {
        assert!(peb.0 < self.geometry.blocks, "block {peb} is {verb}, and is not on the chip");
        assert!(!self.is_bad(peb), "bad block {peb} is {verb}");
        &self.blocks[peb.index()]
    }

    fn block(&mut self, peb: Peb) -> &mut Block {
        let block = Arc::make_mut(&mut self.blocks[peb.index()]);
        block.fingerprint.take();
        block
    }
}

impl Block {
    fn program(&mut self, index: u32, bytes: &Arc<[u8]>, tear: Tear) {
        let good = Reading::Bytes(bytes.clone());
        let (now, later) = match tear {
            Tear::Untouched | Tear::Whole => (good, None),
            Tear::Front => (front_of(bytes), None),
            Tear::Scrambled => (scrambled(bytes), None),
            Tear::Unreadable => (Reading::Unreadable, None),
            Tear::GoodThenUnreadable => (good, Some(Reading::Unreadable)),
            Tear::GoodThenGarbage => (good, Some(scrambled(bytes))),
            Tear::UnreadableThenGood => (Reading::Unreadable, Some(good)),
            Tear::LooksErased => (Reading::Erased, Some(Reading::Unreadable)),
        };
        if index == 0 && self.earlier.is_some() {
            self.pages.iter_mut().for_each(|page| page.later = None);
        }
        let page = &mut self.pages[index as usize];
        // Programming does not mend a page that was damaged while it was erased.
        if !matches!(page.now, Reading::Unreadable) {
            (page.now, page.later) = (now, later);
        }
        self.programmed = index + 1;
        self.torn |= tear != Tear::Whole;
    }

    fn unmap(&mut self, peb: Peb, tear: Tear) {
        let content: Arc<[Reading]> = self.pages.iter().map(|page| page.now.clone()).collect();
        let earlier = self.earlier.replace(content.clone());
        self.erase(peb, tear);
        self.torn = true;
        for (index, page) in self.pages.iter_mut().enumerate() {
            match (tear, &earlier) {
                (Tear::Whole, _) => page.later = Some(content[index].clone()),
                (Tear::Front, Some(earlier)) => page.now = earlier[index].clone(),
                _ => {}
            }
        }
    }

    fn erase(&mut self, peb: Peb, tear: Tear) {
        let mut random = Random::new(u64::from(peb.0) << 32 | u64::from(self.programmed));
        let half = self.pages.len() / 2;
        for (index, page) in self.pages.iter_mut().enumerate() {
            let old = std::mem::take(page).now;
            let mut any = || random.pick(&[old.clone(), Reading::Erased, Reading::Unreadable]);
            (page.now, page.later) = match tear {
                Tear::Front if index >= half => (old, None),
                Tear::Scrambled if index < half => (old, None),
                Tear::Untouched | Tear::Whole | Tear::Front | Tear::Scrambled => continue,
                Tear::Unreadable => (Reading::Unreadable, None),
                Tear::GoodThenUnreadable => (old, Some(Reading::Unreadable)),
                Tear::GoodThenGarbage => (any(), Some(any())),
                Tear::UnreadableThenGood => (Reading::Unreadable, Some(Reading::Erased)),
                Tear::LooksErased => (Reading::Erased, Some(Reading::Unreadable)),
            };
        }
        self.programmed = 0;
        self.half_erased = tear != Tear::Whole;
        self.torn = self.half_erased;
    }
}

/// Where a page is torn depends on its bytes alone, so that a run can be repeated.
fn chance_for(bytes: &[u8]) -> Random {
    Random::new(u64::from(glintfs_core::platform::crc32c(0, bytes)))
}

fn front_of(bytes: &[u8]) -> Reading {
    let mut torn = bytes.to_vec();
    torn[1 + chance_for(bytes).below(bytes.len() as u64 - 1) as usize..].fill(0xff);
    Reading::Bytes(torn.into())
}

/// Leaves some bits erased that should have been programmed: in one byte, or in many.
fn scrambled(bytes: &[u8]) -> Reading {
    let (mut torn, mut random) = (bytes.to_vec(), chance_for(bytes));
    let programmed: Vec<usize> = (0..bytes.len()).filter(|&at| bytes[at] != 0xff).collect();
    for _ in 0..random.pick(&[1, 4, 64]).min(programmed.len()) {
        let byte = &mut torn[random.pick(&programmed)];
        *byte |= byte.wrapping_add(1);
    }
    Reading::Bytes(torn.into())
}
