//! How long a small operation waits while garbage collection is busy.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::fs::{Advice, fadvise};

use super::station::Station;
use super::workloads::{rng, write_in_chunks};
use crate::support::{MIB, PAGE, available, noise, open, same_bytes};

const SAMPLES: usize = 1000;
const COLD_BYTES: usize = 32 * MIB;
/// So that the samples fall at all moments of the other work.
const PAUSE: Duration = Duration::from_millis(3);

pub fn latency(at: &Station, rows: &[&str]) -> Result<()> {
    let (cold, hot_bytes) = (noise(1, COLD_BYTES), available()? / 10 * 9 - COLD_BYTES);
    write_in_chunks("cold", &cold)?;
    write_in_chunks("hot", &noise(2, hot_bytes))?;
    at.make_cold()?;
    let hot = open("hot")?;
    let mut rng = rng();
    let mut overwrite = || {
        for _ in 0..16 {
            let offset = rng.usize(..hot_bytes / PAGE) * PAGE;
            hot.write_all_at(&noise(rng.u64(..), PAGE), offset as u64)?;
        }
        hot.sync_all()
    };
    // Twice what was free.
    (0..2 * available()? / (16 * PAGE)).try_for_each(|_| overwrite())?;

    at.slow_down_chip()?;
    let done = AtomicBool::new(false);
    let samples = thread::scope(|scope| {
        let load = scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                overwrite()?;
            }
            anyhow::Ok(())
        });
        let samples = sample(&cold);
        done.store(true, Ordering::Relaxed);
        load.join().expect("the load does not panic").and(samples)
    })?;
    for (row, mut times) in rows.iter().zip(samples) {
        times.sort();
        let [median, high, worst] =
            [50, 99, 100].map(|it| times[SAMPLES * it / 100 - 1].as_micros());
        at.report(row, format_args!("{median} / {high} / {worst}"));
    }
    Ok(())
}

/// The times of synced appends of 100 bytes, and of reading pages that were not read before.
fn sample(cold: &[u8]) -> Result<[Vec<Duration>; 2]> {
    let (mut log, file) = (open("log")?, File::open("cold")?);
    fadvise(&file, 0, None, Advice::Random)?;
    let mut offsets: Vec<usize> = (0..cold.len()).step_by(cold.len() / 1024).collect();
    rng().shuffle(&mut offsets);

    let (mut syncs, mut reads, mut page) = (Vec::new(), Vec::new(), [0; PAGE]);
    for &offset in &offsets[..SAMPLES] {
        let record = &cold[offset..][..100];
        syncs.push(timed(|| log.write_all(record).and_then(|()| log.sync_all()))?);
        reads.push(timed(|| file.read_exact_at(&mut page, offset as u64))?);
        same_bytes(&page, &cold[offset..][..PAGE])?;
    }
    Ok([syncs, reads])
}

fn timed(work: impl FnOnce() -> std::io::Result<()>) -> Result<Duration> {
    thread::sleep(PAUSE);
    let start = Instant::now();
    work()?;
    Ok(start.elapsed())
}
