// SPDX-License-Identifier: GPL-2.0

//! The chip, seen as blocks with headers.

use super::table::{State, Table};
use super::Layout;
use crate::error::{Error, Result};
use crate::format::{BlockHeader, Decoder, MapHeader, OwnSecret, Seed, Superblock};
use crate::mtd::{Mtd, Quality};
use crate::units::{Geometry, Peb};

/// What the place of a map header holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Found {
    Blank,
    Header(MapHeader),
    Garbage,
}

/// What a block's first page holds.
#[derive(Clone, Copy)]
pub(super) struct FirstPage {
    pub(super) header: BlockHeader,
    pub(super) own_secret: Option<OwnSecret>,
}

pub(super) struct Flash<M> {
    pub(super) mtd: M,
    pub(super) superblock: Superblock,
    pub(super) layout: Layout,
    pub(super) seed: Seed,
}

/// Whether bytes are erased, but for the odd flipped bit.
pub(super) fn is_blank(bytes: &[u8]) -> bool {
    let flips = bytes.iter().filter(|byte| **byte != 0xff).map(|byte| byte.count_zeros());
    flips.take(5).sum::<u32>() <= 4
}

/// A page at the edge of correction can fail one read and pass the next.
const RETRIES: usize = 2;
/// A mount tries this often to read a block that the driver calls bad.
const TRIES_OF_A_BAD_BLOCK: usize = 6;

/// Reads raw bytes. If that takes more than one try, the block needs scrubbing.
pub(super) fn read(mtd: &impl Mtd, peb: Peb, offset: u32, bytes: &mut [u8]) -> Result<Quality> {
    let mut outcome = mtd.read(peb, offset, bytes);
    for _ in 0..RETRIES {
        if !matches!(outcome, Err(Error::Unreadable | Error::Device)) {
            break;
        }
        // What a driver leaves as it was must not pass for erased.
        bytes.fill(0x55);
        outcome = mtd.read(peb, offset, bytes).map(|_| Quality::NeedsScrubbing);
    }
    outcome
}

/// Reads raw bytes, and says whether they were readable.
pub(super) fn try_read(mtd: &impl Mtd, peb: Peb, offset: u32, bytes: &mut [u8]) -> Result<bool> {
    was_readable(read(mtd, peb, offset, bytes))
}

fn was_readable(read: Result<Quality>) -> Result<bool> {
    match read {
        Err(Error::Unreadable) => Ok(false),
        read => read.map(|_| true),
    }
}

pub(super) const UBI_MAGIC: &[u8] = b"UBI#";

/// The erase count that glintfs or UBI left in a block.
pub(super) fn earlier_erases(mtd: &impl Mtd, peb: Peb) -> Result<Option<u32>> {
    let mut bytes = [0; BlockHeader::SIZE];
    if !try_read(mtd, peb, 0, &mut bytes)? {
        return Ok(None);
    }
    if let Ok(Some(header)) = BlockHeader::decode(&bytes) {
        return Ok((!header.superblock.is_template()).then_some(header.erases));
    }
    // UBI keeps a big-endian count at byte 8.
    let count = bytes.strip_prefix(UBI_MAGIC).and_then(|rest| Decoder(&rest[4..]).array());
    Ok(count.map(u64::from_be_bytes).filter(|count| *count < 1 << 24).map(|count| count as u32))
}

/// A writer gives up on a chip after so many tries, with about five seconds of pauses.
pub(super) const TRIES: usize = 48;

/// Waits before another try, longer each time.
pub(super) fn back_off(mtd: &impl Mtd, tries: usize) {
    mtd.pause(1 << tries.min(7));
}

/// Repeats a read for a writer, which would have to stop for good if it failed.
pub(super) fn patiently<T>(mtd: &impl Mtd, mut read: impl FnMut() -> Result<T>) -> Result<T> {
    for tries in 1..TRIES {
        match read() {
            Err(Error::Device | Error::NoMemory) => back_off(mtd, tries),
            result => return result,
        }
    }
    read()
}

