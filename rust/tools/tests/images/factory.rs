// SPDX-License-Identifier: GPL-2.0

//! `glintfs mkfs --root`.

use crate::Desk;
use serde_json::json;
use std::fs;

pub const MAKE: &str = "glintfs mkfs --page-size 512 --block-size 16k";

/// One of each kind of thing that needs no privilege. The attribute has a line break.
pub const TREE: &str = r#"
    mkdir -p tree/dir/deeper tree/empty; cd tree
    seq 40000 >numbers; cp numbers dir/copy; ln numbers dir/hard; : >nothing; mkfifo pipe
    ln -s ../numbers dir/soft; ln -s /dir/deeper absolute; echo odd >$'new\nline \xff'
    echo end | dd of=sparse bs=1M seek=50 status=none; truncate -s 60M sparse
    echo deep >dir/deeper/$(printf 'n%.0s' {1..255}); chmod 4751 numbers; chmod 700 empty
    long=$(printf 'l%.0s' {1..120})$'\nend'; echo long >"$long"; ln "$long" dir; ln -s "$long" far
    setfattr -n 'user.a=b%3D' -v $'\n12 path=bad\n' dir/copy
    setfattr -n user.note -v 0x410a42 nothing; setfacl -m u:1234:r nothing; setfacl -dm g:10:rx dir
    touch -hd @1000000000.123456789 dir/soft dir nothing; cd ..
    describe() {
        (cd $1; find . -printf '%p %y %m %n %U %G %T@ %l\n' | sort; getfattr -hd -m - -e hex dir dir/copy nothing)
    }
"#;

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
        glintfs cat third sparse | cmp - tree/sparse
        tar --format=pax --sparse -C tree -cf pax.tar .; {MAKE} --root pax.tar fourth
        glintfs cat fourth sparse | cmp - tree/sparse"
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
fn the_order_of_an_archive_and_what_it_replaces_leave_no_trace() {
    Desk::new().sh(&format!(
        "export SOURCE_DATE_EPOCH=1700000000; mkdir -p tree/dir; truncate -s 9M tree/dir/file
        tar -C tree -cf tar dir/file; echo small >tree/dir/file; tar -C tree -rf tar dir/file .
        {MAKE} --root tree first; {MAKE} --root tar second; cmp first second"
    ));
}

#[test]
fn every_difference_in_a_tree_gives_another_uuid() {
    let uuids = Desk::new().sh(&format!(
        "export SOURCE_DATE_EPOCH=5; mkdir tree; touch tree/a tree/b; echo '/c c 600 0 0 1 1' >table
        for change in : 'ln -f tree/a tree/b' 'chmod 711 tree' 'sed -i s/1$/2/ table' \\
            'setfattr -n user.a tree/a' 'setfattr -x user.a tree/a; setfattr -n user.b tree/a'
        do eval \"$change\"; {MAKE} -f --root tree -D table image | grep UUID; done | sort -u"
    ));
    assert_eq!(uuids.lines().count(), 6);
}

#[test]
fn a_global_header_holds_for_the_entries_after_it() {
    let listed = Desk::new().sh(&format!(
        "touch -d @5 file; tar --format=pax --pax-option=uid=7,gid=8 -c file | {MAKE} -q --root - image
        glintfs ls -l image | tr -s ' ' | cut -d' ' -f3-"
    ));
    assert_eq!(listed, "7 8 0 5 file\n");
}

#[test]
fn an_archive_from_another_system_gives_only_what_linux_has() {
    let said = Desk::new().sh(&format!(
        "export SOURCE_DATE_EPOCH=5; ln -s target BZh9; tar -c BZh9 | {MAKE} -q --root - plain
        tar --format=pax --mode=755 --pax-option=SCHILY.xattr.com.apple.quarantine:=x -c BZh9 |
            {MAKE} --root - foreign 2>&1; cmp plain foreign"
    ));
    assert!(said.contains("leaving out the foreign attribute \"com.apple.quarantine\""));
}

