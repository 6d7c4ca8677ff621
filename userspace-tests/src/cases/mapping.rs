//! `mmap`.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use anyhow::{Result, ensure};
use rustix::fs::OFlags;
use rustix::process::Signal;
use vm_memory::{Bytes, FileOffset, MmapRegion, ReadVolatile, VolatileMemory};

use crate::scenarios::{self, Step};
use crate::support::*;
use crate::volume::Volume;

pub fn cases() -> Vec<super::Case> {
    named![
        stores_and_writes_see_each_other,
        a_store_after_a_flush_is_kept,
        stores_past_the_end_are_dropped,
        direct_reads_into_a_mapping_outlast_small_writes,
        msync_reaches_flash,
        private_stores_stay_private,
        a_full_volume_gives_sigbus,
    ]
}

pub fn steps() -> Vec<Step> {
    named![store_into_hole]
}

/// What a mapping allows, and whether it is shared.
#[derive(Clone, Copy, Debug)]
pub enum Kind {
    ReadShared,
    ReadPrivate,
    WritePrivate,
    /// As the dynamic linker maps a library's code.
    Text,
}

pub fn map(file: &File, len: usize, kind: Kind) -> Result<MmapRegion> {
    let ([read, write, execute], [shared, private]) = ([1, 2, 4], [1, 2]);
    let (protection, flags) = match kind {
        Kind::ReadShared => (read, shared),
        Kind::ReadPrivate => (read, private),
        Kind::WritePrivate => (read | write, private),
        Kind::Text => (read | execute, private),
    };
    Ok(MmapRegion::build(Some(FileOffset::new(file.try_clone()?, 0)), len, protection, flags)?)
}

pub fn map_shared(file: &File, len: usize) -> Result<MmapRegion> {
    Ok(MmapRegion::from_file(FileOffset::new(file.try_clone()?, 0), len)?)
}

pub fn map_private(file: &File, len: usize) -> Result<MmapRegion> {
    map(file, len, Kind::WritePrivate)
}

/// The physical pages that a process has mapped in a range of addresses.
pub fn frames_of(process: &str, addresses: Range<usize>) -> Result<Vec<u64>> {
    let table = File::open(format!("/proc/{process}/pagemap"))?;
    let entries = read_at(&table, (addresses.start / PAGE * 8) as u64, addresses.len() / PAGE * 8)?;
    let frame = |entry: &[u8; 8]| u64::from_le_bytes(*entry) & ((1 << 55) - 1);
    Ok(entries.as_chunks().0.iter().map(frame).filter(|frame| *frame != 0).collect())
}

/// The physical pages behind a mapping.
pub fn frames(map: &MmapRegion) -> Result<Vec<u64>> {
    frames_of("self", map.as_ptr().addr()..map.as_ptr().addr() + map.len())
}

/// Loads all that a mapping shows.
pub fn loaded(map: &MmapRegion) -> Result<Vec<u8>> {
    let mut seen = vec![0; map.len()];
    map.as_volatile_slice().read_slice(&mut seen, 0)?;
    Ok(seen)
}

fn stores_and_writes_see_each_other(_: &Volume) -> Result<()> {
    let mut content = noise(1, 10 * PAGE);
    let file = open("file")?;
    file.set_len(content.len() as u64)?;
    let map = map_shared(&file, content.len())?;
    map.as_volatile_slice().write_slice(&content, 0)?;
    holds("file", &content)?;

    file.write_all_at(b"written", PAGE as u64 - 3)?;
    content[PAGE - 3..][..7].copy_from_slice(b"written");
    same_bytes(&loaded(&map)?, &content)
}

fn a_store_after_a_flush_is_kept(volume: &Volume) -> Result<()> {
    let file = write_synced("file", &noise(0, 3 * PAGE))?;
    let map = map_shared(&file, 3 * PAGE)?;
    for seed in 1..=3 {
        file.sync_all()?;
        map.as_volatile_slice().write_slice(&noise(seed, 3 * PAGE), 0)?;
    }
    drop((file, map));
    volume.cycle()?;
    holds("file", &noise(3, 3 * PAGE))
}

