// SPDX-License-Identifier: GPL-2.0

//! Compressed units that collection splits at the end of a block.

use crate::common::{geometry, Rig};
use glintfs_core::ebm::Blocks;
use glintfs_core::format::{Entry, Extent, Kind, Reader};
use glintfs_core::journal::{Claim, Compress, Store};
use glintfs_core::mtd::Geometry;
use glintfs_core::space::{Holds, Priority};
use glintfs_core::units::Ino;
use glintfs_core::volume::Tuning;
use glintfs_core::{Afs, Error};
use glintfs_model::aging::{collect_all, put_loosely, split_extents, text};
use glintfs_model::explore::for_each_cut;
use glintfs_model::random::Random;
use std::collections::BTreeSet;

const CHIP: Geometry = geometry(512, 16, 64);

fn loose(len: usize) -> (Rig, Ino, Vec<u8>) {
    let (rig, bytes) = (Rig::new(CHIP), text(&mut Random::new(1), len));
    let ino = put_loosely(&rig.fs, "text", &bytes).unwrap();
    (rig, ino, bytes)
}

/// Also returns the first split unit.
fn split() -> (Rig, Extent, Vec<u8>) {
    let (rig, _, bytes) = loose(300_000);
    collect_all(&rig.fs).unwrap();
    let first = split_extents(&rig.fs).unwrap().remove(0);
    (rig, first, bytes)
}

fn pieces(rig: &Rig, extent: &Extent) -> Vec<Extent> {
    rig.fs.store().view(|items| items.pieces(extent)).unwrap().to_vec()
}

#[test]
fn one_reads_from_two_blocks_after_a_replay_and_after_a_commit() {
    let (mut rig, unit, bytes) = split();
    let places = Vec::from_iter(pieces(&rig, &unit).iter().map(|it| it.address().unwrap().leb));
    assert!(places.len() == 2 && places[0] != places[1]);
    for _ in 0..2 {
        rig.cut();
        rig.assert_holds("text", &bytes);
        rig.assert_sound();
        rig.fs.commit().unwrap();
    }
}

#[test]
fn the_pieces_go_with_the_last_byte_that_is_shown() {
    let (mut rig, unit, mut bytes) = split();
    let (start, end) = (unit.range.start as usize, unit.range.end as usize);
    for range in [start + 10..start + 20, start..start + 10, start + 20..end - 1, end - 1..end] {
        assert_eq!(pieces(&rig, &unit).len(), 2);
        bytes[range.clone()].fill(0);
        rig.fs.write(&unit.ino, range.start as u64, &bytes[range]).unwrap();
        rig.fs.sync().unwrap();
        rig.cut();
        rig.assert_holds("text", &bytes);
        rig.assert_sound();
    }
    assert_eq!(pieces(&rig, &unit), []);
}

#[test]
fn a_clone_keeps_them_and_the_last_deletion_frees_them() {
    let (rig, unit, bytes) = split();
    rig.try_clone(unit.ino, "clone").unwrap();
    rig.remove("text");
    rig.assert_holds("clone", &bytes);
    rig.assert_sound();
    rig.remove("clone");
    assert_eq!(pieces(&rig, &unit), []);
    rig.assert_sound();
}

#[test]
fn units_that_overlap_in_a_file_do_not_in_its_spill() {
    let (rig, random) = (Rig::new(CHIP), &mut Random::new(2));
    let (ino, junk, mut bytes) = (rig.create("text"), rig.create("junk"), vec![0; 8192]);
    // Each unit starts at 0, and keeps showing its last bytes.
    for len in (6000..=8192).rev().step_by(20) {
        bytes[..len].copy_from_slice(&text(random, len));
        rig.fs.write(&ino, 0, &bytes[..len]).unwrap();
        rig.fs.write(&junk, 0, &random.bytes(1000)).unwrap();
    }
    rig.fs.commit().unwrap();
    collect_all(&rig.fs).unwrap();
    assert!(split_extents(&rig.fs).unwrap().len() > 5);
    rig.assert_holds("text", &bytes);
    rig.assert_sound();
}

#[test]
fn the_largest_offsets_have_room_for_pieces() {
    let (rig, random) = (Rig::new(CHIP), &mut Random::new(3));
    let (ino, junk, bytes) = (rig.create("text"), rig.create("junk"), text(random, 200_000));
    let start = i64::MAX as u64 - bytes.len() as u64;
    for (at, part) in (start..).step_by(5000).zip(bytes.chunks(5000)) {
        rig.fs.write(&ino, at, part).unwrap();
        rig.fs.write(&junk, 0, &random.bytes(1000)).unwrap();
    }
    rig.fs.commit().unwrap();
    collect_all(&rig.fs).unwrap();
    assert_ne!(split_extents(&rig.fs).unwrap(), []);
    assert!(rig.read(ino, start..i64::MAX as u64).unwrap() == bytes);
    rig.assert_sound();
}

