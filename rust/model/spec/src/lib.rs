// SPDX-License-Identifier: GPL-2.0

//! The executable specification: a file system as plain maps, which uses nothing of the core.
//!
//! It answers two questions. [`Spec::follow`]: may this call return this? [`Spec::allows`]: may a
//! crash now leave this?
//!
//! - `call`: the calls and their replies.
//! - `tree`: the namespace. A crash leaves one of its versions since the last sync.
//! - `content`: one file's changes since it was synced, and which of them are atomic.
//! - [`prefix`]: what a crash may leave of the others.
//! - `effects`: what each call does to all those.
//! - `footprint`: how much space they may take.
//! - `snapshot`: what was found after a crash.
//! - [`workload`], [`random`]: which calls to make.

mod call;
mod content;
mod effects;
mod footprint;
pub mod prefix;
pub mod random;
mod snapshot;
mod tree;
pub mod workload;

pub use call::{Attribute, Call, Data, Errno, Fallocate, How, Kind, Path, Reply};
pub use footprint::Footprint;
pub use snapshot::Snapshot;
pub use tree::{Attributes, Clock, Id, Node, ROOT};

use content::Content;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use tree::Tree;

/// An inode of the specification, and the number and a path that it was seen with.
type Pairing = (Id, (Id, Path));

/// Bytes in a page of a mapping.
pub const PAGE: usize = 4096;

/// The extended attribute that a new inode takes from its directory, as a default ACL or a
/// security module would have it.
pub const LABEL: &str = "security.label";

/// A broken promise, in words.
pub type Violation = Box<dyn std::error::Error + Send + Sync>;

/// What a crash may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Contract {
    /// What users are promised, and the Cache above FFS delivers.
    Cached,
    /// What the Cache needs of bare FFS: a crash leaves the state after some prefix of all calls.
    Ordered,
}

/// A file system, with all of its history that a crash may still undo.
#[derive(Clone)]
pub struct Spec {
    contract: Contract,
    clock: Clock,
    /// The versions of the tree, each with the call that made it. The first is durable.
    trees: Vec<(Clock, Arc<Tree>)>,
    contents: BTreeMap<Id, Content>,
    handles: BTreeMap<Path, Id>,
    /// Files that were opened with no name, and may still get one.
    unnamed: BTreeSet<Id>,
}

impl Spec {
    /// An empty file system.
    pub fn new(contract: Contract) -> Self {
        Self::of(contract, Tree::empty(), BTreeMap::new())
    }

    /// A file system in which all of `snapshot` is durable.
    pub fn resume(contract: Contract, snapshot: &Snapshot) -> Self {
        let contents = snapshot.contents.iter().map(|(&id, it)| (id, Content::new(it.clone())));
        Self::of(contract, snapshot.tree.clone(), contents.collect())
    }

    fn of(contract: Contract, tree: Tree, contents: BTreeMap<Id, Content>) -> Self {
        let clock = tree.0.values().filter_map(|node| node.modified).max().unwrap_or(0);
        let (handles, unnamed) = Default::default();
        Self { contract, clock, trees: vec![(clock, tree.into())], contents, handles, unnamed }
    }

    /// The number of the last call. A directory's time is that of the call that changed it.
    pub fn clock(&self) -> Clock {
        self.clock
    }

    /// The type of what a path names.
    pub fn kind(&self, path: &str) -> Option<&Kind> {
        self.find(path).ok().map(|id| self.tree().kind(id))
    }

    /// The content of a regular file.
    pub fn bytes(&self, path: &str) -> Option<&[u8]> {
        self.file(path).ok().map(|id| &self.contents[&id].now()[..])
    }

    /// Its size.
    pub fn size(&self, path: &str) -> Option<u64> {
        self.bytes(path).map(|bytes| bytes.len() as u64)
    }

