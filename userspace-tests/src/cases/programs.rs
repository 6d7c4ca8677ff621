//! Programs and libraries that are clones: they map one cached copy.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;
use vm_memory::{Bytes, MmapRegion, VolatileMemory, WriteVolatile};

use super::mapping::{Kind, frames, frames_of, loaded, map};
use crate::support::*;
use crate::volume::Volume;

pub fn cases() -> Vec<super::Case> {
    named![
        ten_run_from_one_copy,
        they_do_under_overlayfs,
        a_patched_library_shows_its_own_bytes,
        a_library_outlives_what_it_shared,
        a_truncation_reaches_only_its_own_mappings,
        a_mapping_keeps_its_volume,
    ]
}

const LIBRARY: usize = 64 * PAGE;

/// A running `cat`, which is a clone of BusyBox.
struct Cat(Child);

impl Cat {
    fn install(directory: &str) -> Result<()> {
        sh(&format!("mkdir -p {directory}; cp --reflink=always busybox {directory}/cat")).map(drop)
    }

    fn start(directory: &str) -> Result<Self> {
        let mut command = Command::new(format!("{directory}/cat"));
        let mut cat = Self(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?);
        cat.answers()?;
        Ok(cat)
    }

    fn answers(&mut self) -> Result<()> {
        self.0.stdin.as_mut().context("no input")?.write_all(b"?")?;
        Ok(self.0.stdout.as_mut().context("no output")?.read_exact(&mut [0])?)
    }

    /// The physical pages of its text, which `/proc` must show as those of the file at `path`.
    fn text(&self, path: &str) -> Result<Vec<u64>> {
        let (process, path) = (self.0.id().to_string(), fs::canonicalize(path)?);
        assert_eq!(fs::read_link(format!("/proc/{process}/exe"))?, path);
        let maps = fs::read_to_string(format!("/proc/{process}/maps"))?;
        let line = maps.lines().find(|line| line.contains("r-xp")).context("no text")?;
        let fields: Vec<_> = line.split_whitespace().collect();
        assert_eq!((fields[4].parse()?, fields[5].into()), (fs::metadata(&path)?.ino(), path));
        let (start, end) = fields[0].split_once('-').context("no range")?;
        frames_of(&process, usize::from_str_radix(start, 16)?..usize::from_str_radix(end, 16)?)
    }
}

