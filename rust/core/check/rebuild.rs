// SPDX-License-Identifier: GPL-2.0

//! The last step of a repair: replacing the whole index with one commit. Until that commit is
//! durable, all that the old index needs stays on flash.

use super::pages::damage_in;
use crate::ebm::BlockWrite;
use crate::error::{Error, Result};
use crate::format::record::RecordHeader;
use crate::format::{Key, LifetimeStats, Tag};
use crate::platform::Shared;
use crate::store::log::BlockKind;
use crate::store::{
    listed_extents, live_bytes, Aftermath, Entry, Journal, Limits, Reader, Recovered, State,
};
use crate::units::{Ino, Leb};

/// What a new index takes over from the old.
pub struct Inheritance<'a> {
    /// The journal's last transaction boundary, with its body.
    pub end: Option<(RecordHeader, &'a [u8])>,
    /// The number of the last commit.
    pub commits: u64,
    /// The highest number that an object has had.
    pub last_ino: Ino,
    /// The lifetime statistics.
    pub stats: LifetimeStats,
    /// Whether the old state needs a block.
    pub is_needed: &'a dyn Fn(Leb) -> bool,
}

/// Makes `items` the index, moves what is live out of damaged blocks, and stops writing. With
/// [`Error::NoSpace`] it has written nothing.
pub fn rebuild<B: BlockWrite>(
    reader: Shared<Reader<B>>,
    items: &mut dyn Iterator<Item = (Key, &[u8])>,
    old: &Inheritance<'_>,
) -> Result<()> {
    let start = new_state(&reader, items, old)?;
    let journal = Journal::open(reader, Limits::default(), start, None)?;
    if !journal.inspect(|store| store.accounts.can_start_and_commit()) {
        return Err(Error::NoSpace);
    }
    journal.start_writing()?;
    journal.commit()?;
    for leb in (0..journal.blocks().superblock().ordinary_blocks()).map(Leb) {
        if needs_moving(&journal, leb)? {
            journal.collect_block(leb)?;
        }
    }
    journal.stop_writing()
}

/// The state that has `items` as dirty nodes, and keeps the blocks that the old state needs.
fn new_state<B: BlockWrite>(
    reader: &Reader<B>,
    items: &mut dyn Iterator<Item = (Key, &[u8])>,
    old: &Inheritance<'_>,
) -> Result<Recovered> {
    let node_size = Journal::prepare(reader, &Limits::default());
    let mut new = Recovered {
        state: State::empty(node_size, old.commits, old.last_ino)?,
        stats: old.stats,
        aftermath: Aftermath::of_cut(reader)?,
        ..Recovered::empty(reader, node_size)?
    };
    if let Some((header, body)) = old.end {
        new.hot_log.resume(header, body)?;
    }
    let mut changes = new.state.begin(reader);
    for (key, value) in items {
        changes.apply(&Entry::Put(key, value))?;
    }
    new.state.apply(changes, &mut new.usage);
    for leb in new.usage.lebs() {
        let Some(block) = reader.blocks().mapping(leb) else { continue };
        let kind = match block.tag {
            _ if !(old.is_needed)(leb) => BlockKind::Data,
            // No node is stored yet, so live bytes are data, whatever the block's header says.
            Tag::Index if new.usage.used(leb).live == 0 => BlockKind::Nodes,
            _ => BlockKind::Journal,
        };
        new.usage.set_kind(leb, kind);
    }
    Ok(new)
}

/// Whether a data block is damaged, or does not list all the extents in it.
fn needs_moving<B: BlockWrite>(journal: &Journal<B>, leb: Leb) -> Result<bool> {
    let (BlockKind::Data, live) = journal.block_use(leb) else { return Ok(false) };
    let listed = journal.inspect(|store| listed_extents(&store.index, leb))?;
    Ok(live_bytes(&listed) != u64::from(live) || damage_in(journal.reader(), leb)?.is_some())
}
