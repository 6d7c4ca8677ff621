// SPDX-License-Identifier: GPL-2.0

//! Lowering counts. One share can cover any number of them, all over the index, and a write or a
//! truncation must fit on a full volume. So the group that drops a share only lists it, as an
//! unlink does an orphan, and small groups then work the list off.

use super::content::account;
use super::{counts, inodes, shares, Ffs};
use crate::afs::{Inode, BLOCK};
use crate::error::{Error, Result};
use crate::format::{Key, Kind, Share};
use crate::journal::{Claim, Group, Items, Store};
use crate::platform::yield_now;
use crate::space::Priority;
use crate::units::Ino;

/// Releases are numbered downwards from here, since the lowest key is the easiest to find.
const FIRST_NUMBER: u64 = 1 << 34;

const LAST_KEY: Key = Key::trim(Ino(u64::MAX));

fn first_key(items: &dyn Items, from: Key) -> Result<Option<Key>> {
    items.find(from..=LAST_KEY, |key, _| Ok(Some(key)))
}

/// Lists a share that no file has any more.
pub(super) fn add(group: &mut dyn Group, share: &Share) -> Result<()> {
    let start = Key::new(Ino(0), Kind::Release, 0);
    let lowest = first_key(group.items(), start)?.filter(|key| key.kind == Kind::Release);
    let number = lowest.map_or(Some(FIRST_NUMBER), |key| key.offset.checked_sub(1));
    group.put(Key { offset: number.ok_or(Error::NoSpace)?, ..start }, &share.encode())
}

/// Ends a file's shares at `cut`, and lists it so that those past that are taken out.
pub(super) fn hide_from(group: &mut dyn Group, inode: &mut Inode, cut: u64) -> Result<()> {
    if cut >= inode.shares_end {
        return Ok(());
    }
    let mut hidden = 0;
    shares::each(group.items(), inode, cut..u64::MAX, &mut |share| {
        hidden += share.bytes();
        yield_now();
        Ok(true)
    })?;
    account(inode, 0, hidden);
    inode.shares_end = cut;
    group.put(Key::trim(inode.ino), &[])
}

/// Takes out the first share past the end of a file's, and says whether there was one.
pub(super) fn trim_one(group: &mut dyn Group, ino: Ino, shares_end: u64) -> Result<bool> {
    let past_end = shares_end.next_multiple_of(BLOCK)..u64::MAX;
    match shares::take_first(group, ino, &past_end)? {
        Some(share) => add(group, &share).map(|()| true),
        None => Ok(false),
    }
}

/// Does one step of what `key` lists, if it is still there.
fn step(group: &mut dyn Group, key: Key) -> Result<()> {
    if key.kind == Kind::Trim {
        let ino = Ino(key.offset);
        let shares_end = match inodes::load(group.items(), ino) {
            Err(Error::NotFound) => 0,
            inode => inode?.shares_end,
        };
        return if trim_one(group, ino, shares_end)? { Ok(()) } else { group.remove(key) };
    }
    let share = group.items().find(key..=key, |key, value| shares::decode(key, value).map(Some))?;
    let Some(share) = share else { return Ok(()) };
    let done = counts::change_first(group, share.object, share.shown(), -1)?;
    match share.within(&(done - share.offset..u64::MAX)) {
        Some(rest) => group.put(key, &rest.encode()),
        None => group.remove(key),
    }
}

impl<S: Store> Ffs<S> {
    /// Works off all that is listed, but for what is damaged.
    pub(super) fn release(&self) -> Result<()> {
        let mut from = Key::new(Ino(0), Kind::Release, 0);
        while let Some(key) = self.store.view(|items| first_key(items, from))? {
            match self.store.update(Claim::small(Priority::Always), |group| step(group, key)) {
                Err(Error::Unreadable | Error::Corrupt(..)) if key < LAST_KEY => {
                    from = Key { offset: key.offset.saturating_add(1), ..key };
                    if from == key {
                        from = Key::trim(Ino(0));
                    }
                }
                stepped => stepped?,
            }
            yield_now();
        }
        Ok(())
    }

    /// The same after a change that has succeeded. What is left goes with the next one, or at the
    /// next mount, and until then only takes space.
    pub(super) fn release_if_possible(&self) {
        _ = self.release();
    }
}
