// SPDX-License-Identifier: GPL-2.0

//! The moves of the exhaustive search: a few names, offsets and sizes.

use super::{clone, flush_partly, publish, put, replace, rewrite, scatter};
use crate::Data::{Noise, Runs};
use crate::{Attribute, Call, Fallocate, How, Kind, Spec, LABEL};
use serde::Deserialize;

/// How many moves there are to choose from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub enum Breadth {
    /// Those that meet in the Cache.
    Narrow,
    /// Every kind of call.
    Wide,
}

/// The moves. Their bytes depend on `turn`, so that no write can pass for an earlier one.
pub fn alphabet(breadth: Breadth, turn: u32) -> Vec<Vec<Call>> {
    let (a, b, seed) = (|| "a".to_owned(), || "b".to_owned(), 1000 * (turn + 1));
    let mut moves = vec![
        put("a", 3000, Runs(seed, 3000)),
        scatter("a", 0..10, seed + 100),
        vec![Call::Truncate(a(), 50)],
        vec![Call::Truncate(a(), 40_000)],
        rewrite("a", Runs(seed + 1, 5000)),
        replace("a", Noise(seed + 2, 300)),
    ];
    if breadth == Breadth::Wide {
        moves.extend([
            put("a", 0, Noise(seed + 3, 700)),
            vec![
                Call::Truncate(a(), 50),
                Call::Truncate(a(), 20_000),
                Call::Truncate(a(), 7000),
                Call::Read(a()),
            ],
            [replace("b", Noise(seed + 12, 300)), vec![Call::Fsync(String::new())]].concat(),
            vec![
                Call::Store(a(), 8, Noise(seed + 9, 8)),
                Call::WriteBack(a()),
                Call::Store(a(), 16, Noise(seed + 10, 8)),
            ],
            vec![
                Call::Truncate(a(), 50),
                Call::Store(a(), 48, Noise(seed + 11, 8)),
                Call::Truncate(a(), 99),
            ],
            put("b", 0, Noise(seed + 4, 100)),
            vec![Call::Store(a(), 20, Runs(seed + 5, 4000))],
            vec![Call::Allocate(a(), Fallocate::Punch, 30, 4500)],
            vec![Call::Allocate(a(), Fallocate::Zero, 4000, 5000)],
            clone("a", "b", Runs(seed + 13, 9000)),
            [clone("b", "a", Noise(seed + 14, 4200)), vec![Call::Unlink(b())]].concat(),
            vec![Call::Allocate(a(), Fallocate::Collapse, 0, 4096)],
            vec![
                Call::Allocate(a(), Fallocate::Reserve, 2000, 3000),
                Call::Allocate(a(), Fallocate::Insert, 0, 4096),
                Call::Allocate(a(), Fallocate::Unshare, 4096, 100),
            ],
            vec![Call::Unlink(a())],
            vec![Call::Open("#a".into(), a()), Call::Unlink(a())],
            vec![Call::Write("#a".into(), 0, Noise(seed + 6, 100)), Call::Close("#a".into())],
            publish("c", Noise(seed + 7, 100)),
            vec![Call::Link(a(), "c".into())],
            vec![Call::Rename(a(), b(), How::Exchange)],
            vec![Call::Rename(a(), b(), How::Whiteout)],
            vec![
                Call::Make("d".into(), Kind::Directory),
                Call::Rename(a(), "d/a".into(), How::NoReplace),
            ],
            vec![Call::Rmdir("d".into())],
            vec![
                Call::Set(
                    String::new(),
                    Attribute::Xattr(LABEL.into(), Some(Noise(seed + 15, 20))),
                ),
                Call::Make("c".into(), Kind::Symlink("a".into())),
            ],
            vec![Call::Set(a(), Attribute::Permissions(0o600 + turn as u16))],
            vec![
                Call::Truncate(a(), 0),
                Call::Set(a(), Attribute::Owner(seed, 0)),
                Call::Fsync(String::new()),
            ],
            vec![Call::Set(a(), Attribute::Xattr("user.x".into(), Some(Noise(seed + 8, 600))))],
        ]);
    }
    moves
}

/// What can come between two moves: nothing, a partial write-back, or a sync.
pub fn pauses(spec: &Spec) -> [Vec<Call>; 3] {
    let sync = spec.size("a").map_or(Call::Sync, |_| Call::Fsync("a".into()));
    [vec![], flush_partly("a"), vec![sync]]
}
