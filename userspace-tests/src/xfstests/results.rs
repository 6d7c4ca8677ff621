//! The verdicts so far, in a file that a later run can resume from.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// In so many seconds.
    Passed(u32),
    Failed(String),
    NotRun(String),
    Excluded(String),
}

impl Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Passed(seconds) => write!(f, "passed: {seconds} s"),
            Self::Failed(why) => write!(f, "FAILED: {why}"),
            Self::NotRun(why) => write!(f, "not run: {why}"),
            Self::Excluded(why) => write!(f, "excluded: {why}"),
        }
    }
}

fn parse(line: &str) -> Option<(String, Verdict)> {
    let (name, verdict) = line.split_once(' ')?;
    let verdict = match verdict.split_once(": ")? {
        ("passed", time) => Verdict::Passed(time.strip_suffix(" s")?.parse().ok()?),
        ("FAILED", why) => Verdict::Failed(why.into()),
        ("not run", why) => Verdict::NotRun(why.into()),
        ("excluded", why) => Verdict::Excluded(why.into()),
        _ => return None,
    };
    Some((name.into(), verdict))
}

/// The file has a line for each verdict, and the last one on a test counts.
pub struct Results {
    file: File,
    verdicts: BTreeMap<String, Verdict>,
}

impl Results {
    pub fn open(path: &Path, resume: bool) -> Result<Self> {
        let context = || format!("cannot use {}", path.display());
        let file = File::options().create(true).append(true).open(path).with_context(context)?;
        if !resume {
            file.set_len(0)?;
        }
        let text = fs::read_to_string(path).with_context(context)?;
        Ok(Self { file, verdicts: text.lines().filter_map(parse).collect() })
    }

    pub fn get(&self, name: &str) -> Option<&Verdict> {
        self.verdicts.get(name)
    }

    pub fn record(&mut self, name: &str, verdict: Verdict) -> Result<()> {
        let line = format!("{name} {verdict}\n");
        print!("{line}");
        self.verdicts.insert(name.into(), verdict);
        Ok(self.file.write_all(line.as_bytes())?)
    }

    /// The closing report on these tests, and whether some passed and none failed.
    pub fn summary(&self, names: &[String]) -> (String, bool) {
        let (mut passed, mut failed, mut excluded) = (0, Vec::new(), Vec::new());
        let mut reasons = BTreeMap::<&str, usize>::new();
        for name in names {
            match self.get(name) {
                Some(Verdict::Passed(_)) => passed += 1,
                Some(Verdict::NotRun(why)) => *reasons.entry(why).or_default() += 1,
                Some(Verdict::Excluded(why)) => excluded.push(format!("  {name}  {why}\n")),
                Some(Verdict::Failed(why)) => failed.push(format!("  {name}  {why}\n")),
                None => failed.push(format!("  {name}  no verdict\n")),
            }
        }
        let not_run: usize = reasons.values().sum();
        let mut reasons = Vec::from_iter(reasons);
        reasons.sort_by_key(|&(_, count)| Reverse(count));
        let reasons: Vec<_> = reasons.iter().map(|(why, n)| format!("{n:5}  {why}\n")).collect();

        let mut text = String::new();
        for (title, lines) in [("Not run", &reasons), ("Excluded", &excluded), ("Failed", &failed)]
        {
            if !lines.is_empty() {
                text += &format!("{title}:\n{}", lines.concat());
            }
        }
        let (failed, excluded) = (failed.len(), excluded.len());
        text +=
            &format!("{passed} passed, {failed} failed, {not_run} not run, {excluded} excluded");
        (text, failed == 0 && passed > 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn resumes_with_the_last_verdicts_and_counts_them() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut results = Results::open(file.path(), false).unwrap();
        for (name, verdict) in [
            ("a", Verdict::Failed("hang".into())),
            ("a", Verdict::Passed(3)),
            ("b", Verdict::NotRun("no: quota".into())),
            ("c", Verdict::NotRun("no: quota".into())),
            ("d", Verdict::Excluded("slow".into())),
        ] {
            results.record(name, verdict).unwrap();
        }
        let names = ["a", "b", "c", "d", "e"].map(String::from);
        let resumed = Results::open(file.path(), true).unwrap();
        let expected = "Not run:\n    2  no: quota\nExcluded:\n  d  slow\n\
            1 passed, 0 failed, 2 not run, 1 excluded";
        assert_eq!(resumed.summary(&names[..4]), (expected.into(), true));
        assert!(!resumed.summary(&names).1, "a test with no verdict is a failure");
        assert_eq!(Results::open(file.path(), false).unwrap().get("a"), None);
    }
}
