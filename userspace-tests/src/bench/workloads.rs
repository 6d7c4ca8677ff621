//! The workloads, which run in the guest. What is read back is also compared.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::FileExt;

use anyhow::{Result, ensure};
use glintfs_runner::{NANDSIM_2G, NANDSIM_256M};
use rustix::fs::sync;

use super::clones;
use super::latency::latency;
use super::station::{Station, settle};
use crate::support::{KIB, MIB, PAGE, holds, noise, open, same_bytes, sh, write_synced};

/// Workloads that follow each other on one new volume.
pub struct Series {
    pub rows: &'static [&'static str],
    /// nandsim's parameters.
    pub chip: &'static [&'static str],
    pub run: fn(&Station, &[&str]) -> Result<()>,
    pub needs_clones: bool,
}

const fn series(rows: &'static [&str], run: fn(&Station, &[&str]) -> Result<()>) -> Series {
    Series { rows, chip: &[NANDSIM_256M], run, needs_clones: false }
}

const fn of_clones(rows: &'static [&str], run: fn(&Station, &[&str]) -> Result<()>) -> Series {
    Series { needs_clones: true, ..series(rows, run) }
}

pub const ALL: &[Series] = &[
    series(&["write-64M", "read-64M", "pread-4K-2000", "copy-64M"], large_file),
    series(&["append-100B-2000"], |at, rows| at.measure(rows[0], || append(100, 2000))),
    series(&["append-4K-2000"], |at, rows| at.measure(rows[0], || append(PAGE, 2000))),
    series(&["replace-600B-1000"], replace),
    series(&["sqlite-delete-500"], |at, rows| sqlite(at, rows[0], "delete")),
    series(&["sqlite-wal-500"], |at, rows| sqlite(at, rows[0], "wal")),
    series(&["create-10000x200B", "scan-10000", "delete-10000"], small_files),
    series(&["cp-tree", "read-tree", "rm-tree", "bytes-for-the-tree"], tree),
    series(&["uniform-4K-20000"], |at, rows| overwrite(at, rows[0], 0)),
    series(&["skewed-4K-20000"], |at, rows| overwrite(at, rows[0], 90)),
    series(&["mount-clean-256M", "mount-after-cut-256M"], |at, rows| mount(at, rows, 128)),
    Series {
        chip: &[NANDSIM_2G],
        ..series(&["mount-clean-2G", "mount-after-cut-2G"], |at, rows| mount(at, rows, 512))
    },
    series(&["cp-rm-tree", "cp-rm-tree-sync"], copy_and_remove),
    of_clones(
        &["plain-in-order", "child-in-order", "plain-at-random", "child-at-random"],
        clones::parent_then_child,
    ),
    of_clones(&["bytes-read-for-40-clones", "bytes-cached-for-40-clones"], clones::forty_clones),
    of_clones(&["bytes-cached-for-10-programs"], clones::ten_programs),
    series(&["bytes-in-one-file"], capacity),
    Series { chip: &[NANDSIM_256M, OUTSIDE_THE_SLAB], ..series(&["bytes-of-memory-256M"], memory) },
    Series { chip: &[NANDSIM_2G, OUTSIDE_THE_SLAB], ..series(&["bytes-of-memory-2G"], memory) },
    series(&["microseconds-for-fsync", "microseconds-for-read"], latency),
];

/// Otherwise the chip's content would count as the kernel's memory.
const OUTSIDE_THE_SLAB: &str = "cache_file=/dev/shm/chip";

/// A copy in memory of Linux's `kernel/`, which the host asks for.
pub const TREE: &str = "/dev/shm/tree";
const CHUNK: usize = 128 * KIB;

pub fn write_in_chunks(path: &str, content: &[u8]) -> Result<File> {
    let mut file = open(path)?;
    content.chunks(CHUNK).try_for_each(|chunk| file.write_all(chunk))?;
    file.sync_all()?;
    Ok(file)
}

fn large_file(at: &Station, rows: &[&str]) -> Result<()> {
    let content = noise(1, 64 * MIB);
    at.measure(rows[0], || write_in_chunks("file", &content).map(drop))?;

    at.make_cold()?;
    let mut found = vec![1; content.len()];
    at.measure(rows[1], || {
        let mut file = File::open("file")?;
        Ok(found.chunks_mut(CHUNK).try_for_each(|chunk| file.read_exact(chunk))?)
    })?;
    same_bytes(&found, &content)?;

    at.make_cold()?;
    at.measure(rows[2], || {
        let (file, mut rng, mut page) = (File::open("file")?, rng(), [0; PAGE]);
        (0..2000).try_for_each(|_| {
            let offset = rng.usize(..content.len() / PAGE) * PAGE;
            file.read_exact_at(&mut page, offset as u64)?;
            same_bytes(&page, &content[offset..][..PAGE])
        })
    })?;

    at.make_cold()?;
    at.measure(rows[3], || sh("cp --reflink=auto file copy").map(|_| sync()))?;
    holds("copy", &content)
}

pub fn rng() -> fastrand::Rng {
    fastrand::Rng::with_seed(2)
}

fn append(len: usize, count: usize) -> Result<()> {
    let mut file = File::options().create(true).append(true).open("log")?;
    for record in noise(3, len * count).chunks(len) {
        file.write_all(record)?;
        file.sync_all()?;
    }
    Ok(())
}

fn replace(at: &Station, rows: &[&str]) -> Result<()> {
    at.measure(rows[0], || {
        let directory = File::open(".")?;
        for version in 0..1000 {
            write_synced("new", &noise(version, 600))?;
            fs::rename("new", "settings")?;
            directory.sync_all()?;
        }
        Ok(())
    })
}

