// SPDX-License-Identifier: GPL-2.0

//! What a NAND driver's calls do to the simulated chip.

use super::faults::Target;
use super::{Operation, State, Step, Tear};
use glintfs_core::mtd::{BadBlockBound, Medium, Mtd, Quality};
use glintfs_core::units::{Geometry, Peb};
use glintfs_core::{Error, Result};
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

#[derive(Clone)]
pub(super) struct Nand(Arc<Mutex<State>>);

impl Nand {
    pub(super) fn new(state: State) -> Self {
        Self(Arc::new(Mutex::new(state)))
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn powered(&self) -> Result<MutexGuard<'_, State>> {
        Some(self.state()).filter(|state| state.powered).ok_or(Error::Device)
    }
}

impl State {
    fn change(&mut self, kind: Target, peb: Peb, operation: Operation) -> Result<()> {
        assert!(
            kind == Target::Programs || !self.called_bad.contains(&peb),
            "bad block {peb} is erased"
        );
        let struck = self.faults.strike(kind, peb);
        self.powered &= !struck.is_some_and(|(_, cuts_power)| cuts_power);
        let is_poisoned = matches!((&operation, self.faults.poison), (Operation::Program(_, _, bytes), Some(poison)) if bytes.windows(16).any(|it| it == poison));
        let failure = self.image.worn_out(peb).or(struck.map(|(tear, _)| tear));
        let failure = failure.or(is_poisoned.then_some(Tear::Scrambled));
        let is_weak = kind == Target::Programs && self.faults.weak.contains(&peb);
        self.failures[peb.index()] += u32::from(failure.is_some());
        self.apply(
            operation,
            failure.unwrap_or(if is_weak { Tear::Unreadable } else { Tear::Whole }),
        );
        match failure {
            None => Ok(()),
            Some(_) if self.powered => Err(Error::BlockFailed),
            Some(_) => Err(Error::Device),
        }
    }

    fn erase(&mut self, peb: Peb, operation: fn(Peb) -> Operation) -> Result<()> {
        self.counts.erases += 1;
        self.erases[peb.index()] += 1;
        self.change(Target::Erases, peb, operation(peb))
    }

    pub(super) fn apply(&mut self, operation: Operation, outcome: Tear) {
        self.image.apply(&operation, outcome);
        if let Some(steps) = &mut self.recording {
            steps.push(Step { operation, outcome });
        }
    }
}

impl Mtd for Nand {
    fn geometry(&self) -> Geometry {
        self.state().image.geometry()
    }

    fn read(&self, peb: Peb, offset: u32, bytes: &mut [u8]) -> Result<Quality> {
        let mut state = self.powered()?;
        let (size, len) = (u64::from(state.image.geometry().page_size), bytes.len() as u64);
        state.counts.reads += 1;
        state.counts.pages_read += (u64::from(offset) % size + len).div_ceil(size);
        state.counts.bytes_read += len;
        match state.reads_to_pass.checked_sub(1) {
            Some(left) => state.reads_to_pass = left,
            None => state.read_errors.pop().map_or(Ok(()), Err)?,
        }
        let quality = state.image.read(peb, offset, bytes)?;
        Ok(if state.always_flipping { Quality::NeedsScrubbing } else { quality })
    }

    fn program(&self, peb: Peb, offset: u32, page: &[u8]) -> Result<()> {
        let mut state = self.powered()?;
        let size = state.image.geometry().page_size;
        assert_eq!(offset % size, 0, "a program starts inside a page of block {peb}");
        state.counts.programs += 1;
        state.counts.bytes_programmed += page.len() as u64;
        state.change(Target::Programs, peb, Operation::Program(peb, offset / size, page.into()))
    }

    fn erase(&self, peb: Peb) -> Result<()> {
        self.powered()?.erase(peb, Operation::Erase)
    }

    fn unmap(&self, peb: Peb) -> Result<()> {
        let operation =
            if self.medium() == Medium::Ubi { Operation::Unmap } else { Operation::Erase };
        self.powered()?.erase(peb, operation)
    }

    fn medium(&self) -> Medium {
        if self.state().image.is_ubi {
            Medium::Ubi
        } else {
            Medium::Nand
        }
    }

    fn is_erased(&self, peb: Peb, offset: u32) -> bool {
        let state = self.state();
        state.image.looks_untouched(peb, offset / state.image.geometry().page_size)
    }

    fn is_bad(&self, peb: Peb) -> Result<bool> {
        self.powered().map(|state| state.image.is_bad(peb) || state.called_bad.contains(&peb))
    }

    fn mark_bad(&self, peb: Peb) -> Result<()> {
        let mut state = self.powered()?;
        let outcome = if state.faults.is_write_protected { Tear::Untouched } else { Tear::Whole };
        state.apply(Operation::MarkBad(peb), outcome);
        state.called_bad.insert(peb);
        Ok(())
    }

    fn bad_block_bound(&self) -> BadBlockBound {
        self.state().bad_block_bound
    }

    fn log(&self, message: fmt::Arguments<'_>) {
        self.state().log.push(message.to_string());
    }
}
