// SPDX-License-Identifier: GPL-2.0

//! A chip's pages in a file.

use super::{device_failed, ERASED};
use glintfs_core::format::BlockHeader;
use glintfs_core::mtd::{Geometry, Quality};
use glintfs_core::units::Peb;
use glintfs_core::{Error, Mtd, Result};
use std::fmt::Arguments;
use std::fs::File;
use std::os::unix::fs::FileExt;

/// Every block starts at a multiple of this.
const SMALLEST_PAGE: usize = 512;
const SEARCH_STEP: u64 = 1 << 20;

/// A file seen as a chip with no bad blocks.
pub struct Image<'a> {
    pub file: &'a File,
    pub geometry: Geometry,
}

impl Image<'_> {
    fn at(&self, peb: Peb, offset: u32) -> u64 {
        u64::from(peb.0) * u64::from(self.geometry.block_size) + u64::from(offset)
    }

    fn write(&self, at: u64, bytes: &[u8]) -> Result<()> {
        self.file.write_all_at(bytes, at).map_err(|error| device_failed("write", at, error))
    }
}

impl Mtd for Image<'_> {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn read(&self, peb: Peb, offset: u32, bytes: &mut [u8]) -> Result<Quality> {
        let at = self.at(peb, offset);
        self.file.read_exact_at(bytes, at).map_err(|error| device_failed("read", at, error))?;
        Ok(Quality::Good)
    }

    fn program(&self, peb: Peb, offset: u32, page: &[u8]) -> Result<()> {
        self.write(self.at(peb, offset), page)
    }

    fn erase(&self, peb: Peb) -> Result<()> {
        self.write(self.at(peb, 0), &vec![ERASED; self.geometry.block_size as usize])
    }

    fn is_bad(&self, _: Peb) -> Result<bool> {
        Ok(false)
    }

    fn mark_bad(&self, peb: Peb) -> Result<()> {
        Err(device_failed("mark a block bad", self.at(peb, 0), "an image has no such marks"))
    }

    fn log(&self, message: Arguments<'_>) {
        eprintln!("glintfs: {message}");
    }
}

/// The geometry that the volume in `file` was made for, if there is a volume.
///
/// Every block's header has it. Past byte 0, what looks like a header may be the content of a
/// file, so the search goes on for one that explains the image's length.
pub fn find_geometry(file: &File) -> anyhow::Result<Option<Geometry>> {
    let length = file.metadata()?.len();
    let mut first: Option<Result<Geometry>> = None;
    let mut buffer = Vec::new();
    for start in (0..length).step_by(SEARCH_STEP as usize) {
        buffer.resize(SEARCH_STEP.min(length - start) as usize, 0);
        file.read_exact_at(&mut buffer, start)?;
        for (at, page) in (start..).step_by(SMALLEST_PAGE).zip(buffer.chunks(SMALLEST_PAGE)) {
            let Some(found) = geometry_in(page, at) else { continue };
            if found.is_ok_and(|it| at == 0 || it.bytes() == length) {
                return Ok(found.ok());
            }
            first.get_or_insert(found);
        }
    }
    Ok(first.transpose()?)
}

/// What a header says, if `page` holds one that belongs at byte `at`.
fn geometry_in(page: &[u8], at: u64) -> Option<Result<Geometry>> {
    match BlockHeader::decode(page.get(..BlockHeader::SIZE)?) {
        Ok(header) => {
            let geometry = header?.superblock.geometry;
            geometry.check().ok()?;
            (at.is_multiple_of(geometry.block_size.into())).then_some(Ok(geometry))
        }
        Err(refusal @ Error::Refused(_)) => Some(Err(refusal)),
        Err(_) => None,
    }
}
