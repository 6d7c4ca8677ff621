// SPDX-License-Identifier: GPL-2.0

//! Sending a file's changes down, from the bottom up.

use super::file::SMALL_FLUSH;
use super::pending::Pending;
use super::{Cache, CachedFile, Page, PageStore, Span};
use crate::afs::{Afs, Attributes, Change, Run, BATCH_RUNS};
use crate::error::Result;
use crate::platform::{yield_now, MutexGuard, Vec};
use crate::units::{Ino, PageNo};
use core::ops::{Deref, DerefMut, Range};

/// A background flush stops giving way once writers have sent it back this often.
const MOST_SETBACKS: usize = 2;

/// What a write-back did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flushed {
    /// Pages sent down.
    pub pages: usize,
    /// Whether the file now has nothing held back.
    pub finished: bool,
}

/// The lowest dirty pages of a file, locked, and where their changes lie in the batch buffer.
struct Batch<P> {
    pages: Vec<P>,
    runs: [(u64, Range<usize>); BATCH_RUNS],
    run_count: usize,
    /// The changes of the last page, if that failed its checksum.
    lost: Option<Range<u64>>,
    /// No dirty page is left above these.
    last: bool,
}

/// Where a batch is gathered.
enum Buffer<'a> {
    Common(MutexGuard<'a, Vec<u8>>),
    Own(Vec<u8>),
}

impl Deref for Buffer<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Common(bytes) => bytes,
            Self::Own(bytes) => bytes,
        }
    }
}

impl DerefMut for Buffer<'_> {
    fn deref_mut(&mut self) -> &mut [u8] {
        match self {
            Self::Common(bytes) => bytes,
            Self::Own(bytes) => bytes,
        }
    }
}

impl<A: Afs<File = Ino>, S: PageStore> Cache<A, S> {
    /// Sends down all of a file's changes, keeping writers out until it is done.
    pub fn flush(&self, file: &CachedFile<S>) -> Result<Flushed> {
        self.flush_all(file, &mut file.pending.lock())
    }

    /// The same for a caller that promises nothing of the file, and so spares an open rewrite.
    pub fn write_back_all(&self, file: &CachedFile<S>) -> Result<Flushed> {
        let mut pending = file.pending.lock();
        if file.puts_off_write_back() {
            return Ok(Flushed::default());
        }
        self.flush_all(file, &mut pending)
    }

    /// Sends down batches until about `pages` pages have gone, but for an open rewrite. It gives way
    /// to writers between batches, and starts each from the bottom again, unless they keep it from
    /// getting higher.
    pub fn write_back(&self, file: &CachedFile<S>, pages: usize) -> Result<Flushed> {
        let (mut total, mut highest_start, mut setbacks) = (Flushed::default(), None, 0);
        while !total.finished && total.pages < pages {
            let mut pending = file.pending.lock();
            if file.puts_off_write_back() {
                break;
            }
            let start = file.store.find_dirty(PageNo(0)).map(|page| page.number());
            setbacks += usize::from(start.is_some() && start <= highest_start);
            highest_start = highest_start.max(start);
            let batch = if setbacks < MOST_SETBACKS {
                self.flush_batch(file, &mut pending)?
            } else {
                self.flush_all(file, &mut pending)?
            };
            drop(pending);
            total = Flushed { pages: total.pages + batch.pages, ..batch };
            yield_now();
        }
        Ok(total)
    }

    /// Sends down the size and the times, unless dirty pages have to go first. Only for a sync does
    /// it touch an open rewrite.
    pub fn write_back_inode(&self, file: &CachedFile<S>, is_for_sync: bool) -> Result<()> {
        let mut pending = file.pending.lock();
        if !is_for_sync && file.puts_off_write_back() {
            return Ok(());
        }
        self.drop_old_version(file, &mut pending);
        if file.store.find_dirty(PageNo(0)).is_none() {
            return self.flush_batch(file, &mut pending).map(drop);
        }
        if Self::has_replaced(file, &pending) {
            return Ok(());
        }
        self.flush_times(file)
    }

    pub(super) fn flush_all(&self, file: &CachedFile<S>, pending: &mut Pending) -> Result<Flushed> {
        let mut total = Flushed::default();
        while !total.finished {
            let batch = self.flush_batch(file, pending)?;
            total = Flushed { pages: total.pages + batch.pages, ..batch };
            yield_now();
        }
        Ok(total)
    }

    fn flush_times(&self, file: &CachedFile<S>) -> Result<()> {
        let times = Some(file.store.times());
        let attributes = Attributes { times, accepted: true, ..Attributes::default() };
        self.lower.set_attributes(&file.ino, &attributes)
    }

    /// One step of a flush.
    pub(super) fn flush_batch(
        &self,
        file: &CachedFile<S>,
        pending: &mut Pending,
    ) -> Result<Flushed> {
        self.drop_old_version(file, pending);
        let flushed = self.send_batch(file, pending)?;
        if flushed.finished {
            self.finish_flush(file, pending)?;
        }
        Ok(flushed)
    }

    /// Ends the rewrite of a file whose content has all gone down, and sends its link after it.
    pub(super) fn finish_flush(&self, file: &CachedFile<S>, pending: &mut Pending) -> Result<()> {
        let links_empty_copy = pending.name.is_some() && file.store.size() == 0;
        self.send_name(file, pending)?;
        file.forget_rewrite(pending);
        // The `O_TRUNC` may yet come, and flash then has nothing better until the next flush.
        if links_empty_copy {
            file.owe_flush();
        }
        Ok(())
    }

