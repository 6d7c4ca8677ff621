// SPDX-License-Identifier: GPL-2.0

//! The files of `/sys/fs/glintfs/<device>/`, as text and as JSON.

use anyhow::{Context, Result};
use indicatif::HumanBytes;
use serde::Serialize;
use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::fs;
use std::path::Path;

const COUNTERS: [&str; 17] = [
    "blocks",
    "block_size",
    "bad_blocks",
    "spare_blocks",
    "erase_least",
    "erase_mean",
    "erase_most",
    "user_bytes",
    "flash_bytes",
    "flash_erases",
    "mounted_seconds",
    "collected_blocks",
    "collected_bytes",
    "wear_moves",
    "fading_reads",
    "failed_reads",
    "scrubs",
];
const DAY_SECONDS: f64 = 24.0 * 3600.0;
const LONGEST_BAR: u64 = 40;

#[derive(Serialize)]
pub struct Report {
    state: String,
    safe_sync: String,
    protection: String,
    #[serde(flatten)]
    counters: BTreeMap<&'static str, u64>,
    erase_histogram: Vec<Bucket>,
    write_amplification: Option<f64>,
    endurance: u64,
    /// Of the most-worn block.
    life_used_percent: f64,
    user_bytes_left: Option<u64>,
    days_left: Option<u64>,
}

/// So many blocks have erase counts in this range, both ends included.
#[derive(Serialize)]
struct Bucket {
    from: u64,
    to: u64,
    blocks: u64,
}

impl Bucket {
    fn parse(line: &str) -> Option<Self> {
        let mut numbers = line.split(' ').map(|it| it.parse().ok());
        Some(Self { from: numbers.next()??, to: numbers.next()??, blocks: numbers.next()?? })
    }
}

impl Report {
    pub fn read(directory: &Path, endurance: u64) -> Result<Self> {
        let path = |name| directory.join(name).display().to_string();
        let text = |name| -> Result<String> {
            let text = fs::read_to_string(directory.join(name));
            Ok(text.with_context(|| format!("cannot read {}", path(name)))?.trim_end().into())
        };
        let strange = |name| format!("cannot understand {}", path(name));
        let counter = |name| Ok((name, text(name)?.parse().with_context(|| strange(name))?));
        let counters = COUNTERS.into_iter().map(counter).collect::<Result<BTreeMap<_, u64>>>()?;
        let buckets: Option<_> = text("erase_histogram")?.lines().map(Bucket::parse).collect();

        let number = |name| counters[name] as f64;
        let (user, flash) = (number("user_bytes"), number("flash_bytes"));
        let write_amplification = (user > 0.0 && flash > 0.0).then(|| flash / user);
        // Levelling takes every good block to the limit at about the same time.
        let good_blocks = number("blocks") - number("bad_blocks");
        let erases_left = endurance.saturating_sub(counters["erase_most"]) as f64 * good_blocks;
        let flash_left = erases_left * number("block_size");
        // The first day is mostly installation, and says little of the rate to come.
        let (days, erases) = (number("mounted_seconds") / DAY_SECONDS, number("flash_erases"));
        let has_rate = days >= 1.0 && erases > 0.0;
        Ok(Self {
            state: text("state")?,
            safe_sync: text("safe_sync")?,
            protection: text("protection")?,
            erase_histogram: buckets.with_context(|| strange("erase_histogram"))?,
            write_amplification,
            endurance,
            life_used_percent: number("erase_most") * 100.0 / endurance as f64,
            user_bytes_left: write_amplification.map(|it| (flash_left / it) as u64),
            days_left: has_rate.then(|| (erases_left / erases * days) as u64),
            counters,
        })
    }

    fn safe_sync(&self) -> String {
        match (&*self.protection, &*self.safe_sync) {
            ("memory", _) => "on, in memory: against panics and resets".into(),
            ("panic write", _) => "on, by panic write: against panics".into(),
            (_, "off") => "off".into(),
            (_, why) => format!("off: {why}"),
        }
    }

