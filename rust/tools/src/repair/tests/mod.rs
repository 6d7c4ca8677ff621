// SPDX-License-Identifier: GPL-2.0

//! Repair on the simulated chip, where blocks can vanish and the power can fail.

mod clones;
mod cuts;
mod damage;
mod fuzz;
mod headless;
mod lost_index;
mod split_clusters;
mod tight;

use super::repair;
use glintfs_core::afs::{FileType, Name, Time};
use glintfs_core::check::check;
use glintfs_core::ebm::BlockRead;
use glintfs_core::format::{Key, Kind, Tag};
use glintfs_core::store::log::BlockKind;
use glintfs_core::store::{Needs, Priority, Store, Transaction};
use glintfs_core::units::{Geometry, Ino, Peb};
use glintfs_core::volume::{self, FormatOptions, MountOptions};
use glintfs_core::{Afs, Error};
use glintfs_model::chip::Chip;
use glintfs_model::machine::{Bare, Machine};
use glintfs_model::spec::{Attribute, Call, Data, How, Kind as What, Reply};
use glintfs_model::workload::put;
use std::collections::BTreeMap;

const CHIP: Geometry = Geometry { page_size: 512, block_size: 16 << 10, blocks: 96 };

/// Each path, with the content of a regular file, or `None` if that gives `EIO`.
type Files = BTreeMap<String, Option<Vec<u8>>>;

fn mount(chip: &Chip, writable: bool) -> glintfs_core::Result<Bare> {
    volume::mount(chip.clone(), &MountOptions { writable, ..Default::default() })
}

fn run(machine: &mut Machine<Bare>, calls: &[Call]) {
    for call in calls {
        let reply = machine.call(call, 1).unwrap();
        assert!(reply == Reply::Done || matches!(call, Call::Make(..)), "{call:?}: {reply:?}");
    }
}

/// A volume with directories, a clone, an attribute and deleted files, written over `rounds` times.
fn lived_in(rounds: u32) -> (Chip, Machine<Bare>) {
    let chip = Chip::new(CHIP);
    volume::format(&chip, &FormatOptions::default()).unwrap();
    let mut machine = Machine::new(mount(&chip, true).unwrap());
    for n in 0..120 {
        let (dir, path) = (format!("d{}", n / 20), format!("d{}/f{n}", n / 20));
        run(&mut machine, &[Call::Make(dir, What::Directory)]);
        let data = if n % 2 == 0 { Data::Noise(n, 50 * n.max(1)) } else { Data::Runs(n, 9000) };
        run(&mut machine, &put(&path, 0, data));
    }
    let colour = Attribute::Xattr("user.colour".into(), Some(Data::Noise(1, 700)));
    run(&mut machine, &[Call::Make("clone".into(), What::File), Call::Set("d0/f3".into(), colour)]);
    run(&mut machine, &[Call::Clone("d5/f118".into(), 0, 5900, "clone".into(), 0)]);
    for round in 0..rounds {
        run(&mut machine, &put(&format!("d1/f{}", 20 + round % 20), 0, Data::Noise(round, 9000)));
    }
    (0..120)
        .step_by(7)
        .for_each(|n| run(&mut machine, &[Call::Unlink(format!("d{}/f{n}", n / 20))]));
    run(&mut machine, &[Call::Rename("d0/f1".into(), "d2/moved".into(), How::Replace), Call::Sync]);
    (chip, machine)
}

fn files(volume: &impl Afs<File = Ino>) -> Files {
    let (mut files, mut due) = (Files::new(), vec![(String::new(), Ino::ROOT)]);
    while let Some((path, ino)) = due.pop() {
        let inode = volume.inode(ino).unwrap();
        if inode.file_type == FileType::Regular {
            let mut content = vec![0; inode.size as usize];
            let sink = &mut |at, bytes: &[u8]| {
                content[at as usize..][..bytes.len()].copy_from_slice(bytes)
            };
            let read = volume.read(&ino, 0..inode.size, sink);
            assert!(matches!(read, Ok(()) | Err(Error::Unreadable)));
            files.insert(path, read.ok().map(|()| content));
            continue;
        }
        let visit = &mut |it: glintfs_core::afs::DirEntry<'_>| {
            due.push((format!("{path}/{}", it.name.escape_ascii()), it.ino));
            true
        };
        volume.list(ino, 0, visit).unwrap();
    }
    files
}

fn problems(chip: &Chip) -> Vec<String> {
    let mut problems = Vec::new();
    let checked = mount(chip, false)
        .and_then(|it| check(&it, &mut |problem| problems.push(problem.to_string())));
    problems.extend(checked.err().map(|error| error.to_string()));
    problems
}

/// Returns the files afterwards, and what the repair said.
#[track_caller]
fn repaired(chip: &Chip) -> (Files, String) {
    let mut said = String::new();
    repair(chip, &mut |line| said += &format!("{line}\n")).unwrap();
    assert_eq!(problems(chip), [""; 0], "after a repair that said: {said}");
    let mut machine = Machine::new(mount(&chip.fork(), true).unwrap());
    run(&mut machine, &put("new", 0, Data::Noise(1, 50_000)));
    run(&mut machine, &[Call::Unlink("new".into())]);
    (files(&machine.tower), said)
}

fn blocks(volume: &Bare, wanted: impl Fn(Tag, BlockKind) -> bool) -> Vec<Peb> {
    let mapped = volume.store().blocks().mapped_blocks().unwrap();
    mapped
        .iter()
        .filter(|(leb, it)| wanted(it.tag, volume.store().block_use(*leb).0))
        .map(|(_, it)| it.peb)
        .collect()
}

fn without_its_index(rounds: u32) -> (Chip, Files) {
    let (chip, Machine { tower, .. }) = lived_in(rounds);
    let before = files(&tower);
    tower.commit().and_then(|()| tower.make_read_only()).unwrap();
    lose_index(&chip, &tower);
    (chip, before)
}

fn lose_index(chip: &Chip, volume: &Bare) {
    let index = blocks(volume, |tag, _| tag == Tag::Index);
    index.into_iter().for_each(|peb| chip.make_block_unreadable(peb));
    assert!(!problems(chip).is_empty());
}

fn clone(from: &str, len: u32, to: &str) -> Vec<Call> {
    vec![Call::Make(to.into(), What::File), Call::Clone(from.into(), 0, len.into(), to.into(), 0)]
}

/// Nothing has come back or has other bytes, and whatever gives `EIO` was named.
#[track_caller]
fn assert_no_worse(before: &Files, (after, said): &(Files, String)) -> usize {
    for (path, content) in after {
        let is_named = said.contains(&format!("{path}:"));
        match (before.get(path), content) {
            (Some(old), Some(_)) => assert!(old == content || is_named, "{path} has other bytes"),
            (Some(_), None) => assert!(is_named, "{path} is not named in: {said}"),
            (None, _) => {
                let is_known = content.is_none() || before.values().any(|old| old == content);
                assert!(
                    path.starts_with("/lost+found/") && (is_known || is_named),
                    "{path} has come back"
                );
            }
        }
    }
    before.values().filter(|old| after.values().any(|new| new == *old)).count()
}

fn corrupt(
    volume: &Bare,
    change: impl FnOnce(&mut dyn Transaction) -> glintfs_core::Result<()> + Send,
) {
    volume.store().update(Needs::small(Priority::Always), change).unwrap();
    volume.sync().unwrap();
}
