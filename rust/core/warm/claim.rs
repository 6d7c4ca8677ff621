// SPDX-License-Identifier: GPL-2.0

//! How volumes share the region.
//!
//! It is divided into areas, each a quarter as large as the one before. The division depends only on
//! the region's size, so it needs no table that could decay, and no volume has to wait for another.
//! An area's first cell names its owner, and keeps it for that volume over any number of resets.

use super::area::{Area, Shape};
use super::cell::{self, Words};
use super::region::{Fit, Region, WIPED};
use crate::format::{Seed, Superblock};
use crate::panic_safe::word_of;
use crate::platform::Shared;
use core::ops::Range;

/// No smaller area is split off.
const LEAST_AREA: usize = 64 << 10;
const ALIGNMENT: usize = 4 << 10;
/// A volume is content with an area of this share of its size, and leaves larger ones to others.
const SHARE_OF_VOLUME: u64 = 2;

/// Who asks for an area.
#[derive(Clone, Copy)]
pub struct Owner<'a> {
    /// The device's name. With its number it tells apart the volumes that were flashed from one image.
    pub device_name: &'a [u8],
    /// The device's number. Either of the two may differ in the next boot.
    pub device_number: u64,
    /// Bytes in a page of memory.
    pub page_size: usize,
    /// Whether it wants an area even if it has left nothing in one.
    pub takes_free: bool,
}

/// The first cell of an area that is in use.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Label {
    /// The volume, and all that the area's layout depends on.
    volume: [u64; 6],
    device_name: u64,
    device_number: u64,
}

impl Label {
    fn new(owner: &Owner<'_>, volume: &Superblock, area: &Range<usize>) -> Self {
        let sum = |seed: Seed, bytes| u64::from(u32::from_le_bytes(seed.sum(bytes)));
        let [low, high] = [0, 1].map(|index| word_of(&volume.uuid, index));
        let sizes = [owner.page_size as u64, volume.geometry.page_size.into(), area.len() as u64];
        Self {
            volume: [low, high, sum(volume.seed(), &[]), sizes[0], sizes[1], sizes[2]],
            device_name: sum(Seed::PLAIN, owner.device_name),
            device_number: owner.device_number,
        }
    }

    fn to_words(self) -> Words {
        let [a, b, c, d, e, f] = self.volume;
        [a, b, c, d, e, f, self.device_name, self.device_number]
    }

    fn from_words([volume @ .., device_name, device_number]: Words) -> Self {
        Self { volume, device_name, device_number }
    }

    /// What an area with the label `found` is to the volume with this one, unless it is another's.
    fn fit(&self, found: Self) -> Option<Fit> {
        let same_device =
            [found.device_name == self.device_name, found.device_number == self.device_number];
        match (found.volume == self.volume, same_device) {
            (true, [true, true]) => Some(Fit::Own),
            (true, [true, _] | [_, true]) => Some(Fit::PerhapsOwn),
            (false, [true, true]) => Some(Fit::Replaced),
            _ => None,
        }
    }
}

impl Region {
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
    /// With `may_guess` that can be one which is [only perhaps its own](Area::is_guess).
    pub(crate) fn claim(
        this: &Shared<Self>,
        owner: &Owner<'_>,
        volume: &Superblock,
        may_guess: bool,
    ) -> Option<Area> {
        let (mut claimed, wanted) =
            (this.claimed.lock(), volume.geometry.bytes() / SHARE_OF_VOLUME);
        let unclaimed = (0..).zip(this.areas()).filter(|(index, _)| *claimed >> index & 1 == 0);
        let offers = unclaimed.filter_map(|(index, area)| {
            let shape = Shape::new(&area, owner.page_size, volume.geometry.page_size as usize)?;
            let (label, size) = (Label::new(owner, volume, &area), area.len() as u64);
            let fit = match cell::get(&this.memory, area.start) {
                None | Some(WIPED) if !owner.takes_free => return None,
                None | Some(WIPED) if size >= wanted => Fit::Ample(size - wanted),
                None | Some(WIPED) => Fit::Short(wanted - size),
                Some(found) => label.fit(Label::from_words(found))?,
            };
            (may_guess || fit != Fit::PerhapsOwn).then_some((fit, index, shape, label))
        });
        let (fit, index, shape, label) = offers.min_by_key(|offer| offer.0)?;
        *claimed |= 1 << index;
        Some(Area::new(this.clone(), index, shape, label.to_words(), fit))
    }
}
