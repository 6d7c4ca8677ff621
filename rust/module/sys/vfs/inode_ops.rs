// SPDX-License-Identifier: GPL-2.0

//! The inode operations that are not about names.

use super::acl::{self, Acl};
use super::{dentry, xattr_ops, FileSystem, Inode, Times, Timestamp, Types};
use crate::c::{self, Blank};
use crate::errno::{self, as_pointer, as_status, Result, ECHILD, ENOMEM};
use crate::platform::Vec;
use core::marker::PhantomData;
use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicPtr, Ordering};
use kernel::error::to_result;
use kernel::ffi::{c_int, c_uint};

/// What `statx` reports besides the VFS's own fields.
pub struct Status {
    /// When the inode was made.
    pub birth: Timestamp,
    /// The bytes that it takes.
    pub allocated: u64,
}

/// A permitted `chmod`, `chown`, `utimes` or `truncate`. `None` leaves an attribute as it is.
pub struct AttributeChange<'a> {
    /// The low twelve bits of the mode.
    pub permissions: Option<u16>,
    /// The name and the value of the access ACL that goes with them.
    pub acl: Option<(&'a [u8], &'a [u8])>,
    /// The user.
    pub uid: Option<u32>,
    /// The group.
    pub gid: Option<u32>,
    /// The size.
    pub size: Option<u64>,
    /// The size may be set for `O_TRUNC`. Through overlayfs, an `ftruncate` to 0 looks the same.
    pub may_be_at_open: bool,
    /// All three times, as they will be.
    pub times: Times,
}

/// What is behind a stretch of a file. Its bytes cannot be read as such at its location.
#[derive(Clone, Copy)]
pub enum ExtentKind {
    /// Nothing yet.
    Reserved,
    /// Data that has no location yet.
    Delayed,
    /// Data at this location.
    Own(u64),
    /// Data that another stretch shows too.
    Shared(u64),
}

/// One call of `FIEMAP`.
///
/// # Invariants
///
/// The pointer is valid, and nothing else uses it.
pub struct Extents(*mut c::fiemap_extent_info);

impl Extents {
    /// Reports a stretch of the file, and says whether there is room for another.
    pub fn add(&mut self, range: Range<u64>, kind: ExtentKind, last: bool) -> Result<bool> {
        let (kind, location) = match kind {
            ExtentKind::Reserved => (c::FIEMAP_EXTENT_UNWRITTEN, 0),
            ExtentKind::Delayed => (c::FIEMAP_EXTENT_DELALLOC, 0),
            ExtentKind::Own(at) => (c::FIEMAP_EXTENT_ENCODED, at),
            ExtentKind::Shared(at) => (c::FIEMAP_EXTENT_ENCODED | c::FIEMAP_EXTENT_SHARED, at),
        };
        let len = range.end.saturating_sub(range.start);
        let flag_if = |set, flag| if set { flag } else { 0 };
        let unaligned = (location | len) & (c::PAGE_SIZE as u64 - 1) != 0;
        let flags = kind
            | flag_if(last, c::FIEMAP_EXTENT_LAST)
            | flag_if(unaligned, c::FIEMAP_EXTENT_NOT_ALIGNED);
        // SAFETY: The invariant.
        let full = unsafe { c::fiemap_fill_next_extent(self.0, range.start, location, len, flags) };
        to_result(full).map(|()| full == 0)
    }
}

/// An inode's attributes. The VFS's copy of one is changed only after its method has succeeded.
pub trait InodeOperations: Types {
    /// For `statx`.
    fn status(inode: &Inode<Self>) -> Result<Status>;

