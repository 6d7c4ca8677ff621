// SPDX-License-Identifier: GPL-2.0

//! A type for each unit, so that one cannot be passed for another.

use core::fmt;

macro_rules! units {
    ($($(#[$doc:meta])* $name:ident($raw:ty);)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub $raw);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    )*};
}

units! {
    /// A physical erase block.
    Peb(u32);
    /// A logical erase block.
    Leb(u32);
    /// The number of an inode or of another object. A volume never uses one twice.
    Ino(u64);
    /// A page of a file, in the page store's page size.
    PageNo(u64);
    /// A place in the order in which physical blocks were first programmed.
    Seq(u64);
}

impl Peb {
    /// The number as an index into a table.
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

impl Leb {
    /// The number as an index into a table.
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

impl Ino {
    /// The root directory.
    pub const ROOT: Ino = Ino(1);
    /// The highest number that is given out.
    pub const LAST: Ino = Ino(u64::MAX >> 1);

    /// The overflow object, which holds the fragments of this object's split clusters.
    pub fn overflow(self) -> Ino {
        Ino(self.0 | !Self::LAST.0)
    }

    /// The object that this one is the overflow object of, if any. Only for a number in a key.
    pub fn overflow_owner(self) -> Option<Ino> {
        (self > Self::LAST).then_some(Ino(self.0 & Self::LAST.0))
    }

    /// The number under which a frozen object reads as a file. Such numbers count down from the
    /// highest, so that they meet no inode's. They never reach a key.
    pub fn as_frozen_file(self) -> Ino {
        Ino(!self.0)
    }

    /// The frozen object that this number stands for, if it is no stored inode's.
    pub fn frozen_object(self) -> Option<Ino> {
        (self > Self::LAST).then_some(Ino(!self.0))
    }
}

/// A byte in a logical block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    /// The block.
    pub leb: Leb,
    /// Bytes from its start.
    pub offset: u32,
}

/// Why no volume can have a geometry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BadGeometry(pub &'static str);

/// The shape of a chip or of a partition of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// Bytes in the unit of programming.
    pub page_size: u32,
    /// Bytes in the unit of erasing. That of UBI on NOR ends with a part of a page, which is not used.
    pub block_size: u32,
    /// Erase blocks, bad ones included.
    pub blocks: u32,
}

impl Geometry {
    const WHOLE_PAGES: &'static str = "a block must be a whole number of pages, and at least 8";

    /// Refuses a geometry that no volume can have.
    pub fn check(&self) -> Result<(), BadGeometry> {
        let why = if !self.page_size.is_power_of_two() || !(512..=16384).contains(&self.page_size) {
            "a page must be a power of two from 512 bytes to 16 KiB"
        } else if !(8 << 10..=4 << 20).contains(&self.block_size) {
            "a block must be from 8 KiB to 4 MiB"
        } else if self.pages_per_block() < 8 {
            Self::WHOLE_PAGES
        } else if self.blocks > 1 << 22 {
            "a volume has at most 4,194,304 blocks"
        } else {
            return Ok(());
        };
        Err(BadGeometry(why))
    }

    /// The same outside UBI.
    pub fn check_raw(&self) -> Result<(), BadGeometry> {
        self.check()?;
        let is_whole = self.block_size.is_multiple_of(self.page_size);
        is_whole.then_some(()).ok_or(BadGeometry(Self::WHOLE_PAGES))
    }

    /// Whole pages in a block.
    pub fn pages_per_block(&self) -> u32 {
        self.block_size / self.page_size
    }

    /// Bytes in all.
    pub fn bytes(&self) -> u64 {
        u64::from(self.block_size) * u64::from(self.blocks)
    }
}

impl fmt::Display for Geometry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { page_size, block_size, blocks } = self;
        if *blocks > 0 {
            write!(f, "{blocks} ")?;
        }
        write!(f, "blocks of {block_size} bytes with pages of {page_size}")
    }
}
