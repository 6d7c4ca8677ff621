// SPDX-License-Identifier: GPL-2.0

//! What hangs on a super block, and the ways to call the core through it.

use super::flash::{log_for, Flash};
use super::safe_sync::SafeSync;
use super::spans::Spans;
use super::{Cache, Inode, SuperBlock};
use core::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};
use glintfs_core::{Error, Volume};
use glintfs_sys::errno::{self, *};
use glintfs_sys::mtd::Id;
use glintfs_sys::platform::{AtomicU64, Shared};
use glintfs_sys::{log, task};

/// How often [`persist`] tries: for some seconds.
const TRIES_FOR_MEMORY: usize = 1000;

/// What keeps a volume on this device from being written.
#[derive(Clone, Copy)]
pub(super) enum Unwritable {
    ReadOnlyDevice,
    NotErasable(Error),
}

/// A mounted volume.
pub(crate) struct Mounted {
    /// On the heap, since the stack should not carry it further than it must.
    pub(super) cache: Shared<Cache>,
    pub(super) safe_sync: SafeSync,
    pub(super) spans: Spans,
    pub(super) id: Id,
    /// Why the device rules out all writing, if it does.
    pub(super) unwritable: Option<Unwritable>,
    pub(super) is_shut_down: AtomicBool,
    /// The device is going away, or the machine is going down.
    pub(super) is_leaving: AtomicBool,
    /// When the flusher thread last came for a cause other than an inode's age.
    pub(super) last_pressure_ms: AtomicU64,
    /// The option `norecovery`.
    pub(super) no_recovery: AtomicBool,
    /// The option `storeatime`.
    pub(super) stores_access_time: AtomicBool,
    /// The option `compress`, as an index into its values; past them if it was not given.
    pub(super) compression: AtomicU8,
}

impl Mounted {
    pub(super) fn core(&self) -> &Volume<Flash> {
        self.cache.lower()
    }

    /// Calls the core. An error number cannot say what is corrupt, so the log does.
    pub(super) fn call<T>(
        &self,
        work: impl FnOnce(&Cache) -> glintfs_core::Result<T>,
    ) -> Result<T> {
        work(&self.cache).map_err(|error| self.report(error))
    }

    #[cold]
    pub(super) fn report(&self, error: Error) -> errno::Error {
        if matches!(error, Error::Corrupt(..)) && log::is_within_rate() {
            log_for(self.id, format_args!("{error}"));
        }
        errno_of(error)
    }

    /// Refuses if the volume has stopped writing. The Cache would take a change even then.
    pub(super) fn check_alive(&self) -> Result {
        if self.is_shut_down.load(Relaxed) {
            return Err(EIO);
        }
        if self.is_leaving.load(Relaxed) || self.core().failure().is_some() {
            return Err(EROFS);
        }
        Ok(())
    }
}

/// Calls the core for a change to names or attributes, on the volume of `inode`.
pub(super) fn change<T>(
    inode: &Inode,
    mut work: impl FnMut(&Cache) -> glintfs_core::Result<T>,
) -> Result<T> {
    let mounted = inode.super_block().volume();
    mounted.check_alive()?;
    mounted.call(|cache| cache.retry_for_space(&inode.data().file, || work(cache)))
}

/// Writes back every dirty file, in the calling task, but for open rewrites.
pub(super) fn write_back(sb: &SuperBlock) {
    sb.each_dirty_inode(|inode| match &inode.data().file {
        // Through Linux, it would count as freshly dirtied, and never expire.
        file if file.is_in_rewrite() => _ = sb.volume().cache.write_back_all(file),
        _ => inode.write_back(false),
    });
}

/// Writes back every dirty file, open rewrites too.
pub(super) fn flush_all(sb: &SuperBlock) {
    sb.each_dirty_inode(|inode| inode.write_back(true));
}

/// Ends the rewrites that hold back much space. One that fails stays dirty.
pub(super) fn flush_large_truncations(sb: &SuperBlock) {
    sb.each_dirty_inode(|inode| _ = sb.volume().cache.flush_large_truncation(&inode.data().file));
}

/// Repeats `work` while it finds no memory, where nobody could be told or try again later.
pub(super) fn persist<T>(mut work: impl FnMut() -> Result<T>) -> Result<T> {
    for _ in 0..TRIES_FOR_MEMORY {
        match work() {
            Err(ENOMEM) => task::wait_for_memory(),
            result => return result,
        }
    }
    Err(ENOMEM)
}

pub(super) fn errno_of(error: Error) -> errno::Error {
    match error {
        Error::NoMemory => ENOMEM,
        Error::NoSpace => ENOSPC,
        Error::ReadOnly => EROFS,
        Error::NotFound => ENOENT,
        Error::Exists => EEXIST,
        Error::NotEmpty => errno::not_empty(),
        Error::NotDirectory => ENOTDIR,
        Error::IsDirectory => EISDIR,
        Error::NameTooLong => errno::name_too_long(),
        Error::TooManyLinks => EMLINK,
        Error::TooBig => EFBIG,
        Error::NoAttribute => errno::no_data(),
        Error::Invalid | Error::Refused(_) => EINVAL,
        Error::Unsupported => errno::not_supported(),
        Error::Fault => EFAULT,
        Error::Interrupted => EINTR,
        Error::Unreadable | Error::BlockFailed | Error::WornOut | Error::Device => EIO,
        Error::Corrupt(..) => errno::corrupt(),
    }
}
