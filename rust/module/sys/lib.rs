// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers of what glintfs needs from Linux. All of the module's `unsafe` is here, and none
//! of its file system logic.
//!
//! - [`platform`]: allocation, locks, checksums and compression, for the core.
//! - [`mtd`]: a flash device.
//! - [`mod@panic`]: work that is done when the kernel panics.
//! - [`vfs`]: the VFS's objects, and its operation tables as traits.
//! - [`errno`], [`log`], [`task`]: error numbers, the kernel's log, the calling task.
//! - `compat`: all that differs between releases of Linux.

// Not every release of Kbuild names a crate after its object.
#![crate_name = "glintfs_sys"]

/// Defines a callback. Its safety contract is the VFS's for the slot that it is put in: the
/// pointers are valid, the objects belong to a volume of `T`, and the documented locks are held.
macro_rules! callbacks {
    ($($(#[$attribute:meta])* $visibility:vis fn $name:ident$(<$t:ident>)?
        ($($argument:tt: $type:ty),* $(,)?) $(-> $result:ty)? $body:block)*) => {$(
        $(#[$attribute])*
        /// # Safety
        ///
        /// Only the kernel calls this, through its table.
        $visibility unsafe extern "C" fn $name$(<$t: $crate::vfs::FileSystem>)?
            ($($argument: $type),*) $(-> $result)? $body
    )*};
}

mod c;
mod compat;
#[cfg(CONFIG_ARM)]
mod decimal;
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
