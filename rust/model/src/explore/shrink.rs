// SPDX-License-Identifier: GPL-2.0

//! Makes a failing case as short as it can, and says how to replay it.

use super::history::{run, Failure};
use super::{Age, Case, Start, Tally};
use std::fmt;

/// A case that fails, and how.
#[derive(Debug)]
pub struct Counterexample {
    /// The case.
    pub case: Case,
    /// How it fails.
    pub failure: Failure,
}

impl Counterexample {
    /// Drops whatever the failure does not need.
    pub fn shrink(mut self) -> Self {
        self.try_instead(self.case.clone(), self.failure.event);
        self.try_instead(Case { recoveries: 0, ..self.case.clone() }, self.failure.event);
        let empty = Start(Age::Empty, self.case.start.1);
        self.try_instead(Case { start: empty, ..self.case.clone() }, self.failure.event);
        let mut chunk = self.case.events.len().div_ceil(2);
        while chunk > 0 {
            let (mut at, before) = (0, self.case.events.len());
            while at + chunk <= self.failure.event {
                let mut case = self.case.clone();
                case.events.drain(at..at + chunk);
                if !self.try_instead(case, self.failure.event - chunk) {
                    at += chunk;
                }
            }
            if chunk > 1 || self.case.events.len() == before {
                chunk /= 2;
            }
        }
        self
    }

    /// Takes `case` up to the event `last`, with cuts in that one alone, if it fails alike.
    fn try_instead(&mut self, mut case: Case, last: usize) -> bool {
        case.events.truncate(last + 1);
        (case.cut_from, case.recoveries) = (last, case.recoveries.min(1));
        let failure = run(&case, &Tally::default()).err();
        let Some(failure) = failure.filter(|it| gist(it) == gist(&self.failure)) else {
            return false;
        };
        *self = Self { case, failure };
        true
    }
}

/// The first words of what went wrong, without the numbers.
fn gist(failure: &Failure) -> String {
    let text = failure.violation.to_string();
    text.lines()
        .last()
        .unwrap_or_default()
        .chars()
        .filter(|it| it.is_alphabetic())
        .take(20)
        .collect()
}

impl fmt::Display for Counterexample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "On {:?} under the contract {:?}:", self.case.start, self.case.contract)?;
        for event in self.case.events.iter().take(self.failure.event + 1) {
            writeln!(f, "    {event:?}")?;
        }
        writeln!(f, "Violation: {}", self.failure.violation)?;
        write!(
            f,
            "Replay it with:\n    cargo run --release -p glintfs-model -- replay '{}'",
            self.case
        )
    }
}
