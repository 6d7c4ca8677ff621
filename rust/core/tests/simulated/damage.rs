// SPDX-License-Identifier: GPL-2.0

//! Flash that goes bad under stored data: only what was damaged is lost, and as an error.

use crate::common::{geometry, name, Rig};
use glintfs_core::ebm::BlockRead;
use glintfs_core::error::Refusal;
use glintfs_core::format::record::Record;
use glintfs_core::format::{raw_size, Extent, Location, Payload, Tag};
use glintfs_core::store::Store;
use glintfs_core::units::{Geometry, Leb, Peb};
use glintfs_core::volume::Tuning;
use glintfs_core::{Afs, Error, Mtd};
use glintfs_model::aging::{split_extents, text};
use glintfs_model::chip::{Chip, Tear};
use glintfs_model::control::spoil_next_compression;
use glintfs_model::random::Random;
use std::collections::BTreeMap;

const CHIP: Geometry = geometry(512, 16, 64);

type Files = BTreeMap<String, Vec<u8>>;

/// A volume with old and new data, raw and compressed, some of it moved, and a journal to replay.
fn aged() -> (Rig, Files) {
    let (rig, mut random, mut files) = (Rig::new(CHIP), Random::new(1), Files::new());
    for step in 0..900 {
        let file = format!("f{}", random.below(60));
        let ino = rig.fs.lookup(name(&file)).unwrap_or_else(|_| rig.create(&file));
        let (at, len) = (random.below(3000) as usize, 1 + random.below(4000) as usize);
        let bytes = if random.one_in(2) { text(&mut random, len) } else { random.bytes(len) };
        rig.fs.write(&ino, at as u64, &bytes).unwrap();
        let content = files.entry(file.clone()).or_default();
        content.resize(content.len().max(at + len), 0);
        content[at..at + len].copy_from_slice(&bytes);
        match random.below(12) {
            0 => files.remove(&file).into_iter().for_each(|_| rig.remove(&file)),
            1..4 => rig.fs.sync().unwrap(),
            _ if step == 860 => rig.fs.commit().unwrap(),
            _ => {}
        }
    }
    rig.fs.sync().unwrap();
    assert!(rig.fs.health().lifetime.collected_blocks > 0);
    assert_ne!(split_extents(&rig.fs).unwrap(), []);
    (rig, files)
}

/// The places that give an error. All others must have the right bytes.
fn lost_places(rig: &Rig, files: &Files) -> Vec<(String, usize)> {
    let (mut lost, mut listed) = (Vec::new(), 0);
    let mut count = |_: glintfs_core::afs::DirEntry<'_>| {
        listed += 1;
        true
    };
    rig.fs.list(name("").dir, 0, &mut count).unwrap();
    assert_eq!(listed, files.len());
    for (file, content) in files {
        let inode = rig.fs.inode(rig.fs.lookup(name(file)).unwrap()).unwrap();
        assert_eq!(inode.size, content.len() as u64, "{file}");
        if rig.read(inode.ino, 0..inode.size).as_ref() == Ok(content) {
            continue;
        }
        for (at, expected) in (0..).step_by(256).zip(content.chunks(256)) {
            match rig.read(inode.ino, at as u64..(at + expected.len()) as u64) {
                Err(Error::Unreadable) => lost.push((file.clone(), at)),
                read => assert!(read.unwrap() == expected, "{file} has wrong bytes at {at}"),
            }
        }
    }
    lost
}

fn used_pages(chip: &Chip) -> Vec<(Peb, u32)> {
    let pages = |peb| (0..chip.programmed_pages(peb)).map(move |page| (peb, page));
    (0..CHIP.blocks).map(Peb).flat_map(pages).collect()
}

/// The places of [`lost_places`] whose chunk or cluster overlaps a physical page.
fn places_in_page(rig: &Rig, files: &Files, peb: Peb, page: u32) -> Vec<(String, usize)> {
    let (blocks, mut places) = (rig.fs.store().blocks(), Vec::new());
    let overlaps = |extent: Extent| {
        let (at, size) = match extent.payload {
            Payload::Raw { at, stored } => (at, raw_size(&stored)),
            Payload::Packed { location: Location::Block(at), size, .. } => (at, size),
            _ => return false,
        };
        let physical = |offset| blocks.layout().page_of(offset) + 1;
        blocks.mapping(at.leb).unwrap().peb == peb
            && (physical(at.offset)..=physical(at.offset + size - 1)).contains(&page)
    };
    for (file, content) in files {
        let ino = rig.fs.lookup(name(file)).unwrap();
        for at in (0..content.len()).step_by(256) {
            let (window, mut is_hit) = (at as u64..at as u64 + 256, false);
            let looked = rig.fs.store().view(|items| {
                items.extents(ino, &window, &mut |extent| {
                    is_hit |= items.fragments(&extent)?.iter().cloned().any(overlaps);
                    is_hit |= extent.within(&window).is_some_and(overlaps);
                    Ok(true)
                })
            });
            looked.unwrap();
            places.extend(is_hit.then(|| (file.clone(), at)));
        }
    }
    places
}

