// SPDX-License-Identifier: GPL-2.0

//! The lock order, outermost first. This is the only list of it.
//!
//! In the kernel these come before all that are below:
//!
//! 1. `s_umount`, or for a reboot or a removal the MTD core's table; then a device's user
//! 2. `sb_writers`
//! 3. `i_rwsem`
//! 4. `mmap_lock`
//! 5. `sb_pagefaults`
//! 6. `invalidate_lock`
//! 7. `sb_internal`
//! 8. the background worker's step
//!
//! Pages are locked in rising order, between [`BATCH`] and [`SHARING`]. Last come a device's bounce
//! buffer, its gate, and the driver's own locks.

use crate::platform::LockClass;

macro_rules! classes {
    ($($(#[$doc:meta])* $class:ident = $rank:literal, $name:literal;)*) => {
        $($(#[$doc])* pub const $class: LockClass = LockClass { rank: $rank, name: $name };)*
    };
}

classes! {
    /// The turn to sync the volume for an `fsync`.
    SYNC = 0, c"glintfs_sync";
    /// Shared by each small `fsync` while it flushes; taken alone, briefly, to wait for those.
    ARRIVING = 1, c"glintfs_arriving";
    /// One file's change lock: held to make a change in the cache, and to flush.
    PENDING = 2, c"glintfs_pending";
    /// The buffer in which a flush gathers pages.
    BATCH = 3, c"glintfs_batch";
    /// The pages that one file shares with frozen objects.
    SHARING = 4, c"glintfs_sharing";
    /// One file's pending truncation, for readers, who do not take the change lock.
    TRUNCATION = 5, c"glintfs_truncation";
    /// A place for the old bytes of a dirty page while a write replaces them.
    SHADOW = 6, c"glintfs_shadow";
    /// The frame of the region in which a write replaces a dirty page's bytes.
    SPARE_FRAME = 7, c"glintfs_spare_frame";
    /// What safe sync has saved of files, until it is written.
    RESCUED = 8, c"glintfs_rescued";
    /// The right to change the volume. No reader takes it.
    WRITER = 9, c"glintfs_writer";
    /// Shared by readers of a snapshot; taken alone, briefly, before a block is freed.
    SNAPSHOTS = 10, c"glintfs_snapshots";
    /// The decompressor and its last result.
    UNPACKER = 11, c"glintfs_unpacker";
    /// The newest root of the index.
    ROOT = 12, c"glintfs_root";
    /// The cache of clean index nodes.
    NODES = 13, c"glintfs_nodes";
    /// Free space and the budgets drawn on it.
    STATUS = 14, c"glintfs_status";
    /// The journal's newest page, which is in memory.
    OPEN_PAGE = 15, c"glintfs_open_page";
    /// The physical blocks: held to program, erase or move one.
    CHIP = 16, c"glintfs_chip";
    /// The map from logical to physical blocks: shared for the length of a read.
    MAP = 17, c"glintfs_map";
    /// What reads have found out about the chip's health.
    READ_ERRORS = 18, c"glintfs_read_errors";
    /// The links that the Cache holds back.
    HELD_NAMES = 19, c"glintfs_held_names";
    /// Which areas of the region are claimed.
    REGION = 20, c"glintfs_region";
    /// The content of a chip in memory.
    RAM = 21, c"glintfs_ram";
}
