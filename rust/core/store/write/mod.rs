// SPDX-License-Identifier: GPL-2.0

//! The writer: the one holder of the right to change the store. It does what
//! [`policy`](super::policy) decides.
//!
//! - `writer`, `life`: its state, and the stages of a mounted volume.
//! - `start`, `stop`: the first and the last writes of a mount.
//! - `warm`: those for the volume's area in memory that outlives a reset.
//! - `transaction`, `large`: ordinary transactions, and those too large for memory.
//! - `pack`, `extents`: turning file data into extents in a log.
//! - `commit`, `nodes`: writing the index.
//! - `reclaim`: making sure of free blocks.
//! - `collect`, `mover`, `resume`: garbage collection.
//! - `vacate`: making way for a smaller size.
//! - `background`: what is due without anyone asking.
//! - `stats`: the lifetime statistics.

mod background;
mod collect;
mod commit;
mod extents;
mod large;
mod life;
mod mover;
mod nodes;
mod pack;
mod reclaim;
mod resume;
mod start;
mod stats;
mod stop;
mod transaction;
mod vacate;
mod warm;
mod writer;

pub(super) use large::LargeLimit;
pub(super) use life::Life;
pub(super) use stats::with_wear;
pub(crate) use writer::Inspection;
pub(super) use writer::Writer;
