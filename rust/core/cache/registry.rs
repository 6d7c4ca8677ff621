// SPDX-License-Identifier: GPL-2.0

//! The registry: a slot in panic-safe memory for each dirty page, and for each file with changes.
//!
//! It has as many slots as safe sync can save, and so throttles writers. A
//! file's slot says how many pages it has at least. A page's is made before that number rises,
//! and goes after it falls, so safe sync can tell when one is missing.
//!
//! On a volume with an area in the region, each change is copied there at once.

use super::page::Page;
use super::slot::{Check, DirtyPage, Registered, Slot};
use super::warm_slots::{PageDigest, WarmSlots};
use crate::error::Result;
use crate::format::rescue::HeldBack;
use crate::lock_order;
use crate::panic_safe::{self, Damaged, PanicSafeBytes, PanicSafeWords, Sum};
use crate::platform::{Mutex, Shared, Vec};
use crate::units::Ino;
use crate::warm::Area;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

/// How many writes can replace dirty bytes at once.
const SHADOWS: usize = 4;
/// A change may need a slot for its page, and one for its file.
pub const SLOTS_FOR_A_CHANGE: usize = 2;
/// Write-back cannot free the slots of open rewrites, so those leave this many to others.
pub const KEPT_SLOTS: usize = SLOTS_FOR_A_CHANGE;

/// Room for the old bytes of one page.
pub struct Shadow {
    pub(super) lock: Mutex<()>,
    /// They start at its beginning.
    pub bytes: PanicSafeBytes,
}

/// What the Cache holds back, described by itself.
#[derive(Default)]
pub struct Registry {
    slots: Vec<PanicSafeWords<8>>,
    shadows: Vec<Shadow>,
    warm: Option<WarmSlots>,
    is_on: AtomicBool,
    /// How many slots are neither in use nor promised, and how many were ever given back.
    free: AtomicUsize,
    freed: AtomicUsize,
    next: AtomicUsize,
}

/// A promise of some slots. Those that are not taken go back when it is dropped.
pub(super) struct SlotBudget<'a>(&'a Registry, usize);

impl SlotBudget<'_> {
    pub(super) fn take(&mut self) -> Option<Slot> {
        let Registry { slots, next, .. } = self.0;
        self.1 = self.1.checked_sub(1)?;
        // One is free, unless a wild write has hit it.
        let mut places = (0..2 * slots.len()).map(|_| next.fetch_add(1, Relaxed) % slots.len());
        places.find(|place| slots[*place].try_take()).map(|place| Slot(place as u32))
    }
}

impl Drop for SlotBudget<'_> {
    fn drop(&mut self) {
        if self.1 > 0 {
            self.0.free.fetch_add(self.1, Relaxed);
        }
    }
}

impl Registry {
    /// One of `slots` for pages of `page_size` bytes, which a panic has to save. It starts turned off.
    pub fn new(slots: usize, page_size: usize) -> Result<Self> {
        let shadow = || {
            Ok(Shadow {
                lock: Mutex::new(lock_order::SHADOW, ())?,
                bytes: PanicSafeBytes::new(page_size)?,
            })
        };
        Ok(Self {
            shadows: panic_safe::array(SHADOWS.min(slots), shadow)?,
            slots: panic_safe::array(slots, || Ok(PanicSafeWords::default()))?,
            free: slots.into(),
            ..Self::default()
        })
    }

    /// One that has a copy in `area`.
    pub fn warm(area: Shared<Area>) -> Result<Self> {
        let registry = Self::new(area.slots(), area.frame_size())?;
        Ok(Self { warm: Some(WarmSlots::new(area)?), ..registry })
    }

    /// Whether it was made with an area.
    pub fn is_warm(&self) -> bool {
        self.warm.is_some()
    }

    /// Its copy in the region, while that is being kept.
    fn copy(&self) -> Option<&WarmSlots> {
        self.warm.as_ref().filter(|warm| warm.is_open())
    }

    /// How many slots it has room for.
    pub fn capacity(&self) -> usize {
        self.slots.len()
    }

    /// How many pages of one file can be dirty before its writer is held up.
    pub fn most_pages(&self) -> usize {
        self.capacity().saturating_sub(SLOTS_FOR_A_CHANGE)
    }

    pub(super) fn has_room_for_rewrite(&self) -> bool {
        self.free.load(Relaxed) >= KEPT_SLOTS
    }

    /// Whether new changes are registered.
    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    pub(crate) fn turn(&self, on: bool) {
        self.is_on.store(on, Relaxed);
    }

