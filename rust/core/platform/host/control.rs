// SPDX-License-Identifier: GPL-2.0

//! What a test can make the host platform do. Each setting belongs to the calling thread.

use super::AllocError;
use std::boxed::Box;
use std::cell::Cell;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

std::thread_local! {
    static CLOCK: Cell<u64> = const { Cell::new(0) };
    static PRIVILEGED: Cell<bool> = const { Cell::new(true) };
    static CHECKS_TO_LIVE: Cell<Option<u64>> = const { Cell::new(None) };
    static ALLOCATIONS_LEFT: Cell<Option<u64>> = const { Cell::new(None) };
    static LARGEST_ALLOCATION: Cell<usize> = const { Cell::new(0) };
    static HELD: Cell<isize> = const { Cell::new(0) };
    static MOST_HELD: Cell<isize> = const { Cell::new(0) };
    static RANDOM: Cell<Option<u64>> = const { Cell::new(None) };
    static OBSERVER: Cell<Option<Box<dyn FnMut()>>> = const { Cell::new(None) };
}

/// Has `observer` called at each [instant](super::instant) from now on.
pub fn observe_instants(observer: Option<Box<dyn FnMut()>>) {
    OBSERVER.set(observer);
}

pub(super) fn observe_instant() {
    if let Some(mut observer) = OBSERVER.take() {
        observer();
        OBSERVER.set(Some(observer));
    }
}

/// Moves the monotonic clock forward.
pub fn advance_clock(ms: u64) {
    CLOCK.set(CLOCK.get() + ms);
}

/// Makes all that is random from now on follow from `seed`.
pub fn repeat_randomness(seed: u64) {
    RANDOM.set(Some(seed));
}

pub(super) fn repeatable_bytes() -> Option<[u8; 16]> {
    let seed = RANDOM.get()?;
    let hash = |half: u8| BuildHasherDefault::<DefaultHasher>::default().hash_one((seed, half));
    RANDOM.set(Some(hash(0)));
    Some((u128::from(hash(1)) << 64 | u128::from(hash(2))).to_le_bytes())
}

/// Acts as root, which is the default, or as another user.
pub fn set_privileged(privileged: bool) {
    PRIVILEGED.set(privileged);
}

/// Makes [`is_dying`](super::is_dying) true once it has been asked `count` times, or never.
pub fn kill_after(count: Option<u64>) {
    CHECKS_TO_LIVE.set(count);
}

pub(super) fn is_dying() -> bool {
    CHECKS_TO_LIVE.replace(CHECKS_TO_LIVE.get().map(|count| count.saturating_sub(1))) == Some(0)
}

/// Lets `count` allocations succeed and fails the next, once.
pub fn fail_allocation_after(count: u64) {
    ALLOCATIONS_LEFT.set(Some(count));
}

/// Cancels [`fail_allocation_after`], and says whether the failure was still to come.
pub fn cancel_allocation_failure() -> bool {
    ALLOCATIONS_LEFT.take().is_some()
}

/// The bytes of the largest array that was asked for since the last call.
pub fn take_largest_allocation() -> usize {
    LARGEST_ALLOCATION.take()
}

/// Runs `work`, and says how many more bytes than at its start all arrays held at their peak.
pub fn peak_memory(work: impl FnOnce()) -> usize {
    let at_start = HELD.get();
    MOST_HELD.set(at_start);
    work();
    MOST_HELD.get().abs_diff(at_start)
}

pub(super) fn note_held(bytes: isize) {
    HELD.set(HELD.get().wrapping_add(bytes));
    MOST_HELD.set(MOST_HELD.get().max(HELD.get()));
}

pub(super) fn note_array(bytes: usize) {
    LARGEST_ALLOCATION.set(LARGEST_ALLOCATION.get().max(bytes));
}

pub(super) fn clock() -> u64 {
    CLOCK.get()
}

pub(super) fn is_privileged() -> bool {
    PRIVILEGED.get()
}

pub(super) fn allocation() -> Result<(), AllocError> {
    let left = ALLOCATIONS_LEFT.get();
    ALLOCATIONS_LEFT.set(left.and_then(|count| count.checked_sub(1)));
    match left {
        Some(0) => Err(AllocError),
        _ => Ok(()),
    }
}
