// SPDX-License-Identifier: GPL-2.0

//! What a test can make the core's platform do. Each setting belongs to the calling thread.

use glintfs_core::platform::{set_environment, AllocError, Environment};
use std::cell::Cell;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

thread_local! {
    static CLOCK: Cell<u64> = const { Cell::new(0) };
    static PRIVILEGED: Cell<bool> = const { Cell::new(true) };
    static CHECKS_TO_LIVE: Cell<Option<u64>> = const { Cell::new(None) };
    static ALLOCATIONS_LEFT: Cell<Option<u64>> = const { Cell::new(None) };
    static LARGEST_ALLOCATION: Cell<usize> = const { Cell::new(0) };
    static HELD: Cell<isize> = const { Cell::new(0) };
    static MOST_HELD: Cell<isize> = const { Cell::new(0) };
    static SPOILED_BYTE: Cell<Option<usize>> = const { Cell::new(None) };
    static RANDOM: Cell<Option<u64>> = const { Cell::new(None) };
    static OBSERVER: Cell<Option<Box<dyn FnMut()>>> = const { Cell::new(None) };
}

/// Has `observer` called at each [instant](glintfs_core::platform::instant) from now on.
pub fn observe_instants(observer: Option<Box<dyn FnMut()>>) {
    install();
    OBSERVER.set(observer);
}

/// Moves the monotonic clock forward.
pub fn advance_clock(ms: u64) {
    install();
    CLOCK.set(CLOCK.get() + ms);
}

/// Makes all that is random from now on follow from `seed`.
pub fn repeat_randomness(seed: u64) {
    install();
    RANDOM.set(Some(seed));
}

/// Acts as root, which is the default, or as another user.
pub fn set_privileged(privileged: bool) {
    install();
    PRIVILEGED.set(privileged);
}

/// Makes [`is_dying`](glintfs_core::platform::is_dying) true once it has been asked `count` times, or never.
pub fn kill_after(count: Option<u64>) {
    install();
    CHECKS_TO_LIVE.set(count);
}

/// Lets `count` allocations succeed and fails the next, once.
pub fn fail_allocation_after(count: u64) {
    install();
    ALLOCATIONS_LEFT.set(Some(count));
}

/// Cancels [`fail_allocation_after`], and says whether the failure was still to come.
pub fn cancel_allocation_failure() -> bool {
    ALLOCATIONS_LEFT.take().is_some()
}

/// Flips a bit in the next compressed data, at `offset` or as far as that wraps around.
pub fn spoil_next_compression(offset: usize) {
    install();
    SPOILED_BYTE.set(Some(offset));
}

/// The bytes of the largest array that was asked for since the last call.
pub fn take_largest_allocation() -> usize {
    LARGEST_ALLOCATION.take()
}

/// Runs `work`, and says how many more bytes than at its start all arrays held at their peak.
pub fn peak_memory(work: impl FnOnce()) -> usize {
    let at_start = HELD.get();
    install();
    MOST_HELD.set(at_start);
    work();
    MOST_HELD.get().abs_diff(at_start)
}

/// Has the core obey these settings. Its clock then moves only by [`advance_clock`], so that every
/// run can be repeated. Making a [`Chip`](crate::chip::Chip) does this.
pub fn install() {
    set_environment(&Controlled);
}

struct Controlled;

impl Environment for Controlled {
    fn monotonic_ms(&self) -> u64 {
        CLOCK.get()
    }

    fn fixed_randomness(&self) -> Option<[u8; 16]> {
        let seed = RANDOM.get()?;
        let hash = |half: u8| BuildHasherDefault::<DefaultHasher>::default().hash_one((seed, half));
        RANDOM.set(Some(hash(0)));
        Some((u128::from(hash(1)) << 64 | u128::from(hash(2))).to_le_bytes())
    }

    fn is_privileged(&self) -> bool {
        PRIVILEGED.get()
    }

    fn is_dying(&self) -> bool {
        CHECKS_TO_LIVE.replace(CHECKS_TO_LIVE.get().map(|count| count.saturating_sub(1))) == Some(0)
    }

    fn instant(&self) {
        if let Some(mut observer) = OBSERVER.take() {
            observer();
            OBSERVER.set(Some(observer));
        }
    }

    fn allow_allocation(&self) -> Result<(), AllocError> {
        let left = ALLOCATIONS_LEFT.get();
        ALLOCATIONS_LEFT.set(left.and_then(|count| count.checked_sub(1)));
        (left != Some(0)).then_some(()).ok_or(AllocError)
    }

    fn note_compressed(&self, bytes: &mut [u8]) {
        SPOILED_BYTE.take().inspect(|offset| bytes[offset % bytes.len()] ^= 1);
    }

    fn note_array(&self, wanted: usize, change: isize) {
        LARGEST_ALLOCATION.set(LARGEST_ALLOCATION.get().max(wanted));
        HELD.set(HELD.get().wrapping_add(change));
        MOST_HELD.set(MOST_HELD.get().max(HELD.get()));
    }
}