/// Damages each used page in turn, and returns how many of them lost data.
fn survives_each_page(chip: &Chip, files: &Files, damage: impl Fn(&Chip, Peb, u32)) -> usize {
    let (sound, mut harmful) = (Rig::read_only(chip.fork()), 0);
    for (peb, page) in used_pages(chip) {
        let damaged = chip.fork();
        damage(&damaged, peb, page);
        let mut rig = Rig::mount(damaged, Tuning::default());
        let lost = lost_places(&rig, files);
        if !lost.is_empty() {
            let in_page = places_in_page(&sound, files, peb, page);
            let is_own = lost.iter().all(|place| in_page.contains(place));
            assert!(is_own, "page {page} of block {peb} holds {in_page:?} and took {lost:?}");
        }
        assert!(lost.is_empty() || !rig.problems().is_empty(), "the check missed {lost:?}");
        harmful += usize::from(!lost.is_empty());

        // The damage neither spreads nor heals when data is moved.
        rig.fs.commit().unwrap();
        let rounds = if page % 4 == 0 { CHIP.blocks } else { 1 };
        (0..rounds).take_while(|_| rig.fs.collect().unwrap()).count();
        rig.cut();
        assert_eq!(lost_places(&rig, files), lost, "page {page} of block {peb}");
    }
    harmful
}

#[test]
fn any_one_page_can_be_unreadable_after_an_unmount() {
    let (rig, files) = aged();
    rig.fs.make_read_only().unwrap();
    assert!(survives_each_page(&rig.chip, &files, Chip::make_unreadable) > 100);
}

#[test]
fn any_one_page_can_be_unreadable_after_a_cut() {
    let (rig, files) = aged();
    // Only the last page before a cut counts as torn, so that one is given nothing that matters.
    rig.fs.set_label(b"last").unwrap();
    assert!(survives_each_page(&rig.chip, &files, Chip::make_unreadable) > 100);
}

#[test]
fn any_one_page_can_have_errors_that_the_chip_does_not_notice() {
    let (rig, files) = aged();
    rig.fs.set_label(b"last").unwrap();
    let scramble = |chip: &Chip, peb, page| {
        (0..CHIP.page_size)
            .step_by(13)
            .for_each(|at| chip.flip_bit(peb, page * CHIP.page_size + at, 3));
    };
    assert!(survives_each_page(&rig.chip, &files, scramble) > 100);
}

#[test]
fn damage_in_the_journal_and_the_index_is_reported_and_mended() {
    let (rig, _) = aged();
    rig.fs.set_label(b"last").unwrap();
    let mut mended = BTreeMap::new();
    for (peb, page) in used_pages(&rig.chip) {
        let damaged = rig.chip.fork();
        damaged.make_unreadable(peb, page);
        let mut rig = Rig::mount(damaged, Tuning::default());
        rig.problems();
        rig.settle();
        for kind in ["journal record", "the index is damaged"] {
            let reports = |rig: &Rig| {
                rig.chip.log_lines().iter().filter(|line| line.starts_with(kind)).count()
            };
            let before = reports(&rig);
            if before > 0 {
                rig.cut();
                let problems = rig.problems();
                assert!(problems.iter().all(|it| !it.starts_with("the node")), "{problems:?}");
                assert_eq!(reports(&rig), before);
                *mended.entry(kind).or_insert(0) += 1;
            }
        }
    }
    assert!(mended.len() == 2 && mended.values().all(|pages| *pages > 3), "{mended:?}");
}

#[test]
fn with_any_one_block_gone_it_mounts_at_least_read_only() {
    for clean in [false, true] {
        let (rig, files) = aged();
        if clean {
            rig.fs.make_read_only().unwrap();
        }
        let journal = rig.mapped().filter(|block| block.tag == Tag::Journal);
        let newest = journal.max_by_key(|block| block.first_seq);
        let mut read_only = 0;
        for peb in (0..CHIP.blocks).map(Peb) {
            let damaged = rig.chip.fork();
            damaged.make_block_unreadable(peb);
            let mut rig = Rig::read_only(damaged);
            match rig.fs.make_writable() {
                Err(Error::Refused(Refusal::JournalLost)) => {
                    assert!(files.keys().filter(|file| rig.content(file).is_ok()).count() > 10);
                    assert_eq!(rig.chip.counts().changes(), 0);
                    read_only += 1;
                }
                // If nothing shows that it was there, it counts as torn.
                Ok(()) if peb == newest.unwrap().peb => {
                    assert!(files.keys().filter(|file| rig.content(file).is_ok()).count() > 10);
                    rig.assert_sound();
                }
                writable => {
                    writable.unwrap();
                    let lost = lost_places(&rig, &files);
                    write_the_chip_over(&mut rig);
                    assert_eq!(lost_places(&rig, &files), lost, "block {peb}");
                }
            }
        }
        assert!(read_only < 10);
    }
}

