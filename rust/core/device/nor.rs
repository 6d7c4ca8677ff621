// SPDX-License-Identifier: GPL-2.0

//! Programming NOR flash, and marking its blocks bad.

use super::{Device, Driver, NOR_PAGE};
use crate::error::{Error, Result};
use crate::mtd::Mtd;
use crate::platform::Vec;
use crate::units::Peb;

/// A program ends at a multiple of this or of the write unit. No chip with a smaller write unit
/// corrects errors in larger pieces.
const ECC_UNIT: u32 = 256;

/// No torn erase leaves this, as one can leave zeros.
const MARK: [u8; 16] = *b"glintfs badblock";
/// In a block header's page, which is otherwise erased.
const MARK_AT: u32 = NOR_PAGE - MARK.len() as u32;

/// Whether a block has the mark that a bad block of NOR gets.
pub fn has_bad_mark(mtd: &impl Mtd, peb: Peb) -> Result<bool> {
    let mut bytes = [0; MARK.len()];
    match mtd.read(peb, MARK_AT, &mut bytes) {
        Err(Error::Unreadable) => Ok(false),
        read => read.map(|_| bytes == MARK),
    }
}

impl<D: Driver> Device<D> {
    pub(super) fn program_nor(&self, peb: Peb, offset: u32, bytes: &[u8]) -> Result<()> {
        // Erased bytes at the end are left out, since some chips take only one program for each
        // unit, and the mark needs that.
        if let Some(last) = bytes.iter().rposition(|byte| *byte != 0xff) {
            let unit = self.info.write_size.max(ECC_UNIT) as usize;
            let len = bytes.len().min((last + 1).next_multiple_of(unit));
            self.driver.program(self.at(peb, offset), &bytes[..len])?;
        }
        self.read_back(peb, offset, bytes)
    }

    pub(super) fn mark_nor(&self, peb: Peb) -> Result<()> {
        let unit = self.info.write_size.max(MARK.len() as u32);
        if unit > ECC_UNIT {
            // The mark shares its write unit with the block header.
            self.erase(peb)?;
        }
        let mut bytes = Vec::filled(unit as usize, 0xff)?;
        let within = MARK_AT % unit;
        let place = bytes.get_mut(within as usize..within as usize + MARK.len());
        place.ok_or(Error::Invalid)?.copy_from_slice(&MARK);
        self.program_nor(peb, MARK_AT - within, &bytes)
    }

    fn read_back(&self, peb: Peb, offset: u32, bytes: &[u8]) -> Result<()> {
        let mut found = [0; 128];
        for (at, piece) in (offset..).step_by(found.len()).zip(bytes.chunks(found.len())) {
            let found = &mut found[..piece.len()];
            if self.read(peb, at, found).is_err() || found != piece {
                return Err(Error::BlockFailed);
            }
        }
        Ok(())
    }
}
