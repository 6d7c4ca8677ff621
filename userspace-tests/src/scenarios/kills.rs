//! QEMU is killed at random moments under load. Each time fsck passes, the volume mounts, and all
//! that was synced is there.
//!
//! Each writer repeats a numbered operation whose bytes follow from its number: replace one of its
//! files, add a record to its log, sync, and note the number on the host.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use glintfs_runner::{Chip, End};

use super::{Bench, Scenario, Step, announce_ready, note, noted, recover};
use crate::support::*;
use crate::volume::Volume;

const WRITERS: [&str; 2] = ["a", "b"];
const FILES: u64 = 12;
const RECORD: usize = 100;
/// Keeps the volume full enough for garbage collection to move live data.
const COLD_FILES: u64 = 48;

pub fn scenarios() -> Vec<Scenario> {
    named![four_kills]
}

pub fn long_scenarios() -> Vec<Scenario> {
    named![twenty_kills, two_hundred_kills]
}

pub fn steps() -> Vec<Step> {
    named![begin, resume, finish]
}

fn four_kills(bench: &Bench) -> Result<()> {
    kill_repeatedly(bench, 4)
}

fn twenty_kills(bench: &Bench) -> Result<()> {
    kill_repeatedly(bench, 20)
}

fn two_hundred_kills(bench: &Bench) -> Result<()> {
    kill_repeatedly(bench, 200)
}

fn kill_repeatedly(bench: &Bench, kills: u32) -> Result<()> {
    let chip = Chip::temporary("2K,128K,128".parse()?)?;
    let guest = bench.guest().chip(&chip).cpus(2);
    for kill in 1..=kills {
        let command = if kill == 1 { bench.step(begin, &[]) } else { bench.step(resume, &[]) };
        let running = bench.spawn_until_ready(&guest, &command)?;
        std::thread::sleep(Duration::from_millis(fastrand::u64(..1500)));
        running.kill()?.expect(End::Killed).with_context(|| format!("before kill {kill}"))?;
    }
    guest.run(&bench.step(finish, &[]))?.expect_success().map(drop)
}

fn begin(_: &[&str]) -> Result<()> {
    Volume::fresh(0)?;
    for n in 0..COLD_FILES {
        fs::write(format!("cold{n}"), noise(n, 100 * KIB))?;
    }
    for writer in WRITERS {
        fs::create_dir(writer)?;
        File::create(format!("{writer}/log"))?;
    }
    rustix::fs::sync();
    load()
}

fn resume(_: &[&str]) -> Result<()> {
    recover()?;
    check()?;
    load()
}

fn finish(_: &[&str]) -> Result<()> {
    let volume = recover()?;
    check()?;
    volume.unmount_and_check()
}

fn seed(writer: &str, operation: u64) -> u64 {
    operation << 8 | u64::from(writer.as_bytes()[0])
}

fn content(writer: &str, operation: u64) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(seed(writer, operation));
    let longest = [200, 8 * KIB, 150 * KIB][rng.usize(..3)];
    noise(rng.u64(..), rng.usize(8..longest))
}

fn operate(writer: &str) -> Result<()> {
    let operation = noted(writer)?;
    write_synced(format!("{writer}/new"), &content(writer, operation))?;
    fs::rename(format!("{writer}/new"), format!("{writer}/{}", operation % FILES))?;
    File::open(writer)?.sync_all()?;
    let log = open(format!("{writer}/log"))?;
    log.write_all_at(&noise(seed(writer, operation), RECORD), operation * RECORD as u64)?;
    log.sync_data()?;
    note(writer, operation + 1)
}

/// Work that is never synced, and of which nothing is promised but a sound volume.
fn churn() -> Result<()> {
    if fs::exists("churn")? {
        fs::remove_dir_all("churn")?;
    }
    fs::create_dir_all("churn/dir")?;
    for n in 0..8 {
        fs::write(format!("churn/{n}"), noise(n, 20 * KIB))?;
        fs::rename(format!("churn/{n}"), format!("churn/dir/{}", n % 5))?;
    }
    Ok(())
}

fn load() -> Result<()> {
    // So that every boot has something new to lose.
    WRITERS.into_iter().try_for_each(operate)?;
    let (report, failures) = std::sync::mpsc::channel();
    for writer in WRITERS.map(Some).into_iter().chain([None]) {
        let report = report.clone();
        let work = move || writer.map_or_else(churn, operate).err();
        std::thread::spawn(move || report.send(std::iter::repeat_with(work).flatten().next()));
    }
    announce_ready()?;
    Err(failures.recv()?.context("the load ended")?)
}

fn check() -> Result<()> {
    for n in 0..COLD_FILES {
        holds(format!("cold{n}"), &noise(n, 100 * KIB))?;
    }
    for writer in WRITERS {
        let done = noted(writer)?;
        ensure!(done > 0, "writer {writer} did nothing");
        for operation in done.saturating_sub(FILES)..done {
            // The operation in flight may have replaced the oldest file.
            let path = format!("{writer}/{}", operation % FILES);
            if operation + FILES != done || holds(&path, &content(writer, done)).is_err() {
                holds(&path, &content(writer, operation))?;
            }
        }
        let log = fs::read(format!("{writer}/log"))?;
        let records: Vec<u8> = (0..=done).flat_map(|n| noise(seed(writer, n), RECORD)).collect();
        let kept = log.len().clamp(records.len() - RECORD, records.len());
        same_bytes(&log, &records[..kept]).with_context(|| format!("in the log of {writer}"))?;
    }
    Ok(())
}
