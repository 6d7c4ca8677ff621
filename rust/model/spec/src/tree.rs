// SPDX-License-Identifier: GPL-2.0

//! The namespace: directories, names and attributes, with POSIX's rules.

use super::{Attribute, Errno, How, Kind};
use std::collections::BTreeMap;

/// An inode.
pub type Id = u64;
/// Counts the calls of a history.
pub type Clock = u64;

/// The root directory.
pub const ROOT: Id = 1;

/// All that can be seen of an inode, but for its content, its entries and its times.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Attributes {
    /// Its type.
    pub kind: Kind,
    /// The low bits of its mode.
    pub permissions: u16,
    /// Its user and group.
    pub owner: (u32, u32),
    /// The flag of that name.
    pub no_dump: bool,
    /// Its extended attributes.
    pub xattrs: BTreeMap<String, Vec<u8>>,
}

/// An inode.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Node {
    /// Its attributes.
    pub attributes: Attributes,
    /// A directory's entries.
    pub entries: BTreeMap<String, Id>,
    /// When they last changed, if the observer sets the file system's clock.
    pub modified: Option<Clock>,
    /// In this tree, the file has all changes to its content up to this call.
    pub(super) settled: Clock,
    /// In this tree, the file has no byte that was replaced or cut off before this call.
    pub(super) wiped: Clock,
}

impl From<Attributes> for Node {
    fn from(attributes: Attributes) -> Self {
        Self { attributes, entries: BTreeMap::new(), modified: None, settled: 0, wiped: 0 }
    }
}

impl Node {
    fn new(kind: Kind, no_dump: bool, now: Clock) -> Self {
        let modified = (kind == Kind::Directory).then_some(now);
        let (permissions, xattrs) = (kind.permissions(), BTreeMap::new());
        Self { modified, ..Attributes { kind, permissions, owner: (0, 0), no_dump, xattrs }.into() }
    }
}

/// Every inode that was ever made. Those that no path leads to cannot be seen after a crash.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Tree(pub BTreeMap<Id, Node>);

/// Fails with `error` unless `condition` holds.
pub(super) fn require(condition: bool, error: Errno) -> Result<(), Errno> {
    condition.then_some(()).ok_or(error)
}

impl Tree {
    pub(super) fn empty() -> Self {
        Self([(ROOT, Node::new(Kind::Directory, false, 0))].into())
    }

    pub(super) fn kind(&self, id: Id) -> &Kind {
        &self.0[&id].attributes.kind
    }

    pub(super) fn node(&mut self, id: Id) -> &mut Node {
        self.0.get_mut(&id).expect("an inode is never forgotten")
    }

    pub(super) fn is_named(&self, id: Id) -> bool {
        self.0.values().any(|node| node.entries.values().any(|&child| child == id))
    }

    pub(super) fn find(&self, path: &str) -> Result<Id, Errno> {
        if path.is_empty() {
            return Ok(ROOT);
        }
        self.entry(self.place(path)?).ok_or(Errno::NotFound)
    }

    /// Makes an inode with no name, which inherits from `dir`.
    pub(super) fn add(&mut self, dir: Id, kind: Kind, now: Clock) -> Id {
        let id = self.0.keys().last().map_or(ROOT, |last| last + 1);
        let has_flags = matches!(kind, Kind::File | Kind::Directory);
        let (parent, is_whiteout) = (&self.0[&dir].attributes, kind == Kind::WHITEOUT);
        let mut node = Node::new(kind, has_flags && parent.no_dump, now);
        let label = parent.xattrs.get(crate::LABEL).filter(|_| !is_whiteout);
        node.attributes.xattrs.extend(label.map(|value| (crate::LABEL.into(), value.clone())));
        self.0.insert(id, node);
        id
    }

    pub(super) fn make(&mut self, path: &str, kind: Kind, now: Clock) -> Result<Id, Errno> {
        let id = self.add(self.place(path)?.0, kind, now);
        self.link(id, path, now).map(|()| id)
    }

