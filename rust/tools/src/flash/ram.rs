// SPDX-License-Identifier: GPL-2.0

//! A chip in memory, on which a factory image is built.

use super::ERASED;
use glintfs_core::mtd::Quality;
use glintfs_core::units::{Geometry, Peb};
use glintfs_core::{Error, Mtd, Result};
use std::fmt::Arguments;
use std::sync::{Mutex, MutexGuard};

/// Each block takes memory only for the pages that are programmed.
pub struct Ram {
    geometry: Geometry,
    blocks: Mutex<Vec<Vec<u8>>>,
}

impl Ram {
    pub fn new(geometry: Geometry) -> Self {
        Self { geometry, blocks: vec![Vec::new(); geometry.blocks as usize].into() }
    }

    fn blocks(&self) -> MutexGuard<'_, Vec<Vec<u8>>> {
        self.blocks.lock().expect("no holder panics")
    }
}

impl Mtd for Ram {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn read(&self, peb: Peb, offset: u32, bytes: &mut [u8]) -> Result<Quality> {
        let blocks = self.blocks();
        let stored = blocks[peb.index()].get(offset as usize..).unwrap_or_default();
        let (programmed, erased) = bytes.split_at_mut(stored.len().min(bytes.len()));
        programmed.copy_from_slice(&stored[..programmed.len()]);
        erased.fill(ERASED);
        Ok(Quality::Good)
    }

    fn program(&self, peb: Peb, _offset: u32, page: &[u8]) -> Result<()> {
        self.blocks()[peb.index()].extend_from_slice(page);
        Ok(())
    }

    fn erase(&self, peb: Peb) -> Result<()> {
        self.blocks()[peb.index()] = Vec::new();
        Ok(())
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

    fn log(&self, message: Arguments<'_>) {
        eprintln!("glintfs: {message}");
    }
}
