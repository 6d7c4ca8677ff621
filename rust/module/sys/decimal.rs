// SPDX-License-Identifier: GPL-2.0

//! Numbers of 64 bits as text, on 32-bit ARM.
//!
//! The kernel's own `Display` for them divides, which it answers with a `BUG`. Kbuild sends this
//! module's calls here, where `arm.c` does the dividing.

use core::fmt::{self, Formatter};

fn show(is_nonnegative: bool, mut magnitude: u64, out: &mut Formatter<'_>) -> fmt::Result {
    let mut digits = [b'0'; u64::MAX.ilog10() as usize + 1];
    let start = digits.len() - 1 - magnitude.checked_ilog10().unwrap_or(0) as usize;
    for digit in digits[start..].iter_mut().rev() {
        *digit += (magnitude % 10) as u8;
        magnitude /= 10;
    }
    out.pad_integral(
        is_nonnegative,
        "",
        core::str::from_utf8(&digits[start..]).or(Err(fmt::Error))?,
    )
}

#[no_mangle]
fn glintfs_display_u64(number: &u64, out: &mut Formatter<'_>) -> fmt::Result {
    show(true, *number, out)
}

#[no_mangle]
fn glintfs_display_i64(number: &i64, out: &mut Formatter<'_>) -> fmt::Result {
    show(*number >= 0, number.unsigned_abs(), out)
}
