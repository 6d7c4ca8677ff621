// SPDX-License-Identifier: GPL-2.0

//! The glintfs kernel module: the core, between Linux's VFS and an MTD.
//!
//! `vfs` is the adapter. It reaches the kernel only through the `glintfs_sys` crate in `sys/`.

// Not every release of Kbuild names a crate after its object.
#![crate_name = "glintfs_module"]

#[cfg(GLINTFS_KUNIT)]
#[deny(unsafe_code)]
mod kunit;
#[forbid(unsafe_code)]
mod vfs;

use glintfs_core::format::crc;
use glintfs_sys::mtd::Watch;
use glintfs_sys::platform::{FullReclaim, Vec};
use glintfs_sys::task;
use glintfs_sys::vfs::Registration;
use kernel::prelude::{module, Result, ThisModule};

module! {
    type: Module,
    name: "glintfs",
    description: "A file system for raw flash",
    license: "GPL",
    alias: ["fs-glintfs"],
}

struct Module {
    _registration: Registration,
    _region: vfs::region::Offer,
    _watch: Watch,
    _reclaim: FullReclaim,
}

impl kernel::Module for Module {
    fn init(module: &'static ThisModule) -> Result<Self> {
        let (_watch, _reclaim) = (Watch::new()?, FullReclaim::new()?);
        crc::choose_quicker(task::monotonic_ns, &Vec::filled(4096, 0x5a)?);
        let _region = vfs::region::Offer::new()?;
        let _registration = Registration::new::<vfs::Glintfs>(module)?;
        Ok(Self { _registration, _region, _watch, _reclaim })
    }
}
