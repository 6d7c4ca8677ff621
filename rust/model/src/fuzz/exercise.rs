// SPDX-License-Identifier: GPL-2.0

//! What is done with a damaged image. Any call may fail, and the work goes on regardless.

use super::memory::Memory;
use super::sample::NOW;
use super::{Target, GEOMETRY};
use crate::control;
use glintfs_core::afs::Allocation::{self, *};
use glintfs_core::afs::{Allocate, FileType, Name, NewInode, Remap, Rename, RenameMode};
use glintfs_core::check::check;
use glintfs_core::error::Place;
use glintfs_core::units::Ino;
use glintfs_core::volume::{self, MountOptions};
use glintfs_core::{Afs, Error, Mtd, Result, Volume};
use std::collections::BTreeSet;
use std::ops::Range;

/// Goes on after errors, and keeps the first.
struct Exercise<'a> {
    fs: Volume<&'a Memory>,
    outcome: Result<()>,
}

pub(super) fn run(target: Target, chip: &Memory) -> Result<()> {
    control::take_largest_allocation();
    let outcome = volume::mount(chip, &MountOptions::default()).and_then(|fs| {
        let mut exercise = Exercise { fs, outcome: Ok(()) };
        match target {
            Target::Fsck => exercise.check(),
            // Only a read shows a rescue over what is stored.
            Target::Mount | Target::Replay if !exercise.fs.has_rescue() => exercise.write(&[]),
            Target::Mount | Target::Replay => {
                exercise.walk();
                exercise.write(&[]);
            }
            Target::Walk => {
                let entries = exercise.walk();
                exercise.write(&entries);
            }
        }
        exercise.outcome
    });
    let largest = control::take_largest_allocation();
    assert!(largest as u64 <= GEOMETRY.bytes(), "one allocation has {largest} bytes");
    if chip.take_cut_replay() {
        return Err(Error::Corrupt("what the mount logged", Place::Journal));
    }
    outcome
}

pub(super) fn run_repair(chip: &Memory, repair: impl FnOnce(&dyn Mtd) -> bool) -> bool {
    if run(Target::Fsck, chip).is_ok() || !repair(chip) {
        return false;
    }
    assert_eq!(run(Target::Fsck, chip), Ok(()), "the repair left damage");
    let used = run(Target::Walk, chip);
    assert!(!matches!(used, Err(Error::Corrupt(..))), "after the repair: {used:?}");
    true
}

/// A directory, a name in it, and what that names.
type Entry = (Ino, Vec<u8>, Ino);

impl Exercise<'_> {
    fn note<T>(&mut self, result: Result<T>) -> Option<T> {
        if let Err(error) = result {
            assert!(!error.to_string().contains('\n'));
            self.outcome = self.outcome.and(Err(error));
        }
        result.ok()
    }

    fn check(&mut self) {
        let summary = check(&self.fs, &mut |problem| assert!(!problem.to_string().contains('\n')));
        if self.note(summary).is_some_and(|summary| summary.problems > 0) {
            self.outcome = Err(Error::Corrupt("what the check reported", Place::Index));
        }
    }

    /// Reads everything, and returns the entries with parents before their children.
    fn walk(&mut self) -> Vec<Entry> {
        let (mut entries, mut seen, mut queue) = (Vec::new(), BTreeSet::new(), vec![Ino::ROOT]);
        while let Some(ino) = queue.pop() {
            let Some(inode) = self.note(self.fs.inode(ino)).filter(|_| seen.insert(ino)) else {
                continue;
            };
            let names = self.note(self.fs.xattr_names(ino)).unwrap_or_default();
            for name in names.split(|byte| *byte == 0).filter(|name| !name.is_empty()) {
                self.note(self.fs.xattr(ino, name));
            }
            let read = match inode.file_type {
                FileType::Directory => self.fs.list(ino, 0, &mut |entry| {
                    entries.push((ino, entry.name.to_vec(), entry.ino));
                    queue.push(entry.ino);
                    true
                }),
                FileType::Symlink => self.fs.read_link(ino).map(drop),
                _ => self.read(ino, inode.size),
            };
            self.note(read);
        }
        entries
    }

    fn read(&self, ino: Ino, size: u64) -> Result<()> {
        let mut from = 0;
        while let Some(region) = self.fs.region(&ino, from)? {
            assert!(region.range.end > from, "regions do not advance");
            from = region.range.end;
        }
        // The Cache copies into pages without looking, so a sink must get only what it asked for.
        for range in [0..size, 1500..2100] {
            let mut next = range.start;
            self.fs.read(&ino, range.clone(), &mut |offset, bytes| {
                assert!(offset >= next && offset + bytes.len() as u64 <= range.end);
                next = offset + bytes.len() as u64;
            })?;
        }
        Ok(())
    }

    /// Changes and then removes what `entries` name, among commits and collection.
    fn write(&mut self, entries: &[Entry]) {
        if self.note(self.fs.make_writable()).is_none() {
            return;
        }
        let (new, to) =
            (NewInode::plain(FileType::Regular, 0o644), Name { dir: Ino::ROOT, name: b"new" });
        if let Some(inode) = self.note(self.fs.create(to, &new, NOW)) {
            let bytes: Vec<u8> = (0..30_000u32).map(|at| (at * at / 7) as u8).collect();
            self.note(self.fs.write(&inode.ino, 0, &bytes));
        }
        for (index, (dir, name, ino)) in entries.iter().enumerate().rev() {
            self.change(Name { dir: *dir, name }, *ino, index);
        }
        self.note(self.fs.commit());
        self.note(self.fs.collect());
        control::advance_clock(10_000);
        let steps = (0..10_000).take_while(|_| self.note(self.fs.background_step()) == Some(true));
        assert!(steps.count() < 10_000, "the background never rests");
        self.fs.usage();
        self.note(self.fs.make_read_only());
    }

    fn allocate(&mut self, ino: Ino, what: Allocation, range: Range<u64>) {
        self.note(self.fs.allocate(&ino, &Allocate { what, range, keep_size: true, now: NOW }));
    }

    fn change(&mut self, from: Name<'_>, ino: Ino, index: usize) {
        let Some(inode) = self.note(self.fs.inode(ino)) else { return };
        if inode.file_type == FileType::Regular {
            self.note(self.fs.write(&ino, 1000, b"overwritten"));
            if inode.size > 4096 {
                let (source, target, range, now) = (&ino, &ino, 0..4096, Some(NOW));
                self.note(self.fs.remap(&Remap { source, range, target, offset: 8192, now }));
                let what = [Collapse, Insert, Unshare][index % 3];
                self.allocate(ino, what, 4096..8192);
            }
            self.allocate(ino, [Zero, Punch, Reserve][index % 3], 1900..4500);
            self.note(self.fs.truncate(&ino, 3000));
        }
        let to = Name { dir: Ino::ROOT, name: b"moved" };
        let rename = Rename { from, to, mode: RenameMode::NoReplace, source: &ino, target: None };
        let name = if self.note(self.fs.rename(&rename, NOW)).is_some() { to } else { from };
        self.note(match inode.file_type {
            FileType::Directory => self.fs.rmdir(name, NOW),
            _ => self.fs.unlink(name, NOW),
        });
        if self.fs.inode(ino).is_ok_and(|inode| inode.links == 0) {
            self.note(self.fs.delete(&ino));
        }
    }
}
