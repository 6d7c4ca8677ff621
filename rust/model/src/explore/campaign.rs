// SPDX-License-Identifier: GPL-2.0

//! Which histories are explored, and how many.

use super::families::{self, Fault, CONTRACTS};
use super::Age::{self, Aged, Empty, Full};
use super::{neighbours, run, Case, Count, Counterexample, Tally};
use crate::spec::Contract;
use crate::workload::Breadth::{self, Narrow, Wide};
use serde::Deserialize;
use std::sync::{Mutex, OnceLock};

const MOVES_IN_A_RANDOM_HISTORY: u32 = 80;
/// Each write to the region is one more step to reset in.
const MOVES_WITH_RESETS: u32 = 40;
const SEQUENCES_IN_A_REPORT: usize = 2500;

/// The bounds of one run of the explorer. By default it does nothing.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Campaign {
    /// The seeds of the first random histories: the lowest, and how many.
    pub random: (u64, u64),
    /// The ages at which each program, erase and allocation of each move fails in turn.
    pub faults: Vec<Age>,
    /// The histories in which a driver misbehaves: the first, and how many.
    pub drivers: (u64, u64),
    /// Those on NOR flash or on a partition: the first, and how many.
    pub devices: (u64, u64),
    /// Those on the smallest volume: the first, and how many.
    pub tight: (u64, u64),
    /// Those in a UBI volume: the first, and how many.
    pub ubi: (u64, u64),
    /// Those in which the volume grows and shrinks: the first, and how many.
    pub resizing: (u64, u64),
    /// Those in which maps of shares are merged: the first, and how many.
    pub maps: (u64, u64),
    /// Whether to make a list of calls that the core has to refuse.
    pub unfit: bool,
    /// Those with a second process, an overlay or a pinned page: the first, and how many of each.
    pub neighbours: (u64, u64),
    /// The exhaustive searches, each with the most moves in a sequence and its own `recoveries`.
    pub sequences: Vec<(Age, Breadth, u32, u64)>,
    /// Those that are searched for panics.
    pub panic_sequences: Vec<(Age, Breadth, u32, u64)>,
    /// The random histories that are: the lowest seed, and how many.
    pub random_panics: (u64, u64),
    /// The searches on a board with a region of memory.
    pub reset_sequences: Vec<(Age, Breadth, u32, u64)>,
    /// The other histories there: the first, and how many each of random, tight and neighbours' ones.
    pub resets: (u64, u64),
    /// More random histories follow until there were this many distinct crash states.
    pub states: u64,
    /// After one in this many cuts, every step of the recovery is cut too.
    pub recoveries: u64,
}

type Outcome = Result<(), Box<Counterexample>>;

impl Campaign {
    /// That of `make test`.
    pub fn quick() -> Self {
        Self {
            random: (0, 20),
            faults: vec![Empty],
            drivers: (0, 40),
            devices: (0, 9),
            tight: (0, 3),
            ubi: (0, 4),
            resizing: (0, 3),
            maps: (0, 4),
            unfit: true,
            neighbours: (0, 12),
            sequences: vec![
                (Aged, Wide, 1, 20),
                (Empty, Wide, 1, 1),
                (Full, Wide, 1, 100),
                (Aged, Narrow, 2, 200),
                (Full, Narrow, 2, 200),
                (Empty, Wide, 2, 50),
                (Empty, Narrow, 3, 50),
            ],
            panic_sequences: vec![
                (Empty, Wide, 1, 100),
                (Aged, Narrow, 1, 100),
                (Full, Narrow, 1, 100),
            ],
            random_panics: (0, 2),
            reset_sequences: vec![(Empty, Wide, 1, 100), (Aged, Narrow, 1, 100)],
            resets: (0, 1),
            states: 200_000,
            recoveries: 400,
        }
    }

    /// That of `make explore`.
    pub fn full() -> Self {
        Self {
            random: (0, 100),
            faults: vec![Empty, Aged, Full],
            drivers: (0, 1000),
            devices: (0, 180),
            tight: (0, 64),
            ubi: (0, 64),
            resizing: (0, 20),
            maps: (0, 64),
            unfit: true,
            neighbours: (0, 300),
            sequences: vec![
                (Aged, Wide, 1, 1),
                (Empty, Wide, 2, 1),
                (Aged, Wide, 2, 100),
                (Aged, Narrow, 3, 100),
                (Full, Wide, 2, 400),
                (Full, Narrow, 3, 400),
                (Empty, Narrow, 3, 1),
                (Empty, Wide, 3, 7),
            ],
            panic_sequences: vec![(Aged, Wide, 1, 20), (Full, Wide, 1, 20), (Empty, Narrow, 2, 50)],
            random_panics: (0, 100),
            reset_sequences: vec![(Aged, Wide, 1, 20), (Full, Wide, 1, 20), (Empty, Narrow, 2, 50)],
            resets: (0, 30),
            states: 10_000_000,
            recoveries: 200,
        }
    }

