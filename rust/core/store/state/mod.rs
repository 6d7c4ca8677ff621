// SPDX-License-Identifier: GPL-2.0

//! The state of a store, and how journal entries change it.
//!
//! To add a kind of entry, give it bytes in `entry` and an effect in `changes`. New transactions and
//! replayed ones both go through there, so a replay arrives at the state that the writer had. The
//! compiler then asks for it in the tools' repair, which works without an index. FFS can log it once
//! [`Transaction`](super::Transaction) has a method for it. A new entry needs an incompatible feature.
//!
//! - `entry`: the entries and their encoding.
//! - `changes`: one transaction's effect on the index and on the block usage.
//! - `current`: the state between transactions, and the root that readers see.
//! - `replay`: rebuilding the state from a stream of entries.
//! - `sense`: whether entries are fit to be written.
//! - `live`: which extents are live in a block, and what they weigh.

mod changes;
mod current;
mod entry;
mod live;
mod replay;
mod sense;

pub(super) use changes::Changes;
pub(super) use current::Published;
pub(crate) use current::State;
pub use entry::Entry;
pub(super) use live::by_cluster;
pub(crate) use live::{listed_extents, weight};
pub use live::{live_bytes, put_in_order};
pub(super) use replay::{replay, Replayed};
pub(super) use sense::make_sense;
