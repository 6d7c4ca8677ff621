// SPDX-License-Identifier: GPL-2.0

//! The crash explorer: runs histories on the real tower, cuts the power at every program and erase
//! with every outcome, and has the specification judge what is left.
//!
//! - `case`, `start`: a history, and the volume that it starts from.
//! - `families`, `campaign`: which histories, and how many.
//! - `history`: running one.
//! - `instants`: panics in the middle of it.
//! - `resets`: what can become of a region of memory.
//! - `space`: whether a call had cause for `ENOSPC`.
//! - `recovery`, `weather`: what must hold after a cut, and what the chip does meanwhile.
//! - `shrink`, `tally`: what comes out.

mod campaign;
mod case;
mod families;
mod history;
mod instants;
mod neighbours;
mod recovery;
mod resets;
mod shrink;
mod space;
mod start;
mod tally;
mod weather;

pub use campaign::Campaign;
pub use case::{Case, Chore, Event};
pub use history::{run, Failure};
pub use recovery::{for_each_cut, fsck, recover, Recovery};
pub use shrink::Counterexample;
pub use start::{Age, Start};
pub use tally::{Count, Tally};

use crate::spec::Violation;
use std::panic::{catch_unwind, AssertUnwindSafe};

/// Runs `work`, and puts `place` before its violation. A panic is one too: the chip panics when a
/// rule of NAND is broken, and a panic of the core would be a kernel `BUG`.
fn during<T>(
    place: impl FnOnce() -> String,
    work: impl FnOnce() -> Result<T, Violation>,
) -> Result<T, Violation> {
    let result = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or_else(|| panic.downcast_ref::<&str>().copied());
        Err(format!("panic: {}", text.unwrap_or_default()).into())
    });
    result.map_err(|violation| format!("{}\n    {violation}", place()).trim_start().into())
}
