// SPDX-License-Identifier: GPL-2.0

//! Volumes whose partition changes its size. The explorer has the power cuts.

use crate::common::{formatted, formatted_with, geometry, Rig};
use glintfs_core::error::Refusal;
use glintfs_core::format::Features;
use glintfs_core::units::{Geometry, Peb};
use glintfs_core::volume::{self, MountOptions};
use glintfs_core::{Afs, Error, Mtd, Result};
use glintfs_model::chip::Chip;
use glintfs_model::spec::Data;

const CHIP: Geometry = geometry(512, 16, 64);

fn noise(seed: u32, len: u32) -> Vec<u8> {
    Data::Noise(seed, len).bytes()
}

fn resized(chip: &Chip, blocks: u32) -> Chip {
    let mut image = chip.snapshot();
    image.set_blocks(blocks);
    image.into()
}

fn mount(chip: &Chip, writable: bool) -> Result<Rig> {
    Rig::try_mount(chip.clone(), MountOptions { writable, grows: true, ..Default::default() })
}

fn blocks(chip: &Chip) -> u32 {
    volume::probe(chip).unwrap().geometry.blocks
}

/// Adds a file as large as fits, unmounts, and returns its content.
fn fill(rig: &Rig, file: &str) -> Vec<u8> {
    let mut content = noise(7, rig.chip.geometry().bytes() as u32);
    content.truncate(rig.write_most(rig.create(file), 0, &content));
    rig.fs.make_read_only().unwrap();
    content
}

fn shrink(chip: &Chip, blocks: u32) -> Result<Chip> {
    volume::shrink(chip, blocks, &MountOptions::default()).map(|()| resized(chip, blocks))
}

#[test]
fn a_full_volume_grows_to_hold_what_a_new_one_would() {
    let rig = Rig::new(CHIP);
    let old = fill(&rig, "old");
    let chip = resized(&rig.chip, 160);
    let rig = mount(&chip, false).unwrap();
    rig.assert_holds("old", &old);
    rig.assert_sound();
    assert_eq!((chip.counts().changes(), blocks(&chip)), (0, 64));

    rig.fs.make_writable().unwrap();
    let new = fill(&rig, "new");
    let most = fill(&Rig::new(chip.geometry()), "all").len();
    assert!(old.len() + new.len() >= most, "{} {} {most}", old.len(), new.len());

    let reads = chip.counts().reads;
    let rig = mount(&chip, false).unwrap();
    assert!(chip.counts().reads - reads < 400, "it still searches for its size");
    rig.assert_holds("old", &old);
    rig.assert_holds("new", &new);
    rig.assert_sound();
    assert!(rig.fs.features().contains(Features::RESIZED));
}

#[test]
fn a_later_life_of_itself_in_the_new_blocks_does_not_count() {
    let rig = Rig::new(CHIP);
    rig.put("file", b"now");
    rig.fs.make_read_only().unwrap();
    let chip = resized(&rig.chip, 128);
    let later = Rig::mount(rig.chip.fork(), Default::default());
    let ino = later.create("later");
    (0..300).for_each(|seed| later.fs.write(&ino, 0, &noise(seed, 20_000)).unwrap());
    later.fs.make_read_only().unwrap();
    for (peb, block) in (64..).map(Peb).zip(later.chip.snapshot().bytes().unwrap().chunks(16 << 10))
    {
        (0..)
            .step_by(512)
            .zip(block.chunks(512))
            .for_each(|(at, page)| chip.program(peb, at, page).unwrap());
    }
    mount(&chip, true).unwrap().fs.make_read_only().unwrap();
    let rig = Rig::try_mount(chip, MountOptions { scan: true, ..Default::default() }).unwrap();
    assert_eq!(rig.content("later"), Err(Error::NotFound));
    rig.assert_holds("file", b"now");
}

#[test]
fn it_never_grows_to_a_size_with_less_room() {
    let rig = Rig::mount(
        formatted_with(geometry(512, 64, 120), Features::SMALL_RESERVES),
        Default::default(),
    );
    let (old, mut chip) = (fill(&rig, "old"), rig.chip);
    for (partition, expected) in [(132, 128), (140, 128), (170, 170)] {
        chip = resized(&chip, partition);
        let rig = mount(&chip, true).unwrap();
        fill(&rig, &format!("{partition}"));
        assert_eq!(blocks(&chip), expected);
        rig.assert_holds("old", &old);
        rig.assert_sound();
    }
}

#[test]
fn a_smaller_partition_is_refused_untouched() {
    let grown = resized(&formatted(CHIP), 96);
    mount(&grown, true).unwrap().fs.make_read_only().unwrap();
    for (chip, found, needed) in [(formatted(CHIP), 63, 64), (grown, 64, 96)] {
        let chip = resized(&chip, found);
        assert_eq!(mount(&chip, true).err(), Some(Refusal::CutOff { found, needed }.into()));
        assert_eq!(chip.counts().changes(), 0);
    }
}

#[test]
fn a_volume_shrinks_to_the_least_size_that_it_names() {
    for (geometry, size) in [
        (geometry(512, 16, 400), 6000),
        (geometry(512, 64, 160), 9000),
        (geometry(512, 64, 48), 2000),
    ] {
        let rig =
            Rig::mount(formatted_with(geometry, Features::SMALL_RESERVES), Default::default());
        let count = (0..).take_while(|n| {
            let has_room = rig.fs.usage().available > 40_000;
            has_room.then(|| rig.put(&format!("{n}"), &noise(*n, size))).is_some()
        });
        let (kept, gone): (Vec<u32>, _) = count.partition(|n| n % 3 == 0);
        gone.iter().for_each(|n| rig.remove(&format!("{n}")));
        rig.fs.make_read_only().unwrap();

        let view = Rig::read_only(rig.chip.clone());
        let least = (1..geometry.blocks).find(|blocks| view.fs.fits_in(*blocks)).unwrap();
        assert!(least < geometry.blocks * 3 / 5, "{least} of {geometry}");
        let before = rig.chip.counts().changes();
        assert_eq!(shrink(&rig.chip, least - 1).err(), Some(Error::NoSpace));
        assert_eq!(rig.chip.counts().changes(), before);

        let chip = shrink(&rig.chip, least).unwrap_or_else(|error| panic!("{geometry}: {error}"));
        for chip in [chip.fork(), resized(&chip, geometry.blocks)] {
            let mut rig = mount(&chip, true).unwrap();
            rig.remove("0");
            fill(&rig, "more");
            rig.cut();
            kept[1..].iter().for_each(|n| rig.assert_holds(&format!("{n}"), &noise(*n, size)));
            rig.assert_sound();
            assert_eq!(blocks(&chip), chip.geometry().blocks);
        }
    }
}

#[test]
fn no_single_page_is_vital_to_the_size() {
    let rig = Rig::new(CHIP);
    rig.put("file", &noise(1, 50_000));
    rig.fs.make_read_only().unwrap();
    let grown = resized(&rig.chip, 80);
    mount(&grown, true).unwrap().fs.make_read_only().unwrap();
    for chip in [grown, shrink(&rig.chip, 48).unwrap()] {
        for (peb, page) in
            (0..chip.geometry().blocks).flat_map(|peb| (0..2).map(move |page| (peb, page)))
        {
            let damaged = chip.fork();
            damaged.make_unreadable(Peb(peb), page);
            let rig = mount(&damaged, true).unwrap_or_else(|error| panic!("{peb} {page}: {error}"));
            assert_eq!(
                rig.fs.stat(&rig.fs.lookup(crate::common::name("file")).unwrap()).unwrap().size,
                50_000
            );
        }
    }
}
