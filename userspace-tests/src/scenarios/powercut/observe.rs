//! Reads a directory tree into the specification's snapshot.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail};
use glintfs_spec::{Attributes, Id, Kind, Node, ROOT, Snapshot};
use rustix::fs::{AtFlags, CWD, FileType, StatxAttributes, StatxFlags};

use super::calendar::{Calendar, nanos};
use crate::support::*;

pub fn observe(root: &Path, calendar: &Calendar) -> Result<Snapshot> {
    let mut snapshot = Snapshot::default();
    add(&mut snapshot, calendar, root, Some(ROOT))?;
    Ok(snapshot)
}

/// Adds what `path` names, under `id` or else its inode number, and returns that.
fn add(snapshot: &mut Snapshot, calendar: &Calendar, path: &Path, id: Option<Id>) -> Result<Id> {
    let stat = rustix::fs::statx(CWD, path, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::BASIC_STATS)?;
    let (mut content, mut entries) = (Vec::new(), BTreeMap::new());
    let kind = match FileType::from_raw_mode(stat.stx_mode.into()) {
        FileType::RegularFile => {
            content = fs::read(path)?;
            Kind::File
        }
        FileType::Directory => {
            for name in names(path)? {
                let id = add(snapshot, calendar, &path.join(&name), None)
                    .with_context(|| name.clone())?;
                entries.insert(name, id);
            }
            Kind::Directory
        }
        FileType::Symlink => Kind::Symlink(fs::read_link(path)?.to_string_lossy().into()),
        FileType::Fifo => Kind::Fifo,
        FileType::CharacterDevice => Kind::Device(stat.stx_rdev_major, stat.stx_rdev_minor),
        other => bail!("nobody made {path:?} a {other:?}"),
    };
    let mut node = Node::from(Attributes {
        kind,
        permissions: stat.stx_mode & 0o7777,
        owner: (stat.stx_uid, stat.stx_gid),
        no_dump: stat.stx_attributes.contains(StatxAttributes::NODUMP),
        xattrs: xattrs(path)?,
    });
    node.entries = entries;
    if node.attributes.kind == Kind::Directory {
        let time = nanos(stat.stx_mtime.tv_sec, stat.stx_mtime.tv_nsec.into());
        let call = calendar.call_at(time);
        node.modified = Some(call.with_context(|| format!("no call explains the time {time}"))?);
    }
    let id = id.unwrap_or(stat.stx_ino);
    snapshot.add(id, node, stat.stx_nlink, content);
    Ok(id)
}

fn xattrs(path: &Path) -> Result<BTreeMap<String, Vec<u8>>> {
    let (mut list, mut value) = ([0; KIB], [0; PAGE]);
    let len = rustix::fs::llistxattr(path, &mut list)?;
    let read = |name: &str| {
        let len = rustix::fs::lgetxattr(path, name, &mut value)?;
        Ok((name.to_owned(), value[..len].to_vec()))
    };
    std::str::from_utf8(&list[..len])?.split_terminator('\0').map(read).collect()
}
