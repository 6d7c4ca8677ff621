//! The outcome of each run, kept in a file so that a campaign can go on, and the table of them.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use anyhow::Result;

use super::{MODES, faults};

/// The outcome of a run that did not crash.
pub const DISCARDED: &str = "discarded";
pub const SOUND: &str = "sound";
pub const DAMAGED: &str = "damaged";
pub const UNMOUNTABLE: &str = "unmountable";

/// One line of the file. No field has a tab or a line break.
pub struct Run {
    pub fault: String,
    pub mode: String,
    pub seed: u64,
    pub outcome: String,
    /// How far the kernel got towards safe sync.
    pub symptom: String,
    pub details: String,
}

pub struct Results {
    file: File,
    runs: Vec<Run>,
}

/// Wilson's 95% interval for a share, in percent.
fn interval(hits: usize, all: usize) -> (f64, f64) {
    let (hits, all, z) = (hits as f64, all as f64, 1.96_f64);
    let (centre, spread) =
        (hits + z * z / 2.0, z * (hits * (all - hits) / all + z * z / 4.0).sqrt());
    [centre - spread, centre + spread].map(|it| 100.0 * it / (all + z * z)).into()
}

impl Results {
    pub fn open(path: &Path, resume: bool) -> Result<Self> {
        let text = if resume && path.exists() { fs::read_to_string(path)? } else { String::new() };
        let parse = |line: &str| {
            let fields: Vec<_> = line.split('\t').map(String::from).collect();
            let [fault, mode, seed, outcome, symptom, details] = fields.try_into().ok()?;
            Some(Run { fault, mode, seed: seed.parse().ok()?, outcome, symptom, details })
        };
        fs::write(path, &text)?;
        let file = File::options().append(true).open(path)?;
        Ok(Self { file, runs: text.lines().filter_map(parse).collect() })
    }

    pub fn add(&mut self, run: Run) -> Result<()> {
        let Run { fault, mode, seed, outcome, symptom, details } = &run;
        let details = details.replace(['\t', '\n'], " ");
        writeln!(self.file, "{fault}\t{mode}\t{seed}\t{outcome}\t{symptom}\t{details}")?;
        println!("{fault}, {mode}, seed {seed}: {outcome} ({symptom})");
        self.runs.push(run);
        Ok(())
    }

    /// How many runs of a mode, and of one fault or all, had one of some outcomes.
    pub fn count(&self, fault: Option<&str>, mode: &str, outcomes: &[&str]) -> usize {
        let fits = |run: &&Run| fault.is_none_or(|it| it == run.fault) && run.mode == mode;
        self.runs.iter().filter(fits).filter(|run| outcomes.contains(&&*run.outcome)).count()
    }

    pub fn crashes(&self, fault: Option<&str>, mode: &str) -> usize {
        self.count(fault, mode, &[SOUND, DAMAGED, UNMOUNTABLE])
    }

    pub fn markdown(&self) -> String {
        let row = |title: &str, cell: &dyn Fn(&str) -> String| {
            format!("| {title} | {} |\n", MODES.map(|(mode, _)| cell(mode)).join(" | "))
        };
        let lost = |fault, mode: &str| self.count(fault, mode, &[DAMAGED, UNMOUNTABLE]);
        let share =
            |fault, mode: &str| format!("{} of {}", lost(fault, mode), self.crashes(fault, mode));
        let mut text = row("Crashes that lost data", &|mode| mode.into());
        text += &format!("|---|{}\n", "--:|".repeat(MODES.len()));
        text.extend(faults::ALL.map(|(name, _)| row(name, &|mode| share(Some(name), mode))));
        text += &row("All", &|mode| share(None, mode));
        text += &row("95% interval", &|mode| {
            let (low, high) = interval(lost(None, mode), self.crashes(None, mode).max(1));
            format!("{:.1}% to {high:.1}%", low.abs())
        });
        text += &row("Unmountable", &|mode| self.count(None, mode, &[UNMOUNTABLE]).to_string());
        text += &row("Runs discarded", &|mode| self.count(None, mode, &[DISCARDED]).to_string());

        let mut symptoms = BTreeMap::<_, usize>::new();
        for run in self.runs.iter().filter(|run| [DAMAGED, UNMOUNTABLE].contains(&&*run.outcome)) {
            *symptoms.entry((&run.mode, &run.symptom)).or_default() += 1;
        }
        text.extend(
            symptoms
                .iter()
                .map(|((mode, symptom), count)| format!("\n{mode}: {count} × {symptom}")),
        );
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gives_wilsons_interval() {
        let (low, high) = interval(28, 1500);
        assert_eq!(format!("{low:.2} {high:.2}"), "1.29 2.68");
    }

    #[test]
    fn goes_on_from_its_file() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for outcome in [SOUND, DAMAGED, DISCARDED] {
            let [fault, mode, outcome, symptom, details] =
                ["heap", "safe-sync", outcome, "no panic", "a\tb\nc"].map(String::from);
            let run = Run { fault, mode, seed: 1, outcome, symptom, details };
            Results::open(file.path(), true).unwrap().add(run).unwrap();
        }
        let text = Results::open(file.path(), true).unwrap().markdown();
        assert!(text.contains("| heap | 0 of 0 | 0 of 0 | 1 of 2 | 0 of 0 |"), "{text}");
        assert!(text.ends_with("safe-sync: 1 × no panic"), "{text}");
        assert_eq!(Results::open(file.path(), false).unwrap().crashes(None, "safe-sync"), 0);
    }
}
