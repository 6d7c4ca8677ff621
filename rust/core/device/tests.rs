// SPDX-License-Identifier: GPL-2.0

//! Telling an erased page of NAND from one that was programmed blank.

use super::*;
use crate::error::{Error, Result};
use crate::mtd::{Mtd, Quality};
use crate::units::Peb;
use core::fmt::Arguments;
use std::sync::Mutex;

const PAGE: u32 = 2048;
const BLOCK: u32 = 64 * PAGE;

/// A chip with a header in each block, and at most one page of data.
struct Spare {
    zeros_of_a_header: u32,
    zeros_of_data: u32,
    data: Mutex<Option<u64>>,
}

impl Driver for Spare {
    fn read(&self, _: u64, _: &mut [u8]) -> Result<Quality> {
        Err(Error::Invalid)
    }

    fn program(&self, at: u64, _: &[u8]) -> Result<()> {
        *self.data.lock().unwrap() = Some(at);
        Ok(())
    }

    fn erase(&self, _: u64, _: u32) -> Result<()> {
        Err(Error::Invalid)
    }

    fn is_bad(&self, _: u64) -> Result<bool> {
        Ok(false)
    }

    fn mark_bad(&self, _: u64) -> Result<()> {
        Err(Error::Invalid)
    }

    fn spare_zero_bits(&self, at: u64) -> Option<u32> {
        Some(match at % u64::from(BLOCK) {
            0 => self.zeros_of_a_header,
            _ if *self.data.lock().unwrap() == Some(at) => self.zeros_of_data,
            _ => 0,
        })
    }

    fn pause(&self, _: u32) {}

    fn log(&self, _: Arguments<'_>) {}
}

#[test]
fn a_page_counts_as_erased_once_any_code_has_shown() {
    // One header in sixty has a Hamming code with as few zeros as the second.
    let chips = [(12, 90, [true, true]), (4, 90, [false, true]), (1, 1, [false, false])];
    for (zeros_of_a_header, zeros_of_data, before_and_after) in chips {
        let driver = Spare { zeros_of_a_header, zeros_of_data, data: None.into() };
        let (write_size, erase_size, size) = (PAGE, BLOCK, u64::from(BLOCK) * 64);
        let info = Info { kind: 4, write_size, erase_size, size, ..Info::default() };
        let device = Device::new(driver, info).unwrap();
        let before = device.is_erased(Peb(5), PAGE);
        device.program(Peb(3), 2 * PAGE, &[0; PAGE as usize]).unwrap();
        assert_eq!([before, device.is_erased(Peb(5), PAGE)], before_and_after);
        assert!(!device.is_erased(Peb(3), 2 * PAGE));
    }
}
