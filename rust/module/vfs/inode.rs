// SPDX-License-Identifier: GPL-2.0

//! What hangs on an inode, and how a stored inode comes into memory.

use super::mounted::{errno_of, persist};
use super::{Glintfs, Inode, InodeRef, InodeStore, SuperBlock};
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use glintfs_core::afs::{self, Afs, Time};
use glintfs_core::cache::CachedFile;
use glintfs_core::error::Place;
use glintfs_core::platform::AtomicU64;
use glintfs_core::units::Ino;
use glintfs_core::Error;
use glintfs_sys::errno::{self, Result, ENOENT};
use glintfs_sys::vfs::{Blank, Description, Export, Times, Timestamp, Unstored, MAX_FILE_SIZE};

/// Where a mode has the `FileType`.
pub(super) const TYPE_SHIFT: u32 = 12;

/// In place of a count of allocated bytes that only the core knows.
const UNKNOWN: u64 = u64::MAX;

/// What the VFS inode has no field for.
pub(crate) struct InodeData {
    pub(crate) file: CachedFile<InodeStore>,
    pub(super) birth: Timestamp,
    pub(super) flags: AtomicU32,
    /// Overlayfs has made it, and not linked it yet.
    pub(super) is_copy_up: AtomicBool,
    /// Saves `stat` a look into the index for as long as the content has not changed.
    allocated: AtomicU64,
    /// A frozen object has no size, so read-ahead stops where the shares seen so far end.
    read_ahead_end: AtomicU64,
}

impl InodeData {
    /// The file, for a change of its content.
    pub(super) fn file_to_change(&self) -> &CachedFile<InodeStore> {
        self.allocated.store(UNKNOWN, Relaxed);
        &self.file
    }

    pub(super) fn read_ahead_end(&self) -> u64 {
        self.read_ahead_end.load(Relaxed)
    }

    /// Notes that a file shows this frozen object's pages up to `end`.
    pub(super) fn allow_read_ahead(&self, end: u64) {
        self.read_ahead_end.fetch_max(end, Relaxed);
    }

    pub(super) fn known_allocation(&self) -> Option<u64> {
        Some(self.allocated.load(Relaxed)).filter(|bytes| *bytes != UNKNOWN)
    }
}

pub(super) fn to_stored_time(Timestamp { seconds, nanos }: Timestamp) -> Time {
    Time { seconds, nanos }
}

fn to_timestamp(Time { seconds, nanos }: Time) -> Timestamp {
    Timestamp { seconds, nanos }
}

pub(super) fn to_stored_times(Times { access, modify, change }: Times) -> afs::Times {
    let [access, modify, change] = [access, modify, change].map(to_stored_time);
    afs::Times { access, modify, change }
}

fn finish<'a>(blank: Blank<'a, Glintfs>, stored: &afs::Inode) -> Result<InodeRef<'a>> {
    let afs::Times { access, modify, change } = stored.times;
    let [access, modify, change, birth] = [access, modify, change, stored.birth].map(to_timestamp);
    let description = Description {
        // A volume never uses a number twice, but the next volume on the chip will.
        generation: birth.seconds as u32 ^ birth.nanos,
        mode: (stored.file_type as u16) << TYPE_SHIFT | stored.permissions,
        owner: (stored.uid, stored.gid),
        links: stored.links,
        // A frozen object has no end.
        size: stored.ino.frozen_object().map_or(stored.size, |_| MAX_FILE_SIZE),
        device: (stored.device.major, stored.device.minor),
        flags: stored.flags,
        times: Times { access, modify, change },
    };
    blank.finish(&description, |host| {
        let file = CachedFile::new(stored, InodeStore(host)).map_err(errno_of)?;
        Ok(InodeData {
            file,
            birth,
            flags: stored.flags.into(),
            is_copy_up: false.into(),
            allocated: stored.allocated.into(),
            read_ahead_end: stored.ino.frozen_object().map_or(u64::MAX, |_| 0).into(),
        })
    })
}

/// The inode for what was just read or made.
pub(super) fn get_stored<'a>(sb: &'a SuperBlock, stored: &afs::Inode) -> Result<InodeRef<'a>> {
    InodeRef::get(sb, stored.ino.0, |blank| finish(blank, stored))
}

/// The inode for what was just made from an unstored inode. It is too late to fail for lack of memory.
pub(super) fn adopt<'a>(
    sb: &'a SuperBlock,
    unstored: Unstored<'a, Glintfs>,
    stored: &afs::Inode,
) -> Result<InodeRef<'a>> {
    let adopted = unstored.into_blank(stored.ino.0).and_then(|blank| finish(blank, stored));
    adopted.or_else(|_| persist(|| get_stored(sb, stored)))
}

/// An inode that is in memory or has a name; otherwise `ENOENT`.
pub(super) fn get(sb: &SuperBlock, ino: Ino) -> Result<InodeRef<'_>> {
    InodeRef::get(sb, ino.0, |blank| match sb.volume().call(|cache| cache.inode(ino))? {
        afs::Inode { links: 0, .. } => Err(ENOENT),
        stored => finish(blank, &stored),
    })
}

/// An inode that a directory refers to.
pub(super) fn get_named(sb: &SuperBlock, ino: Ino) -> Result<InodeRef<'_>> {
    match get(sb, ino) {
        Ok(inode) if inode.links() > 0 => Ok(inode),
        Ok(_) | Err(ENOENT) => {
            Err(sb.volume().report(Error::Corrupt("a name for what is gone", Place::Inode(ino))))
        }
        Err(error) => Err(error),
    }
}

/// Notes a change that the core has stored with this time.
pub(super) fn set_changed(inode: &Inode, now: Timestamp) {
    inode.set_changed(now);
    // A write-back that read the times just before may yet store the old ones. If none did, the
    // one asked for here finds nothing to write.
    if inode.links() > 0 {
        inode.mark_dirty();
    }
}

impl Export for Glintfs {
    fn by_number(sb: &SuperBlock, number: u64) -> Result<InodeRef<'_>> {
        let stored = Some(Ino(number)).filter(|ino| ino.frozen_object().is_none()).ok_or(ENOENT);
        stored.and_then(|ino| get(sb, ino)).map_err(|error| {
            if error == ENOENT {
                errno::stale()
            } else {
                error
            }
        })
    }

    fn parent(dir: &Inode) -> Result<InodeRef<'_>> {
        let sb = dir.super_block();
        get(sb, sb.volume().call(|cache| cache.inode(Ino(dir.number())))?.parent)
    }
}
