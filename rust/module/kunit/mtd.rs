// SPDX-License-Identifier: GPL-2.0

//! The MTD wrapper, and the core's view of it.

use super::{noise, simulated};
use crate::vfs::flash::flash_on;
use glintfs_core::mtd::Quality;
use glintfs_core::platform::Vec;
use glintfs_core::units::Peb;
use glintfs_core::{Error, Mtd};
use glintfs_sys::errno::{EBUSY, EINVAL, ENODEV};
use glintfs_sys::kunit::{ensure, same, Outcome};
use glintfs_sys::mtd::{Device, Id};

glintfs_sys::kunit_suite!("mtd":
    any_kind_of_memory_will_do,
    bad_marks_last,
    errors_are_passed_on,
    a_program_shows_in_the_spare_area,
    a_device_is_opened_once,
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
    same(Device::open(Id::Mtd(1000)).err(), Some(ENODEV))?;
    let device = simulated(1)?;
    let past_the_end = device.info().size;
    same(device.read(past_the_end, &mut [0; 4]), Err(EINVAL))?;
    same(device.erase(past_the_end, device.info().erase_size.into(), true), Err(EINVAL))?;
    let flash = flash_on(device)?;
    let past_the_end = Peb(flash.geometry().blocks);
    same(flash.read(past_the_end, 0, &mut [0; 4]), Err(Error::Device))?;
    same(flash.erase(past_the_end), Err(Error::BlockFailed))
}

fn a_program_shows_in_the_spare_area() -> Outcome {
    for index in [0, 1] {
        let device = simulated(index)?;
        let (page, block) = (device.info().write_size, u64::from(device.info().erase_size));
        device.erase(4 * block, block, true)?;
        device.program(4 * block, &noise(1, page as usize)?)?;
        ensure(device.spare_zero_bits(4 * block)? > 6)?;
        same(device.spare_zero_bits(4 * block + u64::from(page)), Ok(0))?;
        device.erase(4 * block, block, true)?;
    }
    Ok(())
}

fn a_device_is_opened_once() -> Outcome {
    let (first, second) = (simulated(0)?, simulated(1)?);
    same([first.driver_name(), second.driver_name()], [&b"testnand"[..], b""])?;
    let copy = first.clone();
    drop(first);
    same(Device::open(Id::Mtd(0)).err(), Some(EBUSY))?;
    drop(copy);
    same(Device::open(Id::Mtd(1)).err(), Some(EBUSY))?;
    simulated(0).map(drop)
}
