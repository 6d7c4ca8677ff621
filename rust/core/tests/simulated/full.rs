// SPDX-License-Identifier: GPL-2.0

//! Full volumes: `df` is honest, deleting always works, and no capacity is lost.

use crate::common::{geometry, name, Rig, NOW, TIGHT};
use glintfs_core::afs::{
    Allocate, Allocation, Attributes, Change, Rename, RenameMode, Run, Time, Times, Usage,
};
use glintfs_core::units::{Geometry, Ino};
use glintfs_core::volume::{self, FormatOptions, MountOptions, Tuning};
use glintfs_core::{Afs, Error};
use glintfs_model::aging::text;
use glintfs_model::chip::{Chip, Tear, TINY};
use glintfs_model::control;
use glintfs_model::random::Random;

const SMALL: Geometry = geometry(512, 16, 64);
const GEOMETRIES: [Geometry; 5] =
    [TINY, SMALL, geometry(2048, 128, 64), geometry(4096, 256, 96), geometry(16384, 2048, 64)];

/// Writes incompressible data to a new file until no more fits, and returns it.
fn fill(rig: &Rig, file: &str, random: &mut Random) -> Vec<u8> {
    let mut bytes = random.bytes(rig.fs.usage().total as usize);
    bytes.truncate(rig.write_most(rig.create(file), 0, &bytes));
    bytes
}

/// Makes files of `size` bytes until one does not fit, and says how many it made.
fn fill_with_files(rig: &Rig, prefix: &str, size: usize, random: &mut Random) -> usize {
    for count in 0.. {
        match rig.try_create(&format!("{prefix}{count}")) {
            Ok(ino) if rig.write_most(ino, 0, &random.bytes(size)) == size => {}
            Ok(_) => return count + 1,
            Err(error) => return (error == Error::NoSpace).then_some(count).unwrap(),
        }
    }
    unreachable!()
}

/// The least that `df` may show where large writes fit so many bytes. It has to hold for small synced
/// ones too, which can lose a page in each block.
fn least_shown(geometry: Geometry, written: u64) -> u64 {
    written * if geometry.pages_per_block() >= 64 { 95 } else { 91 } / 100
}

#[test]
fn what_df_shows_can_be_written_and_little_more() {
    control::set_privileged(false);
    for geometry in GEOMETRIES.into_iter().chain(TIGHT) {
        let (rig, random) = (Rig::new(geometry), &mut Random::new(1));
        for round in 0..3 {
            let shown = rig.fs.usage().available;
            let written = fill(&rig, "big", random).len() as u64;
            assert!(written >= shown, "{geometry}, round {round}: {written} of {shown}");
            if geometry != TINY {
                let least = least_shown(geometry, written);
                assert!(shown >= least, "{geometry}: {shown} for {written}");
            }
            assert_eq!(rig.fs.usage().available, 0);
            rig.remove("big");
        }
    }
}

/// Fills volumes with raw or compressed files, deletes one in each `step`, and shows `check` what
/// `df` then says and the least that it may say. `--nocapture` prints the figures.
fn after_deleting(step: usize, check: impl Fn(Usage, u64) -> bool) {
    control::set_privileged(false);
    let random = &mut Random::new(2);
    let files =
        [random.bytes(3000), random.bytes(20_000), text(random, 4000), text(random, 40_000)];
    for geometry in [SMALL, geometry(2048, 128, 128), geometry(4096, 256, 96), TIGHT[1]] {
        for bytes in &files {
            let (rig, mut count) = (Rig::new(geometry), 0);
            while rig.fs.usage().available > bytes.len() as u64 {
                rig.put(&format!("f{count}"), bytes);
                count += 1;
            }
            (0..count).step_by(step).for_each(|index| rig.remove(&format!("f{index}")));
            let (usage, written) = (rig.fs.usage(), fill(&rig, "big", random).len() as u64);
            let (shown, size) = (usage.available, bytes.len());
            println!("{geometry}, 1 in {step} files of {size}: {shown} shown for {written}");
            assert!(shown <= written && check(usage, least_shown(geometry, written)));
            rig.assert_sound();
        }
    }
}

#[test]
fn what_df_shows_can_be_written_and_little_more_on_a_fragmented_volume() {
    after_deleting(2, |usage, least| usage.available >= least);
}

#[test]
fn where_little_is_free_in_each_block_df_leaves_out_a_little_more() {
    for step in [4, 10] {
        after_deleting(step, |usage, least| usage.available + usage.total / 400 >= least);
    }
}

