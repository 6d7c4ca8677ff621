// SPDX-License-Identifier: GPL-2.0

//! Reading and writing the bytes of a regular file, within one snapshot or transaction. Each block
//! is either in one of the file's shares or in the extents of its content object, never in both.

use super::blocks::{account, block_start, whole_blocks};
use super::{maps, releases};
use crate::afs::{flags, Inode, Run, Sink, BLOCK};
use crate::error::Result;
use crate::platform::Vec;
use crate::store::{Compress, Items, Transaction};
use crate::units::Ino;
use core::ops::Range;

pub(super) fn range_of(run: &Run<'_>) -> Range<u64> {
    run.offset..run.offset.saturating_add(run.bytes.len() as u64)
}

pub(super) fn read_object(
    items: &dyn Items,
    object: Ino,
    range: &Range<u64>,
    sink: &mut Sink<'_>,
) -> Result<()> {
    items.extents(object, range, &mut |extent| {
        extent.within(range).map_or(Ok(()), |part| items.read(&part, sink)).map(|()| true)
    })
}

pub(super) fn read(
    items: &dyn Items,
    inode: &Inode,
    range: Range<u64>,
    sink: &mut Sink<'_>,
) -> Result<()> {
    let mut done = range.start;
    // A share is whole blocks, and so may go on past the end of the file.
    let end = range.end.min(inode.size);
    // One look-up for each, since a read inside a walk of the maps is too deep for a small stack.
    while let Some(share) = maps::first(items, inode, done..end)? {
        read_object(items, inode.content, &(done..share.range.start), sink)?;
        read_object(items, share.object, &share.shown(), &mut |offset, bytes| {
            sink(share.range.start + (offset - share.offset), bytes);
        })?;
        done = share.range.end;
    }
    read_object(items, inode.content, &(done..range.end), sink)
}

/// Writes to blocks of which none keeps a shared byte.
fn replace(txn: &mut dyn Transaction, inode: &mut Inode, offset: u64, bytes: &[u8]) -> Result<()> {
    if bytes.is_empty() {
        return Ok(());
    }
    releases::give_up(txn, inode, whole_blocks(&range_of(&Run { offset, bytes })))?;
    let compress = match inode.flags & (flags::COMPRESS | flags::NO_COMPRESS) {
        0 => Compress::Default,
        flags::COMPRESS => Compress::Always,
        _ => Compress::Never,
    };
    let replaced = txn.write_data(inode.content, offset, bytes, compress)?;
    account(inode, bytes.len() as u64, replaced);
    Ok(())
}

/// If the block that holds `offset` is shared, gives the file its own copy, with `bytes` put in at
/// that offset. Says whether it was.
pub(super) fn copy_block(
    txn: &mut dyn Transaction,
    inode: &mut Inode,
    offset: u64,
    bytes: &[u8],
) -> Result<bool> {
    let (start, within) = (block_start(offset), (offset % BLOCK) as usize);
    let Some(share) = maps::first(txn.items(), inode, start..start + BLOCK)? else {
        return Ok(false);
    };
    let kept = share.range.end.min(inode.size).saturating_sub(start) as usize;
    let mut block = Vec::filled(kept.max(within + bytes.len()), 0)?;
    if within > 0 || bytes.len() < kept {
        read(txn.items(), inode, start..start + kept as u64, &mut |at, old| {
            block[(at - start) as usize..][..old.len()].copy_from_slice(old);
        })?;
    }
    block[within..][..bytes.len()].copy_from_slice(bytes);
    replace(txn, inode, start, &block).map(|()| true)
}

pub(super) fn write_run(txn: &mut dyn Transaction, inode: &mut Inode, run: &Run<'_>) -> Result<()> {
    let (Range { mut start, end }, mut bytes) = (range_of(run), run.bytes);
    if start % BLOCK != 0 {
        let (head, rest) = bytes.split_at((end.min(block_start(start) + BLOCK) - start) as usize);
        if copy_block(txn, inode, start, head)? {
            (start, bytes) = (start + head.len() as u64, rest);
        }
    }
    if end % BLOCK != 0 && block_start(end) >= start {
        let (rest, tail) = bytes.split_at((block_start(end) - start) as usize);
        if copy_block(txn, inode, block_start(end), tail)? {
            bytes = rest;
        }
    }
    replace(txn, inode, start, bytes)?;
    inode.size = inode.size.max(end);
    Ok(())
}
