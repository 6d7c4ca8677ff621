// SPDX-License-Identifier: GPL-2.0

//! Runs one history, and cuts the power at every step of it.
//!
//! The history runs once, and the chip records what each event does. Each cut is made in a copy.
//! On a volume with safe sync, the kernel also panics at every instant, and must lose nothing.
//! With a region of memory, the same goes for a bare reset in each write to flash or to the region.

use super::instants::Instants;
use super::recovery::{
    for_each_allocation_failure, for_each_cut, for_each_flash_failure, fsck, recover,
};
use super::resets::{self, check_stale, check_wiped};
use super::space::{ample_for, Account};
use super::tally::{Count, Tally};
use super::weather::check_retirements;
use super::{during, Age, Case, Chore, Event};
use crate::chip::{Chip, Image, Step, Tear};
use crate::control;
use crate::machine::{observe, rehearse_panic, Bare, Cached, Machine, Tower};
use crate::spec::{Call, Contract, Errno, Reply, Snapshot, Spec, Violation};
use glintfs_core::format::Features;
use glintfs_core::units::Peb;
use glintfs_core::{Afs, Error, Mtd};

/// Longer than any delay of the background thread.
const IDLE_MS: u64 = 60_000;
/// Open rewrites leave room in the reserve for their own next write, and for someone else's.
const PAGES_FOR_TWO_WRITES: usize = 4;
const IDLE_STEPS: usize = 3;
/// Of the recoveries that are cut, one in this many also has each allocation fail.
const STARVED_RECOVERIES: u64 = 32;

/// A violation, and the event that showed it.
#[derive(Debug)]
pub struct Failure {
    /// Its index. One past the last event stands for the look that is taken at the end.
    pub event: usize,
    /// What went wrong.
    pub violation: Violation,
}

/// Explores a case, and says whether every fault that it injects came to pass.
pub fn run(case: &Case, tally: &Tally) -> Result<bool, Failure> {
    match case.contract {
        Contract::Cached => run_on::<Cached>(case, tally),
        Contract::Ordered => run_on::<Bare>(case, tally),
    }
}

fn run_on<T: Tower>(case: &Case, tally: &Tally) -> Result<bool, Failure> {
    let mut at = 0;
    let result = during(String::new, || {
        let mut history = History::<T>::begin(case, tally, case.start.image()?.into())?;
        let total = history.machine.tower.volume().usage().total;
        for event in &case.events {
            history.cutting = at >= case.cut_from;
            during(|| format!("in {event:?}"), || history.play(event))?;
            at += 1;
        }
        if case.start.0 == Age::Clustered && history.machine.tower.volume().usage().total < total {
            return Err("it shrank, with no more bad blocks than its chip may have".into());
        }
        during(|| "at the end".into(), || history.end())
    });
    control::cancel_allocation_failure();
    control::observe_instants(None);
    result.map_err(|violation| Failure { event: at, violation })
}

struct History<'a, T> {
    case: &'a Case,
    tally: &'a Tally,
    chip: Chip,
    /// The chip before this mount.
    dump: Image,
    machine: Machine<T>,
    spec: Spec,
    account: Account,
    cutting: bool,
    /// The Cache, if its safe sync is on, and the instants of the last event.
    armed: Option<Cached>,
    instants: Instants,
    /// The last image that was recovered, and what it showed.
    last_seen: Option<(u64, Snapshot)>,
    /// The last event that changed the chip: what it found, what it did, and what was promised.
    last_change: Option<(Image, Vec<Step>, Spec)>,
    allocations_left: Option<u64>,
    faults_missed: bool,
}

