// SPDX-License-Identifier: GPL-2.0

//! The ioctls. `docs/mounting.md` describes them.

use super::flash::log_for;
use super::mounted::{change, flush_all};
use super::{Glintfs, Inode};
use core::sync::atomic::Ordering::Relaxed;
use glintfs_core::format::Features;
use glintfs_core::platform::Vec;
use glintfs_core::volume::MAX_LABEL;
use glintfs_sys::errno::{Result, EINVAL, ENOTTY, EPERM};
use glintfs_sys::task;
use glintfs_sys::vfs::{IoctlOperations, SuperOperations, _IOR, _IOW};

type Ioctl<'a> = glintfs_sys::vfs::Ioctl<'a, Glintfs>;

const FSLABEL_MAX: usize = 256;
const FS_IOC_GETVERSION: u32 = _IOR::<isize>(b'v' as u32, 1);
const FS_IOC32_GETVERSION: u32 = _IOR::<i32>(b'v' as u32, 1);
const FS_IOC_GETFSLABEL: u32 = _IOR::<[u8; FSLABEL_MAX]>(0x94, 49);
const FS_IOC_SETFSLABEL: u32 = _IOW::<[u8; FSLABEL_MAX]>(0x94, 50);
/// XFS's request, which ext4 and F2FS share.
const SHUTDOWN: u32 = _IOR::<u32>(b'X' as u32, 125);
/// Its last mode, the only one that writes nothing first.
const SHUTDOWN_NO_FLUSH: u32 = 2;
/// glintfs's own request, with three words of feature bits.
const ENABLE: u32 = _IOW::<[u32; 3]>(b'g' as u32, 0x40);

impl IoctlOperations for Glintfs {
    fn ioctl(call: &Ioctl<'_>) -> Result {
        match call.request {
            // The two are one number in a kernel of 32 bits.
            request if [FS_IOC_GETVERSION, FS_IOC32_GETVERSION].contains(&request) => {
                call.argument(size_of::<u32>()).writer().write(&call.inode.generation())
            }
            FS_IOC_GETFSLABEL => get_label(call),
            FS_IOC_SETFSLABEL | ENABLE | SHUTDOWN if !task::is_admin() => Err(EPERM),
            FS_IOC_SETFSLABEL => call.with_write_access(|| set_label(call)),
            ENABLE => call.with_write_access(|| enable(call)),
            SHUTDOWN => match call.argument(size_of::<u32>()).reader().read::<u32>()? {
                mode @ ..=SHUTDOWN_NO_FLUSH => {
                    shut_down(call.inode, mode != SHUTDOWN_NO_FLUSH);
                    Ok(())
                }
                _ => Err(EINVAL),
            },
            _ => Err(ENOTTY),
        }
    }
}

fn get_label(call: &Ioctl<'_>) -> Result {
    let mut out = call.argument(FSLABEL_MAX).writer();
    out.write_slice(&call.inode.super_block().volume().call(|cache| cache.lower().label())?)?;
    out.write(&0u8)
}

fn set_label(call: &Ioctl<'_>) -> Result {
    // The caller's buffer may end with the label, so nothing past that is read.
    let (mut reader, mut label) = (call.argument(FSLABEL_MAX).reader(), Vec::new());
    while !reader.is_empty() && label.len() <= MAX_LABEL {
        match reader.read::<u8>()? {
            0 => return change(call.inode, |cache| cache.lower().set_label(&label)),
            byte => label.push(byte)?,
        }
    }
    // As on ext4 and XFS.
    Err(EINVAL)
}

fn enable(call: &Ioctl<'_>) -> Result {
    let mut words = call.argument(size_of::<[u32; 3]>()).reader();
    let features = Features {
        compatible: words.read()?,
        read_only: words.read()?,
        incompatible: words.read()?,
    };
    change(call.inode, |cache| cache.lower().enable(features))
}

/// Stops all writing, as a power cut would; if `flush`, after making everything durable.
fn shut_down(inode: &Inode, flush: bool) {
    let (sb, mounted) = (inode.super_block(), inode.super_block().volume());
    if flush && !sb.is_read_only() && mounted.check_alive().is_ok() {
        flush_all(sb);
        // Whoever asks for a shutdown wants it even of a volume that cannot be synced.
        _ = Glintfs::sync(sb);
    }
    if !mounted.is_shut_down.swap(true, Relaxed) {
        mounted.core().shut_down();
        log_for(mounted.id, format_args!("shut down on request"));
    }
}
