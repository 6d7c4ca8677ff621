// SPDX-License-Identifier: GPL-2.0

//! What can go wrong.

use crate::platform::AllocError;
use crate::units::{Address, BadGeometry, Geometry, Ino, Peb};
use core::fmt;

/// A result with an [`Error`].
pub type Result<T> = core::result::Result<T, Error>;

/// A failure. Unless it is [`Error::Device`] or [`Error::WornOut`], the operation changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// `ENOMEM`.
    NoMemory,
    /// `ENOSPC`.
    NoSpace,
    /// `EROFS`.
    ReadOnly,
    /// `ENOENT`.
    NotFound,
    /// `EEXIST`.
    Exists,
    /// `ENOTEMPTY`.
    NotEmpty,
    /// `ENOTDIR`.
    NotDirectory,
    /// `EISDIR`.
    IsDirectory,
    /// `ENAMETOOLONG`.
    NameTooLong,
    /// `EMLINK`.
    TooManyLinks,
    /// `EFBIG`.
    TooBig,
    /// `ENODATA`: no such extended attribute.
    NoAttribute,
    /// `EINVAL`.
    Invalid,
    /// `EOPNOTSUPP`.
    Unsupported,
    /// `EFAULT`: the bytes to write could not be fetched.
    Fault,
    /// `EINTR`: the writer is being killed.
    Interrupted,
    /// `EIO`: the bytes on flash are past error correction, or fail their checksum.
    Unreadable,
    /// A program or an erase failed, through the fault of the block or not. EBM deals with it.
    BlockFailed,
    /// `EIO`: too many blocks are bad to go on writing.
    WornOut,
    /// `EIO`: the device does not answer, or the volume was shut down.
    Device,
    /// `EUCLEAN`: what was read passed its checksum, but makes no sense.
    Corrupt(&'static str, Place),
    /// `EINVAL`: the device cannot be mounted or formatted.
    Refused(Refusal),
}

/// Where something is corrupt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// In a physical block.
    Block(Peb),
    /// In a logical block.
    At(Address),
    /// Among an inode's items.
    Inode(Ino),
    /// In the index.
    Index,
    /// In the journal.
    Journal,
}

/// Why a device cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// It is erased.
    Blank,
    /// It holds something else, named here.
    Foreign(&'static str),
    /// It was formatted with this other geometry.
    WrongGeometry(Geometry),
    /// It has fewer blocks than its volume.
    CutOff {
        /// How many it has.
        found: u32,
        /// How many the volume has.
        needed: u32,
    },
    /// No volume can have its geometry, for the reason given.
    BadGeometry(&'static str),
    /// The volume's blocks are not whole erase units of the device, so it can only be read.
    EraseUnit {
        /// Bytes in a block.
        block: u32,
        /// Bytes in an erase unit.
        unit: u32,
    },
    /// Too few of its blocks are good.
    TooSmall {
        /// How many are.
        good: u32,
        /// How many it would take.
        needed: u32,
        /// KiB in each.
        block_kib: u16,
    },
    /// It holds only the start of a factory image.
    Truncated {
        /// How many blocks of it.
        found: u32,
        /// How many that has.
        needed: u32,
    },
    /// It has this other format version.
    Version(u16),
    /// It has these incompatible feature bits.
    Features(u32),
    /// It has these feature bits, which allow reading only.
    WriteFeatures(u32),
    /// Its journal is missing, as when formatting was cut short.
    NoJournal,
    /// Part of its journal is lost, so it can only be read.
    JournalLost,
}

impl From<AllocError> for Error {
    fn from(_: AllocError) -> Self {
        Self::NoMemory
    }
}

impl From<BadGeometry> for Error {
    fn from(BadGeometry(why): BadGeometry) -> Self {
        Refusal::BadGeometry(why).into()
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NoMemory => "out of memory",
            Self::NoSpace => "no space left on the volume",
            Self::ReadOnly => "the volume is read-only",
            Self::NotFound => "no such file or directory",
            Self::Exists => "the name exists",
            Self::NotEmpty => "the directory is not empty",
            Self::NotDirectory => "not a directory",
            Self::IsDirectory => "is a directory",
            Self::NameTooLong => "the name is too long",
            Self::TooManyLinks => "too many links",
            Self::TooBig => "too large",
            Self::NoAttribute => "no such attribute",
            Self::Invalid => "invalid argument",
            Self::Unsupported => "not supported",
            Self::Fault => "bad address",
            Self::Interrupted => "interrupted",
            Self::Unreadable => "the flash is unreadable",
            Self::BlockFailed => "a program or erase failed",
            Self::WornOut => "too many blocks are bad",
            Self::Device => "the device failed",
            Self::Corrupt(what, place) => return write!(f, "corrupt: {what}, in {place}"),
            Self::Refused(refusal) => return refusal.fmt(f),
        })
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Block(peb) => write!(f, "physical block {peb}"),
            Self::At(at) => write!(f, "logical block {} at byte {}", at.leb, at.offset),
            Self::Inode(ino) => write!(f, "inode {ino}"),
            Self::Index => f.write_str("the index"),
            Self::Journal => f.write_str("the journal"),
        }
    }
}

impl Refusal {
    pub(crate) fn too_small(geometry: Geometry, bad: u32, needed: u32) -> Self {
        let block_kib = geometry.block_size.div_ceil(1024) as u16;
        Self::TooSmall { good: geometry.blocks - bad, needed, block_kib }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Blank => {
                f.write_str("the flash is blank; a writable mount formats it, as does mkfs.glintfs")
            }
            Self::Foreign(what) => write!(f, "not a glintfs volume: the flash holds {what}"),
            Self::WrongGeometry(made) => {
                write!(f, "wrong geometry: the volume was made for {made}")
            }
            Self::CutOff { found, needed } => write!(
                f,
                "wrong geometry: the volume has {needed} blocks, and the device {found}; \
                 `glintfs resize` shrinks a volume while its device has the old size"
            ),
            Self::BadGeometry(why) => write!(f, "unsupported geometry: {why}"),
            Self::EraseUnit { block, unit } => {
                write!(f, "blocks of {block} bytes cannot be erased in units of {unit}")
            }
            Self::TooSmall { good, needed, block_kib } => {
                let kib = u64::from(*needed) * u64::from(*block_kib);
                write!(f, "too small: {good} good blocks, and {needed} are needed, or {kib} KiB")
            }
            Self::Truncated { found, needed } => {
                write!(f, "the image is truncated: {found} of its {needed} blocks are there")
            }
            Self::Version(version) => write!(f, "unknown format version {version}"),
            Self::Features(bits) => write!(f, "unknown incompatible feature bits {bits:#x}"),
            Self::WriteFeatures(bits) => {
                write!(f, "unknown feature bits {bits:#x} allow only a read-only mount")
            }
            Self::NoJournal => f.write_str("no journal found; formatting may have been cut short"),
            Self::JournalLost => {
                f.write_str("part of the journal is lost, which allows only a read-only mount")
            }
        }
    }
}

#[cfg(not(CONFIG_RUST))]
impl std::error::Error for Error {}
