// SPDX-License-Identifier: GPL-2.0

//! What a callback needs of a `struct dentry`. A file system sees only names and inodes.

use super::{Inode, Place, Types};
use crate::c;

/// # Safety
///
/// `dentry` is positive, on a volume of `T`, during `'a`.
pub(super) unsafe fn inode<'a, T: Types>(dentry: *mut c::dentry) -> &'a Inode<T> {
    // SAFETY: A positive dentry keeps its inode.
    unsafe { Inode::from_raw((*dentry).d_inode) }
}

/// # Safety
///
/// `dentry` is in `dir`, which is on a volume of `T` and locked during `'a`.
pub(super) unsafe fn place<'a, T: Types>(
    dir: *mut c::inode,
    dentry: *mut c::dentry,
) -> Place<'a, T> {
    // SAFETY: The directory's lock keeps the name from changing.
    unsafe {
        let name = c::dentry_name(dentry);
        let name = core::slice::from_raw_parts((*name).name, c::name_len(name) as usize);
        Place { dir: Inode::from_raw(dir), name }
    }
}
