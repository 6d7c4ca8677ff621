// SPDX-License-Identifier: GPL-2.0

//! EBM against its model: a map from logical blocks to their pages.

use crate::common::{geometry, seeded};
use glintfs_core::ebm::{self, BlockRead, BlockWrite, Ebm, Limits, Upkeep};
use glintfs_core::format::{Features, Superblock, Tag};
use glintfs_core::units::{Address, Geometry, Leb, Peb};
use glintfs_core::{Error, Mtd, Result};
use glintfs_model::chip::{Chip, Operation, Tear, TINY};
use glintfs_model::random::Random;
use proptest::prelude::*;
use std::collections::{BTreeMap, BTreeSet};

/// Its checkpoint takes two blocks.
const MANY_BLOCKS: Geometry = geometry(512, 8, 2500);
const LEBS: u32 = 24;

#[derive(Clone, Debug)]
enum Step {
    Write(u32, u32),
    Close(u32),
    Rewrite(u32),
    Unmap(u32),
    Maintain,
    FailAfter(u64, Tear),
    CutAfter(u64, Tear),
    TurnUnstable,
    Reattach { clean: bool },
}

fn step() -> impl Strategy<Value = Step> {
    let tear = || proptest::sample::select(&Tear::ALL[..]);
    prop_oneof![
        30 => (0..LEBS, 1..9u32).prop_map(|(leb, pages)| Step::Write(leb, pages)),
        10 => (0..LEBS).prop_map(Step::Close),
        3 => (0..LEBS).prop_map(Step::Rewrite),
        8 => (0..LEBS).prop_map(Step::Unmap),
        10 => Just(Step::Maintain),
        1 => (0..20u64, tear()).prop_map(|(after, tear)| Step::FailAfter(after, tear)),
        8 => (0..20u64, tear()).prop_map(|(after, tear)| Step::CutAfter(after, tear)),
        4 => Just(Step::TurnUnstable),
        2 => any::<bool>().prop_map(|clean| Step::Reattach { clean }),
    ]
}

struct Model {
    chip: Chip,
    ebm: Ebm<Chip>,
    blocks: BTreeMap<Leb, Vec<Vec<u8>>>,
    open: BTreeSet<Leb>,
    failures: u32,
    random: Random,
}

fn attach(chip: &Chip) -> Ebm<Chip> {
    Ebm::attach(chip.clone(), Limits { wear_spread: Some(2), pool_blocks: Some(7), scan: false })
        .unwrap()
}

impl Model {
    fn new(geometry: Geometry) -> Self {
        let chip = Chip::with_bad_blocks(geometry, [Peb(0)]);
        let (features, uuid, secret) = (Features::default(), [1; 16], [2; 16]);
        let superblock =
            Superblock { geometry, features, uuid, secret, bad_reserve: 5, rescue_blocks: 0 };
        ebm::format(&chip, superblock, &|_| ()).unwrap().stop_writing().unwrap();
        let (blocks, open) = Default::default();
        Self { ebm: attach(&chip), chip, blocks, open, failures: 0, random: Random::new(1) }
    }

    fn write(&mut self, leb: Leb) -> Result<()> {
        let written =
            self.blocks.get(&leb).filter(|_| self.open.contains(&leb)).map_or(0, Vec::len);
        let page = written as u32 % self.ebm.layout().pages;
        if page == 0 {
            self.unmap(leb);
        }
        let bytes = self.random.bytes(self.ebm.layout().page(page).len());
        self.ebm.write_page(leb, Tag::Cold, page, &bytes)?;
        self.blocks.entry(leb).or_default().push(bytes);
        self.open.insert(leb);
        Ok(())
    }

    fn unmap(&mut self, leb: Leb) {
        self.ebm.unmap(leb);
        self.blocks.remove(&leb);
        self.open.remove(&leb);
    }

