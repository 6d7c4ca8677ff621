// SPDX-License-Identifier: GPL-2.0

//! Giving a volume a feature, and the secret that comes with [`Features::OWN_SECRET`].
//!
//! Any release takes the features from the first block header that it can read. So a volume gains
//! one by having its first blocks erased anew, and uses it only once all of those have the bit.
//! After a power cut in between, either answer of a mount is right.

use super::pool::End;
use super::table::{State, Table};
use super::Ebm;
use crate::error::{Error, Place, Result};
use crate::format::{Features, OwnSecret, Tag};
use crate::mtd::Mtd;
use crate::platform::random_secret;
use crate::units::{Ino, Peb, Seq};

/// So many good blocks get the bit at once. The first of them may be half erased, or go bad.
const LEADING_BLOCKS: usize = 16;

impl<M: Mtd> Ebm<M> {
    /// Makes the leading blocks show `features`, and puts those to use. No block may be open.
    pub(super) fn gain(&self, table: &mut Table, features: Features, last_ino: Ino) -> Result<()> {
        let features = table.features | features;
        let own = match features.contains(Features::OWN_SECRET) && table.own_secret.is_none() {
            true => Some(self.draw_secret(table, last_ino)?),
            false => None,
        };
        if !table.features.contains(features.binding()) {
            self.check_bit_would_show(table)?;
        }
        table.features = features;
        self.update_leading_headers(table)?;
        if let Some(own) = own {
            self.use_secret(table, own);
            table.next_seq.0 |= OwnSecret::SINCE.0;
            self.checkpoint(table)?;
        }
        Ok(())
    }

    /// Makes the leading blocks show the table's features and size.
    pub(super) fn update_leading_headers(&self, table: &mut Table) -> Result<()> {
        table.forget_erased();
        let mut round = 0;
        while self.renew_leading_blocks(table, round)? {
            round += 1;
        }
        Ok(())
    }

    /// Draws the secret again if the checkpoint that was to bring it into use has lost it. The
    /// count of blocks already says that new records have one.
    pub(super) fn replace_lost_secret(&self, table: &mut Table) -> Result<()> {
        let is_due = table.features.contains(Features::OWN_SECRET) && table.own_secret.is_none();
        if is_due && table.next_seq >= OwnSecret::SINCE {
            self.use_secret(table, self.draw_secret(table, Ino::LAST)?);
            table.needs_checkpoint = true;
        }
        Ok(())
    }

    /// Refuses if the first header on the chip cannot be erased, and only a bad mark hides it.
    fn check_bit_would_show(&self, table: &Table) -> Result<()> {
        for peb in self.flash.pebs().take_while(|peb| table.state(*peb).is_bad()) {
            if let Ok(Some(_)) = self.flash.own_header(peb) {
                return Err(Error::Corrupt(
                    "a header that would hide the feature",
                    Place::Block(peb),
                ));
            }
        }
        Ok(())
    }

    fn draw_secret(&self, table: &Table, last_older_ino: Ino) -> Result<OwnSecret> {
        table.check_next_seq()?;
        if self.records_with_own_secret().is_some() {
            return Err(Error::Corrupt("an absurd count of blocks", Place::Journal));
        }
        Ok(OwnSecret { secret: random_secret().ok_or(Error::Interrupted)?, last_older_ino })
    }

    /// Has the secret written to each block that is taken from now on.
    pub(super) fn use_secret(&self, table: &mut Table, own: OwnSecret) {
        table.own_secret = Some(own);
        table.forget_erased();
        self.own_secret.set(own);
    }

    /// Whether a leading block still lacks a feature's bit, as after a power cut in gaining it.
    pub(crate) fn is_gaining(&self) -> Result<bool> {
        let table = self.table.lock();
        let good = table.usable_pebs().filter(|peb| !table.state(*peb).is_bad());
        for peb in good.take(LEADING_BLOCKS) {
            let found = self.flash.block_header(peb)?.map(|it| it.header.superblock.features);
            if found.is_some_and(|it| !it.contains(table.features.binding())) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Erases the leading blocks whose headers are out of date, and says whether there were any.
    fn renew_leading_blocks(&self, table: &mut Table, round: usize) -> Result<bool> {
        let (mut outdated, mut pebs) = ([None; LEADING_BLOCKS], table.usable_pebs());
        for slot in &mut outdated {
            let Some(peb) = pebs.find(|peb| !table.state(*peb).is_bad()) else { break };
            let found = self.flash.block_header(peb)?;
            *slot = found.is_none_or(|it| !table.is_current(&it.header.superblock)).then_some(peb);
        }
        let outdated = outdated.into_iter().flatten();
        if outdated.clone().next().is_none() {
            return Ok(false);
        }
        if round > LEADING_BLOCKS {
            return Err(Error::Device);
        }
        for peb in outdated.clone() {
            let holder = self.map.read().rows().find(|row| row.1.is_some_and(|it| it.peb == peb));
            if let Some((leb, _)) = holder {
                self.relocate(table, leb, End::Fresh)?;
            }
        }
        // A block may be erased out of turn only once a checkpoint says that it is to be erased.
        for peb in outdated.clone() {
            if table.state(peb).is_unused() {
                table.learn_erases(peb, self.flash.stored_erases(peb)?);
                table.set_state(peb, State::Suspect);
            }
        }
        self.checkpoint(table)?;
        for peb in outdated {
            match table.state(peb) {
                State::Dirty if round == 0 => self.erase_out_of_turn(table, peb)?,
                // It may take a header with no error, and yet not keep it.
                State::Dirty => _ = self.test(table, peb)?,
                _ => {}
            }
        }
        Ok(true)
    }

    /// A block of the journal whose sequence number says that it has the own secret.
    fn records_with_own_secret(&self) -> Option<Peb> {
        let map = self.map.read();
        let mut blocks = map.rows().filter_map(|(_, mapping)| mapping);
        blocks
            .find(|it| it.tag == Tag::Journal && it.first_seq >= OwnSecret::SINCE)
            .map(|it| it.peb)
    }

    /// Reads the secret from one of the blocks that were taken since it was drawn.
    pub(super) fn find_own_secret(&self) -> Result<()> {
        let table = &mut *self.table.lock();
        if table.next_seq < OwnSecret::SINCE {
            return Ok(());
        }
        let is_later = |first_seq: Seq| first_seq >= OwnSecret::SINCE;
        let map = self.map.read();
        let later = map.rows().filter_map(|(_, it)| it.filter(|it| is_later(it.first_seq)));
        let anchors = self.flash.pebs().filter(|peb| table.state(*peb) == State::Anchor);
        let headers = later.map(|it| it.peb).chain(anchors).map(|it| self.flash.block_header(it));
        let found = headers.filter_map(|it| it.map(|it| it?.own_secret).transpose()).next();
        drop(map);
        match found.transpose()? {
            Some(own) => {
                table.features = table.features | Features::OWN_SECRET;
                self.use_secret(table, own);
            }
            None if table.features.contains(Features::OWN_SECRET) => {
                if let Some(peb) = self.records_with_own_secret() {
                    return Err(Error::Corrupt("no copy of the secret", Place::Block(peb)));
                }
            }
            None => {}
        }
        Ok(())
    }
}
