// SPDX-License-Identifier: GPL-2.0

//! `glintfs mkfs --root`.

use crate::Desk;
use std::fs;

pub const MAKE: &str = "glintfs mkfs --page-size 512 --block-size 16k";

/// One of each kind of thing that needs no privilege. The attribute has a line break.
pub const TREE: &str = r"
    mkdir -p tree/dir/deeper tree/empty; cd tree
    seq 40000 >numbers; cp numbers dir/copy; ln numbers dir/hard; : >nothing; mkfifo pipe
    ln -s ../numbers dir/soft; ln -s /dir/deeper absolute; echo odd >$'new\nline \xff'
    echo end | dd of=sparse bs=1M seek=50 status=none; truncate -s 60M sparse
    echo deep >dir/deeper/$(printf 'n%.0s' {1..255}); chmod 4751 numbers; chmod 700 empty
    setfattr -n user.note -v 0x410a42 nothing; setfacl -m u:1234:r nothing; setfacl -dm g:10:rx dir
    touch -hd @1000000000.123456789 dir/soft dir nothing; cd ..
    describe() {
        (cd $1; find . -printf '%p %y %m %n %U %G %T@ %l\n' | sort; getfattr -Rhd -m - -e hex dir nothing)
    }
";

#[test]
fn a_directory_and_its_archive_give_the_same_tree_back() {
    Desk::new().sh(&format!(
        "{TREE} {MAKE} --root tree image; glintfs fsck -n image; glintfs extract image copy
        diff -r --no-dereference -x pipe tree copy; diff <(describe tree) <(describe copy)
        test $(stat -c %b copy/sparse) -lt 100; test $(stat -c %s image) -lt 300000
        tar --format=pax --xattrs --acls --numeric-owner -C tree -c . | {MAKE} --root - second
        glintfs extract second unpacked
        diff -r --no-dereference -x pipe tree unpacked; diff <(describe tree) <(describe unpacked)
        tar --format=gnu --sparse -C tree -cf gnu.tar .; {MAKE} --root gnu.tar third
        glintfs cat third sparse | cmp - tree/sparse"
    ));
}

#[test]
fn the_same_input_gives_the_same_bytes_in_any_order() {
    Desk::new().sh(&format!(
        "export SOURCE_DATE_EPOCH=1700000000; mkdir a b
        for n in $(seq 300); do seq $n >a/$n; done; for n in $(seq 300 -1 1); do seq $n >b/$n; done
        {MAKE} --root a first; {MAKE} --root b second; cmp first second
        (cd b; echo .; ls -r) | tar -C b --no-recursion -cT - | {MAKE} --root - third; cmp first third
        echo more >>b/7; {MAKE} -f --root b second
        test \"$(glintfs info first | grep uuid)\" != \"$(glintfs info second | grep uuid)\""
    ));
}

#[test]
fn identical_files_can_be_stored_once() {
    let desk = Desk::new();
    desk.sh(&format!(
        "mkdir tree; head -c 300000 /dev/urandom >tree/0; for n in 1 2 3; do cp tree/0 tree/$n; done
        {MAKE} --root tree image --share-identical; glintfs fsck -n image
        glintfs extract image copy; diff -r tree copy"
    ));
    assert!(desk.image().len() < 450_000);
}

const TABLE: &str = "\
/dev d 755 0 0 - - - - -
/dev/console c 600 0 5 5 1 - - -
/dev/mtd c 640 0 6 90 0 1 2 2
/run/fifo p 660 7 7
/su f 4755 0 3 - - - - -
";

#[test]
fn a_device_table_means_the_same_however_it_was_saved() {
    let desk = Desk::new();
    let utf16 = |text: &str| {
        Vec::from_iter(format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes))
    };
    let spaced =
        format!("# name type\n\n{}", TABLE.replace(' ', " \t").replace('\n', " # why\r\n"));
    desk.sh("mkdir tree; echo x >tree/su; touch -d @5 tree tree/su");
    for table in [
        TABLE.into(),
        format!("\u{feff}{spaced}").into_bytes(),
        utf16(&spaced),
        TABLE.replace('\n', "\r").into(),
    ] {
        fs::write(desk.path("table"), table).unwrap();
        let listed = desk.sh(&format!(
            "{MAKE} -qf --root tree --all-root -D table image; glintfs ls -lR image | tr -s ' '"
        ));
        let expected = [
            "d0755 2 0 0 0 5 dev",
            "c0600 1 0 5 5, 1 5 dev/console",
            "c0640 1 0 6 90, 0 5 dev/mtd1",
            "c0640 1 0 6 90, 2 5 dev/mtd2",
            "d0755 2 0 0 0 0 run",
            "p0660 1 7 7 0 5 run/fifo",
            "-4755 1 0 3 2 5 su",
        ];
        assert_eq!(Vec::from_iter(listed.lines()), expected);
    }
}

#[test]
fn bad_input_is_named_and_leaves_nothing() {
    let desk = Desk::new();
    desk.sh(
        "mkdir tree out; head -c 900000 /dev/urandom >tree/big; tar -C tree -cf whole.tar .
        head -c 50000 whole.tar >cut.tar; gzip -k whole.tar; tar -Pcf up.tar --transform s,^,../, tree/big
        echo '/dev/a c 999 0 0 1 1' >mode; echo -e '\n/none f 644 0 0' >absent; echo '/big/a p 644 0 0' >through",
    );
    for (options, cause) in [
        ("--root nowhere", "No such file"),
        ("--root tree --size 1MiB", "needs a partition of"),
        ("--root tree --page-size 1000", "a page must be a power of two"),
        ("--root cut.tar", "of its 900000 bytes"),
        ("--root whole.tar.gz", "zcat"),
        ("--root tree/big", "no tar archive"),
        ("--root up.tar", "must not have"),
        ("--root tree -D mode", "line 1: the mode is \"999\""),
        ("--root tree -D absent", "line 2: \"/none\": the tree has no such file"),
        ("--root tree -D through", "is not a directory"),
    ] {
        desk.expect(&format!("{MAKE} {options} out/image"), 1, cause);
        assert_eq!(fs::read_dir(desk.path("out")).unwrap().count(), 0);
    }
}
