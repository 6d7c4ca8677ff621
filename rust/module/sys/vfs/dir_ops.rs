// SPDX-License-Identifier: GPL-2.0

//! The inode and file operations of a directory.

use super::{bytes_of, dentry, file_ops, inode_ops, FileSystem, Inode, InodeRef, Types, Unstored};
use crate::c::{self, Blank};
use crate::compat;
use crate::errno::{as_pointer, as_status, Result, EINVAL};
use core::ptr;
use kernel::error::to_result;
use kernel::ffi::{c_int, c_uint};

/// A name in a directory.
pub struct Place<'a, T> {
    /// The directory, which is locked.
    pub dir: &'a Inode<T>,
    /// The name.
    pub name: &'a [u8],
}

/// What a rename does. The VFS itself sees to `RENAME_NOREPLACE`.
pub enum RenameMode<'a, T> {
    /// Replaces the target, if there is one.
    Replace,
    /// Swaps the source and the target.
    Exchange,
    /// Replaces, and leaves this under the old name.
    Whiteout(Unstored<'a, T>),
}

/// One call of `getdents`, past `.` and `..`.
///
/// # Invariants
///
/// The context is valid, and nothing else uses it.
pub struct Listing(*mut c::dir_context);

impl Listing {
    /// Where to go on: at least 2.
    pub fn position(&self) -> u64 {
        // SAFETY: The invariant.
        unsafe { (*self.0).pos }.unsigned_abs()
    }

    /// Sets where the next call goes on.
    pub fn set_position(&mut self, position: u32) {
        // SAFETY: The invariant.
        unsafe { (*self.0).pos = position.into() };
    }

    /// Shows the entry at a position, with its `DT_*`, and says whether there was room for it.
    pub fn emit(&mut self, position: u32, name: &[u8], number: u64, kind: u8) -> bool {
        self.set_position(position);
        // SAFETY: The invariant, and the pointer and the length are those of a slice.
        unsafe { c::dir_emit(self.0, name.as_ptr(), name.len() as c_int, number, kind.into()) }
    }
}

/// The namespace. Each method keeps the links and the times of the inodes that it is given.
pub trait DirOperations: Types {
    /// The position after the last entry.
    const END: u32;

