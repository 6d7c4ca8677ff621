// SPDX-License-Identifier: GPL-2.0

//! Options that are given more than once.

use crate::factory::MAKE;
use crate::{Desk, MKFS};

/// The mode, links, owner and path of each entry.
const LIST: &str = "glintfs ls -lR image | awk '{ print $1, $2, $3, $NF }'";

#[test]
fn every_device_table_is_applied_in_order() {
    let listed = Desk::new().sh(&format!(
        "mkdir -p tree/etc; touch tree/etc/shadow; chmod 755 tree/etc; chmod 644 tree/etc/shadow
        printf '/etc/shadow f 600 0 0\\n/null c 600 0 0 1 3' >modes; echo '/null c 666 5 0 1 3' >nodes
        {MAKE} -q --all-root -D modes --root tree -D nodes image; {LIST}"
    ));
    assert_eq!(listed, "d0755 2 0 etc\n-0600 1 0 etc/shadow\nc0666 1 5 null\n");
}

#[test]
fn every_tree_is_laid_over_those_before() {
    let desk = Desk::new();
    let listed = desk.sh(&format!(
        "umask 022; mkdir -p base/{{etc,tmp}} device/etc last/tmp; chmod 1777 base/tmp
        echo base | tee base/etc/name >base/etc/kept; ln base/etc/name base/hard
        echo device >device/etc/name; ln device/etc/name device/etc/alias; chmod 750 device/etc
        echo last >last/tmp/file; setfattr -n user.base base/etc; setfattr -n user.device device/etc
        tar -C last -c tmp/file | {MAKE} -q --all-root --root base --root device --root - image
        glintfs fsck image >/dev/null; {LIST}; glintfs cat image etc/kept etc/name hard tmp/file"
    ));
    let expected = [
        "d0750 2 0 etc",
        "-0644 2 0 etc/alias",
        "-0644 1 0 etc/kept",
        "-0644 2 0 etc/name",
        "-0644 1 0 hard",
        // The archive has no entry for it.
        "d1777 2 0 tmp",
        "-0644 1 0 tmp/file",
        "base",
        "device",
        "base",
        "last",
    ];
    assert_eq!(Vec::from_iter(listed.lines()), expected);
    desk.sh("glintfs ls --json image >json; grep -q user.base json; grep -q user.device json");
}

#[test]
fn a_directory_neither_replaces_nor_is_replaced() {
    let desk = Desk::new();
    desk.sh("mkdir -p base/usr/lib device/lib; ln -s usr/lib base/lib");
    let expect = |roots, cause| desk.expect(&format!("{MAKE} {roots} image"), 1, cause);
    expect("-r base -r device", "--root device: \"/lib\" is a directory in this tree");
    expect("-r device -r base", "--root base: \"/lib\" is a directory in an earlier tree");
}

#[test]
fn two_values_for_one_option_are_refused() {
    let desk = Desk::formatted();
    for (command, status, option) in [
        ("glintfs mkfs -f -L a --label b image", 2, "--label"),
        ("mkfs.glintfs -f --compression lz4 --compression none image", 2, "--compression"),
        ("glintfs mkfs -f --size 2M --size 4M image", 2, "--size"),
        ("glintfs extract --path /a --path /b image copy", 2, "--path"),
        ("glintfs dump --block 1 --block 2 image", 2, "--block"),
        ("fsck.glintfs -C0 -C1 image", 16, "-C"),
    ] {
        desk.expect_unchanged(command, status, &format!("{option} takes one value"));
    }
}

#[test]
fn a_repeat_that_changes_nothing_is_accepted() {
    let desk = Desk::formatted();
    desk.expect(&format!("{MKFS} --force -f -F -v -v -L a -L a --size 2MiB image"), 0, "available");
    desk.expect("mkfs.glintfs --force --force image", 0, "available");
    desk.expect("fsck.glintfs -a -p -y -f -f -C0 -C0 image", 0, "clean");
    desk.expect("glintfs ls -l -l image", 0, "");
}
