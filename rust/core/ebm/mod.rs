// SPDX-License-Identifier: GPL-2.0

//! Erase block management: logical blocks that are never bad and wear evenly.
//!
//! Each physical block in use says in a map header what it holds, so the map can always be found
//! by reading every block. A *checkpoint* of the map spares a mount that. It also fixes the *pool*:
//! the order in which unused blocks will be taken. A mount reads the checkpoint and follows the
//! pool only as far as it was used.
//!
//! A block that is given up is *held*, neither erased nor reused, until the next checkpoint. So a
//! checkpoint never names an erased block, the used part of the pool has no gaps, and the source of
//! a copy outlives the moment at which a power cut could leave the copy unstable.
//!
//! - `blocks`: the interfaces. `logical` and `scrub` implement the first three.
//! - `manager`, `table`, `pool`, `read_errors`, `secret`: the state.
//! - `layout`: a logical block's pages.
//! - `flash`: reading and writing headers.
//! - `supply`: erasing and taking physical blocks.
//! - `failures`: testing and retiring them.
//! - `checkpoint`, `load`, `attach`, `scan`: writing the state, and finding it again.
//! - `moves`: copying a block, and wear levelling.
//! - `reserve`: erased blocks for safe sync.
//! - `probe`, `prepare`: recognising and formatting a chip.
//! - `features`: adding to a volume's format.
//! - `factory`: images that grow to fit.
//! - `blank`: putting one on blank flash, so that a power cut does no harm.
//! - `resize`: changing the size of a volume that is in use.

mod attach;
mod blank;
mod blocks;
mod checkpoint;
mod factory;
mod failures;
mod features;
mod flash;
mod layout;
mod load;
mod logical;
mod manager;
mod moves;
mod pool;
mod prepare;
mod probe;
mod read_errors;
mod reserve;
mod resize;
mod scan;
mod scrub;
mod secret;
mod supply;
mod table;

pub use crate::format::checkpoint::Mapping;
pub use blank::is_unformatted;
pub use blocks::{BlockRead, BlockWrite, Reserve, Supply, Upkeep, FIRST_RESERVE_PAGE};
pub use checkpoint::{capacity, own_blocks};
pub use factory::unclaimed_length;
pub use layout::Layout;
pub use load::recorded_bad_blocks;
pub use manager::{Ebm, Limits};
pub use prepare::format;
pub use probe::probe;
pub use table::Wear;
