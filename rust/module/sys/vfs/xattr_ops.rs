// SPDX-License-Identifier: GPL-2.0

//! Extended attributes: `user.`, `trusted.` and `security.`.

use super::inode_ops::sync_if_asked;
use super::{bytes_of, dentry, FileSystem, Inode, Types};
use crate::c::{self, Blank};
use crate::errno::{as_count, as_status, Result, ERANGE};
use crate::platform::Vec;
use core::ffi::CStr;
use core::ptr;
use kernel::ffi::{c_int, c_void};

/// What must be so before an attribute is changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    /// Nothing.
    Any,
    /// It does not exist.
    Absent,
    /// It exists.
    Present,
}

/// Extended attributes, by their whole names. A change also sets the inode's change time.
pub trait XattrOperations: Types {
    /// A value, or `ENODATA`.
    fn xattr(inode: &Inode<Self>, name: &[u8]) -> Result<Vec<u8>>;

    /// All names, each followed by a NUL.
    fn xattr_names(inode: &Inode<Self>) -> Result<Vec<u8>>;

    /// Sets or removes one. The inode is locked.
    fn set_xattr(inode: &Inode<Self>, name: &[u8], value: Option<&[u8]>, was: Presence) -> Result;

    /// The same for one that holds an ACL and need not exist, together with the permissions.
    fn set_acl(inode: &Inode<Self>, name: &[u8], value: Option<&[u8]>, permissions: u16) -> Result;
}

/// The list for `s_xattr`, which ends with null.
pub(super) fn handlers<T: FileSystem>() -> *const *const c::xattr_handler {
    const fn handler<T: FileSystem>(prefix: &'static CStr) -> c::xattr_handler {
        let prefix = prefix.as_ptr().cast();
        c::xattr_handler { prefix, get: Some(get::<T>), set: Some(set::<T>), ..Blank::BLANK }
    }
    let list: &'static [Option<&c::xattr_handler>; 4] = const {
        &[
            Some(&const { handler::<T>(c"user.") }),
            Some(&const { handler::<T>(c"trusted.") }),
            Some(&const { handler::<T>(c"security.") }),
            None,
        ]
    };
    list.as_ptr().cast()
}

/// # Safety
///
/// `value` is null, or points to `len` bytes that do not change during `'a`.
pub(super) unsafe fn value_of<'a>(value: *const c_void, len: usize) -> Option<&'a [u8]> {
    // SAFETY: The caller's promise.
    (!value.is_null()).then(|| unsafe { core::slice::from_raw_parts(value.cast(), len) })
}

/// Copies `pieces` out and gives their length. With no room at all, it only measures them.
///
/// # Safety
///
/// `buffer` has `room` bytes to write.
unsafe fn deliver<'a>(
    pieces: impl Iterator<Item = &'a [u8]>,
    buffer: *mut u8,
    room: usize,
) -> Result<usize> {
    let mut len = 0;
    for piece in pieces {
        if room > 0 {
            if piece.len() > room - len {
                return Err(ERANGE);
            }
            // SAFETY: It fits, as just checked.
            unsafe { ptr::copy_nonoverlapping(piece.as_ptr(), buffer.add(len), piece.len()) };
        }
        len += piece.len();
    }
    Ok(len)
}

callbacks! {
    fn get<T>(
        handler: *const c::xattr_handler,
        _: *mut c::dentry,
        inode: *mut c::inode,
        suffix: *const u8,
        buffer: *mut c_void,
        room: usize,
    ) -> c_int {
        // SAFETY: The caller holds the inode, the suffix is the end of a whole name, and the buffer
        // has that much room.
        as_count(|| unsafe {
            let name = bytes_of(c::xattr_full_name(handler, suffix));
            let value = T::xattr(Inode::from_raw(inode), name)?;
            deliver([&*value].into_iter(), buffer.cast(), room)
        }) as c_int
    }

    fn set<T>(
        handler: *const c::xattr_handler,
        _: *mut c::mnt_idmap,
        _: *mut c::dentry,
        inode: *mut c::inode,
        suffix: *const u8,
        value: *const c_void,
        len: usize,
        flags: c_int,
    ) -> c_int {
        let was = match flags {
            _ if flags & c::XATTR_CREATE != 0 => Presence::Absent,
            _ if flags & c::XATTR_REPLACE != 0 => Presence::Present,
            _ => Presence::Any,
        };
        // SAFETY: The inode is locked, the suffix is the end of a whole name, and the value is null
        // or has that length.
        as_status(|| unsafe {
            let (inode, name) = (Inode::from_raw(inode), bytes_of(c::xattr_full_name(handler, suffix)));
            T::set_xattr(inode, name, value_of(value, len), was)?;
            sync_if_asked(inode)
        })
    }

    pub(super) fn list<T>(dentry: *mut c::dentry, buffer: *mut u8, room: usize) -> isize {
        // SAFETY: The dentry is positive, and the buffer has that much room.
        as_count(|| unsafe {
            let names = T::xattr_names(dentry::inode(dentry))?;
            let visible = |name: &&[u8]| !name.starts_with(b"trusted.") || c::capable_noaudit(c::CAP_SYS_ADMIN);
            deliver(names.split_inclusive(|byte| *byte == 0).filter(visible), buffer, room)
        })
    }
}
