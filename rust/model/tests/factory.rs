// SPDX-License-Identifier: GPL-2.0

//! Factory images on a chip: written by a programmer, claimed with the power failing, and written
//! again over their own earlier life.

mod common;

use common::{geometry, Rig};
use glintfs_core::error::Refusal;
use glintfs_core::mtd::Geometry;
use glintfs_core::units::Peb;
use glintfs_core::volume::{self, FormatOptions, MountOptions};
use glintfs_core::{Afs, Error, Mtd};
use glintfs_model::chip::{Chip, Image};
use glintfs_model::explore::for_each_cut;
use glintfs_model::spec::Data;

const CHIP: Geometry = geometry(512, 16, 96);

fn content(len: u32) -> Vec<u8> {
    Data::Noise(1, len).bytes()
}

fn image(len: u32) -> Vec<u8> {
    let options = FormatOptions { rescue_reserve: Some(0), ..FormatOptions::default() };
    let chip = Chip::new(Geometry { blocks: 200, ..CHIP });
    volume::format(&chip, &options).unwrap();
    let rig = Rig::mount(chip, Default::default());
    rig.put("file", &content(len));
    rig.fs.commit().and_then(|()| rig.fs.make_read_only()).unwrap();
    let mut image = Vec::new();
    let write = &mut |page: &[u8]| {
        image.extend_from_slice(page);
        Ok(())
    };
    rig.fs.store().blocks().export(FormatOptions::default().template(CHIP), write).unwrap();
    image
}

/// Erases only what it writes, skips bad blocks, and programs blank pages too.
fn program(chip: &Chip, image: &[u8]) {
    let good = (0..).map(Peb).filter(|peb| !chip.is_bad(*peb).unwrap());
    for (block, peb) in image.chunks(CHIP.block_size as usize).zip(good) {
        chip.erase(peb).unwrap();
        (0..)
            .step_by(512)
            .zip(block.chunks(512))
            .for_each(|(at, page)| chip.program(peb, at, page).unwrap());
    }
}

/// Goes round the chip, and leaves a file behind.
fn live(chip: &Chip, rounds: usize) {
    let mut rig = Rig::mount(chip.clone(), Default::default());
    let ino = rig.create("later");
    for round in 0..rounds {
        rig.fs.write(&ino, 0, &content(30_000)).and_then(|()| rig.fs.sync()).unwrap();
        if round % 20 == 0 {
            rig.cut();
        }
    }
    rig.cut();
    rig.assert_holds("later", &content(30_000));
    rig.assert_sound();
}

#[track_caller]
fn assert_is_the_image(chip: &Chip, len: u32) {
    let rig = Rig::try_mount(chip.clone(), MountOptions::default()).unwrap();
    rig.assert_holds("file", &content(len));
    assert_eq!(rig.content("later"), Err(Error::NotFound));
    rig.assert_sound();
}

#[test]
fn it_grows_and_never_takes_its_earlier_life_for_its_own() {
    // The second fills the blocks in which a mount looks for a checkpoint.
    for (len, blocks) in [(50_000, 96), (1_200_000, 200)] {
        let (image, chip) =
            (image(len), Chip::with_bad_blocks(Geometry { blocks, ..CHIP }, [Peb(0), Peb(3)]));
        for rounds in [1, 200, 5] {
            program(&chip, &image);
            let changes = chip.counts().changes();
            assert_is_the_image(&chip, len);
            assert_eq!(chip.counts().changes(), changes);
            live(&chip, rounds);
        }
        let rig = Rig::mount(chip, Default::default());
        assert!(rig.fs.usage().total > u64::from(blocks) * 9000);
        rig.assert_holds("file", &content(len));
    }
}

#[test]
fn a_claim_can_be_cut_anywhere() {
    let (image, chip) = (image(20_000), Chip::new(Geometry { blocks: 48, ..CHIP }));
    for _ in ["on a new chip", "over its earlier life"] {
        program(&chip, &image);
        let before = chip.record();
        drop(Rig::mount(chip.clone(), Default::default()));
        let again = |image: Image| {
            let chip = Chip::from(image);
            assert_is_the_image(&chip, 20_000);
            live(&chip, 1);
            chip.turn_unstable();
            Rig::mount(chip, Default::default()).assert_holds("later", &content(30_000));
            Ok(())
        };
        for_each_cut(before, &chip.take_recording(), again).unwrap();
        live(&chip, 40);
    }
}

#[test]
fn a_partition_that_is_too_small_is_only_read() {
    let chip = Chip::new(Geometry { blocks: 48, ..CHIP });
    program(&chip, &image(500_000));
    assert_is_the_image(&chip, 500_000);
    let changes = chip.counts().changes();
    let refusal =
        Rig::try_mount(chip.clone(), MountOptions { writable: true, ..Default::default() }).err();
    assert!(
        matches!(refusal, Some(Error::Refused(Refusal::TooSmall { good: 48, .. }))),
        "{refusal:?}"
    );
    assert_eq!(chip.counts().changes(), changes);
}

#[test]
fn installing_keeps_the_erase_counts() {
    let (source, chip) = (Chip::new(CHIP), common::formatted(CHIP));
    program(&source, &image(50_000));
    live(&chip, 300);
    volume::install(&source, &chip, &|_, _| ()).unwrap();
    assert_is_the_image(&chip, 50_000);
    let mut counts = Vec::new();
    Rig::try_mount(chip.clone(), MountOptions::default())
        .unwrap()
        .fs
        .erase_counts(|count| counts.push(count));
    assert_eq!(counts, chip.erase_counts());
    live(&chip, 50);
}
