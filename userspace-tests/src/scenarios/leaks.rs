//! Unloading the module leaves nothing behind.

use std::collections::BTreeSet;
use std::fs;
use std::time::Duration;

use anyhow::{Result, ensure};
use glintfs_runner::Chip;
use rustix::mount::MountFlags;

use super::{Bench, Scenario, Step};
use crate::snapshot::Snapshot;
use crate::support::*;
use crate::volume::Volume;

const KMEMLEAK: &str = "/sys/kernel/debug/kmemleak";

pub fn scenarios() -> Vec<Scenario> {
    named![rmmod_leaks_nothing]
}

pub fn steps() -> Vec<Step> {
    named![use_and_unload]
}

fn rmmod_leaks_nothing(bench: &Bench) -> Result<()> {
    let chips = Chip::temporaries(&["2K,32K,128", "2K,32K,64"])?;
    let guest = bench.guest().chip(&chips[0]).chip(&chips[1]).memory_mib(256);
    // One of the kernel's own KUnit cases leaks, on 7.3.
    let guest = guest.kernel_args("kunit.enable=0");
    let guest = guest.kernel_args("kmemleak=on slab_nomerge");
    guest.run(&bench.step(use_and_unload, &[]))?.expect_success().map(drop)
}

fn use_much() -> Result<()> {
    let (volume, blank) = (Volume::fresh(0)?, Volume::on(1)?);
    sh("mkdir dir; echo a >dir/a; ln dir/a b; ln -s b c; mv b d; mkfifo e; setfacl -m u:1:r d")?;
    rustix::fs::setxattr("d", "user.name", b"value", rustix::fs::XattrFlags::empty())?;
    for round in 0..12 {
        let file = write_synced("large", &noise(round, 400 * KIB))?;
        fs::remove_file("large")?;
        file.set_len(5)?;
    }
    volume.cycle()?;
    Snapshot::of(".")?;
    volume.unmount()?;
    // A mount that fails has its own paths to leak on.
    ensure!(blank.mount_as("mtd1", MountFlags::RDONLY, "").is_err());
    ensure!(volume.mount_as("mtd0", MountFlags::empty(), "nonsense").is_err());
    // So have formatting blank flash, and UBI.
    blank.mount()?;
    blank.unmount()?;
    sh("export VIA=ubi; for verb in load format mount umount; do flash $verb; done; busybox rmmod ubi").map(drop)
}

/// The names of the slab caches and of the kernel's threads, but for its pool of workers.
fn residents() -> Result<BTreeSet<String>> {
    let first_word = |line: &str| line.split_whitespace().next().map(String::from);
    let caches = fs::read_to_string("/proc/slabinfo")?;
    let threads = names("/proc")?.into_iter().filter_map(|pid| {
        let is_kernels = fs::read_link(format!("/proc/{pid}/exe")).is_err();
        let name = fs::read_to_string(format!("/proc/{pid}/comm")).ok()?;
        let is_pooled = name.starts_with("kworker/") && !name.starts_with("kworker/R");
        (is_kernels && !is_pooled).then_some(name)
    });
    Ok(caches.lines().filter_map(first_word).chain(threads).collect())
}

fn use_and_unload(_: &[&str]) -> Result<()> {
    fs::write(KMEMLEAK, "scan=off")?;
    sh("busybox rmmod glintfs")?;
    let before = residents()?;
    sh("flash load")?;
    use_much()?;
    sh("busybox rmmod glintfs")?;

    // kmemleak reports an object once it is five seconds old, and unchanged since the last scan.
    fs::write(KMEMLEAK, "scan")?;
    std::thread::sleep(Duration::from_secs(5));
    fs::write(KMEMLEAK, "scan")?;
    let leaks = fs::read_to_string(KMEMLEAK)?;
    ensure!(leaks.is_empty(), "{}", leaks.lines().take(36).collect::<Vec<_>>().join("\n"));
    let left: Vec<_> = residents()?.difference(&before).cloned().collect();
    ensure!(left.is_empty(), "left behind: {left:?}");
    // This fails if a reference to an MTD was kept.
    sh("busybox rmmod testnand").map(drop)
}
