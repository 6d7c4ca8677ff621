// SPDX-License-Identifier: GPL-2.0

//! Keeping the registry true at every instant. All of it happens under the file's change lock.

use super::pending::Pending;
use super::registry::SlotBudget;
use super::slot::{Check, DirtyPage, Slot};
use super::{Cache, CachedFile, Page, PageStore, Span};
use crate::afs::{Afs, Times};
use crate::format::rescue::HeldBack;
use crate::panic_safe::Sum;
use crate::platform::{yield_now, MutexGuard};
use crate::units::Ino;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

/// A writer goes on without slots after this many write-backs that freed none.
const FRUITLESS_ROUNDS: usize = 3;

fn sum_of(page: &impl Page, bytes: Range<usize>) -> Sum {
    Sum::of(bytes, |words| page.words(words))
}

/// A write into a page. It must last until the page's slot is next set.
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
    /// The slots for one change, after writing back if need be. No lock may be held.
    pub(super) fn slots(&self, file: &CachedFile<S>) -> SlotBudget<'_> {
        let (registry, mut fruitless) = (&self.registry, 0);
        while registry.is_on() {
            if let Some(slots) = registry.promise_slots(file.is_in_rewrite()) {
                return slots;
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
        registry.no_slots()
    }

    /// Gives a file a slot if it has none, and brings that up to date.
    pub(super) fn register(
        &self,
        file: &CachedFile<S>,
        pending: &mut Pending,
        slots: &mut SlotBudget<'_>,
    ) {
        pending.slot = pending.slot.or_else(|| slots.take());
        self.update_slot(file, pending, None);
    }

    /// Brings a file's slot up to date, or gives it back if nothing is held back any more.
    pub(super) fn update_slot(
        &self,
        file: &CachedFile<S>,
        pending: &mut Pending,
        times: Option<Times>,
    ) {
        let Some(slot) = pending.slot.filter(|_| !pending.keeps_old_version()) else { return };
        let (truncate_to, size) = (*file.truncation.lock(), file.store.size());
        // A page's new slot must not pass for that of a page with none, so no count may be enough.
        let runs = if pending.slotless == 0 { file.budgets.load(Relaxed) as u32 } else { u32::MAX };
        if runs == 0 && truncate_to.is_none() && size == pending.lower_size {
            return self.unregister(pending);
        }
        let Times { modify, change, .. } = times.unwrap_or_else(|| file.store.times());
        let held = HeldBack { ino: file.ino, truncate_to, size, runs, modify, change };
        self.registry.set_file(slot, held, pending.pages);
    }

    /// Registers the times of a change that the store is about to be given.
    pub fn announce_times(&self, file: &CachedFile<S>, times: Times) {
        if self.registry.is_on() {
            self.update_slot(file, &mut file.pending.lock(), Some(times));
        }
    }

    pub(super) fn unregister(&self, pending: &mut Pending) {
        pending.slot.take().inspect(|slot| self.registry.release(*slot));
    }

    fn registered_page(&self, page: &S::Page<'_>) -> Option<DirtyPage> {
        self.slot_of(page).map(|(_, registered)| registered)
    }

    /// Undoes a wild write to a page's span, which unlike its slot has no checksum.
    pub(super) fn mend_span(&self, file: &CachedFile<S>, page: &mut S::Page<'_>) {
        let Some(span @ Span { slot: Some(likely), .. }) = page.span() else { return };
        let place = (file.ino, Self::start_of(page.number()));
        let span_in = |slot| {
            let registered = self.registry.page(slot).filter(|it| (it.ino, it.base) == place)?;
            let (start, end) = (registered.span.start as u32, registered.span.end as u32);
            Some(Span { start, end, slot: Some(slot) })
        };
        let mut slots = (0..self.registry.capacity() as u32).map(Slot);
        let recorded = span_in(likely).or_else(|| slots.find_map(span_in));
        if let Some(recorded) = recorded.filter(|it| *it != span) {
            page.set_dirty(recorded);
        }
    }

    /// Whether a page has the bytes that were written to it, as far as can be told.
    fn is_sound(&self, page: &S::Page<'_>) -> bool {
        self.registered_page(page).is_none_or(|registered| match registered.check {
            Check::Sum(sum) => sum == sum_of(page, registered.span),
            check => check == Check::Mapped,
        })
    }

    /// The same, after undoing a wild write if the region has the page's bytes.
    pub(super) fn make_sound(&self, file: &CachedFile<S>, page: &mut S::Page<'_>) -> bool {
        self.is_sound(page) || self.restore(file, page)
    }

    /// Copies bytes of a page's span out, and says whether they are the ones that were written.
    pub(super) fn read_sound(
        &self,
        file: &CachedFile<S>,
        page: &mut S::Page<'_>,
        offset: usize,
        bytes: &mut [u8],
    ) -> bool {
        page.read(offset, bytes);
        // After the copy, which is then sound too.
        if self.is_sound(page) {
            return true;
        }
        self.restore(file, page).then(|| page.read(offset, bytes)).is_some()
    }

    #[cold]
    fn restore(&self, file: &CachedFile<S>, page: &mut S::Page<'_>) -> bool {
        let Some((slot, registered)) = self.slot_of(page) else { return false };
        let [start, end] =
            [registered.span.start, registered.span.end].map(|at| registered.base + at as u64);
        let is_restored = self.registry.restore(slot, registered, page);
        if is_restored {
            file.store.report_restored(start..end);
        }
        is_restored
    }

    fn slot_of(&self, page: &S::Page<'_>) -> Option<(Slot, DirtyPage)> {
        let slot = page.span()?.slot?;
        Some((slot, self.registry.page(slot)?))
    }

    /// Lets a range of a page be replaced, while its slot goes on showing the bytes from before.
    #[inline(never)]
    pub(super) fn begin_write(
        &self,
        file: &CachedFile<S>,
        page: &mut S::Page<'_>,
        range: Range<usize>,
    ) -> Writing<'_> {
        let mut writing = Writing { check: None, replaced: 0..0, _shadow: None };
        let Some((slot, registered)) = self.slot_of(page) else { return writing };
        writing.check = Some(registered.check);
        let shadowed = range.start.max(registered.span.start)..range.end.min(registered.span.end);
        let Some(shadow) = self.registry.shadow(registered.ino).filter(|_| !shadowed.is_empty())
        else {
            return writing;
        };
        // The region is about to get the rest of the span anew, in place of a copy that is sound.
        if self.registry.is_warm() && shadowed != registered.span {
            self.make_sound(file, page);
        }
        let (held, mut chunk) = (shadow.lock.lock(), [0; 256]);
        for start in shadowed.clone().step_by(chunk.len()) {
            let len = chunk.len().min(shadowed.end - start);
            page.read(start, &mut chunk[..len]);
            shadow.bytes.write(start - shadowed.start, &chunk[..len]);
        }
        let check = registered.check.with_sum(|sum| sum - sum_of(page, shadowed.clone()));
        self.registry.set_shadowed(slot, registered, shadowed.clone());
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
            let registered =
                DirtyPage { ino: file.ino, base, address, span: new, shadowed: 0..0, check };
            self.registry.set_page(slot, &registered, page);
        }
        page.set_dirty(span);
    }

    pub(super) fn check_of(&self, page: &S::Page<'_>) -> Option<Check> {
        self.registered_page(page).map(|registered| registered.check)
    }
}
