// SPDX-License-Identifier: GPL-2.0

//! The glintfs core. One implementation serves the kernel module, the tools and the checkers.
//!
//! A module imports only from those below it in this table, and `make lint` checks that.
//!
//! | Module | Offers | Job |
//! |---|---|---|
//! | [`volume`] | [`Volume`] | Makes and mounts volumes |
//! | [`mod@check`] | [`check::check`] | `fsck`, and the last step of a repair |
//! | [`rescue`] | [`rescue::SafeSync`] | Saves what is not durable from a panic or a reset |
//! | [`cache`] | [`Afs`] | Write-back of file content, in write-prefix order |
//! | [`ffs`] | [`Afs`] | Turns each operation into one transaction |
//! | [`afs`] | | The interface of those two |
//! | [`store`] | [`store::Store`] | Transactions, the index, replay, commit, garbage collection |
//! | [`ebm`] | [`ebm::BlockWrite`] | Logical blocks, wear levelling, bad blocks |
//! | [`device`] | [`Mtd`] | A Linux MTD device, NAND or NOR |
//! | [`warm`] | [`warm::Area`] | Memory that outlives a reset |
//! | [`mod@format`] | | The structures on flash |
//! | [`mtd`] | | The interface of a chip |
//! | [`panic_safe`] | | Memory that can be read after a panic |
//! | [`lock_order`] | | Every lock, in order |
//! | [`error`], [`units`] | | Errors, and a type for each kind of number |
//! | [`platform`] | | All that differs between the kernel and the host |

// Not every release of Kbuild names a crate after its object.
#![crate_name = "glintfs_core"]
// Kbuild passes `no_std` itself.
#![cfg_attr(not(CONFIG_RUST), no_std)]
#![forbid(unsafe_code)]

#[cfg(not(CONFIG_RUST))]
extern crate std;

pub mod afs;
pub mod cache;
pub mod check;
pub mod device;
pub mod ebm;
pub mod error;
pub mod ffs;
pub mod format;
pub mod lock_order;
pub mod mtd;
pub mod panic_safe;
pub mod platform;
pub mod rescue;
mod sort;
pub mod store;
pub mod units;
pub mod volume;
pub mod warm;

pub use afs::Afs;
pub use error::{Error, Result};
pub use mtd::Mtd;
pub use volume::Volume;
