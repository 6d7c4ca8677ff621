//! What the rest of the machine does while the writers work.

use std::fs;
use std::num::NonZero;
use std::time::Duration;

use anyhow::Result;
use rustix::fs::{Advice, OFlags};

use super::round::Power;
use crate::support::*;

const CGROUP: &str = "/run/cgroups/writers";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Weather {
    /// One writer, and no write-back that it does not ask for.
    Calm,
    /// Several writers, and flusher threads that start at once.
    Flushing,
    /// Several writers, and reclaim, also by their memory cgroup.
    Pressure,
    /// One writer, and SQLite.
    Database,
}

impl Weather {
    pub const ALL: [Self; 4] = [Self::Calm, Self::Flushing, Self::Pressure, Self::Database];

    /// Sets the kernel up, and returns what undoes that.
    pub fn set(self) -> Result<impl FnOnce() -> Result<()>> {
        let settings = match self {
            Self::Flushing => vec![
                ("dirty_writeback_centisecs", 2),
                ("dirty_expire_centisecs", 1),
                ("dirty_background_ratio", 0),
            ],
            // Reclaim starts a quarter above this mark, and so after a little more is used.
            Self::Pressure => {
                // The mark does not count high memory.
                let free = |kind| proc_number("meminfo", kind);
                vec![("min_free_kbytes", free("LowFree:").or(free("MemFree:"))? * 78 / 100)]
            }
            Self::Calm | Self::Database => vec![],
        };
        let set = settings.into_iter().map(|(name, value)| set_vm(name, value));
        let restore = set.collect::<Result<Vec<_>, _>>()?;
        Ok(|| Ok(restore.into_iter().try_for_each(|restore| restore())?))
    }
}

/// Fills the page cache with a hole until the cut. It keeps pace with the writers, whom it would
/// otherwise starve on a busy host.
pub fn churn_memory(power: &Power) -> Result<()> {
    const STEP: u64 = 128 * KIB as u64;
    const HEAD_START: u64 = 8 * MIB as u64;
    let file = open_with(".", OFlags::TMPFILE)?;
    file.set_len(1 << 40)?;
    let mut offset = 0;
    while power.is_on()? {
        if offset < HEAD_START + 2 * STEP * power.calls() {
            rustix::fs::fadvise(&file, offset, NonZero::new(STEP), Advice::WillNeed)?;
            offset += STEP;
            // It gives `EAGAIN` if it finds less than it is asked for.
            match fs::write(format!("{CGROUP}/memory.reclaim"), STEP.to_string()) {
                Err(error) if error.kind() == std::io::ErrorKind::WouldBlock || !has_cgroups()? => {
                }
                reclaimed => reclaimed?,
            }
        } else {
            std::thread::sleep(Duration::from_millis(5));
        }
    }
    Ok(())
}

/// Only the debug kernel has them.
fn has_cgroups() -> Result<bool> {
    Ok(fs::read_to_string("/proc/filesystems")?.contains("cgroup2"))
}

/// Has this process's memory counted in a cgroup of its own from now on.
pub fn join_cgroup() -> Result<()> {
    if !has_cgroups()? {
        return Ok(());
    }
    sh(&format!(
        "mkdir -p /run/cgroups; mount -t cgroup2 none /run/cgroups
         echo +memory >/run/cgroups/cgroup.subtree_control; mkdir {CGROUP}"
    ))?;
    Ok(fs::write(format!("{CGROUP}/cgroup.procs"), "0")?)
}

pub fn pages_reclaimed() -> Result<u64> {
    proc_number("vmstat", "pgsteal_file")
}
