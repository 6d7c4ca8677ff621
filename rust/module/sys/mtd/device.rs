// SPDX-License-Identifier: GPL-2.0

//! What a flash device says of itself, and the calls of its driver.

use super::link::User;
use super::watch::Watched;
use crate::c::{self, Blank};
use crate::errno::{Error, Result, EINVAL, EIO, ENODEV};
use crate::panic::Panicking;
use crate::platform::{LockClass, Mutex, MutexGuard, Shared, Vec};
use core::ffi::CStr;
use core::fmt;
use core::sync::atomic::Ordering::Relaxed;
use kernel::alloc::{flags::GFP_KERNEL, KVec};
use kernel::error::to_result;

const BOUNCE: LockClass = LockClass { rank: 31, name: c"glintfs_bounce" };

/// A device, by the numbers in its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Id {
    /// `mtdN`.
    Mtd(u32),
    /// `ubiX_Y`.
    Ubi(u32, u32),
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Mtd(index) => write!(f, "mtd{index}"),
            Self::Ubi(device, volume) => write!(f, "ubi{device}_{volume}"),
        }
    }
}

/// What a device says of itself.
#[derive(Clone, Copy, Debug)]
pub struct Info {
    /// Which it is.
    pub id: Id,
    /// Its `MTD_*` type.
    pub kind: u8,
    /// Its `MTD_*` flags.
    pub flags: u32,
    /// Bytes in all.
    pub size: u64,
    /// Bytes in the chip that it is a partition of, or else its own.
    pub chip_size: u64,
    /// Bytes in the unit of programming.
    pub write_size: u32,
    /// Bytes in the unit of erasing.
    pub erase_size: u32,
    /// It may be programmed and erased.
    pub writable: bool,
    /// How many of its blocks may go bad, if the driver knows.
    pub max_bad_blocks: Option<u32>,
    /// Its driver offers to program with interrupts off. In SLC mode that is of no use, since it
    /// does not translate addresses as other calls do.
    pub has_panic_write: bool,
    /// It is divided into partitions.
    pub has_partitions: bool,
}

impl Info {
    /// # Safety
    ///
    /// `mtd` is valid.
    unsafe fn of(mtd: *mut c::mtd_info) -> Self {
        // SAFETY: The caller's promise, and these fields do not change.
        unsafe {
            Self {
                id: Id::Mtd((*mtd).index.unsigned_abs()),
                kind: (*mtd).type_,
                flags: (*mtd).flags,
                size: (*mtd).size,
                chip_size: c::mtd_get_device_size(mtd),
                write_size: (*mtd).writesize,
                erase_size: (*mtd).erasesize,
                writable: (*mtd).flags & c::MTD_WRITEABLE != 0,
                max_bad_blocks: usize::try_from((*mtd).size)
                    .ok()
                    .and_then(|len| c::mtd_max_bad_blocks(mtd, 0, len).try_into().ok()),
                has_panic_write: (*c::mtd_get_master(mtd))._panic_write.is_some()
                    && (*mtd).flags & c::MTD_SLC_ON_MLC_EMULATION == 0,
                has_partitions: c::mtd_has_partitions(mtd),
            }
        }
    }
}

/// What error correction made of a read, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Correction {
    /// Few or no bits were wrong.
    Little,
    /// The bytes are right, but the flipped bits reached the device's threshold.
    Much,
    /// The bytes are wrong.
    Failed,
}

struct Opened {
    link: Watched,
    info: Info,
    name: Vec<u8>,
    driver_name: Vec<u8>,
    /// Whole pages from kmalloc, for buffers that a driver could not use for DMA.
    bounce: Mutex<KVec<u8>>,
}

/// An open MTD or UBI volume. Its calls wait while the driver is suspended, and give `ENODEV` once it is gone.
#[derive(Clone)]
pub struct Device(Shared<Opened>);

