//! The faults of the test NAND, from inside the guest.

use std::fmt::Display;
use std::fs;

use anyhow::{Context, Result};

use crate::support::sh;
use crate::volume::Volume;

const PARAMETERS: &str = "/sys/module/testnand/parameters";

pub fn set(parameter: &str, value: impl Display) -> Result<()> {
    let written = fs::write(format!("{PARAMETERS}/{parameter}"), format!("{value}\n"));
    written.with_context(|| format!("setting {parameter} to {value}"))
}

pub fn get(parameter: &str) -> Result<String> {
    Ok(fs::read_to_string(format!("{PARAMETERS}/{parameter}"))?.trim().into())
}

/// Loads the driver afresh, so that it forgets all that is not on the chips.
pub fn reload(parameters: &str) -> Result<()> {
    sh(&format!("busybox rmmod testnand; busybox insmod $TESTNAND_KO {parameters}")).map(drop)
}

/// Makes `count` operations in a row fail, from the `after`th one on.
pub fn arm_burst(after: u64, count: u64) -> Result<()> {
    set("fail_count", count)?;
    set("fail_after", after)
}

/// Whether every operation of that burst has failed.
pub fn burst_is_over() -> Result<bool> {
    Ok(get("fail_after")? == "0" && get("burst_left")? == "0")
}

/// The erase blocks that have a piece of `content`, which does not compress.
pub fn blocks_with(volume: &Volume, content: &[u8]) -> Result<Vec<usize>> {
    const PIECE: usize = 8;
    let size = fs::read_to_string(format!("/sys/class/mtd/mtd{}/erasesize", volume.mtd))?;
    let (size, chip) = (size.trim().parse()?, fs::read(volume.device())?);
    // The content may lie at any offset, so a piece of each block is sought in all of it.
    let samples = chip.chunks(size).map(|block| &block[size / 2 + 200..][..PIECE]);
    let mut wanted: Vec<_> = samples.zip(0..).collect();
    wanted.sort_unstable();
    let find = |piece| wanted.binary_search_by_key(&piece, |it| it.0).ok().map(|at| wanted[at].1);
    Ok(content.windows(PIECE).filter_map(find).collect())
}
