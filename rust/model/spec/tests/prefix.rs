// SPDX-License-Identifier: GPL-2.0

//! The specification's test for write prefixes accepts exactly what some replay leaves.

use glintfs_spec::prefix::{explains, Change};
use glintfs_spec::random::Random;
use std::collections::BTreeSet;

const PAGE: usize = 2;
const LONGEST: usize = 5;

/// A replay under way, done as the definition says.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Replay {
    bytes: [u8; LONGEST],
    size: usize,
    /// The lowest byte that a write has left out.
    lost: usize,
    /// Pages that have lost a store.
    stale: BTreeSet<usize>,
}

impl Replay {
    fn next(&self, change: &Change) -> Vec<Self> {
        let mut done = self.clone();
        match change {
            Change::Write(at, bytes) => {
                let mut all = Vec::new();
                for (at, &byte) in (*at..).zip(bytes) {
                    all.push(Self { lost: self.lost.min(at), ..done.clone() });
                    if at > self.lost {
                        return all;
                    }
                    (done.bytes[at], done.size) = (byte, done.size.max(at + 1));
                }
                all.into_iter().chain([done]).collect()
            }
            Change::Truncate(size) => {
                done.bytes[*size..].fill(0);
                done.size = self.size.min(*size);
                let grown = (*size <= self.lost).then(|| Self { size: *size, ..done.clone() });
                grown.into_iter().chain([done]).collect()
            }
            Change::Store(at, _) if self.stale.contains(&(at / PAGE)) => vec![done],
            Change::Store(at, bytes) => {
                let mut skipped = self.clone();
                skipped.stale.insert(at / PAGE);
                if self.lost / PAGE <= at / PAGE {
                    return vec![skipped];
                }
                done.bytes[*at..][..bytes.len()].copy_from_slice(bytes);
                vec![skipped, done]
            }
        }
    }
}

fn all_outcomes(base: &[u8], changes: &[Change]) -> BTreeSet<Vec<u8>> {
    let mut start =
        Replay { bytes: [0; LONGEST], size: base.len(), lost: usize::MAX, stale: BTreeSet::new() };
    start.bytes[..base.len()].copy_from_slice(base);
    let (mut replays, mut outcomes) = (BTreeSet::from([start]), BTreeSet::from([base.to_vec()]));
    for change in changes {
        replays = replays.iter().flat_map(|replay| replay.next(change)).collect();
        outcomes.extend(replays.iter().map(|replay| replay.bytes[..replay.size].to_vec()));
    }
    outcomes
}

/// Few values, so that one write's bytes can often pass for another's.
fn random_history(random: &mut Random) -> (Vec<u8>, Vec<Change>) {
    let mut below = |bound: usize| random.below(bound as u64) as usize;
    let base = vec![1; below(LONGEST + 1)];
    let (mut content, mut changes) = (base.clone(), Vec::new());
    for _ in 0..1 + below(5) {
        let (at, value) = (below(LONGEST), 1 + below(3) as u8);
        let change = match below(4) {
            0 => Change::Truncate(below(LONGEST + 1)),
            1 if at < content.len() => {
                let room = (PAGE - at % PAGE).min(content.len() - at);
                Change::Store(at, vec![value; 1 + below(room)])
            }
            _ => Change::Write(at, vec![value; 1 + below(LONGEST - at)]),
        };
        change.apply(&mut content);
        changes.push(change);
    }
    (base, changes)
}

#[test]
fn it_accepts_every_replay_and_nothing_else() {
    let of_len =
        |len| (0..1u32 << (2 * len)).map(move |n| (0..len).map(move |at| (n >> (2 * at)) & 3));
    let files: Vec<Vec<u8>> =
        (0..=LONGEST).flat_map(of_len).map(|it| it.map(|byte: u32| byte as u8).collect()).collect();
    for seed in 0..3000 {
        let (base, changes) = random_history(&mut Random::new(seed));
        let (outcomes, listed) = (all_outcomes(&base, &changes), Vec::from_iter(&changes));
        for seen in &files {
            let (accepted, due) = (explains(&base, &listed, seen, PAGE), outcomes.contains(seen));
            assert_eq!(accepted, due, "{seen:?} from {base:?} by {changes:?}");
        }
    }
}
