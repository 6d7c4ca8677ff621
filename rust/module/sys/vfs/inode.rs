// SPDX-License-Identifier: GPL-2.0

//! A borrowed inode. Any task may call any method at any time.
//!
//! The VFS reads and writes an inode's mode, flags and times with no common lock, so each access
//! here is a single volatile one, as `READ_ONCE` and `WRITE_ONCE` are. The size and the links must
//! have one writer at a time, so their setters take `i_lock`.

use super::{SuperBlock, Types};
use crate::c;
use core::marker::PhantomData;
use core::ops::Deref;
use core::ptr::{addr_of, addr_of_mut};
use kernel::types::Opaque;

macro_rules! read_once {
    ($inode:expr, $field:ident) => {
        addr_of!((*$inode).$field).read_volatile()
    };
}

macro_rules! write_once {
    ($inode:expr, $field:ident, $value:expr) => {
        addr_of_mut!((*$inode).$field).write_volatile($value)
    };
}

/// A moment, counted from 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Timestamp {
    /// Whole seconds.
    pub seconds: i64,
    /// Below one billion.
    pub nanos: u32,
}

impl From<c::timespec64> for Timestamp {
    fn from(time: c::timespec64) -> Self {
        Self { seconds: time.tv_sec, nanos: time.tv_nsec as u32 }
    }
}

/// The times of an inode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Times {
    /// `atime`.
    pub access: Timestamp,
    /// `mtime`.
    pub modify: Timestamp,
    /// `ctime`.
    pub change: Timestamp,
}

/// The `FS_*_FL` bits that the VFS enforces, and its own names for them.
const ENFORCED: [(u32, u32); 5] = [
    (c::FS_SYNC_FL, c::S_SYNC),
    (c::FS_IMMUTABLE_FL, c::S_IMMUTABLE),
    (c::FS_APPEND_FL, c::S_APPEND),
    (c::FS_NOATIME_FL, c::S_NOATIME),
    (c::FS_DIRSYNC_FL, c::S_DIRSYNC),
];

/// A `struct inode`, which may not have its file system's data yet.
#[repr(transparent)]
pub struct RawInode(Opaque<c::inode>);

impl RawInode {
    /// # Safety
    ///
    /// `inode` is valid during `'a`.
    pub(super) unsafe fn from_raw<'a>(inode: *mut c::inode) -> &'a Self {
        // SAFETY: The type is transparent.
        unsafe { &*inode.cast() }
    }

    pub(super) fn as_raw(&self) -> *mut c::inode {
        self.0.get()
    }

    /// Its number.
    pub fn number(&self) -> u64 {
        // SAFETY: The inode is valid.
        crate::compat::widen_inode_number(unsafe { (*self.as_raw()).i_ino })
    }

    /// Tells it from another inode that has had its number.
    pub fn generation(&self) -> u32 {
        // SAFETY: The inode is valid.
        unsafe { (*self.as_raw()).i_generation }
    }

    /// Its type and permissions.
    pub fn mode(&self) -> u16 {
        // SAFETY: The inode is valid.
        unsafe { read_once!(self.as_raw(), i_mode) }
    }

    /// Whether it is a directory.
    pub fn is_directory(&self) -> bool {
        self.mode() & c::S_IFMT == c::S_IFDIR
    }

    /// Whether it is a regular file.
    pub fn is_regular(&self) -> bool {
        self.mode() & c::S_IFMT == c::S_IFREG
    }

    /// Its user and group, as they are stored.
    pub fn owner(&self) -> (u32, u32) {
        // SAFETY: The inode is valid.
        unsafe { (c::i_uid_read(self.as_raw()), c::i_gid_read(self.as_raw())) }
    }

    /// Its count of links.
    pub fn links(&self) -> u32 {
        // SAFETY: The inode is valid.
        unsafe { c::inode_nlink(self.as_raw()) }
    }

    /// Sets its count of links.
    pub fn set_links(&self, links: u32) {
        // SAFETY: The inode is valid, and the lock keeps other writers out.
        self.with_i_lock(|| unsafe { c::set_nlink(self.as_raw(), links) });
    }

    /// Its size.
    pub fn size(&self) -> u64 {
        // SAFETY: The inode is valid.
        unsafe { c::i_size_read(self.as_raw()) }.unsigned_abs()
    }

    /// Sets its size, and leaves its pages alone.
    pub fn set_size(&self, size: u64) {
        let size = size.try_into().unwrap_or(i64::MAX);
        // SAFETY: The inode is valid, and the lock keeps other writers out.
        self.with_i_lock(|| unsafe { c::i_size_write(self.as_raw(), size) });
    }

    /// `work` must not sleep.
    fn with_i_lock(&self, work: impl FnOnce()) {
        // SAFETY: The inode is valid, and the lock is released before the return.
        unsafe {
            let lock = addr_of_mut!((*self.as_raw()).i_lock);
            c::spin_lock(lock);
            work();
            c::spin_unlock(lock);
        }
    }

    /// The present, at the precision of its times.
    pub fn now(&self) -> Timestamp {
        // SAFETY: The inode is valid.
        unsafe { c::current_time(self.as_raw()) }.into()
    }

