// SPDX-License-Identifier: GPL-2.0

//! POSIX ACLs. A file system stores them as extended attributes, in the form that users see.

use super::{dentry, Inode, RawInode};
use crate::c;
use crate::errno::{self, as_pointer, as_status, Result, EACCES, ECHILD, ENOMEM};
use crate::platform::Vec;
use core::mem::ManuallyDrop;
use core::ptr::{self, addr_of_mut, NonNull};
use kernel::error::{from_err_ptr, to_result};
use kernel::ffi::c_int;

pub(super) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(super) const DEFAULT: &[u8] = b"system.posix_acl_default";

/// # Invariants
///
/// It holds a reference to an ACL.
pub(super) struct Acl(NonNull<c::posix_acl>);

impl Acl {
    /// # Safety
    ///
    /// `acl` is null, or a reference that is handed over.
    pub(super) unsafe fn from_raw(acl: *mut c::posix_acl) -> Option<Self> {
        NonNull::new(acl).map(Self)
    }

    /// An inode's access ACL, as it has to be after a change to `mode`.
    pub(super) fn after_chmod(inode: &RawInode, mode: u16) -> Result<Option<Self>> {
        // SAFETY: `get_inode_acl` gives a reference or null. `__posix_acl_chmod` takes one, and
        // gives another if it succeeds.
        unsafe {
            let mut acl = from_err_ptr(c::get_inode_acl(inode.as_raw(), c::ACL_TYPE_ACCESS))?;
            if !acl.is_null() {
                to_result(c::__posix_acl_chmod(&mut acl, c::GFP_NOFS, mode))?;
            }
            Ok(Self::from_raw(acl))
        }
    }

    /// Puts it in the VFS's cache as an inode's access ACL.
    pub(super) fn cache_as_access(&self, inode: &RawInode) {
        // SAFETY: Both are valid, and the cache takes its own reference.
        unsafe { c::set_cached_acl(inode.as_raw(), c::ACL_TYPE_ACCESS, self.0.as_ptr()) };
    }

    pub(super) fn encode(&self) -> Result<Vec<u8>> {
        let mut len = 0;
        // SAFETY: The invariant. It gives `len` bytes from kmalloc, which are freed once.
        unsafe {
            let encoded =
                NonNull::new(c::posix_acl_encode(self.0.as_ptr(), &mut len)).ok_or(ENOMEM)?;
            let bytes = Vec::from_slice(core::slice::from_raw_parts(encoded.as_ptr(), len));
            c::kfree(encoded.as_ptr().cast());
            Ok(bytes?)
        }
    }
}

impl Drop for Acl {
    fn drop(&mut self) {
        // SAFETY: The invariant, and this is the last use.
        unsafe { c::posix_acl_release(self.0.as_ptr()) };
    }
}

fn name_of(kind: c_int) -> &'static [u8] {
    match kind {
        c::ACL_TYPE_ACCESS => ACCESS,
        _ => DEFAULT,
    }
}

callbacks! {
    pub(super) fn get<T>(inode: *mut c::inode, kind: c_int, in_rcu: bool) -> *mut c::posix_acl {
        as_pointer(|| {
            if in_rcu {
                return Err(ECHILD);
            }
            // SAFETY: Outside an RCU walk the caller holds the inode.
            let bytes = match T::xattr(unsafe { Inode::from_raw(inode) }, name_of(kind)) {
                Err(error) if error == errno::no_data() => return Ok(ptr::null_mut()),
                other => other?,
            };
            // SAFETY: The pointer and the length are those of a slice, which it checks.
            from_err_ptr(unsafe {
                let users = addr_of_mut!(c::init_user_ns);
                c::posix_acl_from_xattr(users, bytes.as_ptr().cast(), bytes.len())
            })
        })
    }

    pub(super) fn set<T>(
        idmap: *mut c::mnt_idmap,
        dentry: *mut c::dentry,
        acl: *mut c::posix_acl,
        kind: c_int,
    ) -> c_int {
        // SAFETY: The dentry is positive and its inode locked. The ACL is null or borrowed.
        as_status(|| unsafe {
            let inode = dentry::inode::<T>(dentry);
            let (raw, mut acl, mut mode) = (inode.as_raw(), acl, inode.mode());
            match kind {
                _ if acl.is_null() => {}
                // This leaves no ACL if the mode says it all.
                c::ACL_TYPE_ACCESS => to_result(c::posix_acl_update_mode(idmap, raw, &mut mode, &mut acl))?,
                _ if !inode.is_directory() => return Err(EACCES),
                _ => {}
            }
            let value = ManuallyDrop::new(Acl::from_raw(acl)).as_ref().map(Acl::encode).transpose()?;
            T::set_acl(inode, name_of(kind), value.as_deref(), mode & c::S_IALLUGO)?;
            addr_of_mut!((*raw).i_mode).write_volatile(mode);
            c::set_cached_acl(raw, kind, acl);
            super::inode_ops::sync_if_asked(inode)
        })
    }
}
