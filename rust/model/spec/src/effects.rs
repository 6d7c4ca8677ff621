// SPDX-License-Identifier: GPL-2.0

//! What each call does, while the power stays on.

use super::content::Content;
use super::prefix::Change;
use super::tree::require;
use super::{Attribute, Call, Contract, Errno, Fallocate, How, Id, Kind, Spec, Tree, PAGE};
use std::sync::Arc;

impl Spec {
    /// Makes a call. After an error the state is to be thrown away.
    pub(super) fn run(&mut self, call: &Call) -> Result<(), Errno> {
        let now = self.clock;
        match call {
            Call::Make(path, kind) => {
                let id = self.edit().make(path, kind.clone(), now)?;
                if *kind == Kind::File {
                    self.contents.insert(id, Content::new(Arc::default()));
                }
            }
            Call::Open(handle, path) => self.open(handle, self.file(path)?)?,
            Call::Rewrite(handle, path) => {
                let id = self.file(path)?;
                self.open(handle, id)?;
                match self.contract {
                    Contract::Cached => self.content(id).begin_rewrite(now),
                    Contract::Ordered => self.change(id, Change::Truncate(0)),
                }
            }
            Call::OpenUnnamed(handle, dir) => {
                let dir = self.find(dir)?;
                require(*self.tree().kind(dir) == Kind::Directory, Errno::Unfit)?;
                let id = self.edit().add(dir, Kind::File, now);
                self.contents.insert(id, Content::new(Arc::default()));
                self.unnamed.insert(id);
                self.open(handle, id)?;
            }
            Call::Close(handle) => {
                let id = self.handles.remove(handle).ok_or(Errno::Unfit)?;
                let is_last = !self.handles.values().any(|&other| other == id);
                self.content(id).close(is_last);
            }
            Call::Link(file, path) => {
                let id = self.find(file)?;
                let is_first = self.unnamed.remove(&id);
                let may_link = is_first || self.tree().is_named(id);
                require(may_link && *self.tree().kind(id) != Kind::Directory, Errno::Unfit)?;
                self.edit().link(id, path, now)?;
                if is_first {
                    self.settle(id);
                }
                self.wipe(id);
            }
            Call::Unlink(path) => {
                let id = self.find(path);
                self.edit().remove(path, false, now)?;
                self.wipe(id?);
            }
            Call::Rmdir(path) => self.edit().remove(path, true, now)?,
            Call::Rename(from, to, how) => {
                let replaced = self.find(to);
                self.edit().rename(from, to, *how, now)?.into_iter().for_each(|id| self.settle(id));
                replaced.into_iter().for_each(|id| self.wipe(id));
            }
            Call::Set(path, attribute) => {
                let (id, is_news) = (self.find(path)?, !self.is_so_already(path, attribute));
                self.edit().set(id, attribute)?;
                if is_news {
                    self.wipe(id);
                }
            }
            Call::Write(path, offset, data) => {
                let (id, bytes) = (self.file(path)?, data.bytes());
                require(!bytes.is_empty(), Errno::Unfit)?;
                self.change(id, Change::Write(*offset as usize, bytes));
            }
            Call::Store(path, offset, data) => {
                let (id, offset, mut bytes) = (self.file(path)?, *offset as usize, data.bytes());
                let size = self.content(id).now().len();
                let is_mapped = offset - offset % PAGE < size;
                require(is_mapped && offset % PAGE + bytes.len() <= PAGE, Errno::Unfit)?;
                bytes.truncate(size.saturating_sub(offset));
                self.change(id, Change::Store(offset, bytes));
            }
            Call::Truncate(path, size) => {
                self.change(self.file(path)?, Change::Truncate(*size as usize));
            }
            Call::Allocate(path, mode, offset, len) => {
                require(*len > 0, Errno::Unfit)?;
                self.allocate(self.file(path)?, *mode, *offset as usize, (offset + len) as usize)?;
            }
            Call::Clone(source, start, len, target, offset) => {
                let (source, target) = (self.file(source)?, self.file(target)?);
                self.share(source, *start as usize, *len as usize, target, *offset as usize)?;
            }
            Call::Fsync(path) => {
                let kind = self.tree().kind(self.find(path)?);
                require(matches!(kind, Kind::File | Kind::Directory), Errno::Unfit)?;
            }
            Call::Msync(path) => {
                require(!self.contents[&self.file(path)?].now().is_empty(), Errno::Unfit)?;
            }
            Call::Read(path) | Call::WriteBack(path) => _ = self.file(path)?,
            Call::Sync => {}
        }
        Ok(())
    }

