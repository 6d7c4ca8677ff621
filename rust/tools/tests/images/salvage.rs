// SPDX-License-Identifier: GPL-2.0

//! `ls`, `cat` and `extract` on volumes of which a mount would show little or nothing.

use super::*;
use glintfs_core::format::Tag;

const FILES: usize = 27;
const PAGE: usize = 512;

fn content(number: usize) -> String {
    format!("content of file {number:02}\n")
}

fn create(volume: &Volume<FileChip>, name: &str) -> Ino {
    let name = Name { dir: Ino::ROOT, name: name.as_bytes() };
    volume.create(name, &NewInode::plain(FileType::Regular, 0o644), Time::default()).unwrap().ino
}

/// A volume whose journal has a page for each file.
fn with_files(desk: &Desk) -> Volume<FileChip> {
    let volume = desk.mount(true);
    for number in 0..FILES {
        let file = create(&volume, &format!("file{number:02}"));
        volume.write(&file, 0, content(number).as_bytes()).unwrap();
        volume.sync().unwrap();
    }
    volume
}

/// Where the blocks with a tag start in the image, oldest first.
fn blocks_of(volume: &Volume<FileChip>, tag: Tag) -> Vec<usize> {
    let blocks = volume.store().blocks().mapped_blocks().unwrap();
    blocks.iter().filter(|it| it.1.tag == tag).map(|it| it.1.peb.index() * BLOCK).collect()
}

fn find(image: &[u8], needle: &str) -> usize {
    image.windows(needle.len()).position(|it| it == needle.as_bytes()).unwrap()
}

/// The image with four pages wiped, from the first that has `needle` on.
fn wiped(image: &[u8], needle: &str, fill: u8) -> Vec<u8> {
    let (at, mut image) = (find(image, needle), image.to_vec());
    image[at / PAGE * PAGE..][..4 * PAGE].fill(fill);
    image
}

/// Files `from` to `from + 3` have lost their page.
fn all_but_four(from: usize) -> impl Iterator<Item = usize> {
    (0..FILES).filter(move |number| !(from..from + 4).contains(number))
}

/// `extract`, `ls` and `cat` must give these files, say that the volume is damaged, and not touch it.
#[track_caller]
fn assert_saves(desk: &Desk, numbers: impl Iterator<Item = usize>) {
    let (names, contents): (String, String) =
        numbers.map(|number| (format!("file{number:02}\n"), content(number))).unzip();
    desk.sh("rm -rf copy");
    desk.expect_unchanged("glintfs extract image copy", 1, "the volume is damaged");
    assert_eq!(desk.sh("cat copy/file??"), contents);
    let failing = |command: &str| desk.sh(&format!("{command} && exit 9; test $? = 1"));
    assert_eq!(failing("glintfs ls image >listed"), "");
    assert_eq!(desk.sh("grep -Fx -f <(cd copy; ls file??) listed"), names);
    assert_eq!(failing("glintfs cat image $(cd copy; ls file??)"), contents);
}

#[test]
fn what_came_before_and_after_lost_pages_is_saved() {
    let desk = Desk::formatted();
    drop(with_files(&desk));
    let image = desk.image();
    for (from, fill) in [(2, 0xff), (10, 0), (20, 0x5a)] {
        desk.set_image(&wiped(&image, &content(from), fill));
        assert_saves(&desk, all_but_four(from));
    }
    // No repair could write to this one.
    let pages = wiped(&image, &content(10), 0);
    desk.set_image(&Vec::from_iter(pages.chunks(PAGE).flat_map(|it| [it, &[0x5a; 16]].concat())));
    assert_saves(&desk, all_but_four(10));
}

