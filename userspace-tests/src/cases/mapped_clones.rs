//! What needs a mapped page to lead back to its mappings: reclaim, migration, futexes.

use std::fs::{self, File};
use std::io::{Seek, SeekFrom};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use anyhow::{Result, ensure};
use rustix::thread::futex::{self, Flags, Timespec};
use vm_memory::{Bytes, VolatileMemory, WriteVolatile};

use super::mapping::{Kind, loaded, map, map_shared};
use crate::scenarios::{self, Step};
use crate::support::*;
use crate::volume::Volume;

pub fn cases() -> Vec<super::Case> {
    named![
        a_cgroup_reclaims_them,
        a_write_from_its_own_mapping_ends,
        a_futex_wakes_a_reader,
        compaction_moves_them,
        faults_read_ahead,
    ]
}

pub fn steps() -> Vec<Step> {
    named![load_in_a_cgroup, write_from_mapping]
}

const KINDS: [Kind; 3] = [Kind::ReadShared, Kind::ReadPrivate, Kind::Text];
const LARGE: usize = 6 * MIB;
const CGROUPS: &str = "/run/cgroups";

/// Leaves `file` as the source of a clone that is gone, with nothing cached.
fn make_once_cloned(volume: &Volume, content: &[u8]) -> Result<()> {
    fs::write("file", content)?;
    reflink("file", "clone")?;
    fs::remove_file("clone")?;
    volume.cycle()
}

/// The shell command that runs a step with one of `KINDS`.
fn command(step: impl Fn(&[&str]) -> Result<()>, kind: usize) -> Result<String> {
    let program = std::env::current_exe()?;
    Ok(format!("'{}' step {} {kind}", program.display(), scenarios::step_name(step)))
}

fn load_in_a_cgroup(args: &[&str]) -> Result<()> {
    let (content, mut page) = (noise(1, LARGE), [0; PAGE]);
    // Memory that is in use already stays with the old cgroup.
    fs::write(format!("{CGROUPS}/small/cgroup.procs"), "0")?;
    let map = map(&File::open("file")?, LARGE, KINDS[args[0].parse::<usize>()?])?;
    for at in (0..LARGE).step_by(PAGE) {
        map.as_volatile_slice().read_slice(&mut page, at)?;
        same_bytes(&page, &content[at..][..PAGE])?;
    }
    Ok(())
}

fn a_cgroup_reclaims_them(volume: &Volume) -> Result<()> {
    make_once_cloned(volume, &noise(1, LARGE))?;
    sh(&format!(
        "mkdir -p {CGROUPS}; mount -t cgroup2 none {CGROUPS}; cd {CGROUPS}
         echo +memory >cgroup.subtree_control; mkdir -p small; echo 3M >small/memory.max"
    ))?;
    let loaded = (0..KINDS.len()).try_for_each(|kind| {
        sh(&command(load_in_a_cgroup, kind)?)?;
        volume.cycle()
    });
    sh(&format!("rmdir {CGROUPS}/small; umount {CGROUPS}"))?;
    loaded
}

/// Copies the start of a page to its middle.
fn write_from_mapping(args: &[&str]) -> Result<()> {
    let kind: usize = args[0].parse()?;
    let map = map(&File::open("file")?, KINDS.len() * PAGE, KINDS[kind])?;
    let mut file = open("file")?;
    file.seek(SeekFrom::Start((kind * PAGE + 2000) as u64))?;
    Ok(file.write_all_volatile(&map.get_slice(kind * PAGE, 100)?)?)
}

fn a_write_from_its_own_mapping_ends(volume: &Volume) -> Result<()> {
    let mut content = noise(1, KINDS.len() * PAGE);
    make_once_cloned(volume, &content)?;
    for (kind, page) in content.chunks_mut(PAGE).enumerate() {
        // A write that spins would take the whole guest with it.
        sh(&format!("timeout -s KILL 60 {}", command(write_from_mapping, kind)?))?;
        page.copy_within(..100, 2000);
        open("file")?.sync_all()?;
    }
    holds("file", &content)
}

fn a_futex_wakes_a_reader(volume: &Volume) -> Result<()> {
    make_once_cloned(volume, &[vec![0; PAGE], vec![1; PAGE]].concat())?;
    let read_only = File::open("file")?;
    let readers = [map(&read_only, PAGE, KINDS[0])?, map(&read_only, PAGE, KINDS[1])?];
    let writer = map_shared(&open("file")?, PAGE)?;
    std::thread::scope(|scope| {
        for (index, reader) in readers.iter().enumerate() {
            let word: &AtomicU32 = reader.get_atomic_ref(4 * index)?;
            let patience = Timespec { tv_sec: 30, tv_nsec: 0 };
            scope.spawn(move || futex::wait(word, Flags::empty(), 0, Some(&patience)));
            // Moving a waiter to where it is already counts it, and does not wake it.
            let waiters = || futex::requeue(word, Flags::empty(), 0, 1, word);
            wait_until("the reader waits", || Ok(waiters()? == 1))?;
        }
        for index in 0..readers.len() {
            let word: &AtomicU32 = writer.get_atomic_ref(4 * index)?;
            word.store(1, SeqCst);
            ensure!(futex::wake(word, Flags::empty(), 1)? == 1, "reader {index} was not woken");
        }
        Ok(())
    })
}

fn compaction_moves_them(volume: &Volume) -> Result<()> {
    let content = noise(1, 2 * MIB);
    make_once_cloned(volume, &content)?;
    let file = File::open("file")?;
    let maps = KINDS.iter().map(|kind| map(&file, content.len(), *kind));
    let maps = maps.collect::<Result<Vec<_>>>()?;
    maps.iter().try_for_each(|map| loaded(map).map(drop))?;

    let before = proc_number("vmstat", "pgmigrate_fail")?;
    fs::write("/proc/sys/vm/compact_memory", "1")?;
    let failures = proc_number("vmstat", "pgmigrate_fail")? - before;
    ensure!(failures < 50, "{failures} pages could not be moved");
    maps.iter().try_for_each(|map| same_bytes(&loaded(map)?, &content))
}

fn faults_read_ahead(volume: &Volume) -> Result<()> {
    let content = noise(1, MIB);
    make_once_cloned(volume, &content)?;
    for kind in KINDS {
        let map = map(&File::open("file")?, MIB, kind)?;
        let before = proc_number("vmstat", "pgmajfault")?;
        same_bytes(&loaded(&map)?, &content)?;
        let waits = proc_number("vmstat", "pgmajfault")? - before;
        ensure!(waits < 32, "{waits} faults of a {kind:?} mapping had to read");
        drop(map);
        volume.cycle()?;
    }
    Ok(())
}
