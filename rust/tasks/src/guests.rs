//! Runs the cases and the scenarios, several guests at a time.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Instant;

use anyhow::{Result, anyhow, ensure};
use glintfs_runner::{Chip, Flavour, Fs, Guest, Kit, kernel_log, quote, setting};
use tempfile::TempDir;

use crate::suite::Suite;
use userspace_tests::cases::{self, Case};
use userspace_tests::scenarios::{Bench, Scenario};

/// Enough to pay for the boot, and few enough to share the work evenly.
const CASES_PER_GUEST: usize = 12;

enum Job<'a> {
    Scenario(Scenario),
    Cases(&'a [&'static str]),
}

pub struct Guests<'a> {
    suite: &'a Suite,
    flavour: Flavour,
    fs: Fs,
    /// Holds the guests' copies of their programs and of the module.
    scratch: TempDir,
}

impl<'a> Guests<'a> {
    pub fn new(suite: &'a Suite, flavour: Flavour, fs: Fs) -> Result<Self> {
        Ok(Self { suite, flavour, fs, scratch: TempDir::with_prefix("glintfs-tests")? })
    }

    fn program(&self) -> PathBuf {
        self.scratch.path().join("userspace-tests")
    }

    pub fn run(&self, scenarios: Vec<Scenario>, cases: Vec<Case>) -> Result<()> {
        let cases: Vec<_> = cases.iter().map(|it| it.0).filter(|it| self.suite.wants(it)).collect();
        let scenarios = scenarios.into_iter().filter(|it| self.suite.wants(it.0));
        let mut jobs: Vec<_> = scenarios.map(Job::Scenario).collect();
        // The slowest scenario starts first, and the short ones even out the end.
        let at = jobs.len().min(1);
        jobs.splice(at..at, cases.chunks(CASES_PER_GUEST).map(Job::Cases));
        if jobs.is_empty() {
            return Ok(());
        }

        let workers = setting("JOBS")?.map_or_else(std::thread::available_parallelism, Ok)?;
        let kit = Kit::build(self.flavour, Some(self.fs))?.pinned(self.scratch.path())?;
        kit.copy_program(userspace_tests::PACKAGE, &self.program())?;
        let (jobs, start) = (Mutex::new(jobs.into_iter()), Instant::now());
        let next = || jobs.lock().expect("no holder panics").next();
        std::thread::scope(|scope| {
            for _ in 0..workers.get() {
                scope.spawn(|| std::iter::from_fn(next).for_each(|job| self.run_job(&kit, job)));
            }
        });
        println!("The guest tests took {} s.", start.elapsed().as_secs());
        Ok(())
    }

    fn run_job(&self, kit: &Kit, job: Job) {
        match job {
            Job::Scenario((name, scenario)) => self.suite.test(name, || {
                let exchange = self.suite.logs.join(name.replace("::", "-"));
                if exchange.exists() {
                    fs::remove_dir_all(&exchange)?;
                }
                scenario(&Bench { kit, program: &self.program(), exchange: &exchange })
            }),
            Job::Cases(mut names) => self.suite.part(names[0], || {
                while !names.is_empty() {
                    names = &names[self.run_cases(kit, names)?..];
                }
                Ok(())
            }),
        }
    }

    /// Runs cases in one guest, and says how many it judged. After trouble in the kernel the rest
    /// need a new guest.
    fn run_cases(&self, kit: &Kit, names: &[&str]) -> Result<usize> {
        let (chips, exchange) = (Chip::temporaries(&cases::CHIPS)?, TempDir::new()?);
        let guest = chips.iter().fold(Guest::new(kit), Guest::chip);
        // A second emulated CPU doubles the cost on a busy host, so only cases with threads get one.
        let has_threads = |name: &&str| name.contains("parallel") || name.contains("beside");
        let cpus = if names.iter().any(has_threads) { 2 } else { 1 };
        let guest = guest.cpus(cpus).exchange(exchange.path()).timeout(cases::TIMEOUT * 5);
        let outcome = guest.run(&format!(
            r#"umask 022; for name in {}; do
                echo "case $name" >/dev/kmsg; SECONDS=0
                {} case $name >$EXCHANGE/$name.output 2>&1
                echo $? $SECONDS >$EXCHANGE/$name.status
            done"#,
            names.join(" "),
            quote(&self.program().to_string_lossy()),
        ))?;

        let logs: Vec<_> = outcome.kernel_log.split("] case ").collect();
        let booted = logs.len() > 1 && kernel_log::trouble(logs[0]).is_none();
        ensure!(booted, "the guest did not get to its cases\n{}", outcome.report());
        for (judged, (name, log)) in (1..).zip(names.iter().zip(&logs[1..])) {
            if !self.judge(name, log, exchange.path())? {
                return Ok(judged);
            }
        }
        Ok(logs.len() - 1)
    }

    /// Records a case's result, and says whether the kernel was still well after it.
    fn judge(&self, name: &str, log: &str, exchange: &Path) -> Result<bool> {
        let read = |kind| {
            let bytes = fs::read(exchange.join(format!("{name}.{kind}"))).unwrap_or_default();
            String::from_utf8_lossy(&bytes).into_owned()
        };
        let (output, status, trouble) = (read("output"), read("status"), kernel_log::trouble(log));
        fs::write(
            self.suite.logs.join(name.replace("::", "-") + ".log"),
            format!("{log}\n{output}"),
        )?;
        let (code, seconds) = status.trim().split_once(' ').unzip();
        let head = |text: &str, lines| text.lines().take(lines).collect::<Vec<_>>().join("\n");
        let result = match (trouble, code) {
            (Some(trouble), _) => Err(anyhow!("{}\n{}", head(&output, 20), head(trouble, 70))),
            (None, Some("0")) => Ok(()),
            (None, Some(code)) => Err(anyhow!("status {code}: {}", head(output.trim(), 20))),
            (None, None) => Err(anyhow!("the guest ended in this case\n{}", head(&output, 20))),
        };
        self.suite.record(
            name,
            &seconds.map(|it| format!(" ({it} s)")).unwrap_or_default(),
            result,
        );
        Ok(trouble.is_none())
    }
}