impl Drop for Cat {
    fn drop(&mut self) {
        _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// Starts the `cat` of each directory, and checks that they all map the pages of the first.
fn start_from_one_copy(directories: &[String]) -> Result<Vec<Cat>> {
    let (mut cats, mut all, mut most) = (Vec::new(), BTreeSet::new(), 0);
    for directory in directories {
        let cat = Cat::start(directory)?;
        let text = cat.text(&format!("{directory}/cat"))?;
        most = most.max(text.len());
        all.extend(text);
        cats.push(cat);
    }
    ensure!(most > 0 && all.len() < most * 3 / 2, "one maps {most} pages, all {}", all.len());
    Ok(cats)
}

fn ten_run_from_one_copy(volume: &Volume) -> Result<()> {
    let directories: Vec<_> = (0..10).map(|n| n.to_string()).collect();
    let size = fs::copy("/bin/busybox", "busybox")?;
    directories.iter().try_for_each(|it| Cat::install(it))?;
    volume.cycle()?;
    let before = volume.count("reads")?;
    let mut cats = start_from_one_copy(&directories)?;
    let read = (volume.count("reads")? - before) * 2048;
    ensure!(read < size * 5 / 4, "{read} bytes were read for a program of {size}");

    fails_with(open("0/cat"), Errno::TXTBSY);
    sh("rm -r busybox ?; sync")?;
    cats.iter_mut().try_for_each(Cat::answers)
}

fn they_do_under_overlayfs(_: &Volume) -> Result<()> {
    fs::copy("/bin/busybox", "busybox")?;
    ["lower/0", "lower/1", "upper/2"].into_iter().try_for_each(Cat::install)?;
    sh("mkdir work top; mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work top top")?;
    let started = start_from_one_copy(&["top/0", "top/1", "top/2"].map(String::from)).map(drop);
    sh("umount top; rm -r work")?;
    started
}

fn map_library(path: &str) -> Result<MmapRegion> {
    map(&File::open(path)?, LIBRARY, Kind::Text)
}

/// Makes `a` and its clone `b`, and gives their content.
fn two_libraries() -> Result<Vec<u8>> {
    let content = noise(1, LIBRARY);
    fs::write("a", &content)?;
    reflink("a", "b")?;
    Ok(content)
}

fn a_patched_library_shows_its_own_bytes(_: &Volume) -> Result<()> {
    let original = two_libraries()?;
    let (bystander, mut patched) = (map_library("a")?, original.clone());
    same_bytes(&loaded(&bystander)?, &original)?;
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    fallocate(open("b")?, punch, 40 * PAGE as u64, 2 * PAGE as u64)?;
    patched[40 * PAGE..][..2 * PAGE].fill(0);
    open("b")?.write_all_at(b"patch", 9000)?;
    patched[9000..][..5].copy_from_slice(b"patch");
    same_bytes(&loaded(&map_library("b")?)?, &patched)?;

    File::open("b")?.sync_all()?;
    let map = map_library("b")?;
    same_bytes(&loaded(&map)?, &patched)?;
    let all = BTreeSet::from_iter([frames(&map)?, frames(&bystander)?].concat());
    assert_eq!(all.len(), LIBRARY / PAGE + 3);
    Ok(())
}

fn a_library_outlives_what_it_shared(volume: &Volume) -> Result<()> {
    let (old, new) = (two_libraries()?, noise(2, LIBRARY));
    write_synced("same", &old)?;
    volume.cycle()?;
    let (deleted, overwritten) = (map_library("a")?, map_library("b")?);
    let refused = sh(&format!("xfs_io -r -c 'dedupe same 0 0 {LIBRARY}' a 2>&1 || true"))?;
    ensure!(refused.contains("busy"), "{refused}");
    fs::remove_file("a")?;
    same_bytes(&loaded(&deleted)?, &old)?;
    drop(deleted);

    // Now the shared extents are freed.
    open("b")?.write_all_at(&new, 0)?;
    sh("sync; echo 1 >/proc/sys/vm/drop_caches")?;
    same_bytes(&loaded(&overwritten)?, &new)
}

fn a_truncation_reaches_only_its_own_mappings(_: &Volume) -> Result<()> {
    const SIZE: usize = 10 * PAGE + 100;
    let content = two_libraries()?;
    let (bystander, cut) = (map_library("a")?, map_library("b")?);
    [&bystander, &cut].iter().try_for_each(|map| same_bytes(&loaded(map)?, &content))?;
    assert_eq!(frames(&cut)?, frames(&bystander)?);
    // A debugger's breakpoint makes a private copy.
    open("/proc/self/mem")?.write_all_at(&[0xcc], (cut.as_ptr().addr() + 20 * PAGE) as u64)?;
    open("b")?.set_len(11 * PAGE as u64)?;
    assert_eq!(frames(&bystander)?.len(), LIBRARY / PAGE);
    // A private copy of a partial page stays, and Linux spares those only in all areas at once.
    open("b")?.set_len(SIZE as u64)?;
    assert_eq!(frames(&bystander)?.len(), LIBRARY / PAGE - 1);
    same_bytes(&loaded(&bystander)?, &content)?;

    // Where a load would get SIGBUS, a system call gets EFAULT.
    let mut sink = tempfile::tempfile()?;
    for page in [11, 20, 63] {
        let copied = sink.write_volatile(&cut.get_slice(page * PAGE, 1)?);
        ensure!(copied.is_err(), "page {page} is still there");
    }
    let mut left = vec![0; 11 * PAGE];
    cut.as_volatile_slice().read_slice(&mut left, 0)?;
    same_bytes(&left, &[&content[..SIZE], &[0; PAGE - 100]].concat())
}

fn a_mapping_keeps_its_volume(volume: &Volume) -> Result<()> {
    let content = two_libraries()?;
    volume.cycle()?;
    let map = map_library("b")?;
    std::env::set_current_dir("/")?;
    fails_with(rustix::mount::unmount(&volume.root, UnmountFlags::empty()), Errno::BUSY);
    rustix::mount::unmount(&volume.root, UnmountFlags::DETACH)?;
    same_bytes(&loaded(&map)?, &content)?;
    drop(map);
    ensure!(volume.health_text("state").is_err(), "the volume outlived its last mapping");
    volume.mount()
}
