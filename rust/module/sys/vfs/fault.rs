// SPDX-License-Identifier: GPL-2.0

//! `struct vm_operations_struct`.
//!
//! A file may map a page that it has *borrowed* from another. Reverse mapping cannot find that, so
//! the volume lists the files that do, and the file system takes such pages out again.

use super::{file_ops, Inode, LockedFolio, Types};
use crate::c::{self, Blank};
use crate::errno::{Result, ENOMEM};
use core::mem::ManuallyDrop;
use kernel::ffi::c_int;

/// A file's mappings.
pub trait FaultOperations: Types {
    /// Whether [`Self::borrow_page`] may have anything.
    fn may_borrow(inode: &Inode<Self>) -> bool;

    /// Hands `map` another file's page that shows this one, if there is one. It is in the mapping
    /// once it is unlocked, and must be taken out of that before its own file is evicted.
    fn borrow_page(
        inode: &Inode<Self>,
        number: u64,
        reads_ahead: bool,
        map: impl FnOnce(LockedFolio<'_>),
    ) -> Result;

    /// Makes a page dirty before it is mapped for writing. `None` has the fault taken again.
    fn map_for_write(inode: &Inode<Self>, number: u64) -> Result<Option<LockedFolio<'_>>>;
}

callbacks! {
    pub(super) fn mmap<T>(file: *mut c::file, area: *mut c::vm_area_struct) -> c_int {
        let table = const {
            &c::vm_operations_struct {
                fault: Some(fault::<T>),
                map_pages: Some(c::filemap_map_pages),
                page_mkwrite: Some(page_mkwrite::<T>),
                ..Blank::BLANK
            }
        };
        // SAFETY: The file is open, and the area is new.
        unsafe {
            c::file_accessed(file);
            (*area).vm_ops = table;
        }
        0
    }

    fn fault<T>(fault: *mut c::vm_fault) -> c::vm_fault_t {
        // SAFETY: The area keeps its file. With `VM_FAULT_LOCKED` the caller takes over the page's
        // reference and its lock, and never maps it for writing without `page_mkwrite`.
        unsafe {
            let (inode, area) = (Inode::<T>::of_file(c::vm_fault_file(fault)), c::vm_fault_area_flags(fault));
            let stores = (*fault).flags & c::FAULT_FLAG_WRITE != 0 && area & c::VM_SHARED != 0;
            let mut page = None;
            if !stores && area & c::VM_LOCKED == 0 && T::may_borrow(inode) {
                let (number, reads_ahead) = (c::vm_fault_number(fault) as u64, area & c::VM_RAND_READ == 0);
                let map = |folio: LockedFolio<'_>| page = Some(c::folio_first_page(ManuallyDrop::new(folio).as_raw()));
                // After a failure the file's own page is tried, which reports it.
                _ = inode.super_block().add_borrower(inode).and_then(|()| T::borrow_page(inode, number, reads_ahead, map));
            }
            let Some(page) = page else { return c::filemap_fault(fault) };
            (*fault).page = page;
            c::VM_FAULT_LOCKED
        }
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
                Ok(Some(locked)) if locked.as_raw() == folio => {
                    c::folio_put(ManuallyDrop::new(locked).as_raw());
                    c::VM_FAULT_LOCKED
                }
                Ok(_) => c::VM_FAULT_NOPAGE,
                Err(ENOMEM) => c::VM_FAULT_OOM,
                Err(_) => c::VM_FAULT_SIGBUS,
            }
        }
    }
}
