// SPDX-License-Identifier: GPL-2.0

//! Making, mounting and controlling a volume. This is the only place that knows every layer.
//!
//! - `make`: formatting, and installing factory images.
//! - `size`: how a volume fits a partition.
//! - `resize`, `shrink`: growing with its device, and the other way.
//! - `mount`: putting the layers together.
//! - `controls`: what a mounted [`Volume`] offers besides its files.
//! - `safe_sync`: handing the layers to [`rescue`](crate::rescue).

mod controls;
mod make;
mod mount;
mod resize;
mod safe_sync;
mod shrink;
mod size;

pub use crate::ebm::probe;
pub use crate::format::MAX_LABEL;
pub use crate::store::Health;
pub use controls::Volume;
pub use make::{format, format_if_blank, install, FormatOptions};
pub use mount::{attach, mount, mount_with, MountOptions, Tuning};
pub use shrink::shrink;
pub use size::{check_fit, LEAST_BAD_RESERVE};