#[test]
fn what_df_shows_can_be_written_on_a_volume_of_any_age() {
    control::set_privileged(false);
    let nor = (30..60).zip([geometry(512, 64, 64), TIGHT[0], TIGHT[1]].into_iter().cycle());
    for (seed, geometry) in (0..30).zip(GEOMETRIES.into_iter().take(3).cycle()).chain(nor) {
        let (rig, random, mut files) = (Rig::new(geometry), &mut Random::new(seed), Vec::new());
        for round in 0..8 {
            let (most, one_in) = (random.pick(&[3000, 20_000, 60_000]), random.pick(&[2, 5, 20]));
            while rig.fs.usage().available > most {
                let (file, len) = (format!("{round}-{}", files.len()), 1 + random.below(most));
                let make = if random.one_in(3) { Random::bytes } else { text };
                rig.put(&file, &make(random, len as usize));
                files.push(file);
            }
            files.extract_if(.., |_| random.one_in(one_in)).for_each(|file| rig.remove(&file));
            let step = if random.one_in(2) { 4096 } else { 1 << 20 };
            let shown = rig.fs.usage().available;
            let (ino, bytes) = (rig.create("big"), random.bytes(shown as usize));
            for (at, part) in (0..).step_by(step).zip(bytes.chunks(step)) {
                let done = rig.write_most(ino, at, part);
                assert_eq!(done, part.len(), "seed {seed}, round {round}: at {at} of {shown}");
                rig.fs.sync().unwrap();
            }
            rig.remove("big");
        }
        rig.assert_sound();
    }
}

#[test]
fn every_budget_that_was_granted_can_be_used() {
    for geometry in GEOMETRIES.into_iter().take(4).chain(TIGHT) {
        let (rig, random) = (Rig::new(geometry), &mut Random::new(3));
        let ino = rig.create("scattered");
        for _ in 0..3 {
            let pages = (0..).take_while(|_| rig.fs.take_budget(4096, None).is_ok()).count();
            for _ in 0..pages {
                let bytes = random.bytes(4096);
                let runs = &[Run { offset: random.below(1 << 40) * 4096, bytes: &bytes }];
                rig.fs.change(&ino, &Change { runs, budgeted: true, ..Change::default() }).unwrap();
                rig.fs.return_budget(4096);
                rig.fs.sync().unwrap();
            }
        }
        rig.assert_sound();
    }
}

#[test]
fn a_reserved_range_can_be_written_on_a_full_volume() {
    let (rig, random) = (Rig::new(SMALL), &mut Random::new(4));
    let (ino, pages) = (rig.create("reserved"), 64);
    let request =
        Allocate { what: Allocation::Reserve, range: 0..pages * 4096, keep_size: false, now: NOW };
    rig.fs.allocate(&ino, &request).unwrap();
    fill(&rig, "big", random);
    fill_with_files(&rig, "f", 0, random);
    for page in (0..pages).map(|index| index * 37 % pages) {
        let range = page * 4096..(page + 1) * 4096;
        rig.fs.take_budget(4096, Some((ino, range.clone()))).unwrap();
        rig.fs.write(&ino, range.start, &random.bytes(4096)).unwrap();
        rig.fs.return_budget(4096);
    }
    rig.assert_sound();
}

#[test]
fn what_df_shows_can_be_reserved_and_then_written_page_by_page() {
    control::set_privileged(false);
    for geometry in
        [TINY, SMALL, geometry(512, 64, 64), geometry(2048, 128, 512)].into_iter().chain(TIGHT)
    {
        reserve_and_write_all(geometry);
    }
}

fn reserve_and_write_all(geometry: Geometry) {
    let (rig, random) = (Rig::new(geometry), &mut Random::new(12));
    let (ino, pages) = (rig.create("reserved"), rig.fs.usage().available / 4096);
    let (what, range) = (Allocation::Reserve, 0..pages * 4096);
    rig.fs.allocate(&ino, &Allocate { what, range, keep_size: false, now: NOW }).unwrap();
    fill(&rig, "rest", random);
    let mut order = Vec::from_iter(0..pages);
    order.sort_by_cached_key(|_| random.number());
    for page in order {
        rig.fs.write(&ino, page * 4096, &random.bytes(4096)).unwrap();
        rig.fs.sync().unwrap();
    }
    rig.assert_sound();
}

