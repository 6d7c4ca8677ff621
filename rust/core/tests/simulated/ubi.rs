// SPDX-License-Identifier: GPL-2.0

//! A volume in UBI, which does the upkeep of the flash. The explorer has the power cuts.

use crate::common::{geometry, Rig};
use glintfs_core::mtd::Medium;
use glintfs_core::units::Geometry;
use glintfs_core::volume::{self, FormatOptions, MountOptions, Tuning};
use glintfs_core::{Afs, Error, Mtd};
use glintfs_model::chip::Chip;
use glintfs_model::spec::Data;

const VOLUME: Geometry = geometry(512, 15, 60);

fn format(chip: &Chip) {
    volume::format(chip, &FormatOptions::default().on(Medium::Ubi)).unwrap();
}

#[test]
fn it_keeps_no_reserve_and_neither_levels_nor_erases_ahead() {
    let chip = Chip::ubi(VOLUME);
    format(&chip);
    let superblock = volume::probe(&chip).unwrap();
    assert_eq!((superblock.bad_reserve, superblock.rescue_blocks), (0, 0));

    let rig = Rig::mount(chip, Tuning { wear_spread: Some(2), ..Tuning::default() });
    rig.put("static", &Data::Noise(1, 300_000).bytes());
    let ino = rig.create("hot");
    for seed in 0..600 {
        rig.fs
            .write(&ino, 0, &Data::Noise(seed, 15_000).bytes())
            .and_then(|()| rig.fs.sync())
            .unwrap();
    }
    let before = rig.chip.counts().erases;
    rig.settle();
    let wear = rig.fs.health().wear;
    assert!(wear.most > wear.least + 10 && wear.moves == 0, "{wear:?}");
    assert!(rig.chip.counts().erases <= before + 3, "{:?}", rig.chip.counts());
}

#[test]
fn an_earlier_life_stays_gone_after_a_cut() {
    let chip = Chip::ubi(VOLUME);
    format(&chip);
    let rig = Rig::mount(chip.clone(), Tuning::default());
    rig.put("earlier", &Data::Noise(1, 300_000).bytes());
    rig.fs.make_read_only().unwrap();
    format(&chip);
    chip.turn_unstable();
    let rig = Rig::try_mount(chip, MountOptions { scan: true, ..Default::default() }).unwrap();
    assert_eq!(rig.content("earlier"), Err(Error::NotFound));
}

#[test]
fn the_patrol_leaves_a_block_that_ubi_could_not_move() {
    let chip = Chip::ubi(VOLUME);
    format(&chip);
    let mut rig = Rig::mount(chip, Tuning::default());
    rig.put("kept", b"settings");
    rig.remount();
    let torn = Vec::from_iter(rig.mapped().map(|block| block.peb));
    let last_page = VOLUME.pages_per_block() - 1;
    rig.fs.make_read_only().unwrap();
    torn.iter().for_each(|peb| rig.chip.make_unreadable(*peb, last_page));
    let rig = Rig::mount(rig.chip.clone(), Tuning::default());
    rig.fs.store().blocks().start_patrol();
    rig.settle();
    for block in rig.mapped() {
        rig.chip.read(block.peb, last_page * 512, &mut [0; 512]).unwrap();
    }
    rig.assert_holds("kept", b"settings");
}
