// SPDX-License-Identifier: GPL-2.0

//! Starting and ending the use of the volume's area in the region.

use super::writer::Writer;
use crate::ebm::BlockWrite;
use crate::error::{Error, Result};

impl<B: BlockWrite> Writer<B> {
    /// Starts to keep the area up to date, unless that is being done.
    pub(crate) fn open_area(&mut self) -> Result<()> {
        if self.logs.warm().is_none_or(|warm| warm.is_open()) {
            return Ok(());
        }
        self.leave_trace()?;
        let last = self.logs.hot().last_boundary();
        self.logs.warm().into_iter().for_each(|warm| warm.open(last));
        Ok(())
    }

    /// Writes a record. Without one the flash could look the same after a reset as before this mount,
    /// and a restored dump or another kernel's mount would not show.
    pub(super) fn leave_trace(&mut self) -> Result<()> {
        if !self.make_room_for_a_record()? {
            return Err(Error::NoSpace);
        }
        self.record_stats()?;
        self.sync()
    }

    /// Wipes the area. All that it holds must be durable, or meant to be lost.
    pub(crate) fn close_area(&mut self) {
        self.logs.warm().into_iter().for_each(|warm| warm.close());
    }

    /// Whether the area is being kept up to date. One that is not may still await its replay.
    pub(super) fn has_open_area(&mut self) -> bool {
        self.logs.warm().is_some_and(|warm| warm.is_open())
    }
}
