//! `make test`, `make lint`, `make kunit` and `make soak`, on the host.

mod guests;
mod host;
mod kunit;

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Mutex;
use std::time::Instant;

use anyhow::{Context, Result};
use glintfs_runner::{Arch, Flavour, Fs, repo};

/// A variable of make's.
fn setting(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// Which tests to run, and how they went.
struct Suite {
    only: Option<String>,
    logs: PathBuf,
    passed: Mutex<usize>,
    failed: Mutex<Vec<String>>,
}

impl Suite {
    fn wants(&self, name: &str) -> bool {
        self.only.as_ref().is_none_or(|only| only.split(',').any(|part| name.contains(part)))
    }

    fn record(&self, name: &str, note: &str, result: Result<()>) {
        match result {
            Ok(()) => {
                println!("ok      {name}{note}");
                self.add_passed(1);
            }
            Err(error) => {
                println!(
                    "FAILED  {name}{note}\n    {}",
                    format!("{error:#}").replace('\n', "\n    ")
                );
                self.failed.lock().expect("no holder panics").push(name.into());
            }
        }
    }

    fn add_passed(&self, count: usize) {
        *self.passed.lock().expect("no holder panics") += count;
    }

    /// Runs one test if it is wanted.
    fn test(&self, name: &str, test: impl FnOnce() -> Result<()>) {
        if self.wants(name) {
            let start = Instant::now();
            let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(test));
            let result = result.ok().context("an assertion failed; see above").flatten();
            self.record(name, &format!(" ({} s)", start.elapsed().as_secs()), result);
        }
    }

    /// Runs a part that records its own tests. If it cannot finish, that is one more failure.
    fn part(&self, name: &str, part: impl FnOnce() -> Result<()>) {
        if let Err(error) = part() {
            self.record(name, "", Err(error));
        }
    }

    fn finish(self) -> Result<ExitCode> {
        let (passed, failed) = (self.passed.into_inner()?, self.failed.into_inner()?);
        if !failed.is_empty() {
            println!(
                "\nFailed (logs are in {}):\n    {}",
                self.logs.display(),
                failed.join("\n    ")
            );
        } else if passed == 0 {
            println!("No test matches ONLY.");
        }
        println!("{passed} passed, {} failed", failed.len());
        Ok(if failed.is_empty() && passed > 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}

pub fn run(target: &str) -> Result<ExitCode> {
    std::env::set_current_dir(repo())?;
    let logs = repo().join("build/logs");
    fs::create_dir_all(&logs)?;
    let suite =
        Suite { only: setting("ONLY"), logs, passed: Mutex::default(), failed: Mutex::default() };
    let fs = setting("FS").map_or(Ok(Fs::Glintfs), |name| name.parse())?;
    let usual = if matches!(target, "soak" | "fsx" | "powercut" | "panics") {
        Flavour::Fast
    } else {
        fs.default_flavour()
    };
    let flavour = setting("KERNEL").map_or(Ok(usual), |name| name.parse())?;
    let guests = guests::Guests::new(&suite, flavour, fs)?;

    // These are the same whatever the guest is.
    let is_native = Arch::chosen()? == Arch::X86_64;
    if target == "lint" || target == "test" && is_native {
        host::lint(&suite);
    }
    if target == "test" && is_native && suite.wants("host::") {
        suite.part("host::", || host::test(&suite));
    }
    if matches!(target, "test" | "kunit") && suite.wants("kunit::") {
        suite.part("kunit::", || kunit::run(&suite));
    }
    if target == "test" {
        suite.part("guests", || guests.run(crate::scenarios::quick(), crate::cases::all()));
    }
    if target == "soak" {
        suite.part("guests", || guests.run(crate::scenarios::long(), Vec::new()));
    }
    if target == "powercut" {
        let scenarios = crate::scenarios::powercut::long_scenarios();
        suite.part("guests", || guests.run(scenarios, Vec::new()));
    }
    if target == "panics" {
        suite.part("guests", || guests.run(crate::scenarios::panics::long_scenarios(), Vec::new()));
    }
    suite.part("guests", || guests.run(crate::outside::long(target), Vec::new()));
    suite.finish()
}
