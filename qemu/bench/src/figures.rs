//! The figures of all runs so far, and the tables made from them.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::cost::Cost;
use super::{SUBJECTS, Subject, workloads};

/// How the rows start that no mean includes. A clone costs next to nothing, which would swamp it,
/// and the others answer questions of their own.
const LEFT_OUT_OF_THE_MEAN: [&str; 5] = ["copy-", "cp-rm-", "plain-", "child-", "scale-"];

/// A figure is a [`Cost`], other numbers, or a few words on why there is none.
pub struct Figures {
    path: PathBuf,
    by_row: BTreeMap<(String, String), String>,
}

impl Figures {
    /// A narrow run keeps what earlier runs found for the other rows and subjects.
    pub fn open(path: &Path) -> Result<Self> {
        let text = if path.exists() { fs::read_to_string(path)? } else { String::new() };
        let parse = |line: &str| {
            let mut words = line.splitn(3, ' ').map(String::from);
            Some(((words.next()?, words.next()?), words.next()?))
        };
        Ok(Self { path: path.into(), by_row: text.lines().filter_map(parse).collect() })
    }

    pub fn record(&mut self, row: &str, subject: &Subject, figure: &str) -> Result<()> {
        self.by_row.insert((row.into(), subject.name.into()), figure.into());
        let lines = self.by_row.iter().map(|((row, name), it)| format!("{row} {name} {it}\n"));
        Ok(fs::write(&self.path, lines.collect::<String>())?)
    }

    fn get(&self, row: &str, subject: &Subject) -> Option<&str> {
        self.by_row.get(&(row.into(), subject.name.into())).map(String::as_str)
    }

    pub fn cost(&self, row: &str, subject: &Subject) -> Option<Cost> {
        self.get(row, subject)?.parse().ok()
    }

    /// The rows that have a figure: those that are costs, or the others.
    pub fn rows(&self, costs: bool) -> impl Iterator<Item = &'static str> {
        let rows = workloads::ALL.iter().flat_map(|series| series.rows.iter().copied());
        let is_cost = |row: &str| !row.starts_with("bytes-") && !row.starts_with("microseconds-");
        rows.filter(move |row| is_cost(row) == costs)
            .filter(|row| SUBJECTS.iter().any(|subject| self.get(row, subject).is_some()))
    }

    fn table(&self, title: &str, costs: bool, show: impl Fn(Cost) -> String) -> String {
        let heads = SUBJECTS.map(|it| it.title).join(" | ");
        let mut text = format!("| {title} | {heads} |\n|---|{}\n", "--:|".repeat(SUBJECTS.len()));
        for row in self.rows(costs) {
            let cells = SUBJECTS.map(|subject| match self.cost(row, &subject) {
                Some(cost) => show(cost),
                None => self.get(row, &subject).unwrap_or_default().into(),
            });
            text += &format!("| `{row}` | {} |\n", cells.join(" | "));
        }
        text
    }

    /// The geometric mean of one subject's figures over another's, and over how many rows.
    fn ratio(&self, [ours, peer]: [&Subject; 2], figure: fn(Cost) -> f64) -> Option<(f64, usize)> {
        let ratio = |row| {
            let (ours, theirs) = (self.cost(row, ours)?, self.cost(row, peer)?);
            Some((figure(ours) / figure(theirs)).ln())
        };
        let rows = self
            .rows(true)
            .filter(|row| !LEFT_OUT_OF_THE_MEAN.iter().any(|it| row.starts_with(it)));
        let logs: Vec<f64> = rows.filter_map(ratio).collect();
        let mean = logs.iter().sum::<f64>() / logs.len() as f64;
        (!logs.is_empty()).then(|| (mean.exp(), logs.len()))
    }

    pub fn markdown(&self) -> String {
        let counts = |it: Cost| format!("{} / {} / {}", it.reads, it.programs, it.erases);
        let millions = |it: Cost| format!("{:.0}", it.instructions as f64 / 1e6);
        let mut parts = vec![
            self.table("Flash time, ms", true, |it| format!("{:.0}", it.flash_ms())),
            self.table("Reads / programs / erases", true, counts),
            self.table("Instructions, millions", true, millions),
            self.table("Space, memory and latency", false, counts),
        ];
        for pair in [[0, 1], [0, 4], [5, 4], [6, 1]].map(|pair| pair.map(|it| &SUBJECTS[it])) {
            let flash = self.ratio(pair, Cost::flash_ms);
            let ratios = flash.zip(self.ratio(pair, |it| it.instructions as f64));
            parts.extend(ratios.map(|((flash, rows), (cpu, _))| {
                let [ours, peer] = pair.map(|it| it.title);
                format!("{ours} against {peer}, as geometric means of {rows} rows: flash time {flash:.3}, instructions {cpu:.2}.\n")
            }));
        }
        parts.join("\n")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_figures_across_runs_and_shows_losses_and_gaps() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for (row, subject, figure) in [
            ("write-64M", 0, "0 0 9 0 1"),
            ("write-64M", 0, "0 0 2 0 800"),
            ("write-64M", 1, "0 0 1 0 100"),
            ("write-64M", 3, "fails"),
            ("read-64M", 0, "0 0 1 0 100"),
            ("read-64M", 1, "0 0 2 0 200"),
            ("copy-64M", 0, "0 0 0 0 1"),
            ("copy-64M", 1, "0 0 0 0 999"),
            ("bytes-in-one-file", 0, "4096"),
        ] {
            Figures::open(file.path()).unwrap().record(row, &SUBJECTS[subject], figure).unwrap();
        }
        let text = Figures::open(file.path()).unwrap().markdown();
        for line in [
            "`write-64M` | 4 | 2 |  | fails |",
            "file` | 4096 |",
            "2 rows: flash time 1.000, instructions 2.00.",
        ] {
            assert!(text.contains(line), "no {line:?} in\n{text}");
        }
    }
}
