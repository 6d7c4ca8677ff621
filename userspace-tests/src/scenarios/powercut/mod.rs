//! Power cuts in the real kernel, judged by the specification in `rust/model`.
//!
//! In each *round*, writers make random calls until the power fails. Then fsck must pass, the
//! volume must mount, and each writer's directory must be one that its diary allows.
//!
//! Most cuts are rehearsed: the test NAND keeps a copy of what the cut leaves and goes back to it
//! after the unmount, so that one guest can take many. The last cut of each guest is real.
//!
//! - `round`: the guest's side.
//! - `writer`: one writer and its diary.
//! - `calendar`: which call a directory has its time from.
//! - `calls`, `observe`: the specification's calls as system calls, and reading the tree back.
//! - `sqlite`, `weather`: what goes on beside the writers.
//! - `turn`: the same writers, for crashes of the kernel.
//! - `slate`: where their diaries are safe from such a kernel.
//! - `board`: the same writers, on the boards.

pub mod board;
mod calendar;
mod calls;
mod observe;
mod round;
mod slate;
mod sqlite;
pub mod turn;
mod weather;
mod writer;

use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result};
use glintfs_runner::{Chip, End, quote};

use super::ubi::IN_UBI;
use super::{Bench, Scenario, Step};
use round::Ending;

const ROUNDS_IN_A_GUEST: u64 = 25;
/// Touching a file copies it into the guest's memory. Otherwise each round of pressure would have
/// the next read its programs from the host again.
const KEEP_IN_MEMORY: &str = "touch -c $GLINTFS_TOOL /usr/bin/sqlite3 /etc/ld.so.cache \
    /lib/*-linux-gnu*/{libc.so.6,libm.so.6,libgcc_s.so.1,libsqlite3.so.0,libreadline.so.8,ld-linux*}";

pub fn scenarios() -> Vec<Scenario> {
    named![twenty_five_cuts, twenty_five_cuts_in_ubi, a_hundred_cuts]
}

/// Those of `make powercut`.
pub fn long_scenarios() -> Vec<Scenario> {
    named![cuts_with_small_pages, cuts_with_large_pages, cuts_in_ubi]
}

pub fn steps() -> Vec<Step> {
    named![round::run_rounds, turn::take_turn, board::boot_and_work]
}

fn twenty_five_cuts(bench: &Bench) -> Result<()> {
    campaign(bench, "2K,32K,256", 0..25)
}

fn a_hundred_cuts(bench: &Bench) -> Result<()> {
    campaign(bench, "2K,32K,256", 0..100)
}

fn cuts_with_small_pages(bench: &Bench) -> Result<()> {
    campaign(bench, "512,16K,512", 0..2500)
}

fn cuts_with_large_pages(bench: &Bench) -> Result<()> {
    campaign(bench, "4K,64K,144", 2500..5000)
}

fn twenty_five_cuts_in_ubi(bench: &Bench) -> Result<()> {
    campaign_after(IN_UBI, bench, "2K,64K,192", 0..25)
}

fn cuts_in_ubi(bench: &Bench) -> Result<()> {
    campaign_after(IN_UBI, bench, "2K,64K,192", 5000..6000)
}

fn campaign(bench: &Bench, geometry: &str, rounds: Range<u64>) -> Result<()> {
    campaign_after("true", bench, geometry, rounds)
}

/// Each guest first runs the command `setup`.
fn campaign_after(setup: &str, bench: &Bench, geometry: &str, rounds: Range<u64>) -> Result<()> {
    let chip = Chip::temporary(geometry.parse()?)?;
    let guest = bench.guest().chip(&chip).memory_mib(192).timeout(Duration::from_secs(900));
    let command = |first: u64, end: u64| {
        let start = if first == rounds.start { "format" } else { "recover" };
        let step = bench.step(round::run_rounds, &[start, &first.to_string(), &end.to_string()]);
        format!(
            "{setup}; {KEEP_IN_MEMORY}; touch {}; exec {step}",
            quote(&bench.program.to_string_lossy())
        )
    };
    for first in rounds.clone().step_by(ROUNDS_IN_A_GUEST as usize) {
        let end = first + ROUNDS_IN_A_GUEST;
        // Emulated CPUs wait for each other at great cost when the host is busy.
        let cpus = if (first / ROUNDS_IN_A_GUEST) % 4 == 1 { 2 } else { 1 };
        let guest = guest.clone().cpus(cpus);
        let outcome = match Ending::real(end - 1) {
            Ending::Kill => {
                let running = bench.spawn_until_ready(&guest, &command(first, end))?;
                std::thread::sleep(Duration::from_millis(fastrand::u64(..1000)));
                running.kill()?.expect(End::Killed)
            }
            _ => guest.run(&command(first, end))?.expect_cut(),
        };
        outcome.with_context(|| format!("in rounds {first} to {end}"))?;
    }
    guest.run(&command(rounds.end, rounds.end))?.expect_success().map(drop)
}
