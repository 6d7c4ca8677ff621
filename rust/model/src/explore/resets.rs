// SPDX-License-Identifier: GPL-2.0

//! What can become of a board's region of memory between a reset and the next mount.

use super::{during, Start};
use crate::chip::{Chip, Image, Memory};
use crate::machine::observe;
use crate::spec::{Contract, Spec, Violation};

/// A wiped region keeps one cell that says so.
const LEFT_BY_A_WIPE: usize = 16;

/// After a power cut.
pub fn cold(mut image: Image) -> Image {
    image.memory = Memory::zeroed(image.memory.size());
    image
}

/// After a dip in the power, or a boot loader that has used some of it.
pub fn decayed(mut image: Image) -> Image {
    let seed = image.fingerprint();
    image.memory.decay(seed);
    image
}

/// The region of `image` must make no difference once its flash has been changed without it: by
/// writing back `dump`, or by a kernel that mounts the volume and then is cut or unmounts it.
pub fn check_stale(start: Start, image: &Image, dump: &Image) -> Result<(), Violation> {
    let other = Chip::from(cold(image.clone()));
    let volume = start.mount(&other, true)?;
    let after_cut = other.snapshot();
    volume.make_read_only()?;
    let changes = [
        ("a restored dump", dump.clone()),
        ("another mount", after_cut),
        ("its unmount", other.snapshot()),
    ];
    changes.into_iter().try_for_each(|(what, mut flash)| {
        let spec = Spec::resume(
            Contract::Ordered,
            &observe(&start.mount(&cold(flash.clone()).into(), false)?)?,
        );
        flash.memory = image.memory.clone();
        let shown = || spec.shows(&observe(&start.mount(&flash.into(), false)?)?);
        during(|| format!("with a stale region, after {what}"), shown)
    })
}

/// An unmount must leave nothing in the region.
pub fn check_wiped(image: &Image) -> Result<(), Violation> {
    match image.memory.bytes().iter().filter(|byte| **byte != 0).count() {
        ..=LEFT_BY_A_WIPE => Ok(()),
        left => Err(format!("an unmount left {left} bytes in the region").into()),
    }
}
