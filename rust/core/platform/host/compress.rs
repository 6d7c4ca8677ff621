// SPDX-License-Identifier: GPL-2.0

//! LZ4 blocks and zstd frames, of at most 64 KiB before compression.

use super::environment::{environment, AllocError};

const ZSTD_LEVEL: i32 = 3;

/// A compression algorithm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    /// An LZ4 block, with no frame.
    Lz4,
    /// One zstd frame.
    Zstd,
}

/// The working memory of one algorithm's compressor.
pub struct Compressor(Option<zstd::bulk::Compressor<'static>>);

impl Compressor {
    /// Allocates the working memory.
    pub fn new(algorithm: Algorithm) -> Result<Self, AllocError> {
        environment().allow_allocation()?;
        Ok(Self(match algorithm {
            Algorithm::Lz4 => None,
            Algorithm::Zstd => {
                Some(zstd::bulk::Compressor::new(ZSTD_LEVEL).map_err(|_| AllocError)?)
            }
        }))
    }

    /// Returns the length of the result, or `None` if it does not fit in `output`.
    pub fn compress(&mut self, input: &[u8], output: &mut [u8]) -> Option<usize> {
        let len = match &mut self.0 {
            Some(zstd) => zstd.compress_to_buffer(input, output).ok()?,
            None => {
                // This encoder wants room for its worst case.
                let packed = lz4_flex::block::compress(input);
                output.get_mut(..packed.len())?.copy_from_slice(&packed);
                packed.len()
            }
        };
        environment().note_compressed(&mut output[..len]);
        Some(len)
    }
}

/// The working memory of one algorithm's decompressor.
pub struct Decompressor(Option<zstd::bulk::Decompressor<'static>>);

impl Decompressor {
    /// Allocates the working memory.
    pub fn new(algorithm: Algorithm) -> Result<Self, AllocError> {
        environment().allow_allocation()?;
        Ok(Self(match algorithm {
            Algorithm::Lz4 => None,
            Algorithm::Zstd => Some(zstd::bulk::Decompressor::new().map_err(|_| AllocError)?),
        }))
    }

    /// Returns the length of the result, or `None` if `input` is malformed or does not fit.
    pub fn decompress(&mut self, input: &[u8], output: &mut [u8]) -> Option<usize> {
        match &mut self.0 {
            Some(zstd) => zstd.decompress_to_buffer(input, output).ok(),
            None => lz4_flex::block::decompress_into(input, output).ok(),
        }
    }
}
