// SPDX-License-Identifier: GPL-2.0

//! Safe sync with a region, beyond what the explorer sees: sharing it, wild writes, and noise.

use crate::common::{formatted, geometry, name, Rig, NOW};
use crate::rescue::{noise, wild_write};
use glintfs_core::afs::{FileType, NewInode};
use glintfs_core::format::Key;
use glintfs_core::platform::Shared;
use glintfs_core::store::{Needs, Priority, Store};
use glintfs_core::units::{Geometry, Ino};
use glintfs_core::volume::{self, MountOptions};
use glintfs_core::warm::{Owner, Region};
use glintfs_core::{Afs, Error};
use glintfs_model::chip::{Chip, Memory, Operation, Step};
use glintfs_model::machine::{rehearse_panic, Cached, File, Machine, Tower};
use glintfs_model::spec::PAGE;

const CHIP: Geometry = geometry(2048, 128, 512);
const MIB: usize = 1 << 20;

fn board(region: usize) -> Chip {
    let chip = formatted(CHIP);
    chip.alter(|image| image.memory = Memory::zeroed(region));
    chip
}

fn writable() -> MountOptions {
    MountOptions { writable: true, ..Default::default() }
}

fn arm(chip: &Chip) -> Cached {
    let tower = Cached::on(chip.mount(&writable()).unwrap()).unwrap();
    tower.arm().unwrap().unwrap()
}

fn put(tower: &Cached, file: &str, bytes: &[u8]) -> File<Cached> {
    let new = NewInode::plain(FileType::Regular, 0o644);
    let file = tower.get(tower.top().create(name(file), &new, NOW).unwrap().ino).unwrap();
    tower.top().write(&file, 0, bytes).unwrap();
    file
}

fn after_reset(chip: &Chip) -> Rig {
    Rig::try_mount(chip.fork(), writable()).unwrap()
}

#[test]
fn the_region_limits_dirty_data_and_the_reserve_does_not() {
    let chip = board(8 * MIB);
    let (tower, content) = (arm(&chip), noise(5 * MIB));
    let before = chip.counts().programs;
    let file = put(&tower, "file", &content);
    assert_eq!((file.store().dirty_pages(), chip.counts().programs), (5 * MIB / PAGE, before));
    after_reset(&chip).assert_holds("file", &content);

    let more = noise(9 * MIB);
    tower.top().write(&file, 0, &more).unwrap();
    after_reset(&chip).assert_holds("file", &more);
}

#[test]
fn a_read_only_mount_shows_it_and_a_writable_one_takes_it_once() {
    let chip = board(MIB);
    put(&arm(&chip), "file", b"rescued");
    let (chip, left) = (chip.fork(), chip.snapshot().fingerprint());
    let shown = Rig::read_only(chip.clone());
    shown.assert_holds("file", b"rescued");
    shown.fs.make_read_only().unwrap();
    shown.fs.shut_down();
    assert_eq!(chip.snapshot().fingerprint(), left);

    let mut rig = after_reset(&chip);
    assert_eq!(rig.chip.log_lines(), ["safe sync saved the journal, and 7 bytes of 1 files"]);
    // As if the wipe had not happened.
    rig.chip.alter(|image| image.memory = chip.snapshot().memory);
    Afs::write(&rig.fs, &rig.fs.lookup(name("file")).unwrap(), 0, b"changed").unwrap();
    rig.fs.sync().unwrap();
    rig.cut();
    rig.assert_holds("file", b"changed");
}

#[test]
fn noise_is_no_rescue_and_an_unmount_wipes_it() {
    let chip = board(MIB);
    chip.alter(|image| image.memory.write(0, &noise(MIB)));
    let tower = arm(&chip);
    tower.top().fsync(&put(&tower, "file", b"secret")).unwrap();
    tower.volume().make_read_only().unwrap();
    let area = &chip.snapshot().memory.bytes()[..MIB / 4 * 3];
    assert!(area[256..].iter().all(|byte| *byte == 0));
    assert_eq!(chip.log_lines(), [""; 0]);
}

