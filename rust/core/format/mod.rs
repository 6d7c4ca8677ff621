// SPDX-License-Identifier: GPL-2.0

//! The structures on flash, and nothing about when it is written. `docs/format.md` describes the
//! same bytes.
//!
//! A decoder takes any input: it returns `None` or an error rather than a value out of range.
//!
//! - `codec`, `crc`: integers and checksums.
//! - `block`: the two headers of a physical block.
//! - `features`: the optional parts.
//! - `checkpoint`: EBM's tables.
//! - `record`: how journal entries are packed into pages.
//! - `commit`: what a commit records. The entries themselves are with their effects, in `store/state`.
//! - `inode`, `limits`: an inode's attributes, and how large things may be.
//! - `key`, `item`, `extent`, `share`: what the index holds.
//! - `node`: the index's nodes.
//! - `rescue`: what safe sync writes.

mod block;
pub mod checkpoint;
mod codec;
mod commit;
pub mod crc;
mod extent;
mod features;
pub mod inode;
mod item;
mod key;
pub mod limits;
pub mod node;
pub mod record;
pub mod rescue;
mod share;

pub use block::{BlockHeader, MapHeader, Role, Superblock, Tag, MAX_SEQ, VERSION};
pub use codec::{Bytes, Decoder, Seed};
pub use commit::{BlockUse, CommitPoint, LifetimeStats, Totals};
pub use extent::{chunks, raw_size, Extent, Location, Payload, CHECKSUM, MAX_CLUSTER, MAX_RAW};
pub use features::{Features, OwnSecret};
pub use inode::{Device, FileType, Inode, Time, Times};
pub use item::{
    decode_inode, encode_inode, is_sound_inode, Link, Settings, MAX_LABEL, MAX_VALUE, SEGMENT,
};
pub use key::{Key, Kind};
pub use limits::{BLOCK, MAX_LINKS, MAX_NAME, MAX_SIZE, MAX_TARGET, POSITIONS};
pub use node::NodeAddress;
pub use share::{Count, Share};
