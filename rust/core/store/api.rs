// SPDX-License-Identifier: GPL-2.0

//! What the store offers to the file system above it.

use crate::error::{Error, Place, Result};
use crate::format::{Extent, Key, Kind, OwnSecret};
use crate::platform::Vec;
use crate::units::Ino;
use core::ops::{Range, RangeInclusive};

/// Receives an item's key and value, and says whether the scan goes on.
pub type Visit<'a> = dyn FnMut(Key, &[u8]) -> Result<bool> + 'a;

/// Receives file content: an offset and the bytes there. It must not call the file system.
pub type Sink<'a> = dyn FnMut(u64, &[u8]) + 'a;

/// One consistent state of the items.
pub trait Items {
    /// Shows `visit` the items in a range of keys, in order.
    fn scan(&self, keys: RangeInclusive<Key>, visit: &mut Visit<'_>) -> Result<()>;

    /// Gives `sink` the bytes of one of its extents, or of a part of one, in rising order.
    fn read(&self, extent: &Extent, sink: &mut Sink<'_>) -> Result<()>;
}

impl dyn Items + '_ {
    /// The first item in a range for which `pick` returns something.
    pub fn find<T>(
        &self,
        keys: RangeInclusive<Key>,
        mut pick: impl FnMut(Key, &[u8]) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let mut found = None;
        self.scan(keys, &mut |key, value| {
            found = pick(key, value)?;
            Ok(found.is_none())
        })?;
        Ok(found)
    }

    /// Shows `visit` a file's extents that overlap `range`, whole, until it returns false.
    pub fn extents(
        &self,
        ino: Ino,
        range: &Range<u64>,
        visit: &mut dyn FnMut(Extent) -> Result<bool>,
    ) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let mut last_end = 0;
        self.scan(Key::span(ino, Kind::Data, range.start + 1..=u64::MAX), &mut |key, value| {
            let extent = decode_extent(key, value)?;
            if extent.range.start < core::mem::replace(&mut last_end, extent.range.end) {
                return Err(Error::Corrupt("extents that overlap", Place::Inode(ino)));
            }
            let more = extent.range.end < range.end;
            Ok(extent.range.start < range.end && visit(extent)? && more)
        })
    }

    /// The first extent of a file that overlaps `range`.
    pub fn first_extent(&self, ino: Ino, range: &Range<u64>) -> Result<Option<Extent>> {
        let mut first = None;
        self.extents(ino, range, &mut |extent| Ok(first.replace(extent).is_some()))?;
        Ok(first)
    }

    /// The fragments of an extent's compressed cluster. A cluster in one piece has none.
    pub fn fragments(&self, extent: &Extent) -> Result<Vec<Extent>> {
        let mut fragments = Vec::new();
        if let Some(overflow_range) = extent.overflow_range() {
            self.extents(extent.ino.overflow(), &overflow_range, &mut |fragment| {
                fragment
                    .within(&overflow_range)
                    .map_or(Ok(()), |fragment| fragments.push(fragment))?;
                Ok(true)
            })?;
        }
        Ok(fragments)
    }
}

/// The extent in an item.
pub fn decode_extent(key: Key, value: &[u8]) -> Result<Extent> {
    Extent::decode(key, value).ok_or(Error::Corrupt("a malformed extent", Place::Inode(key.object)))
}

/// Changes a transaction by what it finds in a snapshot.
pub type SnapshotEdit<'a> = dyn FnMut(&dyn Items, &mut dyn Transaction) -> Result<()> + 'a;

/// Changes that will be durable together or not at all. After an error it must be given up.
pub trait Transaction {
    /// The items with the changes so far.
    fn items(&self) -> &dyn Items;

    /// Gives `edit` the items as they are now, which its changes do not reach.
    fn with_snapshot(&mut self, edit: &mut SnapshotEdit<'_>) -> Result<()>;

    /// An inode number that was never used. It counts as used once its inode is put.
    fn unused_ino(&self) -> Result<Ino>;

    /// Uses up a new number for an object that is no inode.
    fn new_object(&mut self) -> Result<Ino>;

    /// Adds or replaces an item that is not an extent.
    fn put(&mut self, key: Key, value: &[u8]) -> Result<()>;

    /// Removes an item that is not an extent.
    fn remove(&mut self, key: Key) -> Result<()>;

    /// Writes to a file, and says how many of the bytes replace extents.
    fn write_data(
        &mut self,
        ino: Ino,
        offset: u64,
        bytes: &[u8],
        compress: Compress,
    ) -> Result<u64>;

    /// Makes a range a reserved extent, and says how many bytes of extents that replaces.
    fn reserve(&mut self, ino: Ino, range: Range<u64>) -> Result<u64>;

    /// Makes a range that is written unreadable.
    fn lose(&mut self, ino: Ino, range: Range<u64>) -> Result<()>;

    /// Makes a range a hole, and says how many bytes of extents that removes.
    fn punch(&mut self, ino: Ino, range: Range<u64>) -> Result<u64>;
}

/// Whether to try to compress.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compress {
    /// As the volume is set.
    Default,
    /// Yes.
    Always,
    /// No.
    Never,
}