#[test]
fn it_is_on_again_after_the_volume_was_read_only_or_the_option_was_off() {
    let chip = board(MIB);
    let tower = arm(&chip);
    tower.volume().make_read_only().unwrap();
    tower.volume().make_writable().unwrap();
    tower.arm().unwrap();
    let file = put(&tower, "file", &noise(2 * PAGE));
    after_reset(&chip).assert_holds("file", &noise(2 * PAGE));

    tower.top().safe_sync().turn(false).unwrap();
    after_reset(&chip).assert_holds("file", b"");
    tower.arm().unwrap();
    // The first page has left the region, so the second must not come back without it.
    tower.top().write(&file, PAGE as u64, &noise(2 * PAGE)[..PAGE]).unwrap();
    after_reset(&chip).assert_holds("file", b"");
}

#[test]
fn a_wild_write_is_undone_whatever_follows_it() {
    let later_changes: [fn(&Cached, &File<Cached>); 3] = [
        |_, _| (),
        |tower, file| tower.top().write(file, 4200, &noise(4300)[4200..]).unwrap(),
        |tower, file| tower.store_mapped(file, 4200, &noise(4300)[4200..]).unwrap(),
    ];
    for change in later_changes {
        let (chip, content) = (board(MIB), noise(3 * PAGE));
        let tower = arm(&chip);
        let file = put(&tower, "file", &content);
        tower.top().fsync(&file).unwrap();
        tower.top().write(&file, 0, &content).unwrap();
        wild_write(&file, 1, 1000);
        change(&tower, &file);
        after_reset(&chip).assert_holds("file", &content);
        tower.top().fsync(&file).unwrap();
        assert_eq!(file.store().lost(), []);
        after_reset(&chip).assert_holds("file", &content);
    }
}

#[test]
fn a_reset_keeps_a_write_to_a_mapped_page_and_a_panic_its_stores_too() {
    let chip = board(MIB);
    let tower = arm(&chip);
    let file = put(&tower, "file", b"........");
    tower.store_mapped(&file, 0, b"s").unwrap();
    tower.top().write(&file, 2, b"w").unwrap();
    tower.store_mapped(&file, 4, b"t").unwrap();
    after_reset(&chip).assert_holds("file", b"s.w.....");
    rehearse_panic(&tower, None);
    after_reset(&chip).assert_holds("file", b"s.w.t...");
}

#[test]
fn decay_costs_only_the_file_that_it_hits() {
    let chip = board(MIB);
    let tower = arm(&chip);
    put(&tower, "hit", b"bytes that decay");
    put(&tower, "spared", b"other bytes");
    let bytes = chip.snapshot().memory.bytes();
    let at = bytes.windows(5).position(|it| it == b"decay").unwrap();
    chip.alter(|image| image.memory.write(at, b"e"));
    let rig = after_reset(&chip);
    rig.assert_holds("hit", b"");
    rig.assert_holds("spared", b"other bytes");
}

/// Mounts a chip as the device with this number, and says how many slots its area has.
fn mount_as(number: u8, chip: &Chip, region: &Shared<Region>) -> (Cached, Option<usize>) {
    mount_named(&[number], number, chip, region)
}

fn mount_named(
    device_name: &[u8],
    number: u8,
    chip: &Chip,
    region: &Shared<Region>,
) -> (Cached, Option<usize>) {
    let owner =
        Owner { device_name, device_number: number.into(), page_size: PAGE, takes_free: true };
    let volume = volume::mount_with(chip.clone(), &writable(), Some((region, owner))).unwrap();
    let slots = volume.store().area().map(|area| area.slots());
    (Cached::on(volume).unwrap(), slots)
}

fn content(tower: &Cached) -> Result<Vec<u8>, Error> {
    Machine::new(tower.clone()).read("file")
}

#[test]
fn a_device_may_be_renamed_or_renumbered_and_a_copy_of_its_volume_gets_nothing() {
    for (device_name, number) in [(b"data", 0), (b"data", 7), (b"next", 0)] {
        let board = board(MIB);
        let ([own, copy], region) = ([board.fork(), board.fork()], board.region().unwrap());
        // Their journals differ in nothing but the traces.
        let towers =
            [(1, &copy), (0, &own)].map(|(n, chip)| mount_named(b"data", n, chip, &region).0);
        towers.iter().for_each(|tower| drop(tower.arm().unwrap()));
        put(&towers[1], "file", b"own");
        towers[0].top().safe_sync().turn(false).unwrap();

        let region = board.region().unwrap();
        let (other, _) = mount_named(b"data", 1, &copy.fork(), &region);
        assert_eq!(content(&other), Err(Error::NotFound));
        assert_eq!(
            content(&mount_named(device_name, number, &own.fork(), &region).0).unwrap(),
            b"own"
        );
    }
}

