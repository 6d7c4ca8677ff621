// SPDX-License-Identifier: GPL-2.0

//! Mappings of programs and libraries, which clones make from one set of pages.
//!
//! Reclaim, migration and futexes go from a page to the areas that are listed in its
//! `address_space`, and an area is listed in its file's `f_mapping`. So such an area gets a
//! `struct file` of its own, whose `f_mapping` is that of the *object* that holds the pages. Its
//! path and inode stay the clone's, for `/proc`, core dumps and security modules.
//!
//! An area cannot change its file later. Where the clone does not show the object's page, or has
//! ceased to, the area gets a private copy of the clone's own. Data must see later writes and share
//! futexes with their writers, so it is never mapped like this.

use super::mapping::clamp_index;
use super::{fault, FileSystem, Inode, KeptInode, LockedFolio, RawInode, Types, PAGE_SIZE};
use crate::c::{self, Blank};
use crate::errno::Result;
use core::ops::Range;
use core::ptr::addr_of;
use kernel::alloc::{flags::GFP_KERNEL, KBox};
use kernel::error::from_err_ptr;
use kernel::ffi::c_int;

/// What a file shows of another inode's pages, at the same offsets.
pub struct SharedText<T: Types> {
    /// A regular file of the same volume, whose pages never change.
    pub object: KeptInode<T>,
    /// Some of the pages that the file shows of it.
    pub pages: Range<u64>,
    /// The file's [`TextOperations::version`] for which that holds.
    pub version: usize,
}

/// The private mappings of a program or a library.
pub trait TextOperations: Types {
    /// Allows a new mapping of `pages` to be one of another inode. [`Self::end_text`] then follows.
    fn begin_text(inode: &Inode<Self>, pages: Range<u64>) -> Result<Option<SharedText<Self>>>;

    /// Ends such a mapping.
    fn end_text(inode: &Inode<Self>);

    /// Whether the file has such a mapping.
    fn is_running(inode: &Inode<Self>) -> bool;

    /// Changes before the file ceases to show a page of an object. It must not sleep.
    fn version(inode: &Inode<Self>) -> usize;

    /// Whether the file shows a page of `object`, at the same offset.
    fn shares_page(inode: &Inode<Self>, object: &Inode<Self>, number: u64) -> Result<bool>;

    /// Locks and fills a page of the file itself, unless it lies past the end.
    fn own_page(inode: &Inode<Self>, number: u64) -> Result<Option<LockedFolio<'_>>>;
}

/// The `private_data` of an area's own file.
struct View<T: Types> {
    text: SharedText<T>,
    /// A reference to the file that was mapped, since its locks last as long as the mapping.
    mapped: *mut c::file,
}

/// Makes a new area one of another inode's pages, if it is text and the file system allows that.
///
/// # Safety
///
/// The arguments are those of an `mmap` on a volume of `T`.
pub(super) unsafe fn share<T: FileSystem>(
    file: *mut c::file,
    area: *mut c::vm_area_struct,
) -> Result {
    let file_table = const { &c::file_operations { release: Some(release::<T>), ..Blank::BLANK } };
    let area_table = const {
        &c::vm_operations_struct {
            fault: Some(fault::<T>),
            map_pages: Some(map_pages::<T>),
            ..Blank::BLANK
        }
    };
    // khugepaged would put a huge folio into the frozen object, whose readers expect single pages.
    if cfg!(CONFIG_READ_ONLY_THP_FOR_FS) {
        return Ok(());
    }
    // SAFETY: The file is open, and the area is in no tree yet. Nothing else has the new file. Its
    // view keeps the object, and so its `f_mapping`, until it is released.
    unsafe {
        let (inode, flags) = (Inode::<T>::of_file(file), c::area_flags(area));
        let is_text = (*file).f_flags & c::__FMODE_EXEC != 0
            || flags & (c::VM_EXEC | c::VM_WRITE) == c::VM_EXEC;
        if !is_text || flags & c::VM_MAYSHARE != 0 || c::inode_is_open_for_write(inode.as_raw()) {
            return Ok(());
        }
        let Some(text) = T::begin_text(inode, pages_of(area))? else { return Ok(()) };
        if !text.object.can_have_pages() {
            T::end_text(inode);
            return Ok(());
        }
        let (mapping, end) = (text.object.mapping(), |_: &_| T::end_text(inode));
        let view = KBox::new(View { text, mapped: file }, GFP_KERNEL).map_err(Into::into);
        let view = view.inspect_err(end)?;
        let own = from_err_ptr(c::file_reopen_unseen(file, mapping)).inspect_err(end)?;
        c::get_file(file);
        ((*own).f_op, (*own).private_data) = (file_table, KBox::into_raw(view).cast());
        c::vma_set_file(area, own);
        c::fput(own);
        (*area).vm_ops = area_table;
    }
    Ok(())
}

