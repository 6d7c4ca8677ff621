// SPDX-License-Identifier: GPL-2.0

//! A region of memory that outlives a reset, in which [safe sync](crate::rescue) keeps a copy of all
//! that is not on flash yet.
//!
//! The processor does not cache it, so it is slow to read and takes no atomic operation. A running
//! volume therefore only writes to it, and keeps its own state elsewhere. Nothing in it is trusted:
//! each [`Cell`] has a checksum, and the other bytes have theirs in a cell.
//!
//! - `claim`: how volumes share it.
//! - `region`: its memory.
//! - `area`: one volume's part.
//! - `cell`: a few words that change as one.

mod area;
mod cell;
mod claim;
mod region;

pub use area::{Area, Cell, SPARE_FRAMES};
pub use cell::Words;
pub use claim::Owner;
pub use region::Region;