impl<M: Mtd> Flash<M> {
    pub(super) fn new(mtd: M, superblock: Superblock) -> Self {
        Self { mtd, superblock, layout: Layout::new(superblock.geometry), seed: superblock.seed() }
    }

    pub(super) fn pebs(&self) -> impl Iterator<Item = Peb> + Clone {
        (0..self.superblock.geometry.blocks).map(Peb)
    }

    /// A block's header, if that is one of this volume or of the factory image that it grew from.
    pub(super) fn block_header(&self, peb: Peb) -> Result<Option<FirstPage>> {
        let mut bytes = [0; BlockHeader::SIZE + OwnSecret::SIZE];
        if !try_read(&self.mtd, peb, 0, &mut bytes)? {
            return Ok(None);
        }
        let header = BlockHeader::decode(&bytes).ok().flatten();
        let own_secret = OwnSecret::decode(&bytes[BlockHeader::SIZE..], self.seed);
        let header = header.filter(|header| header.superblock.is_akin_to(&self.superblock));
        Ok(header.map(|header| FirstPage { header, own_secret }))
    }

    /// The same, unless it is the factory image's.
    pub(super) fn own_header(&self, peb: Peb) -> Result<Option<FirstPage>> {
        let is_own = |found: &FirstPage| {
            let (found, own) = (found.header.superblock, self.superblock.geometry);
            !found.is_template() && Geometry { blocks: own.blocks, ..found.geometry } == own
        };
        Ok(self.block_header(peb)?.filter(is_own))
    }

    /// The erase count in that.
    pub(super) fn stored_erases(&self, peb: Peb) -> Result<Option<u32>> {
        Ok(self.own_header(peb)?.map(|found| found.header.erases))
    }

    /// Erases a block whose first page is programmed next, and counts that.
    pub(super) fn erase(&self, table: &mut Table, peb: Peb) -> Result<()> {
        table.erases[peb.index()] += 1;
        table.work.erases += 1;
        self.mtd.unmap(peb)
    }

    /// Erases a block and writes its header.
    pub(super) fn renew(&self, table: &mut Table, peb: Peb) -> Result<()> {
        self.erase(table, peb)?;
        let superblock = Superblock { features: table.features, ..table.stored };
        let header = BlockHeader { superblock, erases: table.erases(peb) };
        table.buffer.fill(0xff);
        table.buffer[..BlockHeader::SIZE].copy_from_slice(&header.encode());
        if let Some(own) = table.own_secret {
            table.buffer[BlockHeader::SIZE..][..OwnSecret::SIZE]
                .copy_from_slice(&own.encode(self.seed));
        }
        table.work.programs += 1;
        self.mtd.program(peb, 0, &table.buffer)?;
        table.set_state(peb, State::Erased);
        table.unfinished.take_if(|copy| copy.peb == peb);
        Ok(())
    }

    /// A block's map header, from its second copy if need be.
    pub(super) fn map_header(&self, peb: Peb) -> Result<Found> {
        Ok(match self.map_header_in(peb, 0)? {
            Found::Garbage => match self.map_header_in(peb, 1)? {
                Found::Blank => Found::Garbage,
                second => second,
            },
            first => first,
        })
    }

    /// The same, and whether the driver calls the block bad. It says so for a bus error or a flipped
    /// bit too, so the block is read all the same.
    pub(super) fn map_header_of_any(&self, peb: Peb) -> Result<(Found, bool)> {
        if !self.mtd.is_bad(peb)? {
            return Ok((self.map_header(peb)?, false));
        }
        for tries in 0..TRIES_OF_A_BAD_BLOCK {
            match self.map_header(peb) {
                Err(Error::Device) => back_off(&self.mtd, tries),
                found => return Ok((found?, true)),
            }
        }
        // Some drivers read no bad block. If it is the bus, a good block fails too.
        let good = self.pebs().find(|other| self.mtd.is_bad(*other) == Ok(false));
        self.map_header(good.ok_or(Error::Device)?)?;
        match self.map_header(peb) {
            Err(Error::Device) => Ok((Found::Garbage, true)),
            found => Ok((found?, true)),
        }
    }

