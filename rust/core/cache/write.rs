// SPDX-License-Identifier: GPL-2.0

//! Changes in memory: writes, truncations and stores through mappings.

use super::pending::Pending;
use super::registry::SlotBudget;
use super::{Cache, CachedFile, Check, Page, PageStore, Source, Span};
use crate::afs::{Afs, MAX_SIZE};
use crate::error::{Error, Result};
use crate::platform::MutexGuard;
use crate::units::{Ino, PageNo};
use core::ops::Range;
use core::sync::atomic::Ordering::Release;

/// How often to write back the volume for one page's budget. Others may take what a round frees.
const ROUNDS_FOR_SPACE: usize = 3;

/// A change shorter than this that completes a page goes down with the whole page. A log that is
/// synced line by line thus ends up as one extent a page, and not one a line.
const SHORT_TAIL: u32 = 512;

impl<A: Afs<File = Ino>, S: PageStore> Cache<A, S> {
    /// Writes at `offset`, and says how many bytes it took. It fails only if it took none.
    pub fn write_from<'a>(
        &self,
        file: &'a CachedFile<S>,
        offset: u64,
        source: &mut impl Source<S::Page<'a>>,
    ) -> Result<usize> {
        let wanted = source.remaining();
        if offset.saturating_add(wanted as u64) > MAX_SIZE {
            return Err(Error::TooBig);
        }
        let mut done = 0;
        while done < wanted {
            let at = offset + done as u64;
            let len = (S::PAGE_SIZE - Self::locate(at).1).min(wanted - done);
            let step = source.prepare(len).and_then(|()| {
                done += self.with_space(file, || self.copy_to_page(file, at, len, source))?;
                // Write-back would pass a rewrite by, so there is nothing to wait for.
                if file.is_in_rewrite() {
                    Ok(())
                } else {
                    file.store.throttle()
                }
            });
            match step {
                Err(error) if done == 0 => return Err(error),
                Err(_) => break,
                Ok(()) => {}
            }
        }
        Ok(done)
    }

    /// Sets the size. If that does not grow the file, space reserved past the end goes too.
    pub fn resize(&self, file: &CachedFile<S>, size: u64) -> Result<()> {
        if size > MAX_SIZE {
            return Err(Error::TooBig);
        }
        let (mut slots, mut pending) = self.begin_change(file, size)?;
        if size > file.store.size() {
            Self::clear_past_end(file);
            file.store.set_size(size);
            self.register(file, &mut pending, &mut slots);
        } else {
            Self::begin_truncation(file, size);
            self.register(file, &mut pending, &mut slots);
            self.drop_pages(file, &mut pending, size);
        }
        file.store.request_write_back();
        Ok(())
    }

    /// The slots and the change lock, for a change that reaches up to byte `end`.
    fn begin_change<'a>(
        &'a self,
        file: &'a CachedFile<S>,
        end: u64,
    ) -> Result<(SlotBudget<'a>, MutexGuard<'a, Pending>)> {
        if file.is_in_rewrite() {
            // First, since a rewrite gets fewer slots than others, and its old version holds some.
            let mut pending = file.pending.lock();
            self.end_rewrite_past(file, &mut pending, end)?;
            self.drop_old_version(file, &mut pending);
        }
        let (slots, mut pending) = (self.slots(file), file.pending.lock());
        self.drop_old_version(file, &mut pending);
        Ok((slots, pending))
    }

    /// The first half of a truncation, which hides the bytes from `size` on.
    pub(super) fn begin_truncation(file: &CachedFile<S>, size: u64) {
        let mut truncation = file.truncation.lock();
        *truncation = Some(truncation.map_or(size, |earlier| earlier.min(size)));
        drop(truncation);
        file.store.set_size(size);
        file.sharing.expire();
    }

    /// The second half.
    pub(super) fn drop_pages(&self, file: &CachedFile<S>, pending: &mut Pending, size: u64) {
        self.drop_dirty_pages(file, pending, size);
        file.store.discard(size..u64::MAX);
    }

    /// Makes a page dirty before it is mapped for writing, and returns it locked. `None` means
    /// that it has left the store or the file, and the fault must be taken again.
    pub fn map_for_write<'a>(
        &self,
        file: &'a CachedFile<S>,
        number: PageNo,
    ) -> Result<Option<S::Page<'a>>> {
        self.with_space(file, || {
            let (mut slots, mut pending) = (self.slots(file), file.pending.lock());
            let base = Self::start_of(number);
            let end = file.store.size().min(base + Self::PAGE);
            if end <= base {
                return Ok(None);
            }
            // A store does not set the size, so the size that covers it has to go down first.
            if end > pending.lower_size.min(file.truncation.lock().unwrap_or(u64::MAX)) {
                self.flush_all(file, &mut pending)?;
            }
            let Some(mut page) = file.store.find(number).filter(Page::is_filled) else {
                return Ok(None);
            };
            self.mend_span(file, &mut page);
            let span = 0..(end - base) as usize;
            self.take_page_budget(file, &page, &span)?;
            let check =
                if self.make_sound(file, &mut page) { Check::Mapped } else { Check::Failed };
            self.widen(file, &mut pending, &mut page, span, Some(check), &mut slots);
            self.register(file, &mut pending, &mut slots);
            Ok(Some(page))
        })
    }

    /// Runs a change to names or attributes, again after making space if it finds none: dirty pages
    /// may hold more budget than they will need. `file` is any file of the volume.
    pub fn retry_for_space<T>(
        &self,
        file: &CachedFile<S>,
        mut attempt: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        let mut remedies = [S::write_back_volume, S::flush_large_truncations].into_iter();
        loop {
            match attempt() {
                Err(Error::NoSpace) => remedies.next().ok_or(Error::NoSpace)?(&file.store),
                result => return result,
            }
        }
    }

    /// Runs `attempt`, again after making space if it finds none. The file's own rewrite is the last
    /// to be given up: there is no room for both of its versions.
    pub(super) fn with_space<T>(
        &self,
        file: &CachedFile<S>,
        mut attempt: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        for round in 0..ROUNDS_FOR_SPACE {
            match attempt() {
                Err(Error::NoSpace) => file.store.write_back_volume(),
                result => return result,
            }
            if round == ROUNDS_FOR_SPACE - 2 {
                file.store.flush_large_truncations();
            }
        }
        match attempt() {
            Err(Error::NoSpace) if file.is_in_rewrite() => self.flush(file).and_then(|_| attempt()),
            result => result,
        }
    }

    fn copy_to_page<'a>(
        &self,
        file: &'a CachedFile<S>,
        at: u64,
        len: usize,
        source: &mut impl Source<S::Page<'a>>,
    ) -> Result<usize> {
        let (mut slots, mut pending) = self.begin_change(file, at + len as u64)?;
        if at + len as u64 > file.store.size() {
            Self::clear_past_end(file);
        }
        let (number, start) = Self::locate(at);
        let mut page = file.store.find_or_add(number)?;
        self.mend_span(file, &mut page);
        if !page.is_filled() && len < S::PAGE_SIZE {
            self.fill_page(file, &mut page, 0)?;
        }
        self.take_page_budget(file, &page, &(start..start + len))?;

        // Stores through a pin can be anywhere in the page, and no span tells of them.
        let is_unannounced = page.is_pinned() || (page.is_dirty() && page.span().is_none());
        let writing = self.begin_write(file, &mut page, start..start + len);
        let copied = source.copy_to(&mut page, start, len);
        let (written, check) =
            (start..start + copied, writing.check(&page, &(start..start + copied)));
        let filled =
            if page.is_filled() { Ok(()) } else { self.fill_page(file, &mut page, copied) };
        if copied == 0 || filled.is_err() {
            match page.span() {
                Some(span) => self.set_span(file, &mut page, span, check),
                None => self.lower.return_budget(S::PAGE_SIZE as u32),
            }
            return filled.map(|()| 0);
        }
        if is_unannounced {
            let in_file = file.store.size().saturating_sub(Self::start_of(number)).min(Self::PAGE);
            let whole = 0..written.end.max(in_file as usize);
            let check = check.filter(|it| *it == Check::Failed).or(Some(Check::Mapped));
            self.widen(file, &mut pending, &mut page, whole, check, &mut slots);
        } else {
            self.widen(file, &mut pending, &mut page, written, check, &mut slots);
        }
        drop(writing);
        if at + copied as u64 > file.store.size() {
            file.store.set_size(at + copied as u64);
        }
        self.register(file, &mut pending, &mut slots);
        Ok(copied)
    }

    /// Takes a budget for a page that is about to get its first span.
    fn take_page_budget(
        &self,
        file: &CachedFile<S>,
        page: &S::Page<'_>,
        span: &Range<usize>,
    ) -> Result<()> {
        if page.span().is_some() {
            return Ok(());
        }
        let base = Self::start_of(page.number());
        let range = base + span.start as u64..base + span.end as u64;
        let is_kept = file.truncation.lock().is_none_or(|truncation| range.end <= truncation);
        self.lower.take_budget(S::PAGE_SIZE as u32, is_kept.then_some((file.ino, range)))
    }

    fn widen(
        &self,
        file: &CachedFile<S>,
        pending: &mut Pending,
        page: &mut S::Page<'_>,
        more: Range<usize>,
        check: Option<Check>,
        slots: &mut SlotBudget<'_>,
    ) {
        let (start, end) = (more.start as u32, more.end as u32);
        let old = page.span().unwrap_or_else(|| {
            file.budgets.fetch_add(1, Release);
            pending.pages = pending.pages.toggle(Self::start_of(page.number()));
            let slot = slots.take();
            pending.slotless += usize::from(slot.is_none());
            Span { start, end, slot }
        });
        let (start, end) = (old.start.min(start), old.end.max(end));
        let is_short_tail = end as usize == S::PAGE_SIZE && end - start < SHORT_TAIL;
        let span = Span { start: if is_short_tail { 0 } else { start }, end, ..old };
        self.set_span(file, page, span, check);
    }

    /// Before the file grows: wipes what a mapping stored past its end, and makes the next store
    /// there widen the page's span.
    pub(super) fn clear_past_end(file: &CachedFile<S>) {
        let (number, end) = Self::locate(file.store.size());
        if end == 0 {
            return;
        }
        if let Some(mut page) = file.store.find(number) {
            page.write_protect();
            page.zero(end..S::PAGE_SIZE);
        }
    }

    /// Forgets the changes from byte `size` on.
    pub(super) fn drop_dirty_pages(&self, file: &CachedFile<S>, pending: &mut Pending, size: u64) {
        let mut from = Self::locate(size).0;
        while let Some(mut page) = file.store.find_dirty(from) {
            self.mend_span(file, &mut page);
            from = PageNo(page.number().0 + 1);
            let kept = size.saturating_sub(Self::start_of(page.number())) as u32;
            match page.span() {
                Some(span) if span.start < kept => {
                    let (span, check) =
                        (Span { end: span.end.min(kept), ..span }, self.check_of(&page));
                    self.set_span(file, &mut page, span, check);
                }
                None if kept > 0 => {}
                _ => self.clean(file, pending, &mut page),
            }
        }
    }
}
