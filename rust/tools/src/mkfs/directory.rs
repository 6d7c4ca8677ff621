// SPDX-License-Identifier: GPL-2.0

//! A tree from a directory of the host.

use super::tree::{Content, Node, Tree};
use anyhow::{ensure, Context, Result};
use glintfs_core::afs::{Device, FileType, Time};
use nix::sys::stat::{major, minor};
use std::collections::HashMap;
use std::fs::{self, Metadata};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

fn node_of(path: &Path, metadata: &Metadata) -> Result<Node> {
    let file_type =
        FileType::from_code((metadata.mode() >> 12) as u8).context("its type is unknown")?;
    let modified = Time { seconds: metadata.mtime(), nanos: metadata.mtime_nsec() as u32 };
    let mut node = Node::new(file_type, metadata.mode() as u16 & 0o7777, modified);
    node.owner = (metadata.uid(), metadata.gid());
    match file_type {
        FileType::Regular => {
            (node.size, node.content) = (metadata.len(), Content::File(path.into()))
        }
        FileType::Symlink => node.target = fs::read_link(path)?.into_os_string().into_vec(),
        _ => {
            node.device = Device {
                major: major(metadata.rdev()) as u32,
                minor: minor(metadata.rdev()) as u32,
            }
        }
    }
    let names = match xattr::list(path) {
        Err(error) if error.kind() == ErrorKind::Unsupported => return Ok(node),
        names => names.context("cannot list its extended attributes")?,
    };
    for name in names {
        let value = xattr::get(path, &name).with_context(|| format!("cannot read its {name:?}"))?;
        node.xattrs.insert(name.into_vec(), value.unwrap_or_default());
    }
    Ok(node)
}

/// fakeroot and pseudo work by preloading a library, which a static program never loads. It would
/// see the tree without their owners, modes, device nodes and attributes.
fn check_not_bypassing_fakeroot() -> Result<()> {
    let preloaded = std::env::var("LD_PRELOAD").unwrap_or_default();
    let is_faked = ["libfakeroot", "libpseudo"].iter().any(|name| preloaded.contains(name));
    ensure!(
        !(is_faked && cfg!(target_feature = "crt-static")),
        "this program is linked statically and cannot see what fakeroot or pseudo fakes; \
         pipe the tree through tar --xattrs into --root -"
    );
    Ok(())
}

/// Leaves out `output`, the image that an earlier run may have left in the tree.
pub fn read(root: &Path, output: &Path) -> Result<Tree> {
    check_not_bypassing_fakeroot()?;
    let identity = |metadata: &Metadata| (metadata.dev(), metadata.ino());
    let (root, output) = (
        root.join("."),
        fs::metadata(output).ok().filter(Metadata::is_file).map(|it| identity(&it)),
    );
    let mut tree = Tree::new(node_of(&root, &fs::metadata(&root)?)?);
    let (mut due, mut linked) = (vec![(Tree::ROOT, root)], HashMap::new());
    while let Some((dir, path)) = due.pop() {
        for entry in fs::read_dir(&path).with_context(|| format!("cannot list {path:?}"))? {
            let entry = entry.with_context(|| format!("cannot list {path:?}"))?;
            let (path, metadata) = (entry.path(), entry.metadata());
            let metadata = metadata.with_context(|| format!("{path:?}"))?;
            if Some(identity(&metadata)) == output {
                continue;
            }
            let id = match linked.get(&identity(&metadata)) {
                Some(id) => *id,
                None => tree.add(node_of(&path, &metadata).with_context(|| format!("{path:?}"))?),
            };
            if metadata.is_dir() {
                due.push((id, path));
            } else if metadata.nlink() > 1 {
                linked.insert(identity(&metadata), id);
            }
            tree.nodes[dir].entries.insert(entry.file_name().into_vec(), id);
        }
    }
    Ok(tree)
}
