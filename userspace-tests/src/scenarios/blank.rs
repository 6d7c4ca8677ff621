//! A mount that formats blank flash, and one that finds its partition enlarged.

use anyhow::Result;
use glintfs_runner::{Chip, Cut, Leaves};

use super::{Bench, SCRIPT, Scenario};

pub fn scenarios() -> Vec<Scenario> {
    named![only_blank_flash_is_formatted, a_cut_while_it_formats_or_grows]
}

fn only_blank_flash_is_formatted(bench: &Bench) -> Result<()> {
    let script = r#"modprobe mtdram total_size=1024 erase_size=64
        put() { flash_erase -q /dev/mtd$1 0 0; printf "$3" | nandwrite -qp -s $2 /dev/mtd$1 -; }
        for n in 0 1; do
            put $n $((15 * 65536)) calibration; fails mount -t glintfs mtd$n $MNT
            grep -qa calibration /dev/mtd$n
            for content in '' '\xde\xad\xc0\xde'; do
                put $n 0 "$content"; fails mount -t glintfs -o ro mtd$n $MNT
                # Busybox, which routers have, always asks for a silent mount.
                busybox mount -t glintfs mtd$n $MNT; test -z "$(ls -A $MNT)"; echo kept >$MNT/file
                flash umount $n; flash check $n; flash mount $n; test $(<$MNT/file) = kept; flash umount $n
            done
        done
        flash mount; test $(</sys/fs/glintfs/mtd0/safe_sync) = on; test $(stat -c %Y $MNT) -gt 1700000000"#;
    bench.run_script("2K,64K,96", script)
}

/// A rehearsal keeps the chip as the cut left it. The partition is at first half of its blocks.
fn a_cut_while_it_formats_or_grows(bench: &Bench) -> Result<()> {
    let cuts = |steps: &[u32]| {
        let leaves = [Leaves::Unreadable, Leaves::Partial].into_iter().cycle();
        let cuts = steps.iter().zip(leaves).map(|(&after, leaves)| Cut { after, leaves }.command());
        String::from_iter(cuts.map(|cut| format!("attempt {}\n", glintfs_runner::quote(&cut))))
    };
    let script = format!(
        r#"{SCRIPT}rehearse=/sys/class/mtd/mtd0/device/rehearse
        attempt() {{
            before; echo 1 >$rehearse; eval "$1"; flash mount; flash umount
            test $(</sys/module/testnand/parameters/cut_after) = 0; echo 0 >$rehearse
            flash mount; after; flash umount; flash check
        }}
        before() {{ flash_erase -q /dev/mtd0 0 0; }}; after() {{ echo kept >$MNT/file; }}
        {}
        head -c 300k /dev/urandom >content
        glintfs mkfs -q --page-size 2048 --block-size 32KiB --size 1536KiB small
        flash_erase -q /dev/mtd0 0 0; nandwrite -qp /dev/mtd0 small; mount -t glintfs -o ro mtd0 $MNT
        mount -o remount,rw $MNT; cp content $MNT; flash umount; glintfs resize /dev/mtd0 1536KiB
        nanddump -q -l $((1536 << 10)) -f small /dev/mtd0
        before() {{ flash_erase -q /dev/mtd0 0 0; nandwrite -qp /dev/mtd0 small; }}
        after() {{ cmp content $MNT/content; test $(</sys/fs/glintfs/mtd0/blocks) = 96; }}
        {}"#,
        cuts(&[1, 2, 4, 9, 17]),
        cuts(&[2, 7, 30]),
    );
    let chip = Chip::temporary("2K,32K,96".parse()?)?;
    bench.guest().chip(&chip).run(&script)?.expect_success().map(drop)
}
