// SPDX-License-Identifier: GPL-2.0

//! The kinds of history.

use super::start::{CLUSTER, STARTS};
use super::{Age, Case, Chore, Event, Start};
use crate::chip::Tear;
use crate::random::Random;
use crate::spec::{Call, Contract, Data, Fallocate, How, Kind, Reply, Spec, PAGE};
use crate::workload::{alphabet, flush_partly, pauses, put, Breadth, Dice};

const CHORES: [Chore; 5] =
    [Chore::Reclaim, Chore::WriteInodes, Chore::Commit, Chore::Collect, Chore::Idle];

/// What a worn-out block does with each program and erase.
const LEFT_BY_WEAR: [Tear; 3] = [Tear::Untouched, Tear::Unreadable, Tear::Scrambled];

/// A cut in each page of a collection makes these histories slow.
const MOVES_WHEN_TIGHT: u32 = 24;

/// Both towers.
pub const CONTRACTS: [Contract; 2] = [Contract::Cached, Contract::Ordered];

/// Every sequence of up to `depth` moves, with every pause between them, and at the end a partial
/// write-back and a sync.
///
/// Cuts begin at the last move: what comes before is a shorter sequence. A move or a pause that
/// does nothing, as on a file that is not there, ends the sequence.
pub fn sequences(contract: Contract, age: Age, breadth: Breadth, depth: u32) -> Vec<Case> {
    let mut spec = Spec::new(contract);
    if age != Age::Empty {
        let data = Data::Runs(0, 9000);
        let directory = vec![Call::Make("d".into(), Kind::Directory)];
        after(&mut spec, &[put("a", 0, data), put("b", 0, data), directory].concat());
    }
    // Bare FFS has nothing to write back.
    let applies = |pause: &Vec<Call>| {
        contract == Contract::Cached || !matches!(pause[..], [Call::WriteBack(_), ..])
    };
    let (mut cases, mut prefixes) = (Vec::new(), vec![(Vec::new(), spec)]);
    for turn in 0..depth {
        let moves = alphabet(breadth, turn);
        for (prefix, spec) in std::mem::take(&mut prefixes) {
            for next in &moves {
                let calls = [&prefix[..], next, &flush_partly("a"), &[Call::Sync]].concat();
                let (start, cut_from) = (Start(age, cases.len() as u64 % STARTS), prefix.len());
                let events = calls.into_iter().map(Event::Call).collect();
                cases.push(Case { contract, start, events, cut_from, recoveries: 0 });
                let mut spec = spec.clone();
                if turn + 1 == depth || !after(&mut spec, next) {
                    continue;
                }
                for pause in pauses(&spec).into_iter().filter(applies) {
                    let mut spec = spec.clone();
                    if pause.iter().all(|call| spec.start(call) == Reply::Done) {
                        prefixes.push(([&prefix[..], next, &pause].concat(), spec));
                    }
                }
            }
        }
    }
    cases
}

/// Makes some calls, and says whether any succeeded.
fn after(spec: &mut Spec, calls: &[Call]) -> bool {
    calls.iter().filter(|call| spec.start(call) == Reply::Done).count() > 0
}

/// A history of about `moves` random moves, with chores, remounts, crashes and faults among them.
pub fn random(seed: u64, moves: u32) -> Case {
    let mut random = Random::new(!seed);
    let contract = random.pick(&[Contract::Cached, Contract::Cached, Contract::Ordered]);
    let age = random.pick(&[[Age::Empty; 5], [Age::Aged; 5], [Age::Full; 5]].concat());
    let age = if random.one_in(32) { Age::Roomy } else { age };
    let mut dice = Dice::new(seed, if age == Age::Roomy { 150 << 10 } else { 10 << 10 });
    // It only guides the dice, so it need not know what fails or is lost.
    let mut spec = Spec::new(contract);
    let (mut events, mut spare_blocks) = (Vec::new(), 2);
    let is_stormy = random.one_in(8);
    for _ in 0..moves {
        let (step, tear) = (random.below(1000) as usize, random.pick(&Tear::ALL));
        events.extend(match random.below(100) {
            0..14 => Some(Event::Chore(random.pick(&CHORES))),
            14 => Some(Event::Remount),
            15..18 => Some(Event::Crash(step, tear)),
            50.. if is_stormy => Some(Event::Crash(step, tear)),
            18 => Some(Event::FailFlash(random.below(20), tear)),
            25 => Some(Event::FailBurst(random.below(20), 2 + random.below(24), tear)),
            26 if spare_blocks > 0 => {
                spare_blocks -= 1;
                Some(Event::WearOut(step as u32, 1, random.pick(&LEFT_BY_WEAR)))
            }
            27 if random.one_in(2) => Some(Event::CallBad(step as u32, 1)),
            27 => Some(Event::Restore),
            29 => Some(Event::Chore(Chore::Expire)),
            28 if random.one_in(10) => Some(Event::OwnSecret),
            19..25 => Some(Event::FailAllocation(random.below(12))),
            _ => None,
        });
        let calls = dice.roll(&spec);
        after(&mut spec, &calls);
        spec.acknowledge(&Call::Sync, spec.clock());
        events.extend(calls.into_iter().map(Event::Call));
    }
    events.push(Event::Call(Call::Sync));
    Case { contract, start: Start(age, random.below(STARTS)), events, cut_from: 0, recoveries: 0 }
}