    /// A call that may flush a file exposes its open rewrite, even if the call then fails.
    pub(super) fn expose_for(&mut self, call: &Call) {
        let paths = match call {
            Call::Sync => return self.expose_all(),
            Call::Clone(from, .., to, _) if self.is_only_truncated(to) => vec![from],
            Call::Rename(from, to, How::Exchange) | Call::Clone(from, .., to, _) => vec![from, to],
            Call::Rename(from, to, _) if self.has_other_names(to) => vec![from, to],
            Call::Rename(from, ..) => vec![from],
            Call::Unlink(path) if self.has_other_names(path) => vec![path],
            Call::Set(path, attribute) if !self.is_so_already(path, attribute) => vec![path],
            Call::Link(path, _) => vec![path],
            Call::Store(path, ..)
            | Call::Allocate(path, ..)
            | Call::Fsync(path)
            | Call::Msync(path) => vec![path],
            _ => vec![],
        };
        paths.into_iter().for_each(|path| self.expose(path));
    }

    fn is_only_truncated(&self, path: &str) -> bool {
        self.file(path).is_ok_and(|id| self.contents[&id].is_only_truncated())
    }

    fn has_other_names(&self, path: &str) -> bool {
        let names = self.tree().0.values().flat_map(|node| node.entries.values());
        self.find(path).is_ok_and(|id| names.filter(|named| **named == id).count() > 1)
    }

    /// Whether a file has this mode or this owner already.
    fn is_so_already(&self, path: &str, attribute: &Attribute) -> bool {
        self.find(path).is_ok_and(|id| match (&self.tree().0[&id].attributes, attribute) {
            (old, Attribute::Permissions(new)) => old.permissions == *new,
            (old, Attribute::Owner(user, group)) => old.owner == (*user, *group),
            _ => false,
        })
    }

    pub(super) fn find(&self, path: &str) -> Result<Id, Errno> {
        if path.starts_with('#') {
            return self.handles.get(path).copied().ok_or(Errno::Unfit);
        }
        self.tree().find(path)
    }

    pub(super) fn file(&self, path: &str) -> Result<Id, Errno> {
        Some(self.find(path)?).filter(|id| self.contents.contains_key(id)).ok_or(Errno::Unfit)
    }

    pub(super) fn content(&mut self, id: Id) -> &mut Content {
        self.contents.get_mut(&id).expect("it is a regular file")
    }

    /// The version of the tree that this call makes.
    fn edit(&mut self) -> &mut Tree {
        let last = self.trees.len() - 1;
        if self.trees[last].0 != self.clock {
            self.trees.push((self.clock, self.trees[last].1.clone()));
        }
        Arc::make_mut(&mut self.trees.last_mut().expect("there is always a tree").1)
    }

    /// If this call survives a crash, so does all that the file holds now.
    fn settle(&mut self, id: Id) {
        self.edit().node(id).settled = self.clock;
    }

    /// If this call survives a crash, no byte does that the file has lost by now.
    fn wipe(&mut self, id: Id) {
        self.edit().node(id).wiped = self.clock;
    }

    fn open(&mut self, handle: &str, id: Id) -> Result<(), Errno> {
        require(self.handles.insert(handle.into(), id).is_none(), Errno::Unfit)
    }

    fn change(&mut self, id: Id, change: Change) {
        let now = self.clock;
        self.content(id).change(change, now);
        if self.contract == Contract::Ordered {
            self.settle(id);
        }
    }

    fn replace(&mut self, id: Id, bytes: Vec<u8>) {
        let now = self.clock;
        self.content(id).replace(bytes, now);
        self.settle(id);
    }

    fn allocate(&mut self, id: Id, mode: Fallocate, start: usize, end: usize) -> Result<(), Errno> {
        let mut bytes = self.content(id).now().to_vec();
        if mode.grows() {
            bytes.resize(end.max(bytes.len()), 0);
        }
        let is_aligned = (start | end).is_multiple_of(PAGE);
        match mode {
            Fallocate::Reserve | Fallocate::ReserveInside | Fallocate::Unshare => {}
            Fallocate::Zero | Fallocate::ZeroInside | Fallocate::Punch => {
                bytes.iter_mut().take(end).skip(start).for_each(|byte| *byte = 0);
            }
            Fallocate::Collapse => {
                require(is_aligned && end < bytes.len(), Errno::Unfit)?;
                bytes.drain(start..end);
            }
            Fallocate::Insert => {
                require(is_aligned && start < bytes.len(), Errno::Unfit)?;
                bytes.splice(start..start, vec![0; end - start]);
            }
        }
        self.replace(id, bytes);
        Ok(())
    }

    fn share(
        &mut self,
        from: Id,
        start: usize,
        len: usize,
        to: Id,
        at: usize,
    ) -> Result<(), Errno> {
        let (source, mut bytes) =
            (self.content(from).now().clone(), self.content(to).now().to_vec());
        let shared = source.get(start..start + len).filter(|_| len > 0).ok_or(Errno::Unfit)?;
        let ends_both = start + len == source.len() && at + len >= bytes.len();
        require((start | at | if ends_both { 0 } else { len }).is_multiple_of(PAGE), Errno::Unfit)?;
        require(from != to || start.abs_diff(at) >= len.next_multiple_of(PAGE), Errno::Unfit)?;
        bytes.resize(bytes.len().max(at + len), 0);
        bytes[at..at + len].copy_from_slice(shared);
        self.replace(to, bytes);
        self.settle(from);
        Ok(())
    }
}
