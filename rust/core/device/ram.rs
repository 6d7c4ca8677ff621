// SPDX-License-Identifier: GPL-2.0

//! A chip in memory, on which a factory image is built.

use crate::error::{Error, Result};
use crate::lock_order;
use crate::mtd::{Mtd, Quality};
use crate::platform::{Mutex, Vec};
use crate::units::{Geometry, Peb};
use core::fmt::Arguments;

/// Each block takes memory only for the pages that are programmed. A page out of turn is refused.
pub struct Ram {
    geometry: Geometry,
    blocks: Mutex<Vec<Vec<u8>>>,
}

impl Ram {
    /// An erased one.
    pub fn new(geometry: Geometry) -> Result<Self> {
        let mut blocks = Vec::with_capacity(geometry.blocks as usize)?;
        (0..geometry.blocks).try_for_each(|_| blocks.push(Vec::new()))?;
        Ok(Self { geometry, blocks: Mutex::new(lock_order::RAM, blocks)? })
    }

    fn with_block<T>(&self, peb: Peb, work: impl FnOnce(&mut Vec<u8>) -> Result<T>) -> Result<T> {
        work(self.blocks.lock().get_mut(peb.index()).ok_or(Error::Device)?)
    }
}

impl Mtd for Ram {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn read(&self, peb: Peb, offset: u32, bytes: &mut [u8]) -> Result<Quality> {
        self.with_block(peb, |block| {
            let stored = block.get(offset as usize..).unwrap_or_default();
            let (programmed, erased) = bytes.split_at_mut(stored.len().min(bytes.len()));
            programmed.copy_from_slice(&stored[..programmed.len()]);
            erased.fill(0xff);
            Ok(Quality::Good)
        })
    }

    fn program(&self, peb: Peb, offset: u32, page: &[u8]) -> Result<()> {
        self.with_block(peb, |block| match block.len() == offset as usize {
            true => Ok(block.extend_from_slice(page)?),
            false => Err(Error::Device),
        })
    }

    fn erase(&self, peb: Peb) -> Result<()> {
        self.with_block(peb, |block| Ok(core::mem::take(block))).map(drop)
    }

    fn is_erased(&self, _: Peb, _: u32) -> bool {
        true
    }

    fn is_bad(&self, _: Peb) -> Result<bool> {
        Ok(false)
    }

    fn mark_bad(&self, _: Peb) -> Result<()> {
        Err(Error::Device)
    }

    /// Only a lack of memory fails here, and its error says so.
    fn log(&self, _: Arguments<'_>) {}
}