/// The pages of its file that an area covers.
///
/// # Safety
///
/// `area` is valid.
unsafe fn pages_of(area: *mut c::vm_area_struct) -> Range<u64> {
    // SAFETY: The caller's promise.
    let (first, count) = unsafe { ((*area).vm_pgoff as u64, c::vma_pages(area) as u64) };
    first..first + count
}

/// # Safety
///
/// `fault` is in an area that [`share`] has given its own file, and that stays locked during `'a`.
unsafe fn parts_of<'a, T: FileSystem>(
    fault: *mut c::vm_fault,
) -> (&'a Inode<T>, &'a SharedText<T>) {
    // SAFETY: The area keeps its file, and that its view.
    unsafe {
        let file = c::vm_fault_file(fault);
        (Inode::of_file(file), &(*(*file).private_data.cast::<View<T>>()).text)
    }
}

/// Serves a fault with a private copy of the file's own page.
///
/// # Safety
///
/// `fault` is under way in a private area of `inode`.
unsafe fn copy_own_page<T: FileSystem>(inode: &Inode<T>, fault: *mut c::vm_fault) -> c::vm_fault_t {
    // SAFETY: A private area may be written by force, as by a debugger, and stays read-only. If the
    // inner fault drops the area's lock, it says so to the caller. After a write fault the caller
    // only copies the page, and takes over its reference and its lock.
    unsafe {
        if (*fault).flags & c::FAULT_FLAG_WRITE == 0 {
            // Only a write fault makes a copy, so one is taken, which comes back here.
            let kept = (*fault).flags & !(c::FAULT_FLAG_USER | c::FAULT_FLAG_UNSHARE);
            let forced =
                kept | c::FAULT_FLAG_WRITE | c::FAULT_FLAG_REMOTE | c::FAULT_FLAG_INSTRUCTION;
            return match c::vm_fault_again(fault, forced) {
                result if result & (c::VM_FAULT_ERROR | c::VM_FAULT_RETRY) != 0 => result,
                _ => c::VM_FAULT_NOPAGE,
            };
        }
        c::filemap_invalidate_lock_shared(inode.mapping());
        let page = T::own_page(inode, c::vm_fault_number(fault) as u64);
        c::filemap_invalidate_unlock_shared(inode.mapping());
        match page {
            // An unfilled page would show stale kernel memory to user space.
            Ok(Some(page)) if page.is_filled() => {
                (*fault).page = c::folio_first_page(page.into_raw());
                c::VM_FAULT_LOCKED
            }
            Ok(_) => c::VM_FAULT_SIGBUS,
            Err(error) => fault::failure(error),
        }
    }
}

