// SPDX-License-Identifier: GPL-2.0

//! The erase block manager's state. Its fields are private to this folder.

use super::flash::Flash;
use super::read_errors::ReadErrors;
use super::secret::SharedSecret;
use super::table::{Map, Table};
use crate::error::{Error, Place, Result};
use crate::format::checkpoint::Mapping;
use crate::lock_order;
use crate::mtd::Mtd;
use crate::panic_safe::{self, PanicSafeWords};
use crate::platform::{Boxed, Mutex, RwLock, SpareStack, Vec};
use crate::units::{Address, Leb, Peb};

/// Limits that are normally derived from the chip.
#[derive(Clone, Copy, Debug, Default)]
pub struct Limits {
    /// Level when erase counts differ by more than this.
    pub wear_spread: Option<u32>,
    /// Write a checkpoint when this many blocks were taken from the pool.
    pub pool_blocks: Option<u32>,
    /// Read every block, and no checkpoint.
    pub scan: bool,
}

/// Erase block management on the chip `M`.
pub struct Ebm<M> {
    pub(super) flash: Flash<M>,
    pub(super) limits: Limits,
    pub(super) table: Mutex<Table>,
    pub(super) map: RwLock<Map>,
    pub(super) read_errors: Mutex<ReadErrors>,
    /// For each block of the reserve: where it is, once it is armed.
    pub(super) armed: Vec<PanicSafeWords<1>>,
    pub(super) own_secret: SharedSecret,
    /// For what a write of one page can lead to. The table's lock guards it.
    pub(super) stack: SpareStack,
}

impl<M: Mtd> Ebm<M> {
    #[inline(never)]
    pub(super) fn new(
        flash: Flash<M>,
        limits: Limits,
        table: Boxed<Table>,
        map: Map,
    ) -> Result<Self> {
        let read_errors = ReadErrors::new(flash.superblock.geometry.blocks);
        let armed = panic_safe::array(flash.superblock.rescue_blocks.into(), || {
            Ok(PanicSafeWords::default())
        })?;
        Ok(Self {
            armed,
            own_secret: Default::default(),
            stack: SpareStack::new()?,
            flash,
            limits,
            table: Mutex::new(lock_order::CHIP, table.into_inner().ok_or(Error::Invalid)?)?,
            map: RwLock::new(lock_order::MAP, map)?,
            read_errors: Mutex::new(lock_order::READ_ERRORS, read_errors)?,
        })
    }

    /// Shows `visit` the erase count of each good block.
    pub fn erase_counts(&self, visit: impl FnMut(u32)) {
        self.table.lock().good_counts().for_each(visit);
    }

    /// The erase count of a physical block, unless it is bad.
    pub fn erases_of(&self, peb: Peb) -> Option<u32> {
        let table = self.table.lock();
        table.states.get(peb.index()).filter(|state| !state.is_bad()).map(|_| table.erases(peb))
    }

    pub(super) fn mapped(&self, leb: Leb) -> Result<Mapping> {
        self.map
            .read()
            .get(leb)
            .ok_or(Error::Corrupt("an unmapped block", Place::At(Address { leb, offset: 0 })))
    }

    /// Points a logical block somewhere else, and holds the block that it was in.
    pub(super) fn remap(&self, table: &mut Table, leb: Leb, new: Option<Mapping>) {
        if let Some(old) = self.map.write().replace(leb, new) {
            table.release(old.peb);
        }
    }
}
