// SPDX-License-Identifier: GPL-2.0

//! What an observer finds in a file system.

use super::content::Bytes;
use super::{Id, Kind, Node, Path, Tree, Violation, ROOT};
use std::collections::{BTreeMap, BTreeSet};

/// A whole tree with the content of its files. Its inodes have the observer's numbers, except that
/// the root is [`ROOT`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Snapshot {
    pub(super) tree: Tree,
    pub(super) contents: BTreeMap<Id, Bytes>,
    links: BTreeMap<Id, u32>,
}

/// For each inode of the specification, the one that was seen in its place, and a path to it.
pub(super) type Pairs = BTreeMap<Id, (Id, Path)>;

impl Snapshot {
    /// Adds an inode with its link count and, if it is a regular file, its content.
    pub fn add(&mut self, id: Id, node: Node, links: u32, content: Vec<u8>) {
        if node.attributes.kind == Kind::File {
            self.contents.insert(id, content.into());
        }
        self.tree.0.insert(id, node);
        self.links.insert(id, links);
    }

    /// Whether an inode was added.
    pub fn has(&self, id: Id) -> bool {
        self.links.contains_key(&id)
    }

    /// Each link count must be what the names add up to.
    pub(super) fn check_links(&self) -> Result<(), Violation> {
        let mut counts = BTreeMap::from([(ROOT, 2)]);
        for (&dir, node) in &self.tree.0 {
            for &child in node.entries.values() {
                let is_directory = u32::from(*self.tree.kind(child) == Kind::Directory);
                *counts.entry(child).or_default() += 1 + is_directory;
                *counts.entry(dir).or_default() += is_directory;
            }
        }
        if counts != self.links {
            return Err(format!("the link counts are {:?}, not {counts:?}", self.links).into());
        }
        Ok(())
    }

    /// Pairs the inodes of `tree` with ours, or says where the two differ.
    pub(super) fn pair_with(&self, tree: &Tree) -> Result<Pairs, String> {
        let (mut pairs, mut taken) = (Pairs::new(), BTreeSet::new());
        let mut todo = vec![(ROOT, ROOT, Path::new())];
        while let Some((id, seen_id, path)) = todo.pop() {
            let (node, seen) = (&tree.0[&id], &self.tree.0[&seen_id]);
            match (pairs.get(&id), taken.insert(seen_id)) {
                (None, true) => {}
                (Some((paired, _)), _) if *paired == seen_id => continue,
                _ => return Err(format!("{path} is linked to the wrong file")),
            }
            if !node.entries.keys().eq(seen.entries.keys()) {
                let (seen, due) = (seen.entries.keys(), node.entries.keys());
                return Err(format!("{path}/ holds {seen:?}, not {due:?}"));
            }
            if node.attributes != seen.attributes {
                return Err(format!("{path} has {:?}, not {:?}", seen.attributes, node.attributes));
            }
            if seen.modified.is_some() && seen.modified != node.modified {
                return Err(format!(
                    "{path}/ has time {:?}, not {:?}",
                    seen.modified, node.modified
                ));
            }
            let children = node.entries.iter().zip(seen.entries.values());
            todo.extend(children.map(|((name, &id), &seen)| (id, seen, format!("{path}/{name}"))));
            pairs.insert(id, (seen_id, path));
        }
        Ok(pairs)
    }
}

/// Says how `seen` differs from `newest`, by the stretches that are the same, zero or other.
pub(super) fn compare(seen: &[u8], newest: &[u8]) -> String {
    let class = |at: usize| match seen[at] {
        byte if newest.get(at) == Some(&byte) => "newest",
        0 => "zero",
        _ => "other",
    };
    let starts = (0..seen.len()).filter(|&at| at == 0 || class(at) != class(at - 1));
    let stretches: Vec<_> = starts.take(12).map(|at| format!("{} from {at}", class(at))).collect();
    format!("{} bytes where the newest has {}: {}", seen.len(), newest.len(), stretches.join(", "))
}
