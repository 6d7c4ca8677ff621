// SPDX-License-Identifier: GPL-2.0

//! A volume that the kernel mounts for itself, so that a case can reach real VFS objects.

use crate::c;
use crate::errno::{to_count, Result, EINVAL};
use crate::vfs::{FileSystem, Inode};
use core::ffi::CStr;
use core::marker::PhantomData;
use core::ptr::{self, addr_of};
use kernel::error::{from_err_ptr, to_result};

/// # Invariants
///
/// The pointer came from `vfs_kern_mount`, for a volume of `T`.
pub struct Mount<T>(*mut c::vfsmount, PhantomData<T>);

impl<T: FileSystem> Mount<T> {
    /// Mounts `source`. `T` must be the registered type.
    pub fn new(source: &CStr) -> Result<Self> {
        let fs_type = crate::vfs::registered_type::<T>().ok_or(EINVAL)?;
        // SAFETY: The type is registered, and the source is a C string. As an internal mount, it
        // is cleaned up before `mntput` returns.
        let mount = unsafe {
            c::vfs_kern_mount(fs_type, c::SB_KERNMOUNT, source.as_ptr().cast(), ptr::null_mut())
        };
        Ok(Self(from_err_ptr(mount)?, PhantomData))
    }

    /// Opens a regular file in its root, and makes it if need be.
    pub fn open(&self, name: &CStr) -> Result<File<'_, T>> {
        // SAFETY: The invariant, and the name is a C string.
        let file = unsafe {
            let root = c::path { mnt: self.0, dentry: addr_of!((*self.0).mnt_root).read() };
            let flags = c::O_RDWR | c::O_CREAT | c::O_LARGEFILE;
            c::file_open_root(&root, name.as_ptr().cast(), flags, 0o600)
        };
        Ok(File(from_err_ptr(file)?, PhantomData))
    }
}

impl<T> Drop for Mount<T> {
    fn drop(&mut self) {
        // SAFETY: The invariant, and this is the last use.
        unsafe { c::mntput(self.0) };
    }
}

/// # Invariants
///
/// It holds the only reference to a file that is open on a volume of `T`.
pub struct File<'a, T>(*mut c::file, PhantomData<&'a Mount<T>>);

impl<T: FileSystem> File<'_, T> {
    /// Its inode.
    pub fn inode(&self) -> &Inode<T> {
        // SAFETY: The invariant.
        unsafe { Inode::of_file(self.0) }
    }

    /// `pread`.
    pub fn read(&self, mut offset: i64, bytes: &mut [u8]) -> Result<usize> {
        // SAFETY: The invariant, and the pointer and the length are those of a slice.
        to_count(unsafe {
            c::kernel_read(self.0, bytes.as_mut_ptr().cast(), bytes.len(), &mut offset)
        })
    }

    /// `pwrite`.
    pub fn write(&self, mut offset: i64, bytes: &[u8]) -> Result<usize> {
        // SAFETY: The invariant, and the pointer and the length are those of a slice.
        to_count(unsafe {
            c::kernel_write(self.0, bytes.as_ptr().cast(), bytes.len(), &mut offset)
        })
    }

    /// `fsync`.
    pub fn sync(&self) -> Result {
        // SAFETY: The invariant.
        to_result(unsafe { c::vfs_fsync(self.0, 0) })
    }
}

impl<T> Drop for File<'_, T> {
    fn drop(&mut self) {
        // SAFETY: The invariant. Plain `fput` would put off the work, and with it the unmount.
        unsafe { c::__fput_sync(self.0) };
    }
}
