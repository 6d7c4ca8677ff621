// SPDX-License-Identifier: GPL-2.0

//! The program behind `make explore` and `make mutants`.

use glintfs_model::explore::{run, Campaign, Case, Counterexample, Tally};
use glintfs_model::mutants;
use glintfs_model::spec::Violation;
use std::process::ExitCode;
use std::time::Instant;

/// With the C library's allocator, a fifth of the explorer's time goes there.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const USAGE: &str = "usage: glintfs-model explore [quick | BOUNDS] | replay CASE | mutants [NAME]";

fn main() -> ExitCode {
    let args: Vec<String> = std::env::args().skip(1).collect();
    match command(&args.iter().map(String::as_str).collect::<Vec<_>>()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::from(2)
        }
    }
}

/// Says whether all was well.
fn command(args: &[&str]) -> Result<bool, Violation> {
    match *args {
        ["explore"] => Ok(explore(&Campaign::full())),
        ["explore", "quick"] => Ok(explore(&Campaign::quick())),
        // What `make mutants` runs, which has no use for a shrunk history.
        ["verdict"] => {
            let outcome = Campaign::quick().run(&Tally::default(), |_| ());
            Ok(outcome.inspect_err(|found| println!("{found}")).is_ok())
        }
        ["explore", bounds] => {
            Ok(explore(&ron::from_str(bounds).map_err(|error| format!("bad bounds: {error}"))?))
        }
        ["mutants"] => mutants::run(""),
        ["mutants", only] => mutants::run(only),
        ["replay", case] => Ok(replay(case.parse().map_err(|error| format!("bad case: {error}"))?)),
        _ => Err(USAGE.into()),
    }
}

fn explore(campaign: &Campaign) -> bool {
    let (tally, start) = (Tally::default(), Instant::now());
    let outcome = campaign.run(&tally, |part| {
        let (seconds, states) = (start.elapsed().as_secs(), tally.distinct_states());
        println!("{seconds:>6} s {states:>9} states after {part}");
    });
    println!("{tally}");
    match outcome {
        Ok(()) => println!("No violation."),
        Err(found) => {
            println!("Shrinking a history that fails {}\n", found.failure.violation);
            println!("That can take long. As it is, the case is:\n{}\n", found.case);
            // The first panic has said where it was. Shrinking would repeat it many times.
            std::panic::set_hook(Box::new(|_| {}));
            println!("{}", found.shrink());
            return false;
        }
    }
    true
}

fn replay(case: Case) -> bool {
    let Err(failure) = run(&case, &Tally::default()) else {
        println!("No violation.");
        return true;
    };
    println!("{}", Counterexample { case, failure });
    false
}
