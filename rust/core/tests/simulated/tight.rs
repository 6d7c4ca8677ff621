// SPDX-License-Identifier: GPL-2.0

//! Small partitions of NOR flash: what they hold, and that no run of power cuts takes any of it away.

use crate::common::{formatted_with, geometry, name, Rig, NOW};
use glintfs_core::afs::Allocation;
use glintfs_core::error::Refusal;
use glintfs_core::format::Features;
use glintfs_core::units::Peb;
use glintfs_core::volume::{self, FormatOptions, MountOptions, Tuning};
use glintfs_core::{Afs, Error, Mtd, Result};
use glintfs_model::aging::text;
use glintfs_model::chip::{Chip, Tear};
use glintfs_model::control;
use glintfs_model::random::Random;

fn new_rig(blocks: u32) -> Rig {
    let features = Features::SMALL_RESERVES | Features::SHARED_MAPS;
    Rig::mount(formatted_with(geometry(512, 64, blocks), features), Tuning::default())
}

#[test]
fn one_file_gets_all_but_nine_blocks_and_those_for_failures() {
    for (blocks, least_kib) in [(12, 165), (16, 415), (32, 1400), (64, 3300), (128, 7300)] {
        let (rig, bytes) = (new_rig(blocks), Random::new(1).bytes(8 << 20));
        let kib = rig.write_most(rig.create("big"), 0, &bytes) >> 10;
        println!("{blocks} blocks hold {kib} KiB");
        assert!(kib >= least_kib, "{blocks} blocks hold {kib} KiB");
        rig.assert_sound();
    }
}

#[test]
fn a_smaller_partition_is_refused_with_the_size_that_is_needed() {
    let options = FormatOptions { features: Features::SMALL_RESERVES, ..Default::default() };
    let refusal = Refusal::TooSmall { good: 11, needed: 12, block_kib: 64 };
    assert_eq!(volume::format(Chip::new(geometry(512, 64, 11)), &options), Err(refusal.into()));
}

#[test]
fn an_existing_volume_keeps_its_reserves() {
    let rig = Rig::new(geometry(512, 64, 64));
    assert_eq!(rig.fs.enable(Features::SMALL_RESERVES), Err(Error::Invalid));
}

/// Makes files of up to `most` bytes in any order, until `df` shows less than that.
fn populate(rig: &Rig, most: u64, random: &mut Random) -> Vec<(String, usize)> {
    let mut files = Vec::new();
    while rig.fs.usage().available > most + 8000 {
        let (file, len) = (files.len().to_string(), 1 + random.below(most) as usize);
        let make = if random.one_in(2) { Random::bytes } else { text };
        rig.put(&file, &make(random, len));
        files.push((file, len));
    }
    rig.fs.sync().unwrap();
    files
}

/// Rewrites parts of files until the chip fails. A write that `df` has room for may only lack memory.
fn churn(rig: &Rig, files: &[(String, usize)], random: &mut Random) -> Result<()> {
    loop {
        let (file, len) = &files[random.below(files.len() as u64) as usize];
        let (ino, at) = (rig.fs.lookup(name(file))?, random.below(*len as u64));
        let bytes = random.bytes((*len - at as usize).min(3000));
        let fits = rig.fs.usage().available >= bytes.len() as u64;
        if random.one_in(20) {
            let most = random.pick(&[10, 100, 1000]);
            control::fail_allocation_after(random.below(most));
        }
        let changed = if fits { rig.fs.write(&ino, at, &bytes) } else { rig.fs.truncate(&ino, 0) };
        control::cancel_allocation_failure();
        if changed != Err(Error::NoMemory) {
            changed?;
        }
        if random.one_in(2) {
            rig.fs.sync()?;
        }
    }
}

/// Whatever `df` shows can be written, and then everything can be deleted.
fn assert_usable(rig: &Rig, files: &[(String, usize)], random: &mut Random) {
    rig.assert_sound();
    let bytes = random.bytes(rig.fs.usage().available as usize);
    rig.put("rest", &bytes);
    for (file, _) in files {
        let ino = rig.fs.lookup(name(file)).unwrap();
        rig.fs.unlink(name(file), NOW).and_then(|_| rig.fs.delete(&ino)).unwrap();
    }
    rig.assert_holds("rest", &bytes);
}

