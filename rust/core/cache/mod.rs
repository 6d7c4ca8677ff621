// SPDX-License-Identifier: GPL-2.0

//! The Cache: a decorator that holds back file content, sizes and truncations, and passes the
//! namespace through.
//!
//! A file's content is the lower layer's up to its pending truncation, overlaid with its dirty pages.
//! A flush sends down the truncation, the dirty pages from low to high, and last the size, in atomic
//! batches. Each batch starts at the lowest dirty page while writers are kept out, so whatever
//! part of a flush survives a power cut is a prefix of every write.
//!
//! - `controller`: the [`Cache`] itself.
//! - `file`, `page`: what it needs from the place where pages live.
//! - `pending`, `shared_pages`, `held_names`: what it remembers besides.
//! - `write`: writes, truncations and stores through mappings.
//! - `flush`: the way down.
//! - `rewrite`, `copy_up`: keeping a small rewrite from going down half done.
//! - `order`: what has to go down before a change of rights, names or times.
//! - `truncations`: what has to go down before `df` is right.
//! - `fsync`: one sync for all who ask together.
//! - `regions`: where a file has data.
//! - `sharing`: one cached copy of what clones share.
//! - `text`: the same for the mappings of programs and libraries.
//! - `slot`, `registry`, `register`: what safe sync needs to know, and keeping that true.
//! - `warm_slots`: a copy of that, and of the dirty bytes, in memory that outlives a reset.
//! - `decorator`: the cache as an [`Afs`](crate::Afs).

mod controller;
mod copy_up;
mod decorator;
mod file;
mod flush;
mod fsync;
mod held_names;
mod order;
mod page;
mod pending;
mod regions;
mod register;
mod registry;
mod rewrite;
mod shared_pages;
mod sharing;
mod slot;
mod text;
mod truncations;
mod warm_slots;
mod write;

pub use controller::Cache;
pub use file::{CachedFile, PageStore};
pub use flush::Flushed;
pub use page::{Page, Source, Span};
pub use registry::{Registry, KEPT_SLOTS, SLOTS_FOR_A_CHANGE};
pub use shared_pages::SharedPages;
pub use sharing::PageSource;
pub use slot::{Check, DirtyPage, Registered, Slot};
pub use warm_slots::{saved_slots, PageDigest};
