// SPDX-License-Identifier: GPL-2.0

//! One history to explore, in a form that can be printed and read back.

use super::Start;
use crate::chip::Tear;
use crate::spec::{Call, Contract};
use serde::{Deserialize, Serialize};
use std::fmt;
use std::str::FromStr;

/// What the kernel does without being asked. None of it promises anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Chore {
    /// Drops clean pages and index nodes.
    Reclaim,
    /// Writes back the inodes, without their pages.
    WriteInodes,
    /// Flushes the rewrites that are open, as if for too long.
    Expire,
    /// Commits.
    Commit,
    /// Collects one block.
    Collect,
    /// Lets time pass, and the background thread take a few steps.
    Idle,
}

/// One thing that happens.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Event {
    /// A program makes a call.
    Call(Call),
    /// The kernel does a chore.
    Chore(Chore),
    /// The volume is unmounted cleanly and mounted again.
    Remount,
    /// It turns out that the power failed in this flash operation, counted round and round, of the
    /// last event that had any. The history goes on from there with a new mount.
    Crash(usize, Tear),
    /// The kernel panics. If a step is given, counted round and round, the power fails in that one
    /// of safe sync; with a region, the board is instead reset in that one of the last event that
    /// had any. The history goes on with a new mount.
    Panic(Option<(usize, Tear)>),
    /// After this many more programs and erases, one fails.
    FailFlash(u64, Tear),
    /// After this many more programs and erases, so many fail in a row.
    FailBurst(u64, u64, Tear),
    /// From this block on, so many fail every program and erase for good.
    WearOut(u32, u32, Tear),
    /// As `Remount`, and in that boot the driver calls so many blocks bad, from this one on.
    CallBad(u32, u32),
    /// As `Remount`, and in between the chip is dumped, and restored with its blank pages.
    Restore,
    /// As `Remount`, and in between the partition gets so many more blocks. If it says so, they
    /// hold a copy of its first ones.
    Grow(u32, bool),
    /// As `Remount`, and in between the volume and then its partition lose so many blocks.
    Shrink(u32),
    /// The history goes on in the merged view of an overlay, whose lower layer it has just made.
    MountOverlay,
    /// From now on each store is made by direct I/O, to a page that it has pinned.
    PinPages,
    /// The volume is given a secret of its own.
    OwnSecret,
    /// After this many allocations of the next event, one fails.
    FailAllocation(u64),
}

/// A history, and where to cut the power in it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Case {
    /// Whether it runs on the Cache or on bare FFS.
    pub contract: Contract,
    /// The volume before it.
    pub start: Start,
    /// What happens. A call that is unfit when its turn comes has to fail and change nothing.
    pub events: Vec<Event>,
    /// The first event in which to cut.
    pub cut_from: usize,
    /// After one in this many cuts, every step of the recovery is cut too. 0 is for none.
    pub recoveries: u64,
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&ron::to_string(self).map_err(|_| fmt::Error)?)
    }
}

impl FromStr for Case {
    type Err = ron::error::SpannedError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        ron::from_str(text)
    }
}