/// The same history on the Cache with safe sync on, so that it is searched for panics too.
/// Two in three of its crashes become panics.
pub fn with_panics(mut case: Case) -> Case {
    for event in &mut case.events {
        match *event {
            Event::Crash(step, _) if step % 3 == 0 => *event = Event::Panic(None),
            Event::Crash(step, tear) if step % 3 == 1 => *event = Event::Panic(Some((step, tear))),
            _ => {}
        }
    }
    Case { contract: Contract::Cached, start: Start(case.start.0, case.start.1 + STARTS), ..case }
}

/// The same on a board with a region of memory, so that it is searched for bare resets too.
pub fn with_resets(case: Case) -> Case {
    let case = with_panics(case);
    Case { start: Start(case.start.0, case.start.1 + STARTS), ..case }
}

/// Each move of the wide alphabet, and then each chore but one that writes nothing.
pub fn targets_for_faults(contract: Contract, age: Age) -> Vec<Case> {
    let mut cases = sequences(contract, age, Breadth::Wide, 1);
    for (case, chore) in cases.iter_mut().zip(CHORES[1..].iter().cycle()) {
        case.events.push(Event::Chore(*chore));
    }
    cases
}

/// The `nth` history in which a driver misbehaves, and synced writes then take a few more blocks.
/// With `n` kinds of trouble, `nth / n` varies where it strikes and what it leaves.
pub fn with_driver_fault(nth: u64) -> Case {
    let (turn, mut random) = (nth / 5, Random::new(nth));
    let (block, tear) = (turn as u32, random.pick(&Tear::ALL));
    let mut events = match nth % 5 {
        0 => vec![Event::FailBurst(random.below(30), 1 + turn % 8, Tear::Untouched)],
        1 => vec![Event::FailBurst(random.below(30), 2 + random.below(19), tear)],
        2 => vec![Event::WearOut(block, 3, LEFT_BY_WEAR[(turn % 4 % 3) as usize])],
        3 => vec![Event::CallBad(block, 3)],
        _ if turn % 8 == 0 => vec![Event::OwnSecret],
        _ => vec![Event::Restore],
    };
    // A block that fails in the middle of its use is the harder case.
    if nth % 10 == 2 {
        events.splice(0..0, synced_write(0));
    }
    events.extend((1..4).flat_map(synced_write));
    events.push(Event::Remount);
    let start = Start(random.pick(&[Age::Empty, Age::Empty, Age::Aged]), random.below(STARTS));
    Case { contract: Contract::Ordered, start, events, cut_from: 0, recoveries: 0 }
}

/// The `nth` history on a device of another kind: in turn NOR flash on which operations fail, NOR
/// flash with blocks that wear out, and a partition that gets the last bad blocks of its chip.
pub fn on_another_device(nth: u64) -> Case {
    let (turn, mut random) = ((nth / 3) as u32, Random::new(nth));
    let tear = LEFT_BY_WEAR[turn as usize % LEFT_BY_WEAR.len()];
    let (age, trouble) = match nth % 3 {
        0 => (Age::Nor, Event::FailBurst(random.below(12), 1 + u64::from(turn % 8), tear)),
        1 => (Age::Nor, Event::WearOut(2 + turn, 3, tear)),
        _ => (Age::Clustered, Event::WearOut(CLUSTER.end + turn % 8, 3, tear)),
    };
    let writes = (0..if age == Age::Nor { 2 } else { 12 }).flat_map(synced_write);
    let events = [trouble].into_iter().chain(writes).chain([Event::Remount]).collect();
    let start = Start(age, random.below(STARTS));
    Case { contract: Contract::Ordered, start, events, cut_from: 0, recoveries: 0 }
}

/// The `nth` history on the smallest volume: random, but for the troubles that cost a block for
/// good or that only NAND has.
pub fn on_a_tight_volume(nth: u64) -> Case {
    let mut case = random(nth, MOVES_WHEN_TIGHT);
    let is_for_nand = |it: &Event| matches!(it, Event::CallBad(..) | Event::Restore);
    case.events.retain(|it| !is_for_nand(it) && !matches!(it, Event::WearOut(..)));
    Case { start: Start(Age::Tight, nth % STARTS), ..case }
}

/// The `nth` history in a UBI volume, of which one in four is tight. It is random, but for the
/// troubles that UBI hides.
pub fn in_a_ubi_volume(nth: u64) -> Case {
    use Event::{CallBad, FailBurst, FailFlash, WearOut};
    let mut case = random(nth, MOVES_WHEN_TIGHT);
    case.events
        .retain(|it| !matches!(it, CallBad(..) | FailBurst(..) | FailFlash(..) | WearOut(..)));
    let age = if nth % 4 == 3 { Age::TightUbi } else { Age::Ubi };
    Case { start: Start(age, nth % STARTS), ..case }
}

