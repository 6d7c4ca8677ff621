// SPDX-License-Identifier: GPL-2.0

//! Filling the index's gaps from the records.
//!
//! An old record does not show that its file still exists. So an inode comes back only with a
//! *witness*: a record in the last run, a name that survives, a block whose live bytes add up only
//! with its extents, or a witnessed inode that it is a directory above.

use super::items::{Items, WHOLE};
use super::records::Records;
use super::Repair;
use anyhow::Result;
use glintfs_core::afs::{FileType, Inode, BLOCK};
use glintfs_core::format::{Entry, Extent, Key, Kind, Payload};
use glintfs_core::journal::live_bytes_of;
use glintfs_core::units::{Ino, Leb};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// The items that all the records leave, and those that the last run leaves.
struct Recorded {
    all: Items,
    recent: Items,
}

fn lost(object: Ino, range: Range<u64>) -> Extent {
    Extent { ino: object, range, payload: Payload::Lost, stamp: 0 }
}

/// The objects with extents in a block whose live bytes, as the commit has them, are just those.
fn objects_that_add_up(recorded: &Items, records: &Records) -> Result<BTreeSet<Ino>> {
    let mut by_block: BTreeMap<Leb, Vec<Extent>> = BTreeMap::new();
    for extent in recorded.all_extents() {
        extent.address().inspect(|at| by_block.entry(at.leb).or_default().push(extent.clone()));
    }
    let mut objects = BTreeSet::new();
    for entry in records.of_commit() {
        let Entry::Uses(first, count, used) = entry else { continue };
        for (_, extents) in by_block.range(first..Leb(first.0.saturating_add(count))) {
            if !used.nodes && live_bytes_of(extents)? == u64::from(used.live) {
                objects.extend(extents.iter().map(|extent| extent.ino));
            }
        }
    }
    Ok(objects)
}

