// SPDX-License-Identifier: GPL-2.0

//! Between the core's types and FUSE's.

use fuser::{Errno, FileAttr, INodeNo, TimeOrNow};
use glintfs_core::afs::{Device, FileType, Inode, Time, BLOCK};
use glintfs_core::Error;
use nix::errno::Errno as E;
use nix::sys::stat::{major, makedev, minor};
use std::time::{Duration, SystemTime};

const TYPES: [(FileType, fuser::FileType); 7] = [
    (FileType::Regular, fuser::FileType::RegularFile),
    (FileType::Directory, fuser::FileType::Directory),
    (FileType::Symlink, fuser::FileType::Symlink),
    (FileType::Fifo, fuser::FileType::NamedPipe),
    (FileType::Socket, fuser::FileType::Socket),
    (FileType::CharDevice, fuser::FileType::CharDevice),
    (FileType::BlockDevice, fuser::FileType::BlockDevice),
];

/// Why a call failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Failure(pub E);

pub type Result<T> = std::result::Result<T, Failure>;

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self(match error {
            Error::NoMemory => E::ENOMEM,
            Error::NoSpace => E::ENOSPC,
            Error::ReadOnly => E::EROFS,
            Error::NotFound => E::ENOENT,
            Error::Exists => E::EEXIST,
            Error::NotEmpty => E::ENOTEMPTY,
            Error::NotDirectory => E::ENOTDIR,
            Error::IsDirectory => E::EISDIR,
            Error::NameTooLong => E::ENAMETOOLONG,
            Error::TooManyLinks => E::EMLINK,
            Error::TooBig => E::EFBIG,
            Error::NoAttribute => E::ENODATA,
            Error::Invalid | Error::Refused(_) => E::EINVAL,
            Error::Unsupported => E::EOPNOTSUPP,
            Error::Fault => E::EFAULT,
            Error::Interrupted => E::EINTR,
            Error::Unreadable | Error::BlockFailed | Error::WornOut | Error::Device => E::EIO,
            Error::Corrupt(..) => {
                eprintln!("glintfs: {error}");
                E::EUCLEAN
            }
        })
    }
}

impl From<Failure> for Errno {
    fn from(Failure(errno): Failure) -> Self {
        Self::from_i32(errno as i32)
    }
}

pub fn now() -> Time {
    stored_time(TimeOrNow::Now)
}

pub fn stored_time(time: TimeOrNow) -> Time {
    let time = match time {
        TimeOrNow::SpecificTime(time) => time,
        TimeOrNow::Now => SystemTime::now(),
    };
    let nanos = match time.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(since) => since.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    Time {
        seconds: nanos.div_euclid(1_000_000_000) as i64,
        nanos: nanos.rem_euclid(1_000_000_000) as u32,
    }
}

fn system_time(Time { seconds, nanos }: Time) -> SystemTime {
    let (epoch, whole) = (SystemTime::UNIX_EPOCH, Duration::from_secs(seconds.unsigned_abs()));
    let time = if seconds < 0 { epoch.checked_sub(whole) } else { epoch.checked_add(whole) };
    time.and_then(|it| it.checked_add(Duration::from_nanos(nanos.into()))).unwrap_or(epoch)
}

pub fn kind(file_type: FileType) -> fuser::FileType {
    TYPES.into_iter().find(|it| it.0 == file_type).unwrap_or(TYPES[0]).1
}

pub fn file_type(kind: fuser::FileType) -> FileType {
    TYPES.into_iter().find(|it| it.1 == kind).unwrap_or(TYPES[0]).0
}

pub fn device(rdev: u32) -> Device {
    Device { major: major(rdev.into()) as u32, minor: minor(rdev.into()) as u32 }
}

pub fn attributes(inode: &Inode) -> FileAttr {
    FileAttr {
        ino: INodeNo(inode.ino.0),
        size: inode.size,
        blocks: inode.allocated.div_ceil(512),
        atime: system_time(inode.times.access),
        mtime: system_time(inode.times.modify),
        ctime: system_time(inode.times.change),
        crtime: system_time(inode.birth),
        kind: kind(inode.file_type),
        perm: inode.permissions,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: makedev(inode.device.major.into(), inode.device.minor.into()) as u32,
        blksize: BLOCK as u32,
        flags: 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_come_back_as_they_were() {
        for seconds in [i64::MIN, -1, 0, 1 << 33, i64::MAX] {
            let time = Time { seconds, nanos: 250_000_000 };
            assert_eq!(stored_time(TimeOrNow::SpecificTime(system_time(time))), time);
        }
    }
}
