// SPDX-License-Identifier: GPL-2.0

//! The VFS wrappers, and the Cache with the page cache as its store.

use super::{format, noise, simulated};
use crate::vfs::flash::flash_on;
use crate::vfs::Glintfs;
use core::iter::successors;
use glintfs_core::cache::{Page, PageStore};
use glintfs_core::platform::Vec;
use glintfs_core::units::{PageNo, Peb};
use glintfs_core::Mtd;
use glintfs_sys::errno::EIO;
use glintfs_sys::kunit::{ensure, same, Outcome};
use glintfs_sys::vfs::{MAX_FILE_SIZE, PAGE_SIZE};

type Mount = glintfs_sys::kunit::Mount<Glintfs>;
type File<'a> = glintfs_sys::kunit::File<'a, Glintfs>;

glintfs_sys::kunit_suite!("vfs":
    a_file_survives_a_remount,
    blank_flash_is_formatted,
    pages_keep_their_spans,
    a_page_that_direct_io_holds_loses_no_store,
    dirty_pages_are_found_in_order,
    discarding_zeroes_the_edges,
    unwritten_bytes_of_a_new_page_are_zero,
    a_write_error_reaches_fsync_once,
);

const PAGE: i64 = PAGE_SIZE as i64;

fn fresh() -> Outcome<Mount> {
    format(flash_on(simulated(0)?)?)?;
    Ok(Mount::new(c"mtd0")?)
}

fn content_of(file: &File<'_>) -> Outcome<Vec<u8>> {
    let mut bytes = Vec::filled(file.inode().size() as usize, 0xdb)?;
    same(file.read(0, &mut bytes), Ok(bytes.len())).map(|()| bytes)
}

fn dirty_pages(file: &File<'_>) -> Outcome<Vec<u64>> {
    let (store, mut numbers) = (file.inode().data().file.store(), Vec::new());
    let from = |number| store.find_dirty(PageNo(number)).map(|page| page.number().0);
    successors(from(0), |number| from(number + 1)).try_for_each(|number| numbers.push(number))?;
    Ok(numbers)
}

fn a_file_survives_a_remount() -> Outcome {
    // Holes that start and end inside pages, within one read-ahead window and across several.
    let (piece, offsets) = (noise(1, 5000)?, [100, 9000, 40_000, 400_000]);
    let (mount, mut expected) = (fresh()?, Vec::filled(405_000, 0)?);
    for offset in offsets {
        same(mount.open(c"file")?.write(offset as i64, &piece), Ok(piece.len()))?;
        expected[offset..][..piece.len()].copy_from_slice(&piece);
    }
    drop(mount);
    ensure(content_of(&Mount::new(c"mtd0")?.open(c"file")?)? == expected)
}

fn blank_flash_is_formatted() -> Outcome {
    let mtd = flash_on(simulated(0)?)?;
    for peb in (0..mtd.geometry().blocks).map(Peb) {
        if !mtd.is_bad(peb)? {
            mtd.erase(peb)?;
        }
    }
    drop(mtd);
    same(Mount::new(c"mtd0")?.open(c"file")?.write(0, b"new"), Ok(3))
}

fn pages_keep_their_spans() -> Outcome {
    let mount = fresh()?;
    let file = mount.open(c"file")?;
    let page = |number| file.inode().data().file.store().find(PageNo(number));
    let span = |number| page(number).map(|it| it.span().map(|span| span.start..span.end));
    file.write(PAGE - 600, &[1; 601])?;
    same(span(0), Some(Some(PAGE as u32 - 600..PAGE as u32)))?;
    same(span(1), Some(Some(0..1)))?;
    file.write(0, &[3])?;
    same(span(0), Some(Some(0..PAGE as u32)))?;
    file.sync()?;
    same([0, 1, 2].map(span), [Some(None), Some(None), None])
}

fn a_page_that_direct_io_holds_loses_no_store() -> Outcome {
    let mount = fresh()?;
    let file = mount.open(c"file")?;
    let page = || file.inode().find_folio(0).ok_or("the page is gone");
    let span = || file.inode().data().file.store().find(PageNo(0))?.span();
    file.write(0, &noise(1, PAGE_SIZE)?)?;
    file.sync()?;
    page()?.note_writable_mapping();
    let _held = file.inode().read_folio(0, || 1)?;
    file.write(5, &[1])?;
    same(span().map(|it| it.start..it.end), Some(0..PAGE as u32))?;
    file.sync()?;

    // The I/O ends between the two halves of a flush.
    let mut page = page()?;
    page.dirty_unless_flagged();
    page.write_protect();
    page.dirty_unless_flagged();
    page.set_clean();
    ensure(page.is_dirty())
}

fn dirty_pages_are_found_in_order() -> Outcome {
    let mount = fresh()?;
    let file = mount.open(c"file")?;
    let last = MAX_FILE_SIZE / PAGE as u64 - 1;
    for number in [last, 70, 0, 64] {
        file.write(number as i64 * PAGE, b"x")?;
    }
    same(&dirty_pages(&file)?[..], &[0, 64, 70, last])?;
    file.inode().super_block().each_dirty_inode(|inode| inode.write_back(false));
    same(&dirty_pages(&file)?[..], &[])
}

fn discarding_zeroes_the_edges() -> Outcome {
    let mount = fresh()?;
    let file = mount.open(c"file")?;
    file.write(0, &Vec::filled(4 * PAGE_SIZE, 7)?)?;
    file.sync()?;
    let store = file.inode().data().file.store();
    let two_bytes = |number, offset| {
        let mut bytes = [0; 2];
        store.find(PageNo(number)).map(|page| page.read(offset, &mut bytes)).map(|()| bytes)
    };
    store.discard(10..2 * PAGE as u64 + 10);
    same(
        [0, 1, 2, 3].map(|number| two_bytes(number, 9)),
        [Some([7, 0]), None, Some([0, 7]), Some([7, 7])],
    )?;
    store.discard(2 * PAGE as u64 + 20..u64::MAX);
    same([2, 3].map(|number| two_bytes(number, 19)), [Some([7, 0]), None])
}

fn unwritten_bytes_of_a_new_page_are_zero() -> Outcome {
    const PAGES: u64 = 256;
    let (mount, mut bytes) = (fresh()?, Vec::filled(PAGE_SIZE, 0xa5)?);
    let file = mount.open(c"file")?;
    let store = file.inode().data().file.store();
    // Leaves the allocator with free pages that are not zero.
    for number in 0..PAGES {
        store.find_or_add(PageNo(number))?.copy_in(0, &bytes);
    }
    store.discard(0..u64::MAX);
    for number in 0..PAGES {
        let mut page = store.find_or_add(PageNo(number))?;
        page.copy_in(100, &[1; 8]);
        match number % 3 {
            0 => {
                page.set_filled();
                drop(page);
                page = store.find_or_add(PageNo(number))?;
                ensure(page.is_filled())?;
            }
            1 => ensure(page.words(14..PAGE_SIZE / 8).all(|word| word == 0))?,
            _ => ensure(!page.is_filled())?,
        }
        page.read(0, &mut bytes);
        ensure(
            bytes.iter().copied().eq((0..PAGE_SIZE).map(|at| u8::from((100..108).contains(&at)))),
        )?;
    }
    Ok(())
}

fn a_write_error_reaches_fsync_once() -> Outcome {
    let mount = fresh()?;
    let file = mount.open(c"file")?;
    file.inode().report_write_error(EIO);
    same([file.sync(), file.sync()], [Err(EIO), Ok(())])
}
