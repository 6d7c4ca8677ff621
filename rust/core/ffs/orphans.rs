// SPDX-License-Identifier: GPL-2.0

//! Orphans: inodes that have no name, and are listed so that a power cut cannot leak them.

use super::{inodes, pieces, releases, Ffs};
use crate::error::{Error, Result};
use crate::format::Key;
use crate::journal::{Claim, Store};
use crate::platform::yield_now;
use crate::space::Priority;
use crate::units::Ino;

/// One group removes about this many pieces of attributes, and its entries fit in this many bytes.
const PIECES_PER_GROUP: usize = 32;
const GROUP_BYTES: u64 = 2048;

impl<S: Store> Ffs<S> {
    /// Deletes every orphan that it can, and what only they shared. None may be in use.
    pub fn delete_orphans(&self) -> Result<()> {
        let mut keys = Key::ORPHANS;
        while let Some(key) =
            self.store.view(|items| items.find(keys.clone(), |key, _| Ok(Some(key))))?
        {
            match self.delete_orphan(Ino(key.offset)) {
                // It only takes space, which is no reason to refuse the volume.
                Err(Error::NoSpace | Error::NotFound | Error::Invalid | Error::Unreadable) => {}
                deleted => deleted?,
            }
            let Some(next) = key.offset.checked_add(1) else { break };
            keys = Key::orphan(Ino(next))..=*keys.end();
        }
        match self.release() {
            Err(Error::NoSpace | Error::Unreadable) => Ok(()),
            released => released,
        }
    }

    pub(super) fn delete_orphan(&self, ino: Ino) -> Result<()> {
        let claim = Claim { items: GROUP_BYTES, ..Claim::small(Priority::Always) };
        loop {
            let deleted = self.store.update(claim, |group| {
                let mut inode = inodes::load(group.items(), ino)?;
                if inode.links > 0 {
                    return Err(Error::Invalid);
                }
                if !pieces::remove_xattrs(group, ino, PIECES_PER_GROUP)? {
                    return Ok(None);
                }
                pieces::remove_target(group, ino)?;
                group.punch(inode.content, 0..u64::MAX)?;
                let had_shares = inode.shares_end > 0;
                releases::hide_from(group, &mut inode, 0)?;
                group.remove(Key::inode(ino))?;
                group.remove(Key::orphan(ino)).map(|()| Some(had_shares))
            })?;
            match deleted {
                Some(true) => break self.release_if_possible(),
                Some(false) => break,
                None => yield_now(),
            }
        }
        Ok(())
    }
}