/// The `nth` history in which a volume grows, is written until it uses the new blocks, and loses
/// most of them again.
pub fn with_resizing(nth: u64) -> Case {
    let mut random = Random::new(nth);
    let ages = [Age::Aged, Age::Ubi, Age::Empty, Age::Full, Age::TightUbi];
    let (age, more) = (ages[nth as usize % ages.len()], 8 + random.below(8) as u32);
    let has_reserve = matches!(age, Age::Aged | Age::Empty) && random.one_in(3);
    let start = Start(age, random.below(STARTS) + if has_reserve { STARTS } else { 0 });
    let mut events = vec![Event::Grow(more, random.one_in(2))];
    events.extend((0..2).flat_map(synced_write));
    events.push(Event::Shrink(more - 4));
    events.extend(synced_write(2));
    Case {
        contract: CONTRACTS[usize::from(!has_reserve)],
        start,
        events,
        cut_from: 0,
        recoveries: 0,
    }
}

/// The `nth` history in which a file changes between its clones, so that its shares are gathered
/// into maps and those are merged. The dice seldom clone one file so often.
pub fn with_merging_maps(nth: u64) -> Case {
    let (path, page) = (String::from, PAGE as u64);
    let mut calls = put("a", 0, Data::Runs(0, 4 * PAGE as u32));
    calls.push(Call::Make(path("b"), Kind::File));
    for round in 0..5 {
        calls.push(Call::Clone(path("a"), 0, 4 * page, path("b"), 0));
        calls.push(Call::Write(path("a"), (nth + round) % 4 * page, Data::Noise(round as u32, 10)));
    }
    let events = calls.into_iter().chain([Call::Sync]).map(Event::Call).collect();
    let start = Start(Age::Empty, nth % STARTS);
    Case { contract: Contract::Ordered, start, events, cut_from: 0, recoveries: 0 }
}

fn synced_write(seed: u32) -> impl Iterator<Item = Event> {
    [put("a", 0, Data::Noise(seed, 6000)), vec![Call::Sync]].concat().into_iter().map(Event::Call)
}

/// Calls that make no sense, on files that are stored and on one that is cached. The dice seldom
/// come up with those that only the core can refuse.
pub fn unfit_calls(contract: Contract) -> Case {
    let (path, page) = (String::from, PAGE as u64);
    let mut calls = vec![Call::Make(path("d/e"), Kind::Directory)];
    calls.extend(put("c", 0, Data::Runs(1, 9000)));
    for how in [How::Replace, How::NoReplace, How::Exchange, How::Whiteout] {
        let pairs = [("d", "d/e"), ("d", "d/e/f"), ("d/e", "d"), ("b", "a/b")];
        calls.extend(pairs.map(|(from, to)| Call::Rename(path(from), path(to), how)));
    }
    calls.extend([
        Call::Link(path("d"), path("e")),
        Call::Link(path("b"), path("a/b")),
        Call::Make(path("a/b"), Kind::File),
        Call::OpenUnnamed(path("#0"), path("a")),
    ]);
    for file in ["a", "c"] {
        for mode in [Fallocate::Collapse, Fallocate::Insert] {
            let ranges = [(0, 0), (0, 100), (100, page), (3 * page, page)];
            calls.extend(ranges.map(|(at, len)| Call::Allocate(path(file), mode, at, len)));
        }
        calls.push(Call::Allocate(path(file), Fallocate::Collapse, page, 2 * page));
        let ranges = [(0, 0, 0), (1, page, 0), (0, 100, 0), (0, page, 1), (page, 2 * page, 0)];
        calls.extend(ranges.map(|(at, len, to)| Call::Clone(path(file), at, len, path("b"), to)));
        calls.push(Call::Clone(path(file), 0, 2 * page, path(file), page));
    }
    let events = calls.into_iter().chain([Call::Sync]).map(Event::Call).collect();
    Case { contract, start: Start(Age::Aged, 0), events, cut_from: 0, recoveries: 0 }
}

/// What to make fail.
#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// A program or an erase.
    Flash,
    /// An allocation.
    Allocation,
}

impl Fault {
    /// `case`, with the `nth` chance for this fault from `event` on taken.
    pub(super) fn inject(self, case: &Case, event: usize, nth: u64) -> Case {
        let mut case = case.clone();
        let fault = match self {
            Self::Flash => {
                let turn = (nth + case.start.1) as usize;
                Event::FailFlash(nth, Tear::ALL[turn % Tear::ALL.len()])
            }
            Self::Allocation => {
                // What a failed allocation has spoilt shows at the next sync.
                case.events.push(Event::Call(Call::Sync));
                case.cut_from = case.events.len();
                Event::FailAllocation(nth)
            }
        };
        case.events.insert(event, fault);
        case
    }
}
