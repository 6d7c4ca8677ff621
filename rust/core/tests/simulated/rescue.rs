// SPDX-License-Identifier: GPL-2.0

//! Safe sync beyond what the explorer sees: wild writes, the throttle, and the reserve's wear.

use crate::common::{geometry, name, Rig, NOW};
use glintfs_core::afs::{Attributes, FileType, NewInode, Time, Times};
use glintfs_core::cache::{Page, PageStore, Slot, Span};
use glintfs_core::units::{Geometry, PageNo};
use glintfs_core::volume::{MountOptions, Tuning};
use glintfs_core::{Afs, Error};
use glintfs_model::chip::Chip;
use glintfs_model::explore::{run, Age, Case, Event, Start, Tally};
use glintfs_model::machine::{rehearse_panic, Cached, File, Tower};
use glintfs_model::spec::{Call, Contract, Data, PAGE};
use glintfs_model::workload::put;

const CHIP: Geometry = geometry(2048, 128, 512);

struct Armed {
    chip: Chip,
    tower: Cached,
}

impl Armed {
    fn on(rig: Rig) -> Self {
        let tower = Cached::on(rig.fs).unwrap();
        tower.arm().unwrap().unwrap();
        Self { chip: rig.chip, tower }
    }

    fn put(&self, file: &str, bytes: &[u8]) -> File<Cached> {
        let new = NewInode::plain(FileType::Regular, 0o644);
        let file = self.tower.get(self.tower.top().create(name(file), &new, NOW).unwrap().ino);
        self.tower.top().write(file.as_ref().unwrap(), 0, bytes).unwrap();
        file.unwrap()
    }

    fn after_panic(&self, writable: bool) -> Rig {
        let chip = self.chip.snapshot().after(&rehearse_panic(&self.tower, None).0).into();
        Rig::try_mount(chip, MountOptions { writable, ..Default::default() }).unwrap()
    }
}

pub fn noise(len: usize) -> Vec<u8> {
    Data::Noise(1, len as u32).bytes()
}

/// Changes a byte behind the Cache's back.
pub fn wild_write(file: &File<Cached>, page: u64, offset: usize) {
    let (mut page, mut byte) = (file.store().find(PageNo(page)).unwrap(), [0]);
    page.read(offset, &mut byte);
    page.copy_in(offset, &[byte[0] ^ 1]);
}

#[track_caller]
fn assert_only_the_second_page_is_lost(rig: &Rig, content: &[u8]) {
    let (ino, page) = (rig.fs.lookup(name("file")).unwrap(), PAGE as u64);
    assert_eq!(rig.read(ino, page..page + 1), Err(Error::Unreadable));
    assert_eq!(rig.read(ino, 0..page).unwrap(), content[..PAGE]);
    assert_eq!(rig.read(ino, 2 * page..3 * page).unwrap(), content[2 * PAGE..]);
}

#[test]
fn the_default_holds_two_mebibytes_on_64_and_throttles_there() {
    let armed = Armed::on(Rig::new(CHIP));
    let content = noise(2 << 20);
    let file = armed.put("file", &content);
    assert_eq!(file.store().dirty_pages(), content.len() / PAGE);
    armed.after_panic(true).assert_holds("file", &content);

    let more = noise(5 << 20);
    armed.tower.top().write(&file, 0, &more).unwrap();
    assert!(file.store().dirty_pages() <= armed.tower.top().registry().most_pages());
    armed.after_panic(true).assert_holds("file", &more);
}

#[test]
fn many_small_files_are_throttled_too() {
    let armed = Armed::on(Rig::new(CHIP));
    (0..1000).for_each(|n| drop(armed.put(&n.to_string(), &noise(n))));
    let rig = armed.after_panic(true);
    (0..1000).for_each(|n| rig.assert_holds(&n.to_string(), &noise(n)));
    rig.assert_sound();
}

#[test]
fn a_rescue_is_replayed_once_and_logged() {
    let armed = Armed::on(Rig::new(CHIP));
    armed.put("file", b"rescued");
    let mut rig = armed.after_panic(true);
    assert_eq!(rig.chip.log_lines(), ["safe sync saved the journal, and 7 bytes of 1 files"]);
    Afs::write(&rig.fs, &rig.fs.lookup(name("file")).unwrap(), 0, b"changed").unwrap();
    rig.fs.sync().unwrap();
    rig.cut();
    rig.assert_holds("file", b"changed");
    assert_eq!(rig.chip.log_lines().len(), 1);
}

#[test]
fn nothing_to_save_writes_nothing() {
    let armed = Armed::on(Rig::new(CHIP));
    armed.tower.top().fsync(&armed.put("file", b"synced")).unwrap();
    assert!(rehearse_panic(&armed.tower, None).0.is_empty());
    armed.put("other", b"not synced");
    armed.tower.volume().shut_down();
    assert!(rehearse_panic(&armed.tower, None).0.is_empty());
}

#[test]
fn times_that_were_set_after_a_write_stay() {
    let armed = Armed::on(Rig::new(CHIP));
    let (file, old) = (armed.put("file", b"unpacked"), Time { seconds: 5, nanos: 0 });
    let times = Some(Times { modify: old, ..Times::all(NOW) });
    armed.tower.top().set_attributes(&file, &Attributes { times, ..Default::default() }).unwrap();
    for writable in [false, true] {
        assert_eq!(armed.after_panic(writable).fs.inode(file.ino()).unwrap().times.modify, old);
    }
}

