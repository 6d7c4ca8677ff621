// SPDX-License-Identifier: GPL-2.0

//! Shrinking a volume before its device is made smaller.

use super::controls::Volume;
use super::mount::{mount, MountOptions};
use super::resize::resized;
use super::size::check_size;
use crate::ebm::{self, BlockRead};
use crate::error::{Error, Result};
use crate::format::Superblock;
use crate::mtd::Mtd;

impl<M: Mtd> Volume<M> {
    /// What it would be with fewer blocks, and its capacity then, unless its files would not fit.
    fn shrunk(&self, blocks: u32) -> Result<(Superblock, u32)> {
        let ebm = self.store().blocks();
        if ebm.is_unclaimed() || blocks >= ebm.superblock().geometry.blocks {
            return Err(Error::Invalid);
        }
        let smaller = resized(ebm.superblock(), blocks, ebm.mtd().medium());
        let bad = ebm.bad_among(blocks)?;
        check_size(&smaller, bad, 0)?;
        let capacity = ebm::capacity(&smaller, bad);
        let fits = self.store().would_fit(&smaller, capacity);
        fits.then_some((smaller, capacity)).ok_or(Error::NoSpace)
    }

    /// Whether [`shrink`] would take this number of blocks.
    pub fn fits_in(&self, blocks: u32) -> bool {
        self.shrunk(blocks).is_ok()
    }
}

/// Makes a volume smaller than it is. After a power cut it has one size or the other. If the files
/// do not fit, it writes nothing.
pub fn shrink<M: Mtd>(mtd: M, blocks: u32, options: &MountOptions) -> Result<()> {
    let volume = mount(mtd, &MountOptions { writable: false, grows: false, ..*options })?;
    let (smaller, capacity) = volume.shrunk(blocks)?;
    volume.make_writable()?;
    let vacated = volume.store().vacate(&smaller, capacity);
    vacated.and(volume.make_read_only())?;
    volume.store().blocks().cut_down(smaller)
}
