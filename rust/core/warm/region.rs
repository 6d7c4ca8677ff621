// SPDX-License-Identifier: GPL-2.0

//! The region's memory, and which of its areas are taken.

use super::cell::Words;
use crate::error::Result;
use crate::lock_order;
use crate::platform::{Mutex, Shared, WarmMemory};

/// The first cell of an area that is all zeros besides.
pub(super) const WIPED: Words = [0; 8];

/// How well an area suits a volume, from best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fit {
    /// It holds what the volume had in memory at a reset.
    Own,
    /// The same if the device was renamed or renumbered. It may also be that of a copy of the volume.
    PerhapsOwn,
    /// It belongs to a volume that this one has replaced on its device.
    Replaced,
    /// Free, and with so many bytes more than the volume wants.
    Ample(u64),
    /// Free, and with so many fewer.
    Short(u64),
}

/// The memory that all volumes share.
pub struct Region {
    pub(super) memory: WarmMemory,
    /// A bit for each area that a mounted volume has.
    pub(super) claimed: Mutex<u64>,
}

impl Region {
    /// It writes nothing.
    pub fn new(memory: WarmMemory) -> Result<Shared<Self>> {
        Ok(Shared::new(Self { memory, claimed: Mutex::new(lock_order::REGION, 0)? })?)
    }
}
