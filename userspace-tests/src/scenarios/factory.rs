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
    named![written_by_nandwrite, written_by_glintfs_flash]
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
