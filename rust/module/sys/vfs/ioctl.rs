// SPDX-License-Identifier: GPL-2.0

//! The ioctls that the VFS leaves to a file system.

use super::{FileSystem, Inode, Types};
use crate::c;
use crate::errno::{as_status, Result};
use kernel::error::to_result;
use kernel::ffi::c_uint;
use kernel::uaccess::UserSlice;

/// One call of `ioctl`.
///
/// # Invariants
///
/// The file is open on a volume of `T`.
pub struct Ioctl<'a, T> {
    file: *mut c::file,
    address: usize,
    /// The request's number.
    pub request: u32,
    /// The file or directory that it was made on.
    pub inode: &'a Inode<T>,
}

impl<T> Ioctl<'_, T> {
    /// The first `len` bytes that its argument points to.
    pub fn argument(&self, len: usize) -> UserSlice {
        crate::compat::user_slice(self.address, len)
    }

    /// Runs `work` if the mount is writable, and keeps the mount from freezing meanwhile.
    pub fn with_write_access(&self, work: impl FnOnce() -> Result) -> Result {
        // SAFETY: The invariant.
        to_result(unsafe { c::mnt_want_write_file(self.file) })?;
        let result = work();
        // SAFETY: The right to write was given above.
        unsafe { c::mnt_drop_write_file(self.file) };
        result
    }
}

/// A file system's ioctls. Their arguments are pointers, with one layout for 32 and 64 bits.
pub trait IoctlOperations: Types {
    /// Serves one, or fails with `ENOTTY`.
    fn ioctl(call: &Ioctl<'_, Self>) -> Result;
}

/// `rest`, with the ioctls.
pub(super) const fn table<T: FileSystem>(rest: c::file_operations) -> c::file_operations {
    c::file_operations {
        unlocked_ioctl: Some(ioctl::<T>),
        #[cfg(CONFIG_COMPAT)]
        compat_ioctl: Some(c::compat_ptr_ioctl),
        ..rest
    }
}

callbacks! {
    fn ioctl<T>(file: *mut c::file, request: c_uint, address: usize) -> isize {
        // SAFETY: The file is open.
        let inode = unsafe { Inode::of_file(file) };
        as_status(|| T::ioctl(&Ioctl { file, address, request, inode })) as isize
    }
}
