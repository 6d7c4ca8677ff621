// SPDX-License-Identifier: GPL-2.0

//! Keeping the registry true at every instant. All of it happens under the file's gate.

use super::registry::{Check, DirtyPage, Registered, Slot, Ticket};
use super::{Cache, CachedFile, Page, PageStore, Pending, Span};
use crate::afs::{Afs, Times};
use crate::format::rescue::HeldBack;
use crate::platform::{yield_now, MutexGuard};
use crate::steady::Sum;
use crate::units::Ino;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

/// A writer goes on without records after this many write-backs that freed none.
const FRUITLESS_ROUNDS: usize = 3;

fn sum_of(page: &impl Page, bytes: Range<usize>) -> Sum {
    Sum::of(bytes, |words| page.words(words))
}

/// A write into a page. It must last until the page's record is next set.
pub(super) struct Writing<'a> {
    /// That of the page's span, without the bytes that may be replaced.
    check: Option<Check>,
    replaced: Range<usize>,
    _shadow: Option<MutexGuard<'a, ()>>,
}

impl Writing<'_> {
    /// The check of the page's span, now that `written` is. `None` means that it starts afresh.
    pub(super) fn check(&self, page: &impl Page, written: &Range<usize>) -> Option<Check> {
        let (check, span) = (self.check?, page.span()?.bytes());
        let is_all_new = written.start <= span.start && span.end <= written.end;
        (check == Check::Mapped || !is_all_new)
            .then(|| check.with_sum(|sum| sum + sum_of(page, self.replaced.clone())))
    }
}