callbacks! {
    fn release<T>(inode: *mut c::inode, file: *mut c::file) -> c_int {
        // SAFETY: This is the last use of the file's view. The file still keeps its inode and mount.
        unsafe {
            let view = KBox::<View<T>>::from_raw((*file).private_data.cast());
            T::end_text(Inode::from_raw(inode));
            c::fput(view.mapped);
        }
        0
    }

    fn fault<T>(fault: *mut c::vm_fault) -> c::vm_fault_t {
        // SAFETY: The area is private. With `VM_FAULT_LOCKED`, `filemap_fault` has kept it locked
        // and gives a page with its reference and its lock; otherwise the view is not used again.
        unsafe {
            if c::vm_fault_sets_uprobe(fault) {
                return c::VM_FAULT_SIGBUS;
            }
            let ((inode, text), number) = (parts_of::<T>(fault), c::vm_fault_number(fault) as u64);
            let version = T::version(inode);
            if version != text.version || !text.pages.contains(&number) {
                match T::shares_page(inode, &text.object, number) {
                    Ok(true) => {}
                    Ok(false) => return copy_own_page(inode, fault),
                    Err(error) => return fault::failure(error),
                }
            }
            let result = c::filemap_fault(fault);
            // The page may have been read after its bytes were freed.
            if result & c::VM_FAULT_LOCKED != 0 && T::version(inode) != version {
                drop(LockedFolio::from_raw(c::page_folio((*fault).page)));
                return c::VM_FAULT_NOPAGE;
            }
            result
        }
    }

    fn map_pages<T>(fault: *mut c::vm_fault, first: usize, last: usize) -> c::vm_fault_t {
        // SAFETY: The area stays locked, and the range is a part of the one that was offered.
        unsafe {
            let ((inode, text), number) = (parts_of::<T>(fault), c::vm_fault_number(fault) as u64);
            let is_shared = T::version(inode) == text.version && text.pages.contains(&number);
            if !is_shared || c::vm_fault_sets_uprobe(fault) {
                return 0;
            }
            let Range { start, end } = text.pages;
            c::filemap_map_pages(fault, first.max(start as usize), last.min(clamp_index(end - 1)))
        }
    }
}

impl RawInode {
    /// Takes what lies past byte `size` out of the mappings that `file` has of this inode's pages.
    /// The file's version must have changed first.
    pub fn unmap_text_of(&self, file: &RawInode, size: u64) {
        let (partial, past) = (size / PAGE_SIZE as u64, size.div_ceil(PAGE_SIZE as u64));
        // Faults that saw the old version are in `map_pages`, under RCU, or hold their page's lock.
        // SAFETY: No lock is held that rules out sleeping.
        unsafe { c::synchronize_rcu() };
        self.wait_for_folios(partial);
        if partial < past {
            self.unmap_shared_pages(partial, 1);
        }
        if !self.unmap_areas_of(file, past) {
            self.unmap_shared_pages(past, 0);
        }
    }

    /// Unmaps `count` pages, or with 0 all from `first` on, but leaves private copies. Other clones
    /// lose the pages too, until their next fault.
    fn unmap_shared_pages(&self, first: u64, count: usize) {
        if let Ok(first) = first.try_into() {
            // SAFETY: The mapping is valid.
            unsafe { c::unmap_mapping_pages(self.mapping(), first, count, false) };
        }
    }

    /// Unmaps the pages from `first` on in the areas of one file, and says whether the kernel can.
    fn unmap_areas_of(&self, file: &RawInode, first: u64) -> bool {
        let (mapping, mut is_unmapped) = (self.mapping(), true);
        // SAFETY: The mapping is valid, and its lock keeps the areas in its tree and their files.
        // What is unmapped lies within the area.
        unsafe {
            c::i_mmap_lock_read(mapping);
            let mut node = c::rb_first(addr_of!((*mapping).i_mmap.rb_root));
            while !node.is_null() {
                let area = c::area_at(node);
                let covered = pages_of(area);
                let start = first.max(covered.start);
                if (*(*area).vm_file).f_inode == file.as_raw() && start < covered.end {
                    let [offset, len] = [start - covered.start, covered.end - start]
                        .map(|it| it as usize * PAGE_SIZE);
                    is_unmapped &= c::zap_area(area, c::area_address(area) + offset, len);
                }
                node = c::rb_next(node);
            }
            c::i_mmap_unlock_read(mapping);
        }
        is_unmapped
    }
}
