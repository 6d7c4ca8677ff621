// SPDX-License-Identifier: GPL-2.0

//! The store: items and file data that change in atomic, ordered transactions.
//!
//! A transaction appends its data and its *entries* to the journal, and changes the index in memory.
//! A *commit* writes the index to flash, so that a mount replays only the entries that follow it.
//! Blocks from before the last commit hold only data, and garbage collection moves what is live in
//! them. There is one writer at a time. Readers work on snapshots of the index and never take the
//! writer's lock.
//!
//! [`Journal`] joins the parts and implements [`Store`]. Each folder uses only those below it:
//!
//! | Folder | Job |
//! |---|---|
//! | `write` | The writer: transactions, commit and garbage collection. |
//! | `policy` | Decides when to commit, collect or refuse, and picks victims. It does no I/O. |
//! | `recover` | Finds the state that a mount starts from. It only reads. |
//! | `state` | The index's root and totals, the journal's entries, and what each entry does. |
//! | [`log`] | The four open logs, their write buffers, and the usage of each block. |
//! | `read` | Reads journal records, index nodes and extents. |
//! | [`index`] | The B+ tree. |

mod api;
pub mod index;
mod journal;
pub mod log;
mod policy;
mod read;
mod recover;
mod state;
mod status;
mod updates;
mod write;

pub use api::{
    decode_extent, Compress, Items, Limits, Needs, Priority, Sink, SnapshotEdit, Store,
    Transaction, Usage, Visit,
};
pub use journal::{Journal, JournalTail};
pub(crate) use log::SavedJournal;
pub use policy::least_capacity;
pub use read::Reader;
pub(crate) use read::Records;
pub(crate) use recover::{Aftermath, Condition, Recovered};
pub(crate) use state::{listed_extents, weight, State};
pub use state::{live_bytes, put_in_order, Entry};
pub use status::Health;
pub(crate) use write::Inspection;
