// SPDX-License-Identifier: GPL-2.0

//! Callers of `fsync` who arrive while the chip is busy share the next sync, and so its page.

use crate::error::Result;
use crate::lock_order;
use crate::platform::{AtomicU64, Mutex, RwLock};
use core::sync::atomic::Ordering::SeqCst;

pub(super) struct Syncs {
    /// How many have begun.
    begun: AtomicU64,
    /// The number of the last that succeeded. Its holder has the turn.
    finished: Mutex<u64>,
    /// Shared by those whom the next sync waits for. A long flush is not among them.
    arriving: RwLock<()>,
}

impl Syncs {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            begun: 0.into(),
            finished: Mutex::new(lock_order::SYNC, 0)?,
            arriving: RwLock::new(lock_order::ARRIVING, ())?,
        })
    }

    /// Runs `flush`, and then `sync` unless one that began after the flush has succeeded meanwhile.
    /// The next sync waits for a flush that `is_small`.
    pub(super) fn flush_and_sync(
        &self,
        is_small: bool,
        flush: impl FnOnce() -> Result<()>,
        sync: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let Self { begun, finished, arriving } = self;
        let awaited = is_small.then(|| arriving.read());
        flush()?;
        let too_early = begun.load(SeqCst);
        drop(awaited);

        let mut finished = finished.lock();
        if *finished <= too_early {
            drop(arriving.write());
            let number = begun.fetch_add(1, SeqCst) + 1;
            sync()?;
            *finished = number;
        }
        Ok(())
    }
}