impl<'a, T: Tower> History<'a, T> {
    fn begin(case: &'a Case, tally: &'a Tally, chip: Chip) -> Result<Self, Violation> {
        let (dump, volume) = (chip.snapshot(), case.start.mount(&chip, true)?);
        let spec = Spec::resume(T::CONTRACT, &observe(&volume)?);
        let (tower, unarmed) = (T::on(volume)?, chip.record());
        let armed = tower.arm()?;
        let arming = Some((unarmed, chip.take_recording(), spec.clone()));
        Ok(Self {
            armed,
            dump,
            instants: Instants::default(),
            case,
            tally,
            chip,
            machine: Machine::new(tower),
            spec,
            account: Account::default(),
            cutting: false,
            last_seen: None,
            last_change: arming.filter(|_| case.start.has_region()),
            allocations_left: None,
            faults_missed: false,
        })
    }

    fn play(&mut self, event: &Event) -> Result<(), Violation> {
        self.account.note(event);
        match *event {
            Event::Call(ref call) => self.call(call)?,
            Event::Chore(chore) => self.chore(chore)?,
            Event::Remount => self.remount(|_| ())?,
            Event::Grow(more, has_copy) => self.grow(more, has_copy)?,
            Event::Shrink(fewer) => self.shrink(fewer)?,
            Event::MountOverlay => self.mount_overlay()?,
            Event::PinPages => self.machine.pins_pages = true,
            Event::Restore => self.remount(|chip| chip.alter(Image::program_blank_pages))?,
            Event::CallBad(first, count) => self.remount(|chip| {
                blocks_from(chip, first, count).for_each(|peb| chip.call_bad(peb));
            })?,
            Event::WearOut(first, count, tear) => {
                blocks_from(&self.chip, first, count).for_each(|peb| self.chip.wear_out(peb, tear));
            }
            Event::FailBurst(after, length, tear) => {
                self.chip.fail_burst_after(after, length, tear)
            }
            Event::OwnSecret => self.enable(Features::OWN_SECRET)?,
            Event::Crash(step, tear) => self.crash(step, tear, false)?,
            Event::Panic(cut) => self.panic(cut)?,
            Event::FailFlash(after, tear) => self.chip.fail_change_after(after, tear),
            Event::FailAllocation(after) => self.allocations_left = Some(after),
        }
        Ok(())
    }

    fn end(&mut self) -> Result<bool, Violation> {
        let faults_missed = self.chip.cancel_faults() || self.faults_missed;
        self.spec.shows(&observe(&self.machine.tower)?)?;
        // A file's own pages hide what it would borrow or read in their place.
        self.machine.tower.reclaim();
        during(|| "after reclaim".into(), || self.spec.shows(&observe(&self.machine.tower)?))?;
        fsck(self.machine.tower.volume())?;
        // The overlay of these histories has no whiteouts.
        if !self.case.events.contains(&Event::MountOverlay) {
            self.delete_files()?;
            // For its check that the region is wiped.
            if self.case.start.has_region() {
                self.unmount()?;
            }
        }
        Ok(!faults_missed)
    }

    /// Lost space shows best on a volume that holds little.
    fn delete_files(&mut self) -> Result<(), Violation> {
        (self.cutting, self.allocations_left) = (false, None);
        let files = self.spec.names().filter(|name| self.spec.size(name).is_some());
        let calls = Vec::from_iter(files.cloned().map(Call::Unlink).chain([Call::Sync]));
        calls.iter().try_for_each(|call| self.call(call))?;
        self.available().map(drop)
    }

    /// What `df` shows, unless that is too little to believe.
    fn available(&self) -> Result<u64, Violation> {
        let shown = self.machine.tower.volume().usage().available;
        match self.account.surely_left(self.case.start, &self.spec) {
            left if shown < left => {
                Err(format!("df shows {shown} bytes, and {left} are left").into())
            }
            _ => Ok(shown),
        }
    }