#[test]
fn scraps_in_a_reserved_range_cannot_eat_what_deleting_needs() {
    let (rig, random) = (Rig::new(SMALL), &mut Random::new(11));
    let (ino, what, range) = (rig.create("reserved"), Allocation::Reserve, 0..400_000);
    rig.fs
        .allocate(&ino, &Allocate { what, range: range.clone(), keep_size: false, now: NOW })
        .unwrap();
    fill(&rig, "big", random);
    let refused = range.step_by(32).filter(|at| match rig.fs.write(&ino, *at, &[1; 16]) {
        Err(error) => (error == Error::NoSpace && at % 4096 > 0).then_some(true).unwrap(),
        Ok(()) => false,
    });
    assert!(refused.count() > 0);
    rig.remove("big");
    rig.assert_sound();
}

#[test]
fn a_full_volume_mounts_recovers_truncates_renames_and_deletes() {
    for geometry in GEOMETRIES.into_iter().take(3).chain(TIGHT) {
        let (mut rig, random) = (Rig::new(geometry), &mut Random::new(5));
        let (old, new) = (rig.put("old", b"old"), rig.put("new", b"new"));
        let big = fill(&rig, "big", random);
        assert!(fill_with_files(&rig, "f", 0, random) > 4, "a full volume must still boot");
        rig.fs.sync().unwrap();
        for _ in 0..20 {
            rig.cut();
            rig.remount();
        }
        let (from, to, mode) = (name("new"), name("old"), RenameMode::Replace);
        rig.fs.rename(&Rename { from, to, mode, source: &new, target: Some(&old) }, NOW).unwrap();
        let half = big.len() / 2;
        rig.fs.truncate(&rig.fs.lookup(name("big")).unwrap(), half as u64).unwrap();
        rig.remove("f0");
        rig.remount();
        rig.assert_holds("old", b"new");
        rig.assert_holds("big", &big[..half]);
        rig.assert_sound();
    }
}

#[test]
fn a_hundred_rounds_of_fill_and_delete_lose_no_capacity() {
    let (mut rig, random) = (Rig::new(SMALL), &mut Random::new(6));
    let mut first = [0; 3];
    for round in 0..100 {
        let size = [100_000, 80, 0][round % 3];
        let count = fill_with_files(&rig, "f", size, random);
        if round < 3 {
            first[round] = count;
        }
        // Inode numbers grow, and a larger one takes a byte more in each name.
        assert!(count * 100 >= first[round % 3] * 95, "round {round}: {count} after {first:?}");
        let mut files: Vec<_> = (0..count).collect();
        files.sort_by_key(|index| index * 7919 % count);
        files.iter().for_each(|index| rig.remove(&format!("f{index}")));
        if round % 7 == 0 {
            rig.remount();
        }
    }
    rig.fs.commit().unwrap();
    assert!(rig.fs.usage().free + 512 >= Rig::new(SMALL).fs.usage().free);
    rig.assert_sound();
}

#[test]
fn tiny_files_can_be_replaced_for_ever_on_a_full_volume() {
    for geometry in [TINY, SMALL].into_iter().chain(TIGHT) {
        let (rig, random) = (Rig::new(geometry), &mut Random::new(7));
        let count = fill_with_files(&rig, "10-", 80, random);
        let mut files: Vec<_> = (0..count).map(|index| format!("10-{index}")).collect();
        for round in 11..31 {
            for _ in 0..files.len() / 2 {
                rig.remove(&files.swap_remove(random.below(files.len() as u64) as usize));
            }
            let made = fill_with_files(&rig, &format!("{round}-"), 80, random);
            files.extend((0..made).map(|index| format!("{round}-{index}")));
            // Inode numbers grow, and each block that is partly in use keeps a page back.
            assert!(files.len() * 100 >= count * 92, "{} files after {count}", files.len());
        }
        rig.assert_sound();
    }
}

#[test]
fn compressed_data_can_be_overwritten_for_ever_on_a_full_volume() {
    for geometry in [TINY, SMALL].into_iter().chain(TIGHT) {
        let (rig, random) = (Rig::new(geometry), &mut Random::new(8));
        let mut content = text(random, rig.fs.usage().total as usize * 8);
        let ino = rig.create("text");
        content.truncate(rig.write_most(ino, 0, &content) * 3 / 4);
        rig.fs.truncate(&ino, content.len() as u64).unwrap();
        for _ in 0..5000 {
            let (len, at) = (1 + random.below(6000), random.below(content.len() as u64 - 6000));
            let bytes = text(random, len as usize);
            let done = rig.write_most(ino, at, &bytes);
            content[at as usize..][..done].copy_from_slice(&bytes[..done]);
        }
        rig.assert_holds("text", &content);
        rig.assert_sound();
        rig.remove("text");
    }
}