    pub(super) fn link(&mut self, id: Id, path: &str, now: Clock) -> Result<(), Errno> {
        let place = self.place(path)?;
        require(self.entry(place).is_none(), Errno::Exists)?;
        self.put(place, Some(id), now);
        Ok(())
    }

    pub(super) fn remove(&mut self, path: &str, directory: bool, now: Clock) -> Result<(), Errno> {
        self.may_remove(self.find(path)?, directory)?;
        self.put(self.place(path)?, None, now);
        Ok(())
    }

    /// Returns the inodes that got a new name.
    pub(super) fn rename(
        &mut self,
        from: &str,
        to: &str,
        how: How,
        now: Clock,
    ) -> Result<Vec<Id>, Errno> {
        let is_inside = |inner: &str, outer| inner.starts_with(&format!("{outer}/"));
        require(!is_inside(from, to) && !is_inside(to, from), Errno::Unfit)?;
        let (old, new) = (self.place(from)?, self.place(to)?);
        let (source, target) = (self.entry(old).ok_or(Errno::NotFound)?, self.entry(new));
        require(target != Some(source), Errno::Unfit)?;
        match (how, target) {
            (How::Exchange, None) => return Err(Errno::NotFound),
            (How::NoReplace, Some(_)) => return Err(Errno::Exists),
            (How::Replace | How::Whiteout, Some(target)) => {
                self.may_remove(target, *self.kind(source) == Kind::Directory)?;
            }
            _ => {}
        }
        let left = match how {
            How::Exchange => target,
            How::Whiteout => Some(self.add(old.0, Kind::WHITEOUT, now)),
            How::Replace | How::NoReplace => None,
        };
        self.put(old, left, now);
        self.put(new, Some(source), now);
        Ok(match target {
            Some(target) if how == How::Exchange => vec![source, target],
            _ => vec![source],
        })
    }

    pub(super) fn set(&mut self, id: Id, attribute: &Attribute) -> Result<(), Errno> {
        let attributes = &mut self.node(id).attributes;
        require(matches!(attributes.kind, Kind::File | Kind::Directory), Errno::Unfit)?;
        match attribute {
            Attribute::Permissions(permissions) => attributes.permissions = *permissions,
            Attribute::Owner(user, group) => attributes.owner = (*user, *group),
            Attribute::NoDump(no_dump) => attributes.no_dump = *no_dump,
            Attribute::Xattr(name, Some(value)) => {
                attributes.xattrs.insert(name.clone(), value.bytes());
            }
            Attribute::Xattr(name, None) => {
                attributes.xattrs.remove(name).ok_or(Errno::NoAttribute)?;
            }
        }
        Ok(())
    }

    /// The directory and the name that a path ends in.
    fn place<'a>(&self, path: &'a str) -> Result<(Id, &'a str), Errno> {
        let (dir, name) = path.rsplit_once('/').unwrap_or(("", path));
        let dir = self.find(dir)?;
        let is_name = !name.is_empty() && !name.starts_with('#');
        require(is_name && *self.kind(dir) == Kind::Directory, Errno::Unfit)?;
        Ok((dir, name))
    }

    fn entry(&self, (dir, name): (Id, &str)) -> Option<Id> {
        self.0[&dir].entries.get(name).copied()
    }

    fn put(&mut self, (dir, name): (Id, &str), id: Option<Id>, now: Clock) {
        let dir = self.node(dir);
        dir.modified = Some(now);
        match id {
            Some(id) => dir.entries.insert(name.into(), id),
            None => dir.entries.remove(name),
        };
    }

    fn may_remove(&self, id: Id, as_directory: bool) -> Result<(), Errno> {
        match (as_directory, *self.kind(id) == Kind::Directory) {
            (true, false) => Err(Errno::NotDirectory),
            (false, true) => Err(Errno::IsDirectory),
            _ => require(self.0[&id].entries.is_empty(), Errno::NotEmpty),
        }
    }
}
