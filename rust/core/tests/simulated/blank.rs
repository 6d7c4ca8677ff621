// SPDX-License-Identifier: GPL-2.0

//! Formatting blank flash: what counts as blank, and power cuts on the way.

use crate::common::{geometry, Rig, NOW};
use glintfs_core::error::Refusal;
use glintfs_core::format::Features;
use glintfs_core::mtd::{Medium, Quality};
use glintfs_core::units::{Geometry, Peb};
use glintfs_core::volume::{self, format_if_blank, MountOptions};
use glintfs_core::{Afs, Error, Mtd, Result};
use glintfs_model::chip::{Chip, Image, Step, Tear};
use glintfs_model::control;
use glintfs_model::explore::for_each_cut;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};
use std::sync::Mutex;

const CHIP: Geometry = geometry(512, 8, 48);
const END_MARK: [u8; 4] = [0xde, 0xad, 0xc0, 0xde];

/// Puts bytes at an offset in an erased block.
fn put(chip: &Chip, peb: u32, offset: usize, bytes: &[u8]) {
    let mut content = vec![0xff; (offset + bytes.len()).next_multiple_of(512)];
    content[offset..][..bytes.len()].copy_from_slice(bytes);
    for (at, page) in (0..).step_by(512).zip(content.chunks(512)) {
        chip.program(Peb(peb), at, page).unwrap();
    }
}

fn with_end_marks() -> Chip {
    let chip = Chip::with_bad_blocks(CHIP, [Peb(1)]);
    [(0, 0), (2, 4096), (8, 0)].into_iter().for_each(|(peb, at)| put(&chip, peb, at, &END_MARK));
    chip
}

/// A writable mount, as the module makes it.
fn boot(chip: &Chip) -> Result<Rig> {
    control::repeat_randomness(chip.snapshot().fingerprint());
    format_if_blank(chip, NOW)?;
    Rig::try_mount(chip.clone(), MountOptions { writable: true, ..Default::default() })
}

/// It boots, and keeps a file when unstable pages turn. Returns what the boot wrote.
fn assert_works(image: Image) -> Vec<Step> {
    let chip = Chip::from(image);
    chip.record();
    let rig = boot(&chip).unwrap();
    let steps = chip.take_recording();
    rig.put("kept", b"settings");
    rig.fs.sync().unwrap();
    chip.turn_unstable();
    let rig = boot(&chip).unwrap();
    rig.assert_holds("kept", b"settings");
    rig.assert_sound();
    steps
}

#[test]
fn a_cut_at_any_step_does_no_harm() {
    for chip in [Chip::new(CHIP), with_end_marks(), Chip::ubi(CHIP)] {
        let steps = assert_works(chip.snapshot());
        for_each_cut(chip.snapshot(), &steps, |mut image| {
            assert_works(image.clone());
            image.turn_unstable().then(|| assert_works(image));
            Ok(())
        })
        .unwrap();
    }
}

#[test]
fn nor_does_a_second_cut() {
    let blank = with_end_marks().snapshot();
    let steps = assert_works(blank.clone());
    for (done, tear) in (0..steps.len()).zip([Tear::Front, Tear::Unreadable].iter().cycle()) {
        let mut image = blank.clone().after(&steps[..done]);
        image.apply(&steps[done].operation, *tear);
        let again = assert_works(image.clone());
        let visit = |image| {
            assert_works(image);
            Ok(())
        };
        for_each_cut(image, &again[..again.len().min(8)], visit).unwrap();
    }
}

/// NOR flash, which takes a second program, and zeroes a block to erase it.
struct Nor {
    bytes: Mutex<Vec<u8>>,
    /// The power is cut in the change that finds this at 0.
    changes_left: AtomicI32,
}

impl Nor {
    const SHAPE: Geometry = geometry(512, 64, 16);

    fn change(&self, peb: Peb, offset: u32, work: impl FnOnce(&mut [u8], bool)) -> Result<()> {
        let (left, at) = (self.changes_left.fetch_sub(1, Relaxed), (peb.0 << 16) + offset);
        if left >= 0 {
            work(&mut self.bytes.lock().unwrap()[at as usize..], left > 0);
        }
        (left > 0).then_some(()).ok_or(Error::Device)
    }
}

impl Mtd for Nor {
    fn geometry(&self) -> Geometry {
        Self::SHAPE
    }

    fn medium(&self) -> Medium {
        Medium::Nor { is_bit_writable: true }
    }

    fn read(&self, peb: Peb, offset: u32, bytes: &mut [u8]) -> Result<Quality> {
        let at = ((peb.0 << 16) + offset) as usize;
        bytes.copy_from_slice(&self.bytes.lock().unwrap()[at..][..bytes.len()]);
        Ok(Quality::Good)
    }

