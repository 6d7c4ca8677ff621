// SPDX-License-Identifier: GPL-2.0

//! What must hold after a power cut.

use super::weather::Weather;
use super::{during, Start};
use crate::chip::{Chip, Image, Operation, Step, Tear};
use crate::control;
use crate::machine::{observe, Bare, Machine};
use crate::random::Random;
use crate::spec::{Call, Contract, Data, Errno, Kind, Reply, Snapshot, Spec, Violation};
use glintfs_core::check::check;
use glintfs_core::Error;

/// What a mount made of a chip that had lost its power.
pub struct Recovery {
    /// What it showed.
    pub seen: Snapshot,
    /// What it wrote.
    pub steps: Vec<Step>,
}

/// Shows `visit` what a cut in each of `steps` can leave of `image`. An operation that had not begun
/// is left out: that is the one before it, done whole.
pub fn for_each_cut(
    mut image: Image,
    steps: &[Step],
    mut visit: impl FnMut(Image) -> Result<(), Violation>,
) -> Result<(), Violation> {
    for (index, Step { operation, outcome }) in steps.iter().enumerate() {
        let what = match operation {
            Operation::Program(peb, page, _) => ("program", peb.index(), Some(page)),
            Operation::Erase(peb) => ("erase", peb.index(), None),
            Operation::Unmap(peb) => ("unmap", peb.index(), None),
            Operation::MarkBad(peb) => ("mark", peb.index(), None),
            Operation::Store(writes) => ("store", writes[0].0, None),
        };
        // The whole one comes last, since the caller may want to keep what it showed.
        for &tear in operation.tears().iter().rev() {
            let mut torn = image.clone();
            torn.apply(operation, tear);
            let place =
                || format!("after a cut in step {index} of {} {what:?}, {tear:?}", steps.len());
            during(place, || visit(torn))?;
        }
        image.apply(operation, *outcome);
    }
    Ok(())
}

/// Shows `visit` what a writable mount leaves of `image` if each of its programs and erases fails
/// in turn, which it has to get over.
pub fn for_each_flash_failure(
    start: Start,
    image: &Image,
    mut visit: impl FnMut(Image) -> Result<(), Violation>,
) -> Result<(), Violation> {
    // UBI hides such failures.
    for nth in (0..).take_while(|_| !image.is_ubi) {
        let chip = Chip::from(image.clone());
        let tear = Random::new(image.fingerprint() ^ nth).pick(&Tear::ALL);
        chip.fail_change_after(nth, tear);
        let place = || format!("after step {nth} of the recovery failed, {tear:?}");
        during(place, || start.mount(&chip, true))?;
        if chip.cancel_faults() {
            break;
        }
        during(place, || visit(chip.snapshot()))?;
    }
    Ok(())
}

/// The same for each allocation, which may fail the mount.
pub fn for_each_allocation_failure(
    start: Start,
    image: &Image,
    mut visit: impl FnMut(Image) -> Result<(), Violation>,
) -> Result<(), Violation> {
    for nth in 0.. {
        let chip = Chip::from(image.clone());
        let place = || format!("after allocation {nth} of the recovery failed");
        control::fail_allocation_after(nth);
        during(place, || match start.try_mount(&chip, true) {
            Ok(_) | Err(Error::NoMemory) => Ok(()),
            Err(error) => Err(error.into()),
        })?;
        if control::cancel_allocation_failure() {
            break;
        }
        if chip.counts().changes() > 0 {
            during(place, || visit(chip.snapshot()))?;
        }
    }
    Ok(())
}

/// It mounts, `fsck` passes, it takes more writes, and what it has shown stays even when its
/// unstable pages turn. Whether that state is allowed is for the caller to say.
pub fn recover(start: Start, image: Image) -> Result<Recovery, Violation> {
    let (chip, mut weather) = Weather::boot(start.0, image);
    chip.record();
    let volume = start.mount(&chip, false)?;
    let seen = observe(&volume)?;
    fsck(&volume)?;
    if chip.recorded() > 0 {
        return Err("a read-only mount wrote".into());
    }
    let mut spec = Spec::resume(Contract::Ordered, &seen);
    during(
        || "in scrubbing while it is read-only".into(),
        || match weather.fade(&chip, &volume)? {
            true => spec.shows(&observe(&volume)?),
            false => Ok(()),
        },
    )?;
    let with_log = |error| format!("{error}; it logged {:?}", chip.log_lines()).into();
    during(|| "in making it writable".into(), || volume.make_writable().map_err(with_log))?;
    let steps = chip.take_recording();

    let turned = chip.fork();
    if turned.turn_unstable() {
        let again = || spec.shows(&observe(&start.mount(&turned, false)?)?);
        during(|| "after a writable mount, once the unstable pages have turned".into(), again)?;
    }
    during(
        || "after more writes and another cut".into(),
        || {
            write_more(Machine::new(volume), &mut spec)?;
            chip.restore_power();
            chip.turn_unstable();
            let volume = start.mount(&chip, false)?;
            let logged = |error| format!("{error}; it logged {:?}", chip.log_lines());
            spec.shows(&observe(&volume)?).map_err(logged)?;
            if volume.has_rescue() {
                return Err("a rescue outlived a writable mount".into());
            }
            match fsck(&volume)? {
                0 => Ok(()),
                orphans => Err(format!("{orphans} orphans outlived a writable mount").into()),
            }
        },
    )?;
    Ok(Recovery { seen, steps })
}

/// Says how many orphans a sound volume has.
pub fn fsck(volume: &Bare) -> Result<u64, Violation> {
    let mut problems = Vec::new();
    let summary = check(volume, &mut |problem| problems.push(problem.to_string()))
        .map_err(|error| format!("fsck failed: {error}"))?;
    match summary.problems {
        0 => Ok(summary.orphans),
        _ => Err(format!("fsck says: {}", problems.join("; ")).into()),
    }
}

/// Adds a file and syncs it. On a full volume it first deletes what it has to.
fn write_more(mut machine: Machine<Bare>, spec: &mut Spec) -> Result<(), Violation> {
    let mut run = |spec: &mut Spec, call: &Call| {
        let reply = machine.call(call, spec.clock() + 1)?;
        spec.follow(call, &reply).map(|()| reply)
    };
    let name = || "more".to_owned();
    let write = Call::Write(name(), 0, Data::Noise(0, 200));
    for call in [Call::Make(name(), Kind::File), write, Call::Fsync(name())] {
        while run(spec, &call)? == Reply::Failed(Errno::NoSpace) {
            let others = spec.names().filter(|it| **it != name() && spec.size(it).is_some());
            let largest = others.max_by_key(|it| spec.size(it)).ok_or("it takes no more writes")?;
            let unlink = Call::Unlink(largest.clone());
            run(spec, &unlink)?;
        }
    }
    Ok(())
}
