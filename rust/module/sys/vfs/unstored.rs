// SPDX-License-Identifier: GPL-2.0

//! An inode that is about to be made, with the owner, mode, ACLs and labels that it is due.

use super::acl::{self, Acl};
use super::{bytes_of, Blank, FileSystem, Inode, RawInode, SuperBlock};
use crate::errno::{as_status, Result, ENOMEM};
use crate::platform::Vec;
use crate::{c, compat};
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ptr::{self, NonNull};
use kernel::error::to_result;
use kernel::ffi::{c_int, c_void};

/// An extended attribute.
pub struct OwnedXattr {
    /// The whole name.
    pub name: Vec<u8>,
    /// The value.
    pub value: Vec<u8>,
}

/// # Invariants
///
/// It holds the only reference to an inode of `T` that has no number and no data.
struct Unnumbered(*mut c::inode);

impl Drop for Unnumbered {
    fn drop(&mut self) {
        // SAFETY: The invariant.
        unsafe { c::iput(self.0) };
    }
}

/// An inode that is about to be made.
pub struct Unstored<'a, T> {
    inode: Unnumbered,
    device: u32,
    xattrs: Vec<OwnedXattr>,
    of: PhantomData<&'a SuperBlock<T>>,
}

impl<'a, T: FileSystem> Unstored<'a, T> {
    /// # Safety
    ///
    /// `idmap` and `dentry` are those of an operation on `dir`.
    pub(super) unsafe fn new(
        idmap: *mut c::mnt_idmap,
        dir: &'a Inode<T>,
        dentry: *mut c::dentry,
        mode: u16,
        device: u32,
    ) -> Result<Self> {
        let dir = dir.as_raw();
        // SAFETY: The caller's promise, and nothing else knows the new inode. `posix_acl_create`
        // applies the umask if there is no default ACL, and leaves references or null.
        unsafe {
            let raw = NonNull::new(c::new_inode((*dir).i_sb)).ok_or(ENOMEM)?.as_ptr();
            let (inode, mut xattrs) = (Unnumbered(raw), Vec::new());
            c::inode_init_owner(idmap, raw, dir, mode);

            let (mut default, mut access) = (ptr::null_mut(), ptr::null_mut());
            to_result(c::posix_acl_create(dir, &mut (*raw).i_mode, &mut default, &mut access))?;
            let acls =
                [(acl::DEFAULT, Acl::from_raw(default)), (acl::ACCESS, Acl::from_raw(access))];
            for (name, acl) in acls.iter().filter_map(|(name, acl)| Some((name, acl.as_ref()?))) {
                xattrs.push(OwnedXattr { name: Vec::from_slice(name)?, value: acl.encode()? })?;
            }
            if xattrs.is_empty() {
                c::cache_no_acl(raw);
            }

            let (name, out) = (c::dentry_name(dentry), ptr::from_mut(&mut xattrs).cast());
            to_result(c::security_inode_init_security(raw, dir, name, Some(add_labels), out))?;
            Ok(Self { inode, device, xattrs, of: PhantomData })
        }
    }

    /// Its mode and owner are in here.
    pub fn inode(&self) -> &RawInode {
        // SAFETY: The reference keeps it.
        unsafe { RawInode::from_raw(self.inode.0) }
    }

    /// A device node's major and minor number.
    pub fn device(&self) -> (u32, u32) {
        (self.device >> c::MINORBITS, self.device & ((1 << c::MINORBITS) - 1))
    }

    /// The attributes that it must have from the start.
    pub fn xattrs(&self) -> &[OwnedXattr] {
        &self.xattrs
    }

    /// Gives it the number under which it was stored. That fails if a file handle with a guessed
    /// number has brought the stored inode into memory first.
    pub fn into_blank(self, number: u64) -> Result<Blank<'a, T>> {
        // SAFETY: Nothing else knows the inode. Once it is hashed it is `I_NEW`.
        unsafe {
            (*self.inode.0).i_ino = compat::narrow_inode_number(number)?;
            to_result(c::insert_inode_locked(self.inode.0))?;
            Ok(Blank::from_raw(ManuallyDrop::new(self.inode).0))
        }
    }
}

callbacks! {
    fn add_labels(_: *mut c::inode, first: *const c::xattr, out: *mut c_void) -> c_int {
        let mut label = first;
        // SAFETY: `out` is the list in `Unstored::new`. The labels end with one that has no name.
        as_status(|| unsafe {
            while !(*label).name.is_null() {
                let mut name = Vec::from_slice(b"security.")?;
                name.extend_from_slice(bytes_of((*label).name))?;
                let value = super::xattr_ops::value_of((*label).value, (*label).value_len);
                let value = Vec::from_slice(value.unwrap_or_default())?;
                (*out.cast::<Vec<OwnedXattr>>()).push(OwnedXattr { name, value })?;
                label = label.add(1);
            }
            Ok(())
        })
    }
}
