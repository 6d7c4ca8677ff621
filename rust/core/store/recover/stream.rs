// SPDX-License-Identifier: GPL-2.0

//! Finding the entries to replay: from the last transaction boundary back to the commit before it.
//!
//! Blocks are read from the newest to the oldest. A record counts only if its number is below all
//! those in newer blocks. That is how a recovery marker overrides what a power cut left.

use crate::ebm::BlockRead;
use crate::error::{Error, Place, Result};
use crate::format::record::{RecordHeader, BOUNDARY, CLEAN_UNMOUNT, COMMIT};
use crate::format::{CommitPoint, Decoder, Tag};
use crate::platform::{yield_now, Vec};
use crate::sort::sort_by_key;
use crate::store::read::{max_record_body, FoundRecord, Reader, Records};
use crate::store::state::Entry;
use crate::units::{Leb, Seq};

/// The condition of the journal, from best to worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Condition {
    /// Its end is stable.
    #[default]
    Sound,
    /// A power cut may have left its end unstable.
    Cut,
    /// A record is lost, and only its backup copy is left.
    Damaged,
    /// A part is missing, and the state is an earlier one.
    Incomplete,
}

/// The entries to replay, and where they came from.
#[derive(Default)]
pub(super) struct Stream {
    pub(super) entries: Vec<u8>,
    pub(super) starts_with_commit: bool,
    pub(super) records: u32,
    /// The last record that counts, and the length of its body.
    pub(super) end: Option<(RecordHeader, usize)>,
    /// The blocks of the records, newest first.
    pub(super) blocks: Vec<Leb>,
    pub(super) condition: Condition,
    /// The sequence number of the block with the newest record, unless the journal ends with a
    /// recovery marker.
    pub(super) unmarked_end: Option<Seq>,
    /// The sequence number of the newest block with a recovery marker after the last record that counts.
    pub(super) marker_after_end: Option<Seq>,
    /// The lowest record number so far.
    lowest: Option<u64>,
    /// A rescued tail follows the last record, which therefore need not be a boundary.
    has_tail: bool,
}

/// The mapped blocks with a tag, oldest first.
fn tagged<B: BlockRead>(blocks: &B, tag: Tag) -> Result<Vec<(Seq, Leb)>> {
    let mut count = 0;
    blocks.each_mapping(|_, block| count += usize::from(block.tag == tag));
    // No allocation may wait for memory while the map is locked.
    let mut found = Vec::with_capacity(count)?;
    blocks.each_mapping(|leb, block| {
        if block.tag == tag && found.len() < count {
            _ = found.push((block.first_seq, leb));
        }
    });
    sort_by_key(&mut found, |block| *block);
    Ok(found)
}

/// The last commit that wrote nodes, from the copy of its entry in the index blocks.
#[inline(never)]
pub(super) fn last_indexed_commit<B: BlockRead>(reader: &Reader<B>) -> Result<Option<CommitPoint>> {
    let mut records = Records::new(reader)?;
    for &(_, leb) in tagged(reader.blocks(), Tag::Index)?.iter().rev() {
        records.read(leb)?;
        let bytes = records.entries()?;
        let mut decoder = Decoder(&bytes);
        if let Some(Entry::Commit(record)) =
            core::iter::from_fn(|| Entry::decode(&mut decoder)).last()
        {
            return Ok(Some(record));
        }
    }
    Ok(None)
}