#[test]
fn nonsense_under_a_sound_checksum_leaves_the_state_before_it() {
    let rig = Rig::new(CHIP);
    for file in ["before", "nonsense"] {
        rig.create(file);
        rig.fs.sync().unwrap();
    }
    let (blocks, damaged) = (rig.fs.store().blocks(), rig.chip.fork());
    let mapped = (0..CHIP.blocks).map(Leb).filter_map(|leb| Some((leb, blocks.mapping(leb)?)));
    let (leb, block) = mapped
        .filter(|(_, block)| block.tag == Tag::Journal)
        .max_by_key(|(_, block)| block.first_seq)
        .unwrap();
    let page_with_entries = |page: u32| {
        let mut bytes = vec![0; blocks.layout().page(page).len()];
        let at = blocks.layout().physical_page(page + 1) - bytes.len() as u32;
        let seed = blocks.superblock().seed().with(leb.0.into(), page.into());
        rig.chip.read(block.peb, at, &mut bytes).unwrap();
        let has_entries = !Record::decode_whole(&bytes, seed)?.body.is_empty();
        has_entries.then_some((at, seed, bytes))
    };
    let (at, seed, old) = (0..blocks.layout().pages).rev().find_map(page_with_entries).unwrap();
    let (record, mut new) = (Record::decode_whole(&old, seed).unwrap(), old.clone());
    Record { body: &vec![0xf0; record.body.len()], ..record }.encode(&mut new, seed);
    for (byte, bit) in (0..old.len()).flat_map(|byte| (0..8).map(move |bit| (byte, bit))) {
        if (old[byte] ^ new[byte]) >> bit & 1 != 0 {
            damaged.flip_bit(block.peb, at + byte as u32, bit);
        }
    }

    let rig = Rig::read_only(damaged);
    assert!(rig.chip.log_lines()[0].ends_with("a malformed entry, in the journal"));
    assert!(rig.fs.lookup(name("before")).is_ok());
    assert_eq!(rig.fs.lookup(name("nonsense")), Err(Error::NotFound));
    assert_eq!(rig.fs.make_writable(), Err(Refusal::JournalLost.into()));
}

fn write_the_chip_over(rig: &mut Rig) {
    let bytes = Random::new(3).bytes(rig.fs.usage().available as usize);
    for _ in 0..3 {
        rig.write_most(rig.create("filler"), 0, &bytes);
        rig.remove("filler");
        rig.settle();
    }
    rig.cut();
}

#[test]
fn an_earlier_use_of_a_lost_block_is_not_taken_for_it() {
    let (mut rig, mut random) = (Rig::new(CHIP), Random::new(4));
    let ino = rig.create("state");
    // Each boot leaves blocks of one page with the same shape as those of the boots before.
    for _ in 0..40 {
        let bytes = random.bytes(100);
        rig.fs.write(&ino, 0, &bytes).unwrap();
        rig.fs.commit().unwrap();
        rig.fs.collect().unwrap();
        rig.fs.commit().unwrap();
        rig.remount();
        for (peb, page) in used_pages(&rig.chip).into_iter().filter(|(_, page)| *page == 1) {
            let damaged = rig.chip.fork();
            damaged.make_unreadable(peb, page);
            match Rig::mount(damaged, Tuning::default()).content("state") {
                Err(Error::Unreadable) => {}
                found => assert!(found.unwrap() == bytes, "block {peb} gave way to an older one"),
            }
        }
    }
}

#[test]
fn the_cluster_that_was_read_last_is_not_taken_for_another_at_its_address() {
    let rig = Rig::new(CHIP);
    let ino = rig.put("file", &text(&mut Random::new(5), 4000));
    let read = rig.fs.store().view(|items| {
        let extent = items.first_extent(ino, &(0..1))?.unwrap();
        assert!(matches!(extent.payload, Payload::Packed { .. }));
        items.read(&extent, &mut |_, _| ()).unwrap();
        items.read(&Extent { generation: !extent.generation, ..extent }, &mut |_, _| ())
    });
    assert_eq!(read, Err(Error::Unreadable));
}

