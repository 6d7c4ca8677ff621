// SPDX-License-Identifier: GPL-2.0

//! The file operations of a regular file. Reads go through the page cache, with `O_DIRECT` too.

use super::destination::Sink;
use super::{fault, ioctl, Destination, FileSystem, Inode, IovIter, Types};
use crate::c;
use crate::errno::{
    self, as_count, as_status, to_count, Result, EFBIG, EINVAL, ENXIO, EPERM, ETXTBSY,
};
use core::ops::Range;
use core::ptr::addr_of_mut;
use kernel::error::to_result;
use kernel::ffi::{c_int, c_uint};

/// What `fallocate` does to a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocation {
    /// Reserves space.
    Reserve,
    /// Makes a hole.
    Punch,
    /// Zeroes and reserves.
    Zero,
    /// Takes it out of the file.
    Collapse,
    /// Makes it a hole by moving the rest up.
    Insert,
    /// Copies what is shared, and reserves.
    Unshare,
}

/// A file's content. For a change, the inode is locked and its times have been set.
pub trait FileOperations: Types {
    /// Refuses if the volume takes no change, before the times are touched.
    fn may_change(inode: &Inode<Self>) -> Result;

    /// The file has been opened for writing. Exactly one call of each of the next two follows.
    fn open_for_writing(inode: &Inode<Self>);

    /// That open file is about to be written for the first time, or closed unwritten.
    fn first_use(inode: &Inode<Self>);

    /// Its last descriptor and its last mapping are gone.
    fn close(inode: &Inode<Self>, has_written: bool);

    /// Reads until `to` is full or the file ends.
    fn read(inode: &Inode<Self>, to: &mut Destination) -> Result;

    /// Writes at `offset`, and says how many bytes it took.
    fn write_from(inode: &Inode<Self>, offset: u64, source: &mut IovIter) -> Result<usize>;

    /// `fallocate`.
    fn allocate(
        inode: &Inode<Self>,
        what: Allocation,
        range: Range<u64>,
        keep_size: bool,
    ) -> Result;

    /// Makes `target` share a range of `source` from `offset` on. Both are locked, and nothing can
    /// be stored through their mappings.
    fn remap(source: &Inode<Self>, range: Range<u64>, target: &Inode<Self>, offset: u64) -> Result;

    /// The first byte in a range that is data, or that is in a hole.
    fn find(inode: &Inode<Self>, range: Range<u64>, data: bool) -> Result<Option<u64>>;

    /// Makes a file or a directory durable.
    fn fsync(inode: &Inode<Self>) -> Result;
}

pub(super) fn table<T: FileSystem>() -> &'static c::file_operations {
    const {
        &ioctl::table::<T>(c::file_operations {
            open: Some(open::<T>),
            release: Some(release::<T>),
            llseek: Some(llseek::<T>),
            read_iter: Some(read_iter::<T>),
            write_iter: Some(write_iter::<T>),
            splice_read: Some(splice_read::<T>),
            splice_write: Some(c::iter_file_splice_write),
            mmap: Some(fault::mmap::<T>),
            fsync: Some(fsync::<T>),
            fallocate: Some(fallocate::<T>),
            remap_file_range: Some(remap_file_range::<T>),
            #[cfg(CONFIG_FILE_LOCKING)]
            setlease: Some(c::generic_setlease),
            ..c::Blank::BLANK
        })
    }
}

/// Checks that a file may change, drops its privileges and sets its times.
///
/// # Safety
///
/// `file` is open for writing on a volume of `T`.
pub(super) unsafe fn begin_change<T: FileSystem>(
    file: *mut c::file,
    update_times: unsafe extern "C" fn(*mut c::file) -> c_int,
) -> Result {
    // SAFETY: The caller's promise.
    let inode = unsafe { Inode::<T>::of_file(file) };
    T::may_change(inode)?;
    // It may have become so since it was opened.
    if inode.is_immutable() {
        return Err(EPERM);
    }
    // SAFETY: The caller's promise.
    to_result(unsafe { update_times(file) })
}

/// Ends a change that is no write.
///
/// # Safety
///
/// `file` is open on a volume of `T`.
unsafe fn sync_if_asked<T: FileSystem>(file: *mut c::file) -> Result {
    // SAFETY: The caller's promise.
    let (inode, flags) = unsafe { (Inode::<T>::of_file(file), (*file).f_flags) };
    match flags & c::O_DSYNC != 0 || inode.is_synchronous() {
        true => T::fsync(inode),
        false => Ok(()),
    }
}

