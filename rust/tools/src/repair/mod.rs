// SPDX-License-Identifier: GPL-2.0

//! Repair: all the items are gathered in memory, made to agree, and stored as a new index with one
//! commit. Nothing that the old state needs is touched before that is durable.
//!
//! - `items`: the items in a map.
//! - `records`: the journal, as far back as its blocks are still there.
//! - `restore`: what the records can tell of the keys that the index has lost.
//! - `inodes`, `content`, `names`: making the items agree.

mod content;
mod inodes;
mod items;
mod names;
mod records;
mod restore;
#[cfg(test)]
mod tests;

use crate::output::printable;
use anyhow::{bail, Context, Result};
use glintfs_core::ebm::{self, Blocks, Ebm};
use glintfs_core::error::Refusal;
use glintfs_core::ffs::Positions;
use glintfs_core::format::{Entry, Extent, Key};
use glintfs_core::index::Remains;
use glintfs_core::journal::{Inheritance, Journal};
use glintfs_core::units::{Ino, Leb};
use glintfs_core::{volume, Error, Mtd};
use items::Items;
use records::Records;
use std::collections::{BTreeMap, BTreeSet};

/// A repair under way.
struct Repair<'a> {
    journal: &'a Journal<Ebm<&'a dyn Mtd>>,
    positions: Positions,
    items: Items,
    /// The keys that the index has lost: each from the first to before the second, if any.
    gaps: Vec<(Key, Option<Key>)>,
    last_ino: Ino,
    /// What there is to say of each inode, once it has a path.
    notes: BTreeMap<Ino, BTreeSet<String>>,
}

impl Repair<'_> {
    fn note(&mut self, ino: Ino, what: impl Into<String>) {
        self.notes.entry(ino).or_default().insert(what.into());
    }

    fn is_lost(&self, key: Key) -> bool {
        self.gaps.iter().any(|(from, until)| *from <= key && until.is_none_or(|until| key < until))
    }

    fn is_readable(&self, extent: &Extent) -> Result<bool> {
        match self.journal.read_extent(extent, &mut |_, _| ()) {
            Err(Error::Unreadable | Error::Corrupt(..)) => Ok(false),
            read => Ok(read.map(|()| true)?),
        }
    }

    /// Takes in the last commit and all that followed it. Returns the blocks that those are in.
    fn gather(&mut self, records: &Records) -> Result<BTreeSet<Leb>> {
        let mut needed = records.blocks_since_commit.clone();
        self.journal.salvage(records.commit.root, &mut |remains| match remains {
            Remains::Node(at) => needed.extend(at.lebs),
            Remains::Item(key, value) => self.items.put(key, value),
            Remains::Gap(from, until) => self.gaps.push((from, until)),
        })?;
        needed.extend(self.items.all_extents().filter_map(|it| Some(it.address()?.leb)));
        records.since_commit().for_each(|entry| self.items.apply(&entry));
        let numbers = records.all().filter_map(|entry| match entry {
            Entry::Put(key, _) => Some(key.object),
            Entry::Take(object) => Some(object),
            _ => None,
        });
        let highest = numbers.chain(self.items.objects()).filter(|ino| *ino < Ino::LAST).max();
        self.last_ino = self.last_ino.max(highest.unwrap_or(Ino::ROOT));
        Ok(needed)
    }
}

/// Repairs the volume on `flash`, and says what that changed.
pub fn repair(flash: &dyn Mtd) -> Result<Vec<String>> {
    let ebm = volume::attach(flash, ebm::Limits::default())?;
    let superblock = *ebm.superblock();
    if superblock.features.read_only != 0 {
        bail!(Error::from(Refusal::WriteFeatures(superblock.features.read_only)));
    }
    let mut said = Vec::new();
    if ebm.survey_reserve()? > 0 {
        said.push("what safe sync saved at the last panic is dropped".to_owned());
        ebm.void_reserve();
    }
    let journal = &Journal::for_repair(ebm)?;
    let records = Records::read(journal)?;
    if records.has_gap_since_commit {
        said.push("a part of the journal is lost, and with it the changes that it held".into());
    }

    let (items, gaps, notes) = Default::default();
    let (positions, last_ino) = (Positions::new(superblock.secret), records.commit.totals.last_ino);
    let mut repair = Repair { journal, positions, items, gaps, last_ino, notes };
    let needed = repair.gather(&records)?;
    repair.restore(&records)?;
    repair.mend_inodes();
    repair.mend_content()?;
    let paths = repair.mend_names()?;

    let old = Inheritance {
        end: records.end.as_ref().map(|(label, body)| (*label, &body[..])),
        commits: records.last_commit_number,
        last_ino: repair.last_ino,
        tally: records.tally(),
        is_needed: &|leb| needed.contains(&leb),
    };
    match journal.rebuild(&mut repair.items.iter(), &old) {
        Err(Error::NoSpace) => {
            bail!("there is no room for a new index; glintfs extract can save the files")
        }
        rebuilt => rebuilt.context("cannot write the new index")?,
    }
    for (ino, notes) in &repair.notes {
        let path = paths.get(ino).map_or_else(|| format!("inode {ino}"), |path| printable(path));
        said.extend(notes.iter().map(|note| format!("{path}: {note}")));
    }
    Ok(said)
}