impl Repair<'_> {
    pub(super) fn restore(&mut self, records: &Records) -> Result<()> {
        if self.gaps.is_empty() {
            return Ok(());
        }
        let mut recorded = Recorded { all: Items::default(), recent: Items::default() };
        records.all().for_each(|entry| recorded.all.apply(&entry));
        records.recent().for_each(|entry| recorded.recent.apply(&entry));

        let alive = self.witnessed(&recorded, records)?;
        for (key, value) in recorded.all.iter() {
            let is_wanted = alive.contains(&key.object) || key == Key::SETTINGS;
            if is_wanted && !matches!(key.kind, Kind::Data | Kind::Link) && self.is_missing(key) {
                self.items.put(key, value);
                if key.kind == Kind::Inode && recorded.recent.get(key).is_none() {
                    self.note(
                        key.object,
                        "restored from old records, which may lack its last changes",
                    );
                }
            }
        }
        self.restore_names(&recorded);
        let files = self.items.inodes().into_iter().filter(|it| it.file_type == FileType::Regular);
        let mut frozen = BTreeSet::new();
        for file in files {
            let shares = self.items.shares(file.ino);
            frozen
                .extend(shares.iter().map(|share| (share.object, share.offset, share.shown().end)));
            self.restore_file(&file, &recorded, records)?;
        }
        for (object, start, end) in frozen {
            for window in self.lost_windows(object, Kind::Data, start..end) {
                self.restore_extents(object, &window, &recorded, records)?;
                // A share is whole blocks, so the end of a file leaves a part of one unwritten.
                let is_end = |hole: &Range<u64>| hole.end == end && hole.end - hole.start < BLOCK;
                let holes =
                    self.items.holes(object, &window).into_iter().filter(|hole| !is_end(hole));
                holes.for_each(|hole| self.items.place(&lost(object, hole)));
            }
        }
        Ok(())
    }

    fn is_missing(&self, key: Key) -> bool {
        self.is_lost(key) && self.items.get(key).is_none()
    }

    fn witnessed(&self, recorded: &Recorded, records: &Records) -> Result<BTreeSet<Ino>> {
        let adding_up = objects_that_add_up(&recorded.all, records)?;
        let is_booked = |inode: &Inode| adding_up.contains(&inode.content);
        let booked = recorded.all.inodes().into_iter().filter(is_booked);
        let inodes = self.items.inodes().into_iter().chain(recorded.recent.inodes()).chain(booked);
        let named = self.items.links().chain(recorded.recent.links()).map(|(_, link)| link.ino);
        let mut due: Vec<_> =
            inodes.map(|inode| inode.ino).chain(named).chain([Ino::ROOT]).collect();

        let mut parents: BTreeMap<Ino, Vec<Ino>> = BTreeMap::new();
        for (key, link) in
            recorded.all.links().filter(|(key, _)| self.is_missing(*key)).chain(self.items.links())
        {
            parents.entry(link.ino).or_default().push(key.object);
        }
        let mut alive = BTreeSet::new();
        while let Some(ino) = due.pop() {
            if alive.insert(ino) {
                due.extend(parents.remove(&ino).unwrap_or_default());
            }
        }
        Ok(alive)
    }

    /// Gives inodes back the names that they lack, the surest first.
    fn restore_names(&mut self, recorded: &Recorded) {
        let wanted = |inode: Inode| {
            (
                inode.ino,
                if inode.file_type == FileType::Directory {
                    inode.links.min(1)
                } else {
                    inode.links
                },
            )
        };
        let mut lacking: BTreeMap<Ino, u32> = self.items.inodes().into_iter().map(wanted).collect();
        let mut take = |ino| {
            lacking
                .get_mut(&ino)
                .is_some_and(|count| std::mem::replace(count, count.saturating_sub(1)) > 0)
        };
        self.items.links().for_each(|(_, link)| _ = take(link.ino));
        for (key, link) in recorded.recent.links().chain(recorded.all.links()) {
            if self.is_missing(key) && self.items.inode(key.object).is_some() && take(link.ino) {
                self.items.put(key, &link.encode());
            }
        }
    }

    /// The parts of a range in which an object may have had items that are keyed by their end.
    fn lost_windows(&self, object: Ino, kind: Kind, range: Range<u64>) -> Vec<Range<u64>> {
        let (first, last) = Key::span(object, kind, 0..=u64::MAX).into_inner();
        let window = |&(from, until): &(Key, Option<Key>)| {
            let end = until.filter(|until| *until <= last).map_or(u64::MAX, |until| until.offset);
            // The first that is lost may start anywhere after the last that is not.
            let before = self
                .items
                .of(object, kind)
                .map(|(key, _)| key)
                .take_while(|key| *key < from)
                .last();
            let window = before.map_or(0, |key| key.offset).max(range.start)..end.min(range.end);
            (from <= last && until.is_none_or(|until| until > first) && !window.is_empty())
                .then_some(window)
        };
        self.gaps.iter().filter_map(window).collect()
    }

    /// If what is found is not just as much as the inode says, no hole can be trusted to be one.
    fn restore_file(&mut self, file: &Inode, recorded: &Recorded, records: &Records) -> Result<()> {
        let (object, mut holes) = (file.content, Vec::new());
        let windows = self.lost_windows(object, Kind::Data, 0..file.size);
        for window in &windows {
            holes.extend(self.items.holes(object, window));
            self.restore_extents(object, window, recorded, records)?;
        }
        let shared: Vec<_> = self
            .items
            .shares(file.ino)
            .iter()
            .filter_map(|it| it.within(&(0..file.shares_end)))
            .map(|it| it.range)
            .collect();
        let own = self.items.extents(object, &WHOLE).into_iter().map(|extent| extent.range);
        let found: u64 = own.chain(shared.clone()).map(|range| range.end - range.start).sum();
        if found > file.allocated {
            holes.iter().for_each(|hole| self.items.punch(object, hole));
        }
        let windows =
            windows.into_iter().chain(self.lost_windows(file.ino, Kind::Share, 0..file.shares_end));
        for window in windows.filter(|_| found != file.allocated) {
            for part in super::items::holes(&window, shared.clone()) {
                self.items
                    .holes(object, &part)
                    .into_iter()
                    .for_each(|hole| self.items.place(&lost(object, hole)));
            }
        }
        Ok(())
    }

    /// Fills the holes of a window with each version that is the newest, or the only one left.
    fn restore_extents(
        &mut self,
        object: Ino,
        window: &Range<u64>,
        recorded: &Recorded,
        records: &Records,
    ) -> Result<()> {
        let mut versions = Items::default();
        let moved =
            records.moved.iter().filter(|it| it.ino == object).filter_map(|it| it.within(window));
        for extent in moved.chain(recorded.all.extents(object, window)) {
            if !self.is_readable(&extent)? {
                continue;
            }
            let others = versions.extents(object, &extent.range);
            versions.place(&extent);
            for other in others
                .into_iter()
                .filter(|other| extent.within(&other.range).as_ref() != Some(other))
            {
                versions.place(&lost(object, other.range));
            }
        }
        recorded.recent.extents(object, window).iter().for_each(|extent| versions.place(extent));
        for hole in self.items.holes(object, window) {
            versions.extents(object, &hole).iter().for_each(|extent| self.items.place(extent));
        }
        Ok(())
    }
}
