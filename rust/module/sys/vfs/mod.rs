// SPDX-License-Identifier: GPL-2.0

//! The VFS, for a file system on an MTD.
//!
//! The objects, a file each: `super_block`, `inode`, `draft` (an inode being made), `dentry`,
//! `mapping`, `folio`, `iov` and `destination` (the two ends of a copy), `acl`.
//!
//! The operation tables, each a trait and the C callbacks that call it:
//!
//! | Module | Trait |
//! |---|---|
//! | `mount` | [`MountOperations`] |
//! | `super_ops` | [`SuperOperations`] |
//! | `dir_ops` | [`DirOperations`] |
//! | `inode_ops` | [`InodeOperations`] |
//! | `xattr_ops` | [`XattrOperations`] |
//! | `file_ops` | [`FileOperations`] |
//! | `page_ops` | [`PageOperations`] |
//! | `fault` | [`FaultOperations`] |
//! | `text` | [`TextOperations`] |
//! | `ioctl` | [`Controls`] |
//! | `export` | [`Export`] |
//! | `sysfs` | [`Sysfs`] |
//!
//! `worker` is a volume's background thread. Lock order: `s_umount`, `sb_writers`, `i_rwsem`,
//! `mmap_lock`, `sb_pagefaults`, `invalidate_lock`, `sb_internal`, the worker's step, the file
//! system's own, and last those of an MTD's calls.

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

mod acl;
mod dentry;
mod destination;
mod dir_ops;
mod draft;
mod export;
mod fault;
mod file_ops;
mod folio;
mod inode;
mod inode_ops;
mod inode_ref;
mod ioctl;
mod iov;
mod mapping;
mod mount;
mod page_ops;
mod super_block;
mod super_ops;
mod sysfs;
mod text;
mod worker;
mod xattr_ops;

pub use destination::Destination;
pub use dir_ops::{DirOperations, Listing, Place, RenameMode};
pub use draft::{Draft, OwnedXattr};
pub use export::Export;
pub use fault::FaultOperations;
pub use file_ops::{Allocation, FileOperations};
pub use folio::{FilledFolio, LockedFolio, PAGE_SIZE};
pub use inode::{Inode, RawInode, Times, Timestamp};
pub use inode_ops::{AttributeChange, ExtentKind, Extents, InodeOperations, Status};
pub use inode_ref::{Blank, Description, Host, InodeRef};
pub use ioctl::Controls;
pub use iov::IovIter;
#[cfg(GLINTFS_KUNIT)]
pub(crate) use mount::registered_type;
pub use mount::{MountOperations, Registration};
pub use page_ops::{PageOperations, WriteBack};
pub use super_block::SuperBlock;
pub use super_ops::{Statistics, SuperOperations};
pub use sysfs::{Sysfs, SysfsFile};
pub use text::{SharedText, TextOperations};
pub use xattr_ops::{Presence, XattrOperations};

/// What a file system attaches to the VFS's objects.
pub trait Types: Sized + 'static {
    /// Of a super block.
    type Volume: Send + Sync;
    /// Of an inode.
    type InodeData: Send + Sync;
}

/// A whole file system.
pub trait FileSystem:
    MountOperations
    + SuperOperations
    + DirOperations
    + InodeOperations
    + XattrOperations
    + FileOperations
    + PageOperations
    + FaultOperations
    + TextOperations
    + Controls
    + Export
    + Sysfs
{
}

/// The bytes of a C string.
///
/// # Safety
///
/// `string` ends with a NUL, and does not change during `'a`.
unsafe fn bytes_of<'a>(string: *const u8) -> &'a [u8] {
    // SAFETY: The caller's promise.
    unsafe { core::ffi::CStr::from_ptr(string.cast()) }.to_bytes()
}
