// SPDX-License-Identifier: GPL-2.0

//! The mounted volume, and which of its inodes Linux is using.

use super::convert::{Failure, Result};
use super::rewrite::Rewrites;
use crate::browse::Volume;
use glintfs_core::afs::{flags, Inode};
use glintfs_core::platform::Environment;
use glintfs_core::units::Ino;
use glintfs_core::Afs;
use nix::errno::Errno::EPERM;
use std::cell::Cell;
use std::collections::HashMap;

thread_local! {
    static IS_ROOT: Cell<bool> = const { Cell::new(true) };
}

/// The process whose call is being served.
pub struct Caller;

impl Caller {
    pub(super) fn set(is_root: bool) {
        IS_ROOT.set(is_root);
    }
}

impl Environment for Caller {
    fn is_privileged(&self) -> bool {
        IS_ROOT.get()
    }
}

pub struct Files<'a> {
    pub(super) volume: Volume<'a>,
    pub(super) rewrites: Rewrites,
    /// How often each file is open for writing.
    pub(super) writers: HashMap<Ino, u64>,
    is_writable: bool,
    /// How often Linux was given each inode and has not yet forgotten that.
    lookups: HashMap<Ino, u64>,
}

impl<'a> Files<'a> {
    pub fn new(volume: Volume<'a>, is_writable: bool) -> Self {
        let (rewrites, writers, lookups) = Default::default();
        Self { volume, rewrites, writers, is_writable, lookups }
    }

    pub(super) fn stat(&self, ino: Ino) -> Result<Inode> {
        Ok(self.rewrites.show(self.volume.inode(ino)?))
    }

    /// The same for an inode that Linux is about to get.
    pub(super) fn hand_out(&mut self, ino: Ino) -> Result<Inode> {
        self.stat(ino).inspect(|_| *self.lookups.entry(ino).or_default() += 1)
    }

    pub(super) fn forget(&mut self, ino: Ino, count: u64) {
        let left = self.lookups.remove(&ino).unwrap_or(0).saturating_sub(count);
        if left > 0 {
            self.lookups.insert(ino, left);
        } else if self.is_writable && self.volume.inode(ino).is_ok_and(|it| it.links == 0) {
            // If that fails, the orphan goes at the next writable mount.
            let _ = self.volume.delete(&ino);
        }
    }

    /// An inode, unless `chattr` has given it one of these flags, of which FUSE knows nothing.
    pub(super) fn unless_flagged(&self, ino: Ino, forbidding: u32) -> Result<Inode> {
        let inode = self.stat(ino)?;
        (inode.flags & forbidding == 0).then_some(inode).ok_or(Failure(EPERM))
    }

    /// An inode whose rights, names or times are about to change, which must not overtake its content.
    pub(super) fn before_change(&mut self, ino: Ino) -> Result<Inode> {
        let inode = self.unless_flagged(ino, flags::IMMUTABLE | flags::APPEND)?;
        self.rewrites.store(&self.volume, ino)?;
        Ok(inode)
    }

    /// Makes durable all but the open rewrites.
    pub(super) fn sync(&self) -> Result<()> {
        if self.is_writable {
            self.volume.sync()?;
        }
        Ok(())
    }

    /// Says whether there was anything to do. The core logs a failure, and refuses changes after it.
    pub(super) fn background_step(&mut self) -> bool {
        let _ = self.rewrites.store_expired(&self.volume);
        self.volume.background_step().unwrap_or(false)
    }

    /// Leaves the volume clean.
    pub(super) fn finish(mut self) -> anyhow::Result<()> {
        Caller::set(true);
        let stored = self.rewrites.store_all(&self.volume);
        for ino in Vec::from_iter(self.lookups.keys().copied()) {
            self.forget(ino, u64::MAX);
        }
        Ok(stored.and(self.volume.make_read_only())?)
    }
}
