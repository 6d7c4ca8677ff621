// SPDX-License-Identifier: GPL-2.0

//! Factory images: a volume's blocks with no gaps, for a partition of any size.
//!
//! An image starts with a *marker* that gives its length. While that is there the image is
//! *unclaimed*: it lies in the first good blocks, and no others count. The first writer
//! claims it. It erases the others, which may hold an earlier life of the very same image,
//! writes a checkpoint, and last erases the marker.

use super::flash::{earlier_erases, Flash, Found};
use super::load::empty_tables;
use super::scan::{self, Placement};
use super::table::{State, Table};
use super::{BlockRead, BlockWrite, Ebm, Layout, Limits, Mapping};
use crate::error::{Error, Refusal, Result};
use crate::format::{BlockHeader, MapHeader, OwnSecret, Role, Superblock};
use crate::mtd::Mtd;
use crate::platform::{yield_now, Vec};
use crate::sort::sort_by_key;
use crate::units::{Leb, Peb, Seq};

/// A flasher may have skipped this many blocks in a row that the driver does not call bad.
const MOST_SKIPPED: u32 = 2;

/// Where the marker of an unclaimed image is, and the length that it gives.
fn find_marker<M: Mtd>(flash: &Flash<M>, heeds_marks: bool) -> Result<Option<(Peb, u32)>> {
    let mut passed = 0;
    for peb in (0..flash.mtd.geometry().blocks).map(Peb) {
        if heeds_marks && flash.mtd.is_bad(peb)? {
            continue;
        }
        match flash.map_header_of_any(peb)? {
            (Found::Header(MapHeader { role: Role::Marker(length), .. }), _) => {
                return Ok(Some((peb, length)))
            }
            (_, true) => {}
            _ if passed == MOST_SKIPPED => break,
            _ => passed += 1,
        }
    }
    Ok(None)
}

/// Whether a good block has the marker of the image that `template` is of. One that is called bad
/// may have kept it from an earlier life.
pub(super) fn has_marker(mtd: &impl Mtd, template: Superblock) -> Result<bool> {
    Ok(find_marker(&Flash::new(mtd, template), true)?.is_some())
}

fn find_any_marker<M: Mtd>(flash: &Flash<M>) -> Result<Option<(Peb, u32)>> {
    find_marker(flash, true)?.map_or_else(|| find_marker(flash, false), |found| Ok(Some(found)))
}

/// The length of an image on a chip where no mount has written yet, if its marker is there.
pub fn unclaimed_length(mtd: &impl Mtd, template: Superblock) -> Result<Option<u32>> {
    Ok(find_any_marker(&Flash::new(mtd, template))?.map(|(_, length)| length))
}

/// The `wanted` blocks of an image that follow its marker. Their headers decide, since the flasher
/// and the driver may not agree on which blocks are bad.
fn find_image<M: Mtd>(flash: &Flash<M>, marker: Peb, wanted: usize) -> Result<Vec<Placement>> {
    let mut found = Vec::<Placement>::new();
    let (mut garbled, mut in_a_row, mut ends_in_doubt) = (0, 0, false);
    for peb in flash.pebs().skip(marker.index() + 1) {
        yield_now();
        let is_whole = found.len() >= wanted;
        if (is_whole && !ends_in_doubt) || in_a_row > MOST_SKIPPED {
            break;
        }
        let (header, is_called_bad) = flash.map_header_of_any(peb)?;
        // A block that a mount has taken has an erase count.
        let header = match header {
            Found::Header(it @ MapHeader { role: Role::Logical(..), erases: 0, .. }) => Some(it),
            other => {
                garbled += usize::from(other == Found::Garbage && !is_called_bad);
                None
            }
        };
        match header.map(|header| (header, found.iter().position(|it| it.header == header))) {
            // The flasher gave up on the first of the two.
            Some((_, Some(earlier))) if !is_called_bad => found[earlier].peb = peb,
            Some((header, None)) if !is_whole => found.push(Placement { peb, header })?,
            _ if is_called_bad => continue,
            _ => {
                (in_a_row, ends_in_doubt) = (in_a_row + 1, false);
                continue;
            }
        }
        (in_a_row, ends_in_doubt) = (0, is_called_bad);
    }
    if found.len() + garbled < wanted {
        let (found, needed) = ((found.len() + garbled + 1) as u32, wanted as u32 + 1);
        return Err(Refusal::Truncated { found, needed }.into());
    }
    Ok(found)
}

impl<M: Mtd> Ebm<M> {
    /// Finds an unclaimed image, as a volume with this superblock. It writes nothing.
    #[inline(never)]
    pub fn attach_image(mtd: M, superblock: Superblock, limits: Limits) -> Result<Self> {
        let flash = Flash::new(mtd, superblock);
        let (marker, length) = find_any_marker(&flash)?.ok_or(Refusal::NoJournal)?;
        let mut found = find_image(&flash, marker, length.saturating_sub(1) as usize)?;
        let (mut table, mut map) = empty_tables(&flash)?;
        for peb in flash.pebs() {
            if flash.mtd.is_bad(peb)? {
                table.set_state(peb, State::Bad);
            }
        }
        // The first checkpoint erases the marker, as it would the anchor before it.
        table.set_state(marker, State::Anchor);
        table.marker = Some(marker);
        let mut numbers = 0;
        for placement in found.iter() {
            table.set_state(placement.peb, State::Held);
            if let Role::Logical(leb, _) = placement.header.role {
                numbers = numbers.max(leb.0.saturating_add(1));
            }
        }
        let needed = numbers.saturating_add(superblock.rescue_blocks.into());
        if needed > superblock.geometry.blocks {
            return Err(Refusal::too_small(superblock.geometry, table.bad, needed).into());
        }
        scan::apply(&mut found, &mut table, &mut map);
        Self::new(flash, limits, table, map)
    }

