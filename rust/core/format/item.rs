// SPDX-License-Identifier: GPL-2.0

//! The values of the index, extents aside.

use super::inode::{Device, FileType, Inode, Time, Times};
use super::limits;
use super::{Bytes, Decoder};
use crate::platform::Algorithm;
use crate::units::Ino;

/// The most bytes in a value.
pub const MAX_VALUE: usize = 272;
/// Bytes in each segment but the last of a link target or an extended attribute. An attribute's
/// segments hold the length of its name in one byte, its name and its value.
pub const SEGMENT: usize = 256;
/// The most bytes in a volume's label.
pub const MAX_LABEL: usize = 64;

/// The bits of an inode's *shape*. Bits 1 to 3 say that a time repeats the one before.
/// It has one link and no flags, and both are left out.
const PLAIN: u8 = 0x01;
/// It has a part in a clone, and two more fields.
const CLONED: u8 = 0x10;
/// Its owner and transaction are 0, and left out.
const ROOTS: u8 = 0x20;
/// Its extents and shares have as many bytes as its size, and that count is left out.
const DENSE: u8 = 0x40;

/// An inode's item.
pub fn encode_inode(inode: &Inode) -> Bytes<128> {
    let times = [inode.birth, inode.times.access, inode.times.modify, inode.times.change];
    let repeats = |i: usize| i > 0 && times[i] == times[i - 1];
    let bit_if = |is_so: bool, bit: u8| if is_so { bit } else { 0 };
    let shape = (1..4).fold(0, |shape, i| shape | bit_if(repeats(i), 1 << i))
        | bit_if(inode.links == 1 && inode.flags == 0, PLAIN)
        | bit_if(inode.content != inode.ino || inode.shares_end > 0, CLONED)
        | bit_if(inode.uid == 0 && inode.gid == 0, ROOTS)
        | bit_if(inode.allocated == inode.size, DENSE);

    let mut bytes = Bytes::default();
    let [low, high] = ((inode.file_type as u16) << 12 | inode.permissions & 0o7777).to_le_bytes();
    bytes.byte(low).byte(high).byte(shape);
    if shape & PLAIN == 0 {
        bytes.var(inode.links).var(inode.flags);
    }
    if shape & ROOTS == 0 {
        bytes.var(inode.uid).var(inode.gid);
    }
    match inode.file_type {
        FileType::Regular if shape & DENSE != 0 => bytes.var(inode.size),
        FileType::Regular => bytes.var(inode.size).var(inode.allocated),
        FileType::Symlink => bytes.var(inode.size),
        FileType::Directory => bytes.var(inode.parent.0),
        FileType::CharDevice | FileType::BlockDevice => {
            bytes.var(inode.device.major).var(inode.device.minor)
        }
        FileType::Fifo | FileType::Socket => &mut bytes,
    };
    let mut seconds = 0i64;
    for time in (0..4).filter(|i| !repeats(*i)).map(|i| times[i]) {
        bytes.signed(time.seconds.wrapping_sub(seconds)).raw(&time.nanos.to_le_bytes());
        seconds = time.seconds;
    }
    if shape & CLONED != 0 {
        bytes.var(inode.content.0 - inode.ino.0).var(inode.shares_end);
    }
    bytes
}

/// The inode in an item.
pub fn decode_inode(ino: Ino, value: &[u8]) -> Option<Inode> {
    let mut decoder = Decoder(value);
    let (mode, shape) = (decoder.u16()?, decoder.byte()?);
    let (links, flags) = match shape & PLAIN {
        0 => (decoder.var_up_to(limits::MAX_LINKS.into())? as u32, decoder.var()?),
        _ => (1, 0),
    };
    let (uid, gid) = if shape & ROOTS == 0 { (decoder.var()?, decoder.var()?) } else { (0, 0) };
    let mut inode = Inode {
        ino,
        file_type: FileType::from_code((mode >> 12) as u8)?,
        permissions: mode & 0o7777,
        links,
        uid,
        gid,
        flags,
        size: 0,
        allocated: 0,
        content: ino,
        shares_end: 0,
        device: Device::default(),
        parent: Ino(0),
        times: Times::default(),
        birth: Time::default(),
    };
    match inode.file_type {
        FileType::Regular => {
            inode.size = decoder.var_up_to(limits::MAX_SIZE)?;
            inode.allocated =
                if shape & DENSE == 0 { decoder.var_up_to(limits::MAX_SIZE)? } else { inode.size };
        }
        FileType::Symlink => inode.size = decoder.var_up_to(limits::MAX_TARGET as u64)?,
        FileType::Directory => inode.parent = Ino(decoder.var()?),
        FileType::CharDevice | FileType::BlockDevice => {
            inode.device = Device { major: decoder.var()?, minor: decoder.var()? };
        }
        FileType::Fifo | FileType::Socket => {}
    }
    let mut time = Time::default();
    let Times { access, modify, change } = &mut inode.times;
    for (i, field) in [&mut inode.birth, access, modify, change].into_iter().enumerate() {
        if i == 0 || shape >> i & 1 == 0 {
            time.seconds = time.seconds.wrapping_add(decoder.signed()?);
            time.nanos = decoder.u32().filter(|nanos| *nanos < 1_000_000_000)?;
        }
        *field = time;
    }
    if shape & CLONED != 0 && inode.file_type == FileType::Regular {
        inode.content = Ino(ino.0 + decoder.var_up_to(Ino::LAST.0.checked_sub(ino.0)?)?);
        inode.shares_end = decoder.var_up_to(inode.size.next_multiple_of(limits::BLOCK))?;
    }
    Some(inode)
}

