//! Everything about a tree that must outlast a remount.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hasher};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::support::{KIB, MIB, read_at};

/// A longer file is sparse, and only its two ends are read.
const READ_WHOLE: u64 = 256 << 20;

/// What `cp -a` carries over.
#[derive(Debug, PartialEq, Eq)]
struct Copied {
    mode: u32,
    owner: (u32, u32),
    device: u64,
    modified_seconds: i64,
    content_hash: u64,
    link_target: Option<PathBuf>,
}

#[derive(Debug, PartialEq, Eq)]
struct Entry {
    copied: Copied,
    inode: u64,
    links: u64,
    size: u64,
    modified_nanoseconds: i64,
    changed: (i64, i64),
    xattr_hashes: BTreeMap<String, u64>,
}

pub struct Snapshot(BTreeMap<PathBuf, Entry>);

impl Snapshot {
    pub fn of(root: impl AsRef<Path>) -> Result<Self> {
        let (mut entries, mut pending) = (BTreeMap::new(), vec![PathBuf::from(".")]);
        while let Some(name) = pending.pop() {
            let path = root.as_ref().join(&name);
            let status = fs::symlink_metadata(&path).with_context(|| format!("at {path:?}"))?;
            if status.is_dir() {
                for child in fs::read_dir(&path)? {
                    pending.push(name.join(child?.file_name()));
                }
            }
            let entry = entry(&path, &status).with_context(|| format!("at {path:?}"))?;
            ensure!(entries.insert(name, entry).is_none(), "readdir gave {path:?} twice");
        }
        Ok(Self(entries))
    }

    pub fn files(&self) -> usize {
        let is_file = |mode| rustix::fs::FileType::from_raw_mode(mode).is_file();
        self.0.values().filter(|entry| is_file(entry.copied.mode)).count()
    }

    pub fn same_as(&self, expected: &Self) -> Result<()> {
        self.compare(expected, |found, expected| found == expected)
    }

    pub fn is_copy_of(&self, original: &Self) -> Result<()> {
        self.compare(original, |found, original| found.copied == original.copied)
    }

    fn compare(&self, expected: &Self, agree: fn(&Entry, &Entry) -> bool) -> Result<()> {
        for name in self.0.keys().chain(expected.0.keys()).collect::<BTreeSet<_>>() {
            let (found, expected) = (self.0.get(name), expected.0.get(name));
            let agrees = found.zip(expected).is_some_and(|(a, b)| agree(a, b));
            ensure!(agrees, "{name:?} differs\n   found {found:?}\nexpected {expected:?}");
        }
        Ok(())
    }
}

fn entry(path: &Path, status: &fs::Metadata) -> Result<Entry> {
    Ok(Entry {
        copied: Copied {
            mode: status.mode(),
            owner: (status.uid(), status.gid()),
            device: status.rdev(),
            modified_seconds: status.mtime(),
            content_hash: if status.is_file() { content_hash(path, status.len())? } else { 0 },
            link_target: status.is_symlink().then(|| fs::read_link(path)).transpose()?,
        },
        inode: status.ino(),
        links: status.nlink(),
        size: status.len(),
        modified_nanoseconds: status.mtime_nsec(),
        changed: (status.ctime(), status.ctime_nsec()),
        xattr_hashes: xattrs(path)?.into_iter().map(|(name, value)| (name, hash(&value))).collect(),
    })
}

fn hash(bytes: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(bytes);
    hasher.finish()
}

fn content_hash(path: &Path, size: u64) -> Result<u64> {
    if size <= READ_WHOLE {
        return Ok(hash(&fs::read(path)?));
    }
    let file = File::open(path)?;
    Ok(hash(&[read_at(&file, 0, MIB)?, read_at(&file, size - MIB as u64, MIB)?].concat()))
}

/// The extended attributes of a file, and not of what it links to.
pub fn xattrs(path: impl AsRef<Path>) -> Result<BTreeMap<String, Vec<u8>>> {
    let path = path.as_ref();
    let mut names = vec![0; 64 * KIB];
    let len = rustix::fs::llistxattr(path, &mut names[..])?;
    let attribute = |name: &[u8]| {
        let mut value = vec![0; 64 * KIB];
        let len = rustix::fs::lgetxattr(path, OsStr::from_bytes(name), &mut value[..])?;
        Ok((String::from_utf8_lossy(name).into(), value[..len].to_vec()))
    };
    names[..len].split(|&byte| byte == 0).filter(|name| !name.is_empty()).map(attribute).collect()
}
