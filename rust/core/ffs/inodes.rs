// SPDX-License-Identifier: GPL-2.0

//! Loading and saving inodes.

use crate::afs::{flags, Device, FileType, Inode, NewInode, Time, Times, MAX_SIZE};
use crate::error::{Error, Place, Result};
use crate::format::{decode_inode, encode_inode, is_sound_inode, Key};
use crate::store::{Items, Transaction};
use crate::units::Ino;

pub(super) fn load(items: &dyn Items, ino: Ino) -> Result<Inode> {
    let (key, mut found) = (Key::inode(ino), None);
    items.scan(key..=key, &mut |_, value| {
        found = decode_inode(ino, value);
        found.as_ref().map(|_| false).ok_or(Error::Corrupt("a malformed inode", Place::Inode(ino)))
    })?;
    found.ok_or(Error::NotFound)
}

/// A stored inode, or what a frozen object has for one.
pub(super) fn load_readable(items: &dyn Items, ino: Ino) -> Result<Inode> {
    let Some(content) = ino.frozen_object() else { return load(items, ino) };
    let file = describe(ino, &NewInode::plain(FileType::Regular, 0), Ino(0), 0, Time::default());
    Ok(Inode { size: MAX_SIZE, content, ..file })
}

pub(super) fn load_regular(items: &dyn Items, ino: Ino) -> Result<Inode> {
    let inode = load(items, ino)?;
    match inode.file_type {
        FileType::Regular => Ok(inode),
        FileType::Directory => Err(Error::IsDirectory),
        _ => Err(Error::Invalid),
    }
}

pub(super) fn load_directory(items: &dyn Items, ino: Ino) -> Result<Inode> {
    Some(load(items, ino)?).filter(is_directory).ok_or(Error::NotDirectory)
}

/// An inode that a directory entry names.
pub(super) fn load_named(items: &dyn Items, ino: Ino) -> Result<Inode> {
    match load(items, ino) {
        Ok(Inode { links: 0, .. }) | Err(Error::NotFound) => {
            Err(Error::Corrupt("a name for a deleted inode", Place::Inode(ino)))
        }
        loaded => loaded,
    }
}

pub(super) fn is_directory(inode: &Inode) -> bool {
    inode.file_type == FileType::Directory
}

pub(super) fn save(txn: &mut dyn Transaction, inode: &Inode) -> Result<()> {
    // It could never be loaded again, so failing the transaction is the lesser harm.
    if !is_sound_inode(inode) {
        return Err(Error::Corrupt("a change that would spoil it", Place::Inode(inode.ino)));
    }
    txn.put(Key::inode(inode.ino), &encode_inode(inode))
}

/// Runs `change` on an inode, and saves it if that changed it.
pub(super) fn modify(
    txn: &mut dyn Transaction,
    ino: Ino,
    change: impl FnOnce(&mut dyn Transaction, &mut Inode) -> Result<()>,
) -> Result<()> {
    let old = load(txn.items(), ino)?;
    let mut new = old;
    change(txn, &mut new)?;
    if new == old {
        return Ok(());
    }
    save(txn, &new)
}

/// The inode that `new` describes, with one name in `dir`.
pub fn describe(ino: Ino, new: &NewInode<'_>, dir: Ino, dir_flags: u32, now: Time) -> Inode {
    use FileType::{BlockDevice, CharDevice, Directory, Regular, Symlink};
    let NewInode { file_type, uid, gid, .. } = *new;
    let inherited = match file_type {
        Directory => flags::INHERITED | flags::DIR_SYNC,
        Regular => flags::INHERITED,
        _ => 0,
    };
    let is_device = matches!(file_type, CharDevice | BlockDevice);
    Inode {
        ino,
        file_type,
        permissions: new.permissions & 0o7777,
        links: if file_type == Directory { 2 } else { 1 },
        uid,
        gid,
        flags: dir_flags & inherited,
        size: if file_type == Symlink { new.target.len() as u64 } else { 0 },
        allocated: 0,
        content: ino,
        shares_end: 0,
        device: if is_device { new.device } else { Device::default() },
        parent: if file_type == Directory { dir } else { Ino(0) },
        times: Times::all(now),
        birth: now,
    }
}
