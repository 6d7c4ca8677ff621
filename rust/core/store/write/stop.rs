// SPDX-License-Identifier: GPL-2.0

//! The last writes of a mount. They end the journal with a clean-unmount marker, after which the
//! next mount need not distrust its last page.

use super::life::Life;
use super::writer::Writer;
use crate::ebm::BlockWrite;
use crate::error::{Error, Result};
use crate::format::{record, Features};
use crate::store::log::{BlockKind, Head};
use crate::store::policy::commit_is_due_at_unmount;

impl<B: BlockWrite> Writer<B> {
    /// Makes all durable and the next mount quick, and allows no more changes.
    pub(crate) fn stop(&mut self) -> Result<()> {
        if self.stage != Life::Writable {
            return Ok(());
        }
        self.end_journal()?;
        self.stage = Life::ReadOnly;
        if self.logs.warm().is_some_and(|warm| !warm.awaits_replay()) {
            self.close_area();
        }
        self.reader.blocks().stop_writing().map_err(|error| self.logs.fail(error))
    }

    /// Gives the volume features. No block that is open now gets a record afterwards.
    pub(crate) fn add_features(&mut self, features: Features) -> Result<()> {
        self.end_journal()?;
        let added = match self.reader.blocks().add_features(features, self.state.totals().last_ino)
        {
            // These two come before any change.
            Err(error @ (Error::Interrupted | Error::Corrupt(..))) => Err(error),
            added => added.map_err(|error| self.logs.fail(error)),
        };
        // After a clean-unmount marker, another kernel's mount would write no recovery marker.
        if self.has_open_area() && self.logs.failure().is_none() {
            self.leave_trace()?;
        }
        added
    }

    fn end_journal(&mut self) -> Result<()> {
        self.logs.failure().map_or(Ok(()), Err)?;
        if self.logs.hot().ends_with_clean_unmount() && !self.stats.have_news(self.reader.blocks())
        {
            return Ok(());
        }
        if commit_is_due_at_unmount(&self.accounts()) || self.reader.has_damaged_nodes() {
            self.commit_if_possible()?;
        }
        if self.make_room_for_a_record()? {
            self.record_stats()?;
            self.sync()?;
            self.logs.hot().flag_next(record::CLEAN_UNMOUNT);
        }
        self.sync()?;
        Head::ALL.into_iter().try_for_each(|head| self.logs.close(head))?;
        self.logs.turn_to_data(BlockKind::NewData);
        Ok(())
    }
}
