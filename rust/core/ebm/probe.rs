// SPDX-License-Identifier: GPL-2.0

//! Recognising what a chip holds.
//!
//! A block that could not be erased keeps what it had, and may have lost its bad mark. So no one
//! block decides.

use super::checkpoint::ANCHOR_ZONE;
use super::factory::{has_marker, unclaimed_length};
use super::flash::{is_blank, try_read, Flash, UBI_MAGIC};
use super::table::State;
use super::{Ebm, Limits};
use crate::error::{Error, Refusal, Result};
use crate::format::{BlockHeader, Superblock};
use crate::mtd::Mtd;
use crate::platform::{yield_now, Vec};
use crate::units::{Geometry, Peb};

const SIGNATURES: [(&[u8], &str); 5] = [
    (UBI_MAGIC, "UBI"),
    (&[0x85, 0x19], "JFFS2"),
    (&[0x19, 0x85], "JFFS2"),
    (b"hsqs", "SquashFS"),
    (&[0x45, 0x3d, 0xcd, 0x28], "cramfs"),
];
const OTHER_DATA: Refusal = Refusal::Foreign("other data");

/// A volume can start with this many garbled headers. With more, something was written over it.
const MOST_GARBLED: usize = 4;
/// So many headers of one volume in a row settle which volume it is.
const VOTES: u32 = 3;

/// What the first blocks hold.
#[derive(Default)]
struct Survey {
    /// The volume of the last headers, with the features of them all, and how many they are.
    volume: Option<(Superblock, u32)>,
    /// The blocks that hold something else, and its name if it has one.
    others: Vec<(Peb, Option<&'static str>)>,
}

impl Survey {
    #[inline(never)]
    fn of(mtd: &impl Mtd, heeds_marks: bool) -> Result<Self> {
        let (mut survey, mut left) = (Self::default(), ANCHOR_ZONE);
        for peb in (0..mtd.geometry().blocks).map(Peb) {
            yield_now();
            // What follows a volume on a device that was enlarged says nothing of it.
            if survey.volume.is_some_and(|(it, _)| (1..=peb.0).contains(&it.geometry.blocks)) {
                break;
            }
            let mut bytes = [0; BlockHeader::SIZE];
            let is_bad = heeds_marks && mtd.is_bad(peb)?;
            if !is_bad && try_read(mtd, peb, 0, &mut bytes)? && !is_blank(&bytes) {
                match BlockHeader::decode(&bytes)? {
                    Some(header) if survey.count(mtd, header.superblock)? => break,
                    Some(_) => {}
                    None => {
                        let known = SIGNATURES.iter().find(|it| bytes.starts_with(it.0));
                        survey.others.push((peb, known.map(|it| it.1)))?;
                    }
                }
            }
            // Blank flash and the blocks of a claimed image say nothing, however many they are.
            let is_sized = survey.volume.is_some_and(|(it, _)| !it.is_template());
            left -= u32::from(is_sized || survey.others.last().is_some_and(|it| it.0 == peb));
            if left == 0 {
                break;
            }
        }
        Ok(survey)
    }

    /// Takes in a header, and says whether that settles the matter.
    fn count(&mut self, mtd: &impl Mtd, found: Superblock) -> Result<bool> {
        let (volume, votes) = match self.volume.filter(|(it, _)| it.is_akin_to(&found)) {
            // The blocks of a claimed image keep their template until they are erased.
            Some((earlier, votes)) => {
                let features = earlier.features | found.features;
                let volume = if earlier.is_template() { found } else { earlier };
                (Superblock { features, ..volume }, votes + 1)
            }
            None => (found, 1),
        };
        let is_first_template = found.is_template() && !self.has_sought_marker(&found);
        self.volume = Some((volume, votes));
        if is_first_template && is_unclaimed(mtd, found)? {
            self.volume = Some((found, VOTES));
            return Ok(true);
        }
        Ok(votes >= VOTES && !volume.is_template())
    }

