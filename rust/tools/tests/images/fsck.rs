// SPDX-License-Identifier: GPL-2.0

use super::*;
use glintfs_core::format::Features;
use glintfs_core::volume::FormatOptions;

/// Bytes that do not compress, and so can be found in the image.
fn noise() -> Vec<u8> {
    let mut bytes = vec![0; 200 << 10];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}

#[test]
fn passes_a_volume_that_awaits_replay() {
    let desk = Desk::formatted();
    drop(desk.with_file(&noise()));
    desk.expect_unchanged("glintfs fsck -n image", 0, "clean; inodes: 2,");
}

#[test]
fn takes_the_options_of_fsck_8() {
    let desk = Desk::formatted();
    for options in ["-n", "-a", "-p", "-y", "-fy", "-n -C0"] {
        desk.expect_unchanged(&format!("fsck.glintfs {options} image"), 0, "clean");
    }
    desk.expect("fsck.glintfs -v image", 0, "erase mean");
    desk.expect("fsck.glintfs --nonsense image", 16, "--nonsense");
    desk.expect("glintfs fsck", 16, "<DEVICE>");
}

#[test]
fn finds_one_flipped_bit_of_a_file() {
    let (desk, content) = (Desk::formatted(), noise());
    desk.with_file(&content).make_read_only().unwrap();
    let mut image = desk.image();
    // A page boundary may split one needle.
    let find = |at: usize| image.windows(16).position(|it| it == &content[at..at + 16]);
    let at = find(100_000).or_else(|| find(100_100)).unwrap();
    image[at] ^= 1;
    desk.set_image(&image);
    desk.expect_unchanged("glintfs fsck -n image", 4, "damaged");
    desk.expect_unchanged("glintfs fsck --json image", 4, "\"status\": \"damaged\"");
    desk.expect("glintfs extract image saved", 1, "file: it has unreadable parts");
    let saved = std::fs::read(desk.path("saved/file.damaged")).unwrap();
    assert_eq!(saved.chunks(4096).zip(content.chunks(4096)).filter(|(a, b)| a != b).count(), 1);
    desk.expect("glintfs fsck -y image", 1, "/file: 4096 of its");
    desk.expect_unchanged("glintfs fsck -y image", 0, "clean");
}

#[test]
fn says_why_it_cannot_check() {
    let desk = Desk::formatted();
    desk.expect("glintfs fsck absent", 8, "no such device or file");
    let whole = desk.image();
    for (image, cause) in [
        (&whole[..whole.len() - BLOCK], "truncated"),
        (&[&whole[..], &[0xff]].concat(), "too long"),
        (&vec![0xff; whole.len()], "holds nothing"),
        (b"", "holds nothing"),
        (b"a diary", "not a glintfs volume"),
    ] {
        desk.set_image(image);
        desk.expect_unchanged("glintfs fsck image", 8, cause);
    }
}

#[test]
fn does_not_judge_unknown_features() {
    let desk = Desk::formatted();
    let features = Features { incompatible: 1 << 31, ..Default::default() };
    volume::format(desk.chip(), &FormatOptions { features, ..Default::default() }).unwrap();
    desk.expect_unchanged("glintfs fsck image", 8, "0x80000000");
}