    fn call(&mut self, call: &Call) -> Result<(), Violation> {
        let (clock, flushes) = (self.spec.clock() + 1, self.machine.tower.forced_flushes());
        let available = self.available()?;
        let (reply, starved, before) = self.watch(|machine| machine.call(call, clock));
        let (mut reply, flushed) = (reply?, self.machine.tower.forced_flushes() != flushes);
        if starved {
            self.account.note_starved(call);
        }
        let lacked_space = match reply {
            Reply::Failed(Errno::NoMemory) if !starved => return Err("ENOMEM for no reason".into()),
            Reply::Failed(Errno::NoSpace) => true,
            Reply::Short(_) => !starved,
            _ => false,
        };
        // The registry's throttle flushes too.
        if (lacked_space || (flushed && self.armed.is_none())) && available >= ample_for(call) {
            return Err(format!("it lacked space with {available} bytes available").into());
        }
        self.tally.add(Count::NoSpace, lacked_space.into());
        if matches!(reply, Reply::Failed(_))
            && self.spec.predict(call) == Reply::Failed(Errno::Unfit)
        {
            self.tally.add(Count::Unfit, 1);
            reply = Reply::Failed(Errno::Unfit);
        }
        if flushed && available < ample_for(call) {
            self.spec.expose_for_space(call);
        }
        self.mind_reserve(call);
        let mut rescued = self.rescued();
        self.spec.follow(call, &reply)?;
        if let Some(spec) = &mut rescued {
            spec.expose_unfinished_clone(call);
            spec.follow(call, &reply)?;
            spec.expose_to_rescue();
        }
        if flushed && available < ample_for(call) {
            self.spec.expose_for_space(call);
        }
        self.cut_since(before, rescued, Some(call))?;
        if reply == Reply::Done {
            self.spec.acknowledge(call, clock);
        }
        if self.cutting {
            self.tally.add(Count::Calls, 1);
            during(|| "once it has returned".into(), || self.stop_now())?;
        }
        Ok(())
    }

    /// Notes if the open rewrites may not fit in safe sync's reserve, before or after a call. It
    /// cannot save a copy-up either, which has no name before its close.
    fn mind_reserve(&mut self, call: &Call) {
        let Some(tower) = &self.armed else { return };
        let mut after = self.spec.clone();
        after.start(call);
        let held = self.spec.reserve_for_rewrites().max(after.reserve_for_rewrites());
        let is_crowded = held + PAGES_FOR_TWO_WRITES > tower.cache().registry().capacity();
        if is_crowded || self.machine.is_in_copy_up() {
            self.spec.overflow_reserve();
        }
    }

    /// What a panic must leave if safe sync is on, or with a region a bare reset.
    fn rescued(&self) -> Option<Spec> {
        let mut spec = self.armed.as_ref().map(|_| self.spec.clone())?;
        match self.case.start.has_region() {
            true => spec.rescue_all_but_stores(),
            false => spec.rescue(),
        }
        Some(spec)
    }

    /// Judges what a reset leaves, with the region whole, decayed and gone.
    fn judge_reset(
        &mut self,
        image: Image,
        rescued: &Spec,
        call: Option<&Call>,
    ) -> Result<(), Violation> {
        let mut spec = self.spec.clone();
        self.judge(image.clone(), rescued, Count::Resets)?;
        during(
            || "and a power cut".into(),
            || self.judge(resets::cold(image.clone()), &spec, Count::Cuts),
        )?;
        call.inspect(|call| spec.expose_unfinished_clone(call));
        spec.expose_to_rescue();
        during(|| "and decay".into(), || self.judge(resets::decayed(image), &spec, Count::Decays))
    }

    /// Judges a reset now, a stale region, and a panic, which saves stores through mappings too.
    fn reset_now(&mut self, tower: &Cached, rescued: &Spec) -> Result<(), Violation> {
        let (image, mut spec) = (self.chip.snapshot(), self.spec.clone());
        self.judge_reset(image.clone(), rescued, None)?;
        check_stale(self.case.start, &image, &self.dump)?;
        self.tally.add(Count::Stale, 1);
        rehearse_panic(tower, None);
        spec.rescue();
        during(|| "after a panic".into(), || self.judge(self.chip.snapshot(), &spec, Count::Panics))
    }