/// How far a request may go when space is short, from least to most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    /// File content: up to the end of the free space.
    Content,
    /// New names and attributes: half the slack further, so that a volume that one file has
    /// filled still boots.
    Names,
    /// What frees about as much as it takes, such as a rename: root's reserve, and all the slack
    /// but the eighth that is left for [`Priority::Scratch`].
    Rearrange,
    /// The few temporary files that overlayfs needs to mount and to delete. Growing inodes can take
    /// the room below any floor, so they have none, and are refused only if no block can be freed.
    Scratch,
    /// What frees space, or was promised it: never refused.
    Always,
}

/// The most that a transaction will add, besides a few small items.
#[derive(Clone, Copy, Debug)]
pub struct Needs {
    /// How far it may go when space is short.
    pub priority: Priority,
    /// Bytes of file content.
    pub content: u64,
    /// Bytes of items.
    pub items: u64,
    /// Bytes of reserved extents.
    pub reserved: u64,
    /// How many more places of the index it may change, each far from the others.
    pub places: u64,
}

impl Needs {
    /// A few small items.
    pub const fn small(priority: Priority) -> Self {
        Self { priority, content: 0, items: 0, reserved: 0, places: 0 }
    }
}

/// The volume's space, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// All that files and their metadata can take.
    pub total: u64,
    /// What they do not take yet.
    pub free: u64,
    /// How much incompressible data a user other than root can write.
    pub available: u64,
    /// Inodes in use.
    pub inodes: u64,
    /// About how many more empty files fit.
    pub free_inodes: u64,
}

/// Limits that are normally derived from the chip. Tests set small ones, to make rare events frequent.
#[derive(Clone, Copy, Debug, Default)]
pub struct Limits {
    /// Split index nodes at this many bytes.
    pub node_size: Option<u32>,
    /// Commit when the journal has this many blocks.
    pub journal_blocks: Option<u32>,
    /// Take a transaction that needs more bytes of items than this for a large one.
    pub transaction_bytes: Option<u32>,
    /// Keep at most this many clean nodes in memory.
    pub cached_nodes: Option<u32>,
    /// Gather a file's shares into a map when it has more than this.
    pub loose_shares: Option<u32>,
}

/// A durable store of items and extents. Transactions become durable in order.
pub trait Store: Sync {
    /// Runs `read` on a snapshot. It must not call the store.
    fn view<T>(&self, read: impl FnOnce(&dyn Items) -> Result<T>) -> Result<T>;

    /// Runs `change` as one transaction, which takes effect only if it succeeds.
    fn update<T: Send>(
        &self,
        needs: Needs,
        change: impl FnOnce(&mut dyn Transaction) -> Result<T> + Send,
    ) -> Result<T>;

    /// Like [`Store::update`], for a change whose number of items grows with a file. It runs in
    /// bounded memory. If the items are many, `needs.items` and `needs.places` are only a forecast.
    fn update_many<T: Send>(
        &self,
        needs: Needs,
        change: impl FnOnce(&mut dyn Transaction) -> Result<T> + Send,
    ) -> Result<T> {
        self.update(needs, change)
    }

    /// Makes every transaction so far durable.
    fn sync(&self) -> Result<()>;

    /// Promises space for `bytes` of content, which a later transaction can then use with
    /// [`Priority::Always`].
    fn take_budget(&self, bytes: u32, priority: Priority) -> Result<()>;

    /// Ends a promise of [`Store::take_budget`].
    fn return_budget(&self, bytes: u32);

    /// The volume's space.
    fn usage(&self) -> Usage;

    /// A key for hashing names, known only to those who can read the chip or its image.
    fn secret(&self) -> [u8; 16];

    /// The key that this device has drawn in place of [`Store::secret`], if it has. No name in a
    /// snapshot was hashed with a key that was drawn after the snapshot.
    fn own_secret(&self) -> Option<OwnSecret>;

    /// How many shares a file may have in a range before they are gathered into a map. `None` if
    /// no map may be made.
    fn most_loose_shares(&self) -> Option<u32> {
        None
    }

    /// Bytes in a logical block.
    fn block_bytes(&self) -> u32;
}
