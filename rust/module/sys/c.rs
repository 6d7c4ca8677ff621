// SPDX-License-Identifier: GPL-2.0

//! The C side, as bindgen sees it. `kernel::bindings` has most of the VFS's structures only as
//! opaque types, so these are a set of their own.

#![allow(
    clippy::all,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    improper_ctypes,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unknown_lints,
    unnecessary_transmutes,
    unreachable_pub,
    unsafe_op_in_unsafe_fn
)]

type __kernel_size_t = usize;
type __kernel_ssize_t = isize;

include!(env!("GLINTFS_BINDINGS"));

macro_rules! same_size {
    ($($name:ident = $in_c:ident,)*) => {
        $(const _: () = assert!(size_of::<$name>() == $in_c);)*
    };
}

same_size! {
    address_space = SIZE_OF_address_space,
    dentry = SIZE_OF_dentry,
    file = SIZE_OF_file,
    fs_context = SIZE_OF_fs_context,
    inode = SIZE_OF_inode,
    kiocb = SIZE_OF_kiocb,
    mtd_info = SIZE_OF_mtd_info,
    super_block = SIZE_OF_super_block,
    vm_area_struct = SIZE_OF_vm_area_struct,
    vm_fault = SIZE_OF_vm_fault,
    writeback_control = SIZE_OF_writeback_control,
}

/// A C structure of integers, pointers and optional functions, which C code starts as all zeros.
pub trait Blank: Sized {
    const BLANK: Self;
}

macro_rules! blank {
    ($($name:ident),* $(,)?) => {$(
        impl Blank for $name {
            // SAFETY: Zeros are a valid value of every field.
            const BLANK: Self = unsafe { core::mem::zeroed() };
        }
    )*};
}

blank! {
    address_space_operations, class, dev_pm_ops, erase_info, export_operations, file_operations,
    file_ra_state, file_system_type, fs_context_operations, inode_operations, kobj_attribute,
    mtd_notifier, mtd_oob_ops, notifier_block, pipe_buffer, readahead_control, super_operations,
    vm_operations_struct, xattr_handler, glintfs_ubi_calls, ubi_device_info, ubi_volume_info,
    glintfs_warm_region,
}
#[cfg(GLINTFS_KUNIT)]
blank!(kunit_case, kunit_suite);
