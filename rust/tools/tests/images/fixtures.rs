// SPDX-License-Identifier: GPL-2.0

//! Volumes of format version 1, which every later release must open whole.

use super::Desk;
use glintfs_core::afs::{flags, Inode, Name, Time, Times};
use glintfs_core::ebm::Blocks;
use glintfs_core::format::rescue::{open_page, Part};
use glintfs_core::format::{Reader, Tag};
use glintfs_core::platform::crc32c;
use glintfs_core::units::{Ino, Leb};
use glintfs_core::Afs;
use serde_json::Value;
use std::collections::BTreeMap;
use std::{fs, iter};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/v1");

fn unpacked(name: &str) -> Desk {
    let desk = Desk::new();
    desk.sh(&format!("xzcat '{FIXTURES}/{name}.img.xz' >image"));
    desk
}

#[track_caller]
fn assert_whole(desk: &Desk, name: &str) {
    desk.expect_unchanged("glintfs fsck -n image", 0, "");
    let sums = fs::read_to_string(format!("{FIXTURES}/{name}.sha256")).unwrap();
    let check = r#"while read -r _ file; do
        echo "$(glintfs cat image "$file" | sha256sum | cut -d' ' -f1)  $file"
    done"#;
    assert_eq!(desk.sh(&format!("{check} <'{FIXTURES}/{name}.sha256'")), sums);

    let parse = |text: &str| serde_json::from_str::<Vec<Value>>(text).unwrap();
    let then = parse(&fs::read_to_string(format!("{FIXTURES}/{name}.json")).unwrap());
    let now = parse(&desk.sh("glintfs ls -R --json image"));
    assert_eq!(now.len(), then.len());
    // A later listing may have more keys.
    for (now, then) in now.iter().zip(&then) {
        then.as_object().unwrap().iter().for_each(|(key, value)| assert_eq!(&now[key], value));
    }
}

#[test]
fn each_opens_whole() {
    for name in ["clean", "journal", "rescue", "large", "factory"] {
        assert_whole(&unpacked(name), name);
    }
}

#[test]
fn each_is_whole_after_a_writable_mount() {
    for name in ["clean", "journal", "rescue"] {
        let desk = unpacked(name);
        desk.mount(true).make_read_only().unwrap();
        assert_whole(&desk, name);
    }
}

#[test]
fn what_no_listing_shows_is_there_too() {
    let made = Time { seconds: 1_700_000_000, nanos: 123_456_789 };
    for name in ["clean", "journal", "rescue"] {
        let volume = unpacked(name).mount(false);
        let find = |dir, name| volume.lookup(Name { dir, name }).unwrap();
        let inode = |name| volume.inode(find(find(Ino::ROOT, b"zstd"), name)).unwrap();
        assert_eq!(volume.label().unwrap()[..], *b"fixture");
        assert_eq!((inode(b"packed").flags, inode(b"raw").flags), (flags::NO_DUMP, 0));
        let Inode { birth, times, .. } = inode(b"socket");
        let (access, modify) = (Time { seconds: 1 << 33, ..made }, Time { seconds: -1, ..made });
        assert_eq!((birth, times), (made, Times { access, modify, change: made }));
        let Inode { birth, times, .. } = inode(b"raw");
        assert_eq!([birth, times.change].map(|time| time.seconds - made.seconds), [2, 13]);
    }
}

#[test]
fn a_later_version_is_refused_by_its_number() {
    let (desk, checksum_at) = (unpacked("clean"), 76);
    let mut image = desk.image();
    for header in image.chunks_mut(super::BLOCK) {
        header[8] = 2;
        let sum = !crc32c(!0, &header[..checksum_at]);
        header[checksum_at..][..4].copy_from_slice(&sum.to_le_bytes());
    }
    desk.set_image(&image);
    desk.expect_unchanged("glintfs fsck -y image", 8, "version 2");
}

#[test]
fn what_was_lost_stays_lost() {
    for name in ["clean", "rescue"] {
        unpacked(name).expect("glintfs cat image lost", 1, "after byte 0");
    }
}

#[test]
fn they_cover_every_kind_of_record() {
    let blocks = "for n in {0..127}; do glintfs dump --block $n image; done";
    let records = unpacked("clean").sh(blocks) + &unpacked("journal").sh(blocks);
    let entries = "End Abort Put Remove( Punch( Take( Commit( Uses( Tally( settled commit seal";
    let items = "Inode Target Xattr Link Data Settings Orphan Share Count Release Trim";
    let extents_and_blocks = "Raw Lz4 Zstd Reserved Lost Journal, Index,";
    for kind in [entries, items, extents_and_blocks].iter().flat_map(|it| it.split(' ')) {
        assert!(records.contains(&format!(" {kind}")), "no {kind}");
    }
    for algorithm in ["Zstd", "Lz4"] {
        assert!(records.lines().any(|line| line.contains(" Spill(") && line.contains(algorithm)));
    }
    // The reserve's blocks are cold ones too, but hold no data.
    let clean = unpacked("clean").mount(false);
    let blocks = clean.store().blocks();
    let ordinary = (0..blocks.superblock().ordinary_blocks()).map(Leb);
    assert!(ordinary.filter_map(|leb| blocks.mapping(leb)).any(|block| block.tag == Tag::Cold));
    assert!(records.contains("bytes that are no whole entry"));
    assert!(unpacked("large").sh("glintfs dump --block 5 image").contains("bad"));
    // The map header of a checkpoint's further block.
    assert!(unpacked("large").image().chunks(8 << 10).any(|block| block[512] == 0x41));
}

#[test]
fn the_rescue_has_every_kind_of_part() {
    let desk = unpacked("rescue");
    let (image, seed) = (desk.image(), desk.mount(false).store().blocks().superblock().seed());
    let pages: BTreeMap<_, _> = image.chunks(512).filter_map(|it| open_page(it, seed)).collect();
    let stream = Vec::from_iter(pages.into_values().flatten().copied());
    let mut reader = Reader(&stream);
    let parts = Vec::from_iter(iter::from_fn(|| Part::decode(&mut reader)));
    assert!(parts.iter().any(|it| matches!(it, Part::Tail(_))));
    assert!(parts.iter().any(|it| matches!(it, Part::File(file) if file.cut.is_some())));
    assert!(parts.iter().any(|it| matches!(it, Part::Run(..))));
    assert!(parts.iter().any(|it| matches!(it, Part::Lost(..))));
    assert!(parts.contains(&Part::End(0)));
    // Only a fault in the kernel's memory makes this one.
    assert_eq!(Part::decode(&mut Reader(&[5])), Some(Part::LostTail));
}
