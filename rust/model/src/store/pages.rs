// SPDX-License-Identifier: GPL-2.0

//! One file's pages in a map, with a lock for each.

use super::memory::Mirror;
use super::{File, Owner};
use glintfs_core::afs::{Inode, Times};
use glintfs_core::cache::{Page, PageStore, Span};
use glintfs_core::panic_safe::word_of;
use glintfs_core::units::{Ino, PageNo};
use glintfs_core::{platform, Error, Result};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::{PoisonError, Weak};

#[cfg(feature = "shuttle")]
use shuttle::sync::{Condvar, Mutex, MutexGuard};
#[cfg(not(feature = "shuttle"))]
use std::sync::{Condvar, Mutex, MutexGuard};

/// What a new page holds, so that one which is used unfilled shows.
const JUNK: u8 = 0xdb;

#[derive(Default)]
struct Frame {
    bytes: platform::Vec<u8>,
    filled: bool,
    span: Option<Span>,
    writable: bool,
    pinned: bool,
    address: Option<(u64, Mirror)>,
}

struct State {
    /// A page is locked by taking its frame out.
    frames: BTreeMap<PageNo, Option<Frame>>,
    dirty: BTreeSet<PageNo>,
    waiters: usize,
    size: u64,
    times: Times,
    wants_write_back: bool,
    lost: Vec<Range<u64>>,
}

/// The host's [`PageStore`], with pages of `PAGE` bytes.
pub struct MemoryStore<const PAGE: usize> {
    state: Mutex<State>,
    unlocked: Condvar,
    volume: Weak<dyn Owner<PAGE>>,
}

/// A locked page of a [`MemoryStore`].
pub struct MemoryPage<'a, const PAGE: usize> {
    store: &'a MemoryStore<PAGE>,
    number: PageNo,
    frame: Frame,
    /// It leaves the store when it is unlocked.
    discarded: bool,
}

impl<const PAGE: usize> MemoryStore<PAGE> {
    /// A store with no pages, for an inode of `volume`.
    pub fn new(inode: &Inode, volume: Weak<dyn Owner<PAGE>>) -> Self {
        let state = State {
            frames: BTreeMap::new(),
            dirty: BTreeSet::new(),
            waiters: 0,
            size: inode.size,
            times: inode.times,
            wants_write_back: false,
            lost: Vec::new(),
        };
        Self { state: Mutex::new(state), unlocked: Condvar::new(), volume }
    }

    /// Sets the times that users see.
    pub fn set_times(&self, times: Times) {
        self.state().times = times;
    }

    /// Drops every page that is clean and not locked, as reclaim may.
    pub fn drop_clean_pages(&self) {
        self.drop_clean(0..u64::MAX);
    }

    /// How many pages it has.
    pub fn pages(&self) -> usize {
        self.state().frames.len()
    }

    /// How many pages are dirty.
    pub fn dirty_pages(&self) -> usize {
        self.state().dirty.len()
    }

    /// Whether a page is there and locked.
    pub fn is_locked(&self, number: PageNo) -> bool {
        matches!(self.state().frames.get(&number), Some(None))
    }

    /// The bytes that were reported as damaged in memory.
    pub fn lost(&self) -> Vec<Range<u64>> {
        self.state().lost.clone()
    }

    /// Whether a page was dirtied or a write-back asked for since the last call.
    pub fn take_write_back_request(&self) -> bool {
        std::mem::take(&mut self.state().wants_write_back)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Locks the page that `choose` names, asking again after each wait. Without one, it returns
    /// the state, still locked.
    fn lock(
        &self,
        choose: impl Fn(&State) -> Option<PageNo>,
    ) -> std::result::Result<MemoryPage<'_, PAGE>, MutexGuard<'_, State>> {
        let mut state = self.state();
        loop {
            let Some(number) = choose(&state) else { return Err(state) };
            let Some(slot) = state.frames.get_mut(&number) else { return Err(state) };
            if let Some(frame) = slot.take() {
                return Ok(MemoryPage { store: self, number, frame, discarded: false });
            }
            state.waiters += 1;
            state = self.unlocked.wait(state).unwrap_or_else(PoisonError::into_inner);
            state.waiters -= 1;
        }
    }
}

impl<const PAGE: usize> PageStore for MemoryStore<PAGE> {
    type Page<'a> = MemoryPage<'a, PAGE>;

    type FrozenFile = File<PAGE>;

    const PAGE_SIZE: usize = PAGE;

    fn size(&self) -> u64 {
        self.state().size
    }

    fn set_size(&self, size: u64) {
        self.state().size = size;
    }

    fn times(&self) -> Times {
        self.state().times
    }

    fn frozen(&self, ino: Ino) -> Result<File<PAGE>> {
        self.volume.upgrade().ok_or(Error::Device)?.file(ino)
    }

    fn has(&self, number: PageNo) -> bool {
        self.state().frames.contains_key(&number)
    }

    fn find(&self, number: PageNo) -> Option<Self::Page<'_>> {
        self.lock(|_| Some(number)).ok()
    }