impl Stream {
    /// Reads the journal, and pins its last page in memory if a power cut may have left that page
    /// unstable. For a rescued tail it reads up to `last_record`, which is known to be stable.
    pub(super) fn read<B: BlockRead>(reader: &Reader<B>, last_record: Option<u64>) -> Result<Self> {
        let (lowest, has_tail) = (last_record.map(|number| number + 1), last_record.is_some());
        let mut found = Self { lowest, has_tail, ..Self::default() };
        let (mut records, mut backups) = (Records::new(reader)?, Records::new(reader)?);
        // The block whose lead backup copy stands in for a missing last record of the next older one.
        let mut newer = None;
        for (age, &(first_seq, leb)) in
            tagged(reader.blocks(), Tag::Journal)?.iter().rev().enumerate()
        {
            yield_now();
            records.read_if(leb, |last| found.end.is_some() || last.has(CLEAN_UNMOUNT))?;
            let lowest = found.lowest;
            let wanted = |record: &FoundRecord<'_>| {
                lowest.is_none_or(|lowest| record.header.number < lowest)
            };
            let last = records.iter().rfind(wanted);
            if lowest.is_none() {
                found.judge_end(age, last, records.unreadable_at_end());
                let is_end = age == 0 && records.unreadable_at_end() == 0;
                found.unmarked_end =
                    last.filter(|last| !(is_end && last.is_recovery_marker())).map(|_| first_seq);
            }
            let Some(last) = last else {
                if newer.is_none() && backups.lead_backup(leb)?.is_some() {
                    newer = Some(leb);
                }
                continue;
            };

            let after_last = last.header.number + 1;
            if let Some(newer) = newer.filter(|_| lowest != Some(after_last)) {
                if let Some(backup) =
                    backups.lead_backup(newer)?.filter(|backup| backup.header.number == after_last)
                {
                    found.take(reader, newer, backup)?;
                }
            }
            let may_be_unstable = found.lowest.is_none()
                && last.header.has(BOUNDARY)
                && !last.header.has(CLEAN_UNMOUNT);
            if let Some(page) = last.page.filter(|_| may_be_unstable) {
                reader.open_page().start(leb, page, records.last_page());
            }
            records
                .iter()
                .rev()
                .filter(wanted)
                .try_for_each(|record| found.take(reader, leb, record))?;
            if found.starts_with_commit {
                break;
            }
            newer = Some(leb);
        }
        found.entries.reverse();
        Ok(found)
    }

    /// The last record that counts, and its body.
    pub(super) fn last_record(&self) -> Option<(RecordHeader, &[u8])> {
        self.end.map(|(header, len)| (header, &self.entries[self.entries.len() - len..]))
    }

    /// Judges a block that has the newest record, or is newer still. `age` is 0 for the newest block.
    fn judge_end(&mut self, age: usize, last: Option<FoundRecord<'_>>, unreadable_at_end: u32) {
        let is_clean = last.is_some_and(|last| last.header.has(CLEAN_UNMOUNT));
        // A power cut tears one page. More unreadable pages are damage, and may have held synced
        // records. Only erased pages follow a clean unmount, and those can be unreadable too.
        if unreadable_at_end > 1 && !is_clean {
            self.worsen(Condition::Incomplete);
        } else if age > 0 || !is_clean {
            self.worsen(Condition::Cut);
        }
    }

    fn worsen(&mut self, condition: Condition) {
        self.condition = self.condition.max(condition);
    }

    /// Takes the next older record. Bodies are added backwards, and the whole stream is reversed at the end.
    fn take<B: BlockRead>(
        &mut self,
        reader: &Reader<B>,
        leb: Leb,
        record: FoundRecord<'_>,
    ) -> Result<()> {
        let FoundRecord { header, page, body } = record;
        if self.starts_with_commit {
            return Ok(());
        }
        if body.len() > max_record_body(reader.layout()) {
            return Err(Error::Corrupt("an overlong record", Place::Journal));
        }
        if self.lowest.replace(header.number).is_some_and(|lowest| lowest != header.number + 1) {
            // What follows a gap cannot be replayed, so the state is the last one before it.
            self.worsen(Condition::Incomplete);
            self.entries.clear();
            self.blocks.clear();
            (self.end, self.records) = (None, 0);
        }
        if self.end.is_none() && !header.has(BOUNDARY) && !self.has_tail {
            let block = reader.blocks().mapping(leb).filter(|_| record.is_recovery_marker());
            self.marker_after_end = self.marker_after_end.max(block.map(|it| it.first_seq));
            return Ok(());
        }
        if page.is_none() && !body.is_empty() {
            let number = header.number;
            reader
                .blocks()
                .log(format_args!("journal record {number} is damaged; using its backup copy"));
            self.worsen(Condition::Damaged);
        }
        self.end.get_or_insert((header, body.len()));
        if self.blocks.last() != Some(&leb) {
            self.blocks.push(leb)?;
        }
        let start = self.entries.len();
        self.entries.extend_from_slice(body)?;
        self.entries[start..].reverse();
        self.records += 1;
        self.starts_with_commit = header.has(COMMIT);
        Ok(())
    }
}
