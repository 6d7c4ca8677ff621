// SPDX-License-Identifier: GPL-2.0

//! Renaming.

use super::inodes::{self, is_directory};
use super::{create, directories, names, Ffs};
use crate::afs::{Inode, Rename, RenameMode, Time};
use crate::error::{Error, Place, Result};
use crate::platform::yield_now;
use crate::store::{Items, Needs, Priority, Store, Transaction};
use crate::units::Ino;

/// Refuses to move a directory into itself, or into anything below it.
fn check_not_above(items: &dyn Items, moved: &Inode, mut dir: Ino) -> Result<()> {
    // Comparing with a mark that moves at each power of two finds any cycle, with no memory.
    let (mut mark, mut steps) = (Ino(0), 0u64);
    while dir != Ino::ROOT && dir != moved.parent && is_directory(moved) {
        if dir == moved.ino {
            return Err(Error::Invalid);
        }
        if dir == mark {
            return Err(Error::Corrupt("a cycle of directories", Place::Inode(dir)));
        }
        steps += 1;
        if steps.is_power_of_two() {
            mark = dir;
        }
        dir = inodes::load_named(items, dir)?.parent;
        yield_now();
    }
    Ok(())
}

/// Saves an inode whose name is now in `dir`.
#[inline(never)]
fn save_moved(txn: &mut dyn Transaction, inode: &Inode, dir: Ino, now: Time) -> Result<()> {
    check_not_above(txn.items(), inode, dir)?;
    let mut inode = *inode;
    if is_directory(&inode) {
        inode.parent = dir;
    }
    inode.times.change = now;
    inodes::save(txn, &inode)
}

impl<S: Store> Ffs<S> {
    pub(super) fn move_name(&self, rename: &Rename<'_, Ino>, now: Time) -> Result<()> {
        let needs = match rename.mode {
            RenameMode::Whiteout(new) => {
                create::needs_for(new, self.priority_to_white_out(rename.from, rename.to)?)
            }
            _ if rename.target.is_some() => Needs::small(Priority::Always),
            _ => Needs::small(Priority::Rearrange),
        };
        self.store.update(needs, |txn| self.move_in(txn, rename, now))
    }

    fn move_in(
        &self,
        txn: &mut dyn Transaction,
        rename: &Rename<'_, Ino>,
        now: Time,
    ) -> Result<()> {
        let (&Rename { from, to, mode, .. }, items) = (rename, txn.items());
        // Each inode is borrowed from its result, since copies would double this frame on the stack.
        let from_dir = inodes::load_directory(items, from.dir);
        let from_dir = from_dir.as_ref().map_err(|error| *error)?;
        let to_dir = directories::load_live(items, to.dir);
        let to_dir = to_dir.as_ref().map_err(|error| *error)?;
        let (old, new) = (self.find_entry(items, from)?, self.find_entry(items, to)?);
        let source = old.inode(items);
        let source = source.as_ref().map_err(|error| *error)?.as_ref().ok_or(Error::NotFound)?;
        let target = new.inode(items);
        let target = target.as_ref().map_err(|error| *error)?.as_ref();
        match (mode, target) {
            (RenameMode::NoReplace, Some(_)) => return Err(Error::Exists),
            (RenameMode::Exchange, None) => return Err(Error::NotFound),
            (_, Some(target)) if target.ino == source.ino => return Ok(()),
            _ => {}
        }

        // How many subdirectories each side gains.
        let moved = i32::from(is_directory(source));
        let (mut from_gains, to_gains) =
            (-moved, moved - i32::from(target.is_some_and(is_directory)));
        save_moved(txn, source, to.dir, now)?;
        match (mode, target) {
            (RenameMode::Exchange, Some(target)) => {
                save_moved(txn, target, from.dir, now)?;
                old.set(txn, target)?;
                from_gains += i32::from(is_directory(target));
            }
            _ => {
                target.map_or(Ok(()), |target| names::drop_link(txn, *target, moved > 0, now))?;
                match mode {
                    RenameMode::Whiteout(whiteout) => {
                        let whiteout = self.make_inode(txn, from_dir, whiteout, true, now);
                        let whiteout = whiteout.as_ref().map_err(|error| *error)?;
                        from_gains += i32::from(is_directory(whiteout));
                        old.set(txn, whiteout)?;
                    }
                    _ => old.clear(txn)?,
                }
            }
        }
        new.set(txn, source)?;

        if from.dir == to.dir {
            return directories::save_changed(txn, to_dir, from_gains + to_gains, now);
        }
        directories::save_changed(txn, from_dir, from_gains, now)?;
        directories::save_changed(txn, to_dir, to_gains, now)
    }
}