    /// Whether it is a factory image that no writer has claimed.
    pub fn is_unclaimed(&self) -> bool {
        self.table.lock().marker.is_some()
    }

    pub(super) fn claim(&self, table: &mut Table) -> Result<()> {
        let Some(marker) = table.marker else { return Ok(()) };
        let (mut sum, mut known, mut has_leftovers) = (0, 0, false);
        for peb in self.flash.pebs() {
            yield_now();
            if table.state(peb).is_unused() {
                let erases = earlier_erases(&self.flash.mtd, peb)?;
                table.learn_erases(peb, erases);
                (sum, known) =
                    (sum + u64::from(erases.unwrap_or(0)), known + u64::from(erases.is_some()));
                has_leftovers = has_leftovers || self.flash.map_header(peb)? != Found::Blank;
            }
        }
        table.mean = sum.checked_div(known).unwrap_or(0) as u32;
        for peb in self.flash.pebs() {
            if table.erases(peb) == 0 && !table.state(peb).is_bad() {
                table.learn_erases(peb, Some(table.mean));
            }
        }
        // Those that look blank too, since an earlier claim may have been cut in one.
        for peb in self.flash.pebs().filter(|_| has_leftovers) {
            yield_now();
            if table.state(peb).is_unused() && !self.erase(table, peb)? {
                table.set_state(peb, State::Bad);
            }
        }
        self.checkpoint(table)?;
        self.refuse_marker_in(table, marker)?;
        table.marker = None;
        Ok(())
    }

    /// Refuses if only a bad mark hides the marker, which a claim has failed to erase.
    pub(super) fn check_marker_is_gone(&self, table: &Table) -> Result<()> {
        let leading = self.flash.pebs().take_while(|peb| table.state(*peb).is_bad());
        let mut called_bad = leading.filter(|peb| table.state(*peb) == State::CalledBad);
        called_bad.try_for_each(|peb| self.refuse_marker_in(table, peb))
    }

    /// While the marker can be read, a mount may drop all that is written from now on.
    fn refuse_marker_in(&self, table: &Table, peb: Peb) -> Result<()> {
        if table.state(peb).is_bad() {
            if let (Found::Header(MapHeader { role: Role::Marker(_), .. }), _) =
                self.flash.map_header_of_any(peb)?
            {
                self.log(format_args!("block {peb} starts the image, and cannot be erased"));
                return Err(Error::Device);
            }
        }
        Ok(())
    }

    /// The logical blocks that are mapped, oldest first.
    pub fn mapped_blocks(&self) -> Result<Vec<(Leb, Mapping)>> {
        let mut blocks = Vec::new();
        for (leb, mapping) in self.map.read().rows() {
            mapping.map_or(Ok(()), |mapping| blocks.push((leb, mapping)))?;
        }
        sort_by_key(&mut blocks, |(_, mapping)| mapping.first_seq);
        Ok(blocks)
    }

    /// Gives `write` the pages of a factory image of this volume, to which nothing is being written
    /// and which has no secret of its own.
    pub fn export(
        &self,
        template: Superblock,
        write: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        if self.own_secret().is_some() {
            return Err(Error::Invalid);
        }
        let (blocks, table) = (self.mapped_blocks()?, &mut *self.table.lock());
        let marker = (Role::Marker(blocks.len() as u32 + 1), Seq(0), None);
        let logical = blocks
            .iter()
            .map(|&(leb, it)| (Role::Logical(leb, it.tag), it.first_seq, Some(it.peb)));
        for (role, first_seq, source) in [marker].into_iter().chain(logical) {
            let header = MapHeader { role, seq: first_seq, first_seq, erases: 0, worn_end: false };
            table.buffer.fill(0xff);
            table.buffer[..BlockHeader::SIZE]
                .copy_from_slice(&BlockHeader { superblock: template, erases: 0 }.encode());
            write(&table.buffer)?;
            for page in 0..self.flash.layout.pages {
                table.buffer.fill(0xff);
                if !source.map_or(Ok(true), |peb| self.flash.load_page(table, peb, page))? {
                    return Err(Error::Unreadable);
                }
                if page < Layout::HEADED_PAGES {
                    table.buffer[..MapHeader::SIZE]
                        .copy_from_slice(&header.encode(self.flash.seed));
                }
                write(&table.buffer)?;
            }
        }
        Ok(())
    }

    /// Copies a logical block of another volume with the same seed and pages, oldest first.
    pub fn import(
        &self,
        source: &impl BlockRead,
        leb: Leb,
        Mapping { tag, first_seq, .. }: Mapping,
    ) -> Result<()> {
        if let Some(own) = source.own_secret() {
            let table = &mut *self.table.lock();
            if table.own_secret.is_none() {
                self.use_secret(table, own);
            }
            table.next_seq.0 |= first_seq.0 & OwnSecret::SINCE.0;
        }
        let layout = self.flash.layout;
        let mut bytes = Vec::filled(layout.bytes() as usize, 0)?;
        source.read(crate::units::Address { leb, offset: 0 }, &mut bytes)?;
        let used = bytes.iter().rposition(|byte| *byte != 0xff).unwrap_or(0);
        for page in 0..=layout.page_of(used as u32) {
            let range = layout.page(page);
            self.write_page(leb, tag, page, &bytes[range.start as usize..range.end as usize])?;
        }
        self.close(leb);
        Ok(())
    }
}
