// SPDX-License-Identifier: GPL-2.0

//! The journal's entries, from every block that still has some.
//!
//! Collection frees old blocks, so the history has gaps, and a gap may have held a deletion. Only
//! the last *run* of records, which reaches the present, is known to be whole. A large transaction logs
//! none of its changes, so it counts as a gap too.

use anyhow::{Context, Result};
use glintfs_core::ebm::Ebm;
use glintfs_core::format::record::{RecordHeader, BOUNDARY, COMMIT};
use glintfs_core::format::{CommitPoint, Decoder, Extent, Kind, LifetimeStats, Tag};
use glintfs_core::store::{Entry, Reader};
use glintfs_core::units::Leb;
use glintfs_core::Mtd;
use std::collections::BTreeSet;

/// The entries of one transaction that took effect.
struct Transaction {
    bytes: Vec<u8>,
    is_recent: bool,
    /// It is a commit that follows an abort, as that of a large transaction does.
    hides_changes: bool,
}

pub struct Records {
    transactions: Vec<Transaction>,
    /// The commit to start from, and the first transaction after it.
    pub commit: CommitPoint,
    after_commit: usize,
    pub last_commit_number: u64,
    pub has_gap_since_commit: bool,
    /// The blocks that hold that commit and all that followed it.
    pub blocks_since_commit: BTreeSet<Leb>,
    /// Those of the journal and the cold ones.
    pub blocks: Vec<Leb>,
    /// The last record that is a transaction boundary.
    pub end: Option<(RecordHeader, Vec<u8>)>,
    /// What the cold blocks list.
    pub moved: Vec<Extent>,
}

struct Record {
    leb: Leb,
    header: RecordHeader,
    body: Vec<u8>,
    /// It is the backup copy that starts its block.
    is_lead: bool,
}

fn entries(bytes: &[u8]) -> impl Iterator<Item = Entry<'_>> {
    let mut reader = Decoder(bytes);
    std::iter::from_fn(move || Entry::decode(&mut reader))
}

/// The transactions in a run that took effect. After a gap it may start in the middle of an entry.
fn transactions_in(run: &[u8], is_recent: bool) -> Vec<Transaction> {
    let ends_well = |start: &usize| {
        let mut reader = Decoder(&run[*start..]);
        while !reader.is_empty() && Entry::decode(&mut reader).is_some() {}
        reader.is_empty()
    };
    let start = (0..run.len().min(Entry::MAX_SIZE)).find(ends_well).unwrap_or(0);
    let (mut reader, mut from, mut transactions) = (Decoder(&run[start..]), start, Vec::new());
    let mut follows_abort = false;
    while let Some(entry) = Entry::decode(&mut reader) {
        let at = run.len() - reader.0.len();
        if entry == Entry::End && (from > start || start == 0) {
            let bytes = run[from..at].to_vec();
            let hides_changes = follows_abort && commit_in(&bytes).is_some();
            transactions.push(Transaction { bytes, is_recent, hides_changes });
        }
        if matches!(entry, Entry::End | Entry::Abort) {
            (from, follows_abort) = (at, entry == Entry::Abort);
        }
    }
    transactions
}

fn records_of(reader: &Reader<Ebm<&dyn Mtd>>, leb: Leb) -> Result<Vec<Record>> {
    let mut records = Vec::new();
    reader.each_record(leb, &mut |header, body, is_lead| {
        records.push(Record { leb, header, body: body.into(), is_lead })
    })?;
    Ok(records)
}

fn commit_in(bytes: &[u8]) -> Option<CommitPoint> {
    entries(bytes)
        .filter_map(|entry| if let Entry::Commit(record) = entry { Some(record) } else { None })
        .last()
}