    /// Whether the first page after the block header is erased, and has few bits to correct.
    pub(super) fn is_untouched(&self, peb: Peb) -> Result<bool> {
        let (mut bytes, offset) = ([0; MapHeader::SIZE], self.layout.physical_page(0));
        match read(&self.mtd, peb, offset, &mut bytes) {
            Ok(Quality::Good) => Ok(is_blank(&bytes) && self.mtd.is_erased(peb, offset)),
            read => was_readable(read).map(|_| false),
        }
    }

    /// One copy of a map header.
    pub(super) fn map_header_in(&self, peb: Peb, page: u32) -> Result<Found> {
        let mut bytes = [0; MapHeader::SIZE];
        if !try_read(&self.mtd, peb, self.layout.physical_page(page), &mut bytes)? {
            return Ok(Found::Garbage);
        }
        if is_blank(&bytes) {
            return Ok(Found::Blank);
        }
        Ok(MapHeader::decode(&bytes, self.seed).map_or(Found::Garbage, Found::Header))
    }

    /// Reads a range of the logical block in `peb`.
    pub(super) fn read(&self, peb: Peb, offset: u32, bytes: &mut [u8]) -> Result<Quality> {
        let before_gap =
            (self.layout.shortest_page().saturating_sub(offset)).min(bytes.len() as u32);
        let (first, second) = bytes.split_at_mut(before_gap as usize);
        let mut worst = Quality::Good;
        for (offset, part) in [(offset, first), (offset + before_gap, second)] {
            let at = self.layout.physical(offset);
            if !part.is_empty() && self.read_content(peb, at, part)? == Quality::NeedsScrubbing {
                worst = Quality::NeedsScrubbing;
            }
        }
        Ok(worst)
    }

    /// Reads bytes that have checksums of their own. Some drivers fail an erased page for one
    /// flipped bit, and that is no damage.
    fn read_content(&self, peb: Peb, offset: u32, bytes: &mut [u8]) -> Result<Quality> {
        match read(&self.mtd, peb, offset, bytes) {
            Err(Error::Unreadable) if is_blank(bytes) => Ok(Quality::Good),
            read => read,
        }
    }

    /// Reads a whole physical page into the table's buffer.
    pub(super) fn read_page(&self, table: &mut Table, peb: Peb, page: u32) -> Result<Quality> {
        self.read_content(peb, self.layout.physical_page(page), &mut table.buffer)
    }

    /// The same for a writer, and says only whether it was readable.
    pub(super) fn load_page(&self, table: &mut Table, peb: Peb, page: u32) -> Result<bool> {
        was_readable(patiently(&self.mtd, || self.read_page(table, peb, page)))
    }

    /// Programs a logical page.
    pub(super) fn write_page(
        &self,
        table: &mut Table,
        peb: Peb,
        header: &MapHeader,
        page: u32,
        bytes: &[u8],
    ) -> Result<()> {
        if page >= self.layout.pages || bytes.len() != self.layout.page(page).len() {
            return Err(Error::Invalid);
        }
        if page >= Layout::HEADED_PAGES {
            table.work.programs += 1;
            return self.mtd.program(peb, self.layout.physical_page(page), bytes);
        }
        table.buffer[MapHeader::SIZE..].copy_from_slice(bytes);
        self.store_page(table, peb, header, page)
    }

    /// Programs the table's buffer, with the map header put in where the page has one.
    pub(super) fn store_page(
        &self,
        table: &mut Table,
        peb: Peb,
        header: &MapHeader,
        page: u32,
    ) -> Result<()> {
        if page < Layout::HEADED_PAGES {
            table.buffer[..MapHeader::SIZE].copy_from_slice(&header.encode(self.seed));
        }
        table.work.programs += 1;
        self.mtd.program(peb, self.layout.physical_page(page), &table.buffer)
    }
}
