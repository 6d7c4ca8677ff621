// SPDX-License-Identifier: GPL-2.0

//! A copy of the hot log's end in panic-safe memory, for a rescue to flash.
//!
//! A rescue is void without the tail, so there are two replicas, against wild writes.

use super::description::Description;
use crate::error::Result;
use crate::format::rescue::Tail;
use crate::panic_safe::{Damaged, PanicSafeBytes, PanicSafeWords};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

struct Replica {
    head: PanicSafeWords<6>,
    pages: [PanicSafeBytes; 4],
}

impl Replica {
    fn new(len: usize) -> Result<Self> {
        let page = || PanicSafeBytes::new(len);
        Ok(Self { head: PanicSafeWords::default(), pages: [page()?, page()?, page()?, page()?] })
    }

    fn head(&self) -> core::result::Result<Option<Description>, Damaged> {
        Ok(self.head.get()?.map(Description::from_words))
    }

    fn read(&self, room: &mut [u8]) -> core::result::Result<Option<Description>, Damaged> {
        let Some(head) = self.head()? else { return Ok(None) };
        head.read(room, |page, bytes| self.pages[page].read(bytes)).map(|()| Some(head))
    }
}

pub(crate) struct TailCopy {
    is_wanted: AtomicBool,
    replicas: [Replica; 2],
}

impl TailCopy {
    /// One for pages of `len` bytes.
    pub(crate) fn new(len: usize) -> Result<Self> {
        Ok(Self { is_wanted: false.into(), replicas: [Replica::new(len)?, Replica::new(len)?] })
    }

    /// Starts or stops keeping the copy. No transaction may be waiting to be durable.
    pub(crate) fn set_wanted(&self, wanted: bool) {
        self.is_wanted.store(wanted, Relaxed);
    }

    pub(crate) fn is_wanted(&self) -> bool {
        self.is_wanted.load(Relaxed)
    }

    pub(super) fn is_kept(&self) -> bool {
        !self.replicas[0].head.is_clear()
    }

    pub(super) fn clear(&self) {
        self.replicas.iter().for_each(|replica| replica.head.clear());
    }

    pub(super) fn set(&self, tail: &Tail<'_>) {
        let [first, second] = &self.replicas;
        let old = first.head().or_else(|_| second.head()).ok().flatten();
        let head = Description::next(old, tail, |page, had, bytes| {
            self.replicas.iter().for_each(|replica| replica.pages[page].extend(had, bytes));
        });
        self.replicas.iter().for_each(|replica| replica.head.set(&head.to_words()));
    }

    /// Reads the copy into `room`, which has the size of two pages. It takes no lock.
    pub(crate) fn get<'a>(
        &self,
        room: &'a mut [u8],
    ) -> core::result::Result<Option<Tail<'a>>, Damaged> {
        let [first, second] = &self.replicas;
        Ok(first.read(room).or_else(|_| second.read(room))?.map(|head| head.tail_in(room)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tail(buffered: &[u8]) -> Tail<'_> {
        Tail { last_record: 1, backup_due: false, block: None, buffered, waiting: b"an entry" }
    }

    #[test]
    fn it_outlives_a_wild_write_to_one_replica_and_shows_one_to_both() {
        for (page, order) in [(0, [0, 1]), (0, [1, 0]), (1, [0, 1]), (1, [1, 0])] {
            let (copy, mut room) = (TailCopy::new(16).unwrap(), [0; 32]);
            copy.set(&tail(b"the data"));
            copy.replicas[order[0]].pages[page].write(0, b"wild");
            copy.set(&tail(b"the data, more"));
            assert_eq!(copy.get(&mut room), Ok(Some(tail(b"the data, more"))));
            copy.replicas[order[1]].pages[page].write(0, b"wild");
            assert!(copy.get(&mut room).is_err());
        }
    }
}