#[test]
fn the_check_notices_damage_that_loses_nothing() {
    let (rig, files) = aged();
    rig.fs.make_read_only().unwrap();
    let mut noticed = 0;
    for block in rig.mapped().filter(|block| block.tag == Tag::Cold) {
        let damaged = rig.chip.fork();
        // The second map header.
        damaged.flip_bit(block.peb, 2 * CHIP.page_size, 0);
        let rig = Rig::read_only(damaged);
        assert_eq!(lost_places(&rig, &files), []);
        noticed += rig.problems().iter().filter(|it| it.starts_with("a map header")).count();
    }
    assert!(noticed > 0);
}

#[test]
fn flips_in_erased_pages_do_no_harm() {
    let (rig, files) = aged();
    rig.fs.make_read_only().unwrap();
    for peb in (0..CHIP.blocks).map(Peb) {
        for page in rig.chip.programmed_pages(peb)..CHIP.pages_per_block() {
            rig.chip.flip_bit(peb, page * CHIP.page_size + 5, 1);
        }
    }
    let mut rig = Rig::mount(rig.chip, Tuning::default());
    let bytes = Random::new(2).bytes(200_000);
    rig.put("new", &bytes);
    rig.remount();
    rig.assert_holds("new", &bytes);
    rig.remove("new");
    assert_eq!(lost_places(&rig, &files), []);
    rig.assert_sound();
}

#[test]
fn erased_pages_that_are_past_correction_do_no_harm_after_an_unmount() {
    let (rig, files) = aged();
    rig.fs.make_read_only().unwrap();
    for peb in rig.mapped().map(|it| it.peb) {
        let erased = rig.chip.programmed_pages(peb)..CHIP.pages_per_block();
        erased.for_each(|page| rig.chip.make_unreadable(peb, page));
    }
    let mut rig = Rig::mount(rig.chip, Tuning::default());
    write_the_chip_over(&mut rig);
    assert_eq!(lost_places(&rig, &files), []);
}

#[test]
fn erased_pages_that_the_driver_fails_for_one_flip_do_no_harm_after_a_cut() {
    let (aged, files) = aged();
    for (patience, tear) in (0..12).flat_map(|count| Tear::ALL.map(|tear| (count, tear))) {
        let rig = Rig::mount(aged.chip.fork(), Tuning::default());
        rig.chip.cut_power_after(patience, tear);
        while rig.fs.set_label(b"torn").is_ok() {}
        rig.chip.restore_power();
        rig.chip.speckle_erased_pages();
        let mut rig = Rig::mount(rig.chip, Tuning::default());
        rig.fs.start_patrol().unwrap();
        rig.settle();
        assert!(tear != Tear::Untouched || rig.fs.health().wear.failed_reads == 0);
        rig.fs.set_label(b"later").unwrap();
        rig.cut();
        assert_eq!(lost_places(&rig, &files), [], "{patience}, {tear:?}");
    }
}

#[test]
fn the_patrol_finds_a_lost_page_on_a_chip_that_always_reports_flips() {
    let (rig, _) = aged();
    rig.fs.commit().unwrap();
    rig.chip.set_always_flipping(true);
    rig.fs.start_patrol().unwrap();
    rig.settle();
    let index = rig.mapped().filter(|block| block.tag == Tag::Index);
    let peb = index.min_by_key(|block| block.first_seq).unwrap().peb;
    (2..rig.chip.programmed_pages(peb)).for_each(|page| rig.chip.make_unreadable(peb, page));
    rig.fs.start_patrol().unwrap();
    rig.settle();
    assert!(rig.fs.health().lifetime.failed_reads > 0);
    rig.assert_sound();
}

#[test]
fn a_move_does_not_hide_that_a_copy_of_the_index_has_lost_a_page() {
    let (rig, _) = aged();
    rig.fs.commit().and_then(|()| rig.fs.make_read_only()).unwrap();
    for peb in rig.mapped().filter(|block| block.tag == Tag::Index).map(|block| block.peb) {
        let rig = Rig::mount(rig.chip.fork(), Tuning::default());
        rig.chip.add_bitflips(peb, 1);
        (2..rig.chip.programmed_pages(peb)).for_each(|page| rig.chip.make_unreadable(peb, page));
        rig.fs.start_patrol().unwrap();
        rig.settle();
        assert!(rig.fs.health().lifetime.failed_reads > 0);
        rig.assert_sound();
    }
}

#[test]
fn data_that_a_failing_compressor_spoils_is_stored_as_it_is() {
    let (mut rig, bytes) = (Rig::new(geometry(2048, 128, 64)), text(&mut Random::new(1), 20_000));
    let offsets = (0..6000).step_by(211);
    for offset in offsets.clone() {
        spoil_next_compression(offset);
        rig.put(&format!("f{offset}"), &bytes);
    }
    assert!(rig.chip.log_lines().concat().contains("compression spoiled data"));
    rig.remount();
    offsets.for_each(|offset| rig.assert_holds(&format!("f{offset}"), &bytes));
    rig.assert_sound();
}
