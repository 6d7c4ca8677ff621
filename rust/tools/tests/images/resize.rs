// SPDX-License-Identifier: GPL-2.0

//! `resize`, and images for a UBI volume, which get their size from it.

use super::*;

fn with_noise() -> Desk {
    let desk = Desk::formatted();
    desk.sh("head -c 700k /dev/urandom >noise");
    desk.with_file(&fs::read(desk.path("noise")).unwrap());
    desk
}

#[test]
fn an_image_shrinks_and_grows_with_its_files() {
    let desk = with_noise();
    for (size, bytes) in [("1536k", 1536 << 10), ("4MiB", 4 << 20), ("2MiB", 2 << 20)] {
        desk.expect(&format!("glintfs resize image {size}"), 0, &format!("{bytes} bytes"));
        assert_eq!(desk.image().len(), bytes);
        desk.sh("glintfs fsck -n image; glintfs cat image file | cmp - noise");
    }
}

#[test]
fn too_small_a_size_changes_nothing() {
    let desk = with_noise();
    desk.expect_unchanged("glintfs resize image 900k", 1, "do not fit");
    desk.expect_unchanged("glintfs resize image 0", 1, "do not fit");
}

#[test]
fn mkfs_takes_the_numbers_of_ubifs() {
    let desk = Desk::new();
    desk.sh("mkdir tree; head -c 3M /dev/urandom >tree/file
        glintfs mkfs --root tree -m 2048 -e 126976 -c 100 image
        glintfs fsck -n image; glintfs cat image file | cmp - tree/file");
    assert_eq!(desk.image().len() % 126_976, 0);
    let again = "glintfs mkfs --force --root tree -m 2048";
    desk.expect_unchanged(&format!("{again} -e 126976 -c 20 image"), 1, "needs");
    desk.expect_unchanged(&format!("{again} -e 128KiB image"), 1, "logical");
    desk.expect_unchanged(&format!("{again} image"), 2, "--leb-size");
}
