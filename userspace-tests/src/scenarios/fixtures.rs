//! Volumes that cross between the host's tools and the guest's kernel. With `ARCH=` they also cross
//! between architectures.

use std::fs::{self, File};
use std::process::Command;

use anyhow::{Result, ensure};
use glintfs_core::Afs;
use glintfs_core::afs::{FileType, Name, NewInode, Remap, Time};
use glintfs_core::units::{Geometry, Ino};
use glintfs_core::volume::{self, FormatOptions, MountOptions};
use glintfs_model::chip::Chip;
use glintfs_runner::build_tool_for_host;
use rustix::io::Errno;

use super::{Bench, Scenario, Step};
use crate::support::*;

pub fn scenarios() -> Vec<Scenario> {
    named![version_1_mounts_and_comes_back, offsets_beyond_a_32_bit_page_cache]
}

pub fn steps() -> Vec<Step> {
    named![read_far_offsets]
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

const FAR: u64 = 1 << 44;
const FAR_BYTES: usize = 8 * KIB;

fn offsets_beyond_a_32_bit_page_cache(bench: &Bench) -> Result<()> {
    let chip = Chip::new(Geometry { page_size: 512, block_size: 16 << 10, blocks: 128 });
    volume::format(&chip, &FormatOptions::default())?;
    let volume = volume::mount(&chip, &MountOptions { writable: true, ..Default::default() })?;
    let create = |name: &[u8]| {
        let new = NewInode::plain(FileType::Regular, 0o644);
        volume.create(Name { dir: Ino::ROOT, name }, &new, Time::default()).map(|it| it.ino)
    };
    let (source, target) = (&create(b"large")?, &create(b"clone")?);
    volume.write(source, FAR, &noise(1, FAR_BYTES))?;
    let range = FAR..FAR + FAR_BYTES as u64;
    volume.remap(&Remap { source, range, target, offset: 0, now: None })?;
    volume.make_read_only()?;
    fs::create_dir_all(bench.exchange)?;
    fs::write(bench.exchange.join("image"), chip.snapshot().bytes()?)?;

    let script = "set -e; busybox modprobe mtdram total_size=2048 erase_size=16
        cat $EXCHANGE/image >/dev/mtd0; flash mount; cd $MNT";
    let step = bench.step(read_far_offsets, &[]);
    bench.guest().run(&format!("{script}; {step}"))?.expect_success().map(drop)
}

fn read_far_offsets(_: &[&str]) -> Result<()> {
    holds("clone", &noise(1, FAR_BYTES))?;
    if cfg!(target_pointer_width = "32") {
        fails_with(File::open("large"), Errno::OVERFLOW);
        return Ok(());
    }
    same_bytes(&read_at(&File::open("large")?, FAR, FAR_BYTES)?, &noise(1, FAR_BYTES))
}
