// SPDX-License-Identifier: GPL-2.0

//! The files in `/sys/fs/glintfs/<device>/`.

use super::mounted::Mounted;
use super::Glintfs;
use core::fmt::{self, Write};
use core::sync::atomic::Ordering::Relaxed;
use glintfs_sys::errno::{Result, EINVAL};
use glintfs_sys::vfs::{Sysfs, SysfsFile, PAGE_SIZE};

/// A file that shows one field of the volume's health.
macro_rules! health {
    ($name:literal, $($field:ident).+) => {
        SysfsFile { name: $name, show: |it, out| writeln!(out, "{}", it.core().health().$($field).+), store: None }
    };
}

impl Sysfs for Glintfs {
    const FILES: &'static [SysfsFile<Mounted>] = &[
        health!(c"user_bytes", lifetime.user_bytes),
        health!(c"flash_bytes", lifetime.flash_bytes),
        health!(c"flash_erases", lifetime.erases),
        health!(c"mounted_seconds", lifetime.seconds),
        health!(c"erases", wear.erases),
        health!(c"programs", wear.programs),
        health!(c"erase_least", wear.least),
        health!(c"erase_mean", wear.mean),
        health!(c"erase_most", wear.most),
        health!(c"bad_blocks", wear.bad),
        health!(c"spare_blocks", wear.spare),
        health!(c"fading_reads", lifetime.fading_reads),
        health!(c"failed_reads", lifetime.failed_reads),
        health!(c"scrubs", lifetime.scrubs),
        health!(c"wear_moves", lifetime.moves),
        health!(c"checkpoints", wear.checkpoints),
        health!(c"commits", commits),
        health!(c"collected_blocks", lifetime.collected_blocks),
        health!(c"collected_bytes", lifetime.collected_bytes),
        SysfsFile {
            name: c"blocks",
            show: |it, out| writeln!(out, "{}", it.core().geometry().blocks),
            store: None,
        },
        SysfsFile {
            name: c"block_size",
            show: |it, out| writeln!(out, "{}", it.core().geometry().block_size),
            store: None,
        },
        SysfsFile { name: c"erase_histogram", show: histogram, store: None },
        SysfsFile {
            name: c"safe_sync",
            show: |it, out| writeln!(out, "{}", it.safe_sync.state(&it.cache)),
            store: None,
        },
        SysfsFile {
            name: c"safe_sync_bytes",
            show: |it, out| writeln!(out, "{}", it.cache.registry().most_pages() * PAGE_SIZE),
            store: None,
        },
        SysfsFile {
            name: c"protection",
            show: |it, out| writeln!(out, "{}", it.safe_sync.protection(&it.cache)),
            store: None,
        },
        SysfsFile { name: c"state", show: state, store: None },
        SysfsFile {
            name: c"patrol",
            show: |it, out| writeln!(out, "{}", it.core().patrol_left()),
            store: Some(start_patrol),
        },
        SysfsFile {
            name: c"pause",
            show: |it, out| writeln!(out, "{}", it.core().upkeep_paused_seconds()),
            store: Some(|it, value| expect_one(value).map(|()| it.core().pause_upkeep())),
        },
        SysfsFile { name: c"features", show: features, store: None },
    ];
}

/// Lines of a lowest and a highest erase count, and how many good blocks lie between them.
fn histogram(mounted: &Mounted, out: &mut dyn Write) -> fmt::Result {
    let mut lines = mounted.core().erase_histogram();
    lines.try_for_each(|(counts, blocks)| {
        writeln!(out, "{} {} {blocks}", counts.start(), counts.end())
    })
}

fn state(mounted: &Mounted, out: &mut dyn Write) -> fmt::Result {
    match mounted.core().failure() {
        _ if mounted.is_shut_down.load(Relaxed) => writeln!(out, "shut down"),
        Some(error) => writeln!(out, "{error}"),
        None => writeln!(out, "ok"),
    }
}

fn features(mounted: &Mounted, out: &mut dyn Write) -> fmt::Result {
    for (n, name) in mounted.core().features().names().enumerate() {
        write!(out, "{}{name}", if n == 0 { "" } else { " " })?;
    }
    writeln!(out)
}

fn expect_one(value: &[u8]) -> Result {
    (value.trim_ascii() == b"1").then_some(()).ok_or(EINVAL)
}

fn start_patrol(mounted: &Mounted, value: &[u8]) -> Result {
    expect_one(value)?;
    mounted.call(|cache| cache.lower().start_patrol())
}
