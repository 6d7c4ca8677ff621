// SPDX-License-Identifier: GPL-2.0

//! The four logs that the writer appends to, and the usage of the blocks that they fill.
//!
//! A log takes data and journal entries as bytes, and does not know what they mean.
//!
//! - `logs`: all four, which stop together when one fails.
//! - `stream`: one log. It packs entries into records, each with a backup copy.
//! - `buffer`: a log's write buffer.
//! - `usage`: what each logical block holds, and how much of that is live.
//! - `keeper`, `description`: a copy of the hot log's end, for safe sync.
//! - `tail`: that copy in ordinary memory.
//! - `warm_tail`, `binding`: that copy in memory that outlives a reset.

mod binding;
mod buffer;
mod description;
mod keeper;
mod logs;
mod stream;
mod tail;
mod usage;
mod warm_tail;

pub(crate) use binding::{Binding, Boundary};
pub use buffer::{Head, WriteBuffer};
pub(crate) use keeper::TailKeeper;
pub(crate) use logs::Logs;
pub(crate) use stream::{Log, LogLength};
pub(crate) use tail::TailCopy;
pub use usage::{BlockKind, BlockUsage, Delta};
pub(crate) use warm_tail::{SavedJournal, WarmTail};
