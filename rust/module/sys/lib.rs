// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers of what glintfs needs from Linux. All of the module's `unsafe` is here, and none
//! of its file system logic.
//!
//! - [`platform`]: allocation, locks, checksums and compression, for the core.
//! - [`mtd`]: a flash device.
//! - [`mod@panic`]: work that is done when the kernel panics.
//! - [`vfs`]: the VFS's objects, and its operation tables as traits.
//! - [`errno`], [`log`], [`task`]: error numbers, the kernel's log, the calling task.

mod c;
pub mod errno;
#[cfg(GLINTFS_KUNIT)]
pub mod kunit;
pub mod log;
pub mod mtd;
pub mod panic;
pub mod platform;
pub mod task;
pub mod vfs;

/// What the `pr_*` macros put before each line.
const __LOG_PREFIX: &[u8] = b"glintfs\0";
