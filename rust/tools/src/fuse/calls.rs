// SPDX-License-Identifier: GPL-2.0

//! FUSE's requests. Each becomes a job for the thread that has the volume, which also replies.

use super::convert::{self, attributes, Failure, Result};
use super::files::{Caller, Files};
use super::names::Wanted;
use fuser::{
    Errno, FallocateFlags, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, Mode, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs,
    ReplyWrite, ReplyXattr, Request, SecurityContext, SetAttr, Whence, WriteFlags, XattrFlags,
};
use glintfs_core::afs::{
    Allocation, Expect, FileType, Inode, Name, NewInode, RenameMode, XattrChange, BATCH_BYTES,
    BLOCK, MAX_NAME,
};
use glintfs_core::units::Ino;
use glintfs_core::Afs;
use nix::errno::Errno::{EINVAL, EOPNOTSUPP};
use nix::fcntl::OFlag;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::mpsc::Sender;
use std::time::Duration;

/// How long Linux may keep what it is told. Nobody else changes the volume.
const TTL: &Duration = &Duration::from_secs(3600);
/// No inode number is used twice.
const GENERATION: Generation = Generation(0);
const KEEP_CACHE: FopenFlags = FopenFlags::FOPEN_KEEP_CACHE;
/// A handle only says whether it is a writer's.
const READER: FileHandle = FileHandle(0);
const WRITER: FileHandle = FileHandle(1);

