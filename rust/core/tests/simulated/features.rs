// SPDX-License-Identifier: GPL-2.0

//! Gaining a feature, and what a device's own secret keeps from those who have its image.

use crate::common::{formatted_with, geometry, name, Rig, NOW};
use glintfs_core::afs::{FileType, Name, NewInode};
use glintfs_core::ebm::BlockRead;
use glintfs_core::ffs::Positions;
use glintfs_core::format::record::{Record, RecordHeader, BOUNDARY};
use glintfs_core::format::{BlockHeader, Features};
use glintfs_core::store::Store;
use glintfs_core::units::{Address, Geometry, Ino, Leb, Peb};
use glintfs_core::volume::{FormatOptions, Tuning};
use glintfs_core::{Afs, Error, Mtd};
use glintfs_model::chip::{Chip, Image, Operation, Step, Tear};
use glintfs_model::explore::for_each_cut;
use glintfs_model::random::Random;

const CHIP: Geometry = geometry(512, 8, 64);

/// A volume in use, whose secret is the default that anyone knows.
fn in_use() -> (Rig, Vec<u8>) {
    let (rig, bytes) = (Rig::new(CHIP), Random::new(1).bytes(60_000));
    rig.put("old", &bytes);
    rig.fs.sync().unwrap();
    (rig, bytes)
}

/// The features as version 1 finds them: in the first header that it can read.
fn first_features(chip: &Chip) -> Features {
    let header = (0..CHIP.blocks).find_map(|peb| {
        let mut bytes = [0; BlockHeader::SIZE];
        chip.read(Peb(peb), 0, &mut bytes).ok()?;
        BlockHeader::decode(&bytes).unwrap()
    });
    header.unwrap().superblock.features
}

#[test]
fn a_feature_is_used_only_once_an_earlier_release_is_sure_to_see_its_bit() {
    let (rig, bytes) = in_use();
    let before = rig.chip.record();
    rig.fs.enable(Features::OWN_SECRET).unwrap();
    let (steps, mut used) = (rig.chip.take_recording(), 0);
    let check = |image: Image| {
        let chip = Chip::from(image);
        let rig = Rig::read_only(chip.fork());
        rig.assert_holds("old", &bytes);
        if rig.fs.store().blocks().own_secret().is_some() {
            used += 1;
            chip.turn_unstable();
            for lost in 0..8 {
                assert!(first_features(&chip).contains(Features::OWN_SECRET));
                chip.make_block_unreadable(Peb(lost));
            }
        }
        Ok(())
    };
    for_each_cut(before, &steps, check).unwrap();
    assert!(used > 0 && rig.fs.features().names().eq(["own-secret"]));

    let changes = rig.chip.counts().changes();
    rig.fs.enable(Features::OWN_SECRET).unwrap();
    assert_eq!(rig.chip.counts().changes(), changes);
}

#[test]
fn no_map_is_made_before_an_earlier_release_is_sure_to_see_the_bit() {
    let (rig, _) = in_use();
    assert_eq!(rig.fs.store().most_loose_shares(), None);
    let before = rig.chip.record();
    rig.fs.enable(Features::SHARED_MAPS).unwrap();
    let (steps, mut used) = (rig.chip.take_recording(), 0);
    let check = |image: Image| {
        let Rig { chip, fs, .. } = Rig::mount(Chip::from(image), Default::default());
        if fs.store().most_loose_shares().is_some() {
            used += 1;
            chip.turn_unstable();
            for lost in 0..8 {
                assert!(first_features(&chip).contains(Features::SHARED_MAPS));
                chip.make_block_unreadable(Peb(lost));
            }
        }
        Ok(())
    };
    for_each_cut(before, &steps, check).unwrap();
    assert!(used > 0);
}

#[test]
fn a_cut_in_the_test_of_a_leading_block_leaves_none_half_erased() {
    let (rig, bytes) = in_use();
    let enable = |failures: &[(usize, Tear)]| {
        let rig = Rig::mount(rig.chip.fork(), Tuning::default());
        failures.iter().for_each(|&(at, tear)| rig.chip.fail_change_after(at as u64, tear));
        let before = rig.chip.record();
        rig.fs.enable(Features::SHARED_MAPS).unwrap();
        (before, rig.chip.take_recording())
    };
    let first_page = |steps: &[Step], nth| {
        let is_it = |at: &usize| matches!(steps[*at].operation, Operation::Program(Peb(7), 0, _));
        (0..steps.len()).filter(is_it).nth(nth).unwrap()
    };
    // The block's new header fails, and then the one after its torture, though that one lands.
    let mut failures = vec![(first_page(&enable(&[]).1, 0), Tear::Unreadable)];
    failures.push((first_page(&enable(&failures).1, 2), Tear::Whole));
    let (before, steps) = enable(&failures);
    let check = |image: Image| {
        let rig = Rig::mount(Chip::from(image), Tuning::default());
        for _ in 0..8 {
            rig.put("new", &bytes);
            rig.remove("new");
        }
        rig.assert_holds("old", &bytes);
        Ok(())
    };
    for_each_cut(before, &steps, check).unwrap();
}

#[test]
fn no_incompatible_bit_is_set_unasked() {
    let (mut rig, bytes) = in_use();
    for round in 0..30 {
        rig.chip.fail_change_after(round, Tear::Unreadable);
        rig.remove("old");
        rig.put("old", &bytes);
        rig.remount();
    }
    assert_eq!([rig.fs.features(), first_features(&rig.chip)], [Features::FAILURE_LOG; 2]);
}

