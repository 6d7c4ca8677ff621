// SPDX-License-Identifier: GPL-2.0

//! `struct address_space_operations`.
//!
//! There is no `writepage`, so reclaim cannot write a page out of its turn.

use super::{FileSystem, Inode, LockedFolio, Types};
use crate::c::{self, Blank};
use crate::errno::{as_status, Result, ENOMEM};
use core::iter;
use core::ops::Range;
use core::ptr::NonNull;
use kernel::ffi::c_int;

/// How much of a file to write back.
#[derive(Clone, Copy)]
pub enum WriteBack {
    /// All, for a sync.
    Sync,
    /// All, for a caller that promises nothing.
    All,
    /// About this many pages, for the flusher thread.
    Pages(usize),
}

/// A file's pages.
pub trait PageOperations: Types {
    /// Fills the pages of `range`, which `folios` gives in order, and marks each as filled. One
    /// that it leaves unfilled is asked for again, alone, if someone needs it.
    fn read_pages<'a>(
        inode: &'a Inode<Self>,
        range: Range<u64>,
        folios: &mut dyn Iterator<Item = LockedFolio<'a>>,
    ) -> Result;

    /// Writes back dirty pages, and says how many.
    fn write_pages(inode: &Inode<Self>, amount: WriteBack) -> Result<usize>;

    /// The flusher thread has come to a file. If that is for its age, this says how long it has
    /// been dirty.
    fn flusher_arrives(inode: &Inode<Self>, dirty_ms: Option<u64>) -> Result;

    /// The part of a range of pages that is worth reading ahead, from its start.
    fn limit_read_ahead(inode: &Inode<Self>, range: Range<u64>) -> Range<u64>;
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
            migrate_folio: Some(migrate_folio),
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
            let inode = Inode::<T>::from_raw((*(*window).mapping).host);
            let count = T::limit_read_ahead(inode, first..first + count).count();
            let take = || NonNull::new(c::readahead_take_folio(window));
            let folios = iter::from_fn(take).map(|folio| LockedFolio::from_raw(folio.as_ptr()));
            _ = T::read_pages(inode, first..first + count as u64, &mut folios.take(count));
            c::readahead_drop_rest(window);
        }
    }

    /// It takes no notice of the range: the order of write-back is the file system's.
    fn writepages<T>(mapping: *mut c::address_space, control: *mut c::writeback_control) -> c_int {
        // SAFETY: The caller holds the inode, and `control` is its own.
        as_status(|| unsafe {
            let inode = Inode::<T>::from_raw((*mapping).host);
            // For lack of memory, the caller tries again.
            let report = |error: &_| if *error != ENOMEM { inode.report_write_error(*error) };
            // Someone waits for a call with no limit, whatever its mode. It goes on even with no
            // page dirty, or a write just after could keep an earlier truncation out of a sync.
            let amount = match (*control).nr_to_write {
                _ if (*control).sync_mode == c::WB_SYNC_ALL => WriteBack::Sync,
                isize::MAX => WriteBack::All,
                pages => {
                    let dirty_ms = || c::inode_dirty_ms(inode.as_raw()).into();
                    let dirty_ms = c::write_back_is_periodic(control).then(dirty_ms);
                    T::flusher_arrives(inode, dirty_ms).inspect_err(report)?;
                    if !c::mapping_is_dirty(mapping) {
                        return Ok(());
                    }
                    WriteBack::Pages(pages.unsigned_abs())
                }
            };
            (*control).nr_to_write -= T::write_pages(inode, amount).inspect_err(report)? as isize;
            Ok(())
        })
    }

    fn invalidate_folio(folio: *mut c::folio, _: usize, len: usize) {
        if len == c::PAGE_SIZE {
            // SAFETY: The folio is locked.
            unsafe { c::folio_detach_private(folio) };
        }
    }

    #[cfg(CONFIG_MIGRATION)]
    fn migrate_folio(
        mapping: *mut c::address_space,
        to: *mut c::folio,
        from: *mut c::folio,
        mode: c::migrate_mode
    ) -> c_int {
        // SAFETY: Both folios are locked, and the arguments are passed on as they came.
        unsafe {
            match c::folio_get_private(from) as usize & super::folio::UNMOVABLE == 0 {
                true => c::filemap_migrate_folio(mapping, to, from, mode),
                false => crate::errno::EBUSY.to_errno(),
            }
        }
    }

    /// Only a folio with a private value is asked about, and that is dirty.
    fn release_folio(_: *mut c::folio, _: c::gfp_t) -> bool {
        false
    }
}
