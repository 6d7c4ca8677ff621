// SPDX-License-Identifier: GPL-2.0

//! Each layer under the Cache, on the kernel's allocator, locks and stack. The host's tests go
//! deeper; these show that nothing depends on `std`, and show lockdep the order of the locks.

use super::{format, noise};
use glintfs_core::afs::{Afs, FileType, Name, NewInode, Time};
use glintfs_core::device::Ram;
use glintfs_core::ebm::{self, BlockRead, BlockWrite, Ebm};
use glintfs_core::format::{Key, Kind, NodeAddress, Tag};
use glintfs_core::platform::{Shared, SpareStack, Vec};
use glintfs_core::store::index::{Edit, Node, Nodes, Tree};
use glintfs_core::store::log::{Head, WriteBuffer};
use glintfs_core::store::{self, Journal, Needs, Priority, Reader, Store};
use glintfs_core::units::{Address, Geometry, Ino, Leb};
use glintfs_core::volume::{self, MountOptions};
use glintfs_core::{check, Error, Result, Volume};
use glintfs_sys::kunit::{ensure, same, Outcome};

glintfs_sys::kunit_suite!("layers":
    ebm_keeps_its_map,
    a_read_sees_the_write_buffer,
    index_keeps_order_and_snapshots,
    journal_replays_what_was_synced,
    ffs_goes_round_the_chip,
);

const CHIP: Geometry = Geometry { page_size: 512, block_size: 16 << 10, blocks: 96 };

fn formatted() -> Outcome<Ram> {
    let ram = Ram::new(CHIP)?;
    format(&ram).map(|()| ram)
}

/// Blocks of which none is mapped.
fn empty_blocks(ram: &Ram) -> Outcome<Ebm<&Ram>> {
    let other = formatted()?;
    Ok(SpareStack::new()?.run(|| ebm::format(ram, volume::probe(&other)?, &|_| ()))?)
}

fn ebm_keeps_its_map() -> Outcome {
    let (ram, start) = (Ram::new(CHIP)?, Address { leb: Leb(5), offset: 0 });
    let blocks = empty_blocks(&ram)?;
    let len = blocks.layout().page(0).len();
    for round in 0..=300 {
        blocks.unmap(start.leb);
        blocks.write_page(start.leb, Tag::Cold, 0, &noise(round, len)?)?;
    }
    blocks.stop_writing()?;
    drop(blocks);
    let (blocks, mut bytes) = (Ebm::attach(&ram, ebm::Limits::default())?, Vec::filled(len, 0)?);
    blocks.read(start, &mut bytes)?;
    ensure(bytes == noise(300, len)?)?;
    ensure((3..10).contains(&blocks.wear().most))
}

fn a_read_sees_the_write_buffer() -> Outcome {
    let (ram, content) = (Ram::new(CHIP)?, noise(1, 1300)?);
    let (reader, start) = (Reader::new(empty_blocks(&ram)?)?, Address { leb: Leb(2), offset: 0 });
    let mut buffer = WriteBuffer::new(Head::Hot, reader.blocks().layout())?;
    buffer.open(&reader, start.leb, 0);
    buffer.append(&reader, &content)?;
    let mut bytes = Vec::filled(content.len(), 0)?;
    reader.read_bytes(start, &mut bytes)?;
    ensure(bytes == content)?;
    reader.blocks().read(start, &mut bytes)?;
    ensure(bytes != content)?;
    buffer.finish_page(&reader, |_| ())?;
    reader.blocks().read(start, &mut bytes)?;
    ensure(bytes == content)
}

struct NothingStored;

impl Nodes for NothingStored {
    fn load(&self, _: NodeAddress) -> Result<Shared<Node>> {
        Err(Error::Unreadable)
    }
}

fn key(offset: u64) -> Key {
    Key::new(Ino(7), Kind::Xattr, offset)
}

fn index_keeps_order_and_snapshots() -> Outcome {
    const COUNT: u64 = 3001;
    let holds = |tree: &Tree, step| -> Outcome {
        let mut expected = (0..COUNT).step_by(step);
        let mut is_next = |at, value: &[u8]| {
            expected.next().is_some_and(|n| at == key(n) && value == n.to_le_bytes())
        };
        tree.scan(&NothingStored, Key::ALL, &mut |at, value| {
            is_next(at, value).then_some(true).ok_or(Error::Invalid)
        })?;
        same(expected.next(), None)
    };
    let mut edit = Edit::new(Tree::empty()?, &NothingStored, 640);
    for n in (0..COUNT).map(|n| n * 1237 % COUNT) {
        ensure(edit.put(key(n), &n.to_le_bytes())?)?;
    }
    let snapshot = edit.tree.clone();
    for n in (0..COUNT).filter(|n| n % 100 != 0) {
        ensure(edit.remove(key(n))?)?;
    }
    holds(&snapshot, 1).and(holds(&edit.tree, 100))
}

fn journal_replays_what_was_synced() -> Outcome {
    let ram = Ram::new(CHIP)?;
    let store = Journal::create(empty_blocks(&ram)?, store::Limits::default())?;
    let put = |n| store.update(Needs::small(Priority::Names), |txn| txn.put(key(n), b"value"));
    put(1).and_then(|()| store.commit())?;
    put(2).and_then(|()| store.sync())?;
    put(3)?;
    drop(store);
    let stack = SpareStack::new()?;
    let blocks = stack.run(|| Ebm::attach(&ram, ebm::Limits::default()))?;
    let store = stack.run(|| Journal::mount(blocks, store::Limits::default()))?;
    let has =
        |n| store.view(|items| items.find(key(n)..=key(n), |_, value| Ok(Some(value == b"value"))));
    same([1, 2, 3].map(has), [Ok(Some(true)), Ok(Some(true)), Ok(None)])
}

fn mounted(ram: &Ram) -> Outcome<Shared<Volume<&Ram>>> {
    Ok(Shared::new(volume::mount(ram, &MountOptions { writable: true, ..Default::default() })?)?)
}

fn ffs_goes_round_the_chip() -> Outcome {
    const FILES: u8 = 200;
    const LEN: usize = 3500;
    let (ram, new) = (formatted()?, NewInode::plain(FileType::Regular, 0o600));
    let (volume, mut files) = (mounted(&ram)?, Vec::new());
    for n in 0..FILES {
        let ino = volume
            .create(
                Name { dir: Ino::ROOT, name: &[b'a' + n / 16, b'a' + n % 16] },
                &new,
                Time::default(),
            )?
            .ino;
        volume.write(&ino, 0, &noise(0, LEN)?)?;
        files.push((ino, 0))?;
    }
    // An uneven choice leaves every block partly alive.
    for (seed, choice) in (1..).zip(noise(0, 1000)?.iter()) {
        let file = &mut files[usize::from(choice % FILES)];
        volume.write(&file.0, 0, &noise(seed, LEN)?)?;
        file.1 = seed;
    }
    ensure(volume.health().lifetime.collected_blocks > 0)?;
    volume.sync()?;
    drop(volume);

    let volume = mounted(&ram)?;
    for (ino, seed) in files.iter() {
        let mut found = Vec::filled(LEN, 0)?;
        volume.read(ino, 0..LEN as u64, &mut |at, bytes| {
            found[at as usize..][..bytes.len()].copy_from_slice(bytes)
        })?;
        ensure(found == noise(*seed, LEN)?)?;
    }
    volume.shrink(usize::MAX);
    same(volume.cached_nodes(), 0)?;
    same(check::check(&volume, &mut glintfs_sys::log::error)?.problems, 0)
}
