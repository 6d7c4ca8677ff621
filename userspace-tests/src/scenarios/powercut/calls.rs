//! The specification's calls, as system calls.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Command;

use anyhow::{Result, ensure};
use glintfs_spec::{Attribute, Call, Errno, Fallocate, How, Kind, Reply};
use rustix::fs::copy_file_range;
use rustix::fs::{AtFlags, CWD, FallocateFlags, FileType, IFlags, OFlags, RenameFlags, XattrFlags};
use rustix::io::Errno as Os;
use vm_memory::{Bytes, FileOffset, MmapRegion, VolatileMemory};

use crate::support::*;

/// More than any file's length.
const MAPPED: usize = 2 * MIB;

pub struct Process {
    root: String,
    handles: BTreeMap<String, File>,
    /// The last mapping and its inode. It is kept, so that a store can find its page writable.
    mapping: Option<(u64, MmapRegion)>,
}

impl Process {
    pub fn new(root: String) -> Self {
        Self { root, handles: BTreeMap::new(), mapping: None }
    }

    pub fn call(&mut self, call: &Call) -> Result<Reply> {
        self.make(call).or_else(|error| {
            let os = error.downcast_ref::<io::Error>().and_then(Os::from_io_error);
            Ok(Reply::Failed(match os.or(error.downcast_ref().copied()) {
                Some(Os::NOENT) => Errno::NotFound,
                Some(Os::EXIST) => Errno::Exists,
                Some(Os::NOTEMPTY) => Errno::NotEmpty,
                Some(Os::NOTDIR) => Errno::NotDirectory,
                Some(Os::ISDIR) => Errno::IsDirectory,
                Some(Os::NODATA) => Errno::NoAttribute,
                _ => return Err(error),
            }))
        })
    }

    /// Makes a call that the specification finds unfit, for which any error will do. Those that
    /// would not reach the volume are left out: they name no open file, or lead to a driver.
    pub fn call_unfit(&mut self, call: &Call) -> Result<Reply> {
        let inode = |path| fs::symlink_metadata(self.path(path)).ok().map(|it| it.ino());
        let is_refused = match call {
            // Linux finds nothing to do, and calls that a success.
            Call::Rename(from, to, _) if inode(from) == inode(to) => true,
            Call::Make(path, _) if path.starts_with('#') => true,
            // `copy_file_range` would copy what it cannot clone. A length of 0 means all the rest.
            Call::Clone(source, start, len @ 1.., target, offset) => {
                let command = format!("reflink {} {start} {offset} {len}", self.path(source));
                let mut xfs_io = Command::new("xfs_io");
                let are_files = self.is_file(source) && self.is_file(target);
                !are_files
                    || !xfs_io
                        .args(["-c", &command, &self.path(target)])
                        .output()?
                        .stderr
                        .is_empty()
            }
            Call::Allocate(path, ..) => !self.is_file(path) || self.make(call).is_err(),
            Call::Make(..) | Call::Link(..) | Call::Rename(..) => self.make(call).is_err(),
            Call::Unlink(_) | Call::Rmdir(_) => self.make(call).is_err(),
            _ => true,
        };
        Ok(if is_refused { Reply::Failed(Errno::Unfit) } else { Reply::Done })
    }

    fn is_file(&self, path: &str) -> bool {
        self.handles.contains_key(path)
            || fs::symlink_metadata(self.path(path)).is_ok_and(|it| it.is_file())
    }

    fn make(&mut self, call: &Call) -> Result<Reply> {
        match call {
            Call::Make(path, kind) => make(&self.path(path), kind)?,
            Call::Open(handle, path) => self.keep(handle, path, OFlags::empty())?,
            Call::Rewrite(handle, path) => self.keep(handle, path, OFlags::TRUNC)?,
            Call::OpenUnnamed(handle, dir) => self.keep(handle, dir, OFlags::TMPFILE)?,
            Call::Close(handle) => _ = self.handles.remove(handle),
            Call::Link(file, path) => {
                let is_handle = self.handles.contains_key(file);
                let flags = if is_handle { AtFlags::SYMLINK_FOLLOW } else { AtFlags::empty() };
                rustix::fs::linkat(CWD, self.path(file), CWD, self.path(path), flags)?;
            }
            Call::Unlink(path) => fs::remove_file(self.path(path))?,
            Call::Rmdir(path) => fs::remove_dir(self.path(path))?,
            Call::Rename(from, to, how) => {
                let flags = match how {
                    How::Replace => RenameFlags::empty(),
                    How::NoReplace => RenameFlags::NOREPLACE,
                    How::Exchange => RenameFlags::EXCHANGE,
                    How::Whiteout => RenameFlags::WHITEOUT,
                };
                rustix::fs::renameat_with(CWD, self.path(from), CWD, self.path(to), flags)?;
            }
            Call::Set(path, attribute) => set(&File::open(self.path(path))?, attribute)?,
            Call::Write(path, at, data) => self.open(path)?.write_all_at(&data.bytes(), *at)?,
            Call::Store(path, at, data) => self.store(path, *at, &data.bytes())?,
            Call::Truncate(path, size) => self.open(path)?.set_len(*size)?,
            Call::Allocate(path, mode, offset, len) => {
                let mut flags = match mode {
                    Fallocate::Reserve | Fallocate::ReserveInside => FallocateFlags::empty(),
                    Fallocate::Zero | Fallocate::ZeroInside => FallocateFlags::ZERO_RANGE,
                    Fallocate::Punch => FallocateFlags::PUNCH_HOLE,
                    Fallocate::Collapse => FallocateFlags::COLLAPSE_RANGE,
                    Fallocate::Insert => FallocateFlags::INSERT_RANGE,
                    Fallocate::Unshare => FallocateFlags::UNSHARE_RANGE,
                };
                let shifts = matches!(mode, Fallocate::Collapse | Fallocate::Insert);
                flags.set(FallocateFlags::KEEP_SIZE, !mode.grows() && !shifts);
                rustix::fs::fallocate(self.open(path)?, flags, *offset, *len)?;
            }
            // Where a range can be cloned, that is what this call does.
            &Call::Clone(ref source, mut start, len, ref target, mut offset) => {
                let (source, target, len) = (self.open(source)?, self.open(target)?, len as usize);
                let done =
                    copy_file_range(source, Some(&mut start), target, Some(&mut offset), len)?;
                ensure!(done == len, "{done} bytes were cloned");
            }
            Call::Read(path) => return Ok(Reply::content(&fs::read(self.path(path))?)),
            Call::Fsync(path) => File::open(self.path(path))?.sync_all()?,
            Call::Msync(path) => self.on_last_page(path, &["mmap", "msync -s"])?,
            Call::WriteBack(path) => self.on_last_page(path, &["sync_range -w"])?,
            Call::Sync => rustix::fs::syncfs(File::open(&self.root)?)?,
        }
        Ok(Reply::Done)
    }

