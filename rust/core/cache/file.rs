// SPDX-License-Identifier: GPL-2.0

//! A file in use: the place where its pages live, and what the cache keeps beside them.

use super::page::Page;
use super::pending::{Pending, Writers};
use super::shared_pages::Sharing;
use crate::afs::{Inode, Times};
use crate::error::Result;
use crate::lock_order;
use crate::platform::Mutex;
use crate::units::{Ino, PageNo};
use core::ops::{Deref, Range};
use core::sync::atomic::{AtomicUsize, Ordering::Acquire};

/// This many dirty bytes reach flash as one change, and need not wait for larger flushes.
pub(super) const SMALL_FLUSH: usize = 32 << 10;

/// One file's pages, size and times: in the kernel, its `inode` and `address_space`.
///
/// The store may drop a clean page that is not locked at any time.
pub trait PageStore: Sized {
    /// A locked page.
    type Page<'a>: Page
    where
        Self: 'a;

    /// A counted reference to another file of the volume.
    type FrozenFile: Clone + Deref<Target = CachedFile<Self>>;

    /// Bytes in a page: a power of two, at most 64 KiB.
    const PAGE_SIZE: usize;

    /// The size that users see.
    fn size(&self) -> u64;

    /// Sets the size that users see.
    fn set_size(&self, size: u64);

    /// The times that users see. The store's owner keeps them current.
    fn times(&self) -> Times;

    /// The one file in use with this number, which is that of a frozen object.
    fn frozen(&self, ino: Ino) -> Result<Self::FrozenFile>;

    /// Whether a page is there, without waiting for it.
    fn has(&self, number: PageNo) -> bool;

    /// Locks a page, if it is there.
    fn find(&self, number: PageNo) -> Option<Self::Page<'_>>;

    /// Locks a page, adding it if it is not there.
    fn find_or_add(&self, number: PageNo) -> Result<Self::Page<'_>>;

    /// Locks the lowest dirty page at or after `from`.
    fn find_dirty(&self, from: PageNo) -> Option<Self::Page<'_>>;

    /// Drops the pages inside a range of bytes, and zeroes its part of those at the edges. An end
    /// of `u64::MAX` means a truncation, which also takes private copies out of mappings.
    fn discard(&self, range: Range<u64>);

    /// Drops the pages of a range of bytes that are clean and not in use.
    fn drop_clean(&self, range: Range<u64>);

    /// Whether the file has a mapping.
    fn is_mapped(&self) -> bool;

    /// Tells the administrator, and whoever syncs the file, that bytes were damaged in memory.
    fn report_lost(&self, range: Range<u64>);

    /// Tells the administrator that bytes were damaged in memory, and restored from their copy.
    fn report_restored(&self, range: Range<u64>);

    /// Asks for a [`Cache::write_back`](super::Cache) some time soon, even with no page dirty.
    fn request_write_back(&self);

    /// Called after each page of a write with no lock held: may wait for write-back, or fail with
    /// `Error::Interrupted`.
    fn throttle(&self) -> Result<()>;

    /// Has [`Cache::write_back_all`](super::Cache) called for every file of the volume, and waits
    /// for it: to free slots, or to turn budgets, which assume the worst, into real figures.
    /// Called with none of the Cache's locks held.
    fn write_back_volume(&self);

    /// The same with [`Cache::flush_large_truncation`](super::Cache).
    fn flush_large_truncations(&self);
}

/// An inode in use. There must be at most one for each inode.
pub struct CachedFile<S: PageStore> {
    pub(super) ino: Ino,
    pub(super) store: S,
    pub(super) pending: Mutex<Pending>,
    /// The smallest size the file was truncated to since that was last flushed. Changed under the change lock.
    pub(super) truncation: Mutex<Option<u64>>,
    /// Pages that have a span, and so a budget. Changed under the change lock.
    pub(super) budgets: AtomicUsize,
    pub(super) writers: Writers,
    pub(super) sharing: Sharing<S::FrozenFile>,
}

impl<S: PageStore> CachedFile<S> {
    /// Starts to use a stored inode. `store` must have that inode's size and no pages.
    pub fn new(inode: &Inode, store: S) -> Result<Self> {
        let pending = Pending {
            lower_size: inode.size,
            slot: None,
            slotless: 0,
            pages: Default::default(),
            rewrite: None,
            name: None,
        };
        Ok(Self {
            ino: inode.ino,
            store,
            pending: Mutex::new(lock_order::PENDING, pending)?,
            truncation: Mutex::new(lock_order::TRUNCATION, None)?,
            budgets: AtomicUsize::new(0),
            writers: Writers::default(),
            sharing: Sharing::new(inode)?,
        })
    }

    /// The inode's number.
    pub fn ino(&self) -> Ino {
        self.ino
    }

    /// Where its pages are.
    pub fn store(&self) -> &S {
        &self.store
    }

    pub(super) fn holds_back_little(&self) -> bool {
        self.budgets.load(Acquire) <= SMALL_FLUSH.div_ceil(S::PAGE_SIZE)
    }
}
