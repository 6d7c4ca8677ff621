// SPDX-License-Identifier: GPL-2.0

//! Decides when to commit, collect or refuse. Every decision is a pure function of the
//! [`Accounts`], so it can be tested with no chip.
//!
//! Two things are kept true. First, what is stored and promised never exceeds the *room*: the bytes
//! that garbage collection is sure to make fit. Second, before each transaction enough blocks are
//! free for the transaction, a round of collection, a commit, and the recovery marker that a mount
//! writes after a power cut.
//!
//! - `costs`: what content and items cost in the worst case.
//! - `budget`: room that is promised to data which is not written yet.
//! - `dimensions`: the sizes that follow from the chip.
//! - `accounts`: the figures that decisions depend on.
//! - `victim`: which block to empty.
//! - `goal`, `steps`: what a writer wants, and what to do next.
//! - `floor`, `tight`: the free blocks and the steps of a volume that has very few.

mod accounts;
mod budget;
mod costs;
mod dimensions;
mod floor;
mod goal;
mod steps;
#[cfg(test)]
mod tests;
mod tight;
mod victim;

pub(crate) use accounts::Accounts;
pub(super) use accounts::History;
pub(super) use budget::Budget;
pub(super) use costs::{content_cost, content_that_fits, needs_cost, EMPTY_FILE};
pub use dimensions::least_capacity;
pub(crate) use dimensions::Dimensions;
pub(super) use goal::{Goal, Outcome, Progress, Step, Work};
pub(super) use steps::{
    before_collecting, collection_step, collects_at_once, commit_is_due, commit_is_due_at_unmount,
    idle_step, last_resort, next_step, while_collecting,
};
pub(super) use victim::index_victim;