    /// Makes a change. The inode is locked. It is marked dirty afterwards.
    fn set_attributes(inode: &Inode<Self>, change: &AttributeChange<'_>) -> Result;

    /// Its `FS_*_FL` bits.
    fn flags(inode: &Inode<Self>) -> u32;

    /// Sets those, and the change time. The inode is locked.
    fn set_flags(inode: &Inode<Self>, flags: u32) -> Result;

    /// Whether a new access time is a reason to write the inode.
    fn stores_access_time(inode: &Inode<Self>) -> bool;

    /// The target of a symbolic link. The VFS keeps it.
    fn read_link(inode: &Inode<Self>) -> Result<Vec<u8>>;

    /// Reports the stretches that overlap a range.
    fn map_extents(inode: &Inode<Self>, range: Range<u64>, extents: &mut Extents) -> Result;
}

pub(super) struct Tables<T>(PhantomData<T>);

impl<T: FileSystem> Tables<T> {
    pub(super) const COMMON: c::inode_operations = c::inode_operations {
        getattr: Some(getattr::<T>),
        setattr: Some(setattr::<T>),
        update_time: Some(crate::compat::update_time::<T>),
        listxattr: Some(xattr_ops::list::<T>),
        get_inode_acl: Some(acl::get::<T>),
        set_acl: Some(acl::set::<T>),
        ..Blank::BLANK
    };

    pub(super) const FILE: c::inode_operations = c::inode_operations {
        fileattr_get: Some(fileattr_get::<T>),
        fileattr_set: Some(fileattr_set::<T>),
        fiemap: Some(fiemap::<T>),
        ..Self::COMMON
    };

