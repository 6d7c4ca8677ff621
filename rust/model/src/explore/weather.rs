// SPDX-License-Identifier: GPL-2.0

//! How the chip and its driver misbehave in the boot after a power cut.

use super::Age;
use crate::chip::{Chip, Image, Operation, Step};
use crate::machine::Bare;
use crate::random::Random;
use crate::spec::Violation;
use glintfs_core::ebm::BlockRead;
use glintfs_core::mtd::{Medium, Mtd, Quality};
use glintfs_core::units::{Leb, Peb};

/// In one boot of so many, a NAND driver calls a good block bad.
const FALSE_WORDS: u64 = 8;
/// In one of so many, a block fades while the volume is read-only.
const FADING_BOOTS: u64 = 16;
/// A block that has failed this often may be retired, though it is sound.
const EXCUSE: u32 = 5;

/// What one boot has in store. It follows from the chip's content, so a run can be repeated.
pub struct Weather(Random);

impl Weather {
    /// Powers a chip up.
    pub fn boot(age: Age, image: Image) -> (Chip, Self) {
        let (mut random, blocks) = (Random::new(image.fingerprint()), image.geometry().blocks);
        let chip = Chip::from(image);
        if random.one_in(FALSE_WORDS) && chip.medium() == Medium::Nand && !age.is_nor() {
            chip.call_bad(Peb(random.below(blocks.into()) as u32));
        }
        (chip, Self(random))
    }

    /// Now and then, lets a block of a read-only volume fade: the newest, or any. Says whether it did.
    pub fn fade(&mut self, chip: &Chip, volume: &Bare) -> Result<bool, Violation> {
        if !self.0.one_in(FADING_BOOTS) {
            return Ok(false);
        }
        let blocks = volume.store().blocks().mapped_blocks()?;
        let (leb, mapping) =
            if self.0.one_in(2) { blocks[blocks.len() - 1] } else { self.0.pick(&blocks) };
        scrub_read_only(chip, volume, leb, mapping.peb).map(|()| true)
    }
}

/// A block of a read-only volume fades, and the patrol has to move it.
fn scrub_read_only(chip: &Chip, volume: &Bare, leb: Leb, peb: Peb) -> Result<(), Violation> {
    chip.add_bitflips(peb, 0);
    if chip.read(peb, 0, &mut [0]) != Ok(Quality::NeedsScrubbing) {
        return Ok(());
    }
    volume.allow_read_only_upkeep(true);
    volume.start_patrol()?;
    while volume.background_step()? {}
    match volume.store().blocks().mapping(leb) {
        Some(mapping) if chip.read(mapping.peb, 0, &mut [0]) != Ok(Quality::NeedsScrubbing) => {
            Ok(())
        }
        _ => Err(format!("block {peb} fades on a read-only volume, and was not moved").into()),
    }
}

/// Errors that are not a block's fault must not cost that block.
pub fn check_retirements(chip: &Chip, steps: &[Step]) -> Result<(), Violation> {
    steps.iter().try_for_each(|step| match step.operation {
        Operation::MarkBad(peb) if !chip.is_worn_out(peb) && chip.failures_in(peb) < EXCUSE => {
            Err(format!("block {peb} is sound, and was retired").into())
        }
        _ => Ok(()),
    })
}
