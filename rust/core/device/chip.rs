// SPDX-License-Identifier: GPL-2.0

//! A device as blocks and pages.

use super::driver::Driver;
use super::info::Info;
use super::nor::{self, has_bad_mark};
use crate::error::{Error, Refusal, Result};
use crate::format::BlockHeader;
use crate::mtd::{BadBlockBound, Medium, Mtd, Quality};
use crate::units::{Geometry, Peb};
use core::fmt::Arguments;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

/// How many places are searched for a header that gives the block size of a volume on NOR.
const HEADERS_SOUGHT: u32 = 64;
/// This many zeros in the out-of-band area are a code, and no flipped bits.
const LEAST_ECC_ZEROS: u32 = 6;

/// A chip, or a partition of one, behind the driver `D`.
pub struct Device<D> {
    driver: D,
    info: Info,
    geometry: Geometry,
    /// A programmed page was seen to have its error-correcting code in the out-of-band area.
    shows_ecc: AtomicBool,
    /// The number of the page of NAND that was programmed last.
    last_programmed: AtomicU32,
}

impl<D: Driver> Device<D> {
    /// The device in the geometry that a new volume gets.
    pub fn new(driver: D, info: Info) -> Result<Self> {
        let (shows_ecc, last_programmed) = Default::default();
        Ok(Self { driver, info, geometry: info.geometry()?, shows_ecc, last_programmed })
    }

    /// The device in the geometry of its volume. On NOR that may have other blocks than a new one
    /// would, since the erase unit depends on the kernel's configuration.
    pub fn open(driver: D, info: Info) -> Result<Self> {
        let device = Self::new(driver, info)?;
        Ok(match device.stored_block_size()? {
            Some(block_size) => device.reshaped(block_size),
            None => device,
        })
    }

    /// The device with blocks of this size, if it can have such blocks.
    pub fn with_block_size(self, block_size: u32) -> Result<Self> {
        if !self.info.is_nor() && block_size != self.geometry.block_size {
            return Err(Refusal::BadGeometry("a block of NAND is one erase block").into());
        }
        Geometry { block_size, blocks: 0, ..self.geometry }.check_raw()?;
        let device = self.reshaped(block_size);
        device.geometry.check()?;
        device.check_erasable().map(|()| device)
    }

    /// Refuses unless a block is a whole number of erase units. The device can still be read.
    pub fn check_erasable(&self) -> Result<()> {
        let (block, unit) = (self.geometry.block_size, self.info.erase_size);
        block.is_multiple_of(unit).then_some(()).ok_or(Refusal::EraseUnit { block, unit }.into())
    }

    /// The driver.
    pub fn driver(&self) -> &D {
        &self.driver
    }

    /// What the device says of itself.
    pub fn info(&self) -> &Info {
        &self.info
    }

    fn reshaped(self, block_size: u32) -> Self {
        Self { geometry: self.info.with_blocks_of(block_size), ..self }
    }

    fn stored_block_size(&self) -> Result<Option<u32>> {
        if !self.info.is_nor() {
            return Ok(None);
        }
        for peb in (0..self.geometry.blocks.min(HEADERS_SOUGHT)).map(Peb) {
            let mut bytes = [0; BlockHeader::SIZE];
            let header = match self.read(peb, 0, &mut bytes) {
                Err(Error::Unreadable) => continue,
                read => read.map(|_| BlockHeader::decode(&bytes))?,
            };
            let Ok(Some(BlockHeader { superblock, .. })) = header else { continue };
            let made = superblock.geometry;
            let fits = made.check_raw().is_ok()
                && made.page_size == self.geometry.page_size
                && self.at(peb, 0).is_multiple_of(made.block_size.into());
            // A retired block may still have the header of an earlier volume.
            if fits && !self.is_bad(peb)? {
                return Ok(Some(made.block_size));
            }
        }
        Ok(None)
    }

    fn at(&self, peb: Peb, offset: u32) -> u64 {
        u64::from(peb.0) * u64::from(self.geometry.block_size) + u64::from(offset)
    }

    /// Whether a program would show in the out-of-band area. The block's first page has had one, but
    /// the code of so short a header can be nearly all ones, and then is in every block.
    fn shows_ecc(&self, peb: Peb) -> bool {
        let has_code = |(peb, offset)| {
            self.driver.spare_zero_bits(self.at(peb, offset)) >= Some(LEAST_ECC_ZEROS)
                // A bad mark is zeros too.
                && self.is_bad(peb) == Ok(false)
        };
        let (last, pages) = (self.last_programmed.load(Relaxed), self.geometry.pages_per_block());
        let last = (Peb(last / pages), last % pages * self.geometry.page_size);
        if !self.shows_ecc.load(Relaxed) && [(peb, 0), last].into_iter().any(has_code) {
            self.shows_ecc.store(true, Relaxed);
        }
        self.shows_ecc.load(Relaxed)
    }
}

impl<D: Driver> Mtd for Device<D> {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn read(&self, peb: Peb, offset: u32, bytes: &mut [u8]) -> Result<Quality> {
        self.driver.read(self.at(peb, offset), bytes)
    }

    fn program(&self, peb: Peb, offset: u32, page: &[u8]) -> Result<()> {
        match self.info.is_nor() {
            true => nor::program(&self.driver, &self.info, self.at(peb, offset), page),
            false => {
                let first = peb.0.wrapping_mul(self.geometry.pages_per_block());
                let number = first.wrapping_add(offset / self.geometry.page_size);
                self.last_programmed.store(number, Relaxed);
                self.driver.program(self.at(peb, offset), page)
            }
        }
    }

    fn erase(&self, peb: Peb) -> Result<()> {
        self.check_erasable()?;
        self.driver.erase(self.at(peb, 0), self.geometry.block_size)
    }

    fn unmap(&self, peb: Peb) -> Result<()> {
        self.check_erasable()?;
        self.driver.unmap(self.at(peb, 0), self.geometry.block_size)
    }

    fn is_erased(&self, peb: Peb, offset: u32) -> bool {
        match self.medium() {
            Medium::Nand => {
                self.shows_ecc(peb) && self.driver.spare_zero_bits(self.at(peb, offset)) == Some(0)
            }
            Medium::Nor { is_bit_writable } => is_bit_writable,
            Medium::Ubi => false,
        }
    }

    fn is_bad(&self, peb: Peb) -> Result<bool> {
        match self.medium() {
            Medium::Nand => self.driver.is_bad(self.at(peb, 0)),
            Medium::Nor { .. } => has_bad_mark(self, peb),
            Medium::Ubi => Ok(false),
        }
    }

    fn medium(&self) -> Medium {
        self.info.medium()
    }

    fn mark_bad(&self, peb: Peb) -> Result<()> {
        match self.info.is_nor() {
            true => nor::mark_bad(self, self.info.write_size, peb),
            false => self.driver.mark_bad(self.at(peb, 0)),
        }
    }

    fn bad_block_bound(&self) -> BadBlockBound {
        self.info.bad_block_bound()
    }

    fn pause(&self, ms: u32) {
        self.driver.pause(ms);
    }

    fn log(&self, message: Arguments<'_>) {
        self.driver.log(message);
    }
}
