// SPDX-License-Identifier: GPL-2.0

//! What gets done while the chip is kept in the middle of a program.

use crate::common::{geometry, name, Rig};
use glintfs_core::mtd::{Mtd, Quality};
use glintfs_core::units::{Geometry, Ino, PageNo, Peb};
use glintfs_core::volume::{self, MountOptions, Tuning};
use glintfs_core::{Afs, Result, Volume};
use glintfs_model::chip::Chip;
use glintfs_model::random::Random;
use glintfs_model::store::Files;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

const PAGE: usize = 4096;

#[derive(Default)]
struct Brake {
    is_on: AtomicBool,
    has_caught: AtomicBool,
    longest_read: AtomicUsize,
}

struct Braked(Chip, Arc<Brake>);

impl Mtd for Braked {
    fn geometry(&self) -> Geometry {
        self.0.geometry()
    }

    fn read(&self, peb: Peb, offset: u32, bytes: &mut [u8]) -> Result<Quality> {
        self.1.longest_read.fetch_max(bytes.len(), SeqCst);
        self.0.read(peb, offset, bytes)
    }

    fn program(&self, peb: Peb, offset: u32, page: &[u8]) -> Result<()> {
        while self.1.is_on.load(SeqCst) {
            self.1.has_caught.store(true, SeqCst);
            thread::sleep(Duration::from_millis(1));
        }
        self.0.program(peb, offset, page)
    }

    fn erase(&self, peb: Peb) -> Result<()> {
        self.0.erase(peb)
    }

    fn is_erased(&self, peb: Peb, offset: u32) -> bool {
        self.0.is_erased(peb, offset)
    }

    fn is_bad(&self, peb: Peb) -> Result<bool> {
        self.0.is_bad(peb)
    }

    fn mark_bad(&self, peb: Peb) -> Result<()> {
        self.0.mark_bad(peb)
    }

    fn log(&self, message: std::fmt::Arguments<'_>) {
        self.0.log(message);
    }
}

type Mounted = Arc<Files<Volume<Braked>, PAGE>>;

fn mount_with_brake(rig: Rig) -> (Mounted, Arc<Brake>) {
    rig.fs.make_read_only().unwrap();
    let (brake, tuning) = (Arc::new(Brake::default()), Tuning::default());
    let options = MountOptions { writable: true, tuning, ..Default::default() };
    let fs = volume::mount(Braked(rig.chip, brake.clone()), &options).unwrap();
    (Files::new(fs, 0).unwrap(), brake)
}

fn comes_true(condition: impl Fn() -> bool) -> bool {
    let start = Instant::now();
    while !condition() && start.elapsed() < Duration::from_secs(60) {
        thread::sleep(Duration::from_millis(1));
    }
    condition()
}

/// Stops `first` in its first program, starts `others`, and lets go once `ready` holds.
fn while_stalled<'a>(
    brake: &Brake,
    first: impl FnOnce() + Send,
    others: impl IntoIterator<Item = impl FnOnce() + Send + 'a>,
    ready: impl Fn() -> bool,
) {
    brake.has_caught.store(false, SeqCst);
    brake.is_on.store(true, SeqCst);
    thread::scope(|scope| {
        scope.spawn(first);
        let caught = comes_true(|| brake.has_caught.load(SeqCst));
        others.into_iter().for_each(|other| _ = scope.spawn(other));
        let got_ready = caught && comes_true(ready);
        brake.is_on.store(false, SeqCst);
        assert_eq!((caught, got_ready), (true, true));
    });
}

#[test]
fn threads_that_sync_together_share_one_page() {
    let mut rig = Rig::new(geometry(2048, 128, 128));
    let (chip, names) = (rig.chip.clone(), ["a", "b", "c", "d", "e", "f", "g", "h"]);
    let inos = names.map(|file| rig.create(file));
    let (mounted, brake) = mount_with_brake(rig);
    let (cache, files) = (mounted.cache(), inos.map(|ino| mounted.get(ino).unwrap()));
    // The first page of a mount opens a block.
    cache.write(&files[0], 0, b"early").and_then(|_| cache.fsync(&files[0])).unwrap();
    files.iter().for_each(|file| cache.write(file, 0, &[7; 100]).unwrap());

    let before = chip.counts().programs;
    let [first, others @ ..] = files.each_ref().map(|file| move || cache.fsync(file).unwrap());
    let all_flush = || files[1..].iter().all(|file| file.store().is_locked(PageNo(0)));
    while_stalled(&brake, first, others, all_flush);
    assert_eq!(chip.counts().programs - before, 2);
    rig = Rig::mount(chip.fork(), Tuning::default());
    names.iter().for_each(|file| rig.assert_holds(file, &[7; 100]));
}

#[test]
fn readers_and_cached_writers_wait_for_no_commit_collection_or_flush() {
    let rig = Rig::new(geometry(2048, 128, 128));
    let bytes = Random::new(1).bytes(1 << 20);
    let (cold, holed) = (rig.put("cold", &bytes), rig.put("holed", &bytes));
    (0..128).for_each(|step| rig.fs.write(&holed, step << 13, &bytes[..PAGE]).unwrap());
    let (big, small) = (rig.create("big"), rig.create("small"));
    let (mounted, brake) = mount_with_brake(rig);
    let (cache, get) = (mounted.cache(), |ino: Ino| mounted.get(ino).unwrap());
    cache.write(&get(big), 0, &bytes).unwrap();

    let flush = || _ = cache.flush(&get(big)).unwrap();
    let commit = || cache.lower().store().commit().unwrap();
    let collect = || assert!(cache.lower().store().collect().unwrap());
    for stalled in [&flush as &(dyn Fn() + Sync), &commit, &collect] {
        cache.lower().shrink(usize::MAX);
        let done = AtomicBool::new(false);
        let other = || {
            assert_eq!(cache.lookup(name("cold")), Ok(cold));
            let mut found = Vec::<u8>::new();
            cache.lower().read(&cold, 0..1 << 20, &mut |_, part| found.extend(part)).unwrap();
            assert!(found == bytes);
            cache.write(&get(small), cache.stat(&get(small)).unwrap().size, &[1; PAGE]).unwrap();
            done.store(true, SeqCst);
        };
        while_stalled(&brake, stalled, [other], || done.load(SeqCst));
    }
    assert_eq!(brake.longest_read.load(SeqCst), 16 << 10);
}
