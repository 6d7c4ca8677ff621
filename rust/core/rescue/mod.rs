// SPDX-License-Identifier: GPL-2.0

//! Safe sync: what is not durable yet outlives a crash, and the next mount takes it in. Both ways
//! to do that are from the Rio file cache. A volume with an [area](crate::warm) in memory that
//! outlives a reset keeps a copy there. Any other writes it to a reserve of erased blocks when the
//! kernel panics.
//!
//! Three layers keep what safe sync needs in [panic-safe](crate::panic_safe) memory: the cache its
//! dirty pages in a [`Registry`](crate::cache::Registry), the store the end of its journal as a
//! [`JournalTail`](crate::store::JournalTail), and the erase block manager the places of its
//! [`Reserve`](crate::ebm::Reserve).
//!
//! A *rescue* counts only if it is whole. A mount first continues the journal with its tail, and
//! then writes its files as a flush would. Only then is the reserve renewed or the area wiped, so
//! a crash in between just makes the next mount do it again.
//!
//! - `size`: how large the reserve is.
//! - `save`, `stream`: writing a rescue.
//! - `warm`: making one of what the region holds.
//! - `load`: reading one, and replaying it.

mod load;
mod save;
mod size;
mod stream;
mod warm;

pub(crate) use load::{load, replay};
pub use save::{SafeSync, Saved};
pub use size::{blocks_for, default_reserve, slots_for};
pub use stream::Dying;
