// SPDX-License-Identifier: GPL-2.0

//! The cache's own state, and filling and cleaning pages.

use super::file::{CachedFile, PageStore};
use super::fsync::Syncs;
use super::held_names::HeldNames;
use super::page::Page;
use super::pending::Pending;
use super::registry::Registry;
use crate::afs::{Afs, Sink, BATCH_BYTES};
use crate::error::Result;
use crate::lock_order;
use crate::platform::{Mutex, Vec};
use crate::units::{Ino, PageNo};
use core::marker::PhantomData;
use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::Release};

/// The Cache above the file system `A`, with pages in stores of type `S`.
pub struct Cache<A, S> {
    pub(super) lower: A,
    /// Allocated once, since write-back is how the kernel frees memory.
    pub(super) batch: Mutex<Vec<u8>>,
    pub(super) registry: Registry,
    pub(super) syncs: Syncs,
    pub(super) held_names: HeldNames,
    /// How many truncations were made, and how many of them `df` is known to show.
    pub(super) truncations: AtomicUsize,
    pub(super) truncations_shown: AtomicUsize,
    store: PhantomData<fn(S)>,
}

impl<A: Afs<File = Ino>, S: PageStore> Cache<A, S> {
    pub(super) const PAGE: u64 = S::PAGE_SIZE as u64;

    /// Puts a Cache above `lower`. `registry` is for pages of its size.
    pub fn new(lower: A, registry: Registry) -> Result<Self> {
        let batch = Mutex::new(lock_order::BATCH, Vec::filled(BATCH_BYTES, 0)?)?;
        Ok(Self {
            lower,
            batch,
            registry,
            syncs: Syncs::new()?,
            held_names: HeldNames::new()?,
            truncations: 0.into(),
            truncations_shown: 0.into(),
            store: PhantomData,
        })
    }

    /// The layer below.
    pub fn lower(&self) -> &A {
        &self.lower
    }

    /// What it holds back.
    pub fn registry(&self) -> &Registry {
        &self.registry
    }

    /// Gives `sink` the content for pages that are locked and not filled. What it skips is zero.
    pub fn fill(&self, file: &CachedFile<S>, range: Range<u64>, sink: &mut Sink<'_>) -> Result<()> {
        // The truncation is read first: a flush clears it only once the lower layer has made it.
        let truncation = file.truncation.lock().unwrap_or(u64::MAX);
        let end = range.end.min(truncation).min(file.store.size());
        if range.start >= end {
            return Ok(());
        }
        self.lower.read_plain(&file.ino, &file.sharing.is_plain, range.start..end, sink)
    }

    /// Stops using a file: drops what was not flushed, and gives back its budgets.
    pub fn forget(&self, file: &CachedFile<S>) {
        let mut pending = file.pending.lock();
        self.unregister(&mut pending);
        file.forget_rewrite(&mut pending);
        self.forget_name(file, &mut pending);
        self.drop_dirty_pages(file, &mut pending, 0);
        *file.truncation.lock() = None;
    }

    /// Locks a page, with the file's content in it.
    pub fn filled_page<'a>(&self, file: &'a CachedFile<S>, number: PageNo) -> Result<S::Page<'a>> {
        let mut page = file.store.find_or_add(number)?;
        if !page.is_filled() {
            self.fill_page(file, &mut page, 0)?;
        }
        Ok(page)
    }

    /// Fills a page from byte `from` on.
    pub(super) fn fill_page(
        &self,
        file: &CachedFile<S>,
        page: &mut S::Page<'_>,
        from: usize,
    ) -> Result<()> {
        let base = Self::start_of(page.number());
        page.zero(from..S::PAGE_SIZE);
        self.fill(file, base + from as u64..base + Self::PAGE, &mut |offset, bytes| {
            page.copy_in((offset - base) as usize, bytes);
        })?;
        page.set_filled();
        Ok(())
    }

    /// Makes a page clean, and gives back its budget if it has one.
    pub(super) fn clean(
        &self,
        file: &CachedFile<S>,
        pending: &mut Pending,
        page: &mut S::Page<'_>,
    ) {
        if let Some(span) = page.span() {
            let left = file.budgets.fetch_sub(1, Release).saturating_sub(1);
            // A wild write can make a page seem to have a slot, or none.
            pending.slotless =
                pending.slotless.saturating_sub(span.slot.is_none().into()).min(left);
            pending.pages = pending.pages.toggle(Self::start_of(page.number()));
            self.update_slot(file, pending, None);
            span.slot.inspect(|slot| self.registry.release(*slot));
            self.lower.return_budget(S::PAGE_SIZE as u32);
        }
        page.set_clean();
    }

    pub(super) fn start_of(number: PageNo) -> u64 {
        number.0 * Self::PAGE
    }

    /// The page that holds a byte, and the byte's offset in it.
    pub(super) fn locate(offset: u64) -> (PageNo, usize) {
        (PageNo(offset / Self::PAGE), (offset % Self::PAGE) as usize)
    }
}
