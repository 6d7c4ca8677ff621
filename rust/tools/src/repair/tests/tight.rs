// SPDX-License-Identifier: GPL-2.0

//! The smallest volumes, which have no block to spare for a repair.

use super::*;
use glintfs_core::format::Features;

#[test]
fn a_full_tight_volume_is_repaired() {
    for (loses_index, is_unmounted) in [(false, true), (false, false), (true, true)] {
        let chip = Chip::new(Geometry { page_size: 512, block_size: 64 << 10, blocks: 16 });
        let options = FormatOptions { features: Features::SMALL_RESERVES, ..Default::default() };
        volume::format(&chip, &options).unwrap();
        let mut machine = Machine::new(mount(&chip, true).unwrap());
        for n in 0..42 {
            run(&mut machine, &put(&format!("f{n}"), 0, Data::Noise(n, 9000)));
        }
        machine.tower.make_read_only().unwrap();
        let mut machine = Machine::new(mount(&chip, true).unwrap());
        run(&mut machine, &[Call::Unlink("f0".into()), Call::Sync]);
        if is_unmounted {
            machine.tower.make_read_only().unwrap();
        }
        let before = files(&machine.tower);
        if loses_index {
            lose_index(&chip, &machine.tower);
        } else {
            let data = blocks(&machine.tower, |_, kind| kind == BlockKind::Data);
            chip.make_unreadable(data[1], 40);
            assert!(!problems(&chip).is_empty());
        }
        let mut said = String::new();
        repair(&chip, &mut |line| said += &format!("{line}\n")).unwrap();
        assert_eq!(problems(&chip), [""; 0], "{said}");
        let whole = assert_no_worse(&before, &(files(&mount(&chip, true).unwrap()), said));
        assert!(whole + 2 >= before.len(), "{whole} of {} files", before.len());
    }
}
