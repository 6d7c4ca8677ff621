// SPDX-License-Identifier: GPL-2.0

//! The journal's entries, from every block that still has some.
//!
//! Collection frees old blocks, so the history has gaps, and a gap may have held a deletion. Only
//! the last *run* of frames, which reaches the present, is known to be whole. A large group logs
//! none of its changes, so it counts as a gap too.

use anyhow::{Context, Result};
use glintfs_core::ebm::Ebm;
use glintfs_core::format::frame::{Label, COMMIT, SETTLED};
use glintfs_core::format::{CommitRecord, Entry, Extent, Kind, Reader, Tag, Tally};
use glintfs_core::journal::Journal;
use glintfs_core::units::Leb;
use glintfs_core::Mtd;
use std::collections::BTreeSet;

/// The entries of one group that took effect.
struct Group {
    bytes: Vec<u8>,
    is_recent: bool,
    /// It is a commit that follows an abort, as that of a large group does.
    hides_changes: bool,
}

pub struct Records {
    groups: Vec<Group>,
    /// The commit to start from, and the first group after it.
    pub commit: CommitRecord,
    after_commit: usize,
    pub last_commit_number: u64,
    pub has_gap_since_commit: bool,
    /// The blocks that hold that commit and all that followed it.
    pub blocks_since_commit: BTreeSet<Leb>,
    /// Those of the journal and the cold ones.
    pub blocks: Vec<Leb>,
    /// The last settled frame.
    pub end: Option<(Label, Vec<u8>)>,
    /// What the cold blocks list.
    pub moved: Vec<Extent>,
}

struct Frame {
    leb: Leb,
    label: Label,
    body: Vec<u8>,
}

fn entries(bytes: &[u8]) -> impl Iterator<Item = Entry<'_>> {
    let mut reader = Reader(bytes);
    std::iter::from_fn(move || Entry::decode(&mut reader))
}

/// The groups in a run that took effect. After a gap it may start in the middle of an entry.
fn groups_in(run: &[u8], is_recent: bool) -> Vec<Group> {
    let ends_well = |start: &usize| {
        let mut reader = Reader(&run[*start..]);
        while !reader.is_empty() && Entry::decode(&mut reader).is_some() {}
        reader.is_empty()
    };
    let start = (0..run.len().min(Entry::MAX_SIZE)).find(ends_well).unwrap_or(0);
    let (mut reader, mut from, mut groups) = (Reader(&run[start..]), start, Vec::new());
    let mut follows_abort = false;
    while let Some(entry) = Entry::decode(&mut reader) {
        let at = run.len() - reader.0.len();
        if entry == Entry::End && (from > start || start == 0) {
            let bytes = run[from..at].to_vec();
            let hides_changes = follows_abort && commit_in(&bytes).is_some();
            groups.push(Group { bytes, is_recent, hides_changes });
        }
        if matches!(entry, Entry::End | Entry::Abort) {
            (from, follows_abort) = (at, entry == Entry::Abort);
        }
    }
    groups
}

fn frames_of(journal: &Journal<Ebm<&dyn Mtd>>, leb: Leb) -> Result<Vec<(Frame, bool)>> {
    let mut frames = Vec::new();
    journal.frames(leb, &mut |label, body, is_echo| {
        frames.push((Frame { leb, label, body: body.into() }, is_echo))
    })?;
    Ok(frames)
}

fn commit_in(bytes: &[u8]) -> Option<CommitRecord> {
    entries(bytes)
        .filter_map(|entry| if let Entry::Commit(record) = entry { Some(record) } else { None })
        .last()
}

