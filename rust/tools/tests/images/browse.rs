// SPDX-License-Identifier: GPL-2.0

//! `info`, `ls`, `cat`, `extract`, `dump`, and the manual.

use crate::factory::{MAKE, TREE};
use crate::{Desk, BLOCK};
use serde_json::Value;

fn factory_image() -> Desk {
    let desk = Desk::new();
    desk.sh(&format!("{TREE} {MAKE} --label rootfs --root tree image"));
    desk
}

#[test]
fn paths_are_resolved_within_the_volume() {
    let desk = factory_image();
    desk.sh(
        "glintfs cat image /absolute/../soft dir/hard | cmp - <(cat tree/numbers tree/numbers)",
    );
    desk.expect("glintfs cat image /etc/passwd", 1, "no such file");
    desk.expect("glintfs cat image /dir", 1, "not a regular file");
    desk.expect("glintfs ls image", 0, "new\\nline \\xff\n");
    desk.expect("glintfs extract image tree", 1, "not empty");
}

#[test]
fn a_target_may_be_new_or_empty_and_is_otherwise_left_alone() {
    Desk::new().sh(&format!(
        "mkdir -m 751 tree; echo x >tree/file; {MAKE} --root tree image
        mkdir -m 1777 shared full; touch full/other; mkdir real; ln -s real link
        for target in new/er/ dotted/. shared link; do
            glintfs extract image $target; diff -r tree $target; test $(stat -Lc %a $target) = 751
        done
        glintfs extract image full && exit 1; test $(stat -c %a full) = 1777"
    ));
}

#[test]
fn scripts_get_json() {
    let desk = factory_image();
    let json = |command: &str| serde_json::from_str::<Value>(&desk.sh(command)).unwrap();
    let info = json("glintfs info --json image");
    assert_eq!(
        (&info["label"], &info["page_size"], &info["blocks"]),
        (&"rootfs".into(), &512.into(), &Value::Null)
    );
    assert_eq!(json("glintfs ls --json image nothing")[0]["xattrs"]["user.note"], "410a42");
    let map = json("glintfs dump --json image");
    assert_eq!(map.as_array().unwrap().len(), desk.image().len() / BLOCK);
    let decoded = desk.sh(&format!(
        "for n in $(seq 0 {}); do glintfs dump --block $n image; done",
        desk.image().len() / BLOCK - 1
    ));
    assert!(decoded.contains("\"numbers\" is Regular") && decoded.contains("Commit"));
    desk.expect("glintfs dump --items image", 0, "\"sparse\" is Regular");
    desk.expect("glintfs dump image", 0, "Wear");
}

#[test]
fn dumps_are_read_with_or_without_out_of_band_bytes() {
    let desk = Desk::formatted();
    drop(desk.with_file(b"content"));
    for plain in [desk.image(), factory_image().image()] {
        desk.set_image(&plain);
        let listed = desk.sh("glintfs ls -lR image");
        desk.set_image(&Vec::from_iter(
            plain.chunks(512).flat_map(|page| [page, &[0x5a; 16]].concat()),
        ));
        assert_eq!(desk.sh("glintfs ls -lR image"), listed);
        desk.expect_unchanged("glintfs fsck -y image", 0, "clean");
    }
}

#[test]
fn a_dump_of_a_new_chip_may_have_padding_for_its_bad_blocks() {
    let desk = factory_image();
    let (image, listed) = (desk.image(), desk.sh("glintfs ls -lR image"));
    let (start, rest) = image.split_at(2 * BLOCK);
    // An older volume is left in the rest of the partition.
    let older = Desk::formatted().image();
    for tail in [&[0xff; 3 * BLOCK][..], &older[image.len() + 2 * BLOCK..]] {
        desk.set_image(&[&[0xff; BLOCK], start, &[0; BLOCK], rest, tail].concat());
        assert_eq!(desk.sh("glintfs ls -lR image"), listed);
        desk.expect("glintfs fsck image", 0, "clean");
    }
}

#[test]
fn a_dump_of_nor_with_large_pages_has_bad_marks_too() {
    let desk = Desk::new();
    desk.sh("mkdir tree; seq 9999 >tree/file
        glintfs mkfs --page-size 1024 --block-size 16k --root tree image");
    let (image, mut bad) = (desk.image(), vec![0x5a; BLOCK]);
    bad[496..512].copy_from_slice(b"glintfs badblock");
    desk.set_image(&[&image[..BLOCK], &bad, &image[BLOCK..]].concat());
    desk.sh("glintfs fsck image; glintfs cat image file | cmp - tree/file");
    desk.expect("glintfs dump --block 1 image", 0, "block 1: bad");
}

#[test]
fn output_that_cannot_be_written_is_a_failure() {
    Desk::formatted().sh(
        "glintfs info --json image >/dev/full 2>said && exit 1; grep -q 'standard output' said",
    );
}

#[test]
fn a_damaged_file_is_kept_whatever_its_name() {
    let (desk, long) = (Desk::new(), "n".repeat(255));
    desk.sh(&format!(
        "mkdir tree; seq 900 >tree/a; ln tree/a tree/{long}; echo sound >tree/a.damaged
        ln -s ../outside tree/a.damaged2; {MAKE} --compression none --root tree image"
    ));
    let mut image = desk.image();
    let find = |needle: &[u8]| image.windows(needle.len()).position(|it| it == needle);
    let at = find(b"\n500\n").or_else(|| find(b"\n510\n")).unwrap();
    image[at] ^= 1;
    desk.set_image(&image);
    desk.expect("glintfs extract image copy", 1, "a: it has unreadable parts; kept as a.damaged3");
    let names = format!("a.damaged\na.damaged2\na.damaged3\n{}.damaged\n", &long[..247]);
    assert_eq!(
        desk.sh("test ! -e outside; cat copy/a.damaged; ls copy"),
        format!("sound\n{names}")
    );
}

#[test]
fn a_truncated_factory_image_is_refused() {
    let desk = factory_image();
    let whole = desk.image();
    let blocks = whole.len() / BLOCK;
    desk.set_image(&whole[..whole.len() - BLOCK]);
    desk.expect("glintfs ls image", 1, &format!("{} of its {blocks} blocks", blocks - 1));
    for length in [100, 512, BLOCK - 1, whole.len() - 1] {
        desk.set_image(&whole[..length]);
        desk.expect("glintfs ls image", 1, &format!("truncated: {length} bytes"));
    }
}

#[test]
fn every_command_has_a_page_with_examples_and_completions() {
    let desk = Desk::new();
    desk.sh("glintfs man pages; glintfs completions bash >completions; bash -n completions");
    for command in "mkfs fsck flash enable info ls cat extract dump health".split(' ') {
        desk.sh(&format!(
            "grep -q Examples pages/glintfs-{command}.8; grep -q {command} completions"
        ));
    }
    desk.sh("test -s pages/mkfs.glintfs.8 -a -s pages/glintfs.8");
}
