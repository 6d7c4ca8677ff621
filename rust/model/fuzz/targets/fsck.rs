// SPDX-License-Identifier: GPL-2.0

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    glintfs_model::fuzz::run_repair(input, |chip| {
        glintfs::repair::repair(chip, &mut |_| ()).is_ok()
    });
});