    /// Judges a cut now; and a panic, also with a cut in each of its steps or with one that fails.
    fn stop_now(&mut self) -> Result<(), Violation> {
        let (image, spec) = (self.chip.snapshot(), self.spec.clone());
        let armed = self.armed.clone().zip(self.rescued());
        if let Some((tower, rescued)) = armed.as_ref().filter(|_| self.case.start.has_region()) {
            return self.reset_now(tower, rescued);
        }
        self.judge(image.clone(), &spec, Count::Cuts)?;
        let Some((tower, rescued)) = armed else { return Ok(()) };
        // A cut may come just after the rescue, which shows an open rewrite as it is.
        let mut spec = spec;
        spec.expose_to_rescue();
        let (steps, _) = rehearse_panic(&tower, None);
        self.judge(image.clone().after(&steps), &rescued, Count::Panics)?;
        // The steps between the first and the last two differ only in how much is dropped.
        let inner = steps.len().saturating_sub(2).max(1).min(steps.len());
        let mut cut = |image| self.judge(image, &spec, Count::RescueCuts);
        for_each_cut(image.clone(), &steps[..inner.min(1)], &mut cut)?;
        for_each_cut(image.clone().after(&steps[..inner]), &steps[inner..], &mut cut)?;
        let failing = (image.fingerprint() as usize).checked_rem(steps.len());
        // The reserve has a block to spare, so one failed program is no excuse to lose anything.
        let (steps, _) = rehearse_panic(&tower, failing);
        let place = || format!("after step {failing:?} of safe sync failed");
        during(place, || self.judge(image.after(&steps), &rescued, Count::Panics))
    }

    fn panic(&mut self, cut: Option<(usize, Tear)>) -> Result<(), Violation> {
        let Some((tower, rescued)) = self.armed.as_ref().zip(self.rescued()) else { return Ok(()) };
        if let Some((step, tear)) = cut.filter(|_| self.case.start.has_region()) {
            return self.crash(step, tear, true);
        }
        let (mut steps, _) = rehearse_panic(tower, None);
        match cut.filter(|_| !steps.is_empty()) {
            Some((step, tear)) => {
                steps.truncate(step % steps.len() + 1);
                steps.last_mut().into_iter().for_each(|last| last.outcome = tear);
                // A torn last page can still read well, and the rescue then shows an open rewrite.
                self.spec.expose_to_rescue();
            }
            None => self.spec = rescued,
        }
        self.restart(self.chip.snapshot().after(&steps).into())
    }

    fn chore(&mut self, chore: Chore) -> Result<(), Violation> {
        if chore == Chore::Expire {
            self.spec.expose_all();
        }
        let (result, starved, before) = self.watch(|Machine { tower, .. }| match chore {
            Chore::Reclaim => {
                tower.reclaim();
                tower.volume().shrink(usize::MAX);
                Ok(())
            }
            Chore::WriteInodes => tower.write_back_inodes(),
            Chore::Expire => tower.expire_rewrites(),
            Chore::Commit => tower.volume().commit(),
            Chore::Collect => tower.volume().collect().map(drop),
            Chore::Idle => {
                control::advance_clock(IDLE_MS);
                (0..IDLE_STEPS).try_for_each(|_| tower.volume().background_step().map(drop))
            }
        });
        if !(starved && result == Err(Error::NoMemory)) {
            result?;
        }
        self.cut_since(before, self.rescued(), None)
    }

    fn enable(&mut self, features: Features) -> Result<(), Violation> {
        self.allocations_left = None;
        let (result, _, before) = self.watch(|machine| machine.tower.volume().enable(features));
        result?;
        self.tally.add(Count::Features, self.cutting.into());
        self.cut_since(before, self.rescued(), None)
    }

