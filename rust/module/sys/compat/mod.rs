// SPDX-License-Identifier: GPL-2.0

//! What differs in Rust between releases of Linux. `helpers.h` has what differs in C.
//!
//! Kbuild sets `since_6_15` and the like for each release that is named here, if the kernel is that
//! one or later.

use crate::c;
use crate::errno::{self, Result};
use crate::vfs::{make_named, FileSystem, Inode};
use kernel::ffi::c_int;
use kernel::uaccess::UserSlice;

/// What `mkdir` gives for a result.
#[cfg(since_6_15)]
type Made = *mut c::dentry;
#[cfg(not(since_6_15))]
type Made = c_int;

/// An inode's number, as the VFS has it.
#[cfg(since_7_1)]
pub(crate) type InodeNumber = u64;
#[cfg(not(since_7_1))]
pub(crate) type InodeNumber = usize;

/// The number as the VFS has it. Where that has 32 bits, it holds those that are near to 0 or to
/// `u64::MAX`, and any other is `EOVERFLOW`.
pub(crate) fn narrow_inode_number(number: u64) -> Result<InodeNumber> {
    let narrow = number as InodeNumber;
    (widen_inode_number(narrow) == number).then_some(narrow).ok_or_else(errno::overflow)
}

/// The reverse of [`narrow_inode_number`].
pub(crate) fn widen_inode_number(number: InodeNumber) -> u64 {
    number.cast_signed() as i64 as u64
}

pub(crate) fn user_slice(address: usize, len: usize) -> UserSlice {
    #[cfg(since_6_17)]
    let address = kernel::uaccess::UserPtr::from_addr(address);
    UserSlice::new(address, len)
}

callbacks! {
    #[cfg(since_7_3)]
    pub(crate) fn create<T>(idmap: *mut c::mnt_idmap, dir: *mut c::inode, dentry: *mut c::dentry, mode: u16) -> c_int {
        // SAFETY: This is a callback that makes `dentry` in `dir`.
        errno::as_status(|| unsafe { make_named::<T>((idmap, dir, dentry), mode | c::S_IFREG, 0, &[]) })
    }

    #[cfg(not(since_7_3))]
    pub(crate) fn create<T>(idmap: *mut c::mnt_idmap, dir: *mut c::inode, dentry: *mut c::dentry, mode: u16, _: bool) -> c_int {
        // SAFETY: This is a callback that makes `dentry` in `dir`.
        errno::as_status(|| unsafe { make_named::<T>((idmap, dir, dentry), mode | c::S_IFREG, 0, &[]) })
    }

    pub(crate) fn mkdir<T>(idmap: *mut c::mnt_idmap, dir: *mut c::inode, dentry: *mut c::dentry, mode: u16) -> Made {
        // SAFETY: This is a callback that makes `dentry` in `dir`.
        let make = || unsafe { make_named::<T>((idmap, dir, dentry), mode | c::S_IFDIR, 0, &[]) };
        // Null says that the given dentry was used.
        #[cfg(since_6_15)]
        return errno::as_pointer(|| make().map(|()| core::ptr::null_mut()));
        #[cfg(not(since_6_15))]
        errno::as_status(make)
    }

    #[cfg(since_7_0)]
    pub(crate) fn update_time<T>(inode: *mut c::inode, which: c::fs_update_time, flags: u32) -> c_int {
        // SAFETY: The caller holds the inode.
        unsafe {
            match which == c::fs_update_time_FS_UPD_ATIME && keeps_access_time_in_memory::<T>(inode) {
                true => c::inode_update_time(inode, which, flags).min(0),
                false => c::generic_update_time(inode, which, flags),
            }
        }
    }

    #[cfg(not(since_7_0))]
    pub(crate) fn update_time<T>(inode: *mut c::inode, which: c_int) -> c_int {
        // SAFETY: The caller holds the inode.
        unsafe {
            match which as c::file_time_flags == c::file_time_flags_S_ATIME && keeps_access_time_in_memory::<T>(inode) {
                true => c::inode_update_timestamps(inode, which),
                false => c::generic_update_time(inode, which),
            }
        };
        0
    }
}

/// # Safety
///
/// The caller holds `inode`, which is on a volume of `T`.
unsafe fn keeps_access_time_in_memory<T: FileSystem>(inode: *mut c::inode) -> bool {
    // SAFETY: The caller's promise.
    !T::stores_access_time(unsafe { Inode::from_raw(inode) })
}
