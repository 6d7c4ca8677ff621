// SPDX-License-Identifier: GPL-2.0

//! The region of memory that outlives a reset, which all volumes share.

use glintfs_core::warm::{Owner, Region};
use glintfs_sys::errno::{Result, ENOMEM};
use glintfs_sys::log;
use glintfs_sys::mtd::{Device, Id};
use glintfs_sys::platform::{Global, Shared, WarmMemory};
use glintfs_sys::vfs::PAGE_SIZE;

static REGION: Global<Region> = Global::empty();

/// While it lives, mounts get the region, if the product has set one aside.
pub(crate) struct Offer(());

impl Offer {
    /// A region that cannot be used must not keep the root from being mounted, so that is only logged.
    pub(crate) fn new() -> Result<Self> {
        match WarmMemory::find() {
            Ok(None) => {}
            Ok(Some(memory)) => {
                let (address, kib) = (memory.address(), memory.size() >> 10);
                REGION.set(Some(Region::new(memory).or(Err(ENOMEM))?));
                log::info(format_args!("safe sync has {kib} KiB of memory at {address:#x}"));
            }
            Err(why) => {
                let why = why.to_bytes().escape_ascii();
                log::error(format_args!("cannot use the region of memory for safe sync: {why}"));
            }
        }
        Ok(Self(()))
    }
}

impl Drop for Offer {
    fn drop(&mut self) {
        REGION.set(None);
    }
}

pub(super) fn get() -> Option<Shared<Region>> {
    REGION.get()
}

/// How the volume on a device is known in the region. `choice` is the option `safesync` or its opposite.
pub(super) fn owner(device: &Device, choice: Option<bool>) -> Owner<'_> {
    let device_number = match device.info().id {
        Id::Mtd(index) => index.into(),
        Id::Ubi(device, volume) => (u64::from(device) + 1) << u32::BITS | u64::from(volume),
    };
    Owner {
        device_name: device.name(),
        device_number,
        page_size: PAGE_SIZE,
        takes_free: choice != Some(false),
    }
}
