// SPDX-License-Identifier: GPL-2.0

//! The ioctls that the VFS leaves to a file system.

use super::{FileSystem, Inode, SuperBlock, Types};
use crate::c;
use crate::errno::{as_status, Result, EINVAL, ENOTTY, EPERM};
use crate::platform::Vec;
use crate::task;
use kernel::error::to_result;
use kernel::ffi::c_uint;
use kernel::uaccess::UserSlice;

/// XFS's request, which ext4 and F2FS share. No common header has it.
const SHUTDOWN: u32 = kernel::ioctl::_IOR::<u32>(b'X' as u32, 125);
/// Its last mode, the only one that writes nothing first.
const SHUTDOWN_NO_FLUSH: u32 = 2;
/// glintfs's own request, with three words of feature bits.
const ENABLE: u32 = kernel::ioctl::_IOW::<[u32; 3]>(b'g' as u32, 0x40);

/// What an administrator can ask of a volume.
pub trait Controls: Types {
    /// Its label.
    fn label(sb: &SuperBlock<Self>) -> Result<Vec<u8>>;

    /// Sets its label.
    fn set_label(sb: &SuperBlock<Self>, label: &[u8]) -> Result;

    /// Adds compatible, read-only and incompatible feature bits to its format.
    fn enable(sb: &SuperBlock<Self>, features: [u32; 3]) -> Result;

    /// Stops all writing, as a power cut would; if `flush`, after making everything durable.
    fn shut_down(sb: &SuperBlock<Self>, flush: bool) -> Result;
}

/// `rest`, with the ioctls.
pub(super) const fn table<T: FileSystem>(rest: c::file_operations) -> c::file_operations {
    c::file_operations {
        unlocked_ioctl: Some(ioctl::<T>),
        #[cfg(CONFIG_COMPAT)]
        compat_ioctl: Some(c::compat_ptr_ioctl),
        ..rest
    }
}

fn get_label<T: FileSystem>(sb: &SuperBlock<T>, address: usize) -> Result {
    let mut out = UserSlice::new(address, c::FSLABEL_MAX).writer();
    out.write_slice(&T::label(sb)?)?;
    out.write(&0u8)
}

fn set_label<T: FileSystem>(sb: &SuperBlock<T>, address: usize) -> Result {
    // The caller's buffer may end with the label, so nothing past that is read.
    let (mut reader, mut label) = (UserSlice::new(address, c::FSLABEL_MAX).reader(), Vec::new());
    while !reader.is_empty() {
        match reader.read::<u8>()? {
            0 => return T::set_label(sb, &label),
            byte => label.push(byte)?,
        }
    }
    Err(EINVAL)
}

fn enable<T: FileSystem>(sb: &SuperBlock<T>, address: usize) -> Result {
    let mut words = UserSlice::new(address, size_of::<[u32; 3]>()).reader();
    T::enable(sb, [words.read()?, words.read()?, words.read()?])
}

fn shut_down<T: FileSystem>(sb: &SuperBlock<T>, address: usize) -> Result {
    match UserSlice::new(address, size_of::<u32>()).reader().read::<u32>()? {
        mode @ ..=SHUTDOWN_NO_FLUSH => T::shut_down(sb, mode != SHUTDOWN_NO_FLUSH),
        _ => Err(EINVAL),
    }
}

callbacks! {
    fn ioctl<T>(file: *mut c::file, request: c_uint, address: usize) -> isize {
        // SAFETY: The file is open.
        let inode = unsafe { Inode::<T>::of_file(file) };
        let sb = inode.super_block();
        as_status(|| match request {
            // The two are one number in a kernel of 32 bits.
            _ if [c::FS_IOC_GETVERSION, c::FS_IOC32_GETVERSION].contains(&request) => {
                UserSlice::new(address, size_of::<u32>()).writer().write(&inode.generation())
            }
            c::FS_IOC_GETFSLABEL => get_label(sb, address),
            c::FS_IOC_SETFSLABEL | ENABLE | SHUTDOWN if !task::is_admin() => Err(EPERM),
            // SAFETY: The file is open, and the right to write is dropped only if it was given.
            c::FS_IOC_SETFSLABEL | ENABLE => unsafe {
                to_result(c::mnt_want_write_file(file))?;
                let result = if request == ENABLE { enable(sb, address) } else { set_label(sb, address) };
                c::mnt_drop_write_file(file);
                result
            },
            SHUTDOWN => shut_down(sb, address),
            _ => Err(ENOTTY),
        }) as isize
    }
}
