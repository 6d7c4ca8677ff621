// SPDX-License-Identifier: GPL-2.0

//! Time, randomness, checksums, and what is known of the calling task.

use super::environment::environment;

/// Continues a CRC-32C as the kernel's `crc32c` does: with no inversion before or after.
pub fn crc32c(seed: u32, bytes: &[u8]) -> u32 {
    !crc32c::crc32c_append(!seed, bytes)
}

/// Milliseconds since some fixed moment.
pub fn monotonic_ms() -> u64 {
    environment().monotonic_ms()
}

/// A number that differs from boot to boot. It never waits.
pub fn random_u32() -> u32 {
    random_secret().map_or(0, |bytes| u128::from_le_bytes(bytes) as u32)
}

/// Bytes that nobody can guess. It may wait for them, and gives none if that is interrupted.
pub fn random_secret() -> Option<[u8; 16]> {
    let mut bytes = [0; 16];
    environment().fixed_randomness().or_else(|| getrandom::fill(&mut bytes).ok().map(|()| bytes))
}

/// Whether the caller may use the space that is kept for root.
pub fn may_use_reserve() -> bool {
    environment().is_privileged()
}

/// Whether the calling task is being killed.
pub fn is_dying() -> bool {
    environment().is_dying()
}

/// Whether the log has room for a line that a user could cause again and again.
pub fn is_within_rate() -> bool {
    true
}

/// Lets other tasks run in the middle of long work.
pub fn yield_now() {}

/// An instant at which a panic may stop this task: it sees every store before it, and none after.
pub fn instant() {
    environment().instant();
}

/// Waits until [`random_secret`] need not. False if a signal ends the wait.
pub fn wait_for_seed() -> bool {
    true
}
