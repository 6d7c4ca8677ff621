// SPDX-License-Identifier: GPL-2.0

//! A growable array. The kernel crate's cannot shrink, insert or remove.

use super::memory::{allocate, free, AllocError};
use core::fmt;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::ptr::{self, NonNull};

/// A growable array. A method that fails leaves it unchanged, and none allocates or fails while
/// the capacity is enough.
///
/// # Invariants
///
/// Unless `capacity` is 0, `items` came from [`allocate`] with room for that many. The first
/// `len` are initialised and owned.
pub struct Vec<T> {
    items: NonNull<T>,
    len: usize,
    capacity: usize,
    owns: PhantomData<T>,
}

// SAFETY: It owns its items and nothing else.
unsafe impl<T: Send> Send for Vec<T> {}
// SAFETY: A shared borrow gives only shared borrows of the items.
unsafe impl<T: Sync> Sync for Vec<T> {}

impl<T> Vec<T> {
    /// An empty array that owns no memory.
    pub const fn new() -> Self {
        Self { items: NonNull::dangling(), len: 0, capacity: 0, owns: PhantomData }
    }

    /// An empty array with room for `capacity` items.
    pub fn with_capacity(capacity: usize) -> Result<Self, AllocError> {
        let mut items = Self::new();
        items.reserve(capacity)?;
        Ok(items)
    }

    /// Makes room for `additional` more items.
    #[inline]
    pub fn reserve(&mut self, additional: usize) -> Result<(), AllocError> {
        if self.capacity - self.len >= additional {
            return Ok(());
        }
        self.grow(additional)
    }

    fn grow(&mut self, additional: usize) -> Result<(), AllocError> {
        let needed = self.len.checked_add(additional).ok_or(AllocError)?;
        let capacity = needed.max(self.capacity * 2).max(4);
        let items = allocate::<T>(capacity)?;
        // SAFETY: The new memory is apart from the old, and has room for `len` items.
        unsafe { ptr::copy_nonoverlapping(self.items.as_ptr(), items.as_ptr(), self.len) };
        // The items have moved, so the old array must only free its memory.
        let len = core::mem::take(&mut self.len);
        *self = Self { items, len, capacity, owns: PhantomData };
        Ok(())
    }

    /// Adds an item at the end.
    pub fn push(&mut self, item: T) -> Result<(), AllocError> {
        self.append(1, core::iter::once(item))
    }

    /// Adds an item before `index`, which is at most the length.
    pub fn insert(&mut self, index: usize, item: T) -> Result<(), AllocError> {
        assert!(index <= self.len);
        self.reserve(1)?;
        // SAFETY: `index` is within the items or just past them, and there is room for one more.
        unsafe {
            let at = self.items.as_ptr().add(index);
            ptr::copy(at, at.add(1), self.len - index);
            at.write(item);
        }
        self.len += 1;
        Ok(())
    }

    /// Takes the last item.
    pub fn pop(&mut self) -> Option<T> {
        self.remove(self.len.checked_sub(1)?)
    }

    /// Takes the item at `index`, if there is one, and closes the gap.
    pub fn remove(&mut self, index: usize) -> Option<T> {
        if index >= self.len {
            return None;
        }
        self.len -= 1;
        // SAFETY: The item is initialised, and its place is overwritten or left past the end.
        unsafe {
            let at = self.items.as_ptr().add(index);
            let item = at.read();
            ptr::copy(at.add(1), at, self.len - index);
            Some(item)
        }
    }

    /// Drops the items from `len` on, and keeps the capacity.
    pub fn truncate(&mut self, len: usize) {
        let Some(tail) = self.get_mut(len..).map(ptr::from_mut) else { return };
        self.len = len;
        // SAFETY: These items are initialised, and now lie past the end.
        unsafe { tail.drop_in_place() };
    }

    /// Drops every item, and keeps the capacity.
    pub fn clear(&mut self) {
        self.truncate(0);
    }

    /// Adds up to `count` items at the end.
    #[inline]
    fn append(&mut self, count: usize, items: impl Iterator<Item = T>) -> Result<(), AllocError> {
        self.reserve(count)?;
        let (start, mut len) = (self.items.as_ptr(), self.len);
        for (_, item) in (0..count).zip(items) {
            // SAFETY: There is room for `count` more.
            unsafe { start.add(len).write(item) };
            len = len.wrapping_add(1);
        }
        self.len = len;
        Ok(())
    }
}

impl<T: Clone> Vec<T> {
    /// An array of `len` copies of `item`.
    pub fn filled(len: usize, item: T) -> Result<Self, AllocError> {
        let mut items = Self::new();
        items.resize(len, item).map(|()| items)
    }

    /// A copy of `items`.
    pub fn from_slice(items: &[T]) -> Result<Self, AllocError> {
        let mut copy = Self::new();
        copy.extend_from_slice(items).map(|()| copy)
    }

    /// Adds copies of `items` at the end.
    pub fn extend_from_slice(&mut self, items: &[T]) -> Result<(), AllocError> {
        self.reserve(items.len())?;
        // SAFETY: There is room for that many more, and nothing else refers to it.
        let room = unsafe {
            let end = self.items.as_ptr().add(self.len).cast::<core::mem::MaybeUninit<T>>();
            core::slice::from_raw_parts_mut(end, items.len())
        };
        clone_into(room, items);
        self.len += items.len();
        Ok(())
    }

    /// Truncates to `len`, or grows to it with copies of `item`.
    pub fn resize(&mut self, len: usize, item: T) -> Result<(), AllocError> {
        self.truncate(len);
        self.append(len - self.len, core::iter::repeat(item))
    }
}

/// As arguments the slices are known not to overlap, which makes this a `memcpy` for plain data.
fn clone_into<T: Clone>(room: &mut [core::mem::MaybeUninit<T>], items: &[T]) {
    for (place, item) in room.iter_mut().zip(items) {
        place.write(item.clone());
    }
}

impl<T> Drop for Vec<T> {
    fn drop(&mut self) {
        self.clear();
        if self.capacity > 0 {
            // SAFETY: The invariant, and this is the last use.
            unsafe { free(self.items) };
        }
    }
}

impl<T> Default for Vec<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Deref for Vec<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: The invariant.
        unsafe { core::slice::from_raw_parts(self.items.as_ptr(), self.len) }
    }
}

impl<T> DerefMut for Vec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: The invariant.
        unsafe { core::slice::from_raw_parts_mut(self.items.as_ptr(), self.len) }
    }
}

impl<T: fmt::Debug> fmt::Debug for Vec<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        <[T]>::fmt(self, f)
    }
}

impl<T: PartialEq> PartialEq for Vec<T> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl<T: Eq> Eq for Vec<T> {}
