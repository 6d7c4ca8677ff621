// SPDX-License-Identifier: GPL-2.0

//! Link targets and extended attributes, which are stored in segments that each fit in an item.

use super::positions::Vacancy;
use super::{inodes, Ffs};
use crate::afs::{Expect, FileType, Xattr, XattrChange, MAX_NAME, MAX_TARGET, MAX_XATTR_VALUE};
use crate::error::{Error, Place, Result};
use crate::format::{Decoder, Key, Kind, SEGMENT};
use crate::platform::Vec;
use crate::store::{Items, Store, Transaction};
use crate::units::Ino;
use core::ops::RangeInclusive;

/// The low bits of an attribute's keys count its segments.
pub const SEGMENT_BITS: u32 = 16;

/// About what `bytes` take in the index.
pub(super) fn weight(bytes: usize) -> u64 {
    (bytes + bytes / 16) as u64
}

/// The name in an attribute's bytes, and what follows it.
pub fn split_xattr(ino: Ino, bytes: &[u8]) -> Result<Xattr<'_>> {
    let mut reader = Decoder(bytes);
    let name =
        reader.byte().and_then(|len| reader.raw(len.into())).filter(|name| is_xattr_name(name));
    let name = name.ok_or(Error::Corrupt("a malformed attribute", Place::Inode(ino)))?;
    Ok(Xattr { name, value: reader.0 })
}

fn is_xattr_name(name: &[u8]) -> bool {
    (1..=MAX_NAME).contains(&name.len()) && !name.contains(&0)
}

fn xattr_keys(ino: Ino, positions: RangeInclusive<u32>) -> RangeInclusive<Key> {
    let (first, last) = (u64::from(*positions.start()), u64::from(*positions.end()));
    Key::span(ino, Kind::Xattr, first << SEGMENT_BITS..=((last + 1) << SEGMENT_BITS) - 1)
}

fn target_keys(ino: Ino) -> RangeInclusive<Key> {
    Key::span(ino, Kind::Target, 0..=u64::MAX)
}

fn put(txn: &mut dyn Transaction, first: Key, bytes: &[u8]) -> Result<()> {
    let mut segments = (first.offset..).zip(bytes.chunks(SEGMENT));
    segments.try_for_each(|(offset, segment)| txn.put(Key { offset, ..first }, segment))
}

fn join(items: &dyn Items, keys: RangeInclusive<Key>, most: usize) -> Result<Vec<u8>> {
    let (first, mut bytes) = (keys.start().offset, Vec::new());
    items.scan(keys, &mut |key, segment| {
        let follows = (key.offset - first).checked_mul(SEGMENT as u64) == Some(bytes.len() as u64);
        if !follows || bytes.len() + segment.len() > most {
            return Err(Error::Corrupt(
                "segments that do not fit together",
                Place::Inode(key.object),
            ));
        }
        Ok(bytes.extend_from_slice(segment).map(|()| true)?)
    })?;
    Ok(bytes)
}

/// Removes the items in a range, and says how many there were.
fn remove(txn: &mut dyn Transaction, keys: RangeInclusive<Key>) -> Result<usize> {
    let mut count = 0;
    while let Some(key) = txn.items().find(keys.clone(), |key, _| Ok(Some(key)))? {
        txn.remove(key)?;
        count += 1;
    }
    Ok(count)
}

pub(super) fn put_target(txn: &mut dyn Transaction, ino: Ino, target: &[u8]) -> Result<()> {
    put(txn, *target_keys(ino).start(), target)
}

pub(super) fn remove_target(txn: &mut dyn Transaction, ino: Ino) -> Result<()> {
    remove(txn, target_keys(ino)).map(drop)
}

pub(super) fn target(items: &dyn Items, ino: Ino) -> Result<Vec<u8>> {
    let inode = inodes::load(items, ino)?;
    if inode.file_type != FileType::Symlink {
        return Err(Error::Invalid);
    }
    let target = Some(join(items, target_keys(ino), MAX_TARGET)?);
    let whole = target.filter(|target| target.len() as u64 == inode.size);
    whole.ok_or(Error::Corrupt("a link target of the wrong length", Place::Inode(ino)))
}

