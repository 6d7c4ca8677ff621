// SPDX-License-Identifier: GPL-2.0

//! Mounting: each layer is put on the one below.

use super::controls::Volume;
use super::resize::extend_to_device;
use super::size::sized_for;
use crate::ebm::{self, probe, BlockRead, Ebm};
use crate::error::{Error, Result};
use crate::ffs::Ffs;
use crate::mtd::Mtd;
use crate::platform::{Shared, SpareStack};
use crate::rescue;
use crate::store::{self, Journal, Reader};
use crate::warm::{Owner, Region};

/// How to mount.
#[derive(Clone, Copy, Debug, Default)]
pub struct MountOptions {
    /// Allow changes. Otherwise nothing is written.
    pub writable: bool,
    /// Find the blocks by reading each, as for a dump that leaves out the bad ones.
    pub scan: bool,
    /// Take in the rest of a device that is larger than the volume, once changes are allowed.
    pub grows: bool,
    /// For checks only.
    pub tuning: Tuning,
}

/// Limits that are normally derived from the chip. Small values make rare events frequent.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tuning {
    /// Split index nodes at this many bytes, from 640 to an eighth of a block.
    pub node_size: Option<u32>,
    /// Commit when the journal has this many blocks.
    pub journal_blocks: Option<u32>,
    /// Take a transaction that needs more bytes of items than this for a large one.
    pub transaction_bytes: Option<u32>,
    /// Keep at most this many clean index nodes in memory.
    pub cached_nodes: Option<u32>,
    /// Gather a file's shares into a map when it has more than this.
    pub loose_shares: Option<u32>,
    /// Level when erase counts differ by more than this.
    pub wear_spread: Option<u32>,
    /// Write a checkpoint when this many blocks were taken since the last.
    pub pool_blocks: Option<u32>,
}

/// Finds a volume's blocks. A factory image takes the size of the chip.
pub fn attach<M: Mtd>(mtd: M, limits: ebm::Limits) -> Result<Ebm<M>> {
    let superblock = probe(&mtd)?;
    if !superblock.is_template() {
        return Ebm::attach_as(mtd, superblock, limits);
    }
    let used = ebm::unclaimed_length(&mtd, superblock)?.unwrap_or(0);
    let superblock = sized_for(superblock, &mtd, used as usize);
    Ebm::attach_image(mtd, superblock, limits)
}

/// Mounts a volume. If it refuses, it has written nothing.
pub fn mount<M: Mtd>(mtd: M, options: &MountOptions) -> Result<Volume<M>> {
    mount_with(mtd, options, None)
}

/// The same with a region of memory that outlives a reset, of which the volume claims an area.
pub fn mount_with<M: Mtd>(
    mtd: M,
    options: &MountOptions,
    region: Option<(&Shared<Region>, Owner<'_>)>,
) -> Result<Volume<M>> {
    let Tuning { wear_spread, pool_blocks, loose_shares, .. } = options.tuning;
    let Tuning { node_size, journal_blocks, transaction_bytes, cached_nodes, .. } = options.tuning;
    let limits =
        store::Limits { node_size, journal_blocks, transaction_bytes, cached_nodes, loose_shares };
    let stack = SpareStack::new()?;
    let find = ebm::Limits { wear_spread, pool_blocks, scan: options.scan };
    let reader = stack.run(|| {
        let mut blocks = attach(mtd, find)?;
        if options.grows {
            extend_to_device(&mut blocks)?;
        }
        Reader::new(blocks)
    })?;
    let (journal, rescued) = stack.run(|| {
        let superblock = reader.blocks().superblock();
        let claim = |may_guess| {
            region.and_then(|(it, owner)| Region::claim(it, &owner, superblock, may_guess))
        };
        rescue::load(reader.blocks(), claim, |saved, area| {
            Journal::mount_with(reader.clone(), limits, saved, area)
        })
    })?;
    let volume = Ffs::new(journal)?;
    volume.set_rescued(rescued);
    match volume.settings(|it| Ok((it.compression, it.root_reserve))) {
        Ok((compression, root_reserve)) => {
            volume.set_compression(compression);
            volume.store().set_root_reserve(root_reserve);
        }
        // The rest of the index may still be readable.
        Err(Error::Unreadable) if !options.writable => {}
        Err(error) => return Err(error),
    }
    if options.writable {
        volume.make_writable()?;
    }
    Ok(volume)
}
