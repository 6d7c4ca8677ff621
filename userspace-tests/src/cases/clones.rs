//! Clones: what they show, and that they share flash and memory.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use anyhow::{Result, ensure};
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;
use vm_memory::{Bytes, VolatileMemory};

use super::mapping::{Kind, loaded, map, map_private, map_shared};
use crate::support::*;
use crate::volume::Volume;

pub fn cases() -> Vec<super::Case> {
    named![
        each_changes_alone,
        ranges_and_dedupe,
        collapse_insert_and_unshare,
        fiemap_shows_the_seam_of_a_collapse,
        every_way_to_read_uses_one_copy,
        a_change_shows_in_mappings,
    ]
}

const M: u64 = MIB as u64;

/// The flags that `FIEMAP` gives the stretches of a file, as far as they say "shared".
fn shared_stretches(path: &str) -> Result<Vec<bool>> {
    let map = sh(&format!("xfs_io -c 'fiemap -v' {path}"))?;
    let flags = map.lines().filter_map(|line| line.rsplit_once(" 0x"));
    flags.map(|(_, flags)| Ok(u32::from_str_radix(flags, 16)? & 0x2000 != 0)).collect()
}

fn each_changes_alone(volume: &Volume) -> Result<()> {
    let (content, empty) = (noise(1, 4 * MIB + 100), available()?);
    fs::write("0", &content)?;
    (1..8).try_for_each(|n| reflink(&(n - 1).to_string(), &n.to_string()))?;
    ensure!(empty - available()? < 5 * MIB, "the clones take room");
    open("0")?.write_all_at(b"first", 5000)?;
    open("1")?.set_len(10_000)?;
    open("1")?.set_len(20_000)?;
    open("2")?.write_all_at(b"more", content.len() as u64)?;
    fs::remove_file("3")?;
    for _ in 0..2 {
        holds("0", &[&content[..5000], b"first", &content[5005..]].concat())?;
        holds("1", &[&content[..10_000], &[0; 10_000]].concat())?;
        holds("2", &[&content[..], b"more"].concat())?;
        holds("7", &content)?;
        volume.cycle()?;
    }
    names(".")?.iter().try_for_each(fs::remove_file)?;
    ensure!(available()? + MIB > empty, "the data outlived its last user");
    Ok(())
}

fn ranges_and_dedupe(volume: &Volume) -> Result<()> {
    let content = noise(1, 3 * MIB);
    ["a", "b"].into_iter().try_for_each(|name| write_synced(name, &content).map(drop))?;
    let before = available()?;
    let refused = sh("xfs_io -c 'dedupe a 0 1m 1m' b 2>&1")?;
    ensure!(refused.contains("did not match"), "{refused}");
    sh("xfs_io -c 'dedupe a 1m 1m 1m' b")?;
    ensure!(available()? > before + MIB / 2, "the duplicate was not freed");
    assert_eq!(shared_stretches("b")?, [false, true, false]);

    sh("xfs_io -c 'reflink a 0 2m 1m' a")?;
    let (mut from, mut to) = (M, 5);
    let (source, target) = (File::open("a")?, open("c")?);
    let copied = rustix::fs::copy_file_range(source, Some(&mut from), target, Some(&mut to), 100)?;
    assert_eq!(copied, 100);
    assert_eq!(rustix::fs::copy_file_range(File::open("b")?, None, open("d")?, None, MIB)?, MIB);
    assert_eq!(shared_stretches("d")?, [true]);
    volume.cycle()?;
    holds("a", &[&content[..2 * MIB], &content[..MIB]].concat())?;
    holds("b", &content)?;
    holds("c", &[&[0; 5], &content[MIB..][..100]].concat())
}

