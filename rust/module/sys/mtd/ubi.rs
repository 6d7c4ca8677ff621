// SPDX-License-Identifier: GPL-2.0

//! A UBI volume, through UBI's own interface.

use super::device::{Id, Info};
use crate::c::{self, Blank};
use crate::errno::{self, Result, EBUSY, EINVAL, ENODEV, ENOENT};
use crate::log;
use crate::platform::Vec;
use core::ffi::CStr;
use kernel::error::{from_err_ptr, to_result};
use kernel::ffi::c_int;

/// A volume as the source of a mount spells it, by the number of its device and something within that.
#[derive(Clone, Copy)]
pub enum UbiName<'a> {
    /// Its number.
    Number(u32, u32),
    /// Its name.
    Name(u32, &'a [u8]),
}

/// # Invariants
///
/// It keeps UBI loaded, and each pointer is null or that function of UBI's.
struct Calls(c::glintfs_ubi_calls);

impl Calls {
    fn get() -> Option<Self> {
        let mut calls = Blank::BLANK;
        // SAFETY: It fills in the structure.
        unsafe { c::ubi_get_calls(&mut calls) }.then(|| Self(calls))
    }
}

impl Drop for Calls {
    fn drop(&mut self) {
        // SAFETY: `get` took this reference.
        unsafe { c::ubi_put_calls() };
    }
}

/// # Invariants
///
/// `handle` is open, and so keeps the volume and its size. `about` is its information.
pub(super) struct Volume {
    handle: *mut c::ubi_volume_desc,
    about: c::ubi_volume_info,
    calls: Calls,
}

impl Volume {
    fn by_name(calls: Calls, name: UbiName<'_>, mode: c_int) -> Result<Self> {
        let handle = match name {
            UbiName::Number(device, volume) => {
                let open = calls.0.open_volume.ok_or(ENODEV)?;
                // SAFETY: It checks its numbers.
                unsafe { open(device.try_into()?, volume.try_into()?, mode) }
            }
            UbiName::Name(device, name) => {
                let open = calls.0.open_volume_nm.ok_or(ENODEV)?;
                let mut string = [0; c::UBI_MAX_VOLUME_NAME + 1];
                string[..c::UBI_MAX_VOLUME_NAME]
                    .get_mut(..name.len())
                    .ok_or(ENODEV)?
                    .copy_from_slice(name);
                // SAFETY: The last byte of the string is 0.
                unsafe { open(device.try_into()?, string.as_ptr().cast(), mode) }
            }
        };
        // SAFETY: UBI has just returned it.
        unsafe { Self::adopt(calls, handle) }
    }

    fn by_path(calls: Calls, path: &CStr) -> Result<Self> {
        let open = calls.0.open_volume_path.ok_or(ENODEV)?;
        // SAFETY: The path is a C string, and the handle is new.
        unsafe { Self::adopt(calls, open(path.as_ptr().cast(), c::UBI_READONLY)) }
    }

    /// # Safety
    ///
    /// `handle` is what one of UBI's functions that open a volume has returned, and has no other owner.
    unsafe fn adopt(calls: Calls, handle: *mut c::ubi_volume_desc) -> Result<Self> {
        let mut volume = Self { handle: from_err_ptr(handle)?, about: Blank::BLANK, calls };
        // SAFETY: The handle is open.
        unsafe { volume.calls.0.get_volume_info.ok_or(ENODEV)?(handle, &mut volume.about) };
        Ok(volume)
    }

    /// Opens it as its only writer. Programs can still read it.
    pub(super) fn open(device: u32, volume: u32) -> Result<Self> {
        let name = UbiName::Number(device, volume);
        let volume = Self::by_name(Calls::get().ok_or(ENODEV)?, name, c::UBI_READWRITE)?;
        if volume.about.upd_marker != 0 {
            log::error(format_args!("{}: its update by ubiupdatevol was cut short", volume.id()));
            return Err(errno::corrupt());
        }
        Ok(volume)
    }

    fn id(&self) -> Id {
        Id::Ubi(self.about.ubi_num.unsigned_abs(), self.about.vol_id.unsigned_abs())
    }

    pub(super) fn name(&self) -> Result<Vec<u8>> {
        let len = (self.about.name_len.unsigned_abs() as usize).min(c::UBI_MAX_VOLUME_NAME);
        let mut name = Vec::filled(len, 0)?;
        for (at, byte) in name.iter_mut().enumerate() {
            // SAFETY: The open volume has room for the longest name. A rename may change it meanwhile.
            *byte = unsafe { self.about.name.cast::<u8>().add(at).read_volatile() };
        }
        Ok(name)
    }