/// Reports the first use of an open file, whose `private_data` is set from then on.
///
/// # Safety
///
/// `file` is open for writing on a volume of `T`, and its inode is locked or it has no other user.
unsafe fn mark_used<T: FileSystem>(file: *mut c::file) {
    // SAFETY: The caller's promise.
    unsafe {
        if addr_of_mut!((*file).private_data).replace(file.cast()).is_null() {
            T::first_use(Inode::of_file(file));
        }
    }
}

callbacks! {
    fn open<T>(inode: *mut c::inode, file: *mut c::file) -> c_int {
        // SAFETY: The file is being opened, so nothing else uses it.
        as_status(|| unsafe {
            (*file).f_mode |= c::FMODE_CAN_ODIRECT;
            to_result(c::generic_file_open(inode, file))?;
            if (*file).f_mode & c::FMODE_WRITE != 0 {
                T::open_for_writing(Inode::from_raw(inode));
            }
            Ok(())
        })
    }

    fn release<T>(inode: *mut c::inode, file: *mut c::file) -> c_int {
        // SAFETY: The file was opened, and has no user left.
        unsafe {
            if (*file).f_mode & c::FMODE_WRITE != 0 {
                let has_written = !(*file).private_data.is_null();
                mark_used::<T>(file);
                T::close(Inode::from_raw(inode), has_written);
            }
        }
        0
    }

    fn read_iter<T>(request: *mut c::kiocb, to: *mut c::iov_iter) -> isize {
        // SAFETY: The request and the iterator are this call's own, and the file is open.
        as_count(|| unsafe {
            let (file, position) = ((*request).ki_filp, addr_of_mut!((*request).ki_pos));
            let read = |to: &mut _| T::read(Inode::of_file(file), to);
            Destination::serve(file, position, Sink::Memory(request, to), c::iov_iter_count(to), read)
        })
    }

    fn splice_read<T>(
        file: *mut c::file,
        position: *mut i64,
        pipe: *mut c::pipe_inode_info,
        len: usize,
        flags: c_uint,
    ) -> isize {
        // SAFETY: The position and the pipe are this call's own, and the file is open.
        as_count(|| unsafe {
            let read = |to: &mut _| T::read(Inode::of_file(file), to);
            Destination::serve(file, position, Sink::Pipe(pipe, flags), len, read)
        })
    }

    fn write_iter<T>(request: *mut c::kiocb, from: *mut c::iov_iter) -> isize {
        // SAFETY: The request and the iterator are this call's own, and the file is open for writing.
        as_count(|| unsafe {
            let file = (*request).ki_filp;
            let inode = Inode::<T>::of_file(file);
            let written = inode.locked(|| {
                let wanted = to_count(c::generic_write_checks(request, from))?;
                if wanted == 0 {
                    return Ok(0);
                }
                mark_used::<T>(file);
                begin_change::<T>(file, c::file_modified)?;
                let result = T::write_from(inode, (*request).ki_pos.unsigned_abs(), &mut IovIter::from_raw(from));
                let taken = wanted - c::iov_iter_count(from);
                let result = result.map(|written| written.min(taken));
                c::iov_iter_revert(from, taken - result.unwrap_or(0));
                result
            })?;
            if written == 0 {
                return Ok(0);
            }
            (*request).ki_pos += written as i64;
            if (*request).ki_flags & c::IOCB_DIRECT != 0 {
                to_result(c::file_write_and_wait_range(file, 0, i64::MAX))?;
            }
            to_count(c::generic_write_sync(request, written as isize))
        })
    }

    /// A range and `fdatasync` change nothing: a file goes down from its lowest page, with its times.
    pub(super) fn fsync<T>(file: *mut c::file, _: i64, _: i64, _: c_int) -> c_int {
        // SAFETY: The file is open.
        as_status(|| unsafe {
            let result = T::fsync(Inode::of_file(file));
            result.and(to_result(c::file_check_and_advance_wb_err(file)))
        })
    }

    fn fallocate<T>(file: *mut c::file, mode: c_int, start: i64, len: i64) -> isize {
        // SAFETY: The file is open for writing, and the VFS has checked the range.
        as_status(|| unsafe {
            let what = match mode & !c::FALLOC_FL_KEEP_SIZE {
                0 => Allocation::Reserve,
                c::FALLOC_FL_PUNCH_HOLE => Allocation::Punch,
                c::FALLOC_FL_ZERO_RANGE => Allocation::Zero,
                c::FALLOC_FL_COLLAPSE_RANGE => Allocation::Collapse,
                c::FALLOC_FL_INSERT_RANGE => Allocation::Insert,
                c::FALLOC_FL_UNSHARE_RANGE => Allocation::Unshare,
                _ => return Err(errno::not_supported()),
            };
            let (inode, keep_size) = (Inode::<T>::of_file(file), mode & c::FALLOC_FL_KEEP_SIZE != 0);
            inode.locked(|| {
                let size = match what {
                    Allocation::Insert => len.checked_add_unsigned(inode.size()).ok_or(EFBIG)?,
                    _ if keep_size || what == Allocation::Collapse => 0,
                    _ => start + len,
                };
                to_result(c::inode_newsize_ok(inode.as_raw(), size))?;
                begin_change::<T>(file, c::file_modified)?;
                // Readers would otherwise bring pages back in as fast as they are dropped.
                c::filemap_invalidate_lock(inode.mapping());
                let range = start.unsigned_abs()..(start + len).unsigned_abs();
                let result = T::allocate(inode, what, range, keep_size);
                c::filemap_invalidate_unlock(inode.mapping());
                result
            })?;
            sync_if_asked::<T>(file)
        }) as isize
    }

    fn remap_file_range<T>(
        from: *mut c::file,
        start: i64,
        to: *mut c::file,
        offset: i64,
        len: i64,
        flags: c_uint,
    ) -> i64 {
        let mut len = len;
        // SAFETY: Both files are open on one volume, and the VFS has checked that neither range
        // is negative. What is locked is unlocked again.
        let status = as_status(|| unsafe {
            if flags & !(c::REMAP_FILE_DEDUP | c::REMAP_FILE_ADVISORY) != 0 {
                return Err(EINVAL);
            }
            let (source, target) = (Inode::<T>::of_file(from), Inode::<T>::of_file(to));
            if !source.is_regular() {
                return Err(EINVAL);
            }
            T::may_change(target)?;
            // A program that runs from shared pages would be left with private copies of them.
            if flags & c::REMAP_FILE_DEDUP != 0 && T::is_running(target) {
                return Err(ETXTBSY);
            }
            c::lock_two_nondirectories(source.as_raw(), target.as_raw());
            c::filemap_invalidate_lock_two(source.mapping(), target.mapping());
            let result = to_result(c::generic_remap_file_range_prep(from, start, to, offset, &mut len, flags))
                .and_then(|()| match start.unsigned_abs()..(start + len).unsigned_abs() {
                    range if range.is_empty() => Ok(()),
                    range => T::remap(source, range, target, offset.unsigned_abs()),
                });
            c::filemap_invalidate_unlock_two(source.mapping(), target.mapping());
            c::unlock_two_nondirectories(source.as_raw(), target.as_raw());
            result?;
            sync_if_asked::<T>(from).and(sync_if_asked::<T>(to))
        });
        if status == 0 { len } else { status.into() }
    }

    fn llseek<T>(file: *mut c::file, offset: i64, whence: c_int) -> i64 {
        if whence != c::SEEK_DATA && whence != c::SEEK_HOLE {
            // SAFETY: The file is open.
            return unsafe { c::generic_file_llseek(file, offset, whence) };
        }
        // SAFETY: The file is open.
        let inode = unsafe { Inode::<T>::of_file(file) };
        let find = || {
            let size = inode.size();
            let from = u64::try_from(offset).ok().filter(|from| *from < size).ok_or(ENXIO)?;
            let found = T::find(inode, from..size, whence == c::SEEK_DATA)?;
            // The end of a file counts as a hole.
            found.or((whence == c::SEEK_HOLE).then_some(size)).ok_or(ENXIO)
        };
        match find() {
            // SAFETY: The file is open.
            Ok(found) => unsafe { c::vfs_setpos(file, found as i64, c::MAX_LFS_FILESIZE) },
            Err(error) => error.to_errno().into(),
        }
    }
}
