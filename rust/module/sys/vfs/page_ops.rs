// SPDX-License-Identifier: GPL-2.0

//! `struct address_space_operations`, and faults.
//!
//! There is no `writepage`, so reclaim cannot write a page out of its turn.

use super::{file_ops, FileSystem, Inode, LockedFolio, Types};
use crate::c::{self, Blank};
use crate::errno::{as_status, Result, ENOMEM};
use core::iter;
use core::ops::Range;
use core::ptr::NonNull;
use kernel::ffi::c_int;

/// A file's pages.
pub trait PageOperations: Types {
    /// Fills the pages of `range`, which `folios` gives in order, and marks each as filled. One
    /// that it leaves unfilled is asked for again, alone, if someone needs it.
    fn read_pages<'a>(
        inode: &'a Inode<Self>,
        range: Range<u64>,
        folios: &mut dyn Iterator<Item = LockedFolio<'a>>,
    ) -> Result;

    /// Writes back about `limit` dirty pages, or with no limit all, and says how many it wrote.
    fn write_pages(inode: &Inode<Self>, limit: Option<usize>) -> Result<usize>;

    /// Makes a page dirty before it is mapped for writing. `None` has the fault taken again.
    fn map_for_write(inode: &Inode<Self>, number: u64) -> Result<Option<LockedFolio<'_>>>;
}

pub(super) fn table<T: FileSystem>() -> &'static c::address_space_operations {
    const {
        &c::address_space_operations {
            read_folio: Some(read_folio::<T>),
            readahead: Some(readahead::<T>),
            writepages: Some(writepages::<T>),
            dirty_folio: Some(c::filemap_dirty_folio),
            invalidate_folio: Some(invalidate_folio),
            release_folio: Some(release_folio),
            #[cfg(CONFIG_MIGRATION)]
            migrate_folio: Some(c::filemap_migrate_folio),
            ..Blank::BLANK
        }
    }
}

callbacks! {
    fn read_folio<T>(_: *mut c::file, folio: *mut c::folio) -> c_int {
        // SAFETY: The folio's lock is handed over, and keeps its inode. The reference is not.
        let (inode, folio) = unsafe {
            c::folio_get(folio);
            (Inode::from_raw((*c::folio_owner(folio)).host), LockedFolio::from_raw(folio))
        };
        as_status(|| T::read_pages(inode, folio.number()..folio.number() + 1, &mut iter::once(folio)))
    }

    fn readahead<T>(window: *mut c::readahead_control) {
        // SAFETY: The caller holds the inode. Each folio that is taken from the window comes with
        // its lock and a reference, and the caller releases those that are not.
        unsafe {
            let (first, count) = ((*window)._index as u64, u64::from((*window)._nr_pages));
            let take = || NonNull::new(c::readahead_take_folio(window));
            let mut folios = iter::from_fn(take).map(|folio| LockedFolio::from_raw(folio.as_ptr()));
            _ = T::read_pages(Inode::from_raw((*(*window).mapping).host), first..first + count, &mut folios);
        }
    }

    /// It takes no notice of the range: the order of write-back is the file system's.
    fn writepages<T>(mapping: *mut c::address_space, control: *mut c::writeback_control) -> c_int {
        // SAFETY: The caller holds the inode, and `control` is its own.
        as_status(|| unsafe {
            let inode = Inode::<T>::from_raw((*mapping).host);
            // Someone waits for a call with no limit, whatever its mode. It goes on even with no
            // page dirty, or a write just after could keep an earlier truncation out of a sync.
            let all = (*control).sync_mode == c::WB_SYNC_ALL || (*control).nr_to_write == isize::MAX;
            if !all && !c::mapping_is_dirty(mapping) {
                return Ok(());
            }
            let limit = (!all).then(|| (*control).nr_to_write.unsigned_abs());
            // For lack of memory, the caller tries again.
            let report = |error: &_| if *error != ENOMEM { inode.report_write_error(*error) };
            (*control).nr_to_write -= T::write_pages(inode, limit).inspect_err(report)? as isize;
            Ok(())
        })
    }

    fn invalidate_folio(folio: *mut c::folio, _: usize, len: usize) {
        if len == c::PAGE_SIZE {
            // SAFETY: The folio is locked.
            unsafe { c::folio_detach_private(folio) };
        }
    }

    /// Only a folio with a note is asked about, and that is dirty.
    fn release_folio(_: *mut c::folio, _: c::gfp_t) -> bool {
        false
    }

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
            let result = file_ops::begin_change::<T>(file, c::file_update_time)
                .and_then(|()| T::map_for_write(inode, c::folio_number(folio) as u64));
            c::sb_end_pagefault(inode.super_block().as_raw());
            match result {
                Ok(Some(locked)) if locked.as_raw() == folio => {
                    c::folio_put(core::mem::ManuallyDrop::new(locked).as_raw());
                    c::VM_FAULT_LOCKED
                }
                Ok(_) => c::VM_FAULT_NOPAGE,
                Err(ENOMEM) => c::VM_FAULT_OOM,
                Err(_) => c::VM_FAULT_SIGBUS,
            }
        }
    }
}
