// SPDX-License-Identifier: GPL-2.0

//! A flash device.

use crate::c::{self, Blank};
use crate::errno::{Error, Result, EINVAL, EIO};
use crate::panic::Panicking;
use crate::platform::{LockClass, Mutex};
use crate::task::without_fs_reclaim;
use core::ptr;
use kernel::alloc::{flags::GFP_KERNEL, KVec};
use kernel::error::{from_err_ptr, to_result};

const BOUNCE: LockClass = LockClass { rank: 31, name: c"glintfs_bounce" };

/// What a device says of itself.
#[derive(Clone, Copy, Debug, Default)]
pub struct Info {
    /// The N of `mtdN`.
    pub index: u32,
    /// Bytes in all.
    pub size: u64,
    /// Bytes in the unit of programming.
    pub write_size: u32,
    /// Bytes in the unit of erasing.
    pub erase_size: u32,
    /// It may be programmed and erased.
    pub writable: bool,
    /// It is MLC or TLC NAND, and not in SLC mode.
    pub pairs_pages: bool,
    /// Its driver offers to program with interrupts off. In SLC mode that is of no use, since it
    /// does not translate addresses as other calls do.
    pub has_panic_write: bool,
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

/// A reference to an MTD.
///
/// # Invariants
///
/// `mtd` came from `get_mtd_device`.
pub struct Device {
    mtd: *mut c::mtd_info,
    /// Whole pages from kmalloc, for buffers that a driver could not use for DMA.
    bounce: Mutex<KVec<u8>>,
}

// SAFETY: Any task may drop the reference.
unsafe impl Send for Device {}
// SAFETY: MTD drivers do their own locking.
unsafe impl Sync for Device {}

impl Device {
    /// Takes a reference to `mtdN`.
    pub fn open(index: u32) -> Result<Self> {
        let (index, bounce) = (index.try_into()?, Mutex::new(BOUNCE, KVec::new())?);
        // SAFETY: With no device given, it looks the number up.
        let mtd = from_err_ptr(unsafe { c::get_mtd_device(ptr::null_mut(), index) })?;
        let device = Self { mtd, bounce };
        let len = (device.info().write_size as usize).max(c::PAGE_SIZE);
        let buffer = KVec::from_elem(0, len, GFP_KERNEL)?;
        *device.bounce.lock() = buffer;
        Ok(device)
    }

    /// What the device says of itself.
    pub fn info(&self) -> Info {
        let mtd = self.mtd;
        // SAFETY: The reference keeps the device, and these fields do not change.
        unsafe {
            Info {
                index: (*mtd).index.unsigned_abs(),
                size: (*mtd).size,
                write_size: (*mtd).writesize,
                erase_size: (*mtd).erasesize,
                writable: (*mtd).flags & c::MTD_WRITEABLE != 0,
                pairs_pages: (*mtd).type_ == c::MTD_MLCNANDFLASH
                    && (*mtd).flags & c::MTD_SLC_ON_MLC_EMULATION == 0,
                has_panic_write: (*c::mtd_get_master(mtd))._panic_write.is_some()
                    && (*mtd).flags & c::MTD_SLC_ON_MLC_EMULATION == 0,
            }
        }
    }

    #[cfg(GLINTFS_KUNIT)]
    pub(crate) fn name(&self) -> &[u8] {
        // SAFETY: The reference keeps the device, and its name is a C string.
        unsafe { core::ffi::CStr::from_ptr((*self.mtd).name.cast()) }.to_bytes()
    }

    /// Reads any range.
    pub fn read(&self, mut at: u64, mut bytes: &mut [u8]) -> Result<Correction> {
        if suits_dma(bytes) {
            return self.read_directly(at, bytes);
        }
        let (mut bounce, mut worst) = (self.bounce.lock(), Correction::Little);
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
        let (at, mut done) = (at.try_into()?, 0);
        // SAFETY: The invariant, and the pointer and the length are those of a slice.
        let read =
            || unsafe { c::mtd_read(self.mtd, at, bytes.len(), &mut done, bytes.as_mut_ptr()) };
        match -without_fs_reclaim(read) {
            c::EBADMSG => Ok(Correction::Failed),
            0 | c::EUCLEAN if done != bytes.len() => Err(EIO),
            0 => Ok(Correction::Little),
            c::EUCLEAN => Ok(Correction::Much),
            errno => Err(Error::from_errno(-errno)),
        }
    }

    /// Programs one page, or up to 4 KiB of smaller ones.
    pub fn program(&self, at: u64, bytes: &[u8]) -> Result {
        if suits_dma(bytes) {
            return self.program_directly(at, bytes);
        }
        let mut bounce = self.bounce.lock();
        let copy = bounce.get_mut(..bytes.len()).ok_or(EINVAL)?;
        copy.copy_from_slice(bytes);
        self.program_directly(at, copy)
    }

    fn program_directly(&self, at: u64, bytes: &[u8]) -> Result {
        let (at, mut done) = (at.try_into()?, 0);
        // SAFETY: The invariant, and the pointer and the length are those of a slice.
        let write =
            || unsafe { c::mtd_write(self.mtd, at, bytes.len(), &mut done, bytes.as_ptr()) };
        to_result(without_fs_reclaim(write))?;
        (done == bytes.len()).then_some(()).ok_or(EIO)
    }

    /// Programs whole pages, with no regard for the driver's locks.
    pub fn program_in_panic(&self, _: &Panicking, at: u64, bytes: &[u8]) -> Result {
        let (at, mut done) = (at.try_into()?, 0);
        // SAFETY: The invariant, the kernel has panicked, and the pointer and the length are those
        // of a slice.
        to_result(unsafe {
            c::mtd_panic_write(self.mtd, at, bytes.len(), &mut done, bytes.as_ptr())
        })?;
        (done == bytes.len()).then_some(()).ok_or(EIO)
    }

    /// Erases whole blocks.
    pub fn erase(&self, at: u64, len: u64) -> Result {
        let mut request = c::erase_info { addr: at, len, ..Blank::BLANK };
        // SAFETY: The invariant.
        to_result(without_fs_reclaim(|| unsafe { c::mtd_erase(self.mtd, &mut request) }))
    }

    /// Waits until a driver that holds writes back has made them.
    pub fn sync(&self) {
        // SAFETY: The invariant.
        without_fs_reclaim(|| unsafe { c::mtd_sync(self.mtd) });
    }

    /// Whether the block that starts at `at` is marked bad.
    pub fn is_bad(&self, at: u64) -> Result<bool> {
        let at = at.try_into()?;
        // SAFETY: The invariant.
        let answer = without_fs_reclaim(|| unsafe { c::mtd_block_isbad(self.mtd, at) });
        to_result(answer).map(|()| answer > 0)
    }

    /// Marks the block that starts at `at` bad.
    pub fn mark_bad(&self, at: u64) -> Result {
        let at = at.try_into()?;
        // SAFETY: The invariant.
        to_result(without_fs_reclaim(|| unsafe { c::mtd_block_markbad(self.mtd, at) }))
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        // SAFETY: The invariant, and this is the last use.
        unsafe { c::put_mtd_device(self.mtd) };
    }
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