#[test]
fn only_known_features_can_be_added_and_only_by_a_writer() {
    let (rig, _) = in_use();
    let unknown = Features { read_only: 1 << 31, ..Features::default() };
    assert_eq!(rig.fs.enable(unknown), Err(Error::Invalid));
    rig.fs.make_read_only().unwrap();
    assert_eq!(rig.fs.enable(Features::OWN_SECRET), Err(Error::ReadOnly));

    // Nor is a volume scrubbed that has such a feature.
    let rig = Rig::read_only(formatted_with(CHIP, unknown).fork());
    rig.fs.allow_read_only_upkeep(true);
    assert_eq!(rig.fs.start_patrol(), Err(Error::ReadOnly));
}

/// Writes a file with a record that was made from the image's secret and that ends a page of the
/// journal, and says whether the reader of the journal takes it for one.
fn forgery_passes(rig: &Rig) -> bool {
    let (blocks, header) =
        (rig.fs.store().blocks(), RecordHeader { number: 1 << 40, flags: BOUNDARY });
    let (layout, volume) = (blocks.layout(), blocks.superblock().seed());
    let write = |rig: &Rig, bytes: &[u8]| {
        rig.put("forged", bytes);
        rig.fs.sync().unwrap();
    };
    // A rehearsal on a copy shows which bytes of the file make up a whole page.
    let (mut bytes, [rehearsal, real]) =
        (Random::new(2).bytes(3000), [(); 2].map(|()| rig.chip.fork()));
    let rehearsal = Rig::mount(rehearsal, Tuning::default());
    write(&rehearsal, &bytes);
    let pages =
        (0..CHIP.blocks).map(Leb).flat_map(|leb| (2..layout.pages).map(move |it| (leb, it)));
    let mut places = pages.filter_map(|(leb, page)| {
        let (mut stored, offset) = ([0; 512], layout.page(page).start);
        rehearsal.fs.store().blocks().read(Address { leb, offset }, &mut stored).ok()?;
        Some((leb, page, bytes.windows(512).position(|it| it == stored)?))
    });
    let (leb, page, at) = places.next().unwrap();
    let record = Record { header, previous: None, body: &[0] };
    record.encode(&mut bytes[at..at + 512], volume.with(leb.0.into(), page.into()));

    let (real, mut passes) = (Rig::mount(real, Tuning::default()), false);
    write(&real, &bytes);
    real.fs
        .store()
        .reader()
        .each_record(leb, &mut |found, _, _| passes |= found == header)
        .unwrap();
    passes
}

#[test]
fn file_content_cannot_pass_for_the_journal() {
    let (rig, _) = in_use();
    assert!(forgery_passes(&rig));
    rig.fs.enable(Features::OWN_SECRET).unwrap();
    assert!(!forgery_passes(&rig));
}

#[test]
fn names_cannot_be_made_to_collide() {
    // Finding more takes only time: 64 of them would keep a further name out.
    let shared = Positions::new(FormatOptions::default().secret, None);
    let mut seen = std::collections::HashMap::new();
    let pair = (0..)
        .map(|n: u32| n.to_string())
        .find_map(|name| Some([seen.insert(shared.bucket(name.as_bytes()), name.clone())?, name]));
    let (pair, (rig, _)) = (pair.unwrap(), in_use());
    let mkdir = |dir| {
        rig.fs.create(name(dir), &NewInode::plain(FileType::Directory, 0o755), NOW).unwrap().ino
    };
    let collide = |dir: Ino| {
        let (file, mut positions) = (NewInode::plain(FileType::Regular, 0o644), Vec::new());
        for name in &pair {
            rig.fs.create(Name { dir, name: name.as_bytes() }, &file, NOW).unwrap();
        }
        rig.fs
            .list(dir, 0, &mut |entry| {
                positions.push(entry.position);
                true
            })
            .unwrap();
        positions[0] + 1 == positions[1]
    };
    let (used, empty) = (mkdir("used"), mkdir("empty"));
    assert!(collide(used));
    rig.fs.enable(Features::OWN_SECRET).unwrap();
    assert!(!collide(empty) && !collide(mkdir("new")));

    // The older names are still found, and cannot be made twice.
    let older = Name { dir: used, name: pair[1].as_bytes() };
    let again = rig.fs.create(older, &NewInode::plain(FileType::Regular, 0o644), NOW);
    assert_eq!(again.err(), Some(Error::Exists));
    rig.fs.unlink(older, NOW).unwrap();
    assert_eq!(rig.fs.lookup(older), Err(Error::NotFound));
    rig.assert_sound();
}

#[test]
fn no_single_page_holds_the_secret() {
    let (mut rig, bytes) = in_use();
    rig.fs.enable(Features::OWN_SECRET).unwrap();
    for is_used in [false, true] {
        for (peb, page) in (0..CHIP.blocks).flat_map(|peb| (0..2).map(move |page| (Peb(peb), page)))
        {
            let chip = rig.chip.fork();
            chip.make_unreadable(peb, page);
            let mut rig = Rig::mount(chip, Tuning::default());
            rig.put("more", b"more");
            rig.remount();
            assert!(rig.fs.lookup(name("old")).is_ok() && rig.fs.lookup(name("more")).is_ok());
            assert_eq!(rig.fs.lookup(name("new")).is_ok(), is_used);
        }
        if !is_used {
            rig.put("new", &bytes[..100]);
            rig.remount();
        }
    }
}