    /// What a name stands for.
    fn lookup<'a>(place: &Place<'a, Self>) -> Result<Option<InodeRef<'a, Self>>>;

    /// Shows entries until there is no more room, and leaves the position at the next one.
    fn list(dir: &Inode<Self>, listing: &mut Listing) -> Result;

    /// Makes an inode under a new name. `target` is that of a symbolic link.
    fn create<'a>(
        place: &Place<'a, Self>,
        unstored: Unstored<'a, Self>,
        target: &[u8],
    ) -> Result<InodeRef<'a, Self>>;

    /// Makes an inode with no link. Overlayfs makes one of its own for each copy-up.
    fn create_unnamed<'a>(
        dir: &'a Inode<Self>,
        unstored: Unstored<'a, Self>,
        is_kernels_own: bool,
    ) -> Result<InodeRef<'a, Self>>;

    /// Gives an inode another name.
    fn link(place: &Place<'_, Self>, inode: &Inode<Self>) -> Result;

    /// Removes a name of `inode`, which may be a directory.
    fn remove(place: &Place<'_, Self>, inode: &Inode<Self>) -> Result;

    /// Renames. Each place comes with what it stands for.
    fn rename(
        from: (&Place<'_, Self>, &Inode<Self>),
        to: (&Place<'_, Self>, Option<&Inode<Self>>),
        mode: RenameMode<'_, Self>,
    ) -> Result;
}

pub(super) fn inode_table<T: FileSystem>() -> &'static c::inode_operations {
    const {
        &c::inode_operations {
            lookup: Some(lookup::<T>),
            create: Some(compat::create::<T>),
            mkdir: Some(compat::mkdir::<T>),
            mknod: Some(mknod::<T>),
            symlink: Some(symlink::<T>),
            tmpfile: Some(tmpfile::<T>),
            link: Some(link::<T>),
            unlink: Some(remove::<T>),
            rmdir: Some(remove::<T>),
            rename: Some(rename::<T>),
            fiemap: None,
            ..inode_ops::Tables::<T>::FILE
        }
    }
}

pub(super) fn file_table<T: FileSystem>() -> &'static c::file_operations {
    const {
        &c::file_operations {
            llseek: Some(llseek::<T>),
            read: Some(c::generic_read_dir),
            iterate_shared: Some(iterate::<T>),
            fsync: Some(file_ops::fsync::<T>),
            #[cfg(CONFIG_FILE_LOCKING)]
            setlease: Some(c::generic_setlease),
            ..super::ioctl::table::<T>(Blank::BLANK)
        }
    }
}

/// Ends a change to directories. If the sync fails, the change has still been made, so the name
/// must be looked up again.
///
/// # Safety
///
/// The dentries are valid.
unsafe fn sync_if_asked<T: FileSystem>(dirs: &[&Inode<T>], dentries: &[*mut c::dentry]) -> Result {
    let Some(dir) = dirs.iter().find(|dir| dir.has_synchronous_entries()) else { return Ok(()) };
    // SAFETY: The caller's promise.
    T::sync(dir.super_block())
        .inspect_err(|_| dentries.iter().for_each(|it| unsafe { c::d_drop(*it) }))
}

/// # Safety
///
/// The pointers are those of a callback that makes `dentry` in `dir`.
pub(crate) unsafe fn make_named<T: FileSystem>(
    (idmap, dir, dentry): (*mut c::mnt_idmap, *mut c::inode, *mut c::dentry),
    mode: u16,
    device: u32,
    target: &[u8],
) -> Result {
    // SAFETY: The directory is locked and the dentry negative.
    unsafe {
        let place = dentry::place::<T>(dir, dentry);
        let unstored = Unstored::new(idmap, place.dir, dentry, mode, device)?;
        // It may have failed after it stored the name.
        T::create(&place, unstored, target).inspect_err(|_| c::d_drop(dentry))?.instantiate(dentry);
        sync_if_asked(&[place.dir], &[dentry])
    }
}

callbacks! {
    fn lookup<T>(dir: *mut c::inode, dentry: *mut c::dentry, _: c_uint) -> *mut c::dentry {
        // SAFETY: The directory is locked. `d_splice_alias` takes the reference, or null.
        as_pointer(|| unsafe {
            let inode = T::lookup(&dentry::place(dir, dentry))?;
            Ok(c::d_splice_alias(inode.map_or(ptr::null_mut(), |it| it.into_raw((*dir).i_sb)), dentry))
        })
    }

    fn mknod<T>(
        idmap: *mut c::mnt_idmap,
        dir: *mut c::inode,
        dentry: *mut c::dentry,
        mode: u16,
        device: c::dev_t,
    ) -> c_int {
        // SAFETY: This is such a callback.
        as_status(|| unsafe { make_named::<T>((idmap, dir, dentry), mode, device, &[]) })
    }

    fn symlink<T>(
        idmap: *mut c::mnt_idmap,
        dir: *mut c::inode,
        dentry: *mut c::dentry,
        target: *const u8,
    ) -> c_int {
        // SAFETY: This is such a callback, and the target is a C string.
        as_status(|| unsafe { make_named::<T>((idmap, dir, dentry), c::S_IFLNK | c::S_IRWXUGO, 0, bytes_of(target)) })
    }

    fn tmpfile<T>(idmap: *mut c::mnt_idmap, dir: *mut c::inode, file: *mut c::file, mode: u16) -> c_int {
        // SAFETY: The file's dentry is new, negative and unhashed.
        as_status(|| unsafe {
            let (dir, dentry) = (Inode::<T>::from_raw(dir), c::file_path_dentry(file));
            // A backing file stands for a program's own `O_TMPFILE` on an overlay.
            let is_kernels_own = (*file).f_mode & (c::FMODE_NOACCOUNT | c::FMODE_BACKING) == c::FMODE_NOACCOUNT;
            let inode = T::create_unnamed(dir, Unstored::new(idmap, dir, dentry, mode, 0)?, is_kernels_own)?;
            c::d_mark_tmpfile(file, inode.as_raw());
            inode.instantiate(dentry);
            to_result(c::finish_open_simple(file))
        })
    }

    fn link<T>(old: *mut c::dentry, dir: *mut c::inode, dentry: *mut c::dentry) -> c_int {
        // SAFETY: Both inodes are locked, and the new dentry is negative. It gets its own reference.
        as_status(|| unsafe {
            let (place, inode) = (dentry::place::<T>(dir, dentry), dentry::inode(old));
            T::link(&place, inode)?;
            c::ihold(inode.as_raw());
            c::d_instantiate(dentry, inode.as_raw());
            sync_if_asked(&[place.dir], &[dentry])
        })
    }

    fn remove<T>(dir: *mut c::inode, dentry: *mut c::dentry) -> c_int {
        // SAFETY: Both inodes are locked.
        as_status(|| unsafe {
            let place = dentry::place::<T>(dir, dentry);
            T::remove(&place, dentry::inode(dentry))?;
            sync_if_asked(&[place.dir], &[dentry])
        })
    }

    fn rename<T>(
        idmap: *mut c::mnt_idmap,
        old_dir: *mut c::inode,
        old: *mut c::dentry,
        new_dir: *mut c::inode,
        new: *mut c::dentry,
        flags: c_uint,
    ) -> c_int {
        // SAFETY: Both directories are locked, and the old dentry is positive.
        as_status(|| unsafe {
            let (from, to) = (dentry::place::<T>(old_dir, old), dentry::place::<T>(new_dir, new));
            let mode = match flags & !c::RENAME_NOREPLACE {
                0 => RenameMode::Replace,
                c::RENAME_EXCHANGE => RenameMode::Exchange,
                c::RENAME_WHITEOUT => RenameMode::Whiteout(Unstored::new(idmap, from.dir, old, c::S_IFCHR, 0)?),
                _ => return Err(EINVAL),
            };
            let target = (!(*new).d_inode.is_null()).then(|| dentry::inode(new));
            T::rename((&from, dentry::inode(old)), (&to, target), mode)?;
            sync_if_asked(&[from.dir, to.dir], &[old, new])
        })
    }

    fn iterate<T>(file: *mut c::file, context: *mut c::dir_context) -> c_int {
        // SAFETY: The file is open, and the context is this call's own.
        as_status(|| unsafe {
            match c::dir_emit_dots(file, context) {
                true => T::list(Inode::of_file(file), &mut Listing(context)),
                false => Ok(()),
            }
        })
    }

    fn llseek<T>(file: *mut c::file, offset: i64, whence: c_int) -> i64 {
        // SAFETY: The file is open.
        unsafe { c::generic_file_llseek_size(file, offset, whence, c::MAX_LFS_FILESIZE, T::END.into()) }
    }
}