fn sqlite(at: &Station, row: &str, mode: &str) -> Result<()> {
    let mut script = format!(
        "pragma journal_mode={mode}; pragma synchronous=full;
        create table readings(id integer primary key, sensor text, value real);\n"
    );
    let mut rng = rng();
    for n in 0..500 {
        let (sensor, value) = (n % 16, rng.f64());
        script += &format!("insert into readings values({n}, 'sensor {sensor}', {value});\n");
    }
    fs::write("/dev/shm/script", script + "select count(*) from readings;")?;
    at.measure(row, || {
        let said = sh("sqlite3 -bail db </dev/shm/script")?;
        ensure!(said == format!("{mode}\n500"), "SQLite said {said:?}");
        Ok(())
    })
}

fn small_files(at: &Station, rows: &[&str]) -> Result<()> {
    let files = || (0..10_000).map(|n| (format!("all/d{}/f{}", n / 100, n % 100), noise(n, 200)));
    at.measure(rows[0], || {
        fs::create_dir("all")?;
        for (n, (path, content)) in files().enumerate() {
            if n % 100 == 0 {
                fs::create_dir(format!("all/d{}", n / 100))?;
            }
            fs::write(path, content)?;
        }
        sync();
        Ok(())
    })?;

    // In the order of readdir, as a program that does not know the names would.
    at.make_cold()?;
    let bytes = at.measure(rows[1], || {
        let mut bytes = 0;
        for directory in fs::read_dir("all")? {
            for file in fs::read_dir(directory?.path())? {
                bytes += fs::read(file?.path())?.len();
            }
        }
        Ok(bytes)
    })?;
    ensure!(bytes == 10_000 * 200, "the scan read {bytes} bytes");
    files().try_for_each(|(path, content)| holds(path, &content))?;

    at.make_cold()?;
    at.measure(rows[2], || sh("rm -r all").map(|_| sync()))
}

fn tree(at: &Station, rows: &[&str]) -> Result<()> {
    let free = || rustix::fs::statvfs(".").map(|it| it.f_bfree * it.f_frsize);
    let before = free()?;
    at.measure(rows[0], || sh(&format!("cp -a {TREE} tree")).map(|_| sync()))?;
    at.report(rows[3], before - free()?);

    at.make_cold()?;
    at.measure(rows[1], || sh("tar --numeric-owner -cf /dev/shm/tree.tar tree"))?;
    sh(&format!("diff -r {TREE} tree"))?;
    at.measure(rows[2], || sh("rm -r tree").map(|_| sync()))
}

/// As it was mounted, and then with `-o sync`.
fn copy_and_remove(at: &Station, rows: &[&str]) -> Result<()> {
    let work = || sh(&format!("cp -a {TREE} tree && rm -r tree")).map(drop);
    at.measure(rows[0], work)?;
    sh("mount -o remount,sync $MNT")?;
    at.measure(rows[1], work)
}

/// `hot` in a hundred writes go to every tenth page.
fn overwrite(at: &Station, row: &str, hot: u32) -> Result<()> {
    let mut content = noise(1, 192 * MIB);
    let (file, pages, mut rng) = (write_in_chunks("file", &content)?, content.len() / PAGE, rng());
    let mut overwrite = |count| {
        for n in 1..=count {
            let page = if rng.u32(..100) < hot {
                rng.usize(..pages / 10) * 10
            } else {
                rng.usize(..pages)
            };
            let bytes = &mut content[page * PAGE..][..PAGE];
            rng.fill(bytes);
            file.write_all_at(bytes, (page * PAGE) as u64)?;
            if n % 16 == 0 {
                file.sync_all()?;
            }
        }
        Ok(())
    };
    overwrite(2 * pages)?;
    at.measure(row, || overwrite(20_000))?;
    drop(file);
    at.make_cold()?;
    holds("file", &content)
}

fn mount(at: &Station, rows: &[&str], stored_mib: u64) -> Result<()> {
    for n in 0..stored_mib {
        write_in_chunks(&format!("file{n}"), &noise(n, MIB))?;
    }
    let mount_and_write = |name| {
        at.mount()?;
        Ok(write_synced(name, &noise(1, 100)).map(drop)?)
    };
    at.unmount()?;
    at.measure(rows[0], || mount_and_write("first"))?;

    append(PAGE, 3000)?;
    at.cut_power()?;
    at.measure(rows[1], || mount_and_write("second"))?;
    holds("log", &noise(3, PAGE * 3000))
}

fn capacity(at: &Station, rows: &[&str]) -> Result<()> {
    let (mut file, mut rng, mut page) = (open("file")?, rng(), [0; PAGE]);
    loop {
        rng.fill(&mut page);
        match file.write_all(&page) {
            Err(error) if error.kind() == ErrorKind::StorageFull => break,
            other => other?,
        }
    }
    file.sync_all()?;
    at.report(rows[0], file.metadata()?.len());
    Ok(())
}

/// What a mount that has been written to keeps, beyond the reach of reclaim.
fn memory(at: &Station, rows: &[&str]) -> Result<()> {
    let unreclaimable = || -> Result<u64> {
        fs::write("/proc/sys/vm/drop_caches", "3")?;
        settle()?;
        let kib =
            sh("awk '/^(SUnreclaim|VmallocUsed):/ { n += $2 } END { print n }' /proc/meminfo")?;
        Ok(kib.parse::<u64>()? << 10)
    };
    at.unmount()?;
    let before = unreclaimable()?;
    at.mount()?;
    sh(&format!("cp -a {TREE} tree; sync; diff -r {TREE} tree"))?;
    at.report(rows[0], unreclaimable()? - before);
    Ok(())
}
