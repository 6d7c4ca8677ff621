// SPDX-License-Identifier: GPL-2.0

//! Clones: what they cost in flash, space and memory. The explorer checks what they show.

use crate::common::{geometry, name, Rig};
use glintfs_core::afs::{Allocation, Change, Remap, Run, Time, Times};
use glintfs_core::units::{Geometry, Ino};
use glintfs_core::{Afs, Error};
use glintfs_model::aging::text;
use glintfs_model::control;
use glintfs_model::random::Random;
use glintfs_model::store::Files;

const CHIP: Geometry = geometry(2048, 128, 2048);
const SMALL: Geometry = geometry(2048, 128, 128);
const PAGE: usize = 4096;

fn noise(seed: u64, len: usize) -> Vec<u8> {
    Random::new(seed).bytes(len)
}

fn pages_read(rig: &mut Rig, work: impl FnOnce(&Rig)) -> u64 {
    rig.fs.commit().unwrap();
    rig.remount();
    let before = rig.chip.counts().pages_read;
    work(rig);
    rig.chip.counts().pages_read - before
}

/// Whether all that files took has come back, but for the index's rounding.
#[track_caller]
fn assert_empty(rig: &Rig, geometry: Geometry) {
    rig.fs.commit().unwrap();
    let (free, at_first) = (rig.fs.usage().free, Rig::new(geometry).fs.usage().free);
    assert!(free + 1024 >= at_first, "{free} of {at_first}");
    rig.assert_sound();
}

#[test]
fn a_clone_can_replace_a_clone_of_any_length() {
    let rig = Rig::new(SMALL);
    let sizes = [100, PAGE, 3 * PAGE + 1, 40 * PAGE];
    let sources = sizes.map(|size| rig.put(&size.to_string(), &noise(size as u64, size)));
    let target = rig.create("target");
    for [first, second] in (0..4).flat_map(|first| (0..4).map(move |second| [first, second])) {
        for (source, size) in [first, second].map(|it| (&sources[it], sizes[it])) {
            let request =
                Remap { source, range: 0..size as u64, target: &target, offset: 0, now: None };
            rig.fs.remap_over(&request).unwrap();
            rig.assert_holds("target", &noise(size as u64, size));
        }
    }
    rig.assert_sound();
}

#[test]
fn a_change_that_would_leave_an_inode_unreadable_is_refused() {
    let rig = Rig::new(SMALL);
    let ino = rig.put("file", b"content");
    let times = Some(Times::all(Time { seconds: 0, nanos: 1_000_000_000 }));
    let refused = rig.fs.change(&ino, &Change { times, ..Change::default() });
    assert!(matches!(refused, Err(Error::Corrupt(..))), "{refused:?}");
    rig.assert_holds("file", b"content");
}

#[test]
fn a_clone_of_64_mib_programs_two_pages_at_most() {
    let (rig, bytes) = (Rig::new(CHIP), noise(1, 64 << 20));
    let source = rig.put("source", &bytes);
    rig.fs.commit().unwrap();
    let (programs, free) = (rig.chip.counts().programs, rig.fs.usage().free);
    rig.try_clone(source, "clone").unwrap();
    rig.fs.sync().unwrap();
    assert!(rig.chip.counts().programs - programs <= 2);
    rig.fs.commit().unwrap();
    assert!(free - rig.fs.usage().free < 1024);
    rig.remove("source");
    rig.assert_holds("clone", &bytes);
}

#[test]
fn depth_costs_nothing() {
    let (mut rig, bytes) = (Rig::new(SMALL), noise(2, 1 << 20));
    let mut last = rig.put("0", &bytes);
    for depth in 1..=1000 {
        last = rig.try_clone(last, &depth.to_string()).unwrap();
    }
    let shallow = pages_read(&mut rig, |rig| rig.assert_holds("1", &bytes));
    let deep = pages_read(&mut rig, |rig| rig.assert_holds("1000", &bytes));
    assert!(deep <= shallow + 4, "{deep} pages, and {shallow} at depth 1");
    (0..=1000).for_each(|depth| rig.remove(&depth.to_string()));
    assert_empty(&rig, SMALL);
}

