//! Factory images on a chip in the real kernel, and the tools on what `nanddump` makes of it.

use anyhow::Result;
use glintfs_runner::{Chip, NANDSIM_256M};

use super::{Bench, Scenario};

/// What only root can put in a tree is in it.
const IMAGE: &str = r#"set -eu; cd /dev/shm; mkdir tree; cp -a $REPO/docs /bin/busybox tree
    mknod tree/null c 1 3; chown 7:8 tree/docs; setfacl -m u:9:r tree/busybox
    setfattr -n security.capability -v 0sAQAAAgAgAAAAAAAAAAAAAAAAAAA= tree/busybox
    glintfs mkfs -q --root tree --page-size 2048 --block-size 128KiB image
    describe() { (cd $1; stat -c '%n %f %u %g %t %T %y' * docs/*; getfattr -d -m - busybox; md5sum docs/*); }
    same() { diff <(describe tree) <(describe $1); }
"#;

pub fn scenarios() -> Vec<Scenario> {
    named![
        written_by_nandwrite,
        written_by_glintfs_flash,
        blank_pages_are_not_programmed_again,
        each_device_gets_its_own_secret,
        a_slow_claim_is_no_hang
    ]
}

fn written_by_nandwrite(bench: &Bench) -> Result<()> {
    let script = r#"blocks=$(($(stat -c %s image) / 131072 + 2))
        for life in first second; do
            flash_erase -q /dev/mtd0 0 $blocks; nandwrite -qp /dev/mtd0 image
            flash mount; same $MNT; $MNT/busybox true; test $(df --output=avail $MNT | tail -1) -gt 8000
            test ! -e $MNT/docs/.later; touch -r $MNT/docs time; echo $life >$MNT/docs/.later
            touch -r time $MNT/docs; flash umount; flash check
        done
        nanddump -qo -f dump /dev/mtd0; glintfs extract dump copy; same copy
        test $(glintfs cat dump docs/.later) = second"#;
    let guest = bench.guest().nandsim(&format!("{NANDSIM_256M} parts=128 badblocks=0,4"));
    guest.run(&format!("{IMAGE}{script}"))?.expect_success().map(drop)
}

fn written_by_glintfs_flash(bench: &Bench) -> Result<()> {
    let script = r#"for n in 1 2 3; do flash format; done
        glintfs flash image /dev/mtd0 2>said && exit 1; grep -q -- --force said
        glintfs flash --force image /dev/mtd0
        echo "mtd0 $MNT glintfs compress=lz4 0 0" >/etc/fstab; mount $MNT; grep -q lz4 /proc/mounts; same $MNT
        test $(</sys/fs/glintfs/mtd0/erase_least) -ge 4
        glintfs health $MNT | grep -qi erase; flash umount; flash check"#;
    let chip = Chip::temporary("2K,128K,96".parse()?)?;
    chip.mark_bad(1)?;
    bench.guest().chip(&chip).run(&format!("{IMAGE}{script}"))?.expect_success().map(drop)
}

/// `nandwrite` programs blank pages too, and the test NAND warns of a second program.
fn blank_pages_are_not_programmed_again(bench: &Bench) -> Result<()> {
    let script = r#"set -eu; cd /dev/shm; mkdir tree; head -c 70k /dev/urandom >tree/old
        head -c 300k /dev/urandom >new; shape='-q --page-size 2048 --block-size 32KiB'
        glintfs mkfs $shape --size 2MiB sized; glintfs mkfs $shape --root tree factory
        put() { flash_erase -q /dev/mtd0 0 0; nandwrite -qp /dev/mtd0 $1; flash mount; }
        use() { cp new $MNT; flash umount; flash check; glintfs cat /dev/mtd0 old new | cmp - <(cat tree/old new); }
        for hidden in 0 1; do
            echo $hidden >/sys/module/testnand/parameters/hide_ecc
            put factory; use
            # The dump has blocks that are partly filled, and a journal that awaits replay.
            put sized; cp tree/old $MNT; xfs_io -x -c 'shutdown -f' $MNT; flash umount
            nanddump -q -f dump /dev/mtd0; put dump; use
            # The tools write too.
            flash_erase -q /dev/mtd0 0 0; nandwrite -qp /dev/mtd0 dump
            glintfs enable own-secret /dev/mtd0; flash mount; use
        done"#;
    bench.run_on("2K,32K,64", script)
}

/// A name's place in a listing follows from its hash, and so from the secret.
fn each_device_gets_its_own_secret(bench: &Bench) -> Result<()> {
    let script = r#"set -eu; cd /dev/shm; mkdir tree; echo content >tree/old
        shape='-q --root tree --page-size 2048 --block-size 32KiB'
        glintfs mkfs $shape own; glintfs mkfs $shape --shared-secret shared
        put() { flash_erase -q /dev/mtd0 0 0; nandwrite -qp /dev/mtd0 $1; flash mount; }
        order() { mkdir $MNT/$1; touch $MNT/$1/{1..20}; ls -U $MNT/$1; }
        has_own() { grep -qw own-secret /sys/fs/glintfs/mtd0/features; }
        fails() { if "$@"; then echo "$* succeeded" >&2; exit 1; fi; }

        flash format; flash mount; fails has_own; flash umount
        put own; has_own; first=$(order a); flash umount
        put own; test "$(order a)" != "$first"; flash umount

        put shared; fails has_own; first=$(order a); flash umount
        put shared; test "$(order a)" = "$first"
        fails setpriv --bounding-set -sys_admin glintfs enable own-secret $MNT
        # A bit that no release knows, beside that of the secret.
        perl -e 'open D, shift; $bits = pack "L3", 1 << 31, 0, 1;
            exit(ioctl(D, 0x400c6740, $bits) || !$!{EINVAL})' $MNT
        mount -o remount,ro $MNT; fails glintfs enable own-secret $MNT; fails has_own
        mount -o remount,rw $MNT; glintfs enable own-secret $MNT; has_own
        xfs_io -x -c shutdown $MNT; flash umount; flash check; flash mount; has_own
        test "$(order b)" != "$first"; test $(<$MNT/old) = content; ls $MNT/a/{1..20} >/dev/null
        flash umount; flash check"#;
    bench.run_on("2K,32K,64", script)
}

/// A BMC panics at a hung task, and erasing all of its NOR takes minutes.
fn a_slow_claim_is_no_hang(bench: &Bench) -> Result<()> {
    let script = r#"set -eu; cd /dev/shm; mkdir tree; echo content >tree/file
        glintfs mkfs -q --root tree --page-size 2048 --block-size 32KiB image
        flash format; flash mount; head -c 900K /dev/urandom >$MNT/earlier; flash umount
        flash_erase -q /dev/mtd0 0 $(($(stat -c %s image) / 32768)); nandwrite -qp /dev/mtd0 image
        echo 200 >/sys/module/testnand/parameters/erase_ms
        echo 4 >/proc/sys/kernel/hung_task_timeout_secs
        echo 1 >/proc/sys/kernel/hung_task_check_interval_secs
        SECONDS=0; flash mount; test $SECONDS -ge 8; test $(<$MNT/file) = content"#;
    bench.run_on("2K,32K,64", script)
}
