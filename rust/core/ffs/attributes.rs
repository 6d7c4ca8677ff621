// SPDX-License-Identifier: GPL-2.0

//! Changing an inode's attributes.

use super::inodes::{is_directory, load, modify};
use super::{overlay, xattrs, Ffs};
use crate::afs::{Attributes, Inode, Times};
use crate::error::Result;
use crate::format::encode_inode;
use crate::store::{Needs, Priority, Store};
use crate::units::Ino;

/// An extended attribute up to this size may be set on a volume that content has filled.
const SMALL_XATTR: u64 = 1024;

fn apply(attributes: &Attributes<'_>, inode: &mut Inode) {
    let Attributes { permissions, uid, gid, flags, times, accepted, .. } = *attributes;
    // A write-back may have read a directory's times before its last change of names.
    let is_stale = |it: &Times| accepted && is_directory(inode) && it.change <= inode.times.change;
    let times =
        times.map(|it| if is_stale(&it) { Times { access: it.access, ..inode.times } } else { it });
    inode.permissions = permissions.map_or(inode.permissions, |bits| bits & 0o7777);
    (inode.uid, inode.gid) = (uid.unwrap_or(inode.uid), gid.unwrap_or(inode.gid));
    (inode.flags, inode.times) = (flags.unwrap_or(inode.flags), times.unwrap_or(inode.times));
}

/// What a change needs, unless it changes nothing.
#[inline(never)]
fn needs_for(attributes: &Attributes<'_>, old: &Inode) -> Option<Needs> {
    let (Attributes { xattr, accepted, .. }, mut new) = (*attributes, *old);
    apply(attributes, &mut new);
    if new == *old && xattr.is_none() {
        return None;
    }
    let added = xattr.and_then(|xattr| Some(xattrs::weight(xattr.name.len() + xattr.value?.len())));
    // An inode leaves out what it can, so a new owner or new times take space.
    let grows = || encode_inode(&new).len() > encode_inode(old).len();
    let priority = match added {
        None if !accepted && xattr.is_none() && grows() => Priority::Rearrange,
        None => Priority::Always,
        Some(..=SMALL_XATTR) => Priority::Names,
        Some(_) => Priority::Content,
    };
    let priority = priority.max(overlay::priority_to_set(old, attributes).unwrap_or(priority));
    Some(Needs { items: added.unwrap_or(0), ..Needs::small(priority) })
}

impl<S: Store> Ffs<S> {
    pub(super) fn change_attributes(&self, ino: Ino, attributes: &Attributes<'_>) -> Result<()> {
        // The Cache offers the times at every flush, and should not wait for the writer in vain.
        let needs = self.store.view(|items| load(items, ino).map(|it| needs_for(attributes, &it)));
        let Some(needs) = needs? else { return Ok(()) };
        self.store.update(needs, |txn| {
            modify(txn, ino, |txn, inode| {
                apply(attributes, inode);
                attributes.xattr.map_or(Ok(()), |xattr| self.change_xattr(txn, ino, &xattr))
            })
        })
    }
}