    fn run(&mut self, step: &Step) -> Result<()> {
        match *step {
            Step::Write(leb, pages) => (0..pages).try_for_each(|_| self.write(Leb(leb)))?,
            Step::Close(leb) if self.open.remove(&Leb(leb)) => self.ebm.close(Leb(leb)),
            Step::Rewrite(leb) if !self.open.contains(&Leb(leb)) => {
                if let Some(pages) = self.blocks.get(&Leb(leb)) {
                    self.ebm.replace_last_page(
                        Leb(leb),
                        pages.len() as u32 - 1,
                        pages.last().unwrap(),
                    )?;
                }
            }
            Step::Close(_) | Step::Rewrite(_) => {}
            Step::Unmap(leb) => self.unmap(Leb(leb)),
            Step::Maintain => _ = self.ebm.maintain(true)?,
            Step::FailAfter(after, tear) => {
                self.failures += 1;
                if self.failures <= 4 {
                    self.chip.fail_change_after(after, tear);
                }
            }
            Step::CutAfter(after, tear) => self.chip.cut_power_after(after, tear),
            Step::TurnUnstable => _ = self.chip.turn_unstable(),
            Step::Reattach { clean } => {
                if clean {
                    self.ebm.stop_writing()?;
                }
                self.reattach()?;
            }
        }
        Ok(())
    }

    fn reattach(&mut self) -> Result<()> {
        self.ebm = attach(&self.chip);
        self.open.clear();
        self.compare();
        // Blocks that were given up may be back.
        (0..LEBS)
            .map(Leb)
            .filter(|leb| !self.blocks.contains_key(leb))
            .for_each(|leb| self.ebm.unmap(leb));
        self.ebm.start_writing()
    }

    fn compare(&self) {
        for (&leb, pages) in &self.blocks {
            let expected = pages.concat();
            let mut found = vec![0; expected.len()];
            self.ebm.read(Address { leb, offset: 0 }, &mut found).unwrap();
            assert!(found == expected, "logical block {leb} differs");
        }
        let pebs: BTreeSet<_> =
            self.blocks.keys().map(|leb| self.ebm.mapping(*leb).unwrap().peb).collect();
        assert_eq!(pebs.len(), self.blocks.len(), "two blocks are in one place");
        assert!(pebs.iter().all(|peb| !self.chip.is_bad(*peb).unwrap()));
    }
}

fn agree(geometry: Geometry, steps: &[Step]) {
    let mut model = Model::new(geometry);
    for step in steps {
        let mut result = model.run(step);
        // A cut that is planned while another is to come strikes the recovery.
        let mut again = model.random.below(3);
        while result == Err(Error::Device) {
            model.chip.restore_power();
            if again > 0 {
                again -= 1;
                model.chip.cut_power_after(model.random.below(4), model.random.pick(&Tear::ALL));
            }
            result = model.reattach();
        }
        result.unwrap();
    }
    model.compare();
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn blocks_keep_their_pages(steps in proptest::collection::vec(step(), 0..400)) {
        agree(TINY, &steps);
    }
}

proptest! {
    #![proptest_config(seeded(20))]

    #[test]
    fn blocks_keep_their_pages_with_a_long_checkpoint(steps in proptest::collection::vec(step(), 0..200)) {
        agree(MANY_BLOCKS, &steps);
    }
}

/// Each step fails in turn, after a failed program and alone, and the power is cut in each erase that follows.
#[test]
fn half_an_erase_in_the_test_of_a_block_is_never_trusted() {
    let write = |ebm: &Ebm<Chip>, leb, page| {
        ebm.write_page(Leb(leb), Tag::Cold, page, &vec![7; ebm.layout().page(page).len()]).unwrap()
    };
    let go_round = |ebm: &Ebm<Chip>| {
        for _ in 0..3 * TINY.blocks {
            ebm.unmap(Leb(1));
            write(ebm, 1, 0);
        }
    };
    let Model { chip, ebm, .. } = Model::new(TINY);
    ebm.start_writing().unwrap();
    go_round(&ebm);
    let mut cuts = 0;
    for (program_fails, nth) in (0..40).flat_map(|nth| [(true, nth), (false, nth)]) {
        let chip = chip.fork();
        let ebm = attach(&chip);
        ebm.start_writing().unwrap();
        write(&ebm, 0, 0);
        let mut image = chip.record();
        chip.fail_change_after(nth, Tear::Whole);
        if program_fails {
            chip.fail_program_after(0, Tear::Whole);
        }
        write(&ebm, 0, 1);
        while ebm.maintain(true).unwrap() {}
        for step in chip.take_recording() {
            if let Operation::Erase(_) = step.operation {
                let mut torn = image.clone();
                torn.apply(&step.operation, Tear::GoodThenUnreadable);
                // The chip refuses a program after half an erase.
                let ebm = attach(&Chip::from(torn));
                ebm.start_writing().unwrap();
                go_round(&ebm);
                cuts += 1;
            }
            image.apply(&step.operation, step.outcome);
        }
    }
    assert!(cuts > 200, "{cuts}");
}