    /// Sends down, as one atomic change, the pending truncation and the lowest dirty pages, and the size
    /// if they are the last. If it fails, all stays pending.
    fn send_batch(&self, file: &CachedFile<S>, pending: &mut Pending) -> Result<Flushed> {
        let truncate_to = *file.truncation.lock();
        let size = file.store.size();
        let clean = file.store.find_dirty(PageNo(0)).is_none();
        if clean && truncate_to.is_none() && size == pending.lower_size {
            self.flush_times(file)?;
            return Ok(Flushed { pages: 0, finished: true });
        }
        self.send_content(file, pending, truncate_to, size)
    }

    #[inline(never)]
    fn send_content(
        &self,
        file: &CachedFile<S>,
        pending: &mut Pending,
        truncate_to: Option<u64>,
        size: u64,
    ) -> Result<Flushed> {
        let mut buffer = self.buffer_for(file);
        let mut batch = self.gather(file, &mut buffer)?;
        let runs = batch.runs.clone().map(|(offset, at)| Run { offset, bytes: &buffer[at] });
        let runs = &runs[..batch.run_count];
        let grow = batch.last.then_some(size);
        let written = runs.last().map_or(0, |run| run.offset + run.bytes.len() as u64);
        let kept = pending.lower_size.min(truncate_to.unwrap_or(u64::MAX));
        // A new time must not vouch for bytes that a later batch has yet to replace.
        let times = (batch.last || written >= kept).then(|| file.store.times());
        let lost = batch.lost.as_ref();
        let unshared = !file.may_share();
        let change = Change { truncate_to, runs, lost, grow, times, budgeted: true, unshared };
        let send = || self.lower.change(&file.ino, &change);
        // This can free shared bytes, which a fault of a text mapping must not read meanwhile.
        match file.may_share() && file.text_object().is_some() {
            true => file.sharing.suspended(send),
            false => send(),
        }?;
        file.sharing.expire();

        pending.lower_size = grow.unwrap_or(kept.max(written));
        *file.truncation.lock() = None;
        for page in batch.pages.iter_mut() {
            self.clean(file, pending, page);
        }
        self.update_slot(file, pending, None);
        let flushed = Flushed { pages: batch.pages.len(), finished: batch.last };
        drop((batch.pages, buffer));
        if let Some(lost) = batch.lost {
            let base = Self::start_of(Self::locate(lost.start).0);
            file.store.discard(base..base + Self::PAGE);
            file.store.report_lost(lost);
        }
        Ok(flushed)
    }

    /// Whoever has the common buffer may be collecting garbage, which a small flush can overtake.
    fn buffer_for(&self, file: &CachedFile<S>) -> Buffer<'_> {
        if let Some(common) = self.batch.try_lock() {
            return Buffer::Common(common);
        }
        let len = SMALL_FLUSH.next_multiple_of(S::PAGE_SIZE);
        let own = file.holds_back_little().then(|| Vec::filled(len, 0).ok()).flatten();
        own.map_or_else(|| Buffer::Common(self.batch.lock()), Buffer::Own)
    }

    /// Locks the lowest dirty pages, and copies their changes into `buffer`.
    fn gather<'a>(&self, file: &'a CachedFile<S>, buffer: &mut [u8]) -> Result<Batch<S::Page<'a>>> {
        let most_pages = buffer.len() / S::PAGE_SIZE;
        let pages = Vec::with_capacity(most_pages)?;
        let mut batch =
            Batch { pages, runs: Default::default(), run_count: 0, lost: None, last: false };
        let (mut from, mut used, mut run_end) = (PageNo(0), 0, None);
        while let Some(mut page) = file.store.find_dirty(from) {
            self.mend_span(file, &mut page);
            let base = Self::start_of(page.number());
            let span = Self::span_to_write(&page, file.store.size().saturating_sub(base));
            let (offset, len) = (base + u64::from(span.start), (span.end - span.start) as usize);
            let starts_run = len > 0 && run_end != Some(offset);
            if batch.pages.len() == most_pages
                || batch.lost.is_some()
                || (starts_run && batch.run_count == BATCH_RUNS)
            {
                return Ok(batch);
            }
            if starts_run {
                batch.runs[batch.run_count] = (offset, used..used);
                batch.run_count += 1;
            }
            page.write_protect();
            if len > 0 {
                if !self.read_sound(
                    file,
                    &mut page,
                    span.start as usize,
                    &mut buffer[used..used + len],
                ) {
                    buffer[used..used + len].fill(0);
                    batch.lost = Some(offset..offset + len as u64);
                }
                used += len;
                batch.runs[batch.run_count - 1].1.end = used;
                run_end = Some(offset + len as u64);
            }
            from = PageNo(page.number().0 + 1);
            batch.pages.push(page)?;
        }
        batch.last = true;
        Ok(batch)
    }

    /// What to write of a dirty page that starts `in_file` bytes before the end of the file.
    fn span_to_write(page: &S::Page<'_>, in_file: u64) -> Span {
        let whole = Span { start: 0, end: in_file.min(Self::PAGE) as u32, slot: None };
        page.span().unwrap_or(whole)
    }
}