/// Whether [`decode_inode`] would take its encoding.
pub fn is_sound_inode(inode: &Inode) -> bool {
    let Times { access, modify, change } = inode.times;
    let most_size = match inode.file_type {
        FileType::Symlink => limits::MAX_TARGET as u64,
        _ => limits::MAX_SIZE,
    };
    inode.links <= limits::MAX_LINKS
        && inode.size <= most_size
        && inode.allocated <= limits::MAX_SIZE
        && (inode.ino..=Ino::LAST).contains(&inode.content)
        && inode.shares_end <= inode.size.next_multiple_of(limits::BLOCK)
        && [inode.birth, access, modify, change].iter().all(|time| time.nanos < 1_000_000_000)
}

/// A directory entry's item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link<'a> {
    /// What it names.
    pub ino: Ino,
    /// The type of that inode.
    pub file_type: FileType,
    /// The name.
    pub name: &'a [u8],
}

impl<'a> Link<'a> {
    /// Whether a directory can hold this name.
    pub fn is_name(name: &[u8]) -> bool {
        (1..=limits::MAX_NAME).contains(&name.len())
            && !name.iter().any(|byte| matches!(byte, 0 | b'/'))
            && !matches!(name, b"." | b"..")
    }

    /// Its bytes.
    pub fn encode(&self) -> Bytes<MAX_VALUE> {
        let mut bytes = Bytes::default();
        bytes.var(self.ino.0).byte(self.file_type as u8).raw(self.name);
        bytes
    }

    /// The entry in an item.
    pub fn decode(value: &'a [u8]) -> Option<Self> {
        let mut decoder = Decoder(value);
        let (ino, file_type) = (Ino(decoder.var()?), FileType::from_code(decoder.byte()?)?);
        let sound = ino > Ino::ROOT && ino <= Ino::LAST && Self::is_name(decoder.0);
        sound.then_some(Self { ino, file_type, name: decoder.0 })
    }
}

/// What can be changed about a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings<'a> {
    /// How new data is compressed unless a mount option or a file's flags say otherwise.
    pub compression: Option<Algorithm>,
    /// Bytes that only root may use.
    pub root_reserve: u64,
    /// The label.
    pub label: &'a [u8],
}

impl<'a> Settings<'a> {
    /// Their bytes.
    pub fn encode(&self) -> Bytes<MAX_VALUE> {
        let mut bytes = Bytes::default();
        bytes.byte(self.compression.map_or(0, algorithm_code)).var(self.root_reserve);
        bytes.var(self.label.len() as u64).raw(self.label);
        bytes
    }

    /// The settings in an item.
    pub fn decode(value: &'a [u8]) -> Option<Self> {
        let mut decoder = Decoder(value);
        let compression = match decoder.byte()? {
            0 => None,
            code => Some(algorithm_from_code(code)?),
        };
        let root_reserve = decoder.var_up_to(1 << 60)?;
        Some(Self { compression, root_reserve, label: decoder.counted(MAX_LABEL)? })
    }
}

pub(super) fn algorithm_code(algorithm: Algorithm) -> u8 {
    match algorithm {
        Algorithm::Lz4 => 1,
        Algorithm::Zstd => 2,
    }
}

pub(super) fn algorithm_from_code(code: u8) -> Option<Algorithm> {
    [Algorithm::Lz4, Algorithm::Zstd].into_iter().find(|known| algorithm_code(*known) == code)
}
