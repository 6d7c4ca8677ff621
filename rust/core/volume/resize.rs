// SPDX-License-Identifier: GPL-2.0

//! Growing a volume with its device, and shrinking one before its device is made smaller.

use super::controls::Volume;
use super::mount::{mount, MountOptions};
use super::size::{check_size, good_blocks_needed, LEAST_BAD_RESERVE, USUAL_BAD_PER_1024};
use crate::ebm::{self, BlockRead, Ebm, Reserve};
use crate::error::{Error, Result};
use crate::format::Superblock;
use crate::mtd::{Medium, Mtd};
use crate::units::Geometry;

/// A volume with another number of blocks. Safe sync's reserve stays as it is.
fn resized(old: &Superblock, blocks: u32, medium: Medium) -> Superblock {
    let new = Superblock { geometry: Geometry { blocks, ..old.geometry }, ..*old };
    let bad_reserve = match blocks.checked_sub(old.geometry.blocks) {
        // That is also how an image of a UBI volume is known.
        _ if medium == Medium::Ubi || (old.bad_reserve == 0 && !old.is_tight()) => 0,
        Some(added) if new.is_tight() => old.bad_reserve + added * USUAL_BAD_PER_1024 / 1024,
        Some(added) => {
            let more = (added * USUAL_BAD_PER_1024).div_ceil(1024);
            old.bad_reserve.saturating_add(more).max(LEAST_BAD_RESERVE)
        }
        None => {
            let share = u64::from(old.bad_reserve) * u64::from(blocks);
            let least = if new.is_tight() { 0 } else { LEAST_BAD_RESERVE };
            (share.div_ceil(old.geometry.blocks.into()) as u32).max(least)
        }
    };
    Superblock { bad_reserve, ..new }
}

/// Extends a volume to the size on its device that has the most room. A few more blocks can give
/// less, as when the volume would no longer be tight. A rescue puts this off until the next mount.
#[inline(never)]
pub(super) fn extend_to_device<M: Mtd>(ebm: &mut Ebm<M>) -> Result<()> {
    let (old, all) = (*ebm.superblock(), ebm.mtd().geometry().blocks);
    if all <= old.geometry.blocks || old.bad_reserve > all || ebm.survey_reserve()? > 0 {
        return Ok(());
    }
    let room = |it: &Superblock| {
        let (blocks, bad) = (it.geometry.blocks, ebm.bad_among(it.geometry.blocks)?);
        Result::Ok(i64::from(blocks - bad) - i64::from(good_blocks_needed(it, bad, 0)))
    };
    let mut best = old;
    for blocks in [all.min(Superblock::MOST_TIGHT_BLOCKS), all] {
        let new = resized(&old, blocks, ebm.mtd().medium());
        if blocks > old.geometry.blocks && room(&new)? > room(&best)? {
            best = new;
        }
    }
    if best == old {
        return Ok(());
    }
    ebm.extend(best)
}

impl<M: Mtd> Volume<M> {
    /// What it would be with fewer blocks, and its capacity then, unless its files would not fit.
    fn shrunk(&self, blocks: u32) -> Result<(Superblock, u32)> {
        let ebm = self.store().blocks();
        if ebm.is_unclaimed() || blocks >= ebm.superblock().geometry.blocks {
            return Err(Error::Invalid);
        }
        let smaller = resized(ebm.superblock(), blocks, ebm.mtd().medium());
        let bad = ebm.bad_among(blocks)?;
        check_size(&smaller, bad, 0)?;
        let capacity = ebm::capacity(&smaller, bad);
        let fits = self.store().would_fit(&smaller, capacity);
        fits.then_some((smaller, capacity)).ok_or(Error::NoSpace)
    }

    /// Whether [`shrink`] would take this number of blocks.
    pub fn fits_in(&self, blocks: u32) -> bool {
        self.shrunk(blocks).is_ok()
    }
}

/// Makes a volume smaller than it is. After a power cut it has one size or the other. If the files
/// do not fit, it writes nothing.
pub fn shrink<M: Mtd>(mtd: M, blocks: u32, options: &MountOptions) -> Result<()> {
    let volume = mount(mtd, &MountOptions { writable: false, grows: false, ..*options })?;
    let (smaller, capacity) = volume.shrunk(blocks)?;
    volume.make_writable()?;
    let vacated = volume.store().vacate(&smaller, capacity);
    vacated.and(volume.make_read_only())?;
    volume.store().blocks().cut_down(smaller)
}