impl Device {
    /// Opens a device. `EBUSY` if this module has it open already.
    pub fn open(id: Id) -> Result<Self> {
        let link = Watched::open(id)?;
        let (info, name, driver_name) = match &link.volume {
            Some(volume) => (volume.info()?, volume.name()?, Vec::new()),
            // SAFETY: The gate keeps the MTD, its parent and the parent's driver. A name is null or
            // a C string.
            None => link.for_reading(|mtd| unsafe {
                let parent = (*c::mtd_get_master(mtd)).dev.parent;
                let driver =
                    if parent.is_null() { core::ptr::null_mut() } else { (*parent).driver };
                let driver_name = if driver.is_null() { core::ptr::null() } else { (*driver).name };
                Result::<_>::Ok((Info::of(mtd), copy_of((*mtd).name)?, copy_of(driver_name)?))
            })??,
        };
        let len = (info.write_size as usize).max(c::PAGE_SIZE);
        let bounce = Mutex::new(BOUNCE, KVec::from_elem(0, len, GFP_KERNEL)?)?;
        Ok(Self(Shared::new(Opened { link, info, name, driver_name, bounce })?))
    }

    /// What the device says of itself.
    pub fn info(&self) -> &Info {
        &self.0.info
    }

    /// Its name, as in `/proc/mtd` or in UBI's table of volumes.
    pub fn name(&self) -> &[u8] {
        &self.0.name
    }

    /// The name of the driver of the chip's controller. Empty if it has none, as a simulator.
    pub fn driver_name(&self) -> &[u8] {
        &self.0.driver_name
    }

    /// Whether its driver was unbound, or its partition deleted.
    pub fn is_removed(&self) -> bool {
        self.0.link.is_removed()
    }

    /// Says whether the flash may be changed, as it may at first. That rules out hibernation.
    pub fn set_may_write(&self, may_write: bool) {
        self.0.link.may_write.store(may_write, Relaxed);
    }

