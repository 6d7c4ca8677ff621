// SPDX-License-Identifier: GPL-2.0

//! What a campaign has covered.

use crate::chip::{Operation, Step, Tear};
use glintfs_core::volume::Health;
use std::collections::HashSet;
use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

macro_rules! counts {
    ($($name:ident = $text:literal,)*) => {
        /// Something that is counted.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Count {
            $(#[doc = $text] $name,)*
        }

        impl Count {
            /// Each, with its description.
            pub const ALL: &[(Count, &str)] = &[$((Count::$name, $text),)*];
        }
    };
}

counts! {
    Histories = "histories",
    Calls = "calls with cuts in them",
    NoSpace = "calls refused for lack of space",
    Unfit = "unfit calls refused",
    Programs = "programs cut",
    Erases = "erases cut",
    Commits = "commits among them",
    Collections = "blocks collected among them",
    Levellings = "blocks levelled among them",
    Checkpoints = "checkpoints among them",
    FailedChanges = "failed programs and erases",
    Retirements = "blocks retired",
    Features = "features enabled",
    FailedAllocations = "failed allocations",
    Cuts = "distinct states after one cut",
    Panics = "distinct states after a panic",
    RescueCuts = "distinct states after a cut in safe sync",
    Resets = "distinct states after a bare reset",
    Decays = "distinct states with a decayed region",
    Stale = "checks of a stale region",
    Recoveries = "of their recoveries disturbed at every step",
    RecoveryCuts = "distinct states after that",
}

/// Counts that threads add to.
#[derive(Default)]
pub struct Tally {
    counts: [AtomicU64; Count::ALL.len()],
    states: Mutex<HashSet<u64>>,
    disturbed: Mutex<HashSet<u64>>,
}

impl Tally {
    /// One count.
    pub fn get(&self, count: Count) -> u64 {
        self.counts[count as usize].load(Ordering::Relaxed)
    }

    /// How many different contents of the chip were recovered from.
    pub fn distinct_states(&self) -> u64 {
        self.states().len() as u64
    }

    pub(super) fn add(&self, count: Count, more: u64) {
        self.counts[count as usize].fetch_add(more, Ordering::Relaxed);
    }

    /// Says whether it is new.
    pub(super) fn add_state(&self, fingerprint: u64, count: Count) -> bool {
        let is_new = self.states().insert(fingerprint);
        self.add(count, is_new.into());
        is_new
    }

    /// Says whether the recovery from this state has not been disturbed before.
    pub(super) fn add_disturbed(&self, fingerprint: u64) -> bool {
        let mut disturbed = self.disturbed.lock().unwrap_or_else(PoisonError::into_inner);
        let is_new = disturbed.insert(fingerprint);
        self.add(Count::Recoveries, is_new.into());
        is_new
    }

    pub(super) fn add_steps(&self, steps: &[Step]) {
        for step in steps {
            self.add(Count::Programs, matches!(step.operation, Operation::Program(..)).into());
            self.add(
                Count::Erases,
                matches!(step.operation, Operation::Erase(_) | Operation::Unmap(_)).into(),
            );
            self.add(Count::Retirements, matches!(step.operation, Operation::MarkBad(_)).into());
            self.add(Count::FailedChanges, (step.outcome != Tear::Whole).into());
        }
    }

    pub(super) fn add_work(&self, before: &Health, after: &Health) {
        self.add(Count::Commits, after.commits - before.commits);
        self.add(
            Count::Collections,
            after.lifetime.collected_blocks - before.lifetime.collected_blocks,
        );
        self.add(Count::Levellings, after.wear.moves - before.wear.moves);
        self.add(Count::Checkpoints, after.wear.checkpoints - before.wear.checkpoints);
    }

    fn states(&self) -> MutexGuard<'_, HashSet<u64>> {
        self.states.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for &(count, text) in Count::ALL {
            writeln!(f, "{:>12} {text}", self.get(count))?;
        }
        write!(f, "{:>12} distinct crash states in all", self.distinct_states())
    }
}
