// SPDX-License-Identifier: GPL-2.0

//! Recognising what a chip holds, and making an empty volume on it.

use super::attach::empty_tables;
use super::factory::unclaimed_length;
use super::flash::{is_blank, try_read, Flash};
use super::table::State;
use super::{Ebm, Limits};
use crate::error::{Error, Refusal, Result};
use crate::format::{BlockHeader, Reader, Superblock};
use crate::mtd::{Geometry, Mtd};
use crate::platform::yield_now;
use crate::units::Peb;

const UBI_MAGIC: &[u8] = b"UBI#";
const SIGNATURES: [(&[u8], &str); 5] = [
    (UBI_MAGIC, "UBI"),
    (&[0x85, 0x19], "JFFS2"),
    (&[0x19, 0x85], "JFFS2"),
    (b"hsqs", "SquashFS"),
    (&[0x45, 0x3d, 0xcd, 0x28], "cramfs"),
];
const OTHER_DATA: Refusal = Refusal::Foreign("other data");

/// A volume can start with this many garbled headers. With more, something was written over it.
const MOST_GARBLED: u32 = 4;

/// Finds the superblock, or the template of an unclaimed image, or says what the chip holds instead.
pub fn probe(mtd: &impl Mtd) -> Result<Superblock> {
    let geometry = mtd.geometry();
    geometry.check()?;
    let (mut garbled, mut is_claimed) = (0, false);
    for peb in (0..geometry.blocks).map(Peb) {
        yield_now();
        let mut bytes = [0; BlockHeader::SIZE];
        if mtd.is_bad(peb)? || !try_read(mtd, peb, 0, &mut bytes)? || is_blank(&bytes) {
            continue;
        }
        if let Some(BlockHeader { superblock, .. }) = BlockHeader::decode(&bytes)? {
            let blocks = if superblock.is_template() { 0 } else { geometry.blocks };
            if superblock.geometry != (Geometry { blocks, ..geometry }) {
                return Err(Refusal::WrongGeometry(superblock.geometry).into());
            }
            if superblock.features.incompatible != 0 {
                return Err(Refusal::Features(superblock.features.incompatible).into());
            }
            // The blocks of a claimed image keep their template until they are erased.
            if !superblock.is_template()
                || (!is_claimed && unclaimed_length(mtd, superblock)?.is_some())
            {
                return Ok(superblock);
            }
            is_claimed = true;
            continue;
        }
        if let Some((_, name)) = SIGNATURES.iter().find(|(magic, _)| bytes.starts_with(magic)) {
            return Err(Refusal::Foreign(name).into());
        }
        garbled += 1;
        if garbled > MOST_GARBLED {
            break;
        }
    }
    if is_claimed {
        return Err(Refusal::NoJournal.into());
    }
    Err(if garbled == 0 { Refusal::Blank } else { OTHER_DATA }.into())
}

/// The erase count that glintfs or UBI left in a block.
pub(super) fn earlier_erases(mtd: &impl Mtd, peb: Peb) -> Result<Option<u32>> {
    let mut bytes = [0; BlockHeader::SIZE];
    if !try_read(mtd, peb, 0, &mut bytes)? {
        return Ok(None);
    }
    if let Ok(Some(header)) = BlockHeader::decode(&bytes) {
        return Ok((!header.superblock.is_template()).then_some(header.erases));
    }
    // UBI keeps a big-endian count at byte 8.
    let count = bytes.strip_prefix(UBI_MAGIC).and_then(|rest| Reader(&rest[4..]).array());
    Ok(count.map(u64::from_be_bytes).filter(|count| *count < 1 << 24).map(|count| count as u32))
}

/// Erases the chip, keeping the erase counts that it knows, and returns the empty volume.
pub fn format<M: Mtd>(mtd: M, superblock: Superblock, progress: &dyn Fn(u32)) -> Result<Ebm<M>> {
    let flash = Flash::new(mtd, superblock);
    let (mut table, map) = empty_tables(&flash)?;

    // A volume's own tables also know the counts of blocks whose erase was cut short.
    let earlier = match Ebm::attach(&flash.mtd, Limits::default()) {
        Err(error @ (Error::NoMemory | Error::Device)) => return Err(error),
        attached => attached.ok(),
    };
    let (mut sum, mut known) = (0, 0);
    for peb in flash.pebs() {
        if flash.mtd.is_bad(peb)? {
            table.set_state(peb, State::Bad);
            continue;
        }
        let remembered = earlier.as_ref().map(|ebm| ebm.table.lock().erases(peb));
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
        if table.state(peb) != State::Bad {
            ebm.erase(&mut table, peb)?;
        }
        progress(peb.0 + 1);
        yield_now();
    }
    table.mean = table.wear(0).mean;
    drop(table);
    Ok(ebm)
}
