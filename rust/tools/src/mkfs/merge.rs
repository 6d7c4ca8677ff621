// SPDX-License-Identifier: GPL-2.0

//! Laying one tree over another, for a repeated `--root`.

use super::tree::{Id, Node, Tree};
use crate::acl;
use anyhow::{ensure, Result};
use glintfs_core::afs::FileType;
use std::ffi::OsStr;
use std::mem::take;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

/// Gives a directory the later one's owner, mode and time, and the attributes of both.
fn update_directory(old: &mut Node, later: Node) {
    if later.is_implied {
        return;
    }
    let (entries, mut xattrs) = (take(&mut old.entries), take(&mut old.xattrs));
    if let Some(access) = xattrs.get_mut(acl::ACCESS) {
        acl::set_mode(access, later.permissions);
    }
    xattrs.extend(later.xattrs);
    *old = Node { entries, xattrs, ..later };
}

/// Adds the names of `later` to `tree`. Directories are joined, and other files are replaced.
pub fn merge(tree: &mut Tree, later: Tree) -> Result<()> {
    let first: Id = tree.nodes.len();
    for mut node in later.nodes {
        node.entries.values_mut().for_each(|id| *id += first);
        tree.add(node);
    }
    let mut due = vec![(PathBuf::from("/"), Tree::ROOT, first + Tree::ROOT)];
    while let Some((path, dir, later_dir)) = due.pop() {
        for (name, id) in take(&mut tree.nodes[later_dir].entries) {
            let is_directory = |id: Id| tree.nodes[id].file_type == FileType::Directory;
            if let Some(&old) = tree.nodes[dir].entries.get(&name) {
                let path = path.join(OsStr::from_bytes(&name));
                // Replacing a link such as /lib by a directory would hide all that it leads to.
                ensure!(
                    is_directory(old) == is_directory(id),
                    "{path:?} is a directory in {} tree, and not in {} one",
                    if is_directory(id) { "this" } else { "an earlier" },
                    if is_directory(id) { "an earlier" } else { "this" }
                );
                if is_directory(id) {
                    due.push((path, old, id));
                    continue;
                }
            }
            tree.nodes[dir].entries.insert(name, id);
        }
        let later_dir = tree.nodes[later_dir].clone();
        update_directory(&mut tree.nodes[dir], later_dir);
    }
    Ok(())
}
