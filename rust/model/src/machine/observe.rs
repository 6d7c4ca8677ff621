// SPDX-License-Identifier: GPL-2.0

//! Reading a whole volume into a snapshot.

use super::{overlay, Tower, LOWER};
use crate::spec::{Attributes, Kind, Node, Snapshot, Violation};
use glintfs_core::afs::{flags, Afs, FileType, Inode, Name};
use glintfs_core::units::Ino;
use glintfs_core::Result;
use std::collections::BTreeMap;

/// All that can be reached from the root, through the overlay if there is one.
pub fn observe(tower: &impl Tower) -> std::result::Result<Snapshot, Violation> {
    let (afs, mut snapshot) = (tower.top(), Snapshot::default());
    let mut todo = vec![(Ino::ROOT, Ino::ROOT, FileType::Directory)];
    while let Some((ino, dir, listed_type)) = todo.pop() {
        let inode = afs.inode(ino)?;
        let is_directory = inode.file_type == FileType::Directory;
        if inode.file_type != listed_type || (is_directory && inode.parent != dir) {
            return Err(format!("directory {dir} lists a {listed_type:?} that is {inode:?}").into());
        }
        if snapshot.has(ino.0) {
            continue;
        }
        let (mut node, mut links) = (Node::from(attributes(afs, &inode)?), inode.links);
        if is_directory {
            node.modified = Some(inode.times.modify.seconds as u64);
            let mut entries = list(afs, ino)?;
            if let Some(at) = entries.iter().position(|it| ino == Ino::ROOT && it.0 == LOWER) {
                let lower = entries.remove(at).1;
                entries = merge(afs, entries, lower)?;
                links -= 1;
            }
            for (name, child, file_type) in entries {
                let found = overlay::lookup(afs, Name { dir: ino, name: name.as_bytes() });
                let found = found.map(|(ino, _)| ino);
                if found != Ok(child) || node.entries.insert(name, child.0).is_some() {
                    return Err(
                        format!("directory {ino} lists {child}, and finds {found:?}").into()
                    );
                }
                todo.push((child, ino, file_type));
            }
        }
        let is_file = inode.file_type == FileType::Regular;
        let content = if is_file { read(tower, ino)? } else { Vec::new() };
        snapshot.add(ino.0, node, links, content);
    }
    Ok(snapshot)
}

type Entry = (String, Ino, FileType);

fn list(afs: &impl Afs, dir: Ino) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    afs.list(dir, 0, &mut |entry| {
        entries.push((text(entry.name), entry.ino, entry.file_type));
        true
    })?;
    Ok(entries)
}

/// Adds the names that only the lower layer lists. Each stands for whatever a look-up finds.
fn merge(afs: &impl Afs, mut upper: Vec<Entry>, lower: Ino) -> Result<Vec<Entry>> {
    for (name, _, file_type) in list(afs, lower)? {
        if upper.iter().all(|entry| entry.0 != name) {
            let (ino, _) = overlay::lookup(afs, Name { dir: Ino::ROOT, name: name.as_bytes() })?;
            upper.push((name, ino, file_type));
        }
    }
    Ok(upper)
}

/// The content of a regular file.
pub(super) fn read(tower: &impl Tower, ino: Ino) -> Result<Vec<u8>> {
    let file = tower.file(ino)?;
    let size = tower.top().stat(&file)?.size;
    let mut content = vec![0; size as usize];
    tower.top().read(&file, 0..size, &mut |offset, bytes| {
        content[offset as usize..][..bytes.len()].copy_from_slice(bytes);
    })?;
    tower.load_mapped(&file, &mut content)?;
    Ok(content)
}

fn attributes(afs: &impl Afs, inode: &Inode) -> std::result::Result<Attributes, Violation> {
    let kind = match inode.file_type {
        FileType::Regular => Kind::File,
        FileType::Directory => Kind::Directory,
        FileType::Symlink => Kind::Symlink(text(&afs.read_link(inode.ino)?)),
        FileType::Fifo => Kind::Fifo,
        FileType::CharDevice => Kind::Device(inode.device.major, inode.device.minor),
        FileType::BlockDevice | FileType::Socket => {
            return Err(format!("nobody made {inode:?}").into())
        }
    };
    let mut xattrs = BTreeMap::new();
    for name in afs.xattr_names(inode.ino)?.split(|&byte| byte == 0).filter(|it| !it.is_empty()) {
        xattrs.insert(text(name), afs.xattr(inode.ino, name)?.to_vec());
    }
    let (owner, no_dump) = ((inode.uid, inode.gid), inode.flags & flags::NO_DUMP != 0);
    Ok(Attributes { kind, permissions: inode.permissions, owner, no_dump, xattrs })
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}
