//! The program behind `make test` and the long test targets. `docs/testing.md` describes them.

#![forbid(unsafe_code)]

mod guests;
mod host;
mod kunit;
mod suite;

use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use glintfs_runner::{Arch, Flavour, Fs, repo, setting};
use userspace_tests::cases::{self, Case};
use userspace_tests::scenarios::{self, Scenario};
use userspace_tests::{injection, outside, xfstests};

use guests::Guests;
use suite::Suite;

/// The guest tests that take long and seldom fail. `make soak` has them in place of `make test`.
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

/// The usual guest tests that are in [`SLOW`], or those that are not. A test that is asked for by
/// name is among both.
fn usual_guest_tests(suite: &Suite, slow: bool) -> Result<(Vec<Scenario>, Vec<Case>)> {
    let (mut scenarios, mut cases) = (scenarios::quick(), cases::all());
    for name in SLOW {
        let is_known =
            scenarios.iter().any(|it| it.0 == name) || cases.iter().any(|it| it.0 == name);
        ensure!(is_known, "there is no test {name}");
    }
    let is_due = |name| suite.is_selective() || SLOW.contains(&name) == slow;
    scenarios.retain(|it| is_due(it.0));
    cases.retain(|it| is_due(it.0));
    Ok((scenarios, cases))
}

fn main() -> Result<ExitCode> {
    std::env::set_current_dir(repo())?;
    let target = std::env::args().nth(1).context("`make help` lists the targets")?;
    let suite = Suite::new()?;
    let fs = setting("FS")?.unwrap_or(Fs::Glintfs);
    let in_guests = |flavour: Flavour, (scenarios, cases)| {
        suite.part("guests", || {
            let flavour = setting("KERNEL")?.unwrap_or(flavour);
            Guests::new(&suite, flavour, fs)?.run(scenarios, cases)
        });
    };
    let kunit = || {
        if suite.wants("kunit::") {
            suite.part("kunit::", || kunit::run(&suite));
        }
    };
    match target.as_str() {
        "lint" => host::lint(&suite),
        "kunit" => kunit(),
        "test" => {
            // These are the same whatever the guest is.
            if Arch::chosen()? == Arch::X86_64 && setting::<String>("LINUX")?.is_none() {
                host::lint(&suite);
                if suite.wants("host::") {
                    suite.part("host::", || host::test(&suite));
                }
            } else {
                host::build_module_strictly(&suite);
            }
            kunit();
            in_guests(fs.default_flavour(), usual_guest_tests(&suite, false)?);
        }
        "soak" => {
            in_guests(fs.default_flavour(), usual_guest_tests(&suite, true)?);
            in_guests(Flavour::Fast, (scenarios::long(), Vec::new()));
        }
        "powercut" => in_guests(Flavour::Fast, (scenarios::powercut::long_scenarios(), Vec::new())),
        "boards" => {
            in_guests(Flavour::Fast, (scenarios::powercut::board::long_scenarios(), Vec::new()))
        }
        "panics" => {
            let all = [scenarios::resets::long_scenarios(), scenarios::panics::long_scenarios()];
            in_guests(Flavour::Fast, (all.concat(), Vec::new()))
        }
        "fsx" => in_guests(Flavour::Fast, (outside::long(&target), Vec::new())),
        "pjdfstest" | "stress" => {
            in_guests(fs.default_flavour(), (outside::long(&target), Vec::new()))
        }
        "xfstests" => return xfstests::run(),
        "faults" => return injection::run(),
        _ => bail!("there is no target {target}; `make help` lists them"),
    }
    suite.finish()
}