#[test]
fn space_comes_back_with_the_last_user_of_a_range() {
    let (rig, bytes) = (Rig::new(SMALL), noise(3, 4 << 20));
    let source = rig.put("source", &bytes);
    let (clone, shared) = (rig.try_clone(source, "clone").unwrap(), rig.fs.usage().free);
    let freed_mib = || (rig.fs.usage().free + (1 << 19) - shared) >> 20;
    rig.fs.truncate(&source, 1 << 20).unwrap();
    assert_eq!(freed_mib(), 0);
    rig.allocate(clone, Allocation::Punch, 0..3 << 20).unwrap();
    assert_eq!(freed_mib(), 2);
    rig.remove("source");
    assert_eq!(freed_mib(), 3);
    assert!(rig.read(clone, 3 << 20..4 << 20).unwrap() == bytes[3 << 20..]);
    rig.remove("clone");
    assert_empty(&rig, SMALL);
}

#[test]
fn collection_moves_a_shared_extent_once() {
    let moved = |clones| {
        let rig = Rig::new(SMALL);
        let (kept, dead) = (rig.create("kept"), rig.create("dead"));
        for piece in 0..64 {
            for ino in [kept, dead] {
                rig.fs.write(&ino, piece << 15, &noise(piece, 1 << 15)).unwrap();
            }
        }
        (0..clones).for_each(|clone| _ = rig.try_clone(kept, &clone.to_string()).unwrap());
        rig.remove("dead");
        rig.fs.commit().unwrap();
        while rig.fs.collect().unwrap() {}
        rig.assert_sound();
        rig.fs.health().lifetime.collected_bytes
    };
    assert!(moved(0) > 1 << 20);
    assert_eq!(moved(20), moved(0));
}

#[test]
fn a_database_that_is_cloned_every_hour_neither_slows_down_nor_leaks() {
    let (mut rig, random) = (Rig::new(SMALL), &mut Random::new(4));
    let mut content = noise(5, 2 << 20);
    let (database, mut days) = (rig.put("database", &content), Vec::new());
    rig.try_clone(database, "backup").unwrap();
    for _ in 0..20 {
        let programs = rig.chip.counts().programs;
        for _ in 0..24 {
            rig.remove("backup");
            rig.try_clone(database, "backup").unwrap();
            for _ in 0..32 {
                let (at, page) = (random.below(512) as usize * PAGE, random.bytes(PAGE));
                rig.fs.write(&database, at as u64, &page).unwrap();
                content[at..][..PAGE].copy_from_slice(&page);
            }
        }
        let programs = rig.chip.counts().programs - programs;
        let reads = pages_read(&mut rig, |rig| rig.assert_holds("database", &content));
        days.push([programs, reads, rig.fs.inode(database).unwrap().allocated]);
    }
    // By the fifth day nearly every page has been overwritten.
    for (early, late) in days[4].into_iter().zip(days[19]) {
        assert!(late * 10 <= early * 12, "{days:?}");
    }
    ["database", "backup"].into_iter().for_each(|file| rig.remove(file));
    assert_empty(&rig, SMALL);
}

#[test]
fn every_budget_for_a_shared_page_can_be_used() {
    for len in [PAGE, 100] {
        let (rig, random) = (Rig::new(SMALL), &mut Random::new(6));
        let mut content = noise(7, 9 << 20);
        let clone = rig.try_clone(rig.put("source", &content), "clone").unwrap();
        let budgets = (0..).take_while(|_| rig.fs.take_budget(4096, None).is_ok()).count();
        assert!(budgets * 2 * PAGE < content.len());
        for offset in (0..budgets).map(|page| 2 * page * PAGE + PAGE - len) {
            let bytes = random.bytes(len);
            let runs = &[Run { offset: offset as u64, bytes: &bytes }];
            rig.fs.change(&clone, &Change { runs, budgeted: true, ..Change::default() }).unwrap();
            rig.fs.return_budget(4096);
            content[offset..][..len].copy_from_slice(&bytes);
        }
        let left = rig.fs.usage().free;
        assert!(left > 0 && left < 1 << 20, "{left} bytes are left");
        rig.assert_holds("clone", &content);
        rig.assert_sound();
    }
}

