// SPDX-License-Identifier: GPL-2.0

//! From the stream of entries to all that a writer needs.

use super::stream::{last_indexed_commit, Condition, Stream};
use crate::ebm::BlockRead;
use crate::error::{Refusal, Result};
use crate::format::record::{BACKUP_HEADER, FOOTER};
use crate::format::rescue::Tail;
use crate::format::{Decoder, LifetimeStats, Tag};
use crate::platform::{Boxed, SpareStack};
use crate::store::log::{
    Binding, BlockKind, BlockUsage, Boundary, Head, Log, LogLength, SavedJournal,
};
use crate::store::read::{max_record_body, Reader};
use crate::store::state::{make_sense, replay, Entry, Replayed, State};
use crate::units::{Ino, Leb, Seq};

/// What the last mount left behind, which a writer has to make stable before its first change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Aftermath {
    pub(crate) condition: Condition,
    /// The sequence number of the block with the newest record, if no recovery marker follows that.
    pub(crate) unmarked_end: Option<Seq>,
    /// The hot log is as a panic left it in memory, and flash has yet to catch up.
    pub(crate) has_tail: bool,
}

impl Aftermath {
    /// That of a journal whose end is not trusted, and whose entries are not wanted.
    pub(crate) fn of_cut<B: BlockRead>(reader: &Reader<B>) -> Result<Self> {
        let unmarked_end = Stream::read(reader, None)?.unmarked_end;
        Ok(Self { condition: Condition::Cut, unmarked_end, has_tail: false })
    }
}

/// All that a writer starts from.
pub(crate) struct Recovered {
    pub(crate) state: State,
    pub(crate) usage: BlockUsage,
    pub(crate) hot_log: Boxed<Log>,
    pub(crate) stats: LifetimeStats,
    pub(crate) aftermath: Aftermath,
    /// If the region continues this journal: its binding, and the last boundary on flash.
    pub(crate) adopted: Option<(Binding, Boundary)>,
}

impl Recovered {
    /// A store with no items and no blocks.
    #[inline(never)]
    pub(crate) fn empty<B: BlockRead>(reader: &Reader<B>, node_size: u32) -> Result<Self> {
        let layout = reader.layout();
        Ok(Self {
            state: State::empty(node_size, 0, Ino(0))?,
            usage: BlockUsage::new(layout, reader.blocks().superblock().ordinary_blocks())?,
            hot_log: Log::new(Head::Hot, layout)?,
            stats: LifetimeStats::default(),
            aftermath: Aftermath::default(),
            adopted: None,
        })
    }

    /// Makes it empty again, and returns the block usage that it had.
    #[inline(never)]
    fn clear<B: BlockRead>(&mut self, reader: &Reader<B>, node_size: u32) -> Result<BlockUsage> {
        Ok(core::mem::replace(self, Self::empty(reader, node_size)?).usage)
    }
}

/// Finds and replays the journal, and then what safe sync has `saved` of it, into an empty `found`.
/// Says whether that continues the journal, with nothing missing of either.
#[inline(never)]
pub(crate) fn recover<B: BlockRead>(
    reader: &Reader<B>,
    node_size: u32,
    saved: &SavedJournal<'_>,
    found: &mut Recovered,
) -> Result<bool> {
    let nothing = SavedJournal::default();
    let mut on_flash = None;
    if saved.tail.is_some() && reader.blocks().superblock().is_tight() {
        recover_once(reader, node_size, &nothing, found)?;
        on_flash = Some(found.clear(reader, node_size)?);
    }
    let is_continued = recover_once(reader, node_size, saved, found)?;
    if found.aftermath.has_tail && !is_continued {
        // A failing kernel may have spoilt the tail, and that must not keep the volume read-only.
        found.clear(reader, node_size)?;
        recover_once(reader, node_size, &nothing, found)?;
    } else if let Some(on_flash) = on_flash.filter(|_| found.aftermath.has_tail) {
        mark_unneeded(&mut found.usage, &on_flash);
    }
    Ok(is_continued)
}

/// A tight volume needs its empty blocks before a tail is durable. Only those that are empty without
/// the tail too can go so early, as the ones past the journal's end do.
fn mark_unneeded(usage: &mut BlockUsage, without_tail: &BlockUsage) {
    let is_empty = |it: &BlockUsage, leb| it.kind(leb) == BlockKind::Data && it.used(leb).live == 0;
    for leb in usage.lebs() {
        if is_empty(usage, leb) && is_empty(without_tail, leb) {
            usage.set_kind(leb, BlockKind::NewData);
        }
    }
}