    fn path(&self, path: &str) -> String {
        match self.handles.get(path) {
            Some(file) => format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd()),
            None => format!("{}/{path}", self.root),
        }
    }

    fn open_as(&self, path: &str, flags: OFlags) -> Result<File> {
        let flags = flags | OFlags::RDWR | OFlags::CLOEXEC;
        Ok(rustix::fs::open(self.path(path), flags, u32::from(Kind::File.permissions()).into())?
            .into())
    }

    fn open(&self, path: &str) -> Result<File> {
        self.open_as(path, OFlags::empty())
    }

    fn keep(&mut self, handle: &str, path: &str, flags: OFlags) -> Result<()> {
        self.handles.insert(handle.into(), self.open_as(path, flags)?);
        Ok(())
    }

    fn store(&mut self, path: &str, offset: u64, bytes: &[u8]) -> Result<()> {
        let file = self.open(path)?;
        let (ino, size) = file.metadata().map(|it| (it.ino(), it.len() as usize))?;
        // The crate for 32 bits maps nothing past the end, where a store has no effect anyway.
        let reach = if cfg!(target_pointer_width = "32") { size } else { MAPPED };
        let offset = usize::try_from(offset)?;
        let bytes = &bytes[..bytes.len().min(reach.saturating_sub(offset))];
        if bytes.is_empty() {
            return Ok(());
        }
        let map = match self.mapping.take() {
            Some((mapped, map)) if mapped == ino && map.len() >= reach => map,
            _ => MmapRegion::from_file(FileOffset::new(file, 0), reach)?,
        };
        map.as_volatile_slice().write_slice(bytes, offset)?;
        self.mapping = Some((ino, map));
        Ok(())
    }

    /// No crate has these two calls without `unsafe`.
    fn on_last_page(&self, path: &str, commands: &[&str]) -> Result<()> {
        let last = fs::metadata(self.path(path))?.len().saturating_sub(1) & !(PAGE as u64 - 1);
        let commands = commands.iter().map(|command| format!("-c{command} {last} {PAGE}"));
        let output = Command::new("xfs_io").args(commands).arg(self.path(path)).output()?;
        ensure!(output.status.success() && output.stderr.is_empty(), "xfs_io: {output:?}");
        Ok(())
    }
}

fn make(path: &str, kind: &Kind) -> rustix::io::Result<()> {
    let mode = u32::from(kind.permissions()).into();
    let node = |file_type, device| rustix::fs::mknodat(CWD, path, file_type, mode, device);
    match kind {
        Kind::File => node(FileType::RegularFile, 0),
        Kind::Fifo => node(FileType::Fifo, 0),
        &Kind::Device(major, minor) => {
            node(FileType::CharacterDevice, rustix::fs::makedev(major, minor))
        }
        Kind::Directory => rustix::fs::mkdir(path, mode),
        Kind::Symlink(target) => rustix::fs::symlink(target, path),
    }
}

fn set(file: &File, attribute: &Attribute) -> Result<()> {
    match attribute {
        Attribute::Permissions(bits) => rustix::fs::fchmod(file, u32::from(*bits).into())?,
        &Attribute::Owner(user, group) => std::os::unix::fs::fchown(file, Some(user), Some(group))?,
        Attribute::NoDump(true) => rustix::fs::ioctl_setflags(file, IFlags::NODUMP)?,
        Attribute::NoDump(false) => rustix::fs::ioctl_setflags(file, IFlags::empty())?,
        Attribute::Xattr(name, Some(value)) => {
            rustix::fs::fsetxattr(file, name, &value.bytes(), XattrFlags::empty())?;
        }
        Attribute::Xattr(name, None) => rustix::fs::fremovexattr(file, name)?,
    }
    Ok(())
}
