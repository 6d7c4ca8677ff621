// SPDX-License-Identifier: GPL-2.0

//! The MTD wrapper, and the core's view of it.

use super::{noise, simulated};
use crate::vfs::flash::{flash_on, geometry_of};
use glintfs_core::error::Refusal;
use glintfs_core::mtd::Quality;
use glintfs_core::platform::Vec;
use glintfs_core::units::Peb;
use glintfs_core::{Error, Mtd};
use glintfs_sys::errno::{EINVAL, ENODEV};
use glintfs_sys::kunit::{ensure, same, Outcome};
use glintfs_sys::mtd::{Device, Info};

glintfs_sys::kunit_suite!("mtd":
    any_kind_of_memory_will_do,
    bad_marks_last,
    errors_are_passed_on,
    nor_gets_pages_and_merged_blocks,
    mlc_is_refused,
);

fn any_kind_of_memory_will_do() -> Outcome {
    const PAGE: usize = 2048;
    // Too large for kmalloc.
    let (content, mut scattered) = (noise(1, 8 * PAGE)?, Vec::filled(5 << 20, 0)?);
    for index in [0, 1] {
        let (flash, peb) = (flash_on(simulated(index)?)?, Peb(3));
        same(flash.geometry().page_size as usize, PAGE)?;
        flash.erase(peb)?;
        scattered[1..][..content.len()].copy_from_slice(&content);
        for (page, from) in (0..8).zip([&content[..], &scattered[1..]].into_iter().cycle()) {
            flash.program(peb, (page * PAGE) as u32, &from[page * PAGE..][..PAGE])?;
        }
        let (mut on_stack, mut contiguous) = ([0; 100], Vec::filled(3 * PAGE, 0)?);
        for buffer in [&mut on_stack[..], &mut contiguous, &mut scattered[7..5 * PAGE]] {
            same(flash.read(peb, 4090, buffer), Ok(Quality::Good))?;
            ensure(*buffer == content[4090..][..buffer.len()])?;
        }
        flash.erase(peb)?;
        flash.read(peb, 0, &mut on_stack)?;
        same(on_stack, [0xff; 100])?;
    }
    Ok(())
}

fn bad_marks_last() -> Outcome {
    flash_on(simulated(1)?)?.mark_bad(Peb(9))?;
    let flash = flash_on(simulated(1)?)?;
    same([8, 9, 10].map(|peb| flash.is_bad(Peb(peb))), [Ok(false), Ok(true), Ok(false)])?;
    same(flash.erase(Peb(9)), Err(Error::BlockFailed))
}

fn errors_are_passed_on() -> Outcome {
    same(Device::open(1000).err(), Some(ENODEV))?;
    let device = simulated(1)?;
    let past_the_end = device.info().size;
    same(device.read(past_the_end, &mut [0; 4]), Err(EINVAL))?;
    let flash = flash_on(device)?;
    same(flash.erase(Peb(flash.geometry().blocks)), Err(Error::Device))
}

fn nor_gets_pages_and_merged_blocks() -> Outcome {
    let shape = |write_size, erase_size| {
        let info = Info { size: 8 << 30, write_size, erase_size, ..Info::default() };
        geometry_of(&info).ok().map(|it| [it.page_size, it.block_size, it.blocks])
    };
    same(shape(1, 4096), Some([512, 16 << 10, 524288]))?;
    same(shape(16, 64 << 10), Some([512, 64 << 10, 131072]))?;
    same(shape(2048, 128 << 10), Some([2048, 128 << 10, 65536]))?;
    same(shape(1, 0), None)
}

fn mlc_is_refused() -> Outcome {
    let info = Info { pairs_pages: true, ..simulated(1)?.info() };
    let refusal = geometry_of(&info);
    ensure(
        matches!(refusal, Err(Error::Refused(Refusal::BadGeometry(why))) if why.contains("SLC mode")),
    )
}
