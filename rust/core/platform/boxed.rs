// SPDX-License-Identifier: GPL-2.0

//! A value on the heap.

use super::{AllocError, Vec};
use core::ops::{Deref, DerefMut};

/// For a large value that is handed from call to call, where each move would take a copy's worth
/// of the kernel's stack. The vector has exactly one item.
pub struct Boxed<T>(Vec<T>);

impl<T> Boxed<T> {
    /// Moves `value` to the heap.
    pub fn new(value: T) -> Result<Self, AllocError> {
        let mut one = Vec::with_capacity(1)?;
        one.push(value).map(|()| Self(one))
    }

    /// Moves it back.
    pub fn into_inner(mut self) -> Option<T> {
        self.0.pop()
    }
}

impl<T> Deref for Boxed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0[0]
    }
}

impl<T> DerefMut for Boxed<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0[0]
    }
}
