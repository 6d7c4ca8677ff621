// SPDX-License-Identifier: GPL-2.0

//! Which calls to make. A *move* is what a program would call one operation, such as to replace a
//! file, and is a few calls.
//!
//! - `alphabet`: the moves of the exhaustive search.
//! - `dice`: random moves.

mod alphabet;
mod dice;

pub use alphabet::{alphabet, pauses, Breadth};
pub use dice::Dice;

use crate::{Call, Data, How, Kind, PAGE};

/// Opens with `O_CREAT`, and writes.
pub fn put(path: &str, offset: u64, data: Data) -> Vec<Call> {
    vec![Call::Make(path.into(), Kind::File), Call::Write(path.into(), offset, data)]
}

/// Small writes to more pages than one batch of a flush takes, so that the flush can stop halfway.
pub fn scatter(path: &str, pages: impl Iterator<Item = u64>, seed: u32) -> Vec<Call> {
    let write = |page| {
        Call::Write(path.into(), page * PAGE as u64 + 10, Data::Noise(seed + page as u32, 20))
    };
    [Call::Make(path.into(), Kind::File)].into_iter().chain(pages.map(write)).collect()
}

/// Sends one batch of a flush all the way to flash, by a sync that promises nothing of the file.
pub fn flush_partly(path: &str) -> Vec<Call> {
    vec![Call::WriteBack(path.into()), Call::Fsync(String::new())]
}

/// Gives `source` new content, clones all that over `target`, and reads the clone.
pub fn clone(source: &str, target: &str, data: Data) -> Vec<Call> {
    let len = data.bytes().len() as u64;
    let cloning = vec![
        Call::Truncate(source.into(), len),
        Call::Make(target.into(), Kind::File),
        Call::Truncate(target.into(), len),
        Call::Clone(source.into(), 0, len, target.into(), 0),
        Call::Read(target.into()),
    ];
    [put(source, 0, data), cloning].concat()
}

/// Opens with `O_TRUNC`, writes and closes.
fn rewrite(path: &str, data: Data) -> Vec<Call> {
    let handle = || "#rewrite".to_owned();
    vec![
        Call::Rewrite(handle(), path.into()),
        Call::Write(handle(), 0, data),
        Call::Close(handle()),
    ]
}

/// Writes a new file, and renames it to `path`.
fn replace(path: &str, data: Data) -> Vec<Call> {
    [put("new", 0, data), vec![Call::Rename("new".into(), path.into(), How::Replace)]].concat()
}

/// Writes a file with no name, and links it as `path`.
fn publish(path: &str, data: Data) -> Vec<Call> {
    let handle = || "#publish".to_owned();
    vec![
        Call::OpenUnnamed(handle(), String::new()),
        Call::Write(handle(), 0, data),
        Call::Link(handle(), path.into()),
        Call::Close(handle()),
    ]
}