#[test]
fn a_full_volume_truncates_and_deletes_clones_in_any_order() {
    for first in ["source", "clone"] {
        let (rig, random) = (Rig::new(geometry(512, 16, 256)), &mut Random::new(8));
        let source = rig.put("source", &text(random, 6 << 20));
        let clone = rig.try_clone(source, "clone").unwrap();
        for page in (0..1536).step_by(2) {
            rig.allocate(clone, Allocation::Punch, page << 12..(page + 1) << 12).unwrap();
        }
        rig.write_most(rig.create("filler"), 0, &noise(9, 4 << 20));
        assert_eq!(rig.try_clone(clone, "more"), Err(Error::NoSpace));
        rig.fs.truncate(&rig.fs.lookup(name(first)).unwrap(), 5000).unwrap();
        rig.assert_sound();
        ["source", "clone", "more", "filler"].into_iter().for_each(|file| rig.remove(file));
        assert_empty(&rig, geometry(512, 16, 256));
    }
}

#[test]
fn a_range_that_cannot_be_cloned_is_refused() {
    let rig = Rig::new(SMALL);
    let (a, b) = (rig.put("a", &noise(1, 10_000)), rig.put("b", &noise(2, 20_000)));
    for (range, offset) in [(0..0, 0), (1..4097, 0), (0..4096, 1), (0..10_000, 0), (0..12_288, 0)] {
        assert_eq!(rig.remap(a, range, b, offset), Err(Error::Invalid));
    }
    assert_eq!(rig.remap(b, 0..8192, b, 4096), Err(Error::Invalid));
    assert_eq!(rig.remap(a, 0..4096, Ino::ROOT, 0), Err(Error::IsDirectory));
    assert_eq!(rig.remap(a, 0..8192, b, (1 << 63) - 4096), Err(Error::TooBig));
    rig.assert_holds("b", &noise(2, 20_000));
}

#[test]
fn forty_clones_are_read_and_cached_once() {
    let (mut rig, bytes) = (Rig::new(SMALL), noise(10, 8 << 20));
    let source = rig.put("source", &bytes);
    let clones = Vec::from_iter((0..40).map(|n| rig.try_clone(source, &n.to_string()).unwrap()));
    rig.remove("source");
    rig.remount();
    let (files, before) = (Files::<_, PAGE>::new(rig.fs, 0).unwrap(), rig.chip.counts().bytes_read);
    for clone in clones {
        let (file, mut seen) = (files.get(clone).unwrap(), Vec::<u8>::new());
        files.cache().read(&file, 0..u64::MAX, &mut |_, part| seen.extend(part)).unwrap();
        assert!(seen == bytes);
        files.cache().write(&file, 5000, b"own").unwrap();
    }
    assert!(rig.chip.counts().bytes_read - before < bytes.len() as u64 * 11 / 10);
    let cached: usize = files.all().iter().map(|file| file.store().pages()).sum();
    assert_eq!(cached, bytes.len() / PAGE + 40);
}

#[test]
fn a_task_that_is_killed_gives_up_a_clone_or_a_shift_whole() {
    let clone = |rig: &Rig, ino| rig.remap(ino, 0..39 * PAGE as u64, ino, 40 * PAGE as u64);
    let shift = |rig: &Rig, ino| rig.allocate(ino, Allocation::Insert, 0..PAGE as u64);
    for work in [clone, shift] as [fn(&Rig, Ino) -> Result<(), Error>; 2] {
        let mut rig = Rig::new(SMALL);
        let ino = rig.create("file");
        (0..20).for_each(|n| rig.fs.write(&ino, n * 2 * PAGE as u64, &noise(n, PAGE)).unwrap());
        let (before, mut chances) = (rig.content("file").unwrap(), 0);
        loop {
            control::kill_after(Some(chances));
            let result = work(&rig, ino);
            control::kill_after(None);
            if result.is_ok() {
                break;
            }
            assert_eq!(result, Err(Error::Interrupted));
            rig.remount();
            rig.assert_holds("file", &before);
            chances += 1;
        }
        // Each of the 20 pieces is looked at, frozen and placed.
        assert!(chances >= 3 * 20, "it could be killed at only {chances} points");
        rig.assert_sound();
    }
}
