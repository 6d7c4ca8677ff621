// SPDX-License-Identifier: GPL-2.0

//! An inode's attributes, extended or not. FUSE leaves it to us to keep a mode and its ACL in step.

use super::convert::{now, stored_time, Failure, Result};
use super::files::Files;
use crate::acl;
use fuser::{SetAttr, TimeOrNow};
use glintfs_core::afs::{Attributes, Change, Expect, Inode, Times, XattrChange};
use glintfs_core::units::Ino;
use glintfs_core::{Afs, Error};
use nix::errno::Errno::{EINVAL, EOPNOTSUPP};

const SET_GID: u16 = 0o2000;

/// Whether a change would only set the size, or times to the present, as `ftruncate` and `fchmod`
/// often do in the middle of a rewrite.
fn is_of_content(wanted: &SetAttr, inode: &Inode) -> bool {
    wanted.mode.is_none_or(|it| it.bits() == inode.permissions)
        && wanted.uid.is_none_or(|it| it == inode.uid)
        && wanted.gid.is_none_or(|it| it == inode.gid)
        && wanted.atime.is_none()
        && wanted.mtime.is_none_or(|it| it == TimeOrNow::Now)
}

impl Files<'_> {
    pub(super) fn acl(&self, ino: Ino, name: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.volume.xattr(ino, name) {
            Err(Error::NoAttribute) => Ok(None),
            found => Ok(Some(found?.to_vec())),
        }
    }

    pub(super) fn set_attributes(&mut self, ino: Ino, wanted: &SetAttr) -> Result<Inode> {
        let shown = self.stat(ino)?;
        let size = wanted.size.unwrap_or(shown.size);
        if is_of_content(wanted, &shown)
            && self.rewrites.resize(&self.volume, ino, size, now()).is_some()
        {
            return self.stat(ino);
        }
        let (old, now) = (self.before_change(ino)?, now());
        let modify = if wanted.size.is_some() { now } else { old.times.modify };
        let times = Some(Times {
            access: wanted.atime.map_or(old.times.access, stored_time),
            modify: wanted.mtime.map_or(modify, stored_time),
            change: now,
        });
        if let Some(size) = wanted.size {
            let (truncate_to, grow) = ((size <= old.size).then_some(size), Some(size));
            self.volume.change(&ino, &Change { truncate_to, grow, times, ..Change::default() })?;
        }
        let (permissions, mut list) = (wanted.mode.map(|it| it.bits()), None);
        if let Some(mode) = permissions {
            list = self.acl(ino, acl::ACCESS)?;
            list.iter_mut().for_each(|list| acl::set_mode(list, mode));
        }
        let xattr = list.as_deref().map(|value| XattrChange {
            name: acl::ACCESS,
            value: Some(value),
            expect: Expect::Any,
        });
        let (uid, gid) = (wanted.uid, wanted.gid);
        self.volume.set_attributes(
            &ino,
            &Attributes { permissions, uid, gid, times, xattr, ..Attributes::default() },
        )?;
        self.sync()?;
        self.stat(ino)
    }

    pub(super) fn set_xattr(
        &mut self,
        ino: Ino,
        mut xattr: XattrChange<'_>,
        drops_set_gid: bool,
    ) -> Result<()> {
        if !acl::is_known_attribute(xattr.name) {
            return Err(Failure(EOPNOTSUPP));
        }
        let (old, mut permissions) = (self.stat(ino)?, None);
        if [acl::ACCESS, acl::DEFAULT].contains(&xattr.name) {
            xattr.value.map(acl::check).transpose().or(Err(Failure(EINVAL)))?;
            xattr.expect = Expect::Any;
        }
        if let Some(list) = xattr.value.filter(|_| xattr.name == acl::ACCESS) {
            let dropped = if drops_set_gid { SET_GID } else { 0 };
            permissions = Some(acl::mode_with(list, old.permissions) & !dropped);
            xattr.value = acl::is_extended(list).then_some(list);
        }
        let times = Some(Times { change: now(), ..self.before_change(ino)?.times });
        let xattr = Some(xattr);
        self.volume.set_attributes(
            &ino,
            &Attributes { permissions, times, xattr, ..Attributes::default() },
        )?;
        self.sync()
    }

    /// Only root learns of `trusted.` attributes.
    pub(super) fn xattr_names(&self, ino: Ino, is_root: bool) -> Result<Vec<u8>> {
        let names = self.volume.xattr_names(ino)?;
        let names = names.split_inclusive(|byte| *byte == 0);
        Ok(names
            .filter(|name| is_root || !name.starts_with(b"trusted."))
            .flatten()
            .copied()
            .collect())
    }
}
