// SPDX-License-Identifier: GPL-2.0

//! A volume's reserves at another size, and growing it with its device.

use super::size::{good_blocks_needed, LEAST_BAD_RESERVE, USUAL_BAD_PER_1024};
use crate::ebm::{BlockRead, Ebm, Reserve};
use crate::error::Result;
use crate::format::Superblock;
use crate::mtd::{Medium, Mtd};
use crate::units::Geometry;

/// A volume with another number of blocks. Safe sync's reserve stays as it is.
pub(super) fn resized(old: &Superblock, blocks: u32, medium: Medium) -> Superblock {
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
