// SPDX-License-Identifier: GPL-2.0

//! What `--page-size`, `--block-size` and `--size` come to, or the numbers of `mkfs.ubifs`.
//!
//! For NAND they are the volume's own numbers. A data sheet of NOR flash gives smaller ones, from
//! which the volume's follow as they do on a device.

use super::Args;
use crate::flash::Chip;
use anyhow::{ensure, Context, Result};
use glintfs_core::device::{Info, NOR_PAGE};
use glintfs_core::mtd::Medium;
use glintfs_core::units::Geometry;
use glintfs_core::Mtd;

/// The largest sector of NOR flash that is too small to be a block.
const SMALL_SECTOR: u32 = 4 << 10;
/// An image with no size is for partitions that get the usual blocks.
const USUAL_SIZE: u64 = 1 << 30;

fn is_nor_page(size: u32) -> bool {
    size.is_power_of_two() && size < NOR_PAGE
}

fn is_small_sector(size: u32) -> bool {
    size.is_power_of_two() && (256..=SMALL_SECTOR).contains(&size)
}

/// The kind of flash that the options are for. Some numbers only NOR flash has.
pub(super) fn medium(args: &Args) -> Medium {
    if args.leb_size.is_some() {
        Medium::Ubi
    } else if args.page_size.is_some_and(is_nor_page)
        || args.block_size.is_some_and(is_small_sector)
    {
        Medium::Nor { is_bit_writable: true }
    } else {
        Medium::Nand
    }
}

/// That of the UBI volume that the options describe, if they do.
fn of_ubi(args: &Args) -> Result<Option<Geometry>> {
    let Some((unit, leb)) = args.min_io_size.zip(args.leb_size) else { return Ok(None) };
    let is_sound = unit.is_power_of_two() && leb.is_multiple_of(unit);
    ensure!(is_sound, "-m is a power of two, and -e a multiple of it; `ubinfo` shows both");
    ensure!(
        !leb.is_power_of_two(),
        "{leb} bytes is the size of a chip's erase block; -e is UBI's smaller logical one"
    );
    let geometry = Info::of_ubi(unit, leb, args.max_leb_cnt.unwrap_or(0)).geometry();
    geometry.map(Some).with_context(|| format!("-m {unit} -e {leb}"))
}

/// A chip with the blocks that the options ask for. They must agree with it.
pub(super) fn of_chip(chip: Chip, args: &Args) -> Result<Chip> {
    let is_nor = chip.info().is_nor();
    let block_size = args.block_size.filter(|it| !(is_nor && is_small_sector(*it)));
    let chip = match block_size.filter(|_| is_nor) {
        Some(size) => chip.with_block_size(size).with_context(|| format!("--block-size {size}"))?,
        None => chip,
    };
    let geometry = chip.geometry();
    let page_size = args.page_size.map(|it| if is_nor && is_nor_page(it) { NOR_PAGE } else { it });
    let agrees = page_size.is_none_or(|it| it == geometry.page_size)
        && block_size.is_none_or(|it| it == geometry.block_size)
        && of_ubi(args)?.is_none_or(|it| {
            let blocks = args.max_leb_cnt.unwrap_or(geometry.blocks);
            chip.medium() == Medium::Ubi && Geometry { blocks, ..it } == geometry
        })
        && args.size().is_none_or(|it| it == geometry.bytes() || it == chip.info().size);
    ensure!(agrees, "the chip has {geometry}, which is not what the options say; leave them out");
    Ok(chip)
}

/// That of an image file, which may have been one before.
pub(super) fn of_image(
    args: &Args,
    old: Option<Geometry>,
    old_size: Option<u64>,
) -> Result<Geometry> {
    if let Some(geometry) = of_ubi(args)? {
        return Ok(geometry);
    }
    let needs = |option| format!("an image file needs {option}; see --help");
    let page_size = args.page_size.or(old.map(|it| it.page_size));
    let block_size = args.block_size.or(old.map(|it| it.block_size));
    let page_size = page_size.with_context(|| needs("--page-size"))?;
    let block_size = block_size.with_context(|| needs("--block-size"))?;
    let (size, sector) = (args.size().or(old_size), block_size);
    let page_size = if is_nor_page(page_size) { NOR_PAGE } else { page_size };
    let block_size = match is_small_sector(sector) {
        true => Info::of_nor(page_size, sector, size.unwrap_or(USUAL_SIZE)).geometry()?.block_size,
        false => sector,
    };
    let sizeless = Geometry { page_size, block_size, blocks: 0 };
    sizeless
        .check_raw()
        .map_err(glintfs_core::Error::from)
        .with_context(|| format!("blocks of {block_size} with pages of {page_size}"))?;
    // The -e of mkfs.ubifs lacks one or two pages, and its image would mount on no chip.
    let (pages, whole) = (block_size / page_size, block_size.next_power_of_two());
    ensure!(
        args.block_size.is_none() || pages < 30 || !(1..=2).contains(&(whole / page_size - pages)),
        "{block_size} bytes is the size of a logical block of UBI; \
         --block-size is the chip's erase block, probably {whole}, and -m and -e make an image for UBI"
    );
    let size = match size {
        None if !args.root.is_empty() => return Ok(sizeless),
        size => size.with_context(|| needs("--size"))?,
    };
    ensure!(size >= block_size.into(), "{size} bytes are less than one block of {block_size}");

    let blocks = (size / u64::from(block_size)).try_into().unwrap_or(u32::MAX);
    let geometry = Geometry { blocks, ..sizeless };
    geometry.check().map_err(glintfs_core::Error::from).with_context(|| {
        format!("{size} bytes in blocks of {block_size} with pages of {page_size}")
    })?;
    ensure!(
        size.is_multiple_of(sector.into()),
        "{size} bytes are not a whole number of blocks of {sector}; {} or {} would be",
        size - size % u64::from(sector),
        size.next_multiple_of(sector.into())
    );
    Ok(geometry)
}
