// SPDX-License-Identifier: GPL-2.0

//! What common work asks of the chip. The counts are exact, so they guard what the benchmark gains.

use crate::common::{geometry, name, Rig, NOW};
use glintfs_core::afs::{Attributes, Change, Expect, FileType, Name, NewInode, Run};
use glintfs_core::afs::{Time, Times, XattrChange};
use glintfs_core::units::{Geometry, Ino};
use glintfs_core::Afs;
use glintfs_model::aging::text;
use glintfs_model::random::Random;

const CHIP: Geometry = geometry(2048, 128, 2048);

/// The milliseconds that typical SLC NAND would take for `work`.
fn flash_ms(rig: &mut Rig, work: impl FnOnce(&mut Rig)) -> u64 {
    let nanos = |rig: &Rig| {
        let counts = rig.chip.counts();
        let bytes = counts.bytes_read + counts.bytes_programmed;
        counts.pages_read * 25_000
            + counts.programs * 200_000
            + counts.erases * 2_000_000
            + bytes * 40
    };
    let (before, counts) = (nanos(rig), rig.chip.counts());
    work(rig);
    let (after, ms) = (rig.chip.counts(), (nanos(rig) - before).div_ceil(1_000_000));
    let (reads, programs) =
        (after.pages_read - counts.pages_read, after.programs - counts.programs);
    println!(
        "{ms} ms: {reads} reads, {programs} programs, {} erases",
        after.erases - counts.erases
    );
    ms
}

/// A clock that ticks as the kernel's does, a few times slower than operations come.
fn at(step: u64) -> Time {
    Time { seconds: NOW.seconds + step as i64 / 1000, nanos: (step % 1000 / 4 * 4_000_003) as u32 }
}

/// Writes as the Cache does, with new times.
fn flush(rig: &Rig, ino: Ino, offset: u64, bytes: &[u8], step: u64) {
    let times = Some(Times { access: NOW, ..Times::all(at(step)) });
    rig.fs
        .change(&ino, &Change { runs: &[Run { offset, bytes }], times, ..Change::default() })
        .unwrap();
}

fn append_and_sync(rig: &Rig, ino: Ino, size: usize, count: u64) {
    let mut random = Random::new(1);
    for step in 0..count {
        flush(rig, ino, step * size as u64, &random.bytes(size), step);
        rig.fs.sync().unwrap();
    }
}

fn write_big(rig: &Rig, mib: u64) -> Ino {
    let (ino, piece) = (rig.create("big"), Random::new(2).bytes(128 << 10));
    (0..mib * 8).for_each(|step| flush(rig, ino, step << 17, &piece, step));
    rig.fs.sync().unwrap();
    ino
}

#[test]
fn a_small_sync_programs_one_page() {
    let rig = Rig::new(CHIP);
    // Each erase is followed by the block's header.
    let pages = || rig.chip.counts().programs - rig.chip.counts().erases;
    let (ino, before) = (rig.create("log"), pages());
    append_and_sync(&rig, ino, 100, 2000);
    assert_eq!(pages() - before, 2000);
}

#[test]
fn reading_and_syncing_program_nothing() {
    let mut rig = Rig::new(CHIP);
    rig.put("file", b"bytes");
    rig.remount();
    let before = rig.chip.counts().changes();
    rig.assert_holds("file", b"bytes");
    rig.fs.sync().unwrap();
    rig.fs.make_read_only().unwrap();
    assert_eq!(rig.chip.counts().changes(), before);
    // A writable mount erases the next block, and writes its header.
    rig.cut();
    assert_eq!(rig.chip.counts().changes(), before + 2);
}

#[test]
fn a_large_file_costs_little_more_than_its_bytes() {
    let (mut rig, mut ino) = (Rig::new(CHIP), Ino(0));
    assert!(flash_ms(&mut rig, |rig| ino = write_big(rig, 64)) <= 9400);
    rig.remount();
    let in_order = |rig: &mut Rig| {
        (0..512).for_each(|step| drop(rig.read(ino, step << 17..(step + 1) << 17).unwrap()))
    };
    assert!(flash_ms(&mut rig, in_order) <= 3600);
    rig.remount();
    let mut random = Random::new(3);
    let pages = (0..2000).map(|_| random.below(16384) << 12);
    assert!(
        flash_ms(&mut rig, |rig| pages.for_each(|at| drop(rig.read(ino, at..at + 4096).unwrap())))
            <= 500
    );
}