    fn unmount(&mut self) -> Result<(), Violation> {
        self.allocations_left = None;
        self.call(&Call::Sync)?;
        let (result, _, before) = self.watch(|machine| machine.tower.volume().make_read_only());
        result?;
        check_wiped(&self.chip.snapshot())?;
        self.cut_since(before, self.rescued(), None)
    }

    fn remount(&mut self, meanwhile: impl FnOnce(&Chip)) -> Result<(), Violation> {
        self.unmount()?;
        let chip = self.chip.fork();
        meanwhile(&chip);
        self.restart(chip)
    }

    fn grow(&mut self, more: u32, has_copy: bool) -> Result<(), Violation> {
        self.unmount()?;
        let (mut image, old) = (self.chip.snapshot(), self.chip.geometry().blocks);
        image.set_blocks(old + more);
        (0..more).filter(|_| has_copy).for_each(|peb| image.copy_block(Peb(peb), Peb(old + peb)));
        self.chip = image.into();
        let before = self.chip.record();
        self.case.start.mount(&self.chip, true)?;
        self.cut_since(before, None, None)?;
        self.restart_resized(self.chip.snapshot())
    }

    fn shrink(&mut self, fewer: u32) -> Result<(), Violation> {
        self.unmount()?;
        let (before, blocks) = (self.chip.record(), self.chip.geometry().blocks - fewer);
        self.case.start.shrink(&self.chip, blocks)?;
        self.cut_since(before, None, None)?;
        let mut image = self.chip.snapshot();
        image.set_blocks(blocks);
        self.restart_resized(image)
    }

    fn restart_resized(&mut self, image: Image) -> Result<(), Violation> {
        match glintfs_core::volume::probe(&Chip::from(image.clone()))?.geometry {
            found if found == image.geometry() => self.restart(image.into()),
            found => Err(format!("it has {found} on a partition of {}", image.geometry()).into()),
        }
    }

    fn mount_overlay(&mut self) -> Result<(), Violation> {
        self.call(&Call::Sync)?;
        *self = Self::begin(self.case, self.tally, self.chip.fork())?;
        Ok(())
    }

    fn crash(&mut self, step: usize, tear: Tear, keeps_region: bool) -> Result<(), Violation> {
        let Some((image, steps, spec)) = self.last_change.take() else { return Ok(()) };
        let step = step % steps.len();
        let mut image = image.after(&steps[..step]);
        image.apply(&steps[step].operation, tear);
        self.spec = spec;
        match keeps_region {
            true => self.spec.expose_all(),
            false => image = resets::cold(image),
        }
        self.restart(image.into())
    }

    fn restart(&mut self, chip: Chip) -> Result<(), Violation> {
        let next = Self::begin(self.case, self.tally, chip)?;
        self.spec.allows(&observe(next.machine.tower.volume())?)?;
        let arming = next.last_change.clone().filter(|_| self.cutting);
        *self = Self { account: self.account.remounted(), ..next };
        let Some((image, steps, spec)) = arming else { return Ok(()) };
        let cuts = || for_each_cut(image, &steps, |image| self.judge(image, &spec, Count::Resets));
        during(|| "in opening the area".into(), cuts)
    }

    /// Runs `work` with the chip recording. Also says whether an allocation failed in it, and what
    /// was on the chip before.
    fn watch<R>(&mut self, work: impl FnOnce(&mut Machine<T>) -> R) -> (R, bool, Image) {
        let (before, health) = (self.chip.record(), self.machine.tower.volume().health());
        let armed = self.allocations_left.take().map(control::fail_allocation_after).is_some();
        let result;
        (result, self.instants) =
            match self.armed.as_ref().filter(|_| self.cutting && !self.case.start.has_region()) {
                Some(tower) => Instants::of(tower, &self.chip, || work(&mut self.machine)),
                None => (work(&mut self.machine), Instants::default()),
            };
        let missed = control::cancel_allocation_failure();
        self.faults_missed |= missed;
        self.tally.add(Count::FailedAllocations, (armed && !missed).into());
        if self.cutting {
            self.tally.add_work(&health, &self.machine.tower.volume().health());
        }
        (result, armed && !missed, before)
    }

