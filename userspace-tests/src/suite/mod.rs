//! `make test`, `make lint`, `make kunit`, `make slow` and `make soak`, on the host.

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

/// The guest tests that take long and seldom fail. `make slow` has them in place of `make test`.
const SLOW: [&str; 15] = [
    "powercut::a_hundred_cuts",
    "chips::eight_gib",
    "chips::most_pages_per_block",
    "endurance::ten_times_a_small_chip",
    "endurance::tree_of_500_files",
    "factory::written_by_glintfs_flash",
    "forged::some_damaged_images",
    "kills::four_kills",
    "memory::a_file_larger_than_memory",
    "outside::stress_briefly",
    "rig::cuts_leave_what_was_asked",
    "rig::hangs_end",
    "root::boots_writes_and_survives_a_cut",
    "shapes::types_and_sizes_of_devices",
    "space::df_holds_between_compressed_files",
];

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
    if matches!(target, "test" | "slow") {
        // A test that is asked for by name runs under either target.
        let is_due = |name| suite.only.is_some() || SLOW.contains(&name) == (target == "slow");
        let (mut scenarios, mut cases) = (crate::scenarios::quick(), crate::cases::all());
        let is_known =
            |name| scenarios.iter().any(|it| it.0 == name) || cases.iter().any(|it| it.0 == name);
        let unknown = SLOW.into_iter().find(|name| !is_known(*name));
        anyhow::ensure!(unknown.is_none(), "there is no test {unknown:?}");
        scenarios.retain(|it| is_due(it.0));
        cases.retain(|it| is_due(it.0));
        suite.part("guests", || guests.run(scenarios, cases));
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
