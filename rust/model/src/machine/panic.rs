// SPDX-License-Identifier: GPL-2.0

//! Safe sync on the host.

use super::Cached;
use crate::chip::{Operation, Step, Tear};
use crate::store::{Memory, Owner};
use glintfs_core::ebm::BlockRead;
use glintfs_core::rescue::{Dying, Saved};
use glintfs_core::units::Peb;

struct Recorder<'a> {
    memory: &'a Memory,
    page_size: u32,
    steps: Vec<Step>,
    failing: Option<usize>,
}

impl Dying for Recorder<'_> {
    fn read_page(&self, address: u64, offset: usize, bytes: &mut [u8]) -> bool {
        self.memory.read(address, offset, bytes)
    }

    fn program(&mut self, peb: Peb, offset: u32, pages: &[u8]) -> bool {
        (offset / self.page_size..).zip(pages.chunks(self.page_size as usize)).all(
            |(page, bytes)| {
                let works = self.failing != Some(self.steps.len());
                let outcome = if works { Tear::Whole } else { Tear::Unreadable };
                self.steps
                    .push(Step { operation: Operation::Program(peb, page, bytes.into()), outcome });
                works
            },
        )
    }
}

/// What a panic now would program, if the step `failing` fails. The volume goes on as it was,
/// unless it has an area in the region.
pub fn rehearse_panic(tower: &Cached, failing: Option<usize>) -> (Vec<Step>, Saved) {
    let page_size = tower.cache().lower().store().blocks().layout().page_size;
    let mut recorder = Recorder { memory: tower.memory(), page_size, steps: Vec::new(), failing };
    let [mut first, mut second] =
        tower.cache().safe_sync().buffer_sizes().map(|size| vec![0xdb; size]);
    let saved = tower.cache().safe_sync().save(&mut recorder, [&mut first, &mut second]);
    (recorder.steps, saved)
}
