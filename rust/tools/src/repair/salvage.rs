// SPDX-License-Identifier: GPL-2.0

//! Reading a damaged volume as a repair would leave it. The mended items stay in memory, so this
//! writes nothing and needs no free space.

use super::items::Items;
use super::records::Records;
use super::Repair;
use anyhow::Result;
use glintfs_core::afs::{Sink, Usage};
use glintfs_core::ebm::{self, BlockRead, Ebm, Reserve};
use glintfs_core::ffs::Ffs;
use glintfs_core::format::{Extent, Key, OwnSecret};
use glintfs_core::platform::Shared;
use glintfs_core::store::{self, Needs, Priority, Reader, Store, Transaction, Visit};
use glintfs_core::{volume, Error, Mtd};
use std::ops::RangeInclusive;

/// A read-only store of mended items, whose extents are still on the flash.
pub struct Salvaged<'a> {
    reader: Shared<Reader<Ebm<&'a dyn Mtd>>>,
    items: Items,
}

/// Gathers all that can be saved of the volume on `flash`, and tells what is lost. `scan` is for a
/// dump that leaves out the bad blocks.
pub fn salvage<'a>(
    flash: &'a dyn Mtd,
    scan: bool,
    tell: &mut dyn FnMut(&str),
) -> Result<Ffs<Salvaged<'a>>> {
    let ebm = volume::attach(flash, ebm::Limits { scan, ..Default::default() })?;
    if ebm.survey_reserve()? > 0 {
        tell("what safe sync saved at the last panic is left out");
    }
    let reader = Reader::new(ebm)?;
    let records = Records::read(&reader)?;
    let mut repair = Repair::new(&reader, &records);
    repair.gather(&records)?;
    repair.mend(&records, tell)?;
    let items = repair.items;
    Ok(Ffs::new(Salvaged { reader, items })?)
}

impl store::Items for Salvaged<'_> {
    fn scan(&self, keys: RangeInclusive<Key>, visit: &mut Visit<'_>) -> glintfs_core::Result<()> {
        for (key, value) in self.items.starting_at(*keys.start()) {
            if key > *keys.end() || !visit(key, value)? {
                break;
            }
        }
        Ok(())
    }

    fn read(&self, extent: &Extent, sink: &mut Sink<'_>) -> glintfs_core::Result<()> {
        self.reader.read_extent(extent, &self.items.fragments(extent), sink)
    }
}

impl Store for Salvaged<'_> {
    fn view<T>(
        &self,
        read: impl FnOnce(&dyn store::Items) -> glintfs_core::Result<T>,
    ) -> glintfs_core::Result<T> {
        read(self)
    }

    fn update<T: Send>(
        &self,
        _: Needs,
        _: impl FnOnce(&mut dyn Transaction) -> glintfs_core::Result<T>,
    ) -> glintfs_core::Result<T> {
        Err(Error::ReadOnly)
    }

    fn sync(&self) -> glintfs_core::Result<()> {
        Ok(())
    }

    fn take_budget(&self, _: u32, _: Priority) -> glintfs_core::Result<()> {
        Err(Error::ReadOnly)
    }

    fn return_budget(&self, _: u32) {}

    fn usage(&self) -> Usage {
        Usage::default()
    }

    fn secret(&self) -> [u8; 16] {
        self.reader.blocks().superblock().secret
    }

    fn own_secret(&self) -> Option<OwnSecret> {
        self.reader.blocks().own_secret()
    }

    fn block_bytes(&self) -> u32 {
        self.reader.blocks().layout().bytes()
    }
}