pub enum Message {
    Job(Box<dyn FnOnce(&mut Files<'_>) + Send>),
    End,
}

pub struct Calls {
    pub sender: Sender<Message>,
    pub checks_rights: bool,
}

/// A name in a directory, which outlives its request.
struct Place(Ino, Vec<u8>);

impl Place {
    fn new(dir: INodeNo, name: &OsStr) -> Self {
        Self(Ino(dir.0), name.as_bytes().into())
    }

    fn name(&self) -> Name<'_> {
        Name { dir: self.0, name: &self.1 }
    }
}

/// Replies with the error of `$result`, or else by `$ok`.
macro_rules! answer {
    ($reply:ident, $result:expr, |$value:pat_param| $ok:expr) => {
        match $result.map_err(Failure::from) {
            Ok($value) => $ok,
            Err(failure) => $reply.error(failure.into()),
        }
    };
}

fn is_root(request: &Request) -> bool {
    request.uid() == Some(0)
}

fn wanted(file_type: FileType, mode: Mode, umask: Mode, owner: Owner) -> Wanted {
    let (mode, umask, owner) = (mode.bits(), umask.bits(), (owner.uid, owner.gid));
    Wanted { file_type, mode, umask, owner, device: Default::default(), target: Vec::new() }
}

fn answer_xattr(reply: ReplyXattr, room: u32, value: Result<Vec<u8>>) {
    answer!(reply, value, |value| match room as usize {
        0 => reply.size(value.len() as u32),
        room if room < value.len() => reply.error(Errno::ERANGE),
        _ => reply.data(&value),
    });
}

impl Calls {
    fn queue(&self, request: &Request, job: impl FnOnce(&mut Files<'_>) + Send + 'static) {
        let is_root = is_root(request);
        // After the end, the reply is dropped, which gives `EIO`.
        let _ = self.sender.send(Message::Job(Box::new(move |files| {
            Caller::set(is_root);
            job(files);
        })));
    }

    fn do_empty(
        &self,
        request: &Request,
        reply: ReplyEmpty,
        job: impl FnOnce(&mut Files<'_>) -> Result<()> + Send + 'static,
    ) {
        self.queue(request, |files| answer!(reply, job(files), |()| reply.ok()));
    }

    fn do_entry(
        &self,
        request: &Request,
        reply: ReplyEntry,
        job: impl FnOnce(&mut Files<'_>) -> Result<Inode> + Send + 'static,
    ) {
        self.queue(request, |files| {
            answer!(reply, job(files), |it| reply.entry(TTL, &attributes(&it), GENERATION))
        });
    }

    fn make(&self, request: &Request, Place(dir, name): Place, wanted: Wanted, reply: ReplyEntry) {
        self.do_entry(request, reply, move |files| {
            let made = files.make(dir, Some(&name), &wanted)?;
            files.sync().map(|()| made)
        });
    }

    /// The new file becomes durable with its content, at its close.
    fn make_open(
        &self,
        request: &Request,
        dir: INodeNo,
        name: Option<Vec<u8>>,
        wanted: Wanted,
        reply: ReplyCreate,
    ) {
        self.queue(request, move |files| {
            let made = files.make(Ino(dir.0), name.as_deref(), &wanted);
            answer!(reply, made.inspect(|it| files.add_writer(it.ino)), |it| {
                reply.created(TTL, &attributes(&it), GENERATION, WRITER, KEEP_CACHE)
            })
        });
    }
}

impl Filesystem for Calls {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let lacks = |what| io::Error::other(format!("this kernel's FUSE lacks {what}"));
        let mut needed = InitFlags::FUSE_ATOMIC_O_TRUNC | InitFlags::FUSE_DONT_MASK;
        needed.set(InitFlags::FUSE_POSIX_ACL, self.checks_rights);
        config.add_capabilities(needed).map_err(|flags| lacks(format!("{flags:?}")))?;
        config.set_max_write(BATCH_BYTES as u32).map_err(|_| lacks("large writes".into()))?;
        Ok(())
    }

    fn lookup(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let place = Place::new(dir, name);
        self.do_entry(request, reply, move |files| files.lookup(place.name()));
    }

    fn forget(&self, request: &Request, ino: INodeNo, count: u64) {
        self.queue(request, move |files| files.forget(Ino(ino.0), count));
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.queue(request, move |files| {
            answer!(reply, files.stat(Ino(ino.0)), |it| reply.attr(TTL, &attributes(&it)))
        });
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        wanted: SetAttr,
        _: Option<FileHandle>,
        _: bool,
        reply: ReplyAttr,
    ) {
        self.queue(request, move |files| {
            let changed = files.set_attributes(Ino(ino.0), &wanted);
            answer!(reply, changed, |it| reply.attr(TTL, &attributes(&it)))
        });
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        self.queue(request, move |files| {
            answer!(reply, files.volume.read_link(Ino(ino.0)), |it| reply.data(&it))
        });
    }

    fn mknod(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        kind: fuser::FileType,
        mode: Mode,
        umask: Mode,
        rdev: u32,
        owner: Owner,
        _: &[SecurityContext<'_>],
        reply: ReplyEntry,
    ) {
        let plain = wanted(convert::file_type(kind), mode, umask, owner);
        let is_device = matches!(plain.file_type, FileType::CharDevice | FileType::BlockDevice);
        let device = convert::device(if is_device { rdev } else { 0 });
        self.make(request, Place::new(dir, name), Wanted { device, ..plain }, reply);
    }

    fn mkdir(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: Mode,
        umask: Mode,
        owner: Owner,
        _: &[SecurityContext<'_>],
        reply: ReplyEntry,
    ) {
        self.make(
            request,
            Place::new(dir, name),
            wanted(FileType::Directory, mode, umask, owner),
            reply,
        );
    }

    fn symlink(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        _: &[SecurityContext<'_>],
        reply: ReplyEntry,
    ) {
        let plain = wanted(FileType::Symlink, Mode::from_bits_retain(0o777), Mode::empty(), owner);
        let target = target.as_os_str().as_bytes().into();
        self.make(request, Place::new(dir, name), Wanted { target, ..plain }, reply);
    }

    fn create(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: Mode,
        umask: Mode,
        _: OpenFlags,
        _: bool,
        owner: Owner,
        _: &[SecurityContext<'_>],
        reply: ReplyCreate,
    ) {
        let wanted = wanted(FileType::Regular, mode, umask, owner);
        self.make_open(request, dir, Some(name.as_bytes().into()), wanted, reply);
    }

    fn tmpfile(
        &self,
        request: &Request,
        dir: INodeNo,
        mode: Mode,
        umask: Mode,
        _: OpenFlags,
        _: bool,
        owner: Owner,
        _: &[SecurityContext<'_>],
        reply: ReplyCreate,
    ) {
        self.make_open(request, dir, None, wanted(FileType::Regular, mode, umask, owner), reply);
    }

    fn link(&self, request: &Request, ino: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let place = Place::new(dir, name);
        self.do_entry(request, reply, move |files| files.link(Ino(ino.0), place.name()));
    }

    fn unlink(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let place = Place::new(dir, name);
        self.do_empty(request, reply, move |files| files.remove(place.name()));
    }

    fn rmdir(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.unlink(request, dir, name, reply);
    }

    fn rename(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        new_dir: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let (from, to) = (Place::new(dir, name), Place::new(new_dir, new_name));
        self.do_empty(request, reply, move |files| {
            let (uid, gid) = owner.map_or((0, 0), |it| (it.uid, it.gid));
            let whiteout = NewInode { uid, gid, ..NewInode::plain(FileType::CharDevice, 0) };
            // Linux has already refused a target that may not be replaced.
            let mode = match flags.difference(RenameFlags::RENAME_NOREPLACE) {
                RenameFlags::RENAME_EXCHANGE => RenameMode::Exchange,
                RenameFlags::RENAME_WHITEOUT => RenameMode::Whiteout(&whiteout),
                other if other.is_empty() => RenameMode::Replace,
                _ => return Err(Failure(EINVAL)),
            };
            files.rename(from.name(), to.name(), mode)
        });
    }

    fn readdir(
        &self,
        request: &Request,
        dir: INodeNo,
        _: FileHandle,
        from: u64,
        mut reply: ReplyDirectory,
    ) {
        self.queue(request, move |files| {
            let listed = files.list(Ino(dir.0), from, &mut |entry| {
                let (next, kind) = (u64::from(entry.position) + 1, convert::kind(entry.file_type));
                !reply.add(INodeNo(entry.ino.0), next, kind, OsStr::from_bytes(entry.name))
            });
            answer!(reply, listed, |()| reply.ok())
        });
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let (how, is_root) = (OFlag::from_bits_retain(flags.0), is_root(request));
        self.queue(request, move |files| {
            answer!(reply, files.open(Ino(ino.0), how, is_root), |writes| {
                reply.opened(if writes { WRITER } else { READER }, KEEP_CACHE)
            })
        });
    }

    fn read(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.queue(request, move |files| {
            answer!(reply, files.read(Ino(ino.0), offset, len), |it| reply.data(&it))
        });
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        how: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let (ino, bytes) = (Ino(ino.0), bytes.to_vec());
        self.queue(request, move |files| {
            let mut written = files.write(ino, offset, &bytes);
            // A mapping's pages can come after the close, and Linux ignores a short count for them.
            if how.contains(WriteFlags::FUSE_WRITE_CACHE) {
                written = written.and_then(|len| match len < bytes.len() {
                    true => Err(glintfs_core::Error::NoSpace.into()),
                    false => files.sync().map(|()| len),
                });
            }
            answer!(reply, written, |len| reply.written(len as u32))
        });
    }

    fn flush(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: LockOwner,
        reply: ReplyEmpty,
    ) {
        match handle {
            READER => reply.ok(),
            _ => self.do_empty(request, reply, |files| files.sync()),
        }
    }

    fn release(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        match handle {
            READER => reply.ok(),
            _ => self.do_empty(request, reply, move |files| files.drop_writer(Ino(ino.0))),
        }
    }

    fn fsync(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.do_empty(request, reply, move |files| files.fsync(Ino(ino.0)));
    }

    fn fsyncdir(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.do_empty(request, reply, |files| files.sync());
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: FallocateFlags,
        reply: ReplyEmpty,
    ) {
        self.do_empty(request, reply, move |files| {
            let what = match mode.difference(FallocateFlags::FALLOC_FL_KEEP_SIZE) {
                FallocateFlags::FALLOC_FL_PUNCH_HOLE => Allocation::Punch,
                FallocateFlags::FALLOC_FL_ZERO_RANGE => Allocation::Zero,
                other if other.is_empty() => Allocation::Reserve,
                _ => return Err(Failure(EOPNOTSUPP)),
            };
            let keep_size = mode.contains(FallocateFlags::FALLOC_FL_KEEP_SIZE);
            files.allocate(Ino(ino.0), what, offset..offset.saturating_add(len), keep_size)
        });
    }

    fn lseek(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        from: u64,
        whence: Whence,
        reply: ReplyLseek,
    ) {
        self.queue(request, move |files| {
            answer!(reply, files.seek(Ino(ino.0), from, whence == Whence::Data), |it| reply
                .offset(it))
        });
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.queue(request, |files| {
            let usage = files.volume.usage();
            let [total, free, available] =
                [usage.total, usage.free, usage.available].map(|it| it / BLOCK);
            let (inodes, block) = (usage.inodes + usage.free_inodes, BLOCK as u32);
            reply.statfs(
                total,
                free,
                available,
                inodes,
                usage.free_inodes,
                block,
                MAX_NAME as u32,
                block,
            );
        });
    }

    fn getxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        room: u32,
        reply: ReplyXattr,
    ) {
        let Place(ino, name) = Place::new(ino, name);
        self.queue(request, move |files| {
            answer_xattr(
                reply,
                room,
                files.volume.xattr(ino, &name).map(|it| it.to_vec()).map_err(Failure::from),
            );
        });
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let is_root = is_root(request);
        self.queue(request, move |files| {
            answer_xattr(reply, room, files.xattr_names(Ino(ino.0), is_root))
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: XattrFlags,
        _: u32,
        drops_set_gid: bool,
        reply: ReplyEmpty,
    ) {
        let (Place(ino, name), value) = (Place::new(ino, name), value.to_vec());
        let expect = match flags {
            XattrFlags::XATTR_CREATE => Expect::Absent,
            XattrFlags::XATTR_REPLACE => Expect::Present,
            _ => Expect::Any,
        };
        self.do_empty(request, reply, move |files| {
            files.set_xattr(
                ino,
                XattrChange { name: &name, value: Some(&value), expect },
                drops_set_gid,
            )
        });
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let Place(ino, name) = Place::new(ino, name);
        self.do_empty(request, reply, move |files| {
            files.set_xattr(
                ino,
                XattrChange { name: &name, value: None, expect: Expect::Present },
                false,
            )
        });
    }
}