impl Records {
    pub fn read(journal: &Journal<Ebm<&dyn Mtd>>) -> Result<Self> {
        let (mut frames, mut moved, mut in_index) = (Vec::<Frame>::new(), Vec::new(), Vec::new());
        let (mut blocks, mut journal_blocks) = (Vec::new(), Vec::new());
        for &(leb, mapping) in journal.blocks().mapped_blocks()?.iter() {
            let found = frames_of(journal, leb)?;
            let own: Vec<u8> =
                found.iter().filter(|it| !it.1).flat_map(|it| it.0.body.clone()).collect();
            blocks.extend((mapping.tag != Tag::Index).then_some(leb));
            match mapping.tag {
                Tag::Index => in_index.extend(commit_in(&own).map(|record| (leb, record))),
                Tag::Cold => moved.extend(entries(&own).filter_map(|entry| match entry {
                    Entry::Put(key, value) if key.kind == Kind::Data => Extent::decode(key, value),
                    _ => None,
                })),
                Tag::Journal => {
                    journal_blocks.push(leb);
                    for (frame, _) in found {
                        // A later block overrides what a power cut left in an earlier one.
                        frames.truncate(
                            frames.partition_point(|old| old.label.number < frame.label.number),
                        );
                        frames.push(frame);
                    }
                }
            }
        }
        frames.truncate(
            frames.iter().rposition(|frame| frame.label.has(SETTLED)).map_or(0, |last| last + 1),
        );

        let runs: Vec<_> = frames.chunk_by(|a, b| a.label.number + 1 == b.label.number).collect();
        let mut groups = Vec::new();
        for (index, run) in runs.iter().enumerate() {
            let bytes: Vec<u8> = run.iter().flat_map(|frame| frame.body.clone()).collect();
            groups.extend(groups_in(&bytes, index + 1 == runs.len()));
        }
        let last_large = groups.iter().rposition(|group| group.hides_changes).unwrap_or(0);
        groups[..last_large].iter_mut().for_each(|group| group.is_recent = false);
        let logged = groups
            .iter()
            .enumerate()
            .rev()
            .find_map(|(index, it)| Some((index, commit_in(&it.bytes)?)));
        let indexed = in_index.iter().map(|it| it.1).max_by_key(|it| it.number);
        let is_whole = logged.is_some_and(|(index, _)| groups[index].is_recent);
        let first_recent = groups.partition_point(|group| !group.is_recent);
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

        // The frame's own block may be the one before that of its echo.
        let commit_frame = frames.iter().rposition(|it| it.label.has(COMMIT));
        let first_block = commit_frame
            .and_then(|at| journal_blocks.iter().position(|leb| *leb == frames[at].leb));
        Ok(Self {
            groups,
            commit,
            after_commit,
            last_commit_number: commit.number.max(indexed.map_or(0, |it| it.number)),
            has_gap_since_commit: !is_whole,
            blocks_since_commit: journal_blocks
                .split_off(first_block.unwrap_or(0).saturating_sub(1))
                .into_iter()
                .chain(in_index.iter().filter(|it| it.1 == commit && !is_whole).map(|it| it.0))
                .collect(),
            blocks,
            end: frames.pop().map(|frame| (frame.label, frame.body)),
            moved,
        })
    }

    pub fn all(&self) -> impl Iterator<Item = Entry<'_>> {
        self.groups.iter().flat_map(|group| entries(&group.bytes))
    }

    /// Those of the last run.
    pub fn recent(&self) -> impl Iterator<Item = Entry<'_>> {
        self.groups.iter().filter(|group| group.is_recent).flat_map(|group| entries(&group.bytes))
    }

    pub fn since_commit(&self) -> impl Iterator<Item = Entry<'_>> {
        self.groups[self.after_commit..].iter().flat_map(|group| entries(&group.bytes))
    }

    /// Those of the commit's own group.
    pub fn of_commit(&self) -> impl Iterator<Item = Entry<'_>> {
        let group = self.after_commit.checked_sub(1).map(|index| &self.groups[index].bytes);
        group
            .filter(|bytes| commit_in(bytes) == Some(self.commit))
            .into_iter()
            .flat_map(|bytes| entries(bytes))
    }

    pub fn tally(&self) -> Tally {
        let tallies =
            self.all().filter_map(
                |entry| if let Entry::Tally(tally) = entry { Some(tally) } else { None },
            );
        tallies.last().unwrap_or_default()
    }
}
