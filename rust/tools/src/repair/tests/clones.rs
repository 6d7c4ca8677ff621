// SPDX-License-Identifier: GPL-2.0

//! Repair of maps, and of what a large transaction has changed.

use super::*;
use glintfs_core::format::{Features, Share};
use glintfs_core::volume::Tuning;
use glintfs_model::spec::Fallocate;

const LEN: u32 = 48 * 4096;

fn machine(chip: &Chip, features: Features, tuning: Tuning) -> Machine<Bare> {
    volume::format(chip, &FormatOptions { features, ..Default::default() }).unwrap();
    let options = MountOptions { writable: true, tuning, ..Default::default() };
    Machine::new(volume::mount(chip.clone(), &options).unwrap())
}

/// Copies of a file with holes that keeps changing.
fn with_maps() -> (Chip, Bare) {
    let (chip, tuning) = (Chip::new(CHIP), Tuning { loose_shares: Some(2), ..Tuning::default() });
    let mut machine = machine(&chip, Features::SHARED_MAPS, tuning);
    run(&mut machine, &put("a", 0, Data::Noise(1, LEN / 2)));
    run(&mut machine, &[Call::Truncate("a".into(), LEN.into())]);
    for n in 0..30 {
        let written = put("a", u64::from(n * 14 % 48) * 4096, Data::Noise(n, 4096));
        run(&mut machine, &[written, clone("a", LEN, &format!("copy{n}"))].concat());
    }
    assert!(shares(&machine.tower).iter().any(|(_, share)| share.level > 1));
    (chip, machine.tower)
}

fn shares(volume: &Bare) -> Vec<(Key, Share)> {
    let mut shares = Vec::new();
    let visit = &mut |key: Key, value: &[u8]| {
        shares.extend(
            Share::decode(key, value).filter(|_| key.kind == Kind::Share).map(|it| (key, it)),
        );
        Ok(true)
    };
    volume.store().view(|items| items.scan(Key::ALL, visit)).unwrap();
    shares
}

#[test]
fn maps_are_kept_and_come_back_from_records() {
    let (chip, volume) = with_maps();
    volume.commit().and_then(|()| volume.make_read_only()).unwrap();
    let (before, copy) = (files(&volume), chip.fork());
    assert!(repaired(&copy) == (before.clone(), String::new()));
    assert_eq!(shares(&mount(&copy, false).unwrap()), shares(&volume));

    let index = blocks(&volume, |tag, _| tag == Tag::Index);
    for page in 1..CHIP.pages_per_block() {
        let chip = chip.fork();
        index.iter().for_each(|peb| chip.make_unreadable(*peb, page));
        assert_no_worse(&before, &repaired(&chip));
    }
    lose_index(&chip, &volume);
    let (after, said) = repaired(&chip);
    assert!(after == before, "{said}");
}

#[test]
fn a_map_that_names_itself_is_found_and_gives_no_wrong_bytes() {
    let (chip, volume) = with_maps();
    let (before, all) = (files(&volume), shares(&volume));
    let map = &all.iter().find(|(_, share)| share.level > 1).unwrap().1;
    let (key, child) = all.iter().find(|(key, _)| key.object == map.object).unwrap();
    let cycle = Share { object: map.object, level: map.level, ..child.clone() };
    corrupt(&volume, |txn| txn.put(*key, &cycle.encode()));
    assert!(problems(&chip).iter().any(|it| it.contains("wrong level")));
    let (after, said) = repaired(&chip);
    assert!(after.values().any(Option::is_none));
    assert!(after.iter().all(|(path, it)| it.is_none() || *it == before[path]), "{said}");
}

#[test]
fn records_from_before_a_large_group_are_not_taken_for_current() {
    let (chip, tuning) =
        (Chip::new(CHIP), Tuning { transaction_bytes: Some(0), ..Tuning::default() });
    let mut machine = machine(&chip, Features::default(), tuning);
    run(&mut machine, &put("a", 0, Data::Noise(1, LEN)));
    run(&mut machine, &[Call::Allocate("a".into(), Fallocate::Collapse, 0, 4096)]);
    machine.tower.make_read_only().unwrap();
    let before = files(&machine.tower);
    lose_index(&chip, &machine.tower);
    assert_no_worse(&before, &repaired(&chip));
}