#[test]
fn a_wild_write_is_not_rescued_as_good() {
    let (armed, content) = (Armed::on(Rig::new(CHIP)), noise(3 * PAGE));
    wild_write(&armed.put("file", &content), 1, 100);
    assert_eq!(rehearse_panic(&armed.tower, None).1.damaged, 1);
    for rig in [false, true].map(|writable| armed.after_panic(writable)) {
        assert!(rig.chip.log_lines()[0].ends_with("has lost bytes 4096..8192 in memory"));
        assert_only_the_second_page_is_lost(&rig, &content);
    }
}

#[test]
fn a_wild_write_is_not_written_back_as_good_whatever_follows_it() {
    let later_changes: [fn(&Armed, &File<Cached>); 3] = [
        |_, _| (),
        |armed, file| armed.tower.top().write(file, PAGE as u64 + 7, b"over").unwrap(),
        |armed, file| armed.tower.store_mapped(file, PAGE as u64, b"mapped").unwrap(),
    ];
    for change in later_changes {
        let (armed, content) = (Armed::on(Rig::new(CHIP)), noise(3 * PAGE));
        let file = armed.put("file", &content);
        armed.tower.top().fsync(&file).unwrap();
        armed.tower.top().write(&file, 0, &content).unwrap();
        wild_write(&file, 1, 100);
        change(&armed, &file);
        armed.tower.top().fsync(&file).unwrap();
        assert_eq!(Vec::from_iter(file.store().lost().into_iter().map(|it| it.start)), [4096]);
        assert!(!file.store().has(PageNo(1)));
        assert_only_the_second_page_is_lost(&armed.after_panic(true), &content);
    }
}

#[test]
fn a_wild_write_to_a_span_is_undone() {
    let harms: [fn(Span) -> Span; 4] = [
        |span| Span { end: 1, ..span },
        |span| Span { start: 4000, ..span },
        |span| Span { slot: span.slot.map(|slot| Slot(slot.0 + 1)), ..span },
        |span| Span { slot: Some(Slot(1 << 20)), ..span },
    ];
    let later_changes: [fn(&Armed, &File<Cached>); 4] = [
        |_, _| (),
        |armed, file| armed.tower.top().write(file, 4100, &noise(5000)[4100..]).unwrap(),
        |armed, file| armed.tower.store_mapped(file, 4100, &noise(5000)[4100..]).unwrap(),
        |armed, file| armed.tower.top().resize(file, 5000).unwrap(),
    ];
    for (harm, change) in harms.into_iter().flat_map(|harm| later_changes.map(|it| (harm, it))) {
        let (armed, content) = (Armed::on(Rig::new(CHIP)), noise(3 * PAGE));
        let file = armed.put("file", &content);
        armed.tower.top().fsync(&file).unwrap();
        armed.tower.top().resize(&file, 0).unwrap();
        armed.tower.top().write(&file, 0, &content).unwrap();
        let mut page = file.store().find(PageNo(1)).unwrap();
        page.set_dirty(harm(page.span().unwrap()));
        drop(page);
        change(&armed, &file);
        armed.tower.top().fsync(&file).unwrap();
        assert_eq!(armed.tower.top().registry().slots().count(), 0);
        armed.after_panic(true).assert_holds("file", &content[..file.store().size() as usize]);
    }
}

#[test]
fn the_reserve_wears_with_the_rest_and_works_wherever_it_has_moved() {
    let tuning = Tuning { wear_spread: Some(8), ..Tuning::default() };
    let armed = Armed::on(Rig::mount(crate::common::formatted(geometry(512, 16, 128)), tuning));
    let (file, content) = (armed.put("file", b""), noise(20_000));
    for round in 0..8000 {
        armed.tower.top().fsync(&file).unwrap();
        armed.tower.top().write(&file, 0, &content[round % 100..]).unwrap();
        if round % 500 == 99 {
            let rig = armed.after_panic(true);
            assert!(rig.content("file").unwrap().starts_with(&content[99..]));
        }
    }
    let wear = armed.tower.volume().health().wear;
    assert!(wear.mean > 60 && wear.least + 3 * 8 > wear.mean, "{wear:?}");
}

#[test]
fn a_panic_in_a_write_over_dirty_bytes_keeps_a_prefix() {
    let write = |seed, start, len| Call::Write("a".into(), start, Data::Noise(seed, len));
    let writes = vec![Call::Sync, write(2, 100, 100), write(3, 0, 200), write(4, 150, 300)];
    let events =
        [put("a", 0, Data::Noise(1, 300)), writes].concat().into_iter().map(Event::Call).collect();
    let case = Case {
        contract: Contract::Cached,
        start: Start(Age::Empty, 64),
        events,
        cut_from: 0,
        recoveries: 0,
    };
    run(&case, &Tally::default()).unwrap();
}

#[test]
fn the_check_covers_all_that_goes_down_and_ends_when_that_is_replaced() {
    let (armed, content) = (Armed::on(Rig::new(CHIP)), noise(PAGE));
    let (cache, file) = (armed.tower.top(), armed.put("file", &content[..4000]));
    cache.fsync(&file).unwrap();
    cache.write(&file, 4000, &content[4000..]).unwrap();
    wild_write(&file, 0, 7);
    assert_eq!(armed.after_panic(true).content("file"), Err(Error::Unreadable));
    cache.write(&file, 0, &content).unwrap();
    armed.after_panic(true).assert_holds("file", &content);
}
