// SPDX-License-Identifier: GPL-2.0

//! What a program can ask of a file system, and what it can hear back.

use crate::random::Random;
use serde::{Deserialize, Serialize};

/// Names joined by slashes, from the root, which is `""`. A path such as `#1` is a handle: it
/// stands for the file that was opened under that name.
pub type Path = String;

/// Bytes that follow from a seed and a length. None of them is zero, so a hole cannot pass for them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Data {
    /// They do not compress.
    Noise(u32, u32),
    /// They do.
    Runs(u32, u32),
}

impl Data {
    /// The bytes. A shorter length gives a prefix of them.
    pub fn bytes(self) -> Vec<u8> {
        let (seed, len, run) = match self {
            Self::Noise(seed, len) => (seed, len as usize, 1),
            Self::Runs(seed, len) => (seed, len as usize, 37),
        };
        let mut bytes = Random::new(seed.into()).bytes(len.div_ceil(run));
        bytes.iter_mut().for_each(|byte| *byte = (*byte).max(1));
        if run > 1 {
            bytes = (0..len).map(|at| bytes[at / run]).collect();
        }
        bytes
    }

    /// The first `len` of them.
    pub fn prefix(self, len: u32) -> Self {
        match self {
            Self::Noise(seed, _) => Self::Noise(seed, len),
            Self::Runs(seed, _) => Self::Runs(seed, len),
        }
    }
}

/// The type of an inode, with what never changes about it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Kind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link, and its target.
    Symlink(String),
    /// A named pipe.
    Fifo,
    /// A character device, and its major and minor number.
    Device(u32, u32),
}

impl Kind {
    /// What a rename leaves under the old name if asked to.
    pub const WHITEOUT: Self = Self::Device(0, 0);

    /// The permissions with which it is made.
    pub fn permissions(&self) -> u16 {
        match self {
            Self::Directory => 0o755,
            Self::Symlink(_) => 0o777,
            &Self::WHITEOUT => 0,
            _ => 0o644,
        }
    }
}

/// The flags of `renameat2`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum How {
    /// None.
    Replace,
    /// `RENAME_NOREPLACE`.
    NoReplace,
    /// `RENAME_EXCHANGE`.
    Exchange,
    /// `RENAME_WHITEOUT`.
    Whiteout,
}

/// A new value for an attribute.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Attribute {
    /// `chmod`.
    Permissions(u16),
    /// `chown`, with a user and a group.
    Owner(u32, u32),
    /// `chattr`, with a flag that new files inherit.
    NoDump(bool),
    /// `setxattr`, or without a value `removexattr`.
    Xattr(String, Option<Data>),
}

/// The modes of `fallocate`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fallocate {
    /// Reserves the range, and grows the file to its end.
    Reserve,
    /// Reserves it, and keeps the size.
    ReserveInside,
    /// Zeroes it, and grows the file to its end.
    Zero,
    /// Zeroes it, and keeps the size.
    ZeroInside,
    /// Makes it a hole.
    Punch,
    /// Takes it out of the file.
    Collapse,
    /// Puts a hole in its place, and moves the rest up.
    Insert,
    /// Gives the file its own copy of it, and keeps the size.
    Unshare,
}

impl Fallocate {
    /// Whether the file grows to the end of the range.
    pub fn grows(self) -> bool {
        matches!(self, Self::Reserve | Self::Zero)
    }
}

/// A system call.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Call {
    /// `mknod`, `mkdir` or `symlink`.
    Make(Path, Kind),
    /// Opens a file under a handle.
    Open(Path, Path),
    /// The same with `O_TRUNC`.
    Rewrite(Path, Path),
    /// Opens a new file with `O_TMPFILE`, under a handle and in a directory.
    OpenUnnamed(Path, Path),
    /// Closes a handle.
    Close(Path),
    /// Gives a file another name.
    Link(Path, Path),
    /// `unlink`.
    Unlink(Path),
    /// `rmdir`.
    Rmdir(Path),
    /// `renameat2`.
    Rename(Path, Path, How),
    /// Changes an attribute.
    Set(Path, Attribute),
    /// `pwrite` at an offset.
    Write(Path, u64, Data),
    /// A store into one page of a shared mapping. What falls past the end of the file is lost.
    Store(Path, u64, Data),
    /// `truncate`.
    Truncate(Path, u64),
    /// `fallocate`, with an offset and a length.
    Allocate(Path, Fallocate, u64, u64),
    /// `FICLONERANGE`: a source, an offset and a length there; a target, and an offset there.
    Clone(Path, u64, u64, Path, u64),
    /// Reads a whole file.
    Read(Path),
    /// `fsync`.
    Fsync(Path),
    /// `msync` of a file's last page, which has to take all that lies below with it.
    Msync(Path),
    /// Starts write-back, as `sync_file_range` of the last page does. It promises nothing.
    WriteBack(Path),
    /// `syncfs`.
    Sync,
}

/// Why a call fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Errno {
    /// `ENOENT`.
    NotFound,
    /// `EEXIST`.
    Exists,
    /// `ENOTEMPTY`.
    NotEmpty,
    /// `ENOTDIR`.
    NotDirectory,
    /// `EISDIR`.
    IsDirectory,
    /// `ENODATA`.
    NoAttribute,
    /// `ENOSPC`. The specification has no size, so it never foresees this.
    NoSpace,
    /// `ENOMEM`, likewise.
    NoMemory,
    /// The call makes no sense, as with a write to a directory. Any error may stand for this.
    Unfit,
}

/// What a call returned.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    /// Success.
    Done,
    /// A write took only this many bytes.
    Short(u32),
    /// A read gave this many bytes, with this hash.
    Content(u64, u64),
    /// It failed, and changed nothing.
    Failed(Errno),
}

impl Reply {
    /// The reply to a read that gave `bytes`.
    pub fn content(bytes: &[u8]) -> Self {
        use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
        let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(bytes);
        Self::Content(bytes.len() as u64, hash)
    }
}
