// SPDX-License-Identifier: GPL-2.0

//! What makes programs and erases fail during one boot.

use super::Tear;
use glintfs_core::units::Peb;
use std::collections::{BTreeMap, BTreeSet};

/// Which operations a fault counts and strikes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Target {
    Programs,
    Erases,
    Both,
}

/// After so many operations, so many fail.
pub(super) struct Planned {
    pub(super) target: Target,
    pub(super) after: u64,
    pub(super) length: u64,
    pub(super) tear: Tear,
    pub(super) cuts_power: bool,
}

#[derive(Default)]
pub(super) struct Faults {
    pub(super) planned: Vec<Planned>,
    pub(super) is_write_protected: bool,
    /// Blocks in which one operation in so many fails, and how many they have had.
    pub(super) flaky: BTreeMap<Peb, (u64, u64)>,
    /// Blocks that take a program with no error, and keep nothing.
    pub(super) weak: BTreeSet<Peb>,
    /// Programs with these bytes in them fail, as on a marginal bus.
    pub(super) poison: Option<[u8; 16]>,
}

impl Faults {
    /// Counts an operation. If it fails, says what it leaves and whether the power is cut.
    pub(super) fn strike(&mut self, kind: Target, peb: Peb) -> Option<(Tear, bool)> {
        let mut failure = self.is_write_protected.then_some((Tear::Untouched, false));
        if let Some((period, count)) = self.flaky.get_mut(&peb) {
            *count += 1;
            failure = failure.or(count.is_multiple_of(*period).then_some((Tear::Scrambled, false)));
        }
        self.planned.retain_mut(|fault| {
            if fault.target != kind && fault.target != Target::Both {
                return true;
            }
            if fault.after > 0 {
                fault.after -= 1;
                return true;
            }
            let is_cut = fault.cuts_power || failure.is_some_and(|(_, is_cut)| is_cut);
            failure = Some((fault.tear, is_cut));
            fault.length -= 1;
            fault.length > 0
        });
        failure
    }
}
