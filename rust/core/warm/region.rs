// SPDX-License-Identifier: GPL-2.0

//! How volumes share the region.
//!
//! It is divided into areas, each a quarter as large as the one before. The division depends only on
//! the region's size, so it needs no table that could decay, and no volume has to wait for another.
//! An area's first cell names its owner, and keeps it for that volume over any number of resets.

use super::area::{Area, Shape};
use super::cell::{self, Words};
use crate::error::Result;
use crate::format::{Seed, Superblock};
use crate::lock_order;
use crate::panic_safe::{join, word_of};
use crate::platform::{Mutex, Shared, WarmMemory};
use core::ops::Range;

/// No smaller area is split off.
const LEAST_AREA: usize = 64 << 10;
const ALIGNMENT: usize = 4 << 10;
/// A volume is content with an area of this share of its size, and leaves larger ones to others.
const SHARE_OF_VOLUME: u64 = 2;
/// The first cell of an area that is all zeros besides.
pub(super) const WIPED: Words = [0; 8];

/// Who asks for an area.
#[derive(Clone, Copy)]
pub struct Owner<'a> {
    /// The device's name. It tells apart the volumes that were flashed from one image.
    pub device_name: &'a [u8],
    /// The device's number, which may differ in the next boot.
    pub device_number: u64,
    /// Bytes in a page of memory.
    pub page_size: usize,
}

impl Owner<'_> {
    /// The first cell of its area. The last word does not have to match.
    fn label(&self, volume: &Superblock, area: &Range<usize>) -> Words {
        let sum = |seed: Seed, bytes| u64::from(u32::from_le_bytes(seed.sum(bytes)));
        let pages = join(self.page_size as u32, volume.geometry.page_size);
        let [low, high] = [0, 1].map(|index| word_of(&volume.uuid, index));
        let (secret, name) = (sum(volume.seed(), &[]), sum(Seed::PLAIN, self.device_name));
        [low, high, secret, pages, area.len() as u64, 0, name, self.device_number]
    }
}

/// How well an area suits a volume, from best to worst.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    /// It holds what the volume had in memory at a reset.
    Own,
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

    fn areas(&self) -> impl Iterator<Item = Range<usize>> {
        let end = self.memory.size();
        let area_at = move |start: usize| match end - start {
            0 => None,
            left if left < 4 * LEAST_AREA => Some(start..end),
            left => Some(start..start + left / 4 * 3 / ALIGNMENT * ALIGNMENT),
        };
        core::iter::successors(area_at(0), move |last| area_at(last.end))
    }

    /// The volume's area, or else a free one, if there is any that is large enough. It writes nothing.
    pub(crate) fn claim(
        this: &Shared<Self>,
        owner: &Owner<'_>,
        volume: &Superblock,
    ) -> Option<Area> {
        let (mut claimed, wanted) =
            (this.claimed.lock(), volume.geometry.bytes() / SHARE_OF_VOLUME);
        let unclaimed = (0..).zip(this.areas()).filter(|(index, _)| *claimed >> index & 1 == 0);
        let offers = unclaimed.filter_map(|(index, area)| {
            let shape = Shape::new(&area, owner.page_size, volume.geometry.page_size as usize)?;
            let (label, size) = (owner.label(volume, &area), area.len() as u64);
            let fit = match cell::get(&this.memory, area.start) {
                None | Some(WIPED) if size >= wanted => Fit::Ample(size - wanted),
                None | Some(WIPED) => Fit::Short(wanted - size),
                Some(found) if found[..7] == label[..7] => Fit::Own,
                Some(found) if found[6..] == label[6..] => Fit::Replaced,
                Some(_) => return None,
            };
            Some((fit, index, shape, label))
        });
        let (fit, index, shape, label) = offers.min_by(|a, b| a.0.cmp(&b.0))?;
        *claimed |= 1 << index;
        Some(Area::new(this.clone(), index, shape, label, fit == Fit::Own))
    }
}
