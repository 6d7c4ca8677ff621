// SPDX-License-Identifier: GPL-2.0

//! A chip that is only its bytes. It enforces no rule, since a forged table may well call a used
//! block erased.

use super::GEOMETRY;
use glintfs_core::mtd::{Mtd, Quality};
use glintfs_core::units::{Geometry, Peb};
use glintfs_core::Result;
use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};

/// More calls than this for each page of the chip count as a hang.
const CALLS_PER_PAGE: u64 = 2000;

pub(super) struct Memory {
    bytes: Mutex<Vec<u8>>,
    /// Whether a replay has ended at something corrupt, and the mount has gone on.
    replay_was_cut: AtomicBool,
    calls_left: AtomicU64,
}

impl Memory {
    pub(super) fn new(bytes: Vec<u8>) -> Self {
        let pages = GEOMETRY.bytes() / u64::from(GEOMETRY.page_size);
        Self {
            bytes: Mutex::new(bytes),
            replay_was_cut: false.into(),
            calls_left: AtomicU64::new(pages * CALLS_PER_PAGE),
        }
    }

    pub(super) fn bytes(&self) -> MutexGuard<'_, Vec<u8>> {
        self.bytes.lock().expect("no holder panics")
    }

    pub(super) fn take_cut_replay(&self) -> bool {
        self.replay_was_cut.swap(false, Relaxed)
    }

    fn access(&self, peb: Peb, offset: u32, len: usize, work: impl FnOnce(&mut [u8])) {
        assert!(self.calls_left.fetch_sub(1, Relaxed) > 0, "the work never ends");
        let bytes = &mut *self.bytes();
        let block = bytes.chunks_mut(GEOMETRY.block_size as usize).nth(peb.index());
        work(&mut block.expect("the block is on the chip")[offset as usize..][..len]);
    }
}

impl Mtd for Memory {
    fn geometry(&self) -> Geometry {
        GEOMETRY
    }

    fn read(&self, peb: Peb, offset: u32, bytes: &mut [u8]) -> Result<Quality> {
        self.access(peb, offset, bytes.len(), |stored| bytes.copy_from_slice(stored));
        Ok(Quality::Good)
    }

    fn program(&self, peb: Peb, offset: u32, page: &[u8]) -> Result<()> {
        self.access(peb, offset, page.len(), |stored| stored.copy_from_slice(page));
        Ok(())
    }

    fn erase(&self, peb: Peb) -> Result<()> {
        self.access(peb, 0, GEOMETRY.block_size as usize, |stored| stored.fill(0xff));
        Ok(())
    }

    fn is_erased(&self, _: Peb, _: u32) -> bool {
        true
    }

    fn is_bad(&self, peb: Peb) -> Result<bool> {
        self.access(peb, 0, 0, |_| ());
        Ok(false)
    }

    fn mark_bad(&self, peb: Peb) -> Result<()> {
        panic!("block {peb} is marked bad, and nothing failed");
    }

    fn log(&self, message: fmt::Arguments<'_>) {
        let message = message.to_string();
        assert!(!message.contains('\n'));
        if message.starts_with("replay ends early: corrupt") {
            self.replay_was_cut.store(true, Relaxed);
        }
    }
}
