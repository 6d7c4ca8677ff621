// SPDX-License-Identifier: GPL-2.0

//! The parts of the store put together, and the controls of a mounted one.

use super::api::Limits;
use super::log::{BlockKind, SavedJournal, TailCopy, TailKeeper, WarmTail};
use super::policy::Dimensions;
use super::read::Reader;
use super::recover::{recover, Recovered};
use super::state::Published;
use super::status::{Health, Status};
use super::write::{Inspection, Life, Writer};
use crate::ebm::{BlockWrite, Upkeep};
use crate::error::{Error, Result};
use crate::format::rescue::Tail;
use crate::format::{Features, Superblock};
use crate::lock_order;
use crate::panic_safe::Damaged;
use crate::platform::{Algorithm, Boxed, Mutex, Shared, SpareStack};
use crate::units::Leb;
use crate::warm::Area;

/// A journalled [`Store`](super::Store) on the logical blocks `B`.
pub struct Journal<B> {
    pub(super) reader: Shared<Reader<B>>,
    pub(super) published: Shared<Published>,
    pub(super) status: Status,
    pub(super) limits: Limits,
    pub(super) dimensions: Dimensions,
    tail: Shared<TailCopy>,
    area: Option<Shared<Area>>,
    writer: Mutex<Writer<B>>,
    /// The writer's.
    stack: SpareStack,
}

/// What safe sync needs of a store: the end of the journal, as far as it is only in memory.
pub trait JournalTail {
    /// Starts or stops keeping a copy of the tail: in the region if the volume has an area there,
    /// and otherwise in panic-safe memory. Stopping wipes the area.
    fn keep_tail(&self, wanted: bool) -> Result<()>;

    /// Whether the copy in panic-safe memory is being kept. It takes no lock.
    fn keeps_tail(&self) -> bool;

    /// Reads the copy into `room`, which has the size of two pages. It takes no lock.
    fn tail<'a>(&self, room: &'a mut [u8]) -> core::result::Result<Option<Tail<'a>>, Damaged>;

    /// Makes every transaction so far durable, even if the last page is then lost.
    fn sync_with_backup(&self) -> Result<()>;
}

impl<B: BlockWrite> Journal<B> {
    /// An empty, writable store on blocks of which none is mapped. It lasts once it is committed.
    pub fn create(blocks: B, limits: Limits) -> Result<Self> {
        let reader = Reader::new(blocks)?;
        let empty = Recovered::empty(&reader, Self::prepare(&reader, &limits))?;
        let journal = Self::open(reader, limits, empty, None)?;
        journal.with_writer(Writer::start_empty);
        Ok(journal)
    }

    /// Finds the store and replays its journal. It writes nothing.
    pub fn mount(blocks: B, limits: Limits) -> Result<Self> {
        let nothing = SavedJournal::default();
        Self::mount_with(Reader::new(blocks)?, limits, &nothing, None).map(|(journal, _)| journal)
    }

    /// Like [`Journal::mount`], with what safe sync has saved and the volume's area in the region.
    /// Also says whether what was saved continues the journal, with nothing missing of either.
    pub(crate) fn mount_with(
        reader: Shared<Reader<B>>,
        limits: Limits,
        saved: &SavedJournal<'_>,
        area: Option<Shared<Area>>,
    ) -> Result<(Self, bool)> {
        let node_size = Self::prepare(&reader, &limits);
        let mut found = Recovered::empty(&reader, node_size)?;
        let is_continued = recover(&reader, node_size, saved, &mut found)?;
        Ok((Self::open(reader, limits, found, area)?, is_continued))
    }

    /// Gives a reader its limits, and returns the size at which index nodes are split.
    pub(crate) fn prepare(reader: &Reader<B>, limits: &Limits) -> u32 {
        if let Some(count) = limits.cached_nodes {
            reader.with_cache(|cache| cache.set_capacity(count as usize));
        }
        Dimensions::new(reader.blocks().superblock(), limits).node_size()
    }

    /// The store that goes on from a state. It writes nothing.
    #[inline(never)]
    pub(crate) fn open(
        reader: Shared<Reader<B>>,
        limits: Limits,
        from: Recovered,
        area: Option<Shared<Area>>,
    ) -> Result<Self> {
        let superblock = reader.blocks().superblock();
        let dimensions = Dimensions::new(superblock, &limits);
        let is_for_panic = superblock.rescue_blocks > 0 && area.is_none();
        let room = if is_for_panic { reader.layout().page_size as usize } else { 0 };
        let tail = Shared::new(TailCopy::new(room)?)?;
        let keeper = match area.clone() {
            Some(area) => TailKeeper::Warm(Boxed::new(WarmTail::new(area, from.adopted))?),
            None => TailKeeper::ForPanic(tail.clone()),
        };
        let published = Shared::new(Published::new(&from.state)?)?;
        let status = Status::new(dimensions.slack())?;
        let writer = Writer::new(reader.clone(), published.clone(), keeper, dimensions, from)?;
        status.update(&writer);
        let writer = Mutex::new(lock_order::WRITER, writer)?;
        let stack = SpareStack::new()?;
        Ok(Self { reader, published, status, limits, dimensions, tail, area, writer, stack })
    }

