// SPDX-License-Identifier: GPL-2.0

//! The logs' parts against their models: a write buffer is a string of bytes, and the block usage's
//! sums are sums.

use crate::common::{formatted, seeded};
use glintfs_core::ebm::{BlockRead, Ebm, Layout, Limits};
use glintfs_core::store::log::{BlockKind, BlockUsage, Delta, Head, WriteBuffer};
use glintfs_core::store::Reader;
use glintfs_core::units::{Address, Leb};
use glintfs_model::chip::TINY;
use glintfs_model::random::Random;
use proptest::collection::vec;
use proptest::prelude::*;

const KINDS: [BlockKind; 5] = [
    BlockKind::Nothing,
    BlockKind::Journal,
    BlockKind::Data,
    BlockKind::NewNodes,
    BlockKind::Nodes,
];

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn what_was_appended_reads_back_and_whole_pages_are_durable(
        appends in vec((0..1200usize, any::<bool>(), any::<usize>(), any::<usize>()), 1..12),
    ) {
        let (chip, leb, mut random) = (formatted(TINY), Leb(30), Random::new(1));
        let reader = Reader::new(Ebm::attach(chip.clone(), Limits::default()).unwrap()).unwrap();
        let (layout, mut model) = (reader.blocks().layout(), Vec::new());
        let mut buffer = WriteBuffer::new(Head::Hot, layout).unwrap();
        buffer.open(&reader, leb, 0);
        for (len, finish, from, count) in appends {
            let bytes = random.bytes(len.min(layout.bytes() as usize - model.len()));
            buffer.append(&reader, &bytes).unwrap();
            model.extend(bytes);
            if finish && model.len() < layout.bytes() as usize {
                buffer.finish_page(&reader, |page| *page.last_mut().unwrap() = 7).unwrap();
                model.resize(layout.page(layout.page_of(model.len() as u32)).end as usize - 1, 0);
                model.push(7);
            }
            let from = from % (model.len() + 1);
            let mut found = vec![0; count % (model.len() - from + 1)];
            reader.read_bytes(Address { leb, offset: from as u32 }, &mut found).unwrap();
            assert!(found == model[from..][..found.len()]);
        }
        let mut found = vec![0; layout.page(layout.page_of(model.len() as u32)).start as usize];
        if !found.is_empty() {
            let after_cut = Ebm::attach(chip, Limits::default()).unwrap();
            after_cut.read(Address { leb, offset: 0 }, &mut found).unwrap();
            assert!(model.starts_with(&found));
        }
    }

    #[test]
    fn the_usage_sums_its_rows(changes in vec((0..8u32, 0..8usize, -9000..9000i32), 0..100)) {
        let layout = Layout::new(TINY);
        let mut usage = BlockUsage::new(layout, 8).unwrap();
        for (leb, choice, live) in changes {
            let lowest_free = usage.of_kind(BlockKind::Nothing).next().filter(|_| usage.in_use() < 6);
            match KINDS.get(choice) {
                Some(kind) => usage.set_kind(Leb(leb), *kind),
                None if choice == 7 => assert_eq!(usage.allocate(BlockKind::Journal, 6).ok(), lowest_free),
                None => usage.apply(Delta { leb: Leb(leb), live }),
            }
            let is_index = |leb: &Leb| matches!(usage.kind(*leb), BlockKind::NewNodes | BlockKind::Nodes);
            let live = |leb| u64::from(usage.used(leb).live);
            // A block with no gain costs all of itself, and any other in proportion.
            let (block, gain) = (u64::from(layout.bytes()), |leb| u64::from(usage.gain(leb)));
            let cost = |leb| (block * live(leb)).div_ceil(live(leb) + gain(leb));
            assert_eq!(usage.node_bytes(), usage.lebs().filter(is_index).map(live).sum());
            assert_eq!(usage.data_cost(), usage.lebs().filter(|leb| !is_index(leb)).map(cost).sum());
            assert_eq!(usage.emptied() as usize, usage.of_kind(BlockKind::Data).filter(|leb| live(*leb) == 0).count());
            assert!(KINDS.iter().all(|kind| usage.count(*kind) as usize == usage.of_kind(*kind).count()));
        }
    }
}
