// SPDX-License-Identifier: GPL-2.0

//! LZ4 blocks and zstd frames, of at most 64 KiB before compression.

use super::{AllocError, Vec};
use crate::c;
use core::ptr::NonNull;
use kernel::ffi::{c_int, c_void};

const ZSTD_LEVEL: c_int = 3;
const LONGEST_INPUT: u64 = 64 << 10;

/// A compression algorithm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    /// An LZ4 block, with no frame.
    Lz4,
    /// One zstd frame.
    Zstd,
}

/// Memory that only C reads and writes, aligned as both libraries want it.
struct Workspace(Vec<u64>);

impl Workspace {
    fn new(size: usize) -> Result<Self, AllocError> {
        Vec::filled(size.div_ceil(size_of::<u64>()), 0).map(Self)
    }

    fn start(&mut self) -> *mut c_void {
        self.0.as_mut_ptr().cast()
    }
}

/// The working memory of one algorithm's compressor.
///
/// # Invariants
///
/// `zstd` lies in the workspace, and suits its parameters. Without it, the workspace is LZ4's.
pub struct Compressor {
    workspace: Workspace,
    zstd: Option<(NonNull<c::zstd_cctx>, c::zstd_parameters)>,
}

// SAFETY: The context lies in memory that is owned, and belongs to no task.
unsafe impl Send for Compressor {}

impl Compressor {
    /// Allocates the working memory.
    pub fn new(algorithm: Algorithm) -> Result<Self, AllocError> {
        if algorithm == Algorithm::Lz4 {
            return Ok(Self { workspace: Workspace::new(c::LZ4_MEM_COMPRESS)?, zstd: None });
        }
        // SAFETY: It has no precondition.
        let parameters = unsafe { c::zstd_get_params(ZSTD_LEVEL, LONGEST_INPUT) };
        // SAFETY: The parameters are zstd's own.
        let size = unsafe { c::zstd_cctx_workspace_bound(&parameters.cParams) };
        let mut workspace = Workspace::new(size)?;
        // SAFETY: The workspace has that size.
        let context = NonNull::new(unsafe { c::zstd_init_cctx(workspace.start(), size) });
        Ok(Self { workspace, zstd: Some((context.ok_or(AllocError)?, parameters)) })
    }

    /// Returns the length of the result, or `None` if it does not fit in `output`.
    pub fn compress(&mut self, input: &[u8], output: &mut [u8]) -> Option<usize> {
        let (from, len, to, room) =
            (input.as_ptr(), input.len(), output.as_mut_ptr(), output.len());
        let Some((context, parameters)) = &self.zstd else {
            let (len, room) = (len.try_into().ok()?, room.try_into().ok()?);
            // SAFETY: The invariant, and the pointers and lengths are those of slices.
            let len =
                unsafe { c::LZ4_compress_default(from, to, len, room, self.workspace.start()) };
            return usize::try_from(len).ok().filter(|len| *len > 0);
        };
        // SAFETY: The invariant, and the pointers and lengths are those of slices.
        zstd_length(unsafe {
            c::zstd_compress_cctx(context.as_ptr(), to.cast(), room, from.cast(), len, parameters)
        })
    }
}

/// The working memory of one algorithm's decompressor. LZ4 needs none.
///
/// # Invariants
///
/// The context lies in the workspace.
pub struct Decompressor(Option<(NonNull<c::zstd_dctx>, Workspace)>);

// SAFETY: The context lies in memory that is owned, and belongs to no task.
unsafe impl Send for Decompressor {}

impl Decompressor {
    /// Allocates the working memory.
    pub fn new(algorithm: Algorithm) -> Result<Self, AllocError> {
        if algorithm == Algorithm::Lz4 {
            return Ok(Self(None));
        }
        // SAFETY: It has no precondition.
        let size = unsafe { c::zstd_dctx_workspace_bound() };
        let mut workspace = Workspace::new(size)?;
        // SAFETY: The workspace has that size.
        let context = NonNull::new(unsafe { c::zstd_init_dctx(workspace.start(), size) });
        Ok(Self(Some((context.ok_or(AllocError)?, workspace))))
    }

    /// Returns the length of the result, or `None` if `input` is malformed or does not fit.
    pub fn decompress(&mut self, input: &[u8], output: &mut [u8]) -> Option<usize> {
        let (from, len, to, room) =
            (input.as_ptr(), input.len(), output.as_mut_ptr(), output.len());
        let Some((context, _)) = &self.0 else {
            let (len, room) = (len.try_into().ok()?, room.try_into().ok()?);
            // SAFETY: The pointers and lengths are those of slices, and it trusts no input.
            return usize::try_from(unsafe { c::LZ4_decompress_safe(from, to, len, room) }).ok();
        };
        // SAFETY: The invariant, and the pointers and lengths are those of slices.
        zstd_length(unsafe {
            c::zstd_decompress_dctx(context.as_ptr(), to.cast(), room, from.cast(), len)
        })
    }
}

fn zstd_length(result: usize) -> Option<usize> {
    // SAFETY: It has no precondition.
    (unsafe { c::zstd_is_error(result) } == 0).then_some(result)
}
