//! Holes and `fallocate`.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};

use anyhow::{Context, Result, ensure};
use rustix::fs::{FallocateFlags, SeekFrom, copy_file_range, fallocate, seek};
use rustix::io::Errno;

use crate::support::*;
use crate::volume::Volume;

pub fn cases() -> Vec<super::Case> {
    named![
        far_offsets,
        no_file_grows_past_the_largest,
        a_clone_of_5_gib,
        seek_hole_and_data,
        fiemap,
        punch_and_zero,
        reserving_sets_sizes,
        reserved_room_outlasts_a_full_volume,
    ]
}

const M: u64 = MIB as u64;
const LARGEST_FILE: u64 = if usize::BITS == 32 { (1 << 44) - 4096 } else { i64::MAX as u64 };

fn far_offsets(volume: &Volume) -> Result<()> {
    let mut offsets = vec![(1 << 31) - 2, (1 << 32) - 2, (1 << 44) - 2, (1 << 62) + 1];
    offsets.retain(|at| *at < LARGEST_FILE);
    for &at in &offsets {
        open("file")?.write_all_at(&u64::to_le_bytes(at), at)?;
    }
    open("largest")?.set_len(LARGEST_FILE)?;
    volume.cycle()?;
    assert_eq!(fs::metadata("largest")?.len(), LARGEST_FILE);
    fs::remove_file("largest")?;
    let file = open("file")?;
    for at in offsets {
        assert_eq!(read_at(&file, at - 8, 16)?, [[0; 8], at.to_le_bytes()].concat());
    }
    ensure!(file.metadata()?.blocks() * 512 < M, "the holes take room");
    Ok(file.set_len(1 << 33)?)
}

fn no_file_grows_past_the_largest(volume: &Volume) -> Result<()> {
    let source = write_synced("source", &noise(1, 2 * PAGE))?;
    let file = open("file")?;
    file.write_all_at(b"z", LARGEST_FILE - 1)?;
    let (last_page, page) = (LARGEST_FILE.next_multiple_of(4096) - 4096, PAGE as u64);
    fails_with(fallocate(&file, FallocateFlags::empty(), last_page, 2 * page), Errno::FBIG);
    fails_with(fallocate(&file, FallocateFlags::INSERT_RANGE, 0, page), Errno::FBIG);
    // With 64 bits, a larger offset is negative.
    if cfg!(target_pointer_width = "32") {
        fails_with(file.write_at(b"z", LARGEST_FILE), Errno::FBIG);
        fails_with(file.set_len(LARGEST_FILE + 1), Errno::FBIG);
        let (mut from, mut to) = (0, LARGEST_FILE);
        let copied = copy_file_range(&source, Some(&mut from), &file, Some(&mut to), PAGE);
        fails_with(copied, Errno::FBIG);
    }
    drop((source, file));
    volume.cycle_and_check()?;
    assert_eq!(fs::metadata("file")?.len(), LARGEST_FILE);
    assert_eq!(read_at(&open("file")?, LARGEST_FILE - 2, 2)?, b"\0z");
    Ok(fs::remove_file("file")?)
}

/// The length does not fit in the result of a 32-bit system call.
fn a_clone_of_5_gib(volume: &Volume) -> Result<()> {
    let offsets = [0, 1 << 31, 1 << 32, 5 << 30];
    for at in offsets {
        open("file")?.write_all_at(&noise(at, PAGE), at)?;
    }
    reflink("file", "whole")?;
    sh("xfs_io -f -c 'reflink file 0 0 5242884k' range")?;
    volume.cycle()?;
    for name in ["whole", "range"] {
        assert_eq!(fs::metadata(name)?.len(), fs::metadata("file")?.len());
        for at in offsets {
            same_bytes(&read_at(&open(name)?, at, PAGE)?, &noise(at, PAGE))?;
        }
    }
    Ok(["file", "whole", "range"].into_iter().try_for_each(fs::remove_file)?)
}

/// Data in the second and fourth of five MiB.
fn striped() -> Result<()> {
    let file = open("file")?;
    file.write_all_at(&noise(1, MIB), M)?;
    file.write_all_at(&noise(2, MIB), 3 * M)?;
    Ok(file.set_len(5 * M)?)
}

