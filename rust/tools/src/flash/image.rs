// SPDX-License-Identifier: GPL-2.0

//! A chip's pages in a file.

use super::{device_failed, ERASED};
use glintfs_core::device::has_bad_mark;
use glintfs_core::format::BlockHeader;
use glintfs_core::mtd::Quality;
use glintfs_core::units::{Geometry, Peb};
use glintfs_core::{Error, Mtd, Result};
use std::fmt::Arguments;
use std::fs::File;
use std::os::unix::fs::FileExt;

/// Every block starts at a multiple of this, whatever follows its pages.
const ALIGNMENT: usize = 4;
const SEARCH_STEP: u64 = 1 << 20;
/// How many blocks are looked at to tell the size of the out-of-band area.
const SAMPLE_BLOCKS: u64 = 16;

/// How a file holds a chip.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    /// As the headers say. A factory image has no number of blocks.
    pub geometry: Geometry,
    /// The bytes that follow each page in a dump.
    pub out_of_band: u32,
    /// A block whose header is blank or zeros stands for a bad one. A factory image has no table of
    /// those, and lies in whichever blocks were good.
    pub pads_bad_blocks: bool,
}

impl Shape {
    pub fn plain(geometry: Geometry) -> Self {
        Self { geometry, out_of_band: 0, pads_bad_blocks: false }
    }

    /// The bytes of the file for each block.
    pub fn stride(&self) -> u64 {
        let out_of_band = u64::from(self.geometry.pages_per_block()) * u64::from(self.out_of_band);
        u64::from(self.geometry.block_size) + out_of_band
    }
}

/// A file seen as a chip. What lies past its end is erased.
pub struct Image<'a> {
    pub file: &'a File,
    pub shape: Shape,
}

impl Image<'_> {
    fn at(&self, peb: Peb, offset: u32) -> u64 {
        let pages_before = u64::from(offset / self.shape.geometry.page_size);
        u64::from(peb.0) * self.shape.stride()
            + u64::from(offset)
            + pages_before * u64::from(self.shape.out_of_band)
    }

    fn write(&self, at: u64, bytes: &[u8]) -> Result<()> {
        self.file.write_all_at(bytes, at).map_err(|error| device_failed("write", at, error))
    }
}

impl Mtd for Image<'_> {
    fn geometry(&self) -> Geometry {
        self.shape.geometry
    }

    fn read(&self, peb: Peb, mut offset: u32, mut bytes: &mut [u8]) -> Result<Quality> {
        let Shape { geometry: Geometry { page_size, block_size, .. }, out_of_band, .. } =
            self.shape;
        let unbroken = if out_of_band == 0 { block_size } else { page_size };
        while !bytes.is_empty() {
            let (at, len) =
                (self.at(peb, offset), bytes.len().min((unbroken - offset % unbroken) as usize));
            let done = match self.file.read_at(&mut bytes[..len], at) {
                Ok(0) => {
                    bytes[..len].fill(ERASED);
                    len
                }
                read => read.map_err(|error| device_failed("read", at, error))?,
            };
            (offset, bytes) = (offset + done as u32, &mut bytes[done..]);
        }
        Ok(Quality::Good)
    }

    fn program(&self, peb: Peb, offset: u32, page: &[u8]) -> Result<()> {
        self.write(self.at(peb, offset), page)
    }

    fn erase(&self, peb: Peb) -> Result<()> {
        self.write(self.at(peb, 0), &vec![ERASED; self.shape.stride() as usize])
    }

    fn is_erased(&self, _: Peb, _: u32) -> bool {
        true
    }

    fn is_bad(&self, peb: Peb) -> Result<bool> {
        // An image does not say whether it is of NOR, but on NAND the mark's place stays erased.
        if has_bad_mark(self, peb)? {
            return Ok(true);
        }
        let mut header = [0; BlockHeader::SIZE];
        Ok(self.shape.pads_bad_blocks
            && self.file.read_exact_at(&mut header, self.at(peb, 0)).is_ok()
            && [0, ERASED].iter().any(|byte| header == [*byte; BlockHeader::SIZE]))
    }

    fn mark_bad(&self, peb: Peb) -> Result<()> {
        Err(device_failed("mark a block bad", self.at(peb, 0), "an image has no such marks"))
    }

    fn log(&self, message: Arguments<'_>) {
        eprintln!("glintfs: {message}");
    }
}

/// How `file` holds a volume, if it holds one.
///
/// Every block's header has the geometry. Past byte 0, what looks like a header may be the content
/// of a file, so the search goes on for one that explains the file's length.
pub fn find_shape(file: &File) -> anyhow::Result<Option<Shape>> {
    let length = file.metadata()?.len();
    let mut first: Option<Result<Shape>> = None;
    let mut buffer = Vec::new();
    for start in (0..length).step_by(SEARCH_STEP as usize) {
        buffer.resize((SEARCH_STEP + BlockHeader::SIZE as u64).min(length - start) as usize, 0);
        file.read_exact_at(&mut buffer, start)?;
        let places = (start..).zip(buffer.windows(BlockHeader::SIZE)).step_by(ALIGNMENT);
        for (at, bytes) in places.filter(|(_, bytes)| bytes.starts_with(&BlockHeader::MAGIC)) {
            let found = match BlockHeader::decode(bytes) {
                Ok(header) => {
                    header.and_then(|it| shape_at(file, it.superblock.geometry, at)).map(Ok)
                }
                Err(refusal @ Error::Refused(_)) => Some(Err(refusal)),
                Err(_) => None,
            };
            let Some(found) = found else { continue };
            if found
                .is_ok_and(|it| at == 0 || it.stride() * u64::from(it.geometry.blocks) == length)
            {
                return Ok(found.ok());
            }
            first.get_or_insert(found);
        }
    }
    Ok(first.transpose()?)
}

/// The shape under which a header at byte `at` starts a block, and most of the next blocks have one.
fn shape_at(file: &File, geometry: Geometry, at: u64) -> Option<Shape> {
    geometry.check().ok()?;
    let has_header = |at| {
        let mut bytes = [0; BlockHeader::SIZE];
        file.read_exact_at(&mut bytes, at).is_ok()
            && matches!(BlockHeader::decode(&bytes), Ok(Some(_)))
    };
    let plain = Shape::plain(geometry);
    let shapes =
        (0..=geometry.page_size / 4).rev().map(|out_of_band| Shape { out_of_band, ..plain });
    let headers =
        |shape: &Shape| (1..=SAMPLE_BLOCKS).filter(|n| has_header(at + n * shape.stride())).count();
    if at.is_multiple_of(plain.stride()) && has_header(at + plain.stride()) {
        return Some(plain);
    }
    shapes.filter(|shape| at.is_multiple_of(shape.stride())).max_by_key(headers)
}