    /// Runs it on every processor, and tells `progress` of each part that is done.
    pub fn run(&self, tally: &Tally, progress: impl Fn(&str)) -> Outcome {
        let random = |seed| {
            explore(families::random(seed, MOVES_IN_A_RANDOM_HISTORY), self.recoveries, tally)
                .map(drop)
        };
        let search = |&(age, breadth, depth, recoveries): &(Age, Breadth, u32, u64)| {
            for contract in CONTRACTS {
                let cases = families::sequences(contract, age, breadth, depth);
                let (what, mut done) = (format!("{depth} {breadth:?}, {age:?}, {contract:?}"), 0);
                for part in cases.chunks(SEQUENCES_IN_A_REPORT) {
                    in_parallel(part.iter(), |case| {
                        explore(case.clone(), recoveries, tally).map(drop)
                    })?;
                    done += part.len();
                    progress(&format!("{done} of {} sequences: {what}", cases.len()));
                }
            }
            Outcome::Ok(())
        };

        // What finds a fault soonest comes first.
        for contract in CONTRACTS.into_iter().filter(|_| self.unfit) {
            explore(families::unfit_calls(contract), self.recoveries, tally)?;
        }
        self.sequences.iter().filter(|it| it.2 == 1).try_for_each(search)?;
        let each = |(first, count): (u64, u64), family: fn(u64) -> Case, what: &str| {
            let explore = |nth| explore(family(nth), self.recoveries, tally).map(drop);
            in_parallel(first..first.saturating_add(count), explore)
                .inspect(|()| progress(&format!("{count} histories {what}")))
        };
        each(self.neighbours, neighbours::write_after_pinned_store, "with a pinned page")?;
        each(self.neighbours, neighbours::rewrite_beside_another, "of two processes")?;
        let with_panics = |nth| families::with_panics(neighbours::rewrite_beside_another(nth));
        each(self.neighbours, with_panics, "of two processes, with panics")?;
        each(self.maps, families::with_merging_maps, "with maps that merge")?;
        each(self.devices, families::on_another_device, "on NOR flash or a partition")?;
        each(self.tight, families::on_a_tight_volume, "on the smallest volume")?;
        each(self.ubi, families::in_a_ubi_volume, "in a UBI volume")?;
        each(self.resizing, families::with_resizing, "with a volume that is resized")?;
        each(self.drivers, families::with_driver_fault, "with a driver that misbehaves")?;
        for (&age, contract) in self.faults.iter().flat_map(|age| CONTRACTS.map(|it| (age, it))) {
            for fault in [Fault::Flash, Fault::Allocation] {
                let cases = families::targets_for_faults(contract, age).into_iter();
                in_parallel(cases, |case| self.inject_everywhere(fault, &case, tally))?;
                progress(&format!("each fault: {fault:?}, {age:?}, {contract:?}"));
            }
        }
        let seeds = self.random.0..self.random.0.saturating_add(self.random.1);
        in_parallel(seeds.clone(), random)?;
        progress(&format!("{} random histories", self.random.1));

        self.search_for_panics(tally, &progress)?;
        self.search_for_resets(tally, &progress)?;
        self.sequences.iter().filter(|it| it.2 != 1).try_for_each(search)?;
        in_parallel((seeds.end..).take_while(|_| tally.distinct_states() < self.states), random)
    }

    fn search_for_panics(&self, tally: &Tally, progress: &impl Fn(&str)) -> Outcome {
        let search =
            |case, recoveries| explore(families::with_panics(case), recoveries, tally).map(drop);
        search_cached(&self.panic_sequences, search, |done| progress(&format!("panics: {done}")))?;
        let (first, count) = self.random_panics;
        in_parallel(first..first.saturating_add(count), |seed| {
            search(families::random(seed, MOVES_IN_A_RANDOM_HISTORY), self.recoveries)
        })?;
        progress(&format!("panics: {count} random histories"));
        Ok(())
    }

    fn search_for_resets(&self, tally: &Tally, progress: &impl Fn(&str)) -> Outcome {
        let search =
            |case, recoveries| explore(families::with_resets(case), recoveries, tally).map(drop);
        search_cached(&self.reset_sequences, search, |done| progress(&format!("resets: {done}")))?;
        let (first, count) = self.resets;
        let random = |seed| families::random(seed, MOVES_WITH_RESETS);
        let kinds = [neighbours::rewrite_beside_another, random, families::on_a_tight_volume];
        let cases =
            (first..first.saturating_add(count)).flat_map(|nth| kinds.map(|kind| kind(nth)));
        in_parallel(cases, |case| search(case, self.recoveries))?;
        progress(&format!("resets: {count} histories of each kind"));
        Ok(())
    }

    fn inject_everywhere(&self, fault: Fault, case: &Case, tally: &Tally) -> Outcome {
        let events = match fault {
            Fault::Flash => 0..1,
            Fault::Allocation => 0..case.events.len(),
        };
        for event in events {
            let mut nth = 0;
            while explore(fault.inject(case, event, nth), self.recoveries, tally)? {
                nth += 1;
            }
        }
        Ok(())
    }
}

/// Has `search` take each sequence within some bounds, on a volume with the Cache.
fn search_cached(
    bounds: &[(Age, Breadth, u32, u64)],
    search: impl Fn(Case, u64) -> Outcome + Sync,
    progress: impl Fn(&str),
) -> Outcome {
    for &(age, breadth, depth, recoveries) in bounds {
        let cases = families::sequences(Contract::Cached, age, breadth, depth);
        in_parallel(cases.into_iter(), |case| search(case, recoveries))?;
        progress(&format!("{depth} {breadth:?}, {age:?}"));
    }
    Ok(())
}

fn explore(case: Case, recoveries: u64, tally: &Tally) -> Result<bool, Box<Counterexample>> {
    let case = Case { recoveries, ..case };
    tally.add(Count::Histories, 1);
    run(&case, tally).map_err(|failure| Box::new(Counterexample { case, failure }))
}

/// Does `work` for each item, until it fails for one.
fn in_parallel<T>(
    items: impl Iterator<Item = T> + Send,
    work: impl Fn(T) -> Outcome + Sync,
) -> Outcome {
    let (items, failure) = (Mutex::new(items), OnceLock::new());
    let next = || items.lock().ok()?.next().filter(|_| failure.get().is_none());
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                std::iter::from_fn(next).try_for_each(&work).map_err(|it| failure.set(it))
            });
        }
    });
    failure.into_inner().map_or(Ok(()), Err)
}