fn seek_hole_and_data(volume: &Volume) -> Result<()> {
    let check = || -> Result<()> {
        let file = open("file")?;
        for (from, data, hole) in [(0, M, 0), (M + 5, M + 5, 2 * M), (2 * M, 3 * M, 2 * M)] {
            assert_eq!(seek(&file, SeekFrom::Data(from))?, data);
            assert_eq!(seek(&file, SeekFrom::Hole(from))?, hole);
        }
        fails_with(seek(&file, SeekFrom::Data(4 * M)), Errno::NXIO);
        fails_with(seek(&file, SeekFrom::Hole(5 * M)), Errno::NXIO);
        Ok(())
    };
    striped()?;
    check()?;
    volume.cycle()?;
    check()
}

fn fiemap(_: &Volume) -> Result<()> {
    striped()?;
    // Unlike xfs_io, it does not ask for a sync first.
    let unsynced = sh("filefrag -v file")?;
    assert!(unsynced.contains("delalloc"), "{unsynced}");
    // A line is like `1: [2048..4095]: 100..2147`, in sectors. Neighbours are joined here.
    let mut mapped: Vec<(u64, u64)> = Vec::new();
    for line in sh("xfs_io -c fiemap file")?.lines().skip(1).filter(|it| !it.ends_with("hole")) {
        let range = line.split(['[', ']']).nth(1).and_then(|range| range.split_once(".."));
        let (first, last) = range.with_context(|| format!("cannot parse {line}"))?;
        let (start, end) = (first.parse::<u64>()? * 512, (last.parse::<u64>()? + 1) * 512);
        match mapped.last_mut() {
            Some(previous) if previous.1 == start => previous.1 = end,
            _ => mapped.push((start, end)),
        }
    }
    assert_eq!(mapped, [(M, 2 * M), (3 * M, 4 * M)]);
    // The first data on a volume follows a backup copy, and so is encoded (8) and not aligned (0x100).
    let verbose = sh("xfs_io -c 'fiemap -v' file")?;
    assert!(verbose.contains(" 0x108"), "{verbose}");
    Ok(())
}

fn punch_and_zero(volume: &Volume) -> Result<()> {
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    let mut expected = Vec::new();
    for (mode, synced) in
        [punch, FallocateFlags::ZERO_RANGE].into_iter().flat_map(|it| [(it, false), (it, true)])
    {
        let (name, mut content) = (expected.len().to_string(), noise(1, MIB));
        fs::write(&name, &content)?;
        let file = open(&name)?;
        if synced {
            file.sync_all()?;
        }
        for range in [10..20, 4000..4200, 8192..12288, 100_001..700_003, MIB - 5..MIB + 5000] {
            fallocate(&file, mode, range.start as u64, range.len() as u64)?;
            if mode != punch {
                content.resize(content.len().max(range.end), 0);
            }
            content.iter_mut().take(range.end).skip(range.start).for_each(|byte| *byte = 0);
        }
        holds(&name, &content)?;
        expected.push((name, content));
    }
    volume.cycle()?;
    ensure!(fs::metadata("1")?.blocks() * 512 < 600_000, "punching freed nothing");
    expected.iter().try_for_each(|(name, content)| holds(name, content))
}

fn reserving_sets_sizes(volume: &Volume) -> Result<()> {
    let empty = available()?;
    fs::write("grown", "start")?;
    fallocate(open("grown")?, FallocateFlags::empty(), 0, M)?;
    fallocate(open("kept")?, FallocateFlags::KEEP_SIZE, 0, M)?;
    volume.cycle()?;
    holds("grown", &[&b"start"[..], &vec![0; MIB - 5]].concat())?;
    holds("kept", b"")?;
    ensure!(fs::metadata("kept")?.blocks() * 512 >= M, "stat does not show the reservation");
    ensure!(empty - available()? > 3 * MIB / 2, "df does not show the reservations");
    fails_with(fallocate(open("huge")?, FallocateFlags::empty(), 0, 64 * M), Errno::NOSPC);

    ["grown", "kept", "huge"].into_iter().try_for_each(fs::remove_file)?;
    rustix::fs::sync();
    ensure!(available()? + MIB > empty, "the reservations outlived their files");
    Ok(())
}

fn reserved_room_outlasts_a_full_volume(volume: &Volume) -> Result<()> {
    let modes = [("grown", FallocateFlags::empty()), ("kept", FallocateFlags::KEEP_SIZE)];
    for (name, mode) in modes {
        fallocate(open(name)?, mode, 0, M)?;
    }
    fill("filler", 1)?;
    volume.cycle()?;
    for (name, _) in modes {
        let file = open(name)?;
        file.write_all_at(&noise(2, MIB), 0).with_context(|| format!("writing {name}"))?;
        file.sync_all()?;
        holds(name, &noise(2, MIB))?;
    }
    Ok(())
}
