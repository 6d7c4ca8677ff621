// SPDX-License-Identifier: GPL-2.0

//! Volumes with one absurd thing each, made on purpose.

use super::memory::Memory;
use super::sample::NOW;
use super::GEOMETRY;
use glintfs_core::afs::{FileType, Inode, Name, NewInode};
use glintfs_core::format::{encode_inode, Key, Kind, Link};
use glintfs_core::store::{Needs, Priority, Store};
use glintfs_core::units::Ino;
use glintfs_core::volume::{self, FormatOptions, MountOptions};
use glintfs_core::{Afs, Result};

/// What is wrong with `outer/inner/forged`.
#[derive(Clone, Copy, Debug)]
pub enum Forgery {
    /// It names `outer`.
    Cycle,
    /// It is larger than a file can be.
    Size,
    /// It has more links than a file can have.
    Links,
}

impl Forgery {
    /// Every one.
    pub const ALL: [Self; 3] = [Self::Cycle, Self::Size, Self::Links];

    /// The image, and the inode that is at fault.
    pub fn image(self) -> Result<(Vec<u8>, Ino)> {
        let chip = Memory::new(vec![0xff; GEOMETRY.bytes() as usize]);
        let ino = self.forge(&chip)?;
        let bytes = chip.bytes().clone();
        Ok((bytes, ino))
    }

    fn forge(self, chip: &Memory) -> Result<Ino> {
        volume::format(chip, &FormatOptions::default())?;
        let fs = volume::mount(chip, &MountOptions { writable: true, ..MountOptions::default() })?;
        let make = |dir, name, kind| fs.create(Name { dir, name }, &NewInode::plain(kind, 0), NOW);
        let outer = make(Ino::ROOT, b"outer", FileType::Directory)?.ino;
        let inner = make(outer, b"inner", FileType::Directory)?.ino;
        let file = make(inner, b"forged", FileType::Regular)?;
        let ino = fs.store().update(Needs::small(Priority::Always), |txn| {
            let forged = match self {
                Self::Size => Inode { size: u64::MAX, ..file },
                Self::Links => Inode { links: u32::MAX, ..file },
                Self::Cycle => {
                    let mut entry = Key::new(inner, Kind::Link, 0);
                    txn.items().scan(entry..=*Key::ALL.end(), &mut |key, _| {
                        entry = key;
                        Ok(false)
                    })?;
                    let link = Link { ino: outer, file_type: FileType::Directory, name: b"forged" };
                    return txn.put(entry, &link.encode()).map(|()| outer);
                }
            };
            txn.put(Key::inode(file.ino), &encode_inode(&forged)).map(|()| file.ino)
        })?;
        fs.make_read_only().map(|()| ino)
    }
}
