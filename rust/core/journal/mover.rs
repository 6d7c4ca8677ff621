// SPDX-License-Identifier: GPL-2.0

//! Copies extents to the cold log. It joins raw ones that touch, and splits whatever meets the end
//! of a block, so that no more than a few bytes are wasted there.

use super::logs::Logs;
use super::media::Snapshot;
use super::writer::Writer;
use super::Items;
use crate::afs::MAX_SIZE;
use crate::ebm::Blocks;
use crate::error::{Error, Place, Result};
use crate::format::{chunks, Extent, Home, Payload, MAX_RAW, MAX_UNIT};
use crate::platform::Vec;
use crate::space::Head;
use crate::units::Ino;

/// Moves in one group, which bounds how much of the index it makes dirty.
const MOVES_PER_GROUP: usize = 8;
/// A unit is not split to fill fewer bytes than this.
const LEAST_PIECE: u32 = 128;
/// Pieces go near their unit's offset, so that punching a range changes few nodes. Taking that
/// modulo this leaves room to look further.
const SPILL_OFFSETS: u64 = 1 << 62;

/// The copies, in the groups in which the journal is to point at them.
#[derive(Default)]
struct Groups(Vec<Vec<Extent>>);

impl Groups {
    fn begin(&mut self) -> Result<()> {
        Ok(self.0.push(Vec::new())?)
    }

    fn push(&mut self, extent: Extent) -> Result<()> {
        if self.0.last().is_none_or(|group| group.len() == MOVES_PER_GROUP) {
            self.begin()?;
        }
        Ok(self.0.last_mut().ok_or(Error::Invalid)?.push(extent)?)
    }

    fn write_raw<B: Blocks>(
        &mut self,
        logs: &mut Logs<B>,
        (ino, start): (Ino, u64),
        bytes: &[u8],
    ) -> Result<()> {
        let mut done = 0;
        while done < bytes.len() {
            let extent = logs.add_raw(Head::Cold, ino, start + done as u64, &bytes[done..])?;
            done += extent.bytes() as usize;
            self.push(extent)?;
        }
        Ok(())
    }
}

pub(super) struct Mover<'a, B> {
    writer: &'a mut Writer<B>,
    /// Bytes that are read and not yet written, and their place.
    run: Vec<u8>,
    start: (Ino, u64),
    groups: Groups,
}

impl<'a, B: Blocks> Mover<'a, B> {
    pub(super) fn new(writer: &'a mut Writer<B>) -> Self {
        Self { writer, run: Vec::new(), start: (Ino(0), 0), groups: Groups::default() }
    }

    /// Copies one raw extent, or all those that show one unit.
    pub(super) fn copy(&mut self, shared: &[Extent]) -> Result<()> {
        match shared[0].payload {
            Payload::Packed { .. } => self.copy_unit(shared),
            _ => self.copy_raw(&shared[0]).and_then(|()| self.list_unit_of(&shared[0])),
        }
    }

    /// Returns the groups of extents that are to replace those that were copied.
    pub(super) fn finish(mut self) -> Result<Vec<Vec<Extent>>> {
        self.write_run().map(|()| self.groups.0)
    }

    fn copy_raw(&mut self, extent: &Extent) -> Result<()> {
        if self.read_into_run(extent)? {
            return Ok(());
        }
        for part in chunks(extent.range.clone()).filter_map(|chunk| extent.within(&chunk)) {
            if !self.read_into_run(&part)? {
                self.lose(&part)?;
            }
        }
        Ok(())
    }

    /// Lists the unit again if `piece` is one. Only repair reads that, to learn whose bytes these
    /// are, so a unit that is not found near its piece is no error.
    fn list_unit_of(&mut self, piece: &Extent) -> Result<()> {
        let Some(ino) = piece.ino.spilled_from() else { return Ok(()) };
        let (at, reach, mut found) = (piece.range.start, u64::from(MAX_UNIT), None);
        _ = self.items(|items| {
            items.extents(ino, &(at.saturating_sub(2 * reach)..at + reach), &mut |extent| {
                found = extent.spilled().filter(|it| it.contains(&at)).map(|_| extent);
                Ok(found.is_none())
            })
        });
        found.map_or(Ok(()), |extent| self.list_unit(&extent))
    }