impl Records {
    pub fn read(reader: &Reader<Ebm<&dyn Mtd>>) -> Result<Self> {
        let (mut records, mut moved, mut in_index) = (Vec::<Record>::new(), Vec::new(), Vec::new());
        let (mut blocks, mut journal_blocks) = (Vec::new(), Vec::new());
        for &(leb, mapping) in reader.blocks().mapped_blocks()?.iter() {
            let found = records_of(reader, leb)?;
            let own: Vec<u8> =
                found.iter().filter(|it| !it.is_lead).flat_map(|it| it.body.clone()).collect();
            blocks.extend((mapping.tag != Tag::Index).then_some(leb));
            match mapping.tag {
                Tag::Index => in_index.extend(commit_in(&own).map(|record| (leb, record))),
                Tag::Cold => moved.extend(entries(&own).filter_map(|entry| match entry {
                    Entry::Put(key, value) if key.kind == Kind::Data => Extent::decode(key, value),
                    _ => None,
                })),
                Tag::Journal => {
                    journal_blocks.push(leb);
                    for record in found {
                        // A later block overrides what a power cut left in an earlier one.
                        records.truncate(
                            records.partition_point(|old| old.header.number < record.header.number),
                        );
                        records.push(record);
                    }
                }
            }
        }
        records.truncate(
            records
                .iter()
                .rposition(|record| record.header.has(BOUNDARY))
                .map_or(0, |last| last + 1),
        );

        let runs: Vec<_> =
            records.chunk_by(|a, b| a.header.number + 1 == b.header.number).collect();
        let mut transactions = Vec::new();
        for (index, run) in runs.iter().enumerate() {
            let bytes: Vec<u8> = run.iter().flat_map(|record| record.body.clone()).collect();
            transactions.extend(transactions_in(&bytes, index + 1 == runs.len()));
        }
        let last_large = transactions.iter().rposition(|txn| txn.hides_changes).unwrap_or(0);
        transactions[..last_large].iter_mut().for_each(|txn| txn.is_recent = false);
        let logged = transactions
            .iter()
            .enumerate()
            .rev()
            .find_map(|(index, it)| Some((index, commit_in(&it.bytes)?)));
        let indexed = in_index.iter().map(|it| it.1).max_by_key(|it| it.number);
        let is_whole = logged.is_some_and(|(index, _)| transactions[index].is_recent);
        let first_recent = transactions.partition_point(|txn| !txn.is_recent);
        let (after_commit, commit) = match (logged, indexed) {
            (Some((index, record)), _)
                if is_whole || indexed.is_none_or(|it| it.number <= record.number) =>
            {
                (index + 1, record)
            }
            _ => (
                first_recent,
                indexed.context("no commit is left, so there is nothing to start from")?,
            ),
        };

        // The record's own block may be the one before that of its backup copy.
        let commit_record = records.iter().rposition(|it| it.header.has(COMMIT));
        let first_block = commit_record.map(|at| &records[at]).and_then(|record| {
            let block = journal_blocks.iter().position(|leb| *leb == record.leb)?;
            Some(block.saturating_sub(record.is_lead.into()))
        });
        Ok(Self {
            transactions,
            commit,
            after_commit,
            last_commit_number: commit.number.max(indexed.map_or(0, |it| it.number)),
            has_gap_since_commit: !is_whole,
            blocks_since_commit: journal_blocks
                .split_off(first_block.unwrap_or(0))
                .into_iter()
                .chain(in_index.iter().filter(|it| it.1 == commit && !is_whole).map(|it| it.0))
                .collect(),
            blocks,
            end: records.pop().map(|record| (record.header, record.body)),
            moved,
        })
    }

    pub fn all(&self) -> impl Iterator<Item = Entry<'_>> {
        self.transactions.iter().flat_map(|txn| entries(&txn.bytes))
    }

    /// Those of the last run.
    pub fn recent(&self) -> impl Iterator<Item = Entry<'_>> {
        self.transactions.iter().filter(|txn| txn.is_recent).flat_map(|txn| entries(&txn.bytes))
    }

    pub fn since_commit(&self) -> impl Iterator<Item = Entry<'_>> {
        self.transactions[self.after_commit..].iter().flat_map(|txn| entries(&txn.bytes))
    }

    /// Those of the commit's own transaction.
    pub fn of_commit(&self) -> impl Iterator<Item = Entry<'_>> {
        let txn = self.after_commit.checked_sub(1).map(|index| &self.transactions[index].bytes);
        txn.filter(|bytes| commit_in(bytes) == Some(self.commit))
            .into_iter()
            .flat_map(|bytes| entries(bytes))
    }

    pub fn stats(&self) -> LifetimeStats {
        let tallies = self.all().filter_map(|entry| {
            if let Entry::LifetimeStats(stats) = entry {
                Some(stats)
            } else {
                None
            }
        });
        tallies.last().unwrap_or_default()
    }
}
