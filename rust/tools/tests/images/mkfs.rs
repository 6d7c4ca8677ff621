// SPDX-License-Identifier: GPL-2.0

use super::*;
use nix::fcntl::{Flock, FlockArg};

#[test]
fn stores_what_the_options_say() {
    let (desk, uuid) = (Desk::new(), "01010101-0101-0101-0101-010101010101");
    desk.expect(&format!("{MKFS} -L data -U {uuid} --root-reserve 64k image"), 0, uuid);
    let volume = desk.mount(false);
    assert_eq!(volume.uuid(), [1; 16]);
    assert_eq!(&volume.label().unwrap()[..], b"data");
    let usage = volume.usage();
    assert!(usage.free - usage.available >= 64 << 10, "{usage:?}");
}

#[test]
fn a_larger_reserve_for_bad_blocks_takes_space() {
    let desk = Desk::formatted();
    let usual = desk.mount(false).usage().total;
    desk.expect("glintfs mkfs --force --bad-reserve 256 image", 0, "");
    assert!(desk.mount(false).usage().total < usual);
}

#[test]
fn no_two_volumes_share_a_uuid_or_a_secret() {
    let [a, b] = [(); 2].map(|()| volume::probe(&Desk::formatted().chip()).unwrap());
    assert_ne!(a.uuid, b.uuid);
    assert_ne!(a.secret, b.secret);
}

#[test]
fn takes_a_blank_file_and_its_size() {
    for byte in [0, 0xff] {
        let desk = Desk::new();
        desk.set_image(&vec![byte; 128 * BLOCK]);
        desk.expect("mkfs.glintfs --page-size 512 --block-size 16k image", 0, "128 blocks");
        desk.expect("fsck.glintfs -n image", 0, "clean");
    }
}

#[test]
fn overwrites_only_when_forced() {
    let desk = Desk::formatted();
    desk.expect_unchanged("glintfs mkfs image", 1, "holds a glintfs volume; --force");
    for (start, name) in [(&b"UBI#"[..], "UBI"), (b"a diary", "; --force")] {
        let mut image = vec![0xff; 128 * BLOCK];
        image[..start.len()].copy_from_slice(start);
        desk.set_image(&image);
        desk.expect_unchanged(&format!("{MKFS} image"), 1, name);
    }
    desk.expect(&format!("{MKFS} --force image"), 0, "available");
    desk.expect("glintfs fsck image", 0, "clean");
}

#[test]
fn keeps_erase_counts() {
    let desk = Desk::formatted();
    let first = desk.mount(false).health().wear.mean;
    for _ in 0..3 {
        desk.expect("glintfs mkfs --force image", 0, "");
    }
    assert_eq!(desk.mount(false).health().wear.mean, first + 3);
}

#[test]
fn a_refusal_names_its_cause_and_loses_nothing() {
    let desk = Desk::formatted();
    let label = format!("--label {}", "x".repeat(65));
    for (options, status, cause) in [
        ("--page-size 1000", 1, "power of two"),
        ("--block-size 0", 1, "a block must be"),
        ("--size 2000000", 1, "not a whole number of blocks"),
        ("--size 64k", 1, "too small: 4 good blocks, and 35 are needed, or 560 KiB"),
        ("--size 1.5M", 2, "write a size as"),
        ("--root-reserve 2M", 1, "over half"),
        ("--compression gzip", 2, "none, lz4, zstd"),
        (&label, 1, "65 bytes"),
    ] {
        desk.expect_unchanged(&format!("glintfs mkfs --force {options} image"), status, cause);
    }
    assert_eq!(fs::read_dir(desk.0.path()).unwrap().count(), 4, "a temporary file is left");
}

#[test]
fn the_numbers_of_a_nor_chip_give_the_volume_that_its_device_would() {
    use glintfs_core::device::Info;
    for page in [1, 16, 256] {
        for (sector, kib) in [(4096, 1024), (4096, 4100), (65536, 4096), (262144, 16384)] {
            let (desk, size) = (Desk::new(), kib << 10);
            let options = format!("--page-size {page} --block-size {sector} --size {size}");
            let expected = Info::of_nor(page, sector, size).geometry().unwrap();
            desk.expect(&format!("glintfs mkfs {options} image"), 0, &expected.to_string());
            desk.expect("glintfs fsck -n image", 0, "clean");
        }
    }
    let desk = Desk::new();
    desk.sh("mkdir tree; glintfs mkfs --root tree --page-size 256 --block-size 4KiB image");
    desk.expect("glintfs info --json image", 0, "65536");
}

#[test]
fn a_small_nor_partition_takes_a_volume_and_the_trees_that_leave_it_room() {
    let (desk, nor) = (Desk::new(), "glintfs mkfs --force --page-size 256 --block-size 64KiB");
    desk.expect(&format!("{nor} --size 704KiB image"), 1, "12 are needed, or 768 KiB");
    desk.expect(&format!("{nor} --size 768KiB image"), 0, "available");
    desk.expect("glintfs info image", 0, "small-reserves");
    desk.sh("mkdir tree; cd tree; touch $(seq 600)");
    desk.expect(&format!("{nor} --size 768KiB --root tree image"), 1, "does not fit");
    desk.expect(&format!("{nor} --size 1MiB --root tree image"), 0, "600 names");
}

#[test]
fn a_new_image_needs_a_geometry() {
    let desk = Desk::new();
    desk.expect("glintfs mkfs image", 1, "needs --page-size");
    assert!(!desk.path("image").exists());
    desk.expect(&format!("{MKFS} ."), 1, "neither raw flash");
}

#[test]
fn spares_an_image_that_is_being_checked() {
    let desk = Desk::formatted();
    let _lock = Flock::lock(desk.chip().0, FlockArg::LockShared).unwrap();
    desk.expect_unchanged("glintfs mkfs --force image", 1, "locked");
}