    /// One entry lists a whole unit, so that it is sure to fit in the unit's block.
    fn list_unit(&mut self, extent: &Extent) -> Result<()> {
        let Payload::Packed { unit, .. } = &extent.payload else { return Err(Error::Invalid) };
        self.writer.logs.add_extent(Head::Cold, &Extent { range: unit.clone(), ..extent.clone() })
    }

    fn items<T>(&self, read: impl FnOnce(&dyn Items) -> T) -> T {
        read(&Snapshot { media: &self.writer.media, tree: &self.writer.tree })
    }

    /// Says whether the extent was readable.
    fn read_into_run(&mut self, extent: &Extent) -> Result<bool> {
        let (ino, start) = self.start;
        let follows = (ino, start + self.run.len() as u64) == (extent.ino, extent.range.start);
        if !follows || self.run.len() as u64 + extent.bytes() > MAX_RAW.into() {
            self.write_run()?;
            self.start = (extent.ino, extent.range.start);
        }
        let (run, start, before) = (&mut self.run, self.start.1, extent.range.start);
        run.resize((extent.range.end - start) as usize, 0)?;
        let read = self.writer.media.read_extent(extent, &[], &mut |offset, bytes| {
            run[(offset - start) as usize..][..bytes.len()].copy_from_slice(bytes);
        });
        if read == Err(Error::Unreadable) {
            run.truncate((before - start) as usize);
            return Ok(false);
        }
        read.map(|()| true)
    }

    fn write_run(&mut self) -> Result<()> {
        self.groups.write_raw(&mut self.writer.logs, self.start, &self.run)?;
        self.run.clear();
        Ok(())
    }

    fn copy_unit(&mut self, shared: &[Extent]) -> Result<()> {
        let Extent { ino, ref payload, stamp, .. } = shared[0];
        let Payload::Packed { home: Home::Block(at), size, ref unit, algorithm } = *payload else {
            return Err(Error::Invalid);
        };
        let (media, logs) = (&self.writer.media, &mut self.writer.logs);
        let mut sealed = Vec::filled(size as usize, 0)?;
        let packed = match media.space.read(at, &mut sealed) {
            Err(Error::Unreadable) => None,
            read => read.map(|()| media.data_seed(ino, unit.start, stamp).open(&sealed))?,
        };
        let Some(packed) = packed else {
            return shared.iter().try_for_each(|extent| self.lose(extent));
        };
        let room = logs.room(Head::Cold, ino, unit.start, size.min(LEAST_PIECE))?;
        let (home, stamp) = if room >= size {
            let at = logs.add_sealed(Head::Cold, ino, unit.start, packed)?;
            (Home::Block(at), logs.get(Head::Cold).stamp())
        } else {
            (Home::Spill(self.spill(ino, unit.start, &sealed)?), stamp)
        };
        let payload = Payload::Packed { home, size, unit: unit.clone(), algorithm };
        let moved = |range| Extent { ino, range, payload: payload.clone(), stamp };
        self.list_unit(&moved(unit.clone()))?;
        shared.iter().try_for_each(|extent| self.groups.push(moved(extent.range.clone())))
    }

    /// Writes a unit in pieces, and says where they start in the spill.
    fn spill(&mut self, ino: Ino, unit_start: u64, sealed: &[u8]) -> Result<u64> {
        let (spill, len) = (ino.spill(), sealed.len() as u64);
        // The index does not have the pieces of this collection yet.
        let written = self.groups.0.iter().flat_map(|it| it.iter()).filter(|it| it.ino == spill);
        let mut start = written.map(|it| it.range.end).fold(unit_start % SPILL_OFFSETS, u64::max);
        while let Some(taken) = self.items(|it| it.first_extent(spill, &(start..start + len)))? {
            start = taken.range.end;
        }
        if start + len > MAX_SIZE {
            return Err(Error::Corrupt("pieces out of place", Place::Inode(ino)));
        }
        // Only an extent that shows the pieces can free them, so the first must be in their group.
        self.groups.begin()?;
        self.groups.write_raw(&mut self.writer.logs, (spill, start), sealed).map(|()| start)
    }

    fn lose(&mut self, extent: &Extent) -> Result<()> {
        let (Extent { ino, range, .. }, blocks) = (extent, self.writer.media.blocks());
        match ino.spilled_from() {
            Some(ino) => blocks.log(format_args!("inode {ino} has lost a compressed unit")),
            None => blocks.log(format_args!("inode {ino} has lost bytes {range:?}")),
        }
        self.groups.push(Extent { payload: Payload::Lost, stamp: 0, ..extent.clone() })
    }
}
