//! The tests that need a kernel, and the program behind `make test`.
//!
//! On the host, [`suite`] runs the lints, the host tests and the guests. In a guest, this same
//! program runs one of the [`cases`], or one step of the [`scenarios`].

#![forbid(unsafe_code)]

/// Lists functions, each with its path as its name.
macro_rules! named {
    ($($function:path),* $(,)?) => {
        vec![$(($crate::name_of(&$function), $function as _)),*]
    };
}

mod bench;
mod cases;
mod injection;
mod outside;
mod scenarios;
mod snapshot;
mod suite;
mod support;
mod testnand;
mod volume;
mod xfstests;

use std::process::ExitCode;

use anyhow::{Result, bail};

/// The module and the name of a function, as in `files::truncate`.
fn name_of<F>(_: &F) -> &'static str {
    let path = std::any::type_name::<F>();
    path.rmatch_indices("::").nth(1).map_or(path, |(at, _)| &path[at + 2..])
}

fn main() -> Result<ExitCode> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let args: Vec<&str> = args.iter().map(String::as_str).collect();
    match args[..] {
        [target @ ("test" | "lint" | "kunit" | "slow" | "soak" | "powercut")] => {
            return suite::run(target);
        }
        [target @ ("panics" | "pjdfstest" | "fsx" | "stress")] => return suite::run(target),
        ["xfstests"] => return xfstests::run(),
        ["faults"] => return injection::run(),
        ["bench"] => return bench::run(),
        // These erase whatever is on mtd0.
        ["case" | "step" | "measure", ..] if !support::in_guest() => {
            bail!("that runs only in a test guest")
        }
        ["case", name] => cases::run(name)?,
        ["step", name, ref args @ ..] => scenarios::run_step(name, args)?,
        ["measure", row, options] => bench::measure(row, options)?,
        _ => bail!("usage: userspace-tests TARGET; `make help` lists the targets"),
    }
    Ok(ExitCode::SUCCESS)
}