    /// Whom it tells of its end. A removal and a reboot wait while this is held.
    pub(crate) fn user(&self) -> MutexGuard<'_, Option<User>> {
        self.0.link.user.lock()
    }

    /// Reads any range, or in UBI any of one block.
    pub fn read(&self, mut at: u64, mut bytes: &mut [u8]) -> Result<Correction> {
        if suits_dma(bytes) {
            return self.read_directly(at, bytes);
        }
        let (mut bounce, mut worst) = (self.0.bounce.lock(), Correction::Little);
        while !bytes.is_empty() {
            // Each piece ends with a page, so that no page is read twice.
            let len = bytes.len().min(bounce.len() - (at % bounce.len() as u64) as usize);
            worst = worst.max(self.read_directly(at, &mut bounce[..len])?);
            let (piece, rest) = bytes.split_at_mut(len);
            piece.copy_from_slice(&bounce[..len]);
            if worst == Correction::Failed {
                // If the driver leaves it as it is, the next try must not pass for erased.
                bounce.fill(0x55);
            }
            (at, bytes) = (at + len as u64, rest);
        }
        Ok(worst)
    }

    fn read_directly(&self, at: u64, bytes: &mut [u8]) -> Result<Correction> {
        let (link, mut done) = (&self.0.link, bytes.len());
        let status = match &link.volume {
            Some(volume) => link.when_awake(false, || volume.read(at, bytes))?,
            None => {
                let at = at.try_into()?;
                // SAFETY: The gate keeps the MTD, and the pointer and the length are those of a slice.
                link.for_reading(|mtd| unsafe {
                    c::mtd_read(mtd, at, bytes.len(), &mut done, bytes.as_mut_ptr())
                })?
            }
        };
        match -status {
            c::EBADMSG => Ok(Correction::Failed),
            0 | c::EUCLEAN if done != bytes.len() => Err(EIO),
            0 => Ok(Correction::Little),
            c::EUCLEAN => Ok(Correction::Much),
            errno => Err(Error::from_errno(-errno)),
        }
    }

    /// How many bits are 0 in a page's out-of-band bytes, read with no error correction.
    pub fn spare_zero_bits(&self, at: u64) -> Result<u32> {
        let (at, mut bounce) = (at.try_into()?, self.0.bounce.lock());
        let mut request = c::mtd_oob_ops { mode: c::MTD_OPS_RAW, ..Blank::BLANK };
        // SAFETY: The gate keeps the MTD, and the request names no more than the buffer.
        to_result(self.0.link.for_reading(|mtd| unsafe {
            request.ooblen = bounce.len().min((*mtd).oobsize as usize);
            request.oobbuf = bounce.as_mut_ptr();
            if request.ooblen == 0 {
                return 0;
            }
            c::mtd_read_oob(mtd, at, &mut request)
        })?)?;
        Ok(bounce.iter().take(request.oobretlen).map(|byte| byte.count_zeros()).sum())
    }

    /// Programs one page, or up to 4 KiB of smaller ones.
    pub fn program(&self, at: u64, bytes: &[u8]) -> Result {
        if suits_dma(bytes) {
            return self.program_directly(at, bytes);
        }
        let mut bounce = self.0.bounce.lock();
        let copy = bounce.get_mut(..bytes.len()).ok_or(EINVAL)?;
        copy.copy_from_slice(bytes);
        self.program_directly(at, copy)
    }

    fn program_directly(&self, at: u64, bytes: &[u8]) -> Result {
        if let Some(volume) = &self.0.link.volume {
            return self.0.link.when_awake(true, || volume.program(at, bytes));
        }
        let (at, mut done) = (at.try_into()?, 0);
        // SAFETY: The gate keeps the MTD, and the pointer and the length are those of a slice.
        let write = |mtd| unsafe { c::mtd_write(mtd, at, bytes.len(), &mut done, bytes.as_ptr()) };
        to_result(self.0.link.for_writing(write)?)?;
        (done == bytes.len()).then_some(()).ok_or(EIO)
    }

    /// Programs whole pages, with no regard for the driver's locks. `ENODEV` unless it is running.
    pub fn program_in_panic(&self, _: &Panicking, at: u64, bytes: &[u8]) -> Result {
        let (at, mut done) = (at.try_into()?, 0);
        let mtd = self.0.link.mtd_if_running().ok_or(ENODEV)?;
        // SAFETY: The kernel has panicked, so no removal can go on. The pointer and the length are
        // those of a slice.
        to_result(unsafe { c::mtd_panic_write(mtd, at, bytes.len(), &mut done, bytes.as_ptr()) })?;
        (done == bytes.len()).then_some(()).ok_or(EIO)
    }

    /// Erases whole blocks, or one of UBI. Unless that `is_durable`, UBI only unmaps it.
    pub fn erase(&self, at: u64, len: u64, is_durable: bool) -> Result {
        if let Some(volume) = &self.0.link.volume {
            return self.0.link.when_awake(true, || volume.unmap(at, is_durable));
        }
        let mut request = c::erase_info { addr: at, len, ..Blank::BLANK };
        // SAFETY: The gate keeps the MTD.
        to_result(self.0.link.for_writing(|mtd| unsafe { c::mtd_erase(mtd, &mut request) })?)
    }

    /// Waits until a driver that holds writes back has made them.
    pub fn sync(&self) -> Result {
        // SAFETY: The gate keeps the MTD.
        self.0.link.for_writing(|mtd| unsafe { c::mtd_sync(mtd) })
    }

    /// Whether the block that starts at `at` is marked bad.
    pub fn is_bad(&self, at: u64) -> Result<bool> {
        let at = at.try_into()?;
        // SAFETY: The gate keeps the MTD.
        let answer = self.0.link.for_reading(|mtd| unsafe { c::mtd_block_isbad(mtd, at) })?;
        to_result(answer).map(|()| answer > 0)
    }

    /// Marks the block that starts at `at` bad.
    pub fn mark_bad(&self, at: u64) -> Result {
        let at = at.try_into()?;
        // SAFETY: The gate keeps the MTD.
        to_result(self.0.link.for_writing(|mtd| unsafe { c::mtd_block_markbad(mtd, at) })?)
    }
}

/// # Safety
///
/// `string` is null or a C string.
unsafe fn copy_of(string: *const u8) -> Result<Vec<u8>> {
    let mut copy = Vec::new();
    if !string.is_null() {
        // SAFETY: The caller's promise.
        copy.extend_from_slice(unsafe { CStr::from_ptr(string.cast()) }.to_bytes())?;
    }
    Ok(copy)
}

/// Whether a buffer is physically contiguous, and shares no cache line with anything else.
fn suits_dma(bytes: &[u8]) -> bool {
    let start = bytes.as_ptr().cast();
    // SAFETY: None of them follows the pointer.
    unsafe {
        c::virt_addr_valid(start)
            && !c::object_is_on_stack(start)
            && (start as usize | bytes.len()) & (c::dma_get_cache_alignment() - 1) == 0
    }
}