#[test]
fn a_cut_while_they_are_split_loses_and_leaks_nothing() {
    let (rig, _, bytes) = loose(150_000);
    let before = rig.chip.record();
    collect_all(&rig.fs).unwrap();
    assert!(split_extents(&rig.fs).unwrap().len() > 1);
    let recover = |image: glintfs_model::chip::Image| {
        let rig = Rig::mount(image.into(), Tuning::default());
        rig.assert_holds("text", &bytes);
        rig.assert_sound();
        Ok(())
    };
    for_each_cut(before, &rig.chip.take_recording(), recover).unwrap();
}

/// A commit or a panic can come between any two groups.
#[test]
fn new_pieces_are_in_one_group_with_an_extent_that_shows_them() {
    let mut units = 0;
    for len in (100_000..300_000).step_by(10_000) {
        let (rig, ..) = loose(len);
        let (store, mut stream) = (rig.fs.store(), Vec::new());
        collect_all(&rig.fs).unwrap();
        for (leb, _) in store.blocks().mapped_blocks().unwrap().iter() {
            let mut add =
                |_, body: &[u8], is_echo: bool| stream.extend(body.iter().filter(|_| !is_echo));
            if store.block_use(*leb).0 == Holds::Journal {
                store.frames(*leb, &mut add).unwrap();
            }
        }
        let (mut reader, mut unshown, mut seen) = (Reader(&stream), 0, BTreeSet::new());
        while let Some(entry) = Entry::decode(&mut reader) {
            match entry {
                Entry::End => assert_eq!(unshown, 0),
                Entry::Put(key, value) if key.kind == Kind::Data => {
                    let extent = Extent::decode(key, value).unwrap();
                    // An older piece only moves.
                    let is_new =
                        extent.ino.spilled_from().is_some() && !seen.contains(&extent.range.start);
                    unshown += if is_new { extent.bytes() } else { 0 };
                    if let Some(spilled) = extent.spilled() {
                        assert_eq!(std::mem::take(&mut unshown), spilled.end - spilled.start);
                        seen.extend(spilled);
                        units += 1;
                    }
                }
                _ => {}
            }
        }
    }
    assert!(units > 20, "{units}");
}

#[test]
fn a_piece_that_is_lost_takes_only_its_unit() {
    for index in 0..2 {
        let (mut rig, unit, bytes) = split();
        let piece = pieces(&rig, &unit).remove(index);
        let lose = |group: &mut dyn glintfs_core::journal::Group| {
            group.lose(piece.ino, piece.range.clone())
        };
        rig.read(unit.ino, 0..1).unwrap();
        rig.fs.store().update(Claim::small(Priority::Always), lose).unwrap();
        rig.remount();
        let (start, end) = (unit.range.start, unit.range.end);
        assert_eq!(rig.read(unit.ino, start..start + 1), Err(Error::Unreadable));
        assert!(rig.read(unit.ino, 0..start).unwrap() == bytes[..start as usize]);
        assert!(rig.read(unit.ino, end..300_000).unwrap() == bytes[end as usize..]);
        rig.assert_sound();
        rig.remove("text");
        rig.assert_sound();
    }
}

#[test]
fn the_check_notices_a_damaged_piece_and_a_stray_one() {
    let (mut rig, unit, _) = split();
    let at = pieces(&rig, &unit)[1].address().unwrap();
    let peb = rig.fs.store().blocks().mapping(at.leb).unwrap().peb;
    let stray = |group: &mut dyn glintfs_core::journal::Group| {
        group.write(unit.ino.spill(), 1 << 40, b"stray", Compress::Never)
    };
    rig.fs.store().update(Claim::small(Priority::Always), stray).unwrap();
    assert_eq!(rig.problems(), ["split units and their pieces differ by 5 bytes"]);
    rig.remount();
    rig.chip.make_unreadable(peb, 1);
    let subject = format!("inode {}, bytes {:?}", unit.ino, unit.range);
    assert!(rig.problems().iter().any(|it| it.starts_with(&subject)));
}

#[test]
fn fiemap_gives_the_place_of_the_first_piece() {
    let (rig, unit, _) = split();
    let at = pieces(&rig, &unit)[0].address().unwrap();
    let region = rig.fs.region(&unit.ino, unit.range.start).unwrap().unwrap();
    assert_eq!(region.location, u64::from(at.leb.0 * rig.fs.store().block_bytes() + at.offset));
}
