// SPDX-License-Identifier: GPL-2.0

//! The file system's state: its store, and a rescue that is not written yet.

use super::positions::Positions;
use super::rescued::{Rescued, RescuedFile};
use crate::afs::Inode;
use crate::error::Result;
use crate::lock_order;
use crate::platform::{Mutex, Shared};
use crate::store::{Items, Store};
use core::sync::atomic::{AtomicBool, Ordering::Acquire, Ordering::Release};

/// A file system in the store `S`.
pub struct Ffs<S> {
    pub(super) store: S,
    rescued: Mutex<Option<Shared<Rescued>>>,
    /// Lets readers skip the lock when there is no rescue.
    has_rescued: AtomicBool,
}

impl<S: Store> Ffs<S> {
    /// The file system in `store`.
    pub fn new(store: S) -> Result<Self> {
        let rescued = Mutex::new(lock_order::RESCUED, None)?;
        Ok(Self { store, rescued, has_rescued: false.into() })
    }

    /// Where names go. It holds for a snapshot that was taken before the call.
    pub fn positions(&self) -> Positions {
        Positions::new(self.store.secret(), self.store.own_secret())
    }

    /// The layer below.
    pub fn store(&self) -> &S {
        &self.store
    }

    pub(crate) fn set_rescued(&self, rescued: Option<Shared<Rescued>>) {
        self.has_rescued.store(rescued.is_some(), Release);
        let old = core::mem::replace(&mut *self.rescued.lock(), rescued);
        drop(old);
    }

    pub(crate) fn rescued(&self) -> Option<Shared<Rescued>> {
        self.has_rescued.load(Acquire).then(|| self.rescued.lock().clone()).flatten()
    }

    /// Shows `look` a snapshot, an inode as `load` finds it there, and what was rescued of it.
    pub(super) fn view_file<T>(
        &self,
        load: impl FnOnce(&dyn Items) -> Result<Inode>,
        look: impl FnOnce(&dyn Items, &Inode, Option<RescuedFile<'_>>) -> Result<T>,
    ) -> Result<T> {
        // First, since it goes once a newer snapshot has it all.
        let rescued = self.rescued();
        self.store.view(|items| {
            // Borrowed, since a copy would double this frame on the stack.
            let stored = load(items);
            let stored = stored.as_ref().map_err(|error| *error)?;
            look(items, stored, rescued.as_ref().and_then(|rescued| rescued.file(stored)))
        })
    }
}
