//! A volume inside the kernel's own UBI.

use anyhow::Result;
use glintfs_runner::{NANDSIM_256M, Setup};

use super::{Bench, SCRIPT, Scenario};

/// Makes `flash` handle glintfs inside a UBI volume from now on.
pub const IN_UBI: &str = "export VIA=ubi; flash load";

/// `ubi0` on `mtd0`, with a volume before ours.
const ATTACH: &str = "modprobe ubi; ubiformat -qy /dev/mtd0; ubiattach -m 0 >/dev/null
    ubimkvol /dev/ubi0 -n 0 -N kernel -S 2 >/dev/null; head -c 600k /dev/urandom >content
";

pub fn scenarios() -> Vec<Scenario> {
    named![sources_and_tools, images_for_ubi_on_nor, is_left_clean_at_a_reboot]
}

pub fn long_scenarios() -> Vec<Scenario> {
    named![holds_as_much_as_ubifs]
}

fn sources_and_tools(bench: &Bench) -> Result<()> {
    let script = r#"ubimkvol /dev/ubi0 -n 2 -N data -S 40 >/dev/null; mkdir second
        glintfs mkfs -q -L inside /dev/ubi0_2; mount -t glintfs ubi0:data $MNT; cp content $MNT
        for source in ubi0_2 ubi2 ubi:data 'ubi!data' 'ubi0!data' /dev/ubi0_2; do
            mount -t glintfs $source second; cmp content second/content; umount second
        done
        test $(</sys/fs/glintfs/ubi0_2/spare_blocks) = 0; glintfs health --json $MNT | grep -q '"blocks":40'
        fails glintfs mkfs --force /dev/ubi0_2; fails glintfs fsck -n ubi0:data
        fails ubidetach -m 0; fails busybox rmmod ubi
        mount -o remount,ro $MNT; glintfs fsck -n ubi0:data; umount $MNT
        for absent in ubi0:none ubi0_7 ubi3:data /dev/ubi0; do fails mount -t glintfs $absent $MNT; done

        glintfs cat /dev/ubi0_2 content | cmp - content; glintfs enable own-secret /dev/ubi0_2
        fails dd if=content of=/dev/ubi0_2 bs=2048 count=1
        cat /dev/ubi0_2 >dump; glintfs fsck -n dump; glintfs cat dump content | cmp - content
        mkdir tree; cp content tree/other; glintfs mkfs -q --force --root tree /dev/ubi0_2
        mount -t glintfs ubi0_2 $MNT; cmp content $MNT/other; test ! -e $MNT/content; umount $MNT

        # The boot loader's volume is none of ours, and an update that was cut short is not blank.
        head -c 5000 content | ubiupdatevol /dev/ubi0_0 - -s 5000
        fails mount -t glintfs ubi0:kernel $MNT
        ubimkvol /dev/ubi0 -n 3 -N fixed -t static -S 40 >/dev/null; ubiupdatevol /dev/ubi0_3 content
        fails glintfs fsck -n /dev/ubi0_3; fails glintfs mkfs --force /dev/ubi0_3; cmp content /dev/ubi0_3
        glintfs mkfs -q --root tree -m 2048 -e 126976 image; ubiupdatevol /dev/ubi0_3 image
        glintfs cat /dev/ubi0_3 other | cmp - content; fails mount -w -t glintfs ubi0_3 $MNT
        mount -t glintfs -o ro ubi0:fixed $MNT; cmp content $MNT/other; umount $MNT
        head -c 200k content | fails ubiupdatevol /dev/ubi0_2 - -s 400000; fails mount -t glintfs ubi0_2 $MNT
        ubidetach -m 0; busybox rmmod ubi; fails mount -t glintfs ubi0:data $MNT"#;
    bench.run_script("2K,128K,128", &format!("{ATTACH}{script}"))
}

/// There a logical block is no whole number of pages.
fn images_for_ubi_on_nor(bench: &Bench) -> Result<()> {
    let script = r#"ubimkvol /dev/ubi0 -n 1 -N data -S 30 >/dev/null; mkdir tree; cp content tree
        glintfs mkfs -q --root tree -m 1 -e 65408 image; ubiupdatevol /dev/ubi0_1 image
        mount -t glintfs ubi0:data $MNT; cmp content $MNT/content
        for n in 1 2 3 4 5; do head -c 500k /dev/urandom >new; cp new $MNT; sync; done; umount $MNT
        cat /dev/ubi0_1 >dump; glintfs fsck -n dump; glintfs cat dump content new | cmp - <(cat content new)"#;
    let command =
        format!("{SCRIPT}modprobe mtdram total_size=4096 erase_size=64\n{ATTACH}{script}");
    bench.guest().run(&command)?.expect_success().map(drop)
}

fn is_left_clean_at_a_reboot(bench: &Bench) -> Result<()> {
    let chip = glintfs_runner::Chip::temporary("2K,128K,96".parse()?)?;
    let (guest, start) = (bench.guest().chip(&chip), format!("{SCRIPT}{IN_UBI}"));
    let before = "flash format; flash mount; echo unsynced >$MNT/file; busybox poweroff -nf";
    guest.run(&format!("{start}; {before}"))?;
    let after = "flash mount; test $(<$MNT/file) = unsynced; flash umount; flash check";
    guest.run(&format!("{start}; {after}"))?.expect_success().map(drop)
}

/// Beside UBIFS with its defaults, in volumes on either side of the largest that is tight.
fn holds_as_much_as_ubifs(bench: &Bench) -> Result<()> {
    let script = r#"flash load; modprobe ubifs; status=0
        fill() {
            ubimkvol /dev/ubi0 -n 1 -N data -S $2 >/dev/null; mount -t $1 ubi0:data $MNT
            for n in 1 2 3; do while cat content; do :; done >>$MNT/file 2>&- || true; sync; done
            stat -c %s $MNT/file; umount $MNT; ubirmvol /dev/ubi0 -n 1
        }
        for blocks in 20 64 128 129 160 200 300 1000; do
            ours=$(fill glintfs $blocks) theirs=$(fill ubifs $blocks)
            echo "$blocks blocks: $ours bytes, against $theirs" | tee /dev/kmsg
            test $ours -ge $theirs || status=1
        done; exit $status"#;
    let guest = bench.guest().setup(Setup::Bare).memory_mib(1024);
    let attach =
        ATTACH.replace("ubiformat -qy /dev/mtd0; ubiattach -m 0", "ubiattach -O 2048 -m 0");
    let command = format!("{SCRIPT}modprobe nandsim {NANDSIM_256M}\n{attach}{script}");
    print!("{}", guest.run(&command)?.expect_success()?.stdout);
    Ok(())
}