/// Shows `visit` the position and name of each attribute in a range until it returns false.
fn each_xattr(
    items: &dyn Items,
    ino: Ino,
    positions: RangeInclusive<u32>,
    visit: &mut dyn FnMut(u32, &[u8]) -> Result<bool>,
) -> Result<()> {
    let (mut from, last) = (Some(*positions.start()), *positions.end());
    while let Some(first) = from.take().filter(|first| *first <= last) {
        items.scan(xattr_keys(ino, first..=last), &mut |key, segment| {
            let position = (key.offset >> SEGMENT_BITS) as u32;
            if key.offset as u16 == 0 && !visit(position, split_xattr(ino, segment)?.name)? {
                return Ok(false);
            }
            // A new search passes over the nodes that hold the rest of a long value.
            let may_go_on = segment.len() >= SEGMENT;
            from = position.checked_add(1).filter(|_| may_go_on);
            Ok(!may_go_on)
        })?;
    }
    Ok(())
}

pub(super) fn xattr_names(items: &dyn Items, ino: Ino) -> Result<Vec<u8>> {
    let mut names = Vec::new();
    each_xattr(items, ino, 0..=u32::MAX, &mut |_, name| {
        names.extend_from_slice(name)?;
        Ok(names.push(0).map(|()| true)?)
    })?;
    Ok(names)
}

/// Removes whole attributes until about `segments` have gone, and says whether none is left.
pub(super) fn remove_xattrs(txn: &mut dyn Transaction, ino: Ino, segments: usize) -> Result<bool> {
    let mut removed = 0;
    while let Some(key) = txn.items().find(xattr_keys(ino, 0..=u32::MAX), |key, _| Ok(Some(key)))? {
        if removed >= segments {
            return Ok(false);
        }
        let position = (key.offset >> SEGMENT_BITS) as u32;
        removed += remove(txn, xattr_keys(ino, position..=position))?;
    }
    Ok(true)
}

/// Where an attribute is, or would go.
enum XattrSlot {
    Used(u32),
    Free(Vacancy),
}

impl<S: Store> Ffs<S> {
    fn find_xattr(&self, items: &dyn Items, ino: Ino, name: &[u8]) -> Result<XattrSlot> {
        if !is_xattr_name(name) {
            return Err(if name.len() > MAX_NAME { Error::NameTooLong } else { Error::Invalid });
        }
        let (found, vacancy) = self.positions().search(ino, name, |bucket| {
            let (mut vacancy, mut found) = (Vacancy(bucket.clone()), None);
            each_xattr(items, ino, bucket, &mut |position, other| {
                vacancy.is_used(position.into());
                found = (other == name).then_some(position);
                Ok(found.is_none())
            })?;
            Ok((found, vacancy))
        })?;
        Ok(found.map_or(XattrSlot::Free(vacancy), XattrSlot::Used))
    }

    pub(super) fn xattr_value(&self, items: &dyn Items, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        let XattrSlot::Used(position) = self.find_xattr(items, ino, name)? else {
            return Err(Error::NoAttribute);
        };
        let before = 1 + name.len();
        let mut bytes =
            join(items, xattr_keys(ino, position..=position), before + MAX_XATTR_VALUE)?;
        bytes.copy_within(before.., 0);
        bytes.truncate(bytes.len() - before);
        Ok(bytes)
    }

    pub(super) fn put_xattr(
        &self,
        txn: &mut dyn Transaction,
        ino: Ino,
        xattr: &Xattr<'_>,
    ) -> Result<()> {
        let change =
            XattrChange { name: xattr.name, value: Some(xattr.value), expect: Expect::Any };
        self.change_xattr(txn, ino, &change)
    }

    pub(super) fn change_xattr(
        &self,
        txn: &mut dyn Transaction,
        ino: Ino,
        change: &XattrChange<'_>,
    ) -> Result<()> {
        let XattrChange { name, value, expect } = *change;
        if value.is_some_and(|value| value.len() > MAX_XATTR_VALUE) {
            return Err(Error::TooBig);
        }
        let position = match (self.find_xattr(txn.items(), ino, name)?, expect) {
            (XattrSlot::Used(_), Expect::Absent) => return Err(Error::Exists),
            (XattrSlot::Free(_), Expect::Present) => return Err(Error::NoAttribute),
            (XattrSlot::Free(vacancy), _) => vacancy.position(),
            (XattrSlot::Used(position), _) => {
                remove(txn, xattr_keys(ino, position..=position)).map(|_| position)
            }
        }?;
        let Some(value) = value else { return Ok(()) };
        let mut bytes = Vec::with_capacity(1 + name.len() + value.len())?;
        for part in [&[name.len() as u8], name, value] {
            bytes.extend_from_slice(part)?;
        }
        put(txn, *xattr_keys(ino, position..=position).start(), &bytes)
    }
}
