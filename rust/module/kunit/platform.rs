// SPDX-License-Identifier: GPL-2.0

//! The kernel's platform keeps the contract of the host's.

use super::noise;
use glintfs_core::lock_order;
use glintfs_core::platform::*;
use glintfs_sys::kunit::{ensure, same, Outcome};

glintfs_sys::kunit_suite!("platform":
    vec_edits,
    vec_outgrows_kmalloc,
    failed_growth_changes_nothing,
    numbers_of_64_bits_divide_and_print,
    items_are_dropped_once,
    locks_exclude,
    crc32c_has_the_standard_check_value,
    compression_round_trips,
    compression_keeps_to_its_buffers,
);

fn vec_edits() -> Outcome {
    let mut items = Vec::from_slice(&[1, 2, 3])?;
    items.insert(0, 0)?;
    items.insert(4, 4)?;
    items.extend_from_slice(&[5, 6])?;
    same((items.remove(2), items.remove(6), items.pop()), (Some(2), None, Some(6)))?;
    items.resize(7, 9)?;
    items.truncate(8);
    same(&items[..], &[0, 1, 3, 4, 5, 9, 9])?;
    items.clear();
    same(items.pop(), None)
}

fn vec_outgrows_kmalloc() -> Outcome {
    let mut items = Vec::new();
    (0..1u64 << 20).try_for_each(|n| items.push(n))?;
    ensure(items.iter().copied().eq(0..1 << 20))
}

fn failed_growth_changes_nothing() -> Outcome {
    let mut items = Vec::from_slice(&[7u32; 5])?;
    for absurd in [usize::MAX / 16, usize::MAX / 4, usize::MAX] {
        same(items.reserve(absurd), Err(AllocError))?;
        same(items.resize(absurd, 0), Err(AllocError))?;
    }
    same(&items[..], &[7; 5])
}

fn items_are_dropped_once() -> Outcome {
    let mut first = Shared::new(5)?;
    let mut clones = Vec::filled(10, first.clone())?;
    clones.reserve(1000)?;
    clones.remove(3);
    clones.truncate(1);
    same(Shared::get_mut(&mut first), None)?;
    drop(clones);
    same(Shared::get_mut(&mut first), Some(&mut 5))
}

fn locks_exclude() -> Outcome {
    let (mutex, shared) = (Mutex::new(lock_order::WRITER, 1)?, RwLock::new(lock_order::MAP, 1)?);
    let mut held = mutex.lock();
    *held += *shared.read();
    *shared.write() += *held;
    let reading = shared.read();
    ensure(mutex.try_lock().is_none() && shared.try_write().is_none())?;
    drop(reading);
    ensure(shared.try_write().is_some())?;
    drop(held);
    let (alone, together) = (mutex.try_lock().map(|it| *it), *shared.read());
    same((alone, together), (Some(2), 3))
}

fn crc32c_has_the_standard_check_value() -> Outcome {
    same(!crc32c(crc32c(!0, b"1234"), b"56789"), 0xe306_9283)
}

fn compression_round_trips() -> Outcome {
    let (mut plain, word) = (Vec::filled(64 << 10, 0)?, noise(1, 100)?);
    plain.iter_mut().zip(word.iter().cycle()).for_each(|(byte, from)| *byte = *from);
    for algorithm in [Algorithm::Lz4, Algorithm::Zstd] {
        let (mut packer, mut unpacker) =
            (Compressor::new(algorithm)?, Decompressor::new(algorithm)?);
        let (mut packed, mut back) = (Vec::filled(1000, 0)?, Vec::filled(plain.len(), 0)?);
        // Many short inputs in a row make zstd think of shrinking a workspace that it does not own.
        for len in core::iter::repeat(300).take(200).chain([plain.len()]) {
            let packed_len = packer.compress(&plain[..len], &mut packed).ok_or(algorithm)?;
            same(unpacker.decompress(&packed[..packed_len], &mut back), Some(len))?;
            ensure(back[..len] == plain[..len])?;
        }
    }
    Ok(())
}

fn compression_keeps_to_its_buffers() -> Outcome {
    let (junk, mut output, mut packed) = (noise(2, 4096)?, Vec::filled(4000, 0)?, [0; 100]);
    for algorithm in [Algorithm::Lz4, Algorithm::Zstd] {
        let (mut packer, mut unpacker) =
            (Compressor::new(algorithm)?, Decompressor::new(algorithm)?);
        same(packer.compress(&junk, &mut output), None)?;
        same(unpacker.decompress(&junk, &mut output), None)?;
        let len = packer.compress(&Vec::filled(4001, 0)?, &mut packed).ok_or(algorithm)?;
        same(unpacker.decompress(&packed[..len], &mut output), None)?;
    }
    Ok(())
}

fn numbers_of_64_bits_divide_and_print() -> Outcome {
    let (large, negative, divisor) = core::hint::black_box((u64::MAX, i64::MIN, 10_000_000_019u64));
    same((large / divisor, large % divisor), (1_844_674_403, 8_660_737_958))?;
    same((negative / divisor as i64, negative % divisor as i64), (-922_337_201, -9_330_368_989))?;
    let mut buffer = [0; 80];
    let mut text = glintfs_sys::log::Text::new(&mut buffer);
    core::fmt::write(
        &mut text,
        format_args!("{large} {negative} {:>3} {:?}", large - u64::MAX, 0..divisor),
    )?;
    same(text.as_bytes(), b"18446744073709551615 -9223372036854775808   0 0..10000000019")
}
