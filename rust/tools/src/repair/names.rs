// SPDX-License-Identifier: GPL-2.0

//! Making one tree of the names. What has no way to the root goes into `lost+found`.

use super::inodes::stand_in;
use super::Repair;
use crate::output::printable;
use anyhow::{Context, Result};
use glintfs_core::afs::{FileType, Inode};
use glintfs_core::format::{Key, Kind, Link};
use glintfs_core::units::Ino;
use std::collections::{BTreeMap, BTreeSet};

const LOST_AND_FOUND: &[u8] = b"lost+found";

/// The inodes that have been reached, with their first paths and their links so far.
#[derive(Default)]
struct Reached {
    paths: BTreeMap<Ino, Vec<u8>>,
    inodes: BTreeMap<Ino, Inode>,
}

impl Repair<'_, '_> {
    /// Returns a path for each inode.
    pub(super) fn mend_names(&mut self) -> Result<BTreeMap<Ino, Vec<u8>>> {
        let mut reached = Reached::default();
        let root = self.items.inode(Ino::ROOT).context("there is no root")?;
        reached.inodes.insert(Ino::ROOT, Inode { links: 2, parent: Ino::ROOT, ..root });
        reached.paths.insert(Ino::ROOT, Vec::new());
        self.descend(Ino::ROOT, &mut reached)?;

        // The tops of lost trees come first, so that those stay whole. The rest are in cycles.
        let (mut lost, mut shelter) = (self.items.inodes(), None);
        let named: BTreeSet<_> = self.items.links().map(|(_, link)| link.ino).collect();
        lost.sort_by_key(|it| (named.contains(&it.ino), it.file_type != FileType::Directory));
        for inode in lost {
            if reached.inodes.contains_key(&inode.ino) {
                continue;
            }
            let dir = shelter.map_or_else(|| self.lost_and_found(&mut reached), Ok)?;
            shelter = Some(dir);
            self.add_entry(
                dir,
                &self.unused_name(dir, format!("#{}", inode.ino).as_bytes()),
                &inode,
                &mut reached,
            )?;
            self.note(inode.ino, "its name is lost");
            self.descend(inode.ino, &mut reached)?;
        }
        reached.inodes.values().for_each(|inode| self.items.save(inode));
        reached.paths.insert(Ino::ROOT, b"/".into());
        Ok(reached.paths)
    }

    /// Takes the entries out of each directory from `top` down, and puts back those that can stay.
    fn descend(&mut self, top: Ino, reached: &mut Reached) -> Result<()> {
        let mut due = vec![top];
        while let Some(dir) = due.pop() {
            let entries: Vec<_> =
                self.items.of(dir, Kind::Link).map(|(_, it)| it.to_vec()).collect();
            self.items.remove_all(dir, Kind::Link);
            for link in entries.iter().filter_map(|it| Link::decode(it)) {
                let is_second_name = |it: &Inode| {
                    it.file_type == FileType::Directory && reached.inodes.contains_key(&it.ino)
                };
                let Some(inode) = self.items.inode(link.ino).filter(|it| !is_second_name(it))
                else {
                    self.note(
                        dir,
                        format!("\"{}\" named nothing that is left; removed", printable(link.name)),
                    );
                    continue;
                };
                self.add_entry(dir, &self.unused_name(dir, link.name), &inode, reached)?;
                due.extend((inode.file_type == FileType::Directory).then_some(inode.ino));
            }
        }
        Ok(())
    }

    /// The keys that a name can have in a directory, first those for a new name.
    fn places(&self, dir: Ino, name: &[u8]) -> impl Iterator<Item = Key> + use<> {
        let older = self.positions.older_bucket(dir, name).into_iter().flatten();
        self.positions
            .bucket(name)
            .chain(older)
            .map(move |position| Key::new(dir, Kind::Link, position.into()))
    }

    fn find(&self, dir: Ino, name: &[u8]) -> Option<Link<'_>> {
        self.places(dir, name)
            .filter_map(|key| Link::decode(self.items.get(key)?))
            .find(|link| link.name == name)
    }

    fn unused_name(&self, dir: Ino, wanted: &[u8]) -> Vec<u8> {
        let others =
            (1..).map(|n| [&wanted[..wanted.len().min(240)], format!("~{n}").as_bytes()].concat());
        std::iter::once(wanted.to_vec())
            .chain(others)
            .find(|it| self.find(dir, it).is_none())
            .unwrap_or_default()
    }

    fn add_entry(
        &mut self,
        dir: Ino,
        name: &[u8],
        inode: &Inode,
        reached: &mut Reached,
    ) -> Result<()> {
        let key = self.places(dir, name).find(|key| self.items.get(*key).is_none());
        let key = key.context("too many names have one hash")?;
        self.items.put(key, &Link { ino: inode.ino, file_type: inode.file_type, name }.encode());
        let path = [&reached.paths[&dir], &b"/"[..], name].concat();
        reached.paths.entry(inode.ino).or_insert(path);
        if inode.file_type == FileType::Directory {
            reached.inodes.insert(inode.ino, Inode { links: 2, parent: dir, ..*inode });
            reached.inodes.entry(dir).and_modify(|parent| parent.links += 1);
        } else {
            reached.inodes.entry(inode.ino).or_insert(Inode { links: 0, ..*inode }).links += 1;
        }
        Ok(())
    }

    fn lost_and_found(&mut self, reached: &mut Reached) -> Result<Ino> {
        if let Some(link) =
            self.find(Ino::ROOT, LOST_AND_FOUND).filter(|it| it.file_type == FileType::Directory)
        {
            return Ok(link.ino);
        }
        let dir = stand_in(self.unused_number(), FileType::Directory);
        self.add_entry(Ino::ROOT, &self.unused_name(Ino::ROOT, LOST_AND_FOUND), &dir, reached)
            .map(|()| dir.ino)
    }
}
