// SPDX-License-Identifier: GPL-2.0

//! A Linux MTD device or a UBI volume as an [`Mtd`](crate::Mtd), for the module and the tools alike.
//!
//! NAND is used as it is. NOR flash and RAM have neither pages nor marks for bad blocks, and are
//! given both. Their drivers seldom notice a failed program or erase, so each program is read back.
//!
//! - `driver`, `chip`: the calls of a driver, and the [`Device`] on top of them.
//! - `info`: what a device says of itself, and the geometry that follows.
//! - `nor`: the read-back and the marks.
//! - `ubi`: the names of UBI volumes.
//! - `ram`: a chip in memory.

mod chip;
mod driver;
mod info;
mod nor;
mod ram;
#[cfg(test)]
mod tests;
mod ubi;

pub use chip::Device;
pub use driver::Driver;
pub use info::{Info, NOR_BLOCK, NOR_PAGE};
pub use nor::has_bad_mark;
pub use ram::Ram;
pub use ubi::UbiName;
