//! Security labels, with Smack as the security module.

use std::fs;

use anyhow::Result;

use super::{Bench, Scenario, Step};
use crate::volume::Volume;

pub fn scenarios() -> Vec<Scenario> {
    named![new_inodes_are_stored_with_their_label]
}

pub fn steps() -> Vec<Step> {
    named![make_labelled, find_labelled]
}

const NAMES: [&str; 3] = ["file", "dir", "link"];

/// Smack would answer `getxattr` from memory, so the guest that looks has no security module.
fn new_inodes_are_stored_with_their_label(bench: &Bench) -> Result<()> {
    let chip = glintfs_runner::Chip::temporary("2K,32K,128".parse()?)?;
    let guest = bench.guest().chip(&chip);
    bench.run_and_kill(&guest.clone().kernel_args("lsm=smack"), &bench.step(make_labelled, &[]))?;
    guest.run(&bench.step(find_labelled, &[]))?.expect_success().map(drop)
}

fn make_labelled(_: &[&str]) -> Result<()> {
    let _volume = Volume::fresh(0)?;
    fs::write("/proc/self/attr/current", "meter")?;
    fs::write(NAMES[0], "")?;
    fs::create_dir(NAMES[1])?;
    std::os::unix::fs::symlink("file", NAMES[2])?;
    fs::File::open(".")?.sync_all()?;
    super::await_kill()
}

fn find_labelled(_: &[&str]) -> Result<()> {
    let volume = super::recover()?;
    for name in NAMES {
        let mut label = [0; 32];
        let len = rustix::fs::lgetxattr(name, "security.SMACK64", &mut label)?;
        assert_eq!(&label[..len], b"meter", "{name}");
    }
    volume.unmount_and_check()
}
