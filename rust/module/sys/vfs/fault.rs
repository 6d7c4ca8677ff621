// SPDX-License-Identifier: GPL-2.0

//! `struct vm_operations_struct`.

use super::{file_ops, text, Inode, LockedFolio, Types};
use crate::c::{self, Blank};
use crate::errno::{Error, Result, ENOMEM};
use kernel::ffi::c_int;

/// A file's mappings of its own pages.
pub trait FaultOperations: Types {
    /// Makes a page dirty before it is mapped for writing. `None` has the fault taken again.
    fn map_for_write(inode: &Inode<Self>, number: u64) -> Result<Option<LockedFolio<'_>>>;
}

/// What a fault gives for an error.
pub(super) fn failure(error: Error) -> c::vm_fault_t {
    match error {
        ENOMEM => c::VM_FAULT_OOM,
        _ => c::VM_FAULT_SIGBUS,
    }
}

callbacks! {
    pub(super) fn mmap<T>(file: *mut c::file, area: *mut c::vm_area_struct) -> c_int {
        let table = const {
            &c::vm_operations_struct {
                fault: Some(c::filemap_fault),
                map_pages: Some(c::filemap_map_pages),
                page_mkwrite: Some(page_mkwrite::<T>),
                ..Blank::BLANK
            }
        };
        // SAFETY: The file is open, and the area is new.
        unsafe {
            c::file_accessed(file);
            (*area).vm_ops = table;
            // After a failure the area keeps the file's own pages, which are always right.
            _ = text::share::<T>(file, area);
        }
        0
    }

    fn page_mkwrite<T>(fault: *mut c::vm_fault) -> c::vm_fault_t {
        // SAFETY: The area keeps its file, which is open for writing. The caller holds a reference
        // to the folio, and takes over its lock with `VM_FAULT_LOCKED`.
        unsafe {
            let (file, folio) = (c::vm_fault_file(fault), c::page_folio((*fault).page));
            let inode = Inode::<T>::of_file(file);
            c::sb_start_pagefault(inode.super_block().as_raw());
            c::filemap_invalidate_lock_shared(inode.mapping());
            let result = file_ops::begin_change::<T>(file, c::file_update_time)
                .and_then(|()| T::map_for_write(inode, c::vm_fault_number(fault) as u64));
            c::filemap_invalidate_unlock_shared(inode.mapping());
            c::sb_end_pagefault(inode.super_block().as_raw());
            match result {
                Ok(Some(mut locked)) if locked.as_raw() == folio => {
                    locked.note_writable_mapping();
                    c::folio_put(locked.into_raw());
                    c::VM_FAULT_LOCKED
                }
                Ok(_) => c::VM_FAULT_NOPAGE,
                Err(error) => failure(error),
            }
        }
    }
}
