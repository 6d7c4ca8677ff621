// SPDX-License-Identifier: GPL-2.0

//! Space against its models: a write buffer is a string of bytes, and the ledger's sums are sums.

use crate::common::{formatted, seeded};
use glintfs_core::ebm::{Blocks, Ebm, Layout, Limits};
use glintfs_core::space::{Delta, Head, Holds, Ledger, Space};
use glintfs_core::units::{Address, Leb};
use glintfs_model::chip::TINY;
use glintfs_model::random::Random;
use proptest::collection::vec;
use proptest::prelude::*;

const HOLDS: [Holds; 5] =
    [Holds::Nothing, Holds::Journal, Holds::Data, Holds::NewNodes, Holds::Nodes];

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn what_was_appended_reads_back_and_whole_pages_are_durable(
        appends in vec((0..1200usize, any::<bool>(), any::<usize>(), any::<usize>()), 1..12),
    ) {
        let (chip, leb, mut random) = (formatted(TINY), Leb(30), Random::new(1));
        let space = Space::new(Ebm::attach(chip.clone(), Limits::default()).unwrap()).unwrap();
        let (layout, mut model) = (space.layout(), Vec::new());
        space.open(Head::Hot, leb);
        for (len, finish, from, count) in appends {
            let bytes = random.bytes(len.min(layout.bytes() as usize - model.len()));
            space.append(Head::Hot, &bytes).unwrap();
            model.extend(bytes);
            if finish && model.len() < layout.bytes() as usize {
                space.finish_page(Head::Hot, |page| *page.last_mut().unwrap() = 7).unwrap();
                model.resize(layout.page(layout.page_of(model.len() as u32)).end as usize - 1, 0);
                model.push(7);
            }
            let from = from % (model.len() + 1);
            let mut found = vec![0; count % (model.len() - from + 1)];
            space.read(Address { leb, offset: from as u32 }, &mut found).unwrap();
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
    fn the_ledger_sums_its_rows(changes in vec((0..8u32, 0..8usize, -9000..9000i32), 0..100)) {
        let layout = Layout::new(TINY);
        let mut ledger = Ledger::new(layout, 8).unwrap();
        for (leb, choice, live) in changes {
            let lowest_free = ledger.holding(Holds::Nothing).next().filter(|_| ledger.in_use() < 6);
            match HOLDS.get(choice) {
                Some(holds) => ledger.set_holds(Leb(leb), *holds),
                None if choice == 7 => assert_eq!(ledger.allocate(Holds::Journal, 6).ok(), lowest_free),
                None => ledger.apply(Delta { leb: Leb(leb), live }),
            }
            let is_index = |leb: &Leb| matches!(ledger.holds(*leb), Holds::NewNodes | Holds::Nodes);
            let live = |leb| u64::from(ledger.used(leb).live);
            // A block with no gain costs all of itself, and any other in proportion.
            let (block, gain) = (u64::from(layout.bytes()), |leb| u64::from(ledger.gain(leb)));
            let cost = |leb| (block * live(leb)).div_ceil(live(leb) + gain(leb));
            assert_eq!(ledger.node_bytes(), ledger.lebs().filter(is_index).map(live).sum());
            assert_eq!(ledger.data_cost(), ledger.lebs().filter(|leb| !is_index(leb)).map(cost).sum());
            assert_eq!(ledger.emptied() as usize, ledger.holding(Holds::Data).filter(|leb| live(*leb) == 0).count());
            assert!(HOLDS.iter().all(|holds| ledger.count(*holds) as usize == ledger.holding(*holds).count()));
        }
    }
}
