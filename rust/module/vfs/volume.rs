// SPDX-License-Identifier: GPL-2.0

//! The operations on a mounted volume.

use super::flash::log_for;
use super::mounted::persist;
use super::{Glintfs, Inode, SuperBlock};
use core::fmt;
use core::sync::atomic::Ordering::Relaxed;
use glintfs_core::afs::{Afs, BLOCK, MAX_NAME};
use glintfs_sys::errno::{Result, ENOMEM};
use glintfs_sys::vfs::{Statistics, SuperOperations};

impl SuperOperations for Glintfs {
    fn sync(sb: &SuperBlock) -> Result {
        persist(|| sb.volume().call(Afs::sync))
    }

    fn unmount(sb: &SuperBlock) {
        let mounted = sb.volume();
        if sb.is_read_only() || mounted.check_alive().is_err() {
            return;
        }
        if let Err(error) = persist(|| mounted.call(|cache| cache.lower().make_read_only())) {
            log_for(mounted.id, format_args!("the unmount was not clean: {error:?}"));
        }
    }

    fn statistics(sb: &SuperBlock) -> Statistics {
        // A truncation that fails here is tried again next time, and by write-back.
        sb.volume().cache.show_truncations(|| {
            let mut is_done = sb.volume().check_alive().is_ok();
            if is_done {
                sb.each_dirty_inode(|inode| {
                    let free =
                        || sb.volume().call(|cache| cache.free_truncated(&inode.data().file));
                    is_done &= matches!(sb.unless_frozen(free), Some(Ok(true)));
                });
            }
            is_done
        });
        let usage = sb.volume().cache.usage();
        Statistics {
            block_size: BLOCK as u32,
            blocks: usage.total / BLOCK,
            free: usage.free / BLOCK,
            available: usage.available / BLOCK,
            inodes: usage.inodes,
            free_inodes: usage.free_inodes,
            max_name: MAX_NAME as u32,
        }
    }

    fn show_options(sb: &SuperBlock, out: &mut dyn fmt::Write) -> fmt::Result {
        sb.volume().show_options(out)
    }

    fn background_step(sb: &SuperBlock) -> bool {
        let mounted = sb.volume();
        if mounted.check_alive().is_ok() {
            mounted.safe_sync.retry(&mounted.cache);
            return mounted.call(|cache| cache.lower().background_step()).unwrap_or(false);
        }
        // The core has logged why. After a shutdown, callers expect `EIO` and not `EROFS`.
        let has_failed = mounted.core().failure().is_some() && !mounted.is_shut_down.load(Relaxed);
        if has_failed && !sb.is_read_only() {
            sb.try_force_read_only();
        }
        false
    }

    fn cached_objects(sb: &SuperBlock) -> usize {
        sb.volume().core().cached_nodes()
    }

    fn free_cached_objects(sb: &SuperBlock, count: usize) -> usize {
        sb.volume().core().shrink(count)
    }

    fn write_inode(inode: &Inode, urgent: bool) -> Result {
        let write = || {
            inode.super_block().volume().call(|it| it.write_back_inode(&inode.data().file, urgent))
        };
        let result = if urgent { persist(write) } else { write() };
        result.inspect_err(|error| match *error {
            ENOMEM => inode.mark_dirty(),
            _ => inode.report_write_error(*error),
        })
    }

    fn evict(inode: &Inode) {
        let (sb, file) = (inode.super_block(), &inode.data().file);
        sb.volume().cache.forget(file);
        if inode.links() == 0 && sb.volume().check_alive().is_ok() {
            // If it fails, the orphan goes at the next writable mount.
            _ = sb.when_thawed(|| persist(|| sb.volume().call(|cache| cache.delete(file))));
        }
    }
}
