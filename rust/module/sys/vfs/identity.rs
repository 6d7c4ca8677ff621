// SPDX-License-Identifier: GPL-2.0

//! Finding the one super block of a device.
//!
//! The MTD core finds that of an MTD by its device number. A UBI volume has no number of a block
//! device, so its super block gets an anonymous one, and is found by its name.

use super::bytes_of;
use crate::c;
use crate::errno::Result;
use crate::mtd::Id;
use core::ptr::{self, addr_of, addr_of_mut};
use kernel::error::from_err_ptr;
use kernel::ffi::{c_char, c_int};

/// Room for any device's name.
type Name = [c_char; 32];

/// Writes a device's name as a C string.
pub(super) fn write_name(id: Id, name: &mut Name) {
    let (start, len) = (name.as_mut_ptr(), name.len());
    // SAFETY: The pointer and the length are those of an array, and each format takes those numbers.
    unsafe {
        match id {
            Id::Mtd(index) => c::snprintf(start, len, c"mtd%u".as_ptr().cast(), index),
            Id::Ubi(device, volume) => {
                c::snprintf(start, len, c"ubi%u_%u".as_ptr().cast(), device, volume)
            }
        };
    }
}

/// Gives back the super block's reference to its MTD, which could not be dropped in a removal, and
/// says which MTD that was. It also gives back the bdi that MTD shares out, which has no read-ahead.
///
/// # Safety
///
/// `get_tree_mtd` is filling `sb`, and this is the first call for it.
pub(super) unsafe fn let_go_of_mtd(sb: *mut c::super_block) -> Id {
    // SAFETY: `s_mtd` and `s_bdi` hold references, and nothing else uses the super block yet.
    unsafe {
        c::bdi_put(ptr::replace(addr_of_mut!((*sb).s_bdi), addr_of_mut!(c::noop_backing_dev_info)));
        let mtd = ptr::replace(addr_of_mut!((*sb).s_mtd), ptr::null_mut());
        let index = (*mtd).index.unsigned_abs();
        c::put_mtd_device(mtd);
        Id::Mtd(index)
    }
}

/// Does for a UBI volume what `get_tree_mtd` does. `fill` gets a super block that is new and locked.
///
/// # Safety
///
/// `context` is in the caller's hands and has no root yet. `fill` sets the root if it succeeds.
pub(super) unsafe fn get_tree_ubi(
    context: *mut c::fs_context,
    id: Id,
    fill: impl FnOnce(*mut c::super_block) -> Result,
) -> Result {
    let mut name: Name = [0; 32];
    write_name(id, &mut name);
    // SAFETY: The key lasts while the callbacks can run. `sget_fc` returns an active reference to a
    // super block whose `s_umount` is held alone.
    unsafe {
        (*context).sget_key = addr_of_mut!(name).cast();
        let found = c::sget_fc(context, Some(has_name), Some(give_name));
        (*context).sget_key = ptr::null_mut();
        let sb = from_err_ptr(found)?;
        if (*sb).s_root.is_null() {
            fill(sb).inspect_err(|_| c::deactivate_locked_super(sb))?;
            (*sb).s_flags |= c::SB_ACTIVE;
        }
        (*context).root = c::dget((*sb).s_root);
    }
    Ok(())
}

/// # Safety
///
/// `sb` is valid, and the context's key is a [`Name`].
unsafe extern "C" fn has_name(sb: *mut c::super_block, context: *mut c::fs_context) -> c_int {
    // SAFETY: The caller's promise, and both are C strings.
    unsafe { bytes_of(addr_of!((*sb).s_sysfs_name).cast()) == bytes_of((*context).sget_key.cast()) }
        .into()
}

/// `sget_fc` overwrites `s_id` after this call, but leaves the name for sysfs alone.
///
/// # Safety
///
/// `sb` is new, and the context's key is a [`Name`].
unsafe extern "C" fn give_name(sb: *mut c::super_block, context: *mut c::fs_context) -> c_int {
    // SAFETY: The caller's promise.
    unsafe {
        let (name, field) = (&*(*context).sget_key.cast::<Name>(), &mut (*sb).s_sysfs_name);
        field[..name.len()].copy_from_slice(name);
        c::set_anon_super_fc(sb, context)
    }
}

/// # Safety
///
/// `sb` is shut down, and this is the first call for it.
pub(super) unsafe fn release_number(sb: *mut c::super_block) {
    // SAFETY: A number whose major is 0 came from `give_name`.
    unsafe {
        if (*sb).s_dev >> c::MINORBITS == 0 {
            c::free_anon_bdev((*sb).s_dev);
        }
    }
}