    pub(super) const LINK: c::inode_operations = c::inode_operations {
        get_link: Some(get_link::<T>),
        get_inode_acl: None,
        set_acl: None,
        ..Self::COMMON
    };
}

/// Ends a change to an inode.
pub(super) fn sync_if_asked<T: FileSystem>(inode: &Inode<T>) -> Result {
    match inode.is_synchronous() {
        true => T::fsync(inode),
        false => Ok(()),
    }
}

/// The bits of `statx`'s attributes, and the flags that they show.
const SHOWN: [(u64, u32); 4] = [
    (c::STATX_ATTR_COMPRESSED, c::FS_COMPR_FL),
    (c::STATX_ATTR_IMMUTABLE, c::FS_IMMUTABLE_FL),
    (c::STATX_ATTR_APPEND, c::FS_APPEND_FL),
    (c::STATX_ATTR_NODUMP, c::FS_NODUMP_FL),
];

callbacks! {
    fn getattr<T>(
        idmap: *mut c::mnt_idmap,
        path: *const c::path,
        stat: *mut c::kstat,
        wanted: u32,
        _: c_uint,
    ) -> c_int {
        // SAFETY: The path is positive, and `stat` is the caller's own and initialised.
        let (inode, stat) = unsafe {
            let inode = dentry::inode::<T>((*path).dentry);
            c::generic_fillattr(idmap, wanted, inode.as_raw(), stat);
            (inode, &mut *stat)
        };
        as_status(|| {
            let Status { birth, allocated } = T::status(inode)?;
            stat.blocks = allocated.div_ceil(512);
            stat.btime = c::timespec64 { tv_sec: birth.seconds, tv_nsec: birth.nanos as isize };
            stat.result_mask |= c::STATX_BTIME;
            for (attribute, flag) in SHOWN {
                stat.attributes_mask |= attribute;
                stat.attributes |= if T::flags(inode) & flag != 0 { attribute } else { 0 };
            }
            Ok(())
        })
    }

    fn setattr<T>(idmap: *mut c::mnt_idmap, dentry: *mut c::dentry, attr: *mut c::iattr) -> c_int {
        // SAFETY: The dentry is positive, its inode locked, and `attr` is the caller's own.
        as_status(|| unsafe {
            to_result(c::setattr_prepare(idmap, dentry, attr))?;
            let (inode, attr) = (dentry::inode::<T>(dentry), &mut *attr);
            let size = (attr.ia_valid & c::ATTR_SIZE != 0).then(|| attr.ia_size.unsigned_abs());
            // It may have become so since it was opened, and `ftruncate` does not look again.
            if size.is_some() && inode.is_immutable() {
                return Err(crate::errno::EPERM);
            }
            let is_ftruncate = attr.ia_valid & (c::ATTR_FILE | c::ATTR_OPEN) == c::ATTR_FILE;
            let may_be_at_open = size == Some(0) && attr.ia_valid & c::ATTR_MTIME != 0 && !is_ftruncate;
            // truncate(2) leaves the times to the file system. `notify_change` has read the clock.
            if size.is_some_and(|size| size != inode.size()) {
                attr.ia_valid |= c::ATTR_MTIME | c::ATTR_CTIME;
            }
            let has = |bit| attr.ia_valid & bit != 0;
            let time = |bit, new: c::timespec64, old| if has(bit) { new.into() } else { old };
            let old = inode.times();
            let acl = has(c::ATTR_MODE).then(|| Acl::after_chmod(inode, attr.ia_mode));
            let acl = acl.transpose()?.flatten();
            let encoded = acl.as_ref().map(Acl::encode).transpose()?;
            let change = AttributeChange {
                permissions: has(c::ATTR_MODE).then_some(attr.ia_mode & c::S_IALLUGO),
                acl: encoded.as_deref().map(|value| (acl::ACCESS, value)),
                uid: has(c::ATTR_UID).then(|| c::iattr_uid(idmap, attr)),
                gid: has(c::ATTR_GID).then(|| c::iattr_gid(idmap, attr)),
                size,
                may_be_at_open,
                times: Times {
                    access: time(c::ATTR_ATIME, attr.ia_atime, old.access),
                    modify: time(c::ATTR_MTIME, attr.ia_mtime, old.modify),
                    change: time(c::ATTR_CTIME, attr.ia_ctime, old.change),
                },
            };
            T::set_attributes(inode, &change)?;
            c::setattr_copy(idmap, inode.as_raw(), attr);
            acl.inspect(|acl| acl.cache_as_access(inode));
            inode.mark_dirty();
            sync_if_asked(inode)
        })
    }

    fn fileattr_get<T>(dentry: *mut c::dentry, attr: *mut c::glintfs_file_attributes) -> c_int {
        // SAFETY: The dentry is positive, and `attr` is the caller's own.
        unsafe { c::fileattr_fill_flags(attr, T::flags(dentry::inode(dentry))) };
        0
    }

    fn fileattr_set<T>(_: *mut c::mnt_idmap, dentry: *mut c::dentry, attr: *mut c::glintfs_file_attributes) -> c_int {
        // SAFETY: The dentry is positive, its inode locked, and `attr` filled in.
        as_status(|| unsafe {
            if c::fileattr_has_fsx(attr) {
                return Err(errno::not_supported());
            }
            let inode = dentry::inode::<T>(dentry);
            T::set_flags(inode, (*attr).flags)?;
            inode.enforce((*attr).flags);
            sync_if_asked(inode)
        })
    }

    fn fiemap<T>(inode: *mut c::inode, out: *mut c::fiemap_extent_info, start: u64, len: u64) -> c_int {
        let mut len = len;
        // SAFETY: The caller holds the inode. `fiemap_prep` keeps the range below `s_maxbytes`.
        as_status(|| unsafe {
            to_result(c::fiemap_prep(inode, out, start, &mut len, 0))?;
            T::map_extents(Inode::from_raw(inode), start..start + len, &mut Extents(out))
        })
    }

    /// The VFS calls this only until `i_link` is set. `free_inode` frees that.
    fn get_link<T>(dentry: *mut c::dentry, inode: *mut c::inode, _: *mut c::delayed_call) -> *const u8 {
        // SAFETY: With a dentry this is no RCU walk, so the caller holds the inode. `i_link` is
        // only ever changed here, atomically.
        as_pointer(|| unsafe {
            NonNull::new(dentry).ok_or(ECHILD)?;
            let target = T::read_link(Inode::from_raw(inode))?;
            let copy = c::kmemdup_nul(target.as_ptr(), target.len(), c::GFP_NOFS);
            NonNull::new(copy).ok_or(ENOMEM)?;
            let link = AtomicPtr::from_ptr(c::inode_link(inode));
            let first = link.compare_exchange(ptr::null_mut(), copy, Ordering::Release, Ordering::Acquire);
            Ok(first.err().inspect(|_| c::kfree(copy.cast())).unwrap_or(copy))
        })
    }
}
