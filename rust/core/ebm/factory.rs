// SPDX-License-Identifier: GPL-2.0

//! Factory images: a volume's blocks with no gaps, for a partition of any size.
//!
//! An image starts with a *marker* that gives its length. While that is there the image is
//! *unclaimed*: it lies in the first good blocks, and nothing after them counts. The first writer
//! claims it. It erases what is after them, which may be an earlier life of the very same image,
//! writes a checkpoint, and last erases the marker.

use super::attach::empty_tables;
use super::flash::{Flash, Found};
use super::prepare::earlier_erases;
use super::scan::{self, Placement};
use super::table::{State, Table};
use super::{Blocks, Ebm, Layout, Limits, Mapping};
use crate::error::{Error, Refusal, Result};
use crate::format::{BlockHeader, MapHeader, Role, Superblock};
use crate::mtd::Mtd;
use crate::platform::{yield_now, Vec};
use crate::sort::sort_by_key;
use crate::units::{Leb, Peb, Seq};

/// The length of the image that `template` is of, if that is unclaimed.
pub(super) fn unclaimed_length(mtd: &impl Mtd, template: Superblock) -> Result<Option<u32>> {
    let flash = Flash::new(mtd, template);
    for peb in (0..mtd.geometry().blocks).map(Peb) {
        if !mtd.is_bad(peb)? {
            return Ok(match flash.map_header(peb)? {
                Found::Header(MapHeader { role: Role::Marker(length), .. }) => Some(length),
                _ => None,
            });
        }
    }
    Ok(None)
}

impl<M: Mtd> Ebm<M> {
    /// Finds an unclaimed image, as a volume with this superblock. It writes nothing.
    pub fn attach_image(mtd: M, superblock: Superblock, limits: Limits) -> Result<Self> {
        let length = unclaimed_length(&mtd, superblock)?.ok_or(Refusal::NoJournal)?;
        let flash = Flash::new(mtd, superblock);
        let (mut table, mut map) = empty_tables(&flash)?;
        let (mut found, mut seen, mut numbers) = (Vec::new(), 0, 0);
        for peb in flash.pebs() {
            yield_now();
            if flash.mtd.is_bad(peb)? {
                table.set_state(peb, State::Bad);
            } else if seen < length {
                match flash.map_header(peb)? {
                    Found::Blank => break,
                    Found::Garbage => {}
                    Found::Header(header) => found.push(Placement { peb, header })?,
                }
                // The first checkpoint erases the marker, as it would the anchor before it.
                table.set_state(peb, if seen == 0 { State::Anchor } else { State::Held });
                (seen, table.unclaimed_from) = (seen + 1, Some(Peb(peb.0 + 1)));
            }
        }
        if seen < length {
            return Err(Refusal::Truncated { found: seen, needed: length }.into());
        }
        for placement in found.iter() {
            if let Role::Logical(leb, _) = placement.header.role {
                numbers = numbers.max(leb.0.saturating_add(1));
            }
        }
        let needed = numbers.saturating_add(superblock.rescue_blocks.into());
        if needed > superblock.geometry.blocks {
            return Err(
                Refusal::TooSmall { good: superblock.geometry.blocks - table.bad, needed }.into()
            );
        }
        scan::apply(&mut found, &mut table, &mut map);
        Self::new(flash, limits, table, map)
    }

    /// Whether it is a factory image that no writer has claimed.
    pub fn is_unclaimed(&self) -> bool {
        self.table.lock().unclaimed_from.is_some()
    }

    pub(super) fn claim(&self, table: &mut Table) -> Result<()> {
        let Some(first) = table.unclaimed_from else { return Ok(()) };
        let rest = self.flash.pebs().skip(first.index());
        let (mut sum, mut known, mut has_leftovers) = (0, 0, false);
        for peb in rest.clone() {
            yield_now();
            if table.state(peb) != State::Bad {
                let erases = earlier_erases(&self.flash.mtd, peb)?;
                table.learn_erases(peb, erases);
                (sum, known) =
                    (sum + u64::from(erases.unwrap_or(0)), known + u64::from(erases.is_some()));
                has_leftovers = has_leftovers || self.flash.map_header(peb)? != Found::Blank;
            }
        }
        table.mean = sum.checked_div(known).unwrap_or(0) as u32;
        for erases in table.erases.iter_mut().filter(|erases| **erases == 0) {
            *erases = table.mean;
        }
        // Those that look blank too, since an earlier claim may have been cut in one.
        for peb in rest.filter(|_| has_leftovers) {
            yield_now();
            if table.state(peb) != State::Bad {
                self.erase(table, peb)?;
            }
        }
        self.checkpoint(table)?;
        table.unclaimed_from = None;
        Ok(())
    }

    /// The logical blocks that are mapped, oldest first.
    pub fn mapped_blocks(&self) -> Result<Vec<(Leb, Mapping)>> {
        let mut blocks = Vec::new();
        for (leb, mapping) in self.map.read().rows() {
            mapping.map_or(Ok(()), |mapping| blocks.push((leb, mapping)))?;
        }
        sort_by_key(&mut blocks, |(_, mapping)| mapping.born);
        Ok(blocks)
    }

    /// Gives `write` the pages of a factory image of this volume, to which nothing is being written.
    pub fn export(
        &self,
        template: Superblock,
        write: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let (blocks, table) = (self.mapped_blocks()?, &mut *self.table.lock());
        let marker = (Role::Marker(blocks.len() as u32 + 1), Seq(0), None);
        let logical =
            blocks.iter().map(|&(leb, it)| (Role::Logical(leb, it.tag), it.born, Some(it.peb)));
        for (role, born, source) in [marker].into_iter().chain(logical) {
            let header = MapHeader { role, placed: born, born, erases: 0, worn_end: false };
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

    /// Copies a logical block of another volume with the same seed and pages.
    pub fn import(
        &self,
        source: &impl Blocks,
        leb: Leb,
        Mapping { tag, .. }: Mapping,
    ) -> Result<()> {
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
