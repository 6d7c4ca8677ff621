// SPDX-License-Identifier: GPL-2.0

//! Options that are given more than once, as wrappers such as `mkfs -t` and build systems do.
//!
//! A repeat that changes nothing is accepted. Two different values for an option that takes one are
//! refused, since one of them would be ignored.

use clap::error::ErrorKind;
use clap::{Arg, ArgAction, ArgMatches, Command, Error};
use std::ffi::OsString;

fn takes_one_value(arg: &Arg) -> bool {
    !arg.is_positional() && matches!(arg.get_action(), ArgAction::Set)
}

/// The same command, which keeps every value of every option.
fn keeping_all(command: Command) -> Command {
    let keep = |arg: Arg| if takes_one_value(&arg) { arg.action(ArgAction::Append) } else { arg };
    command.args_override_self(true).mut_args(keep).mut_subcommands(keeping_all)
}

fn refuse_conflicts(command: &Command, matches: &ArgMatches) -> Result<(), Error> {
    for arg in command.get_arguments().filter(|arg| takes_one_value(arg)) {
        let mut values = matches.get_raw(arg.get_id().as_str()).into_iter().flatten();
        let Some(first) = values.next() else { continue };
        if let Some(other) = values.find(|value| *value != first) {
            let name = arg.get_long().map(|long| format!("--{long}"));
            let name =
                name.or(arg.get_short().map(|short| format!("-{short}"))).unwrap_or_default();
            let message = format!("{name} takes one value, and is given {first:?} and {other:?}\n");
            return Err(Error::raw(ErrorKind::ArgumentConflict, message));
        }
    }
    let chosen = matches.subcommand();
    let chosen = chosen.and_then(|(name, matches)| Some((command.find_subcommand(name)?, matches)));
    chosen.map_or(Ok(()), |(command, matches)| refuse_conflicts(command, matches))
}

/// Parses a command line.
pub fn matches(command: Command, args: &[OsString]) -> Result<ArgMatches, Error> {
    let matches = keeping_all(command.clone()).try_get_matches_from(args)?;
    refuse_conflicts(&command, &matches).map(|()| matches)
}
