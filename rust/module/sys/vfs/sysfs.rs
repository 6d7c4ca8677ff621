// SPDX-License-Identifier: GPL-2.0

//! `/sys/fs/NAME/mtdN/`.

use super::{FileSystem, SuperBlock, Types};
use crate::c::{self, Blank};
use crate::errno::{as_count, Result, EACCES, ENOMEM};
use crate::log::Text;
use crate::platform::Vec;
use core::ffi::CStr;
use core::fmt;
use core::ptr::{addr_of, NonNull};
use core::slice;
use kernel::error::to_result;

/// Takes what root writes to a file.
type Store<V> = fn(&V, &[u8]) -> Result;

/// One file of each volume.
pub struct SysfsFile<V> {
    /// Its name.
    pub name: &'static CStr,
    /// Writes its content, of less than a page.
    pub show: fn(&V, &mut dyn fmt::Write) -> fmt::Result,
    /// Makes it writable.
    pub store: Option<Store<V>>,
}

/// What a volume shows in sysfs.
pub trait Sysfs: Types {
    /// The files.
    const FILES: &'static [SysfsFile<Self::Volume>];
}

/// A directory of sysfs.
///
/// # Invariants
///
/// The pointer came from `kobject_create_and_add`.
pub(super) struct Root(NonNull<c::kobject>);

impl Root {
    /// Makes `/sys/fs/NAME`.
    pub(super) fn new(name: &CStr) -> Result<Self> {
        // SAFETY: `fs_kobj` is set at boot and stays.
        unsafe { Self::below(c::fs_kobj, name.as_ptr().cast()) }
    }

    /// # Safety
    ///
    /// `parent` is in sysfs, and `name` is a C string.
    unsafe fn below(parent: *mut c::kobject, name: *const u8) -> Result<Self> {
        // SAFETY: The caller's promise.
        NonNull::new(unsafe { c::kobject_create_and_add(name, parent) }).map(Self).ok_or(ENOMEM)
    }
}

impl Drop for Root {
    fn drop(&mut self) {
        // SAFETY: The invariant. `kobject_del` waits for the calls of `show` and `store`.
        unsafe {
            c::kobject_del(self.0.as_ptr());
            c::kobject_put(self.0.as_ptr());
        }
    }
}

#[repr(C)]
struct Entry {
    attribute: c::kobj_attribute,
    sb: *mut c::super_block,
    /// In `FILES`.
    index: usize,
}

/// A volume's directory. The files go before their entries do.
pub(super) struct Directory {
    root: Root,
    entries: Vec<Entry>,
}

impl Directory {
    /// # Safety
    ///
    /// It is dropped before the volume is.
    pub(super) unsafe fn new<T: FileSystem>(parent: &Root, sb: &SuperBlock<T>) -> Result<Self> {
        let mut entries = Vec::with_capacity(T::FILES.len())?;
        for (index, file) in T::FILES.iter().enumerate() {
            let mut attribute = c::kobj_attribute::BLANK;
            attribute.attr.name = file.name.as_ptr().cast();
            attribute.attr.mode = if file.store.is_some() { 0o644 } else { 0o444 };
            // SAFETY: It only sets fields.
            unsafe { c::kobj_attribute_init(&mut attribute, Some(show::<T>), Some(store::<T>)) };
            entries.push(Entry { attribute, sb: sb.as_raw(), index })?;
        }
        // SAFETY: The parent is in sysfs, and `s_id` is a C string.
        let root = unsafe { Root::below(parent.0.as_ptr(), addr_of!((*sb.as_raw()).s_id).cast()) }?;
        let this = Self { root, entries };
        for entry in this.entries.iter() {
            // SAFETY: The entry stays where it is for longer than the directory.
            to_result(unsafe {
                c::sysfs_create_file(this.root.0.as_ptr(), &entry.attribute.attr)
            })?;
        }
        Ok(this)
    }
}

/// # Safety
///
/// `attribute` is in a [`Directory`] of `T` that lasts for `'a`.
unsafe fn file_and_volume<'a, T: FileSystem>(
    attribute: *mut c::kobj_attribute,
) -> (&'a SysfsFile<T::Volume>, &'a T::Volume) {
    // SAFETY: It is the first field of an entry, whose volume outlives the directory.
    unsafe {
        let entry = &*attribute.cast::<Entry>();
        (&T::FILES[entry.index], SuperBlock::<T>::from_raw(entry.sb).volume())
    }
}

callbacks! {
    fn show<T>(_: *mut c::kobject, attribute: *mut c::kobj_attribute, page: *mut u8) -> isize {
        // SAFETY: sysfs keeps the file during the call, and lends a zeroed page.
        let ((file, volume), page) = unsafe {
            (file_and_volume::<T>(attribute), slice::from_raw_parts_mut(page, c::PAGE_SIZE - 1))
        };
        let mut text = Text::new(page);
        as_count(|| Ok((file.show)(volume, &mut text).map(|()| text.as_bytes().len())?))
    }

    fn store<T>(
        _: *mut c::kobject,
        attribute: *mut c::kobj_attribute,
        bytes: *const u8,
        len: usize,
    ) -> isize {
        // SAFETY: sysfs keeps the file during the call, and lends that many bytes.
        let ((file, volume), bytes) =
            unsafe { (file_and_volume::<T>(attribute), slice::from_raw_parts(bytes, len)) };
        as_count(|| file.store.ok_or(EACCES)?(volume, bytes).map(|()| len))
    }
}
