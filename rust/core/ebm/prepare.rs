// SPDX-License-Identifier: GPL-2.0

//! Making an empty volume.

use super::flash::{earlier_erases, Flash};
use super::load::empty_tables;
use super::probe::is_hidden;
use super::table::{Map, State, Table};
use super::{Ebm, Limits};
use crate::error::{Error, Result};
use crate::format::Superblock;
use crate::mtd::{Medium, Mtd};
use crate::platform::{yield_now, Boxed, SpareStack};

/// Erases the chip, keeping the erase counts that it knows, and returns the empty volume.
pub fn format<M: Mtd>(mtd: M, superblock: Superblock, progress: &dyn Fn(u32)) -> Result<Ebm<M>> {
    let flash = Flash::new(mtd, superblock);
    let (table, map) = empty_tables(&flash)?;
    if flash.mtd.medium() != Medium::Ubi {
        return format_chip(flash, table, map, progress);
    }
    // UBI keeps the erase counts, and a block that has no header costs it no flash.
    for peb in flash.pebs() {
        flash.mtd.erase(peb)?;
        progress(peb.0 + 1);
        yield_now();
    }
    Ebm::new(flash, Limits::default(), table, map)
}

fn format_chip<M: Mtd>(
    flash: Flash<M>,
    mut table: Boxed<Table>,
    map: Map,
    progress: &dyn Fn(u32),
) -> Result<Ebm<M>> {
    // A volume's own tables also know the counts of blocks whose erase was cut short, and the
    // bad blocks that have lost their marks.
    let earlier = match SpareStack::new()?.run(|| Ebm::attach(&flash.mtd, Limits::default())) {
        Err(error @ (Error::NoMemory | Error::Device)) => return Err(error),
        attached => attached.ok(),
    };
    let (mut sum, mut known) = (0, 0);
    for peb in flash.pebs() {
        let earlier = earlier.as_ref().filter(|it| peb.0 < it.flash.superblock.geometry.blocks);
        // One that was never erased was only called bad, and the driver is asked again.
        let is_retired = |it: &Table| it.state(peb) == State::Bad && it.erases(peb) > 0;
        let was_retired = earlier.is_some_and(|it| is_retired(&it.table.lock()));
        if was_retired || flash.mtd.is_bad(peb)? {
            table.set_state(peb, State::Bad);
            table.learn_erases(peb, Some(was_retired.into()));
            continue;
        }
        let remembered = earlier.map(|ebm| ebm.table.lock().erases(peb));
        match earlier_erases(&flash.mtd, peb)?.max(remembered) {
            Some(erases) => {
                table.learn_erases(peb, Some(erases));
                (sum, known) = (sum + u64::from(erases), known + 1);
            }
            None => table.set_state(peb, State::Dirty),
        }
    }
    drop(earlier);

    let ebm = Ebm::new(flash, Limits::default(), table, map)?;
    let mut table = ebm.table.lock();
    for peb in ebm.flash.pebs() {
        if table.state(peb) == State::Dirty {
            table.learn_erases(peb, sum.checked_div(known).map(|mean| mean as u32));
        }
        if table.state(peb) != State::Bad && !ebm.erase(&mut table, peb)? {
            // It may keep headers of an earlier life, which no later mount must believe.
            table.set_state(peb, State::Bad);
        }
        progress(peb.0 + 1);
        yield_now();
    }
    if table.bad > 0 && is_hidden(&ebm.flash.mtd, &ebm.flash.superblock) {
        ebm.flash
            .mtd
            .log(format_args!("the first blocks hold another volume, and cannot be erased"));
        return Err(Error::Device);
    }
    table.mean = table.wear(0).mean;
    drop(table);
    Ok(ebm)
}
