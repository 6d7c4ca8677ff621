// SPDX-License-Identifier: GPL-2.0

//! The VFS, for a file system on an MTD or in a UBI volume.
//!
//! The objects, a file each: `super_block`, `inode`, `unstored` (an inode being made), `dentry`,
//! `inode_ref` and `kept` (references to inodes), `inode_data`,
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
//! | `ioctl` | [`IoctlOperations`] |
//! | `export` | [`Export`] |
//! | `sysfs` | [`Sysfs`] |
//!
//! `identity` finds a device's super block, and `worker` is a volume's background thread.
//! The core's `lock_order.rs` has the order of all locks.

mod acl;
mod dentry;
mod destination;
mod dir_ops;
mod export;
mod fault;
mod file_ops;
mod folio;
mod identity;
mod inode;
mod inode_data;
mod inode_ops;
mod inode_ref;
mod ioctl;
mod iov;
mod kept;
mod mapping;
mod mount;
mod page_ops;
mod super_block;
mod super_ops;
mod sysfs;
mod text;
mod unstored;
mod worker;
mod xattr_ops;

pub use destination::Destination;
pub(crate) use dir_ops::make_named;
pub use dir_ops::{DirOperations, Listing, Place, RenameMode};
pub use export::Export;
pub use fault::FaultOperations;
pub use file_ops::{Allocation, FileOperations};
pub use folio::{FilledFolio, LockedFolio, PAGE_SIZE};
pub use inode::{Inode, RawInode, Times, Timestamp};
pub use inode_data::Host;
pub use inode_ops::{AttributeChange, ExtentKind, Extents, InodeOperations, Status};
pub use inode_ref::{Blank, Description, InodeRef, MAX_FILE_SIZE};
pub use ioctl::{Ioctl, IoctlOperations};
pub use iov::IovIter;
pub use kept::KeptInode;
pub use kernel::ioctl::{_IOR, _IOW};
#[cfg(GLINTFS_KUNIT)]
pub(crate) use mount::registered_type;
pub use mount::{MountOperations, Registration};
pub use page_ops::{PageOperations, WriteBack};
pub use super_block::SuperBlock;
pub use super_ops::{Statistics, SuperOperations};
pub use sysfs::{Sysfs, SysfsFile};
pub use text::{SharedText, TextOperations};
pub use unstored::{OwnedXattr, Unstored};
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
    + IoctlOperations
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