#[test]
fn a_full_volume_stays_writable_with_a_cut_in_every_boot() {
    control::set_privileged(false);
    let seeds = std::env::var("SEEDS").map_or(12, |it| it.parse().unwrap());
    for seed in 0..seeds {
        let random = &mut Random::new(seed);
        let (blocks, most) =
            ([12, 16, 40][seed as usize % 3], [30, 1000, 9000, 60_000][seed as usize % 4]);
        let rig = new_rig(blocks);
        let (files, chip) = (populate(&rig, most, random), rig.chip);
        let mut patience = 0;
        for boot in 0..300 {
            if boot % 20 == 0 {
                patience = random.pick(&[10, 40, 150, 400, 1500]);
            }
            chip.restore_power();
            chip.cut_power_after(random.below(patience), random.pick(&Tear::ALL));
            if random.one_in(16) {
                chip.fail_change_after(random.below(patience), random.pick(&Tear::ALL));
            }
            let options = MountOptions { writable: true, ..MountOptions::default() };
            let worked = Rig::try_mount(chip.clone(), options);
            let worked = worked.and_then(|rig| churn(&rig, &files, random));
            assert_eq!(worked, Err(Error::Device), "seed {seed}, boot {boot}");
            if random.one_in(2) {
                chip.turn_unstable();
            }
        }
        chip.restore_power();
        chip.cancel_faults();
        assert_usable(&Rig::mount(chip, Tuning::default()), &files, random);
    }
}

#[test]
fn a_block_that_goes_bad_costs_its_space_and_no_more() {
    control::set_privileged(false);
    let mut lost_while_full = 0;
    for bad in 0..16 {
        let (mut rig, random) = (new_rig(16), &mut Random::new(bad.into()));
        let files = populate(&rig, 9000, random);
        rig.remount();
        rig.chip.wear_out(Peb(bad), Tear::Unreadable);
        for _ in 0..12 {
            rig.fs.commit().unwrap();
            rig.fs.truncate(&rig.fs.lookup(name(&files[1].0)).unwrap(), random.below(9)).unwrap();
            rig.remount();
        }
        // Boots that change a little, and free no block.
        for boot in 0..8 {
            if boot % 3 == 2 {
                rig.remount()
            } else {
                rig.cut()
            }
            rig.fs.truncate(&rig.fs.lookup(name(&files[0].0)).unwrap(), 100 - boot).unwrap();
            rig.fs.sync().unwrap();
        }
        // A block with data that stays put has not failed yet.
        if !rig.chip.is_bad(Peb(bad)).unwrap() {
            continue;
        }
        lost_while_full += rig.fs.health().wear.bad;
        files[..files.len() / 2].iter().for_each(|(file, _)| rig.remove(file));
        assert_usable(&rig, &files[files.len() / 2..], random);
    }
    assert!(lost_while_full >= 8, "{lost_while_full}");
}

#[test]
fn small_synced_files_fill_a_partition() {
    let (rig, random) = (new_rig(64), &mut Random::new(2));
    // As large as 1,000 bytes of prose are once compressed.
    let mut put = |file: &str| {
        rig.try_create(file).and_then(|ino| rig.fs.write(&ino, 0, &random.bytes(540)))?;
        rig.fs.sync()
    };
    let count = (0..).take_while(|n| put(&format!("f{n}")).is_ok()).count();
    assert!(count >= 3500, "{count} files");
    rig.assert_sound();
}

#[test]
fn a_large_transaction_needs_no_spare_blocks() {
    let tuning = Tuning { transaction_bytes: Some(0), ..Tuning::default() };
    let (rig, random) = (Rig::mount(new_rig(16).chip, tuning), &mut Random::new(3));
    let ino = rig.create("sparse");
    (0..600).for_each(|page| rig.fs.write(&ino, page * 4096, &[1]).unwrap());
    rig.put("ballast", &random.bytes(rig.fs.usage().available as usize - 60_000));
    let commits = rig.fs.health().commits;
    rig.try_clone(ino, "clone").unwrap();
    rig.allocate(ino, Allocation::Reserve, 0..4096).unwrap();
    assert!(rig.fs.health().commits > commits, "no transaction was large");
    assert_usable(&rig, &[("clone".into(), 0)], random);
}
