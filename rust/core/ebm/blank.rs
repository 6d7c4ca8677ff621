// SPDX-License-Identifier: GPL-2.0

//! Formatting blank flash, so that the next mount can start again after a power cut.
//!
//! The first two good blocks get a *note* in their first page, behind the place of an end mark. An empty
//! factory image follows them, and last its marker is added behind the second note. While either note
//! can be read and no volume can, whatever is in the first blocks is known to be of no value.

use super::flash::{back_off, is_blank, try_read};
use super::{Ebm, Layout};
use crate::error::{Error, Refusal, Result};
use crate::format::Superblock;
use crate::mtd::{Medium, Mtd};
use crate::platform::{is_dying, yield_now, Vec};
use crate::units::Peb;

const NOTE: &[u8] = b"glintfs is formatting this flash";
/// OpenWrt ends a firmware image with this, at multiples of 4 KiB up to 256 KiB.
const END_MARK: &[u8] = &[0xde, 0xad, 0xc0, 0xde];
const END_MARK_STEP: usize = 4 << 10;
/// So many good blocks may have end marks, or what an earlier try has left.
const LEADING: usize = 20;
const TRIES: usize = 12;
/// A block that fails so many tries in a row is marked bad, if another can be erased.
const SAME_FAILURES: usize = 3;

/// What a block holds.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Content {
    Blank,
    EndMarks,
    /// What a power cut can leave of erasing a blank block, or of programming a note.
    Torn,
    Note,
    Other,
}

fn is_erased(bytes: &[u8]) -> bool {
    bytes.iter().fold(0xff, |all, byte| all & byte) == 0xff
}

fn content_of_page(bytes: &[u8], is_first: bool) -> Content {
    let (mark, rest) = bytes.split_at(END_MARK.len());
    let (start, rest) = rest.split_at(NOTE.len());
    let is_marked = |part: &[u8]| is_erased(part.strip_prefix(END_MARK).unwrap_or(part));
    let lacks_only_zeros = start.iter().zip(NOTE).all(|(found, due)| found & due == *due);
    if is_erased(bytes) {
        Content::Blank
    } else if bytes.chunks(END_MARK_STEP).all(is_marked) {
        Content::EndMarks
    } else if is_first && start == NOTE {
        Content::Note
    } else if is_first && lacks_only_zeros && is_marked(mark) && is_erased(rest) {
        Content::Torn
    } else {
        Content::Other
    }
}

/// The leading good blocks of a device.
struct Site<'a, M> {
    mtd: &'a M,
    blocks: Vec<(Peb, Content)>,
    page: Vec<u8>,
    /// Where a program or an erase was last tried.
    last_tried: Peb,
}

impl<'a, M: Mtd> Site<'a, M> {
    fn survey(mtd: &'a M) -> Result<Self> {
        let page = Vec::filled(mtd.geometry().page_size as usize, 0)?;
        let mut site = Self { mtd, blocks: Vec::new(), page, last_tried: Peb(0) };
        for peb in (0..mtd.geometry().blocks).map(Peb) {
            if site.blocks.len() == LEADING {
                break;
            }
            if !mtd.is_bad(peb)? {
                let content = site.content(peb)?;
                site.blocks.push((peb, content))?;
            }
        }
        Ok(site)
    }

    fn content(&mut self, peb: Peb) -> Result<Content> {
        let (geometry, mut worst) = (self.mtd.geometry(), Content::Blank);
        for page in 0..geometry.pages_per_block() {
            yield_now();
            if is_dying() {
                return Err(Error::Interrupted);
            }
            worst = worst.max(
                match try_read(self.mtd, peb, page * geometry.page_size, &mut self.page)? {
                    true => content_of_page(&self.page, page == 0),
                    // Some drivers fail an erased page for one flipped bit.
                    false if is_blank(&self.page) => Content::Blank,
                    false => Content::Torn,
                },
            );
            if worst >= Content::Note {
                break;
            }
        }
        Ok(worst)
    }

    fn holds_nothing_of_value(&self) -> bool {
        let is_unused = |(_, content): &(Peb, Content)| *content <= Content::EndMarks;
        match &self.blocks[..] {
            [(_, Content::Note), ..] | [_, (_, Content::Note), ..] => true,
            // Data under another ECC layout is unreadable too, and would start in the first block.
            [first, (_, Content::Torn), rest @ ..] => {
                is_unused(first) && rest.iter().all(is_unused)
            }
            all => all.iter().all(is_unused),
        }
    }

    fn erase(&mut self, peb: Peb) -> Result<()> {
        self.last_tried = peb;
        self.mtd.erase(peb)
    }