#[inline(never)]
fn recover_once<B: BlockRead>(
    reader: &Reader<B>,
    node_size: u32,
    saved: &SavedJournal<'_>,
    found: &mut Recovered,
) -> Result<bool> {
    // An earlier try may have pinned a page.
    reader.open_page().lock().stop();
    let mut stream = Stream::read(reader, None)?;
    let last = || stream.last_record().map(|(header, body)| Boundary::of(header, body));
    let bound = saved.binding.map(|binding| (binding, last().unwrap_or_default()));
    let is_stale = bound.is_some_and(|(it, last)| !it.fits(last, stream.marker_after_end));
    let tail = saved.tail.as_ref().filter(|_| !is_stale);
    let is_on_flash =
        |tail: &&Tail<'_>| stream.end.is_some_and(|end| end.0.number > tail.last_record);
    let (tail, mut has_tail) = (tail.filter(|tail| !is_on_flash(tail)), false);
    if let Some(tail) = tail.filter(|_| stream.condition != Condition::Incomplete) {
        if let Some(before_tail) = read_up_to(reader, tail)? {
            (stream, has_tail) = (before_tail, true);
        }
    }

    if let Some((header, body)) = stream.last_record() {
        found.hot_log.resume(header, body)?;
    }
    if let Some(tail) = tail.filter(|_| has_tail) {
        found.hot_log.resume_tail(tail)?;
        add_tail(reader, tail, &mut stream)?;
        if !make_sense(&stream.entries, reader.blocks().superblock().geometry, &mut false) {
            stream.condition = Condition::Incomplete;
        }
    }
    let condition = replay_stream(reader, &stream, node_size, found)?;
    if condition == Condition::Incomplete && !has_tail {
        reader.blocks().log(format_args!("the journal is incomplete; showing an earlier state"));
    }
    classify_blocks(reader.blocks(), &stream.blocks, &mut found.usage);
    found.aftermath = Aftermath { condition, unmarked_end: stream.unmarked_end, has_tail };
    let is_continued =
        !is_stale && condition != Condition::Incomplete && has_tail == tail.is_some();
    found.adopted = bound.filter(|_| is_continued);
    Ok(is_continued)
}

/// The journal that a tail continues, if it is all there and the tail fits on to it.
#[inline(never)]
fn read_up_to<B: BlockRead>(reader: &Reader<B>, tail: &Tail<'_>) -> Result<Option<Stream>> {
    let stream = Stream::read(reader, Some(tail.last_record))?;
    let (layout, blocks) = (reader.layout(), reader.blocks());
    let backup = stream.end.filter(|_| tail.backup_due).map_or(0, |(_, len)| BACKUP_HEADER + len);
    let fits = tail.block.map_or(tail.waiting.is_empty(), |block| {
        let (pages, mapping) = (u32::from(block.pages), blocks.mapping(block.leb));
        let page = layout.page(pages.min(layout.pages));
        let rest = backup + tail.buffered.len() + tail.waiting.len() + FOOTER;
        block.leb.0 < blocks.superblock().ordinary_blocks()
            && (pages == 0 || mapping.is_some_and(|it| it.tag == Tag::Journal))
            && tail.buffered.len() < page.len()
            && tail.waiting.len() <= max_record_body(layout)
            && page.start as usize + rest <= layout.bytes() as usize
    });
    Ok((fits && stream.starts_with_commit && stream.condition != Condition::Incomplete)
        .then_some(stream))
}

/// Adds a tail's entries to the stream, and lets readers see the page that was not programmed.
fn add_tail<B: BlockRead>(reader: &Reader<B>, tail: &Tail<'_>, stream: &mut Stream) -> Result<()> {
    stream.entries.extend_from_slice(tail.waiting)?;
    stream.entries.extend_from_slice(&Entry::Abort.encode())?;
    stream.condition = stream.condition.max(Condition::Cut);
    reader.open_page().lock().stop();
    if let Some(block) = tail.block {
        reader.open_page().start(block.leb, block.pages.into(), tail.buffered);
        // The first block in the list marks the journal's end by its sequence number, and a block
        // with no page on flash has none yet.
        let place = if block.pages > 0 { 0 } else { stream.blocks.len() };
        stream.blocks.insert(place, block.leb)?;
    }
    Ok(())
}

/// Replays the stream, or falls back on the last commit that the index blocks know.
fn replay_stream<B: BlockRead>(
    reader: &Reader<B>,
    stream: &Stream,
    node_size: u32,
    found: &mut Recovered,
) -> Result<Condition> {
    let mut entries = Decoder(&stream.entries);
    let logged = match Entry::decode(&mut entries) {
        Some(Entry::Commit(commit)) if stream.starts_with_commit => Some(commit),
        _ => None,
    };
    let is_lost = logged.is_none() || stream.condition == Condition::Incomplete;
    // A newer commit has freed blocks that an older one needs, so the newer must be used.
    let indexed = if is_lost { last_indexed_commit(reader)? } else { None };
    let newer = indexed.filter(|indexed| logged.is_none_or(|old| old.number < indexed.number));
    found.state = State::at(&newer.or(logged).ok_or(Refusal::NoJournal)?, node_size);
    let Replayed { stats, entry_bytes, ends_early } = match newer {
        Some(_) => Replayed::default(),
        None => SpareStack::new()?
            .run(|| replay(reader, &mut found.state, &mut found.usage, entries))?,
    };
    found.stats = stats;
    found.hot_log.set_length(LogLength { records: stream.records, entry_bytes });
    Ok(if is_lost || ends_early { Condition::Incomplete } else { stream.condition })
}

/// Gives a kind to each block that holds no committed nodes. `journal` is newest first.
fn classify_blocks(blocks: &impl BlockRead, journal: &[Leb], usage: &mut BlockUsage) {
    journal.iter().for_each(|leb| usage.set_kind(*leb, BlockKind::Journal));
    let end = journal.first().and_then(|leb| blocks.mapping(*leb)).map(|block| block.first_seq);
    for leb in usage.lebs() {
        let (block, live) = (blocks.mapping(leb), usage.used(leb).live);
        if usage.kind(leb) != BlockKind::Nothing || (block.is_none() && live == 0) {
            continue;
        }
        let past_end = block.is_some_and(|it| it.tag == Tag::Journal && Some(it.first_seq) > end);
        usage.set_kind(
            leb,
            if past_end && live == 0 { BlockKind::NewData } else { BlockKind::Data },
        );
    }
}
