// SPDX-License-Identifier: GPL-2.0

//! The journal's part of a volume's area in the region: the hot log's end, and the [`Binding`].

use super::binding::{Binding, Boundary};
use super::description::Description;
use crate::format::record::{RecordHeader, BOUNDARY};
use crate::format::rescue::Tail;
use crate::panic_safe::Damaged;
use crate::platform::Shared;
use crate::units::Seq;
use crate::warm::{Area, Cell, Words};

/// The tail's cell while every finished transaction is durable. A clear cell is a damaged one.
const NO_TAIL: Words = [0; 8];

/// A marker's block gets its sequence number only as it is programmed.
const UNKNOWN: Seq = Seq(u64::MAX);

/// What safe sync has saved of the journal.
#[derive(Default)]
pub(crate) struct SavedJournal<'a> {
    /// Its end, if that had transactions that were not durable.
    pub(crate) tail: Option<Tail<'a>>,
    /// A rescue on flash needs none.
    pub(crate) binding: Option<Binding>,
}

impl<'a> SavedJournal<'a> {
    /// What an earlier mount has left in its area, if anything. `room` has two pages of flash.
    pub(crate) fn in_area(area: &Area, room: &'a mut [u8]) -> Result<Option<Self>, Damaged> {
        let Some(binding) = area.get(Cell::Binding).filter(|_| area.was_own()) else {
            return Ok(None);
        };
        let tail = match area.get(Cell::Tail).ok_or(Damaged)? {
            NO_TAIL => None,
            [head @ .., _, _] => {
                let head = Description::from_words(head);
                head.read(room, |page, bytes| area.read(area.tail_page(page), bytes))?;
                Some(head.tail_in(room))
            }
        };
        Ok(Some(Self { tail, binding: Some(Binding::from_words(binding)) }))
    }
}

pub(crate) struct WarmTail {
    area: Shared<Area>,
    /// What the area's binding says, and the journal's last boundary. `None` if the area is void.
    bound: Option<(Binding, Boundary)>,
    head: Option<Description>,
}

impl WarmTail {
    /// `adopted` is there if the mount shows what the area holds. The binding then follows the
    /// replay, so that another reset loses nothing.
    pub(crate) fn new(area: Shared<Area>, adopted: Option<(Binding, Boundary)>) -> Self {
        Self { area, bound: adopted, head: None }
    }

    /// Must come before the mount's first write to flash.
    pub(crate) fn start_writing(&self) {
        match self.bound {
            Some(_) => self.area.mend(Cell::Binding),
            None => self.area.wipe(),
        }
    }

    pub(crate) fn is_open(&self) -> bool {
        self.area.is_open()
    }

    /// Whether the area holds what the mount shows, and the flash has yet to get.
    pub(crate) fn awaits_replay(&self) -> bool {
        self.bound.is_some() && !self.is_open()
    }

    /// Starts to keep the area up to date, for a journal that is durable up to `last`.
    pub(crate) fn open(&mut self, last: Boundary) {
        self.area.open();
        self.clear();
        self.bind(Binding::to(last), last);
    }

    /// Gives up all that the area holds.
    pub(crate) fn close(&mut self) {
        (self.bound, self.head) = (None, None);
        self.area.wipe();
    }

    pub(super) fn is_kept(&self) -> bool {
        self.head.is_some()
    }

    pub(super) fn clear(&mut self) {
        self.head = None;
        self.area.set(Cell::Tail, &NO_TAIL);
    }

    pub(super) fn set(&mut self, tail: &Tail<'_>) {
        let area = &*self.area;
        let head = Description::next(self.head, tail, |page, had, bytes| {
            area.write(area.tail_page(page) + had, &bytes[had..]);
        });
        area.drain();
        let [a, b, c, d, e, f] = head.to_words();
        area.set(Cell::Tail, &[a, b, c, d, e, f, 0, 1]);
        self.head = Some(head);
    }

    /// Must come before a record is programmed, which a reset may leave done or not.
    pub(super) fn announce(&mut self, header: RecordHeader, body: &[u8], is_marker: bool) {
        let Some((binding, last)) = self.bound else { return };
        if header.has(BOUNDARY) {
            self.bind(Binding { ends: [last, Boundary::of(header, body)], ..binding }, last);
        } else if is_marker {
            self.bind(Binding { own_markers: UNKNOWN, ..binding }, last);
        }
    }

    /// The record that was announced is durable. `block` gives the first sequence number of its block.
    pub(super) fn confirm(&mut self, header: RecordHeader, block: impl FnOnce() -> Option<Seq>) {
        let Some((binding, last)) = self.bound else { return };
        if header.has(BOUNDARY) {
            self.bind(Binding::to(binding.ends[1]), binding.ends[1]);
        } else if let Some(own_markers) = (binding.own_markers == UNKNOWN).then(block).flatten() {
            self.bind(Binding { own_markers, ..binding }, last);
        }
    }

    fn bind(&mut self, binding: Binding, last: Boundary) {
        self.area.set(Cell::Binding, &binding.to_words());
        self.bound = Some((binding, last));
    }
}