    fn program(&self, peb: Peb, offset: u32, page: &[u8]) -> Result<()> {
        self.change(peb, offset, |bytes, is_whole| {
            let done = if is_whole { page } else { &page[..20] };
            bytes.iter_mut().zip(done).for_each(|(byte, new)| *byte &= new);
            assert!(bytes.starts_with(done), "the read-back would fail");
        })
    }

    fn erase(&self, peb: Peb) -> Result<()> {
        self.change(peb, 0, |bytes, is_whole| {
            bytes[..1 << 16].fill(if is_whole { 0xff } else { 0 })
        })
    }

    fn is_erased(&self, _: Peb, _: u32) -> bool {
        true
    }

    fn is_bad(&self, _: Peb) -> Result<bool> {
        Ok(false)
    }

    fn mark_bad(&self, _: Peb) -> Result<()> {
        Err(Error::Device)
    }

    fn log(&self, _: std::fmt::Arguments<'_>) {}
}

#[test]
fn nor_does_one_that_leaves_zeros_in_a_block_with_an_end_mark() {
    let boot = |nor: &Nor| {
        format_if_blank(nor, NOW)?;
        volume::mount(nor, &MountOptions { writable: true, ..Default::default() }).map(drop)
    };
    for changes in 0.. {
        let mut bytes = vec![0xff; Nor::SHAPE.bytes() as usize];
        for kib in [0, 4, 64, 68, 128, 256] {
            bytes[kib << 10..][..4].copy_from_slice(&END_MARK);
        }
        let nor = Nor { bytes: bytes.into(), changes_left: changes.into() };
        let is_done = boot(&nor).is_ok();
        nor.changes_left.store(i32::MAX, Relaxed);
        assert_eq!(boot(&nor), Ok(()), "after {changes} changes");
        if is_done {
            return assert!(changes > 10);
        }
    }
}

#[test]
fn nothing_else_is_formatted() {
    let spoilers: [fn(&Chip); 7] = [
        |chip| put(chip, 0, 0, b"hsqs"),
        |chip| put(chip, 1, 0, &[0x02, 0x42, 0xac, 0x11, 0x00, 0x02]),
        |chip| put(chip, 5, 700, &[0xfe]),
        |chip| put(chip, 47, 8191, &[0x7f]),
        |chip| put(chip, 0, 0, &[&END_MARK[..], b"and more"].concat()),
        |chip| chip.make_block_unreadable(Peb(0)),
        |chip| chip.make_unreadable(Peb(30), 3),
    ];
    for (index, spoil) in spoilers.iter().enumerate() {
        let chip = Chip::new(CHIP);
        spoil(&chip);
        let before = chip.counts().changes();
        assert_eq!(format_if_blank(&chip, NOW), Ok(false), "{index}");
        assert_eq!(chip.counts().changes(), before, "{index}");
    }
}

#[test]
fn a_volume_that_has_lost_its_journal_is_not_formatted() {
    let rig = boot(&Chip::new(CHIP)).unwrap();
    rig.put("kept", b"settings");
    rig.fs.make_read_only().unwrap();
    rig.mapped().for_each(|block| rig.chip.erase(block.peb).unwrap());
    assert_eq!(boot(&rig.chip).err(), Some(Refusal::NoJournal.into()));
}

#[test]
fn too_small_a_partition_stays_blank() {
    let chip = Chip::new(Geometry { blocks: 20, ..CHIP });
    assert!(matches!(format_if_blank(&chip, NOW), Err(Error::Refused(Refusal::TooSmall { .. }))));
    assert_eq!(chip.counts().changes(), 0);
}

#[test]
fn failures_cost_only_the_blocks_that_are_worn_out() {
    for worn in 0..5 {
        let chip = Chip::new(CHIP);
        chip.wear_out(Peb(worn), Tear::Unreadable);
        chip.fail_burst_after(3, 2, Tear::Scrambled);
        let rig = boot(&chip).unwrap();
        rig.assert_sound();
        assert!(rig.fs.health().wear.bad <= 1, "{worn}: {:?}", chip.log_lines());
    }
    let protected = Chip::new(CHIP);
    protected.set_write_protected(true);
    assert_eq!(format_if_blank(&protected, NOW), Err(Error::Device));
    assert!(!protected.log_lines().concat().contains("marked bad"));
}

#[test]
fn it_erases_few_blocks_and_gives_what_mkfs_would() {
    let nor = Chip::new(geometry(512, 64, 16)).as_nor(64 << 10).unwrap();
    for (chip, is_tight) in [(Chip::new(geometry(2048, 128, 512)), false), (nor, true)] {
        let rig = boot(&chip).unwrap();
        assert!(chip.counts().erases <= 10, "{:?}", chip.counts());
        assert!(rig.fs.features().contains(Features::SHARED_MAPS));
        assert_eq!(volume::probe(&chip).unwrap().is_tight(), is_tight);
        assert_eq!(rig.fs.safe_sync_slots(4096) == 0, is_tight);
        assert_ne!(rig.fs.uuid(), boot(&with_end_marks()).unwrap().fs.uuid());
    }
}