#[test]
fn a_block_that_has_lost_its_headers_gives_its_other_pages() {
    for options in ["", " --shared-secret"] {
        let desk = Desk::new();
        desk.sh(&format!("{MKFS}{options} image"));
        let volume = with_files(&desk);
        let at_the_end = desk.image();
        volume
            .write(
                &create(&volume, "later"),
                0,
                &Vec::from_iter((0..40_000).map(|_| fastrand::u8(..))),
            )
            .unwrap();
        volume.sync().unwrap();
        for (mut image, fill) in [(at_the_end.clone(), 0xff), (at_the_end, 0), (desk.image(), 0)] {
            let at = |number| find(&image, &content(number)) / PAGE;
            let start = at(5) * PAGE / BLOCK * BLOCK;
            let kept = Vec::from_iter((0..FILES).filter(|it| at(*it) >= start / PAGE + 5));
            assert!(kept.len() >= FILES - 4);
            image[start + PAGE..][..4 * PAGE].fill(fill);
            desk.set_image(&image);
            assert_saves(&desk, kept.into_iter());
        }
        desk.sh("test $(stat -c %s copy/later) = 40000");
    }
}

#[test]
fn half_an_erase_is_no_damage() {
    let desk = Desk::formatted();
    let volume = with_files(&desk);
    let written = desk.image();
    let old = &written[find(&written, &content(5)) / BLOCK * BLOCK..][..BLOCK];
    volume.commit().unwrap();
    let mut image = desk.image();
    let is_free = |block: &[u8]| block[PAGE..].iter().all(|byte| *byte == 0xff);
    let free = image.chunks_mut(BLOCK).skip(GEOMETRY.blocks as usize / 2).find(|it| is_free(it));
    free.unwrap()[4 * PAGE..].copy_from_slice(&old[4 * PAGE..]);
    desk.set_image(&image);
    assert_eq!(desk.sh("glintfs ls image").lines().count(), FILES);
}

#[test]
fn the_loss_of_the_commit_loses_no_file() {
    let desk = Desk::formatted();
    let volume = with_files(&desk);
    let first = blocks_of(&volume, Tag::Journal)[0];
    let mut image = desk.image();
    image[first + PAGE..][..4 * PAGE].fill(0);
    desk.set_image(&image);
    assert_saves(&desk, 0..FILES);
}

#[test]
fn the_loss_of_both_copies_of_the_index_loses_no_file_that_the_journal_has() {
    let desk = Desk::formatted();
    let volume = with_files(&desk);
    volume.commit().unwrap();
    volume.make_read_only().unwrap();
    let mut image = desk.image();
    for start in blocks_of(&volume, Tag::Index) {
        image[start + PAGE + 32..][..PAGE - 32].fill(0);
    }
    desk.set_image(&image);
    assert_saves(&desk, 0..FILES);
}

#[test]
fn a_write_whose_record_is_lost_does_not_pass_for_a_hole() {
    let desk = Desk::formatted();
    let volume = desk.mount(true);
    let log = create(&volume, "log");
    for number in 0..FILES {
        volume.write(&log, 4096 * number as u64, content(number).as_bytes()).unwrap();
        volume.sync().unwrap();
    }
    desk.set_image(&wiped(&desk.image(), &content(10), 0xff));
    desk.expect(
        "glintfs extract image copy",
        1,
        "log: it has unreadable parts; kept as log.damaged",
    );
    desk.expect("glintfs fsck -y image", 1, "/log: ");
    desk.expect("glintfs cat image log", 1, "unreadable bytes");
}

#[test]
fn cat_goes_on_past_an_unreadable_block_and_a_missing_file() {
    let desk = Desk::new();
    desk.sh("mkdir tree; seq 9000 >tree/a; echo last >tree/b
        glintfs mkfs --page-size 512 --block-size 16k --compression none --root tree image");
    let (mut image, mut expected) = (desk.image(), desk.sh("cat tree/a tree/b"));
    let find = |needle: &[u8]| image.windows(needle.len()).position(|it| it == needle);
    let at = find(b"\n1500\n").or_else(|| find(b"\n1510\n")).unwrap();
    image[at] ^= 1;
    desk.set_image(&image);
    expected.replace_range(4096..8192, &"\0".repeat(4096));
    assert!(desk.sh("glintfs cat image a absent b 2>said && exit 9; test $? = 1") == expected);
    desk.sh("grep -q 'after byte 4096: zeros stand for 4096' said; grep -q 'absent: no such' said");
}