    fn life_left(&self) -> String {
        let Some(bytes) = self.user_bytes_left.map(HumanBytes) else {
            return "unknown until something is written".into();
        };
        match self.days_left {
            None => format!("{bytes} of such writes"),
            Some(days @ ..730) => format!("{bytes} of such writes; {days} days at the rate so far"),
            Some(days) => {
                format!("{bytes} of such writes; {} years at the rate so far", days / 365)
            }
        }
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let n = |name| self.counters[name];
        let bytes = |name| HumanBytes(n(name));
        let (least, mean, most) = (n("erase_least"), n("erase_mean"), n("erase_most"));
        let (blocks, bad, spare) = (n("blocks"), n("bad_blocks"), n("spare_blocks"));
        let (emptied, moved) = (n("collected_blocks"), bytes("collected_bytes"));
        let (fading, failed) = (n("fading_reads"), n("failed_reads"));
        let (used, endurance) = (self.life_used_percent, self.endurance);
        let amplification = self.write_amplification.map(|it| format!("{it:.2}"));
        for (name, value) in [
            ("state", self.state.clone()),
            ("safe sync", self.safe_sync()),
            ("blocks", format!("{blocks} of {}; {bad} bad, {spare} spare", bytes("block_size"))),
            ("written by users", bytes("user_bytes").to_string()),
            ("written to flash", bytes("flash_bytes").to_string()),
            ("write amplification", amplification.unwrap_or_else(|| "unknown".into())),
            ("garbage collection", format!("{emptied} blocks emptied, {moved} moved")),
            ("reads", format!("{fading} needed much correction, {failed} failed")),
            ("blocks moved", format!("{} to scrub, {} to level", n("scrubs"), n("wear_moves"))),
            ("life used", format!("{used:.1}% of {endurance} erases")),
            ("life left", self.life_left()),
        ] {
            writeln!(f, "{name:20} {value}")?;
        }
        write!(f, "{:20} {least} to {most}, mean {mean}", "erase counts")?;
        let fullest = self.erase_histogram.iter().map(|it| it.blocks).max().unwrap_or(0).max(1);
        for Bucket { from, to, blocks } in &self.erase_histogram {
            let bar = "#".repeat((blocks * LONGEST_BAR).div_ceil(fullest) as usize);
            write!(f, "\n{from:>8} to {to:<8} {blocks:>7} {bar}")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 100 good blocks of 1 KiB, which have had a tenth of 1,000 erases in ten days.
    fn volume(changes: &[(&str, &str)]) -> tempfile::TempDir {
        let directory = tempfile::tempdir().unwrap();
        let files = [
            ("state", "ok"),
            ("safe_sync", "no panic write"),
            ("protection", "none"),
            ("blocks", "101"),
            ("bad_blocks", "1"),
            ("block_size", "1024"),
            ("erase_most", "100"),
            ("user_bytes", "5120000"),
            ("flash_bytes", "10240000"),
            ("flash_erases", "10000"),
            ("mounted_seconds", "864000"),
            ("erase_histogram", "81 90 1\n91 100 99"),
        ];
        for (name, text) in COUNTERS.map(|name| (name, "0")).iter().chain(&files).chain(changes) {
            fs::write(directory.path().join(name), format!("{text}\n")).unwrap();
        }
        directory
    }

    #[test]
    fn nine_tenths_of_the_life_are_left() {
        let report = Report::read(volume(&[]).path(), 1000).unwrap();
        let json = serde_json::to_value(&report).unwrap();
        assert_eq!(json["write_amplification"], 2.0);
        assert_eq!(json["life_used_percent"], 10.0);
        assert_eq!(json["user_bytes_left"], 9 * 5_120_000);
        assert_eq!(json["days_left"], 90);
        assert_eq!(
            (&json["bad_blocks"], &json["erase_histogram"][1]["to"]),
            (&1.into(), &100.into())
        );
        let text = report.to_string();
        assert!(text.contains("90 days") && text.contains(" 1 #\n"), "{text}");
        assert!(text.contains("off: no panic write") && json["protection"] == "none", "{text}");
    }

    #[test]
    fn claims_nothing_that_it_cannot_know() {
        let new = volume(&[("user_bytes", "0"), ("mounted_seconds", "43200")]);
        let report = Report::read(new.path(), 1000).unwrap();
        assert_eq!((report.user_bytes_left, report.days_left), (None, None));
        let spent = Report::read(volume(&[]).path(), 50).unwrap();
        assert_eq!((spent.user_bytes_left, spent.days_left), (Some(0), Some(0)));
    }

    #[test]
    fn names_a_file_that_it_cannot_understand() {
        for name in ["scrubs", "erase_histogram"] {
            let error = Report::read(volume(&[(name, "1 x")]).path(), 1).err().unwrap();
            assert!(error.to_string().ends_with(name), "{error}");
        }
    }
}