    fn has_sought_marker(&self, template: &Superblock) -> bool {
        self.volume.is_some_and(|(it, _)| it.is_template() && it.is_akin_to(template))
    }

    /// Why the blocks that hold something else rule a volume out, if they do.
    fn objection(&self, is_retired: impl Fn(Peb) -> bool) -> Option<Refusal> {
        let others = self.others.iter().filter(|(peb, _)| !is_retired(*peb));
        let named = others.clone().find_map(|(_, name)| *name).map(Refusal::Foreign);
        named.or((others.count() > MOST_GARBLED).then_some(OTHER_DATA))
    }

    /// The same, leaving out the blocks that the volume has retired.
    #[inline(never)]
    fn objection_to_good_blocks(
        &self,
        mtd: &impl Mtd,
        superblock: Superblock,
    ) -> Result<Option<Refusal>> {
        let ebm = Ebm::attach_as(mtd, superblock, Limits::default())?;
        let table = ebm.table.lock();
        Ok(self.objection(|peb| table.state(peb) == State::Bad))
    }
}

fn is_unclaimed(mtd: &impl Mtd, template: Superblock) -> Result<bool> {
    // Its map headers would be sought in the wrong places.
    let is_misfit = check_geometry(mtd, &template).is_err();
    Ok(is_misfit || has_marker(mtd, template)?)
}

fn check_geometry(mtd: &impl Mtd, superblock: &Superblock) -> Result<()> {
    let blocks = superblock.geometry.blocks;
    let fits = superblock.geometry == Geometry { blocks, ..mtd.geometry() };
    fits.then_some(()).ok_or(Refusal::WrongGeometry(superblock.geometry).into())
}

/// Finds the superblock, or the template of an unclaimed image, or says what the chip holds instead.
#[inline(never)]
pub fn probe(mtd: &impl Mtd) -> Result<Superblock> {
    mtd.geometry().check()?;
    let survey = Survey::of(mtd, true)?;
    let objection = survey.objection(|_| false);
    let Some((superblock, _)) = survey.volume else {
        let otherwise = if survey.others.is_empty() { Refusal::Blank } else { OTHER_DATA };
        return Err(objection.unwrap_or(otherwise).into());
    };
    let checked = check_superblock(mtd, &superblock).and_then(|()| with_size(mtd, superblock));
    let Some(objection) = objection else { return checked };
    match checked.and_then(|it| survey.objection_to_good_blocks(mtd, it)) {
        Ok(objection) => objection.map_or(checked, |it| Err(it.into())),
        Err(error @ (Error::Device | Error::NoMemory)) => Err(error),
        Err(_) => Err(objection.into()),
    }
}

/// The superblock of the first blocks, or if that is not of the device's size, the newest.
fn with_size(mtd: &impl Mtd, superblock: Superblock) -> Result<Superblock> {
    let mut flash = Flash::new(mtd, superblock);
    if !superblock.is_template() && superblock.geometry != mtd.geometry() {
        flash.take_newest_size()?;
    }
    Ok(flash.superblock)
}

/// Whether a mount would take the chip for an earlier volume once the bad marks are gone.
pub(super) fn is_hidden(mtd: &impl Mtd, superblock: &Superblock) -> bool {
    let found = Survey::of(mtd, false).ok().and_then(|survey| survey.volume);
    found.is_some_and(|(found, _)| !found.is_akin_to(superblock))
}

fn check_superblock(mtd: &impl Mtd, superblock: &Superblock) -> Result<()> {
    check_geometry(mtd, superblock)?;
    match superblock.features.unknown().incompatible {
        0 if superblock.is_template() && unclaimed_length(mtd, *superblock)?.is_none() => {
            Err(Refusal::NoJournal.into())
        }
        0 => Ok(()),
        unknown => Err(Refusal::Features(unknown).into()),
    }
}
