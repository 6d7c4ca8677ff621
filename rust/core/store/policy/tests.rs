// SPDX-License-Identifier: GPL-2.0

//! The decisions, on accounts that are made up.

use super::accounts::BlockAges;
use super::*;
use crate::ebm::{Layout, Supply};
use crate::error::Error;
use crate::format::Superblock;
use crate::platform::Boxed;
use crate::store::api::{Limits, Needs, Priority};
use crate::store::log::{BlockKind, BlockUsage, Delta, Head, Log, LogLength};
use crate::units::{Geometry, Leb, Seq};

const GEOMETRY: Geometry = Geometry { page_size: 2048, block_size: 128 << 10, blocks: 64 };
const CAPACITY: u32 = 60;

/// Blocks were written in the order of their numbers.
struct InOrder;

impl BlockAges for InOrder {
    fn each_block(&self, visit: &mut dyn FnMut(Leb, Seq)) {
        (0..CAPACITY).for_each(|leb| visit(Leb(leb), Seq(leb.into())));
    }
}

struct Volume {
    dimensions: Dimensions,
    usage: BlockUsage,
    hot_log: Boxed<Log>,
    history: History,
    is_worn_out: bool,
}

impl Volume {
    /// A volume with `free` blocks, whose others are full of live data.
    fn with_free(free: u32) -> Self {
        let layout = Layout::new(GEOMETRY);
        let (features, uuid, secret, bad_reserve, rescue_blocks) = Default::default();
        let superblock =
            Superblock { geometry: GEOMETRY, features, uuid, secret, bad_reserve, rescue_blocks };
        let mut volume = Self {
            dimensions: Dimensions::new(&superblock, &Limits::default()),
            usage: BlockUsage::new(layout, GEOMETRY.blocks).unwrap(),
            hot_log: Log::new(Head::Hot, layout).unwrap(),
            history: History { has_committed: true, ..History::default() },
            is_worn_out: false,
        };
        (0..CAPACITY - free).for_each(|leb| volume.set(leb, BlockKind::Data, 100));
        volume
    }

    fn set(&mut self, leb: u32, kind: BlockKind, percent_live: u32) {
        let live = Layout::new(GEOMETRY).bytes() * percent_live / 100;
        let live = live as i32 - self.usage.used(Leb(leb)).live as i32;
        self.usage.set_kind(Leb(leb), kind);
        self.usage.apply(Delta { leb: Leb(leb), live });
    }

    fn accounts(&self) -> Accounts<'_> {
        let Self { dimensions, usage, hot_log, history, is_worn_out } = self;
        let (is_worn_out, next_seq) = (*is_worn_out, Seq(64));
        let supply = Supply { capacity: CAPACITY, donated: 0, is_worn_out, next_seq };
        let (totals, dirty_bytes) = Default::default();
        Accounts {
            dimensions,
            usage,
            ages: &InOrder,
            hot_log,
            cold_log: hot_log,
            index_log: hot_log,
            history,
            supply,
            totals,
            dirty_bytes,
        }
    }

    fn first_step(&self) -> Step {
        next_step(&self.accounts(), &Goal::small(&self.accounts()), &Progress::default())
    }
}

/// With so many free blocks, none is spare.
fn kept_free() -> u32 {
    Volume::with_free(0).accounts().kept_free(0)
}

#[test]
fn a_spare_block_calls_for_no_work() {
    let mut volume = Volume::with_free(kept_free() + 1);
    volume.set(3, BlockKind::Data, 10);
    assert_eq!(volume.first_step(), Step::Stop(Outcome::Enough));
}

#[test]
fn an_emptied_block_is_freed_before_any_is_collected() {
    let mut volume = Volume::with_free(kept_free());
    volume.set(3, BlockKind::Data, 10);
    assert_eq!(volume.first_step(), Step::Do(Work::Collect(Leb(3))));
    volume.set(4, BlockKind::Data, 0);
    assert_eq!(volume.first_step(), Step::Do(Work::FreeEmptied));
}

#[test]
fn age_counts_in_the_choice_of_a_victim_until_blocks_run_out() {
    for (free, victim) in [(kept_free(), 0), (kept_free() - 2, 45)] {
        let mut volume = Volume::with_free(free);
        volume.set(0, BlockKind::Data, 50);
        volume.set(45, BlockKind::Data, 40);
        assert_eq!(volume.first_step(), Step::Do(Work::Collect(Leb(victim))), "{free} free");
    }
}

#[test]
fn a_commit_comes_first_when_the_garbage_is_in_the_journal() {
    let mut volume = Volume::with_free(kept_free());
    volume.set(3, BlockKind::Data, 90);
    assert_eq!(volume.first_step(), Step::Do(Work::Collect(Leb(3))));
    volume.set(4, BlockKind::Journal, 0);
    assert_eq!(volume.first_step(), Step::Do(Work::Commit));
}

#[test]
fn a_volume_with_no_garbage_gives_up_after_two_commits() {
    let (volume, mut progress) = (Volume::with_free(kept_free()), Progress::default());
    let accounts = volume.accounts();
    let goal = Goal::small(&accounts);
    for _ in 0..2 {
        assert_eq!(next_step(&accounts, &goal, &progress), Step::Do(Work::Commit));
        progress.note(Work::Commit, 0, &accounts);
    }
    assert_eq!(next_step(&accounts, &goal, &progress), Step::Stop(Outcome::TooLittle));
}

#[test]
fn only_deleting_may_use_the_last_blocks() {
    let decide = |free, is_worn_out, priority| {
        let (volume, needs) =
            (Volume { is_worn_out, ..Volume::with_free(free) }, Needs::small(priority));
        last_resort(&volume.accounts(), &needs, &Goal::of(&needs, &volume.accounts()).unwrap())
    };
    assert_eq!(decide(kept_free(), false, Priority::Rearrange), Err(Error::NoSpace));
    assert_eq!(decide(kept_free(), false, Priority::Always), Ok(()));
    assert_eq!(decide(1, false, Priority::Always), Err(Error::NoSpace));
    assert_eq!(decide(1, true, Priority::Always), Ok(()));
    assert_eq!(decide(0, true, Priority::Always), Err(Error::WornOut));
}

#[test]
fn an_idle_volume_commits_at_half_the_limit_if_it_has_a_block_to_spare() {
    for (free, work) in [(kept_free() + 1, Some(Work::Commit)), (kept_free(), None)] {
        let mut volume = Volume::with_free(free);
        assert_eq!(idle_step(&volume.accounts()), None);
        volume.hot_log.set_length(LogLength { records: 3000, entry_bytes: 0 });
        assert!(!commit_is_due(&volume.accounts()));
        assert_eq!(idle_step(&volume.accounts()), work);
    }
}

#[test]
fn a_nearly_dead_index_block_is_compacted() {
    let mut volume = Volume::with_free(40);
    volume.set(0, BlockKind::Nodes, 60);
    volume.set(1, BlockKind::Nodes, 60);
    assert_eq!(index_victim(&volume.accounts()), None);
    volume.set(1, BlockKind::Nodes, 10);
    assert_eq!(index_victim(&volume.accounts()), Some(Leb(1)));
}
