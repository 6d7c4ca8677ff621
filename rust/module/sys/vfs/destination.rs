// SPDX-License-Identifier: GPL-2.0

//! Where the bytes of one read go.

use super::folio::check_bounds;
use super::FilledFolio;
use crate::c::{self, Blank};
use crate::errno::{to_count, Result, EFAULT};
use core::mem::ManuallyDrop;
use kernel::ffi::c_uint;

#[derive(Clone, Copy)]
pub(super) enum Sink {
    Memory(*mut c::kiocb, *mut c::iov_iter),
    Pipe(*mut c::pipe_inode_info, c_uint),
}

/// A `read` or a `splice` that is under way.
///
/// # Invariants
///
/// The pointers are those of the call, valid and its own. For memory, `position` is the request's.
pub struct Destination {
    file: *mut c::file,
    position: *mut i64,
    sink: Sink,
    remaining: usize,
}

impl Destination {
    /// Has `read` serve a call for `len` bytes, and gives that call's result.
    ///
    /// # Safety
    ///
    /// The arguments keep the invariant.
    #[inline]
    pub(super) unsafe fn serve(
        file: *mut c::file,
        position: *mut i64,
        sink: Sink,
        len: usize,
        read: impl FnOnce(&mut Self) -> Result,
    ) -> Result<usize> {
        let mut this = Self { file, position, sink, remaining: len };
        let result = read(&mut this);
        if this.remaining == len {
            result?;
        }
        Ok(len - this.remaining)
    }

    /// The offset of the next byte.
    pub fn position(&self) -> u64 {
        // SAFETY: The invariant.
        unsafe { *self.position }.unsigned_abs()
    }

    /// How many more bytes it may take.
    pub fn remaining(&self) -> usize {
        match self.sink {
            // SAFETY: The invariant, and the pipe is the caller's own or locked.
            Sink::Pipe(pipe, _) if unsafe { c::pipe_is_full(pipe) } => 0,
            _ => self.remaining,
        }
    }

    /// Takes up to `most` bytes from the file's own pages, and says whether it took that many.
    pub fn take_own(&mut self, most: u64) -> Result<bool> {
        let len = most.min(self.remaining as u64) as usize;
        // SAFETY: The invariant. The iterator gets back what it was shortened by.
        let taken = to_count(unsafe {
            match self.sink {
                Sink::Memory(request, to) => {
                    c::iov_iter_truncate(to, len as u64);
                    let taken = c::filemap_read(request, to, 0);
                    c::iov_iter_reexpand(to, c::iov_iter_count(to) + (self.remaining - len));
                    taken
                }
                Sink::Pipe(pipe, flags) => {
                    c::filemap_splice_read(self.file, self.position, pipe, len, flags)
                }
            }
        })?;
        self.remaining -= taken;
        Ok(taken as u64 == most)
    }

    /// Takes bytes of a page of any file, which must never change.
    pub fn take(&mut self, folio: FilledFolio, offset: usize, len: usize) -> Result {
        let len = len.min(self.remaining);
        check_bounds(offset, len);
        // SAFETY: The invariant, and the range was checked. A pipe takes over the reference to the
        // page even if it fails.
        unsafe {
            let taken = match self.sink {
                Sink::Memory(_, to) => c::copy_page_to_iter(folio.page(), offset, len, to),
                Sink::Pipe(pipe, _) => {
                    let (page, ops) = (ManuallyDrop::new(folio).page(), c::nosteal_pipe_buf_ops());
                    let (offset, len) = (offset as u32, len as u32);
                    let buffer = &mut c::pipe_buffer { page, offset, len, ops, ..Blank::BLANK };
                    to_count(c::add_to_pipe(pipe, buffer))?
                }
            };
            *self.position += taken as i64;
            self.remaining -= taken;
            (taken == len).then_some(()).ok_or(EFAULT)
        }
    }

    /// Moves the file's access time, as [`Self::take_own`] does by itself.
    pub fn note_access(&self) {
        // SAFETY: The invariant.
        unsafe { c::file_accessed(self.file) };
    }
}