    fn find_or_add(&self, number: PageNo) -> Result<Self::Page<'_>> {
        self.lock(|_| Some(number)).or_else(|mut state| {
            let frame = Frame { bytes: platform::Vec::filled(PAGE, JUNK)?, ..Frame::default() };
            state.frames.insert(number, None);
            Ok(MemoryPage { store: self, number, frame, discarded: false })
        })
    }

    fn find_dirty(&self, from: PageNo) -> Option<Self::Page<'_>> {
        self.lock(|state| state.dirty.range(from..).next().copied()).ok()
    }

    fn discard(&self, range: Range<u64>) {
        let mut from = PageNo(range.start / PAGE as u64);
        let inside = |number: &PageNo| number.0 * (PAGE as u64) < range.end;
        let next = |state: &State, from| state.frames.range(from..).next().map(|(at, _)| *at);
        while let Ok(mut page) = self.lock(|state| next(state, from).filter(inside)) {
            from = PageNo(page.number.0 + 1);
            let base = page.number.0 * PAGE as u64;
            let start = range.start.saturating_sub(base) as usize;
            let end = (range.end - base).min(PAGE as u64) as usize;
            page.zero(start..end);
            page.discarded = end - start == PAGE;
            let leaks = page.discarded && page.frame.span.is_some();
            assert!(!leaks, "page {} is discarded with its budget", page.number);
        }
    }

    fn drop_clean(&self, range: Range<u64>) {
        let State { frames, dirty, .. } = &mut *self.state();
        frames.retain(|number, slot| {
            let in_use = dirty.contains(number) || slot.as_ref().is_none_or(|frame| frame.pinned);
            in_use || !range.contains(&(number.0 * PAGE as u64))
        });
    }

    fn is_mapped(&self) -> bool {
        self.state().frames.values().flatten().any(|frame| frame.writable)
    }

    fn report_lost(&self, range: Range<u64>) {
        self.state().lost.push(range);
    }

    fn report_restored(&self, _range: Range<u64>) {}

    fn request_write_back(&self) {
        self.state().wants_write_back = true;
    }

    fn throttle(&self) -> Result<()> {
        Ok(())
    }

    fn write_back_volume(&self) {
        self.volume.upgrade().inspect(|volume| volume.make_space());
    }

    fn flush_large_truncations(&self) {
        self.volume.upgrade().inspect(|volume| volume.flush_large_truncations());
    }
}

impl<const PAGE: usize> MemoryPage<'_, PAGE> {
    /// Whether a mapping can store into it without a fault.
    pub fn is_writable(&self) -> bool {
        self.frame.writable
    }

    /// Lets mappings store into it until it is write-protected.
    pub fn make_writable(&mut self) {
        self.frame.writable = true;
    }

    /// Pins it, as direct I/O into a mapping does. It stays in the store until [`Self::unpin`].
    pub fn pin(&mut self) {
        self.frame.pinned = true;
    }

    /// Ends that, and makes it dirty with no span.
    pub fn unpin(&mut self) {
        self.frame.pinned = false;
        let mut state = self.store.state();
        state.dirty.insert(self.number);
        state.wants_write_back = true;
    }

    fn update_mirror(&self, range: Range<usize>) {
        if let Some((_, mirror)) = &self.frame.address {
            mirror.bytes()[range.clone()].copy_from_slice(&self.frame.bytes[range]);
        }
    }
}

impl<const PAGE: usize> Page for MemoryPage<'_, PAGE> {
    fn number(&self) -> PageNo {
        self.number
    }

    fn is_filled(&self) -> bool {
        self.frame.filled
    }

    fn set_filled(&mut self) {
        self.frame.filled = true;
    }

    fn read(&self, offset: usize, bytes: &mut [u8]) {
        bytes.copy_from_slice(&self.frame.bytes[offset..][..bytes.len()]);
    }

    fn words(&self, range: Range<usize>) -> impl Iterator<Item = u64> {
        range.map(|index| word_of(&self.frame.bytes, index))
    }

    fn address(&mut self) -> u64 {
        let (volume, Frame { bytes, address, .. }) = (&self.store.volume, &mut self.frame);
        let add = || volume.upgrade().expect("the volume outlives its pages").memory().add(bytes);
        address.get_or_insert_with(add).0
    }

    fn is_pinned(&self) -> bool {
        self.frame.pinned
    }

    fn is_dirty(&self) -> bool {
        self.store.state().dirty.contains(&self.number)
    }

    /// A panic can stop it halfway, and need not copy from low to high. A store through a mapping
    /// stands for one instruction.
    fn copy_in(&mut self, offset: usize, bytes: &[u8]) {
        let (middle, end) = (offset + bytes.len() / 2, offset + bytes.len());
        self.frame.bytes[offset..end].copy_from_slice(bytes);
        self.update_mirror(middle..end);
        if self.frame.address.is_some() && !self.frame.writable {
            platform::instant();
        }
        self.update_mirror(offset..middle);
    }

    fn zero(&mut self, range: Range<usize>) {
        self.frame.bytes[range.clone()].fill(0);
        self.update_mirror(range);
    }

    fn span(&self) -> Option<Span> {
        self.frame.span
    }

    fn set_dirty(&mut self, span: Span) {
        self.frame.span = Some(span);
        let mut state = self.store.state();
        state.dirty.insert(self.number);
        state.wants_write_back = true;
    }

    fn set_clean(&mut self) {
        self.frame.span = None;
        self.store.state().dirty.remove(&self.number);
    }

    fn write_protect(&mut self) {
        self.frame.writable = false;
    }
}

impl<const PAGE: usize> Drop for MemoryPage<'_, PAGE> {
    fn drop(&mut self) {
        let mut state = self.store.state();
        if self.discarded {
            state.frames.remove(&self.number);
        } else {
            state.frames.insert(self.number, Some(std::mem::take(&mut self.frame)));
        }
        // Waking nobody would still cost a system call.
        if state.waiters > 0 {
            self.store.unlocked.notify_all();
        }
    }
}