impl<A: Afs<File = Ino>, S: PageStore> Cache<A, S> {
    /// The records for one change, after writing back if need be. No lock may be held.
    pub(super) fn ticket(&self, file: &CachedFile<S>) -> Ticket<'_> {
        let (registry, mut fruitless) = (&self.registry, 0);
        while registry.is_on() {
            if let Some(ticket) = registry.ticket(file.is_in_rewrite()) {
                return ticket;
            }
            if fruitless == FRUITLESS_ROUNDS {
                file.owe_flush();
                break;
            }
            let freed = registry.freed();
            let has_most = 2 * file.budgets.load(Relaxed) >= registry.capacity();
            if !has_most || file.is_in_rewrite() || self.flush(file).is_err() {
                file.store.write_back_volume();
            }
            fruitless += usize::from(registry.freed() == freed);
            yield_now();
        }
        registry.empty_ticket()
    }

    /// Gives a file a record if it has none, and brings that up to date.
    pub(super) fn register(
        &self,
        file: &CachedFile<S>,
        pending: &mut Pending,
        ticket: &mut Ticket<'_>,
    ) {
        pending.slot = pending.slot.or_else(|| ticket.take());
        self.update_record(file, pending, None);
    }

    /// Brings a file's record up to date, or gives it back if nothing is held back any more.
    pub(super) fn update_record(
        &self,
        file: &CachedFile<S>,
        pending: &mut Pending,
        times: Option<Times>,
    ) {
        let Some(slot) = pending.slot.filter(|_| !pending.keeps_old_version()) else { return };
        let (cut, size) = (*file.limit.lock(), file.store.size());
        let runs = file.budgets.load(Relaxed) as u32;
        if runs == 0 && cut.is_none() && size == pending.lower_size {
            return self.unregister(pending);
        }
        let Times { modify, change, .. } = times.unwrap_or_else(|| file.store.times());
        let held = HeldBack { ino: file.ino, cut, size, runs, modify, change };
        self.registry.set(slot, &Registered::File(held));
    }

    /// Puts on record the times of a change that the store is about to be given.
    pub fn announce_times(&self, file: &CachedFile<S>, times: Times) {
        if self.registry.is_on() {
            self.update_record(file, &mut file.gate.lock(), Some(times));
        }
    }

    pub(super) fn unregister(&self, pending: &mut Pending) {
        pending.slot.take().inspect(|slot| self.registry.release(*slot));
    }

    fn record_of(&self, page: &S::Page<'_>) -> Option<DirtyPage> {
        self.registry.page(page.span()?.slot?)
    }

    /// Undoes a stray store to a page's span, which unlike its record has no checksum.
    pub(super) fn mend_span(&self, file: &CachedFile<S>, page: &mut S::Page<'_>) {
        let Some(span @ Span { slot: Some(likely), .. }) = page.span() else { return };
        let place = (file.ino, Self::start_of(page.number()));
        let span_in = |slot| {
            let record = self.registry.page(slot).filter(|it| (it.ino, it.base) == place)?;
            let (start, end) = (record.span.start as u32, record.span.end as u32);
            Some(Span { start, end, slot: Some(slot) })
        };
        let mut slots = (0..self.registry.capacity() as u32).map(Slot);
        let recorded = span_in(likely).or_else(|| slots.find_map(span_in));
        if let Some(recorded) = recorded.filter(|it| *it != span) {
            page.set_dirty(recorded);
        }
    }

    /// Whether a page has the bytes that were written to it, as far as can be told.
    pub(super) fn is_sound(&self, page: &S::Page<'_>) -> bool {
        self.record_of(page).is_none_or(|record| match record.check {
            Check::Sum(sum) => sum == sum_of(page, record.span),
            check => check == Check::Mapped,
        })
    }

    /// Lets a range of a page be replaced, while its record goes on showing the bytes from before.
    pub(super) fn begin_write(&self, page: &S::Page<'_>, range: Range<usize>) -> Writing<'_> {
        let mut writing = Writing { check: None, replaced: 0..0, _shadow: None };
        let Some((slot, record)) = page.span().and_then(|it| it.slot).zip(self.record_of(page))
        else {
            return writing;
        };
        writing.check = Some(record.check);
        let shadowed = range.start.max(record.span.start)..range.end.min(record.span.end);
        let Some(shadow) = self.registry.shadow(record.ino).filter(|_| !shadowed.is_empty()) else {
            return writing;
        };
        let (held, mut chunk) = (shadow.lock.lock(), [0; 256]);
        for start in shadowed.clone().step_by(chunk.len()) {
            let len = chunk.len().min(shadowed.end - start);
            page.read(start, &mut chunk[..len]);
            shadow.bytes.write(start - shadowed.start, &chunk[..len]);
        }
        let check = record.check.with_sum(|sum| sum - sum_of(page, shadowed.clone()));
        let while_copying = DirtyPage { shadowed: shadowed.clone(), ..record };
        self.registry.set(slot, &Registered::Page(while_copying));
        Writing { check: Some(check), replaced: shadowed, _shadow: Some(held) }
    }

    /// Gives a page a span that holds the one it had or lies within it. `check` is that of the old.
    pub(super) fn set_span(
        &self,
        file: &CachedFile<S>,
        page: &mut S::Page<'_>,
        span: Span,
        check: Option<Check>,
    ) {
        if let Some(slot) = span.slot {
            let new = span.bytes();
            let check = match (check, page.span().map(Span::bytes)) {
                (None | Some(Check::Sum(_)), _) if page.is_pinned() => Check::Mapped,
                (Some(Check::Sum(sum)), Some(old)) => Check::Sum(
                    sum + sum_of(page, new.start..old.start) + sum_of(page, old.end..new.end)
                        - sum_of(page, new.end..old.end),
                ),
                (None | Some(Check::Sum(_)), _) => Check::Sum(sum_of(page, new.clone())),
                (Some(other), _) => other,
            };
            let (base, address) = (Self::start_of(page.number()), page.address());
            let record =
                DirtyPage { ino: file.ino, base, address, span: new, shadowed: 0..0, check };
            self.registry.set(slot, &Registered::Page(record));
        }
        page.set_dirty(span);
    }

    pub(super) fn check_of(&self, page: &S::Page<'_>) -> Option<Check> {
        self.record_of(page).map(|record| record.check)
    }
}
