// SPDX-License-Identifier: GPL-2.0

//! Random moves, over few enough names that they meet.

use super::{flush_partly, publish, put, replace, rewrite, scatter};
use crate::random::Random;
use crate::{Attribute, Call, Data, Fallocate, How, Kind, Path, Spec, PAGE};

const FILES: [&str; 8] = ["a", "a", "a", "b", "b", "c", "d/a", "d/e/a"];
const DIRECTORIES: [&str; 4] = ["d", "d", "d/e", "e"];
const HANDLES: [&str; 2] = ["#0", "#1"];
/// No file grows much longer than this many of the longest writes.
const WRITES_IN_A_FILE: u64 = 3;

/// A source of random moves.
pub struct Dice {
    random: Random,
    longest_write: u64,
}

impl Dice {
    /// The moves of `seed`.
    pub fn new(seed: u64, longest_write: u64) -> Self {
        Self { random: Random::new(seed), longest_write }
    }

    /// A move that suits the state of `spec`, mostly. Some of its calls may fail or be unfit.
    pub fn roll(&mut self, spec: &Spec) -> Vec<Call> {
        let file = self.file(spec);
        let size = spec.size(&file).unwrap_or(0);
        let (offset, data) = (self.offset(size), self.data());
        let call = match self.random.below(112) {
            0..14 => return put(&file, offset, data),
            14..22 if size < self.farthest() => return put(&file, size, data),
            14..26 => return rewrite(&file, data),
            26..30 => return replace(&self.name(), data),
            30..32 => return publish(&self.name(), data),
            32..36 => {
                let (seed, step) =
                    (self.random.number() as u32 >> 1, self.random.pick(&[1, 5, 11]));
                return scatter(&file, (0..12).map(|page| page * step % 12), seed);
            }
            36..44 => Call::Truncate(file, offset),
            44..50 => self.store(file, size),
            50..54 => {
                use Fallocate::*;
                let mode =
                    self.random.pick(&[Reserve, ReserveInside, Zero, ZeroInside, Punch, Punch]);
                Call::Allocate(file, mode, offset, self.length())
            }
            54..57 => Call::Read(file),
            57..60 => Call::WriteBack(file),
            60..63 => return flush_partly(&file),
            63..70 => Call::Fsync(file),
            70..72 => Call::Msync(file),
            72..73 => Call::Fsync(self.random.pick(&["", "d"]).into()),
            73..74 => Call::Sync,
            74..79 => Call::Set(self.random.pick(&[&*file, &file, "d"]).into(), self.attribute()),
            79..85 => self.open_or_close(spec, file),
            85..100 => self.change_names(file),
            100..109 => return self.share(spec, file, size),
            _ => {
                use Fallocate::*;
                let mode = self.random.pick(&[Collapse, Insert, Unshare]);
                let mode = if mode == Insert && size > self.farthest() { Collapse } else { mode };
                let len = PAGE as u64 * (1 + self.random.below(2));
                Call::Allocate(file, mode, self.page_start(size), len)
            }
        };
        vec![call]
    }

    /// Clones some pages of `source`, or all from one on.
    fn share(&mut self, spec: &Spec, source: Path, size: u64) -> Vec<Call> {
        let (target, start) = (self.name(), self.page_start(size));
        let end = spec.size(&target).unwrap_or(0).min(self.farthest());
        let (mut len, mut offset) = (size - start, self.page_start(end + PAGE as u64));
        if offset + len < end || self.random.one_in(3) {
            len = self.page_start(len);
        }
        offset = offset.min(self.farthest().saturating_sub(len) / PAGE as u64 * PAGE as u64);
        let clone = Call::Clone(source, start, len, target.clone(), offset);
        vec![Call::Make(target.clone(), Kind::File), clone, Call::Read(target)]
    }

    /// The start of a page, at most `most`.
    fn page_start(&mut self, most: u64) -> u64 {
        self.random.below(most / PAGE as u64 + 1) * PAGE as u64
    }

    fn open_or_close(&mut self, spec: &Spec, file: Path) -> Call {
        let handle = self.random.pick(&HANDLES).to_owned();
        match self.random.below(4) {
            _ if spec.kind(&handle).is_some() => Call::Close(handle),
            0 => Call::OpenUnnamed(handle, String::new()),
            1 => Call::Rewrite(handle, file),
            _ => Call::Open(handle, file),
        }
    }

    fn change_names(&mut self, file: Path) -> Call {
        let (name, directory) = (self.name(), self.random.pick(&DIRECTORIES).to_owned());
        let how = self.random.pick(&[How::Replace, How::NoReplace, How::Exchange, How::Whiteout]);
        match self.random.below(16) {
            0..3 => Call::Make(directory, Kind::Directory),
            3 => {
                let target = "t".repeat(self.random.pick(&[1, 60, 1500]));
                Call::Make(
                    name,
                    self.random.pick(&[Kind::Symlink(target), Kind::Fifo, Kind::Device(1, 3)]),
                )
            }
            4..6 => Call::Link(file, name),
            6..10 => Call::Unlink(name),
            10 => Call::Rmdir(self.random.pick(&[directory, name])),
            11 => Call::Rename(directory, self.random.pick(&["d", "e", "d/e", "c"]).into(), how),
            _ => Call::Rename(self.name(), name, how),
        }
    }

    /// One aligned word, which a processor stores at once, in the file or just past its end.
    fn store(&mut self, file: Path, size: u64) -> Call {
        let anywhere = self.random.below(size + 1);
        let offset = self.random.pick(&[anywhere, anywhere, size, size + 100]) & !7;
        Call::Store(file, offset, Data::Noise(self.random.number() as u32, 8))
    }

    fn attribute(&mut self) -> Attribute {
        let (number, name) = (self.random.number() as u32, self.random.pick(&["user.x", "user.y"]));
        let value = Data::Noise(number, self.random.pick(&[0, 30, 30, 700, 2500]));
        match self.random.below(7) {
            0 => Attribute::Permissions(number as u16 & 0o777),
            1 => Attribute::Owner(number % 3, number >> 8),
            2 => Attribute::NoDump(number & 1 == 0),
            3 => Attribute::Xattr(name.into(), None),
            _ => Attribute::Xattr(name.into(), Some(value)),
        }
    }

    fn name(&mut self) -> Path {
        if self.random.one_in(20) {
            return "n".repeat(255);
        }
        self.random.pick(&FILES).into()
    }

    /// A name or a handle: of a regular file, if a few tries find one.
    fn file(&mut self, spec: &Spec) -> Path {
        let mut tries = [self.name(), self.random.pick(&HANDLES).into(), self.name(), self.name()];
        tries.rotate_left(self.random.below(2) as usize);
        tries.into_iter().find(|path| spec.size(path).is_some()).unwrap_or_else(|| self.name())
    }

    fn farthest(&self) -> u64 {
        WRITES_IN_A_FILE * self.longest_write
    }

    fn offset(&mut self, size: u64) -> u64 {
        let (inside, anywhere) = (self.random.below(size + 1), self.random.below(self.farthest()));
        let edge = (inside + 1).next_multiple_of(PAGE as u64) - self.random.below(2);
        self.random.pick(&[0, inside, inside, edge, anywhere]).min(self.farthest())
    }

    fn length(&mut self) -> u64 {
        let most = self.random.pick(&[16, 200, 200, 1500, 5000, self.longest_write]);
        1 + self.random.below(most)
    }

    fn data(&mut self) -> Data {
        let (seed, len) = (self.random.number() as u32, self.length() as u32);
        self.random.pick(&[Data::Noise(seed, len), Data::Runs(seed, len)])
    }
}