    fn cut_since(
        &mut self,
        before: Image,
        rescued: Option<Spec>,
        call: Option<&Call>,
    ) -> Result<(), Violation> {
        let steps = self.chip.take_recording();
        if let Some(error) = self.machine.tower.volume().failure() {
            return Err(format!("the volume turned read-only: {error}").into());
        }
        check_retirements(&self.chip, &steps)?;
        self.account.note_steps(&steps);
        if self.cutting {
            self.tally.add_steps(&steps);
            let (image, spec) = (before.clone(), self.spec.clone());
            let has_region = self.case.start.has_region();
            for_each_cut(image.clone(), &steps, |image| {
                match rescued.as_ref().filter(|_| has_region) {
                    Some(rescued) => self.judge_reset(image, rescued, call),
                    None => self.judge(image, &spec, Count::Cuts),
                }
            })?;
            if let Some(spec) = rescued.filter(|_| !has_region) {
                let instants = std::mem::take(&mut self.instants);
                instants.for_each_panic(image, &steps, |image| {
                    self.judge(image, &spec, Count::Panics)
                })?;
            }
        }
        if !steps.is_empty() {
            self.last_change = Some((before, steps, self.spec.clone()));
        }
        Ok(())
    }

    fn judge(&mut self, image: Image, spec: &Spec, count: Count) -> Result<(), Violation> {
        let fingerprint = image.fingerprint();
        if let Some((_, seen)) = self.last_seen.as_ref().filter(|last| last.0 == fingerprint) {
            return spec.allows(seen);
        }
        let disturbs = fingerprint.checked_rem(self.case.recoveries) == Some(0)
            && self.tally.add_disturbed(fingerprint);
        let (seen, steps) = match self.tally.add_state(fingerprint, count) || disturbs {
            true => recover(self.case.start, image.clone()).map(|it| (it.seen, it.steps))?,
            false => (self.look_again(image.clone())?, Vec::new()),
        };
        spec.allows(&seen)?;
        if disturbs {
            self.disturb_recovery(image, &steps, spec)?;
        }
        self.last_seen = Some((fingerprint, seen));
        Ok(())
    }

    /// What a state shows whose recovery was checked before, for another history.
    fn look_again(&self, image: Image) -> Result<Snapshot, Violation> {
        observe(&self.case.start.mount(&image.into(), false)?)
    }

    fn disturb_recovery(&self, image: Image, steps: &[Step], spec: &Spec) -> Result<(), Violation> {
        let (start, judge) = (self.case.start, |image| self.cut_again(image, spec));
        for_each_flash_failure(start, &image, judge)?;
        if (image.fingerprint() >> 32).is_multiple_of(STARVED_RECOVERIES) {
            for_each_allocation_failure(start, &image, judge)?;
        }
        // An unstable page may show its other face to the second recovery.
        let mut turned = image.clone();
        let turned = turned.turn_unstable().then_some(("turned", turned));
        [("as they were", image)].into_iter().chain(turned).try_for_each(|(how, image)| {
            let place = || format!("in the recovery, with unstable pages {how}");
            during(place, || for_each_cut(image, steps, judge))
        })
    }

    fn cut_again(&self, image: Image, spec: &Spec) -> Result<(), Violation> {
        spec.allows(&match self.tally.add_state(image.fingerprint(), Count::RecoveryCuts) {
            true => recover(self.case.start, image)?.seen,
            false => self.look_again(image)?,
        })
    }
}

/// Blocks in a row, counted round and round.
fn blocks_from(chip: &Chip, first: u32, count: u32) -> impl Iterator<Item = Peb> {
    let blocks = chip.geometry().blocks;
    (first..first + count).map(move |peb| Peb(peb % blocks))
}