#[test]
fn another_kernels_mount_shows_after_a_replay_that_was_reset() {
    let chip = board(MIB);
    let tower = arm(&chip);
    let file = put(&tower, "file", b"synced");
    tower.top().fsync(&file).unwrap();
    tower.top().write(&file, 0, b"cached").unwrap();
    let replay = chip.fork();
    let crashed = replay.record();
    replay.mount(&writable()).unwrap();
    let steps = replay.take_recording();
    let is_program = |step: &Step| matches!(step.operation, Operation::Program(..));
    let before_boundary = steps.iter().rposition(is_program).unwrap() - 1;
    let end = steps[..before_boundary].iter().rposition(is_program).unwrap() - 2;
    let mut image = crashed.after(&steps[..end]);
    after_reset(&image.clone().into()).assert_holds("file", b"cached");

    let region = std::mem::take(&mut image.memory);
    let other = after_reset(&image.into());
    other.assert_holds("file", b"synced");
    other.chip.alter(|image| image.memory = region);
    after_reset(&other.chip).assert_holds("file", b"synced");
}

#[test]
fn a_volume_that_fails_leaves_its_dirty_data_to_the_next_mount() {
    let chip = board(MIB);
    let tower = arm(&chip);
    let file = put(&tower, "file", b"accepted");
    chip.set_write_protected(true);
    assert!(tower.top().fsync(&file).is_err());
    tower.evict(file.ino());
    after_reset(&chip).assert_holds("file", b"accepted");
}

#[test]
fn volumes_from_one_image_share_it_in_any_order() {
    let board = board(MIB);
    let (chips, region) = ([(); 4].map(|()| board.fork()), board.region().unwrap());
    let mounted = [0, 1, 2, 3].map(|n| mount_as(n, &chips[usize::from(n)], &region));
    assert_eq!(mounted.each_ref().map(|it| it.1), [Some(181), Some(42), Some(11), None]);
    for (n, (tower, _)) in (0..3).zip(&mounted) {
        tower.arm().unwrap();
        put(tower, "file", &[n]);
    }

    let region = board.region().unwrap();
    // The others' areas are kept for them, though they are not mounted yet.
    assert_eq!(mount_as(3, &chips[3].fork(), &region).1, None);
    for n in [2, 1] {
        assert_eq!(content(&mount_as(n, &chips[usize::from(n)].fork(), &region).0), Ok(vec![n]));
    }
    // A new volume on a device takes over that device's area.
    assert_eq!(mount_as(0, &formatted(geometry(2048, 128, 64)), &region).1, Some(181));
}

#[test]
fn a_small_volume_leaves_the_large_area_to_others() {
    let region = board(32 * MIB).region().unwrap();
    let small = mount_as(0, &formatted(geometry(2048, 128, 64)), &region);
    let large = mount_as(1, &formatted(CHIP), &region);
    assert_eq!([small.1, large.1].map(|slots| slots.unwrap() * PAGE / MIB), [5, 23]);
}

#[test]
fn a_senseless_entry_reaches_the_flash_neither_at_once_nor_through_the_region() {
    for region in [0, MIB] {
        let chip = board(region);
        let tower = arm(&chip);
        tower.top().fsync(&put(&tower, "file", b"synced")).unwrap();
        let (store, needs) = (tower.volume().store(), Needs::small(Priority::Names));
        store.update(needs, |txn| txn.put(Key::inode(Ino::ROOT), b"?")).unwrap();
        let crashed = chip.fork();
        crashed.alter(|image| *image = image.clone().after(&rehearse_panic(&tower, None).0));
        assert!(matches!(store.sync(), Err(Error::Corrupt(..))));
        for rig in [after_reset(&crashed), after_reset(&chip)] {
            rig.assert_holds("file", b"synced");
            rig.assert_sound();
        }
    }
}
