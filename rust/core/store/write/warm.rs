// SPDX-License-Identifier: GPL-2.0

//! Starting and ending the use of the volume's area in the region.

use super::extents::add_entry;
use super::writer::Writer;
use crate::ebm::BlockWrite;
use crate::error::{Error, Result};
use crate::platform::random_u32;
use crate::store::log::Head;
use crate::store::state::Entry;
use crate::units::Ino;

impl<B: BlockWrite> Writer<B> {
    /// Starts to keep the area up to date, unless that is being done.
    pub(crate) fn open_area(&mut self) -> Result<()> {
        if self.has_open_area() {
            return Ok(());
        }
        if !self.leave_trace()? {
            return Err(Error::NoSpace);
        }
        let last = self.logs.hot().last_boundary();
        if let Some(warm) = self.logs.warm() {
            warm.open(last);
        }
        Ok(())
    }

    /// Writes a record if there is room, and says whether there was. Without one the flash could look
    /// the same after a reset as before this mount, and a restored dump or another kernel's mount would
    /// not show. A random number in an aborted transaction tells apart the copies of one image.
    pub(super) fn leave_trace(&mut self) -> Result<bool> {
        if !self.make_room_for_a_record()? {
            return Ok(false);
        }
        self.logs.hot().set_in_transaction(true);
        for entry in [Entry::Take(Ino(random_u32().into())), Entry::Abort] {
            add_entry(&mut self.logs, Head::Hot, &entry)?;
        }
        self.record_stats()?;
        self.sync().map(|()| true)
    }

    /// Wipes the area. All that it holds must be durable, or meant to be lost.
    pub(crate) fn close_area(&mut self) {
        if let Some(warm) = self.logs.warm() {
            warm.close();
        }
    }

    pub(super) fn has_open_area(&mut self) -> bool {
        self.logs.warm().is_some_and(|warm| warm.is_open())
    }
}
