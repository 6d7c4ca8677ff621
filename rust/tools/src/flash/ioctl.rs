// SPDX-License-Identifier: GPL-2.0

//! The calls of an MTD character device, from Linux's `<mtd/mtd-abi.h>`, those of a UBI volume, from
//! `<mtd/ubi-user.h>`, and those of a mounted volume.

use glintfs_core::format::Features;
use nix::errno::Errno;
use nix::Result;
use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

/// `MTD_OPS_RAW`: no error correction, and the out-of-band bytes as they lie on the chip.
const RAW: u8 = 2;

/// `struct mtd_info_user`.
#[derive(Default)]
#[repr(C)]
pub struct Info {
    pub kind: u8,
    pub flags: u32,
    /// Cut to 32 bits.
    pub size: u32,
    pub erase_size: u32,
    pub write_size: u32,
    pub oob_size: u32,
    pub padding: u64,
}

/// `struct erase_info_user64`.
#[repr(C)]
struct EraseRequest {
    start: u64,
    length: u64,
}

/// `struct mtd_read_req`.
#[derive(Default)]
#[repr(C)]
struct ReadRequest {
    start: u64,
    length: u64,
    oob_length: u64,
    data: u64,
    oob: u64,
    mode: u8,
    padding: [u8; 7],
    uncorrectable: u32,
    corrected: u32,
    most_flips: u32,
}

/// `struct mtd_ecc_stats`.
#[derive(Default)]
#[repr(C)]
struct EccStats {
    corrected: u32,
    failed: u32,
    bad_blocks: u32,
    table_blocks: u32,
}

/// `struct ubi_set_vol_prop_req`.
#[repr(C)]
struct UbiProperty {
    property: u8,
    padding: [u8; 7],
    value: u64,
}

/// `UBI_VOL_PROP_DIRECT_WRITE`.
const DIRECT_WRITE: u8 = 1;

mod raw {
    nix::ioctl_write_ptr!(ubi_erase, b'O', 1, u32);
    nix::ioctl_write_ptr!(ubi_unmap, b'O', 4, u32);
    nix::ioctl_write_ptr!(ubi_set_property, b'O', 6, super::UbiProperty);
    // `struct fs_sysfs_path` is a length and 128 bytes.
    nix::ioctl_read!(sysfs_path, 0x15, 1, [u8; 129]);
    nix::ioctl_read!(memgetinfo, b'M', 1, super::Info);
    nix::ioctl_write_ptr!(memgetbadblock, b'M', 11, u64);
    nix::ioctl_write_ptr!(memsetbadblock, b'M', 12, u64);
    nix::ioctl_read!(eccgetstats, b'M', 18, super::EccStats);
    nix::ioctl_write_ptr!(memerase64, b'M', 20, super::EraseRequest);
    nix::ioctl_readwrite!(memread, b'M', 26, super::ReadRequest);
    nix::ioctl_write_ptr!(enable_features, b'g', 0x40, [u32; 3]);
}

pub fn info(device: &File) -> Result<Info> {
    let mut info = Info::default();
    // SAFETY: the kernel writes one `Info`, for which any bits are valid.
    unsafe { raw::memgetinfo(device.as_raw_fd(), &mut info) }?;
    Ok(info)
}

pub fn is_bad(device: &File, at: u64) -> Result<bool> {
    // SAFETY: the kernel reads one 64-bit offset.
    Ok(unsafe { raw::memgetbadblock(device.as_raw_fd(), &at) }? > 0)
}

pub fn mark_bad(device: &File, at: u64) -> Result<()> {
    // SAFETY: the kernel reads one 64-bit offset.
    unsafe { raw::memsetbadblock(device.as_raw_fd(), &at) }.map(drop)
}

pub fn erase(device: &File, start: u64, length: u64) -> Result<()> {
    // SAFETY: the kernel reads one `EraseRequest`.
    unsafe { raw::memerase64(device.as_raw_fd(), &EraseRequest { start, length }) }.map(drop)
}

/// How many reads have been past error correction since the device appeared.
pub fn failed_reads(device: &File) -> Result<u32> {
    let mut stats = EccStats::default();
    // SAFETY: the kernel writes one `EccStats`, for which any bits are valid.
    unsafe { raw::eccgetstats(device.as_raw_fd(), &mut stats) }?;
    Ok(stats.failed)
}

/// Reads, and returns the most bits corrected in one ECC step. `EBADMSG` if correction failed.
pub fn read(device: &File, start: u64, bytes: &mut [u8]) -> Result<u32> {
    let (length, data) = (bytes.len() as u64, bytes.as_mut_ptr() as usize as u64);
    let mut request = ReadRequest { start, length, data, ..ReadRequest::default() };
    // SAFETY: the kernel updates one `ReadRequest`, and writes at most `length` bytes at `data`,
    // which is `bytes`. No out-of-band bytes are asked for.
    match unsafe { raw::memread(device.as_raw_fd(), &mut request) } {
        Ok(_) | Err(Errno::EUCLEAN) => Ok(request.most_flips),
        Err(errno) => Err(errno),
    }
}

/// Reads the out-of-band bytes of the page at `start`, uncorrected.
pub fn read_raw_oob(device: &File, start: u64, bytes: &mut [u8]) -> Result<()> {
    let (oob_length, oob) = (bytes.len() as u64, bytes.as_mut_ptr() as usize as u64);
    let mut request = ReadRequest { start, oob_length, oob, mode: RAW, ..ReadRequest::default() };
    // SAFETY: the kernel updates one `ReadRequest`, and writes at most `oob_length` bytes at `oob`,
    // which is `bytes`. No data is asked for.
    unsafe { raw::memread(device.as_raw_fd(), &mut request) }.map(drop)
}

/// Unmaps a logical block of a UBI volume, and waits until that is durable.
pub fn ubi_erase(volume: &File, leb: u32) -> Result<()> {
    // SAFETY: the kernel reads one 32-bit number.
    unsafe { raw::ubi_erase(volume.as_raw_fd(), &leb) }.map(drop)
}

pub fn ubi_unmap(volume: &File, leb: u32) -> Result<()> {
    // SAFETY: the kernel reads one 32-bit number.
    unsafe { raw::ubi_unmap(volume.as_raw_fd(), &leb) }.map(drop)
}

/// Lets `write` program a UBI volume, or not. That outlasts the descriptor.
pub fn ubi_allow_writes(volume: &File, is_allowed: bool) -> Result<()> {
    let request = UbiProperty { property: DIRECT_WRITE, padding: [0; 7], value: is_allowed.into() };
    // SAFETY: the kernel reads one `UbiProperty`.
    unsafe { raw::ubi_set_property(volume.as_raw_fd(), &request) }.map(drop)
}

/// The directory below `/sys/fs` of the file system that `file` is on.
pub fn sysfs_path(file: &File) -> Result<PathBuf> {
    let mut answer = [0; 129];
    // SAFETY: the kernel writes that many bytes.
    unsafe { raw::sysfs_path(file.as_raw_fd(), &mut answer) }?;
    let name = answer[1..].get(..answer[0].into()).ok_or(Errno::EINVAL)?;
    Ok(OsStr::from_bytes(name).into())
}

/// Gives features to the mounted glintfs volume that `file` is on.
pub fn enable_features(file: &File, features: Features) -> Result<()> {
    let bits = [features.compatible, features.read_only, features.incompatible];
    // SAFETY: the kernel reads three 32-bit words.
    unsafe { raw::enable_features(file.as_raw_fd(), &bits) }.map(drop)
}
