// SPDX-License-Identifier: GPL-2.0

//! The headers of a physical block.

use super::{Bytes, Decoder, Features, Seed};
use crate::error::{Refusal, Result};
use crate::units::{Geometry, Leb, Seq};

/// The format version that this code reads and writes.
pub const VERSION: u16 = 1;

/// Far above any real count, and low enough that sums and increments cannot overflow.
pub(super) const MAX_ERASES: u32 = 1 << 25;
/// The same for the count of blocks placed, which stays below this.
pub const MAX_SEQ: u64 = 1 << 47;

/// The blocks of a tight volume have at least this many bytes and pages, which is what UBI leaves
/// of 64 KiB and of 64 pages.
const LEAST_TIGHT_BLOCK: u32 = 62 << 10;
const LEAST_TIGHT_PAGES: u32 = 62;

/// What is fixed when a volume is formatted, but for the features and the size. Every block has a copy.
///
/// That of a factory image is a *template*. It has no blocks, its `bad_reserve` is for 1,024, and
/// its `rescue_blocks` may be [`Superblock::DEFAULT_RESCUE`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Superblock {
    /// The chip it was made for.
    pub geometry: Geometry,
    /// Its optional parts.
    pub features: Features,
    /// Its public name.
    pub uuid: [u8; 16],
    /// Seeds hashes and checksums, so that a file's content cannot pass for metadata.
    pub secret: [u8; 16],
    /// How many blocks can be bad before the volume shrinks.
    pub bad_reserve: u32,
    /// How many blocks are kept erased for safe sync. They have the highest logical numbers.
    pub rescue_blocks: u16,
}

impl Superblock {
    /// In a template: as many blocks as suit the volume's size.
    pub const DEFAULT_RESCUE: u16 = u16::MAX;

    /// A volume with more blocks is not [tight](Self::is_tight).
    pub const MOST_TIGHT_BLOCKS: u32 = 128;

    /// Whether it is a template.
    pub fn is_template(&self) -> bool {
        self.geometry.blocks == 0
    }

    /// Whether the volume has so few blocks that it keeps only those free that it cannot do without.
    /// Taking in a rescue needs more.
    pub fn is_tight(&self) -> bool {
        self.features.contains(Features::SMALL_RESERVES)
            && self.rescue_blocks == 0
            && self.geometry.blocks <= Self::MOST_TIGHT_BLOCKS
            && self.geometry.block_size >= LEAST_TIGHT_BLOCK
            && self.geometry.pages_per_block() >= LEAST_TIGHT_PAGES
    }

    /// Whether both are of one volume, or one is of the factory image that the other grew from.
    pub fn is_akin_to(&self, other: &Self) -> bool {
        (self.uuid, self.secret) == (other.uuid, other.secret)
    }

    /// Whether both have the same blocks and reserves.
    pub fn has_size_of(&self, other: &Self) -> bool {
        let size = |it: &Self| (it.geometry, it.bad_reserve, it.rescue_blocks);
        size(self) == size(other)
    }

    /// How many logical numbers there are for all other blocks.
    pub fn ordinary_blocks(&self) -> u32 {
        self.geometry.blocks.saturating_sub(self.rescue_blocks.into())
    }

    /// The start of every checksum but the block header's.
    pub fn seed(&self) -> Seed {
        Seed::PLAIN.with_bytes(&self.uuid).with_bytes(&self.secret)
    }
}

/// The first page of a block, written right after the erase.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockHeader {
    /// The volume.
    pub superblock: Superblock,
    /// How often the block was erased.
    pub erases: u32,
}

impl BlockHeader {
    /// Its size in bytes.
    pub const SIZE: usize = 80;
    /// How it starts.
    pub const MAGIC: [u8; 8] = *b"glintfs\0";

    /// Its bytes.
    pub fn encode(&self) -> Bytes<{ Self::SIZE }> {
        let Superblock { geometry, features, uuid, secret, bad_reserve, rescue_blocks } =
            self.superblock;
        let mut bytes = Bytes::default();
        bytes.raw(&Self::MAGIC).raw(&VERSION.to_le_bytes()).raw(&rescue_blocks.to_le_bytes());
        let Features { compatible, read_only, incompatible } = features;
        let Geometry { page_size, block_size, blocks } = geometry;
        for word in [compatible, read_only, incompatible, page_size, block_size, blocks] {
            bytes.raw(&word.to_le_bytes());
        }
        bytes.raw(&uuid).raw(&secret).raw(&bad_reserve.to_le_bytes());
        bytes.raw(&self.erases.min(MAX_ERASES).to_le_bytes()).seal(Seed::PLAIN);
        bytes
    }

