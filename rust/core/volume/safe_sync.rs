// SPDX-License-Identifier: GPL-2.0

//! Safe sync on a mounted volume.

use super::controls::Volume;
use crate::cache::{Cache, PageStore, Registry};
use crate::ebm::{BlockRead, Ebm};
use crate::error::Result;
use crate::mtd::Mtd;
use crate::rescue::{self, SafeSync};
use crate::store::Journal;

impl<M: Mtd> Volume<M> {
    /// How many dirty pages and files its reserve is sure to hold, or 0 if too few.
    pub fn safe_sync_slots(&self, page_size: usize) -> usize {
        rescue::slots_for(self.store().blocks().superblock(), page_size)
    }

    /// The registry for a Cache above it: with a copy in its area if it has one, and otherwise as
    /// large as a panic could save to flash.
    pub fn new_registry(&self, page_size: usize, has_panic_write: bool) -> Result<Registry> {
        match self.store().area() {
            Some(area) => Registry::warm(area.clone()),
            None if has_panic_write => Registry::new(self.safe_sync_slots(page_size), page_size),
            None => Ok(Registry::default()),
        }
    }
}

impl<M: Mtd, S: PageStore> Cache<Volume<M>, S> {
    /// Safe sync for this cache and the volume below it.
    pub fn safe_sync(&self) -> SafeSync<'_, Ebm<M>, Journal<Ebm<M>>> {
        let journal = self.lower().store();
        SafeSync {
            reserve: journal.blocks(),
            journal,
            registry: self.registry(),
            page_size: S::PAGE_SIZE,
        }
    }
}