    /// Its place among Linux's devices, which is registered for as long as it is open.
    pub(super) fn device(&self) -> *mut c::device {
        self.about.dev
    }

    pub(super) fn info(&self) -> Result<Info> {
        let mut device: c::ubi_device_info = Blank::BLANK;
        // SAFETY: It fills in the structure.
        to_result(unsafe {
            self.calls.0.get_device_info.ok_or(ENODEV)?(self.about.ubi_num, &mut device)
        })?;
        let erase_size = self.about.usable_leb_size.unsigned_abs();
        let size = u64::from(erase_size) * u64::from(self.about.size.unsigned_abs());
        Ok(Info {
            id: self.id(),
            kind: c::MTD_UBIVOLUME,
            flags: 0,
            size,
            chip_size: size,
            write_size: device.min_io_size.unsigned_abs(),
            erase_size,
            writable: device.ro_mode == 0 && self.about.vol_type == c::UBI_DYNAMIC_VOLUME,
            max_bad_blocks: None,
            has_panic_write: false,
            has_partitions: false,
        })
    }

    /// The logical block that holds a byte, and the offset there. UBI checks both.
    fn place(&self, at: u64) -> Result<(c_int, c_int)> {
        let size = u64::from(self.about.usable_leb_size.unsigned_abs());
        let leb = at.checked_div(size).ok_or(EINVAL)?;
        Ok((leb.try_into()?, (at - leb * size).try_into()?))
    }

    /// Reads within one logical block, and returns UBI's status.
    pub(super) fn read(&self, at: u64, bytes: &mut [u8]) -> Result<c_int> {
        let ((leb, offset), len) = (self.place(at)?, self.checked_len(bytes)?);
        let read = self.calls.0.leb_read.ok_or(ENODEV)?;
        // SAFETY: The invariant, and the pointer and the length are those of a slice.
        Ok(unsafe { read(self.handle, leb, bytes.as_mut_ptr().cast(), offset, len, 0) })
    }

    pub(super) fn program(&self, at: u64, bytes: &[u8]) -> Result {
        let ((leb, offset), len) = (self.place(at)?, self.checked_len(bytes)?);
        let write = self.calls.0.leb_write.ok_or(ENODEV)?;
        // SAFETY: The invariant, and the pointer and the length are those of a slice.
        to_result(unsafe { write(self.handle, leb, bytes.as_ptr().cast(), offset, len) })
    }

    /// UBI adds the length to an offset before it checks either.
    fn checked_len(&self, bytes: &[u8]) -> Result<c_int> {
        bytes.len().try_into().ok().filter(|len| *len <= self.about.usable_leb_size).ok_or(EINVAL)
    }

    /// Unmaps the logical block that holds a byte, and waits for the erase if it `is_durable`.
    pub(super) fn unmap(&self, at: u64, is_durable: bool) -> Result {
        let unmap = if is_durable { self.calls.0.leb_erase } else { self.calls.0.leb_unmap };
        // SAFETY: The invariant.
        to_result(unsafe { unmap.ok_or(ENODEV)?(self.handle, self.place(at)?.0) })
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        if let Some(close) = self.calls.0.close_volume {
            // SAFETY: The invariant, and this is the last use.
            unsafe { close(self.handle) };
        }
    }
}

/// The volume that the source of a mount stands for: by its `name`, or else as a path. `None` leaves
/// the source to the MTD core.
pub(crate) fn find_ubi_volume(source: &CStr, name: Option<UbiName<'_>>) -> Result<Option<Id>> {
    let shown = source.to_bytes().escape_ascii();
    let found = match (Calls::get(), name) {
        (Some(calls), Some(name)) => Volume::by_name(calls, name, c::UBI_READONLY),
        (Some(calls), None) if !source.to_bytes().starts_with(b"mtd") => {
            Volume::by_path(calls, source)
        }
        (None, Some(_)) => {
            log::error(format_args!("{shown}: cannot mount: UBI is not loaded"));
            return Err(ENOENT);
        }
        (_, None) => return Ok(None),
    };
    match found {
        Ok(volume) => Ok(Some(volume.id())),
        Err(error) if name.is_none() && error != EBUSY => Ok(None),
        // With `ENODEV`, mount(8) would say that it does not know glintfs.
        Err(ENODEV | EINVAL) => {
            log::error(format_args!("{shown}: cannot mount: there is no such UBI volume"));
            Err(ENOENT)
        }
        Err(error) => Err(error),
    }
}