#[test]
fn an_acl_that_would_lock_a_file_away_is_refused() {
    let desk = Desk::new();
    desk.sh("touch file
        tar --format=pax --pax-option=SCHILY.xattr.system.posix_acl_access:=junk -cf bad.tar file");
    desk.expect(&format!("{MAKE} --root bad.tar image"), 1, "an ACL is malformed");
}

#[test]
fn a_mode_and_an_acl_agree() {
    let desk = Desk::new();
    desk.sh(&format!(
        "mkdir tree; touch tree/file; chmod 644 tree/file; setfacl -m u:9:rw tree/file
        acl() {{ glintfs ls --json $1 file | grep -e mode -e posix_acl; }}
        {MAKE} --root tree plain; tar --acls --mode=644 -C tree -c . | {MAKE} --root - unpacked
        diff <(acl plain) <(acl unpacked)
        echo '/file f 640 0 0' >table; {MAKE} --root tree -D table changed
        chmod 640 tree/file; {MAKE} -f --root tree plain; diff <(acl plain) <(acl changed)"
    ));
}

#[test]
fn root_gets_the_reserve_that_was_asked_for() {
    let desk = Desk::new();
    desk.sh("mkdir tree; seq 9999 >tree/file");
    desk.expect(
        &format!("{MAKE} --root tree --root-reserve 64M image"),
        0,
        "partition of 128.00 MiB",
    );
    desk.expect("glintfs dump --items image", 0, "root_reserve: 67108864,");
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
/sv l 777 4 4
";

#[test]
fn a_device_table_means_the_same_however_it_was_saved() {
    let desk = Desk::new();
    let utf16 = |text: &str| {
        Vec::from_iter(format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes))
    };
    let spaced =
        format!("# name type\n\n{}", TABLE.replace(' ', " \t").replace('\n', " # why\r\n"));
    desk.sh("mkdir tree; echo x >tree/su; ln -s su tree/sv; touch -hd @5 tree tree/s?");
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
            "l0777 1 4 4 2 5 sv -> su",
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
        echo '/dev/a c 999 0 0 1 1' >mode; echo -e '\n/none f 644 0 0' >absent; echo '/big/a p 644 0 0' >through
        cat whole.tar whole.tar >two.tar; (head -c 1024 /dev/zero; seq 999) >disk
        pax() { tar --format=pax --pax-option=$2 -C tree -cf $1 big; }
        pax owner.tar uid:=4294967295; pax acl.tar SCHILY.acl.access:=user:5:rwx
        pax bsd.tar LIBARCHIVE.xattr.user.a:=eA; echo BZh1 >fast.bz2",
    );
    for (options, cause) in [
        ("--root nowhere", "No such file"),
        ("--root tree --size 1MiB", "needs a partition of"),
        ("--root tree --size 0", "less than one block of 16384"),
        ("--root cut.tar", "of its 900000 bytes"),
        ("--root whole.tar.gz", "zcat"),
        ("--root fast.bz2", "bzcat"),
        ("--root bsd.tar", "xattrheader=ALL"),
        ("--root tree/big", "no tar archive"),
        ("--root disk", "no tar archive"),
        ("--root two.tar", "data follows"),
        ("--root owner.tar", "over 4294967294"),
        ("--root acl.tar", "an ACL needs"),
        ("--root tree --size 8MiB --root-reserve 5MiB", "needs a partition of 10485760"),
        ("--root tree --root-reserve 16777215T", "over half"),
        ("--root up.tar", "must not have"),
        ("--root tree -D mode", "line 1: the mode is \"999\""),
        ("--root tree -D absent", "line 2: \"/none\": the tree has no such file"),
        ("--root tree -D through", "is not a directory"),
        ("--root - --root -", "only one --root can be standard input"),
    ] {
        desk.expect(&format!("{MAKE} {options} out/image"), 1, cause);
    }
    for (geometry, cause) in [
        ("--page-size 1000 --block-size 16k", "image: blocks of 16384 with pages of 1000: "),
        ("--page-size 2048 --block-size 126976", "probably 131072"),
        ("--page-size 512 --block-size 15872", "logical block of UBI"),
    ] {
        desk.expect(&format!("glintfs mkfs --root tree {geometry} out/image"), 1, cause);
    }
    assert_eq!(fs::read_dir(desk.path("out")).unwrap().count(), 0);
}

/// What Buildroot and Yocto do: none of it reaches the host's file system.
const FAKED: &str = "
    chown 7:8 tree/ping; setcap cap_net_raw+ep tree/ping; mknod -m 600 tree/console c 5 1
    setfattr -n user.note -v hello tree/ping; setfattr -n trusted.dir -v 0x00ff tree
    setfattr -hn security.selinux -v link_t tree/link";

#[test]
fn what_fakeroot_fakes_goes_into_the_image() {
    let desk = Desk::new();
    let listed = desk.sh(&format!(
        "mkdir tree; echo x >tree/ping; ln -s ping tree/link
        fakeroot bash -ec '{FAKED}; {MAKE} -q --root tree image'
        test -z \"$(getfattr -n user.note tree/ping 2>/dev/null)\"; glintfs ls --json image"
    ));
    let [console, link, ping]: [serde_json::Value; 3] = serde_json::from_str(&listed).unwrap();
    let capability = "0100000200200000000000000000000000000000";
    assert_eq!(
        ping["xattrs"],
        json!({"security.capability": capability, "user.note": "68656c6c6f"})
    );
    assert_eq!(link["xattrs"], json!({"security.selinux": "6c696e6b5f74"}));
    assert_eq!((&ping["uid"], &console["device"]), (&json!(7), &json!([5, 1])));

    let unpacked = desk.sh("fakeroot bash -ec 'glintfs extract image copy; getcap copy/ping
        getfattr -n trusted.dir -e hex copy | grep =; stat -c %u,%t copy/ping copy/console'");
    assert_eq!(unpacked, "copy/ping cap_net_raw=ep\ntrusted.dir=0x00ff\n7,0\n0,5\n");
}
