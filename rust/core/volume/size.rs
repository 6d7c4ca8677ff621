// SPDX-License-Identifier: GPL-2.0

//! How a volume fits a partition: its reserves, and the least size.

use crate::ebm;
use crate::error::{Refusal, Result};
use crate::format::Superblock;
use crate::mtd::{BadBlockBound, Medium, Mtd};
use crate::rescue;
use crate::store;
use crate::units::Geometry;

/// The reserve for bad blocks is at least this, unless the volume is tight.
pub const LEAST_BAD_RESERVE: u32 = 2;
/// What data sheets allow, as a rule.
pub(super) const USUAL_BAD_PER_1024: u32 = 20;
/// The reserve takes at most this share of the blocks that a partition can spare, for the bad blocks
/// of the rest of its chip.
const SHARE_FOR_THE_CHIP: u32 = 4;
/// By default a volume has a reserve for safe sync only if it has this many blocks for each of that.
const BLOCKS_FOR_A_RESCUE_BLOCK: u64 = 12;

fn bad_among(blocks: u32, template: &Superblock) -> u32 {
    (u64::from(blocks) * u64::from(template.bad_reserve.min(1024))).div_ceil(1024) as u32
}

/// What a template becomes on a partition where it has `used` blocks. All the bad blocks that the
/// chip may have can be in this one partition.
pub(super) fn sized_for(template: Superblock, mtd: &impl Mtd, used: usize) -> Superblock {
    let least = sized(template, mtd.geometry().blocks, mtd.medium());
    let bound = match mtd.bad_block_bound() {
        BadBlockBound::Blocks(blocks) => {
            blocks.saturating_mul(template.bad_reserve) / USUAL_BAD_PER_1024
        }
        BadBlockBound::ShareOf(blocks) => bad_among(blocks, &template),
        BadBlockBound::Unknown => 0,
    };
    let spare = least.geometry.blocks.saturating_sub(good_blocks_needed(&least, 0, used));
    let more = bound.saturating_sub(least.bad_reserve).min(spare / SHARE_FOR_THE_CHIP);
    Superblock { bad_reserve: least.bad_reserve + more, ..least }
}

/// What a template becomes on a chip of so many blocks.
fn sized(template: Superblock, blocks: u32, medium: Medium) -> Superblock {
    let geometry = Geometry { blocks, ..template.geometry };
    // UBI replaces bad blocks itself, and cannot write in a panic.
    if medium == Medium::Ubi {
        return Superblock { geometry, bad_reserve: 0, rescue_blocks: 0, ..template };
    }
    let could_be_tight = Superblock { geometry, rescue_blocks: 0, ..template }.is_tight();
    let rescue_blocks = match template.rescue_blocks {
        Superblock::DEFAULT_RESCUE if could_be_tight => 0,
        Superblock::DEFAULT_RESCUE => {
            let wanted = rescue::blocks_for(geometry, rescue::default_reserve(geometry));
            if wanted * BLOCKS_FOR_A_RESCUE_BLOCK <= blocks.into() {
                wanted as u16
            } else {
                0
            }
        }
        asked => asked,
    };
    let bad_reserve = match could_be_tight && rescue_blocks == 0 {
        true => blocks * template.bad_reserve.min(1024) / 1024,
        false => bad_among(blocks, &template).max(LEAST_BAD_RESERVE),
    };
    Superblock { geometry, bad_reserve, rescue_blocks, ..template }
}

pub(super) fn good_blocks_needed(superblock: &Superblock, bad: u32, used: usize) -> u32 {
    let Superblock { bad_reserve, rescue_blocks, .. } = *superblock;
    let spare = bad_reserve.saturating_sub(bad).saturating_add(rescue_blocks.into());
    let capacity = store::least_capacity(superblock, used as u32);
    capacity.saturating_add(ebm::own_blocks(superblock)).saturating_add(spare)
}

/// Refuses a chip with `bad` blocks that has too few good ones to be written once `used` are.
pub(super) fn check_size(superblock: &Superblock, bad: u32, used: usize) -> Result<()> {
    let needed = good_blocks_needed(superblock, bad, used);
    if superblock.geometry.blocks - bad < needed {
        return Err(Refusal::too_small(superblock.geometry, bad, needed).into());
    }
    Ok(())
}

/// Refuses a number of blocks that is too small for an image which has `used` besides its marker.
pub fn check_fit(template: Superblock, blocks: u32, used: usize, medium: Medium) -> Result<()> {
    check_size(&sized(template, blocks, medium), 0, used)
}
