// SPDX-License-Identifier: GPL-2.0

//! The KUnit suites, which run when a module built with `GLINTFS_KUNIT=y` is loaded.
//!
//! - `platform`: the kernel's allocator, locks, checksum and compressors keep the core's contract.
//! - `layers`: each layer under the Cache on those, over a chip in memory.
//! - `mtd`, `vfs`: the wrappers, and the Cache on the page cache. These erase the test NAND, as
//!   `mtd0`, and nandsim, as `mtd1`. They fail rather than touch any other device.

mod layers;
mod mtd;
mod platform;
mod vfs;

use glintfs_core::mtd::Mtd;
use glintfs_core::platform::{SpareStack, Vec};
use glintfs_core::volume::{self, FormatOptions};
use glintfs_sys::kunit::{self, Failed, Outcome};
use glintfs_sys::mtd::{Device, Id};

/// How the names of the simulated devices start, by number.
const SIMULATED: [&str; 2] = ["testnand", "NAND simulator"];

fn simulated(index: u32) -> Outcome<Device> {
    let name = SIMULATED[index as usize];
    if !kunit::mtd_is_named(index, name) {
        return Err(Failed::from(format_args!("mtd{index} is not the {name}")));
    }
    Ok(Device::open(Id::Mtd(index))?)
}

/// Makes a volume. Like a mount, that needs most of a small stack.
#[inline(never)]
fn format(mtd: impl Mtd) -> Outcome {
    Ok(SpareStack::new()?.run(|| volume::format(mtd, &FormatOptions::default()))?)
}

/// Bytes that do not compress, the same for the same seed.
fn noise(seed: u64, len: usize) -> Outcome<Vec<u8>> {
    let (mut bytes, mut state) = (Vec::filled(len, 0)?, seed);
    bytes.fill_with(|| {
        state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (state >> 56) as u8
    });
    Ok(bytes)
}
