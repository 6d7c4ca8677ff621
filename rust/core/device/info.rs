// SPDX-License-Identifier: GPL-2.0

//! What an MTD device says of itself, and the geometry that a new volume gets on it.

use crate::error::{Refusal, Result};
use crate::mtd::{BadBlockBound, Medium};
use crate::units::Geometry;

/// The page of NOR flash, unless its write unit is larger.
pub const NOR_PAGE: u32 = 512;
/// The block of NOR flash, unless its erase unit is larger. SPI NOR erases this much at a time in a
/// kernel without `MTD_SPI_NOR_USE_4K_SECTORS`, so such a volume mounts with that option on or off.
pub const NOR_BLOCK: u32 = 64 << 10;
/// The block where a partition has too few of those for a volume.
const SMALL_NOR_BLOCK: u32 = 16 << 10;
const LEAST_BLOCKS: u64 = 35;

// Types and flags, as in Linux's `mtd-abi.h`.
const RAM: u8 = 1;
const ROM: u8 = 2;
const NOR_FLASH: u8 = 3;
const DATA_FLASH: u8 = 6;
const UBI_VOLUME: u8 = 7;
const MLC_NAND_FLASH: u8 = 8;
const BIT_WRITEABLE: u32 = 0x800;
const SLC_ON_MLC_EMULATION: u32 = 0x4000;

/// What a device says of itself.
#[derive(Clone, Copy, Debug, Default)]
pub struct Info {
    /// Its `MTD_*` type.
    pub kind: u8,
    /// Its `MTD_*` flags.
    pub flags: u32,
    /// Bytes in the unit of programming.
    pub write_size: u32,
    /// Bytes in the unit of erasing.
    pub erase_size: u32,
    /// Bytes in all.
    pub size: u64,
    /// Bytes in the chip that it is a partition of, or else its own.
    pub chip_size: u64,
    /// The answer of `mtd_max_bad_blocks`, if the driver has one.
    pub max_bad_blocks: Option<u32>,
}

impl Info {
    /// NOR flash with the numbers of a data sheet.
    pub fn of_nor(write_size: u32, erase_size: u32, size: u64) -> Self {
        Self { kind: NOR_FLASH, write_size, erase_size, size, ..Self::default() }
    }

    /// A UBI volume, by its least unit of I/O and the size and number of its logical blocks.
    pub fn of_ubi(write_size: u32, erase_size: u32, blocks: u32) -> Self {
        let size = u64::from(erase_size) * u64::from(blocks);
        Self { kind: UBI_VOLUME, write_size, erase_size, size, ..Self::default() }
    }

    /// What kind of flash it is. One with a small write unit has to be used as NOR flash.
    pub fn medium(&self) -> Medium {
        if self.kind == UBI_VOLUME {
            Medium::Ubi
        } else if matches!(self.kind, RAM | ROM | NOR_FLASH | DATA_FLASH)
            || self.write_size < NOR_PAGE
        {
            Medium::Nor { is_bit_writable: self.flags & BIT_WRITEABLE != 0 }
        } else {
            Medium::Nand
        }
    }

    /// Whether that is NOR flash.
    pub fn is_nor(&self) -> bool {
        matches!(self.medium(), Medium::Nor { .. })
    }

    /// The geometry of a new volume, if one can live on the device.
    pub fn geometry(&self) -> Result<Geometry> {
        if self.kind == MLC_NAND_FLASH && self.flags & SLC_ON_MLC_EMULATION == 0 {
            let why = "this is MLC or TLC NAND, where a power cut can destroy pages that were \
                       written earlier; put the partition in SLC mode";
            return Err(Refusal::BadGeometry(why).into());
        }
        if self.erase_size == 0 {
            return Err(Refusal::BadGeometry("it has no erase blocks").into());
        }
        let least = match self.is_nor() {
            true if self.size >= LEAST_BLOCKS * u64::from(NOR_BLOCK) => NOR_BLOCK,
            true => SMALL_NOR_BLOCK,
            false => 1,
        };
        let geometry = self.with_blocks_of(least.next_multiple_of(self.erase_size));
        match self.medium() {
            Medium::Ubi => geometry.check()?,
            _ => geometry.check_raw()?,
        }
        Ok(geometry)
    }

    pub(super) fn with_blocks_of(&self, block_size: u32) -> Geometry {
        let blocks = u32::try_from(self.size / u64::from(block_size)).unwrap_or(u32::MAX);
        Geometry { page_size: self.write_size.max(NOR_PAGE), block_size, blocks }
    }

    pub(super) fn bad_block_bound(&self) -> BadBlockBound {
        let chip_blocks = self.chip_size.checked_div(self.erase_size.into()).unwrap_or(0);
        match self.max_bad_blocks {
            _ if self.medium() != Medium::Nand => BadBlockBound::Unknown,
            Some(blocks @ 1..) => BadBlockBound::Blocks(blocks),
            _ => BadBlockBound::ShareOf(chip_blocks.try_into().unwrap_or(u32::MAX)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::volume::{check_fit, FormatOptions};
    use std::string::ToString;

    const NAND_FLASH: u8 = 4;

    fn info(kind: u8, write_size: u32, erase_size: u32, size: u64) -> Info {
        Info { kind, write_size, erase_size, size, ..Info::default() }
    }

    fn shape(info: Info) -> [u32; 3] {
        info.geometry().map(|it| [it.page_size, it.block_size, it.blocks]).unwrap()
    }

    #[test]
    fn nand_keeps_its_shape_past_4_gib() {
        assert_eq!(shape(info(NAND_FLASH, 2048, 128 << 10, 8 << 30)), [2048, 128 << 10, 65536]);
    }

    #[test]
    fn nor_is_told_by_its_type() {
        let with_regions = info(NOR_FLASH, 1024, 256 << 10, 64 << 20);
        assert!(with_regions.is_nor() && !Info { kind: NAND_FLASH, ..with_regions }.is_nor());
        assert_eq!(shape(with_regions), [1024, 256 << 10, 256]);
    }

    #[test]
    fn nor_gets_large_blocks_as_soon_as_a_volume_fits_in_them() {
        for blocks in 8..80 {
            let large = Geometry { page_size: NOR_PAGE, block_size: NOR_BLOCK, blocks };
            let options = FormatOptions { rescue_reserve: Some(0), ..FormatOptions::default() };
            let fits = check_fit(options.template(large), blocks, 0, Medium::Nand).is_ok();
            let block_size = shape(info(NOR_FLASH, 1, 4096, large.bytes()))[1];
            assert_eq!(block_size, if fits { NOR_BLOCK } else { SMALL_NOR_BLOCK }, "{large}");
        }
    }

    #[test]
    fn what_cannot_hold_a_volume_is_refused() {
        let why = |info: Info| info.geometry().unwrap_err().to_string();
        assert!(why(info(ROM, 1, 0, 1 << 20)).contains("no erase blocks"));
        let mlc = info(MLC_NAND_FLASH, 4096, 1 << 20, 1 << 30);
        assert!(why(mlc).contains("SLC mode"));
        assert!(Info { flags: SLC_ON_MLC_EMULATION, ..mlc }.geometry().is_ok());
    }
}