    /// Its times.
    pub fn times(&self) -> Times {
        let (inode, time) = (self.as_raw(), |seconds, nanos| Timestamp { seconds, nanos });
        // SAFETY: The inode is valid.
        unsafe {
            Times {
                access: time(read_once!(inode, i_atime_sec), read_once!(inode, i_atime_nsec)),
                modify: time(read_once!(inode, i_mtime_sec), read_once!(inode, i_mtime_nsec)),
                change: time(read_once!(inode, i_ctime_sec), read_once!(inode, i_ctime_nsec)),
            }
        }
    }

    /// Sets its access time.
    pub(super) fn set_accessed(&self, time: Timestamp) {
        // SAFETY: The inode is valid.
        unsafe {
            write_once!(self.as_raw(), i_atime_sec, time.seconds);
            write_once!(self.as_raw(), i_atime_nsec, time.nanos);
        }
    }

    /// Sets its modification time.
    pub fn set_modified(&self, time: Timestamp) {
        // SAFETY: The inode is valid.
        unsafe {
            write_once!(self.as_raw(), i_mtime_sec, time.seconds);
            write_once!(self.as_raw(), i_mtime_nsec, time.nanos);
        }
    }

    /// Sets its change time.
    pub fn set_changed(&self, time: Timestamp) {
        // SAFETY: The inode is valid.
        unsafe {
            write_once!(self.as_raw(), i_ctime_sec, time.seconds);
            write_once!(self.as_raw(), i_ctime_nsec, time.nanos);
        }
    }

    /// Has the VFS enforce these `FS_*_FL` bits.
    pub(super) fn enforce(&self, flags: u32) {
        let translate =
            |flags| ENFORCED.iter().filter(|it| flags & it.0 != 0).fold(0, |all, it| all | it.1);
        // SAFETY: The inode is valid.
        unsafe { c::inode_set_flags(self.as_raw(), translate(flags), translate(u32::MAX)) };
    }

    pub(super) fn is_immutable(&self) -> bool {
        // SAFETY: The inode is valid.
        unsafe { read_once!(self.as_raw(), i_flags) & c::S_IMMUTABLE != 0 }
    }

    /// Whether changes to it must be durable at once, by its own flag or the mount's.
    pub(super) fn is_synchronous(&self) -> bool {
        // SAFETY: The inode is valid.
        unsafe { c::inode_is_sync(self.as_raw()) }
    }

    /// The same for changes to its entries.
    pub(super) fn has_synchronous_entries(&self) -> bool {
        // SAFETY: The inode is valid.
        unsafe { c::inode_is_dirsync(self.as_raw()) }
    }

    /// Runs `work` with `i_rwsem` held alone.
    pub(super) fn locked<R>(&self, work: impl FnOnce() -> R) -> R {
        // SAFETY: The inode is valid.
        unsafe { c::inode_lock(self.as_raw()) };
        let result = work();
        // SAFETY: It was locked above.
        unsafe { c::inode_unlock(self.as_raw()) };
        result
    }
}

/// An inode of a volume of `T`.
///
/// # Invariants
///
/// Its `T::InodeData` is attached.
#[repr(transparent)]
pub struct Inode<T>(RawInode, PhantomData<T>);

impl<T: Types> Inode<T> {
    /// # Safety
    ///
    /// `inode` keeps the invariant during `'a`.
    pub(crate) unsafe fn from_raw<'a>(inode: *mut c::inode) -> &'a Self {
        // SAFETY: The type is transparent.
        unsafe { &*inode.cast() }
    }

    /// # Safety
    ///
    /// `file` is open on a volume of `T` during `'a`.
    pub(crate) unsafe fn of_file<'a>(file: *mut c::file) -> &'a Self {
        // SAFETY: An open file keeps its inode.
        unsafe { Self::from_raw((*file).f_inode) }
    }

    /// Its volume.
    pub fn super_block(&self) -> &SuperBlock<T> {
        // SAFETY: A volume outlives its inodes.
        unsafe { SuperBlock::from_raw((*self.as_raw()).i_sb) }
    }

    /// Asks for a call of `write_inode` some time soon.
    pub fn mark_dirty(&self) {
        // SAFETY: The inode is valid.
        unsafe { c::__mark_inode_dirty(self.as_raw(), c::I_DIRTY_SYNC) };
    }

    /// Writes back the pages and the inode, in the calling task. An error reaches its `fsync`.
    /// Only for a sync is it sure to write everything.
    pub fn write_back(&self, is_for_sync: bool) {
        // SAFETY: The inode is valid, and whoever borrows it holds a reference.
        unsafe {
            c::write_inode_now(self.as_raw(), is_for_sync.into());
            // That passes over an inode which the flusher thread is writing.
            if !is_for_sync && c::mapping_is_dirty(self.mapping()) {
                c::filemap_flush(self.mapping());
            }
        }
    }
}

impl<T> Deref for Inode<T> {
    type Target = RawInode;

    fn deref(&self) -> &RawInode {
        &self.0
    }
}