fn stores_past_the_end_are_dropped(volume: &Volume) -> Result<()> {
    let file = write_synced("file", &[1; 100])?;
    sh("xfs_io -c 'mmap 0 4k' -c 'mwrite -S 2 0 4k' file")?;
    file.sync_all()?;
    file.set_len(2 * PAGE as u64)?;
    drop(file);
    volume.cycle()?;
    holds("file", &[vec![2; 100], vec![0; 2 * PAGE - 100]].concat())
}

/// The read pins the pages, and safe sync's throttle cleans most of them before its bytes arrive.
fn direct_reads_into_a_mapping_outlast_small_writes(volume: &Volume) -> Result<()> {
    let (mut content, backing) = (noise(1, 6 * MIB), tempfile::NamedTempFile::new()?);
    fs::write(&backing, &content)?;
    let device = sh(&format!("losetup --find --show {}", backing.path().display()))?;
    let file = open("file")?;
    file.set_len(content.len() as u64)?;
    let map = map_shared(&file, content.len())?;
    open_with(device.trim(), OFlags::DIRECT)?.read_exact_volatile(&mut map.as_volatile_slice())?;
    sh(&format!("losetup --detach {device}"))?;
    for at in (0..content.len()).step_by(PAGE).rev() {
        content[at] ^= 1;
        file.write_all_at(&content[at..=at], at as u64)?;
    }
    file.sync_all()?;
    drop((file, map));
    volume.cycle()?;
    holds("file", &content)
}

fn msync_reaches_flash(volume: &Volume) -> Result<()> {
    write_synced("file", &[0; 4 * PAGE])?;
    let before = volume.count("programs")?;
    sh("xfs_io -c 'mmap 0 16k' -c 'mwrite -S 7 12k 4k' -c 'msync -s 12k 4k' file")?;
    ensure!(volume.count("programs")? > before, "msync programmed no page");
    holds("file", &[vec![0; 3 * PAGE], vec![7; PAGE]].concat())
}

fn private_stores_stay_private(volume: &Volume) -> Result<()> {
    let content = noise(1, 2 * PAGE);
    fs::write("file", &content)?;
    volume.cycle()?;
    let map = map_private(&File::open("file")?, content.len())?;
    map.as_volatile_slice().write_slice(b"private", 0)?;
    same_bytes(&loaded(&map)?, &[b"private", &content[7..]].concat())?;
    holds("file", &content)
}

const HOLE: usize = 4 * MIB;

/// Stores page after page, and prints the number of each that it has stored.
fn store_into_hole(_: &[&str]) -> Result<()> {
    let map = map_shared(&open("hole")?, HOLE)?;
    for (n, page) in noise(2, HOLE).chunks(PAGE).enumerate() {
        map.as_volatile_slice().write_slice(page, n * PAGE)?;
        println!("{n}");
    }
    Ok(())
}

fn a_full_volume_gives_sigbus(volume: &Volume) -> Result<()> {
    open("hole")?.set_len(HOLE as u64)?;
    write_synced("spare", &noise(3, 512 * KIB))?;
    fill("filler", 1)?;
    fs::remove_file("spare")?;

    let step = ["step", scenarios::step_name(store_into_hole)];
    let output = Command::new(std::env::current_exe()?).args(step).output()?;
    ensure!(
        output.status.signal() == Some(Signal::BUS.as_raw()),
        "it ended with {}",
        output.status
    );
    let stored = String::from_utf8(output.stdout)?.lines().count() * PAGE;
    ensure!(stored > 0, "no store found the room that was freed");
    volume.cycle()?;
    holds("hole", &[noise(2, stored), vec![0; HOLE - stored]].concat())
}