#[test]
fn a_nearly_full_volume_survives_a_cut_in_every_boot() {
    for (seed, geometry) in (0..6).zip([TINY, SMALL].into_iter().cycle()) {
        let (rig, random) = (Rig::new(geometry), &mut Random::new(seed));
        let hot = rig.create("hot");
        let kept =
            random.bytes(rig.fs.usage().available as usize * [85, 95][seed as usize / 3] / 100);
        let cold = rig.put("kept", &kept);
        rig.fs.sync().unwrap();
        for _ in 0..300 {
            rig.chip.restore_power();
            let patience = random.pick(&[8, 30, 100]);
            rig.chip.cut_power_after(random.below(patience), random.pick(&Tear::ALL));
            let options = MountOptions { writable: true, ..Default::default() };
            let worked =
                volume::mount(rig.chip.clone(), &options).and_then(|fs| -> Result<(), _> {
                    loop {
                        let at = random.below(kept.len() as u64 / 2048) * 2048;
                        let same = &kept[at as usize..][..2048];
                        let written =
                            fs.write(&cold, at, same).and(fs.write(&hot, 0, &random.bytes(900)));
                        if written != Err(Error::NoSpace) {
                            written?;
                        }
                        fs.set_label(b"busy")?;
                    }
                });
            assert_eq!(worked, Err(Error::Device));
            if random.one_in(2) {
                rig.chip.turn_unstable();
            }
        }
        rig.chip.restore_power();
        let rig = Rig::mount(rig.chip, Tuning::default());
        rig.assert_holds("kept", &kept);
        rig.assert_sound();
        rig.remove("kept");
    }
}

#[test]
fn root_has_the_reserve_that_mkfs_set() {
    let (chip, random) = (Chip::new(SMALL), &mut Random::new(9));
    let options = FormatOptions { root_reserve: Some(100_000), ..FormatOptions::default() };
    volume::format(&chip, &options).unwrap();
    let rig = Rig::mount(chip, Tuning::default());
    control::set_privileged(false);
    fill(&rig, "user", random);
    control::set_privileged(true);
    assert!((90_000..100_000).contains(&fill(&rig, "root", random).len()));
}

#[test]
fn a_volume_of_256_mib_holds_250_million_bytes() {
    let rig = Rig::new(geometry(2048, 128, 2048));
    let (ino, piece) = (rig.create("big"), Random::new(10).bytes(1 << 20));
    control::set_privileged(false);
    while rig.write_most(ino, rig.fs.inode(ino).unwrap().size, &piece) == piece.len() {}
    assert!(rig.fs.inode(ino).unwrap().size >= 250_000_000);
    assert_eq!(rig.fs.usage().inodes, Ino::ROOT.0 + 1);
}

#[test]
fn inodes_that_grow_leave_room_to_delete() {
    let time = |seconds| Time { seconds, nanos: 1 };
    let times = Times { access: time(1 << 40), modify: time(-1 << 40), change: time(1 << 50) };
    let (uid, gid) = (Some(u32::MAX - 1), Some(u32::MAX - 1));
    let attributes = Attributes { uid, gid, times: Some(times), ..Attributes::default() };
    delete_all_after(|rig, n, ino| {
        let set = rig.fs.set_attributes(&ino, &attributes);
        assert!(matches!(set, Ok(()) | Err(Error::NoSpace)) && (set.is_ok() || n > 10));
    });
}

#[test]
fn sizes_and_times_that_nobody_may_refuse_leave_room_to_delete() {
    let later = |years: i64| Time { seconds: NOW.seconds + years * 32_000_000, nanos: 1 };
    let times = Some(Times { access: later(10), modify: later(20), change: later(30) });
    let change = Change { grow: Some(1 << 62), times, budgeted: true, ..Change::default() };
    delete_all_after(|rig, _, ino| rig.fs.change(&ino, &change).unwrap());
}

/// Fills volumes with empty files, lets `grow` change each, and deletes them.
fn delete_all_after(grow: impl Fn(&Rig, usize, Ino)) {
    for rig in [geometry(512, 16, 160), TIGHT[0], TIGHT[1]].map(Rig::new) {
        let count = fill_with_files(&rig, "", 0, &mut Random::new(1));
        (0..count).for_each(|n| grow(&rig, n, rig.fs.lookup(name(&n.to_string())).unwrap()));
        (0..count).for_each(|n| rig.remove(&n.to_string()));
        rig.assert_sound();
    }
}
