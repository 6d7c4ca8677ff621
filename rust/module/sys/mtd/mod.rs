// SPDX-License-Identifier: GPL-2.0

//! An MTD or a UBI volume, whose driver can be suspended, shut down or unbound at any time.
//!
//! - `device`: what it says of itself, and the calls of its driver.
//! - `ubi`: those of UBI.
//! - `link`: the reference to it, and the gate that each call passes.
//! - `suspend`: closes that gate while the driver is suspended, and refuses hibernation.
//! - `watch`: the list of open devices, and the notifiers of a removal and a reboot.
//!
//! The core's `lock_order.rs` has the place of these locks among the others.

mod device;
mod link;
mod suspend;
mod ubi;
mod watch;

pub use device::{Correction, Device, Id, Info};
pub use link::Ending;
pub(crate) use link::User;
pub(crate) use ubi::find_ubi_volume;
pub use ubi::UbiName;
pub use watch::Watch;