    /// The names in the root directory.
    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.tree().0[&ROOT].entries.keys()
    }

    /// What a call returns, given enough space and memory.
    pub fn predict(&self, call: &Call) -> Reply {
        self.clone().start(call)
    }

    /// Takes in a call that has begun, and that nothing will keep from its predicted reply.
    pub fn start(&mut self, call: &Call) -> Reply {
        self.clock += 1;
        self.expose_for(call);
        let mut next = self.clone();
        if let Err(errno) = next.run(call) {
            self.expose_unfinished_clone(call);
            return Reply::Failed(errno);
        }
        *self = next;
        match call {
            Call::Read(path) => self
                .file(path)
                .map_or_else(Reply::Failed, |id| Reply::content(self.contents[&id].now())),
            _ => Reply::Done,
        }
    }

    /// Takes in a call that has begun and will give `reply`, which must be a possible one.
    pub fn follow(&mut self, call: &Call, reply: &Reply) -> Result<(), Violation> {
        let due = match (call, reply) {
            (Call::Write(path, offset, data), Reply::Short(len)) => {
                match self.start(&Call::Write(path.clone(), *offset, data.prefix(*len))) {
                    Reply::Done => return Ok(()),
                    due => due,
                }
            }
            (_, Reply::Failed(Errno::NoSpace)) if !self.needs_space(call) => self.predict(call),
            (_, Reply::Failed(Errno::NoSpace | Errno::NoMemory)) => {
                self.clock += 1;
                self.expose_for(call);
                self.expose_failed_write(call);
                self.expose_unfinished_clone(call);
                return Ok(());
            }
            _ => self.start(call),
        };
        if *reply != due {
            return Err(format!("{call:?} returned {reply:?}, not {due:?}").into());
        }
        Ok(())
    }

    /// A call has returned success. If it syncs, that covers the calls up to `clock`.
    pub fn acknowledge(&mut self, call: &Call, clock: Clock) {
        match call {
            Call::Sync => self.contents.values_mut().for_each(|it| it.make_durable(clock)),
            Call::Fsync(path) | Call::Msync(path) => {
                if let Ok(id) = self.file(path) {
                    self.content(id).make_durable(clock);
                }
            }
            _ => return,
        }
        let durable = self.trees.iter().rposition(|(made, _)| *made <= clock);
        self.trees.drain(..durable.unwrap_or(0));
    }

    /// Takes in a call that has returned `reply`, with no other running beside it.
    pub fn complete(&mut self, call: &Call, reply: &Reply) -> Result<(), Violation> {
        self.follow(call, reply)?;
        if *reply == Reply::Done {
            self.acknowledge(call, self.clock);
        }
        Ok(())
    }

    /// Any file may be flushed now without being asked to, so no open rewrite is atomic.
    pub fn expose_all(&mut self) {
        self.contents.values_mut().for_each(Content::expose);
    }

    /// The same for one file.
    pub fn expose(&mut self, path: &str) {
        if let Ok(id) = self.file(path) {
            self.content(id).expose();
        }
    }

    /// The volume is too full for a call. It may flush the call's own file, and any whose
    /// truncation frees more than a small file's bytes.
    pub fn expose_for_space(&mut self, call: &Call) {
        self.contents.values_mut().filter(|it| it.may_be_stored_large()).for_each(Content::expose);
        if let Call::Write(path, ..) | Call::Clone(.., path, _) = call {
            self.expose(path);
        }
    }

    /// A clone that fails, or that a panic interrupts, may leave the `O_TRUNC` before it for safe
    /// sync to save, unless the file was durable until then.
    pub fn expose_unfinished_clone(&mut self, call: &Call) {
        let Call::Clone(.., path, _) = call else { return };
        if self.file(path).is_ok_and(|id| !self.contents[&id].is_freshly_truncated()) {
            self.expose(path);
        }
    }

    /// How many pages of safe sync's reserve the open rewrites may hold.
    pub fn reserve_for_rewrites(&self) -> usize {
        self.contents.values().map(Content::reserve_for_rewrite).sum()
    }

    /// They hold too much of it, so a panic may leave those files as a power cut would.
    pub fn overflow_reserve(&mut self) {
        self.contents.values_mut().for_each(Content::overflow_reserve);
    }

    /// The kernel may panic now, and safe sync may get as far as to save everything.
    pub fn expose_to_rescue(&mut self) {
        self.contents.values_mut().for_each(Content::expose_to_rescue);
    }

    /// Safe sync is sure to save every call so far, but for an `O_TRUNC` that nothing has followed.
    pub fn rescue(&mut self) {
        self.contents.values_mut().for_each(|content| content.rescue(self.clock));
        self.trees.drain(..self.trees.len() - 1);
    }

    /// The same for a bare reset, which may lose a file's stores through mappings. What follows
    /// the first of those in that file is then only sure to be write-prefix consistent.
    pub fn rescue_all_but_stores(&mut self) {
        for content in self.contents.values_mut() {
            content.rescue(content.first_store().map_or(self.clock, |store| store - 1));
        }
        self.trees.drain(..self.trees.len() - 1);
    }

    /// Whether a crash now may leave `seen`.
    pub fn allows(&self, seen: &Snapshot) -> Result<(), Violation> {
        seen.check_links()?;
        let mut nearest = None;
        for (clock, tree) in self.trees.iter().rev() {
            let allows = |node: &Node, content: &Content, seen: &[u8]| match self.contract {
                Contract::Cached => {
                    content.allows(seen, node.settled, *clock)
                        && content.has_none_older(seen, node.wiped)
                }
                Contract::Ordered => **content.at(*clock) == *seen,
            };
            match self.compare(tree, seen, allows) {
                Ok(None) => return Ok(()),
                Ok(file) => nearest = nearest.or(file),
                Err(_) => {}
            }
        }
        let difference = nearest.map(|file| self.describe(file, seen));
        let difference = difference.or_else(|| seen.pair_with(self.tree()).err());
        Err(format!("no crash explains this state: {}", difference.unwrap_or_default()).into())
    }

    /// Whether a running file system may show `seen`.
    pub fn shows(&self, seen: &Snapshot) -> Result<(), Violation> {
        seen.check_links()?;
        let file = self.compare(self.tree(), seen, |_, content, seen| **content.now() == *seen)?;
        file.map_or(Ok(()), |file| Err(self.describe(file, seen).into()))
    }

    /// Fails if `seen` has another tree. Otherwise returns a file whose content `allows` refuses.
    fn compare(
        &self,
        tree: &Tree,
        seen: &Snapshot,
        allows: impl Fn(&Node, &Content, &[u8]) -> bool,
    ) -> Result<Option<Pairing>, String> {
        Ok(seen.pair_with(tree)?.into_iter().find(|(id, (seen_id, _))| {
            let content = self.contents.get(id);
            content.is_some_and(|content| !allows(&tree.0[id], content, &seen.contents[seen_id]))
        }))
    }

    fn describe(&self, (id, (seen_id, path)): Pairing, seen: &Snapshot) -> String {
        let difference = snapshot::compare(&seen.contents[&seen_id], self.contents[&id].now());
        format!("{path} has {difference}")
    }

    /// A first write that fails may still complete the `O_TRUNC` before it, for a panic to save.
    fn expose_failed_write(&mut self, call: &Call) {
        let (Call::Write(path, ..) | Call::Truncate(path, _)) = call else { return };
        if self.size(path) == Some(0) {
            self.expose(path);
        }
    }

    fn tree(&self) -> &Tree {
        &self.trees[self.trees.len() - 1].1
    }

    /// Deleting and replacing always work, and `ENOSPC` never waits for a sync.
    fn needs_space(&self, call: &Call) -> bool {
        match call {
            Call::Truncate(path, size) => self.size(path).is_some_and(|old| *size > old),
            Call::Rename(_, to, How::Replace) => self.find(to).is_err(),
            Call::Make(..) | Call::OpenUnnamed(..) | Call::Link(..) | Call::Rename(..) => true,
            Call::Set(..) | Call::Write(..) | Call::Store(..) | Call::Allocate(..) => true,
            Call::Clone(..) => true,
            _ => false,
        }
    }
}