fn collapse_insert_and_unshare(volume: &Volume) -> Result<()> {
    let content = noise(1, 3 * MIB + 5);
    fs::write("file", &content)?;
    let file = open("file")?;
    fails_with(fallocate(&file, FallocateFlags::COLLAPSE_RANGE, 1, M), Errno::INVAL);
    fails_with(fallocate(&file, FallocateFlags::COLLAPSE_RANGE, 3 * M, M), Errno::INVAL);
    fails_with(fallocate(&file, FallocateFlags::INSERT_RANGE, 4 * M, M), Errno::INVAL);
    fallocate(&file, FallocateFlags::COLLAPSE_RANGE, M, M)?;
    fallocate(&file, FallocateFlags::INSERT_RANGE, 0, 8192)?;
    let expected = [&[0; 8192], &content[..MIB], &content[2 * MIB..]].concat();
    holds("file", &expected)?;

    reflink("file", "clone")?;
    assert_eq!(shared_stretches("clone")?, [true, true]);
    fallocate(file, FallocateFlags::UNSHARE_RANGE, 0, expected.len() as u64)?;
    assert_eq!(shared_stretches("clone")?, [false, false]);
    volume.cycle()?;
    holds("file", &expected).and(holds("clone", &expected))
}

fn fiemap_shows_the_seam_of_a_collapse(_: &Volume) -> Result<()> {
    fs::write("file", noise(1, 5 * 4096))?;
    let file = open("file")?;
    fallocate(&file, FallocateFlags::INSERT_RANGE, 4096, 4096)?;
    fallocate(&file, FallocateFlags::COLLAPSE_RANGE, 4096, 4096)?;
    assert_eq!(shared_stretches("file")?.len(), 1);
    for (offset, expected) in [(4096, 2), (8192, 3)] {
        fallocate(&file, FallocateFlags::COLLAPSE_RANGE, offset, 4096)?;
        assert_eq!(shared_stretches("file")?.len(), expected);
    }
    Ok(())
}

fn every_way_to_read_uses_one_copy(volume: &Volume) -> Result<()> {
    let content = noise(1, MIB);
    fs::write("original", &content)?;
    ["read", "sent", "run"].iter().try_for_each(|it| reflink("original", it))?;
    fs::remove_file("original")?;
    volume.cycle()?;
    let (sent, run) = (open("sent")?, File::open("run")?);
    holds("read", &content)?;

    let (reads, copy) = (volume.count("reads")?, tempfile::tempfile()?);
    while rustix::fs::sendfile(&copy, &sent, None, 100_000)? > 0 {}
    same_bytes(&read_at(&copy, 0, MIB)?, &content)?;
    same_bytes(&loaded(&map(&run, MIB, Kind::Text)?)?, &content)?;
    assert_eq!(volume.count("reads")?, reads);
    Ok(())
}

fn a_change_shows_in_mappings(_: &Volume) -> Result<()> {
    let (original, other) = (noise(1, 16 * PAGE), noise(2, PAGE));
    fs::write("original", &original)?;
    fs::write("other", &other)?;
    reflink("original", "clone")?;
    let (file, mut content) = (open("clone")?, original.clone());
    let maps = [map_shared(&file, 16 * PAGE)?, map_private(&file, 16 * PAGE)?];
    let bystander = map_private(&File::open("original")?, 16 * PAGE)?;
    let mut check = |at: usize, bytes: &[u8]| {
        content[at..][..bytes.len()].copy_from_slice(bytes);
        maps.iter().try_for_each(|map| same_bytes(&loaded(map)?, &content))?;
        same_bytes(&loaded(&bystander)?, &original)
    };
    check(0, b"")?;
    file.write_all_at(b"written", 4090)?;
    check(4090, b"written")?;
    maps[0].as_volatile_slice().write_slice(b"stored", 3 * PAGE)?;
    check(3 * PAGE, b"stored")?;
    fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 20_000, 9000)?;
    check(20_000, &[0; 9000])?;
    sh("xfs_io -c 'reflink other 0 40k 4k' clone")?;
    check(10 * PAGE, &other)?;
    file.set_len(50_000)?;
    file.set_len(16 * PAGE as u64)?;
    check(50_000, &[0; 16 * PAGE - 50_000])
}
