// SPDX-License-Identifier: GPL-2.0

//! Opening, reading and writing files.

use super::convert::{now, Failure, Result};
use super::files::Files;
use glintfs_core::afs::{self, flags, Allocate, Allocation, Attributes, Change, Run, Times, BLOCK};
use glintfs_core::units::Ino;
use glintfs_core::{Afs, Error};
use nix::errno::Errno::ENXIO;
use nix::fcntl::OFlag;
use std::ops::Range;

const SET_UID: u16 = 0o4000;
const EXECUTABLE_SET_GID: u16 = 0o2010;

impl Files<'_> {
    /// Says whether the opener counts as a writer.
    pub(super) fn open(&mut self, ino: Ino, how: OFlag, is_root: bool) -> Result<bool> {
        let truncates = how.contains(OFlag::O_TRUNC);
        let forbidding = match how & OFlag::O_ACCMODE {
            _ if truncates => flags::IMMUTABLE | flags::APPEND,
            OFlag::O_RDONLY => 0,
            _ if how.contains(OFlag::O_APPEND) => flags::IMMUTABLE,
            _ => flags::IMMUTABLE | flags::APPEND,
        };
        let old = self.unless_flagged(ino, forbidding)?.permissions;
        if truncates {
            self.volume.store().check_writable()?;
            // Linux drops these bits itself for a write or a truncation, but not for `O_TRUNC`.
            let set_gid = if old & EXECUTABLE_SET_GID == EXECUTABLE_SET_GID { 0o2000 } else { 0 };
            let permissions = Some(old & !(SET_UID | set_gid)).filter(|_| !is_root);
            self.volume
                .set_attributes(&ino, &Attributes { permissions, ..Attributes::default() })?;
            self.rewrites.begin(ino, now());
        }
        let writes = truncates || how & OFlag::O_ACCMODE != OFlag::O_RDONLY;
        if writes {
            self.add_writer(ino);
        }
        Ok(writes)
    }

    pub(super) fn add_writer(&mut self, ino: Ino) {
        *self.writers.entry(ino).or_default() += 1;
    }

    /// A writer has closed its last descriptor.
    pub(super) fn drop_writer(&mut self, ino: Ino) -> Result<()> {
        match self.writers.remove(&ino) {
            Some(count @ 2..) => _ = self.writers.insert(ino, count - 1),
            _ => self.rewrites.store(&self.volume, ino)?,
        }
        self.sync()
    }

    pub(super) fn fsync(&mut self, ino: Ino) -> Result<()> {
        self.rewrites.store(&self.volume, ino)?;
        self.sync()
    }

    pub(super) fn read(&self, ino: Ino, offset: u64, len: u32) -> Result<Vec<u8>> {
        let end = self.stat(ino)?.size.min(offset.saturating_add(len.into()));
        let start = offset.min(end);
        if let Some(content) = self.rewrites.content(ino) {
            return Ok(content[start as usize..end as usize].into());
        }
        let mut content = vec![0; (end - start) as usize];
        self.volume.read(&ino, start..end, &mut |at, bytes| {
            content[(at - start) as usize..][..bytes.len()].copy_from_slice(bytes);
        })?;
        Ok(content)
    }

    /// Says how many bytes fitted. It fails only if none did.
    pub(super) fn write(&mut self, ino: Ino, offset: u64, bytes: &[u8]) -> Result<usize> {
        let now = now();
        self.volume.store().check_writable()?;
        if self.rewrites.take(&self.volume, ino, Run { offset, bytes }, now) {
            return Ok(bytes.len());
        }
        self.rewrites.store(&self.volume, ino)?;
        let times = Some(Times { modify: now, change: now, ..self.stat(ino)?.times });
        let (mut done, mut step) = (0, bytes.len());
        while done < bytes.len() {
            let bytes = &bytes[done..bytes.len().min(done + step)];
            let runs = &[Run { offset: offset + done as u64, bytes }];
            match self.volume.change(&ino, &Change { runs, times, ..Change::default() }) {
                Ok(()) => done += bytes.len(),
                Err(Error::NoSpace) if bytes.len() > BLOCK as usize => step = BLOCK as usize,
                Err(error) if done == 0 => return Err(error.into()),
                Err(_) => break,
            }
        }
        Ok(done)
    }

    pub(super) fn allocate(
        &mut self,
        ino: Ino,
        what: Allocation,
        range: Range<u64>,
        keep_size: bool,
    ) -> Result<()> {
        self.before_change(ino)?;
        self.volume.allocate(&ino, &Allocate { what, range, keep_size, now: now() })?;
        self.sync()
    }

    /// `SEEK_DATA` or `SEEK_HOLE`.
    pub(super) fn seek(&self, ino: Ino, from: u64, is_for_data: bool) -> Result<u64> {
        let size = self.stat(ino)?.size;
        let found = match self.rewrites.content(ino) {
            _ if from >= size => return Err(Failure(ENXIO)),
            Some(_) => is_for_data.then_some(from),
            None => afs::seek(&self.volume, &ino, from..size, is_for_data)?,
        };
        found.or((!is_for_data).then_some(size)).ok_or(Failure(ENXIO))
    }
}
