// SPDX-License-Identifier: GPL-2.0

//! Which histories are explored, and how many.

use super::families::{self, Fault, CONTRACTS};
use super::{run, Age, Case, Count, Counterexample, Tally};
use crate::workload::Breadth;
use std::sync::{Mutex, OnceLock};

const AGES: [Age; 3] = [Age::Empty, Age::Aged, Age::Full];
const MOVES_IN_A_RANDOM_HISTORY: u32 = 80;

/// The bounds of one run of the explorer.
#[derive(Clone, Debug)]
pub struct Campaign {
    /// Sequences are this long with the narrow alphabet, and with the wide.
    pub depths: (u32, u32),
    /// The ages at which each program, erase and allocation of each move fails in turn.
    pub fault_ages: &'static [Age],
    /// After one in this many cuts, every step of the recovery is cut too.
    pub recoveries: u64,
    /// The seed of the first random history.
    pub seed: u64,
    /// There are at least this many random histories.
    pub random_histories: u64,
    /// More of them follow until there were this many distinct crash states.
    pub states: u64,
}

type Outcome = Result<(), Box<Counterexample>>;

impl Campaign {
    /// That of `make test`.
    pub const QUICK: Self = Self {
        depths: (3, 1),
        fault_ages: &[Age::Aged],
        recoveries: 400,
        seed: 0,
        random_histories: 20,
        states: 200_000,
    };

    /// That of `make explore`.
    pub const FULL: Self = Self {
        depths: (3, 3),
        fault_ages: &AGES,
        recoveries: 100,
        seed: 0,
        random_histories: 500,
        states: 10_000_000,
    };

    /// Runs it on every processor, and tells `progress` of each part that is done.
    pub fn run(&self, tally: &Tally, progress: impl Fn(&str)) -> Outcome {
        let explore = |case| self.explore(case, tally).map(drop);
        let random = |seed| explore(families::random(seed, MOVES_IN_A_RANDOM_HISTORY));
        let sequences = |breadth, depth| {
            for (contract, age) in CONTRACTS.into_iter().flat_map(|it| AGES.map(|age| (it, age))) {
                let cases = families::sequences(contract, age, breadth, depth);
                let count = cases.len();
                in_parallel(cases.into_iter(), explore)?;
                progress(&format!("{count} sequences, {breadth:?}, {contract:?}, {age:?}"));
            }
            Outcome::Ok(())
        };

        // What finds faults soonest comes first.
        sequences(Breadth::Wide, self.depths.1.min(1))?;
        let seeds = self.seed..self.seed + self.random_histories;
        in_parallel(seeds.clone(), random)?;
        progress("random histories");
        for fault in [Fault::Flash, Fault::Allocation] {
            let towers = self.fault_ages.iter().flat_map(|&age| CONTRACTS.map(|it| (it, age)));
            let cases =
                towers.flat_map(|(contract, age)| families::targets_for_faults(contract, age));
            in_parallel(cases, |case| self.inject_everywhere(fault, &case, tally))?;
            progress(&format!("faults, {fault:?}"));
        }
        if self.depths.0 > self.depths.1 {
            sequences(Breadth::Narrow, self.depths.0)?;
        }
        if self.depths.1 > 1 {
            sequences(Breadth::Wide, self.depths.1)?;
        }
        in_parallel((seeds.end..).take_while(|_| tally.distinct_states() < self.states), random)?;
        progress("more random histories");
        Ok(())
    }

    fn inject_everywhere(&self, fault: Fault, case: &Case, tally: &Tally) -> Outcome {
        let events = match fault {
            Fault::Flash => 0..1,
            Fault::Allocation => 0..case.events.len(),
        };
        for event in events {
            let mut nth = 0;
            while self.explore(fault.inject(case, event, nth), tally)? {
                nth += 1;
            }
        }
        Ok(())
    }

    fn explore(&self, case: Case, tally: &Tally) -> Result<bool, Box<Counterexample>> {
        let case = Case { recoveries: self.recoveries, ..case };
        tally.add(Count::Histories, 1);
        run(&case, tally).map_err(|failure| Box::new(Counterexample { case, failure }))
    }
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