#[test]
fn listing_attributes_passes_over_long_values() {
    let mut rig = Rig::new(CHIP);
    let (ino, value) = (rig.create("file"), Random::new(5).bytes(60_000));
    let names: Vec<_> = (0..32).map(|number| format!("user.{number:02}")).collect();
    for (number, name) in names.iter().enumerate() {
        let value = Some(&value[..if number % 2 == 0 { value.len() } else { number }]);
        let xattr = Some(XattrChange { name: name.as_bytes(), value, expect: Expect::Any });
        rig.fs.set_attributes(&ino, &Attributes { xattr, ..Attributes::default() }).unwrap();
    }
    rig.remount();
    let before = rig.chip.counts().bytes_read;
    let listed = rig.fs.xattr_names(ino).unwrap();
    let read = rig.chip.counts().bytes_read - before;
    let mut listed: Vec<_> = std::str::from_utf8(&listed).unwrap().split_terminator('\0').collect();
    listed.sort();
    assert_eq!(listed, names);
    assert!((1..16 * 60_000 / 4).contains(&read), "{read} bytes were read");
}

/// Flash time to make small files, `each` in a directory; to read them; and to delete them.
fn life_of_small_files(directories: u64, each: u64) -> [u64; 3] {
    let (mut rig, mut random) = (Rig::new(CHIP), Random::new(4));
    let mut files = Vec::new();
    let create = flash_ms(&mut rig, |rig| {
        for directory in 0..directories {
            let new = NewInode::plain(FileType::Directory, 0o755);
            let dir = rig.fs.create(name(&format!("d{directory}")), &new, NOW).unwrap().ino;
            for step in directory * each..(directory + 1) * each {
                let (file, new) = (format!("f{step}"), NewInode::plain(FileType::Regular, 0o644));
                let made = rig.fs.create(Name { dir, name: file.as_bytes() }, &new, at(step));
                files.push((dir, file, made.unwrap()));
            }
        }
        for (_, _, inode) in &files {
            let (bytes, times) = (random.bytes(200), Some(inode.times));
            let runs = &[Run { offset: 0, bytes: &bytes }];
            rig.fs.change(&inode.ino, &Change { runs, times, ..Change::default() }).unwrap();
        }
        rig.fs.sync().unwrap();
    });
    rig.remount();
    let scan = flash_ms(&mut rig, |rig| {
        for (dir, file, _) in &files {
            rig.read(rig.fs.lookup(Name { dir: *dir, name: file.as_bytes() }).unwrap(), 0..200)
                .unwrap();
        }
    });
    rig.remount();
    let delete = flash_ms(&mut rig, |rig| {
        for (step, (dir, file, inode)) in (2 * directories * each..).zip(&files) {
            rig.fs.unlink(Name { dir: *dir, name: file.as_bytes() }, at(step)).unwrap();
            rig.fs.delete(&inode.ino).unwrap();
        }
        rig.fs.sync().unwrap();
    });
    [create, scan, delete]
}

#[test]
fn small_files_are_cheap_to_make_read_and_delete() {
    let [create, scan, delete] = life_of_small_files(100, 100);
    assert!(create <= 620 && scan <= 400 && delete <= 490, "{create}, {scan}, {delete}");
}

#[track_caller]
fn assert_grows_at_most(factors: [u64; 3], few: [u64; 3], tenfold: [u64; 3]) {
    assert!((0..3).all(|n| tenfold[n] <= factors[n] * few[n]), "{few:?}, {tenfold:?}");
}

#[test]
fn ten_times_the_files_cost_little_more_each() {
    assert_grows_at_most([15; 3], life_of_small_files(100, 100), life_of_small_files(1000, 100));
}