    /// Every slot in use. It takes no lock.
    pub fn slots(
        &self,
    ) -> impl Iterator<Item = (Slot, core::result::Result<Registered, Damaged>)> + '_ {
        (0..).map(Slot).zip(self.slots.iter()).filter_map(|(slot, registered)| {
            Some((slot, registered.get().transpose()?.map(Registered::from_words)))
        })
    }

    /// In a panic, gives the region the span of a mapped page as it is now.
    pub(crate) fn save_mapped(&self, slot: Slot, page: &DirtyPage, bytes: &[u8], sum: Sum) {
        self.copy().inspect(|copy| copy.set_page_in_panic(slot, page, bytes, sum));
    }

    /// The shadow that a file's writes use.
    pub fn shadow(&self, ino: Ino) -> Option<&Shadow> {
        self.shadows.get(ino.0.checked_rem(self.shadows.len() as u64)? as usize)
    }

    /// A promise of the slots for one change, if they are free.
    pub(super) fn promise_slots(&self, is_for_rewrite: bool) -> Option<SlotBudget<'_>> {
        let kept = if is_for_rewrite { KEPT_SLOTS } else { 0 };
        let take = |free: usize| free.checked_sub(SLOTS_FOR_A_CHANGE).filter(|left| *left >= kept);
        self.free
            .fetch_update(Relaxed, Relaxed, take)
            .ok()
            .map(|_| SlotBudget(self, SLOTS_FOR_A_CHANGE))
    }

    pub(super) fn no_slots(&self) -> SlotBudget<'_> {
        SlotBudget(self, 0)
    }

    pub(super) fn freed(&self) -> usize {
        self.freed.load(Relaxed)
    }

    fn set(&self, slot: Slot, registered: &Registered) {
        self.slots.get(slot.0 as usize).inspect(|place| place.set(&registered.to_words()));
    }

    pub(super) fn set_file(&self, slot: Slot, held: HeldBack, pages: PageDigest) {
        self.set(slot, &Registered::File(held));
        self.copy().inspect(|copy| copy.set_file(slot, held, pages));
    }

    /// Says that a write is about to replace some bytes of a page, which its file's shadow has.
    pub(super) fn set_shadowed(&self, slot: Slot, page: DirtyPage, shadowed: Range<usize>) {
        self.set(slot, &Registered::Page(DirtyPage { shadowed, ..page }));
    }

    /// Sets the slot of a page, which still has its earlier span.
    pub(super) fn set_page(&self, slot: Slot, new: &DirtyPage, page: &impl Page) {
        let copy = self.copy().map(|copy| (copy, self.unchanged(slot, new, page)));
        self.set(slot, &Registered::Page(new.clone()));
        if let Some((copy, kept)) = copy {
            copy.set_page(slot, new, kept, page);
        }
    }

    /// The bytes of a page's new span that were in its earlier one, if none of those has changed.
    fn unchanged(&self, slot: Slot, new: &DirtyPage, page: &impl Page) -> Option<Range<usize>> {
        if page.span().is_none() {
            return Some(new.span.start..new.span.start);
        }
        let is_summed = |it: &DirtyPage| matches!(it.check, Check::Sum(_));
        let old = self.page(slot).filter(|old| old.shadowed.is_empty() && is_summed(old))?;
        is_summed(new).then_some(old.span)
    }

    /// Copies a page's span back from the region if that has it sound, and says whether it did.
    pub(super) fn restore(&self, slot: Slot, registered: DirtyPage, page: &mut impl Page) -> bool {
        let (Some(copy), Check::Sum(sum)) = (self.copy(), registered.check) else { return false };
        copy.restore(slot, registered.span, sum, page)
    }

    /// A page's slot, unless that is damaged.
    pub(super) fn page(&self, slot: Slot) -> Option<DirtyPage> {
        match Registered::from_words(self.slots.get(slot.0 as usize)?.get().ok()??) {
            Registered::Page(page) => Some(page),
            Registered::File(_) => None,
        }
    }

    pub(super) fn release(&self, slot: Slot) {
        if let Some(registered) = self.slots.get(slot.0 as usize) {
            // The copy first: for a page that is mapped, a panic makes it anew from the slot.
            self.copy().inspect(|copy| copy.clear(slot));
            registered.clear();
            self.free.fetch_add(1, Relaxed);
            self.freed.fetch_add(1, Relaxed);
        }
    }
}
