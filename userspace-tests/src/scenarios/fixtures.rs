//! Volumes that cross between the host's tools and the guest's kernel. With `ARCH=arm64` they also
//! cross between architectures.

use std::process::Command;

use anyhow::{Result, ensure};
use glintfs_runner::build_tool_for_host;

use super::{Bench, Scenario};

pub fn scenarios() -> Vec<Scenario> {
    named![version_1_mounts_and_comes_back]
}

const NAMES: [&str; 7] = ["clean", "journal", "rescue", "factory", "acl", "nor", "entries"];

fn version_1_mounts_and_comes_back(bench: &Bench) -> Result<()> {
    let script = r#"set -eu; busybox modprobe mtdram total_size=2048 erase_size=16
        fixtures=$REPO/rust/tools/tests/fixtures/v1
        for name; do
            flash_erase -q /dev/mtd0 0 0; busybox xzcat $fixtures/$name.img.xz >/dev/mtd0
            for mode in ro rw; do
                flash mount 0 $MNT $mode; (cd $MNT; sha256sum --quiet -c $fixtures/$name.sha256)
                test $(find $MNT -mindepth 1 | wc -l) = $(wc -l <$fixtures/$name.json)
                flash umount
            done
            for method in lz4 zstd none; do
                flash mount 0 $MNT compress=$method; seq 9999 >$MNT/new-$method; flash umount
            done
            cat /dev/mtd0 >$EXCHANGE/$name.img
        done"#;
    bench.guest().run(&format!("set -- {}\n{script}", NAMES.join(" ")))?.expect_success()?;

    let tool = build_tool_for_host()?;
    let numbers: String = (1..=9999).map(|n| format!("{n}\n")).collect();
    for image in NAMES.map(|name| bench.exchange.join(format!("{name}.img"))) {
        let checked = Command::new(&tool).args(["fsck", "-n"]).arg(&image).output()?;
        ensure!(checked.status.success(), "{checked:?}");
        let files = ["new-lz4", "new-zstd", "new-none"];
        let read = Command::new(&tool).arg("cat").arg(&image).args(files).output()?;
        ensure!(read.stdout == numbers.repeat(3).as_bytes(), "{} differs", image.display());
    }
    Ok(())
}