/// Deleting grows most: it logs little, and each commit rewrites most of the directory.
#[test]
fn ten_times_the_directory_costs_less_than_twice_for_each_name() {
    let (few, tenfold) = (life_of_small_files(1, 10_000), life_of_small_files(1, 100_000));
    assert_grows_at_most([15, 15, 19], few, tenfold);
}

#[test]
fn text_is_stored_compressed() {
    let (rig, bytes) = (Rig::new(CHIP), text(&mut Random::new(5), 8 << 20));
    let before = rig.chip.counts().bytes_programmed;
    rig.put("text", &bytes);
    assert!(rig.chip.counts().bytes_programmed - before < bytes.len() as u64 / 3);
    rig.assert_holds("text", &bytes);
}

#[test]
fn a_mount_reads_little() {
    for (blocks, mib, clean, after_cut) in [(2048, 128, 25, 200), (16384, 512, 35, 250)] {
        let mut rig = Rig::new(Geometry { blocks, ..CHIP });
        write_big(&rig, mib);
        rig.fs.make_read_only().unwrap();
        let mount_and_write = |rig: &mut Rig, file| {
            rig.cut();
            rig.put(file, b"first");
            rig.fs.sync().unwrap();
        };
        assert!(flash_ms(&mut rig, |rig| mount_and_write(rig, "a")) <= clean);
        append_and_sync(&rig, rig.create("log"), 4096, 3000);
        assert!(flash_ms(&mut rig, |rig| mount_and_write(rig, "b")) <= after_cut);
    }
}

fn overwrites(mut page: impl FnMut(&mut Random) -> u64) -> u64 {
    let (mut rig, mut random) = (Rig::new(CHIP), Random::new(6));
    let (ino, bytes) = (write_big(&rig, 192), random.bytes(4096));
    let mut overwrite = |rig: &mut Rig, count: u64| {
        for step in 0..count / 16 {
            let mut runs: Vec<_> =
                (0..16).map(|_| Run { offset: page(&mut random) << 12, bytes: &bytes }).collect();
            runs.sort_by_key(|run| run.offset);
            for runs in runs.chunks(8) {
                let times = Some(Times::all(at(step * 4)));
                rig.fs.change(&ino, &Change { runs, times, ..Change::default() }).unwrap();
            }
            rig.fs.sync().unwrap();
        }
    };
    overwrite(&mut rig, 98_304);
    let ms = flash_ms(&mut rig, |rig| overwrite(rig, 20_000));
    let commits = rig.fs.health().commits;
    rig.settle();
    assert!(rig.fs.health().commits - commits <= 4, "collecting when idle commits too often");
    ms
}

#[test]
fn uniform_overwrites_move_little() {
    assert!(overwrites(|random| random.below(49_152)) <= 50_000);
}

#[test]
fn skewed_overwrites_move_less() {
    let page = |random: &mut Random| {
        if random.one_in(10) {
            random.below(49_152)
        } else {
            random.below(4915) * 10
        }
    };
    assert!(overwrites(page) <= 41_000);
}

#[test]
fn a_look_up_among_100_000_names_reads_a_few_pages() {
    let mut rig = Rig::new(CHIP);
    (0..100_000).for_each(|n| _ = rig.create(&format!("{n:06}")));
    for file in ["000000", "054321", "099999"] {
        rig.remount();
        rig.fs.shrink(usize::MAX);
        let before = rig.chip.counts().pages_read;
        rig.fs.lookup(name(file)).unwrap();
        assert!(rig.chip.counts().pages_read - before <= 16);
    }
}

#[test]
fn on_nor_a_small_sync_programs_one_short_page() {
    for block_kib in [16, 64] {
        let rig = Rig::new(geometry(512, block_kib, (8 << 10) / block_kib));
        let before = rig.chip.counts().bytes_programmed;
        append_and_sync(&rig, rig.create("log"), 100, 2000);
        let each = (rig.chip.counts().bytes_programmed - before) / 2000;
        assert!(each <= 640, "{each} bytes for each");
    }
}
