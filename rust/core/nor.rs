// SPDX-License-Identifier: GPL-2.0

//! NOR flash and RAM, which have neither pages nor marks for bad blocks, are given both. Their
//! drivers seldom notice a failed program or erase, so each program is read back.

use crate::error::{Error, Result};
use crate::mtd::{Geometry, Mtd, Quality};
use crate::units::Peb;
use core::fmt::Arguments;

/// Their page. A device that programs less than this at a time is one of them.
pub const PAGE: u32 = 512;
/// Their smaller erase blocks are merged up to this size.
const LEAST_BLOCK: u32 = 16 << 10;
/// A program ends at a multiple of this: the largest unit of error correction that they have.
const UNIT: usize = 256;

/// No torn erase leaves this, as one can leave zeros.
const MARK: [u8; 16] = *b"glintfs badblock";
/// The end of a block header's page, which is otherwise erased.
const MARK_AT: u32 = PAGE - MARK.len() as u32;

/// The shape in which a volume sees any device. `erase_size` is not 0.
pub fn geometry(write_size: u32, erase_size: u32, bytes: u64) -> Geometry {
    let (page_size, block_size) = match write_size {
        ..PAGE => (PAGE, LEAST_BLOCK.next_multiple_of(erase_size)),
        _ => (write_size, erase_size),
    };
    let blocks = u32::try_from(bytes / u64::from(block_size)).unwrap_or(u32::MAX);
    Geometry { page_size, block_size, blocks }
}

/// Whether a block has the mark.
pub fn is_bad(mtd: &impl Mtd, peb: Peb) -> Result<bool> {
    let mut bytes = [0; MARK.len()];
    match mtd.read(peb, MARK_AT, &mut bytes) {
        Err(Error::Unreadable) => Ok(false),
        read => read.map(|_| bytes == MARK),
    }
}

/// Any device, behaving as NAND does.
pub struct AsNand<M> {
    /// If it is NOR, it programs any range of a page, and is not asked about bad blocks.
    pub device: M,
    /// Whether it is NOR or RAM. NAND is left as it is.
    pub is_nor: bool,
}

impl<M: Mtd> AsNand<M> {
    fn read_back(&self, peb: Peb, offset: u32, bytes: &[u8]) -> Result<()> {
        let mut found = [0; UNIT / 2];
        for (at, piece) in (offset..).step_by(found.len()).zip(bytes.chunks(found.len())) {
            let found = &mut found[..piece.len()];
            match self.read(peb, at, found) {
                Ok(_) if found == piece => {}
                Ok(_) | Err(Error::Unreadable) => return Err(Error::BlockFailed),
                Err(_) => return Err(Error::Device),
            }
        }
        Ok(())
    }
}

impl<M: Mtd> Mtd for AsNand<M> {
    fn geometry(&self) -> Geometry {
        self.device.geometry()
    }

    fn read(&self, peb: Peb, offset: u32, bytes: &mut [u8]) -> Result<Quality> {
        self.device.read(peb, offset, bytes)
    }

    fn program(&self, peb: Peb, offset: u32, page: &[u8]) -> Result<()> {
        if !self.is_nor {
            return self.device.program(peb, offset, page);
        }
        // Erased bytes at the end are left out, since some chips take only one program for each
        // unit, and the mark needs that.
        if let Some(last) = page.iter().rposition(|byte| *byte != 0xff) {
            let len = page.len().min((last + 1).next_multiple_of(UNIT));
            self.device.program(peb, offset, &page[..len])?;
        }
        self.read_back(peb, offset, page)
    }

    fn erase(&self, peb: Peb) -> Result<()> {
        self.device.erase(peb)
    }

    fn is_bad(&self, peb: Peb) -> Result<bool> {
        if self.is_nor {
            return is_bad(self, peb);
        }
        self.device.is_bad(peb)
    }

    fn mark_bad(&self, peb: Peb) -> Result<()> {
        if self.is_nor {
            return self.program(peb, MARK_AT, &MARK);
        }
        self.device.mark_bad(peb)
    }

    fn log(&self, message: Arguments<'_>) {
        self.device.log(message);
    }
}