    fn program(&mut self, peb: Peb, page: u32, bytes: &[u8]) -> Result<()> {
        self.last_tried = peb;
        self.mtd.program(peb, page * self.mtd.geometry().page_size, bytes)
    }

    /// Writes both notes, so that one can be read from the end of the first program on.
    fn write_notes(&mut self) -> Result<()> {
        let [first, second, ..] = self.blocks[..] else { return Err(Error::WornOut) };
        let keeps_second = second.1 == Content::Note && first.1 != Content::Note;
        let mut note = Vec::filled(self.page.len(), 0xff)?;
        note[END_MARK.len()..][..NOTE.len()].copy_from_slice(NOTE);
        for (peb, content) in if keeps_second { [first, second] } else { [second, first] } {
            // NOR flash zeroes a block to erase it, so a cut there can leave anything.
            let can_go_on = match self.mtd.medium() {
                Medium::Nor { is_bit_writable: true } => content <= Content::Torn,
                Medium::Nor { is_bit_writable: false } => content == Content::Blank,
                _ => false,
            };
            if !can_go_on {
                self.erase(peb)?;
            }
            // A program is read back, so it has to repeat the end mark that is there.
            let mark = &mut note[..END_MARK.len()];
            if !can_go_on || !try_read(self.mtd, peb, 0, mark)? {
                mark.fill(0xff);
            }
            self.program(peb, 0, &note)?;
        }
        Ok(())
    }

    fn write(&mut self, source: &Ebm<impl Mtd>, template: Superblock) -> Result<()> {
        let end = 2 + source.mapped_blocks()?.len();
        if self.blocks.len() < end {
            return Err(Error::WornOut);
        }
        self.write_notes()?;
        for index in 2..self.blocks.len() {
            let (peb, content) = self.blocks[index];
            if index < end || content != Content::Blank {
                self.erase(peb)?;
            }
        }
        let (pages, mut count) = (template.geometry.pages_per_block(), 0);
        source.export(template, &mut |bytes| {
            let (block, page) = ((count / pages) as usize, count % pages);
            count += 1;
            match (block, page) {
                (0, 1) => self.page.copy_from_slice(bytes),
                (1.., _) if !is_erased(bytes) => {
                    self.program(self.blocks[1 + block].0, page, bytes)?
                }
                _ => {}
            }
            Ok(())
        })?;
        let marker = core::mem::take(&mut self.page);
        (1..=Layout::HEADED_PAGES)
            .try_for_each(|page| self.program(self.blocks[1].0, page, &marker))
    }
}

/// Whether a device is blank throughout, but for OpenWrt's end marks and for what a power cut in
/// [`Ebm::plant`] has left. It writes nothing.
pub fn is_unformatted(mtd: &impl Mtd) -> Result<bool> {
    match super::probe(mtd) {
        Err(Error::Refused(Refusal::Blank | Refusal::Foreign(_) | Refusal::NoJournal)) => {}
        Ok(_) | Err(Error::Refused(_)) => return Ok(false),
        Err(error) => return Err(error),
    }
    let mut site = Site::survey(mtd)?;
    if !site.holds_nothing_of_value() {
        return Ok(false);
    }
    let surveyed = site.blocks.last().map_or(0, |(peb, _)| peb.0 + 1);
    for peb in (surveyed..mtd.geometry().blocks).map(Peb) {
        if !mtd.is_bad(peb)? && site.content(peb)? != Content::Blank {
            return Ok(false);
        }
    }
    Ok(true)
}

impl<M: Mtd> Ebm<M> {
    /// Puts this volume, which is empty, on a device that [`is_unformatted`], as a factory image.
    pub fn plant(&self, template: Superblock, mtd: &impl Mtd) -> Result<()> {
        let (mut last, mut same) = (None, 0);
        for tries in 0..TRIES {
            let mut site = Site::survey(mtd)?;
            match site.write(self, template) {
                Err(Error::BlockFailed) => back_off(mtd, tries),
                written => return written,
            }
            let failed = site.last_tried;
            same = if last.replace(failed) == Some(failed) { same + 1 } else { 1 };
            let other = site.blocks.iter().map(|(peb, _)| *peb).rfind(|peb| *peb != failed);
            if same >= SAME_FAILURES && other.is_some_and(|peb| mtd.erase(peb).is_ok()) {
                mtd.log(format_args!("block {failed} failed and is now marked bad"));
                _ = mtd.mark_bad(failed);
            }
        }
        Err(Error::Device)
    }
}
