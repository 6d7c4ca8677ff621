// SPDX-License-Identifier: GPL-2.0

//! Going on in the cold block that an earlier mount left partly empty.
//!
//! A power cut can stop a collection after a commit, with its victim and its target both in use.
//! If the next mount took a new target, a run of such cuts would use up a tight volume's free blocks.

use super::writer::Writer;
use crate::ebm::BlockWrite;
use crate::error::{Error, Result};
use crate::format::record::BOUNDARY;
use crate::format::{OwnSecret, Tag};
use crate::store::log::BlockKind;
use crate::store::read::Records;
use crate::store::state::{listed_extents, live_bytes};
use crate::units::Leb;

/// A block is not copied for fewer empty pages than this.
const LEAST_PAGES: u32 = 4;

impl<B: BlockWrite> Writer<B> {
    /// Opens the cold log in the last block that it wrote, if that is sound and has room.
    pub(super) fn resume_cold_log(&mut self) -> Result<()> {
        if let Some(leb) = self.last_cold_block() {
            self.resume_in(leb)?;
        }
        self.history.has_resumed_cold_log = true;
        Ok(())
    }

    fn last_cold_block(&self) -> Option<Leb> {
        let blocks = self.reader.blocks();
        let data = self.logs.usage().of_kind(BlockKind::Data);
        let mapped = data.filter_map(|leb| Some((leb, blocks.mapping(leb)?)));
        let cold = mapped.filter(|(_, block)| block.tag == Tag::Cold);
        let (leb, block) = cold.max_by_key(|(_, block)| block.first_seq)?;
        // New records must not be under a secret that others know.
        (blocks.own_secret().is_none() || block.first_seq >= OwnSecret::SINCE).then_some(leb)
    }

    fn resume_in(&mut self, leb: Leb) -> Result<()> {
        let (reader, live) = (self.reader.clone(), self.logs.usage().used(leb).live);
        let extents = match listed_extents(&self.index(), leb) {
            Ok(extents) if live_bytes(&extents) == u64::from(live) => extents,
            Ok(_) | Err(Error::Unreadable | Error::Corrupt(..)) => return Ok(()),
            Err(error) => return Err(error),
        };
        let Some(last) = extents.iter().filter_map(|it| Some(it.address()?.offset)).max() else {
            return Ok(());
        };
        // The record that lists the last live extent was stable before the journal pointed there.
        let (layout, mut records) = (reader.layout(), Records::new(&reader)?);
        records.read(leb)?;
        let ends = records.iter().filter(|record| record.header.has(BOUNDARY));
        let mut later = ends.filter_map(|record| Some((record.page?, record)));
        match later.find(|(page, _)| *page >= layout.page_of(last)) {
            Some((page, record)) if page + LEAST_PAGES < layout.pages => {
                // The copy leaves out dead data, which an earlier state may need.
                self.sync_with_backup()?;
                self.logs.reopen_cold((leb, page), &record)
            }
            _ => Ok(()),
        }
    }
}
