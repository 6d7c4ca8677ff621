// SPDX-License-Identifier: GPL-2.0

//! NOR flash: blocks that can no longer be erased, large write units, and erase units that change.

use crate::common::{name, NOW};
use glintfs_core::afs::{FileType, NewInode};
use glintfs_core::device::{Device, Driver, Info};
use glintfs_core::error::Refusal;
use glintfs_core::mtd::Quality;
use glintfs_core::volume::{self, FormatOptions, MountOptions};
use glintfs_core::{Afs, Error, Mtd, Result, Volume};
use glintfs_model::random::Random;
use std::sync::Mutex;

const BLOCK: usize = 16 << 10;

/// What a failing erase leaves of the byte at a place, and in which blocks.
type Failure = (Leaves, &'static [u32]);
type Leaves = fn(usize, u8) -> u8;

/// Programs only clear bits, and its driver notices no failure.
struct Nor {
    bytes: Mutex<Vec<u8>>,
    failure: Mutex<Failure>,
    info: Info,
}

type Chip = Device<Nor>;

fn nor(write_size: u32, erase_size: u32, bytes: Vec<u8>) -> Result<Chip> {
    let flags = if write_size == 1 { 0xc00 } else { 0x400 };
    let size = bytes.len() as u64;
    let info = Info { kind: 3, flags, write_size, erase_size, size, ..Info::default() };
    Device::open(Nor { bytes: bytes.into(), failure: Mutex::new((|_, old| old, &[])), info }, info)
}

fn formatted(write_size: u32, size: usize) -> Chip {
    let chip = nor(write_size, 4096, vec![0xff; size]).unwrap();
    volume::format(&chip, &FormatOptions::default()).unwrap();
    chip
}

fn mount(chip: &Chip, writable: bool, scan: bool) -> Volume<&Chip> {
    volume::mount(chip, &MountOptions { writable, scan, ..MountOptions::default() }).unwrap()
}

impl Driver for Nor {
    fn read(&self, at: u64, bytes: &mut [u8]) -> Result<Quality> {
        bytes.copy_from_slice(&self.bytes.lock().unwrap()[at as usize..][..bytes.len()]);
        Ok(Quality::Good)
    }

    fn program(&self, at: u64, bytes: &[u8]) -> Result<()> {
        let (stored, unit) = (&mut self.bytes.lock().unwrap()[at as usize..], self.info.write_size);
        assert!(at.is_multiple_of(unit.into()) && bytes.len().is_multiple_of(unit as usize));
        stored.iter_mut().zip(bytes).for_each(|(old, new)| *old &= new);
        Ok(())
    }

    fn erase(&self, at: u64, len: u32) -> Result<()> {
        let ((leaves, blocks), unit) = (*self.failure.lock().unwrap(), self.info.erase_size);
        assert!(at.is_multiple_of(unit.into()) && len.is_multiple_of(unit));
        let fails = blocks.contains(&((at / u64::from(len)) as u32));
        let block = &mut self.bytes.lock().unwrap()[at as usize..][..len as usize];
        assert_ne!(&block[496..512], b"glintfs badblock", "a bad block is erased at {at}");
        (0..)
            .zip(block)
            .for_each(|(at, byte)| *byte = if fails { leaves(at, *byte) } else { 0xff });
        Ok(())
    }

    fn is_bad(&self, _: u64) -> Result<bool> {
        unreachable!("its driver knows of no bad blocks")
    }

    fn mark_bad(&self, _: u64) -> Result<()> {
        unreachable!("its driver knows of no bad blocks")
    }

    fn spare_zero_bits(&self, _: u64) -> Option<u32> {
        unreachable!("it has no out-of-band area")
    }

    fn pause(&self, _: u32) {}

    fn log(&self, _: std::fmt::Arguments<'_>) {}
}

/// Lets erases fail, and overwrites a file until the chip has been written many times or that
/// fails. Returns what was last synced.
fn churn(chip: &Chip, failure: Failure) -> (Vec<u8>, Result<()>) {
    let (fs, mut random, mut synced) = (mount(chip, true, false), Random::new(1), Vec::new());
    let ino = fs.create(name("file"), &NewInode::plain(FileType::Regular, 0o644), NOW).unwrap().ino;
    *chip.driver().failure.lock().unwrap() = failure;
    let outcome = (0..300).try_for_each(|_| {
        let bytes = random.bytes(30_000);
        fs.write(&ino, 0, &bytes).and_then(|()| fs.sync()).map(|()| synced = bytes)
    });
    (synced, outcome)
}

fn content(fs: &Volume<&Chip>) -> Vec<u8> {
    let (ino, mut found) = (fs.lookup(name("file")).unwrap(), Vec::new());
    fs.read(&ino, 0..30_000, &mut |_, bytes| found.extend(bytes)).unwrap();
    found
}

#[test]
fn a_block_that_fails_is_retired_for_good() {
    let unerased: Leaves = |_, old| old;
    let stuck_bits: Leaves = |at, _| if at > BLOCK / 2 { 0xfe } else { 0xff };
    // These take no mark.
    let zeros: Leaves = |_, _| 0;
    let keeps_headers: Leaves = |at, old| if (400..512).contains(&at) { 0 } else { old };
    // A chip with programming regions of 1 KiB is NOR all the same.
    for write_size in [1, 1024] {
        for leaves in [unerased, stuck_bits, zeros, keeps_headers] {
            let chip = formatted(write_size, 64 * BLOCK);
            let (synced, outcome) = churn(&chip, (leaves, &[20, 40]));
            assert_eq!(outcome, Ok(()));
            let fs = mount(&chip, true, false);
            assert!(content(&fs) == synced);
            assert_eq!(fs.health().wear.bad, 2);
            assert!(content(&mount(&chip, false, true)) == synced);
            volume::format(&chip, &FormatOptions { uuid: [7; 16], ..FormatOptions::default() })
                .unwrap();
            assert_eq!(mount(&chip, true, false).health().wear.bad, 2);
        }
    }
}

#[test]
fn a_volume_mounts_wherever_its_blocks_are_whole_erase_units() {
    let (small, large) = (4 << 10, 64 << 10);
    let with_unit =
        |chip: &Chip, unit| nor(1, unit, chip.driver().bytes.lock().unwrap().clone()).unwrap();
    let mut chip = formatted(1, 4 << 20);
    let (synced, _) = churn(&chip, (|_, old| old, &[]));
    for unit in [large, small] {
        chip = with_unit(&chip, unit);
        assert_eq!(chip.geometry().block_size, large);
        let fs = mount(&chip, true, false);
        assert!(content(&fs) == synced);
        fs.set_label(b"written").unwrap();
    }

    // As version 1 made them, with blocks of 16 KiB.
    let chip = chip.with_block_size(BLOCK as u32).unwrap();
    volume::format(&chip, &FormatOptions { uuid: [7; 16], ..FormatOptions::default() }).unwrap();
    let (synced, _) = churn(&chip, (|_, old| old, &[]));
    assert!(content(&mount(&with_unit(&chip, small), true, false)) == synced);
    let chip = with_unit(&chip, large);
    assert!(content(&mount(&chip, false, false)) == synced);
    let refusal = Refusal::EraseUnit { block: BLOCK as u32, unit: large };
    assert_eq!(chip.check_erasable(), Err(Error::Refused(refusal)));
}
