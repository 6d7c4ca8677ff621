//! `make xfstests`: runs a built tree of xfstests, unmodified, in a row of guests.
//!
//! The host follows the `transcript` of `check`. When a test hangs or kills the guest, that is
//! its verdict in the `results`, and a new guest takes the rest.

mod results;
mod transcript;

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use glintfs_runner::{End, Flavour, Fs, Guest, Kit, NANDSIM_2G, kernel_log, quote, repo, setting};

use results::{Results, Verdict};

const HALVES: &str = "parts=8192";
/// Room for a full chip, and for the tests.
const MEMORY_MIB: u32 = 4096;
/// `check` takes its time over each name before it starts, and again after every restart.
const TESTS_PER_GUEST: usize = 64;
const EXCLUDED: &str = include_str!("excluded.txt");

struct Campaign {
    guest: Guest,
    tree: PathBuf,
    logs: PathBuf,
    /// The guest's, as `uname -r` gives it.
    release: String,
    /// How long one test may take.
    patience: Duration,
}

pub fn run() -> Result<ExitCode> {
    let retry_failures = match setting::<String>("RESUME")?.as_deref() {
        None => None,
        Some("yes") => Some(false),
        Some("failed") => Some(true),
        Some(other) => bail!("RESUME={other}: the choices are yes and failed"),
    };
    let campaign = Campaign::from_settings()?;
    let names = campaign.list(&setting("TESTS")?.unwrap_or_else(|| "-g quick".to_owned()))?;
    let mut results = Results::open(&campaign.logs.join("verdicts"), retry_failures.is_some())?;

    let mut due = Vec::new();
    for name in &names {
        match (exclusion(name, &campaign.release), results.get(name)) {
            (Some(why), _) => results.record(name, Verdict::Excluded(why.into()))?,
            (_, None | Some(Verdict::Excluded(_))) => due.push(name.as_str()),
            (_, Some(Verdict::Failed(_))) if retry_failures == Some(true) => due.push(name),
            _ => {}
        }
    }
    println!(
        "{} tests, {} to run; logs are in {}",
        names.len(),
        due.len(),
        campaign.logs.display()
    );
    while !due.is_empty() {
        let judged = campaign.run_some(&due[..due.len().min(TESTS_PER_GUEST)], &mut results)?;
        due.retain(|name| !judged.iter().any(|it| it == name));
    }
    let (summary, good) = results.summary(&names);
    println!("\n{summary}");
    fs::write(campaign.logs.join("summary"), summary + "\n")?;
    Ok(if good { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn exclusion(name: &str, release: &str) -> Option<&'static str> {
    EXCLUDED.lines().find_map(|line| {
        let (test, why) = line.split_once(' ')?;
        let (test, only_on) = test.split_once('@').unwrap_or((test, ""));
        (test == name && release.starts_with(only_on)).then_some(why.trim())
    })
}

impl Campaign {
    fn from_settings() -> Result<Self> {
        let tree: PathBuf = setting("XFSTESTS")?.context("XFSTESTS= must name a built tree")?;
        for part in ["check", "ltp/fsstress", "tests/generic/group.list"] {
            let tree_name = tree.display();
            ensure!(tree.join(part).exists(), "{tree_name} is no built xfstests: it lacks {part}");
        }
        let fs = setting("FS")?.unwrap_or(Fs::Glintfs);
        ensure!(fs != Fs::Jffs2, "xfstests does not know JFFS2");
        let logs =
            setting("LOGS")?.unwrap_or_else(|| repo().join("build/xfstests").join(fs.name()));
        let kit = Kit::build(setting("KERNEL")?.unwrap_or(Flavour::Fast), Some(fs))?;
        let release = fs::read_to_string(kit.kernel_dir.join("include/config/kernel.release"))?;
        let guest = Guest::new(&kit.pinned(&logs)?)
            .cpus(setting("CPUS")?.unwrap_or(1))
            .memory_mib(MEMORY_MIB)
            .nandsim(&setting("NANDSIM")?.unwrap_or_else(|| format!("{NANDSIM_2G} {HALVES}")))
            .exchange(&logs);
        let patience = Duration::from_secs(setting::<u32>("TIMEOUT")?.unwrap_or(900).into());
        Ok(Self { guest, tree: tree.canonicalize()?, logs, release, patience })
    }

    fn command(&self, arguments: &str) -> String {
        let tree = quote(&self.tree.to_string_lossy());
        format!("set -f; exec userspace-tests/src/xfstests/guest.sh {tree} {arguments}")
    }

    /// Asks `check` which tests its `arguments` stand for.
    fn list(&self, arguments: &str) -> Result<Vec<String>> {
        let outcome =
            self.guest.run(&self.command(&format!("-n {arguments}")))?.expect_success()?;
        let entries = transcript::parse(&outcome.stdout);
        let names: Vec<String> = entries.iter().map(|it| it.name.into()).collect();
        let known = !names.is_empty() && !outcome.stdout.contains("unknown test");
        ensure!(known, "TESTS={arguments} names no test, or an unknown one\n{}", outcome.stdout);
        Ok(names)
    }

    /// Runs tests in one guest for as long as it lasts, and names those that it judged.
    fn run_some(&self, names: &[&str], results: &mut Results) -> Result<Vec<String>> {
        let guest = self.guest.clone().timeout(self.patience * (names.len() as u32 + 2));
        let mut running = guest.spawn(&self.command(&names.join(" ")))?;
        let (mut judged, mut begun, mut since) = (Vec::new(), 0, Instant::now());
        let hung = loop {
            let look = Instant::now() + Duration::from_secs(1);
            let alive = running.wait_until(|| Instant::now() > look)?;
            let output = fs::read(self.logs.join("stdout"))?;
            let output = String::from_utf8_lossy(&output);
            let entries = transcript::parse(&output);
            for entry in entries.iter().skip(judged.len()) {
                let Some(verdict) = entry.verdict.clone() else { break };
                results.record(entry.name, verdict)?;
                judged.push(entry.name.to_owned());
            }
            if entries.len() > begun {
                (begun, since) = (entries.len(), Instant::now());
            }
            if !alive || since.elapsed() > self.patience {
                break alive;
            }
        };

        let outcome = running.kill()?;
        let entries = transcript::parse(&outcome.stdout);
        let first =
            entries.first().with_context(|| format!("no test began\n{}", outcome.report()))?;
        let keep = |name: &str, kind, text: &str| {
            fs::write(self.logs.join(format!("{}.{kind}", name.replace('/', "-"))), text)
        };
        keep(first.name, "check.log", &outcome.stdout)?;
        keep(first.name, "kernel.log", &outcome.kernel_log)?;
        if let Some(last) = entries.get(judged.len()) {
            let log = outcome.kernel_log.rsplit("run fstests ").next().unwrap_or_default();
            let why = match (kernel_log::trouble(log).and_then(|it| it.lines().next()), hung) {
                (Some(trouble), _) => kernel_log::message(trouble).into(),
                (None, true) => format!("it did not end within {} s", self.patience.as_secs()),
                (None, false) if outcome.end == End::Died => "the guest died".into(),
                (None, false) => "check ended in this test".into(),
            };
            results.record(last.name, Verdict::Failed(why))?;
            judged.push(last.name.into());
        }
        Ok(judged)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_exclusion_can_be_for_one_release() {
        assert!(exclusion("generic/042", "7.3.8").is_some());
        assert!(exclusion("generic/633", "6.12.122").is_some());
        assert_eq!(exclusion("generic/633", "6.18.1"), None);
        assert_eq!(exclusion("generic/001", "6.12.122"), None);
    }
}