    /// The header that starts `bytes`, if one does. One of another version is refused.
    pub fn decode(bytes: &[u8]) -> Result<Option<Self>> {
        let content = bytes.get(..Self::SIZE).and_then(|bytes| Seed::PLAIN.open(bytes));
        let Some(mut decoder) =
            content.and_then(|bytes| bytes.strip_prefix(&Self::MAGIC)).map(Decoder)
        else {
            return Ok(None);
        };
        match decoder.u16() {
            Some(version) if version != VERSION => Err(Refusal::Version(version).into()),
            _ => Ok(Self::decode_fields(decoder)),
        }
    }

    fn decode_fields(mut decoder: Decoder<'_>) -> Option<Self> {
        let rescue_blocks = decoder.u16()?;
        let (compatible, read_only, incompatible) =
            (decoder.u32()?, decoder.u32()?, decoder.u32()?);
        let (page_size, block_size, blocks) = (decoder.u32()?, decoder.u32()?, decoder.u32()?);
        let superblock = Superblock {
            features: Features { compatible, read_only, incompatible },
            geometry: Geometry { page_size, block_size, blocks },
            uuid: decoder.array()?,
            secret: decoder.array()?,
            bad_reserve: decoder.u32()?,
            rescue_blocks,
        };
        let erases = decoder.u32()?.min(MAX_ERASES);
        (blocks == 0 || u32::from(rescue_blocks) <= blocks).then_some(Self { superblock, erases })
    }
}

/// What a logical block is for. EBM stores it, and gives it no meaning.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tag {
    /// Journal entries and new data.
    Journal = 1,
    /// Data that garbage collection moved.
    Cold = 2,
    /// Index nodes.
    Index = 3,
}

impl Tag {
    /// The tag with this value.
    pub fn from_code(code: u8) -> Option<Self> {
        [Self::Journal, Self::Cold, Self::Index].into_iter().find(|tag| *tag as u8 == code)
    }
}

/// What a physical block holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// A logical block.
    Logical(Leb, Tag),
    /// The start of a checkpoint.
    Anchor,
    /// More of a checkpoint.
    Body,
    /// The first block of a factory image that has this many.
    Marker(u32),
}

/// Starts the second page of a block that is in use, and again the third.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MapHeader {
    /// What the block holds.
    pub role: Role,
    /// When this physical block was taken.
    pub seq: Seq,
    /// When its content was first placed: earlier than `seq` in a copy.
    pub first_seq: Seq,
    /// A second copy of the erase count.
    pub erases: u32,
    /// It was taken from the worn end of the pool.
    pub worn_end: bool,
}

impl MapHeader {
    /// Its size in bytes.
    pub const SIZE: usize = 32;
    const ANCHOR: u8 = 0x40;
    const BODY: u8 = 0x41;
    const MARKER: u8 = 0x42;

    /// Its bytes.
    pub fn encode(&self, seed: Seed) -> Bytes<{ Self::SIZE }> {
        let (code, leb) = match self.role {
            Role::Logical(leb, tag) => (tag as u8, leb.0),
            Role::Anchor => (Self::ANCHOR, 0),
            Role::Body => (Self::BODY, 0),
            Role::Marker(blocks) => (Self::MARKER, blocks),
        };
        let mut bytes = Bytes::default();
        bytes.byte(code).byte(self.worn_end.into()).raw(&[0; 2]).raw(&leb.to_le_bytes());
        bytes.raw(&self.seq.0.to_le_bytes()).raw(&self.first_seq.0.to_le_bytes());
        bytes.raw(&self.erases.to_le_bytes()).seal(seed);
        bytes
    }

    /// The header in `bytes`, if it is one of this volume.
    pub fn decode(bytes: &[u8; Self::SIZE], seed: Seed) -> Option<Self> {
        let mut decoder = Decoder(seed.open(bytes)?);
        let (code, worn_end) = (decoder.byte()?, decoder.byte()? != 0);
        decoder.u16()?;
        let leb = Leb(decoder.u32()?);
        let role = match code {
            Self::ANCHOR => Role::Anchor,
            Self::BODY => Role::Body,
            Self::MARKER => Role::Marker(leb.0),
            code => Role::Logical(leb, Tag::from_code(code)?),
        };
        let (seq, first_seq) = (Seq(decoder.u64()?), Seq(decoder.u64()?));
        let erases = decoder.u32()?.min(MAX_ERASES);
        let sound = first_seq <= seq && seq.0 < MAX_SEQ;
        sound.then_some(Self { role, seq, first_seq, erases, worn_end })
    }
}