    /// The layer below.
    pub fn blocks(&self) -> &B {
        self.reader.blocks()
    }

    /// The volume's area in the region, if it has one.
    pub fn area(&self) -> Option<&Shared<Area>> {
        self.area.as_ref()
    }

    /// What reads its records, nodes and extents, and caches them.
    pub fn reader(&self) -> &Reader<B> {
        &self.reader
    }

    /// Sets how data is compressed by default.
    pub fn set_compression(&self, compression: Option<Algorithm>) {
        self.writer.lock().set_compression(compression);
    }

    /// Sets how many bytes only root may use.
    pub fn set_root_reserve(&self, bytes: u64) {
        self.status.set_root_reserve(bytes);
    }

    /// Makes what the replay found stable, and allows changes. Says whether this is the first time.
    pub fn start_writing(&self) -> Result<bool> {
        self.with_writer(Writer::start)
    }

    /// Makes all durable and the next mount quick, and allows no more changes.
    pub fn stop_writing(&self) -> Result<()> {
        self.with_writer(Writer::stop)
    }

    /// Fails all that follows with [`Error::Device`]. What was not synced is lost.
    pub fn shut_down(&self) {
        let mut writer = self.writer.lock();
        self.tail.set_wanted(false);
        writer.shut_down();
        self.status.update(&writer);
    }

    /// Gives the volume features, durably.
    pub fn add_features(&self, features: Features) -> Result<()> {
        self.when_writable(|writer| writer.add_features(features))
    }

    /// Commits now.
    pub fn commit(&self) -> Result<()> {
        self.when_writable(Writer::commit)
    }

    /// Frees one block, and says whether there was any to gain from.
    pub fn collect(&self) -> Result<bool> {
        self.when_writable(Writer::collect_best)
    }

    /// Moves what is live out of one data block, if there is room to.
    pub(crate) fn collect_block(&self, leb: Leb) -> Result<()> {
        self.when_writable(|writer| writer.collect_block(leb))
    }

    /// Whether all would fit in a volume of another size, which has this capacity.
    pub(crate) fn would_fit(&self, to: &Superblock, capacity: u32) -> bool {
        self.writer.lock().would_fit(to, capacity)
    }

    /// Moves all into the blocks that such a volume has.
    pub(crate) fn vacate(&self, to: &Superblock, capacity: u32) -> Result<()> {
        self.when_writable(|writer| writer.vacate(to, capacity))
    }

    /// Refuses unless it takes changes.
    pub fn check_writable(&self) -> Result<()> {
        self.status.life().check_writable()
    }

    /// Why writing had to stop, if it had to.
    pub fn failure(&self) -> Option<Error> {
        self.status.life().failure()
    }

    /// Whether a part of the journal is missing, so that the volume shows an earlier state.
    pub fn is_incomplete(&self) -> bool {
        self.status.life() == Life::Incomplete
    }

    /// How the volume is doing.
    pub fn health(&self) -> Health {
        self.status.health(self.blocks())
    }

    /// What a block holds, and how many bytes of that are live.
    pub fn block_use(&self, leb: Leb) -> (BlockKind, u32) {
        self.inspect(|it| (it.accounts.usage.kind(leb), it.accounts.usage.used(leb).live))
    }

    /// Shows `look` the index and the accounts, while nothing changes them.
    pub(crate) fn inspect<T>(&self, look: impl FnOnce(&Inspection<'_, B>) -> T) -> T {
        look(&self.writer.lock().inspect())
    }

    pub(super) fn when_writable<T: Send>(
        &self,
        work: impl FnOnce(&mut Writer<B>) -> Result<T> + Send,
    ) -> Result<T> {
        self.with_writer(|writer| writer.life().check_writable().and_then(|()| work(writer)))
    }

    pub(super) fn with_writer<T: Send>(&self, work: impl FnOnce(&mut Writer<B>) -> T + Send) -> T {
        let writer = &mut *self.writer.lock();
        let result = self.stack.run(|| work(writer));
        if let Some(error) = self.status.update(writer) {
            // The Cache is about to drop what it cannot write, and the next mount may be able to.
            self.area.as_ref().inspect(|area| area.freeze());
            self.blocks().log(format_args!("the volume is now read-only: {error}"));
        }
        result
    }
}

impl<B: Upkeep> Journal<B> {
    /// Does one step of what is best done while nobody waits, and says whether there was any.
    pub fn background_step(&self) -> Result<bool> {
        self.with_writer(Writer::background_step)
    }
}

impl<B: BlockWrite> JournalTail for Journal<B> {
    fn keep_tail(&self, wanted: bool) -> Result<()> {
        self.with_writer(|writer| {
            if wanted && self.area.is_some() {
                return writer.life().check_writable().and_then(|()| writer.open_area());
            }
            writer.sync()?;
            writer.close_area();
            self.tail.set_wanted(wanted);
            Ok(())
        })
    }

    fn keeps_tail(&self) -> bool {
        self.tail.is_wanted()
    }

    fn tail<'a>(&self, room: &'a mut [u8]) -> core::result::Result<Option<Tail<'a>>, Damaged> {
        self.tail.get(room)
    }

    fn sync_with_backup(&self) -> Result<()> {
        self.when_writable(Writer::sync_with_backup)
    }
}
