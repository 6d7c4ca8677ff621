// SPDX-License-Identifier: GPL-2.0

//! Sleeping locks, each in the lockdep class of its [`LockClass`].

use super::memory::{AllocError, Pinned};
use crate::c;
use core::cell::UnsafeCell;
use core::ffi::CStr;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::ptr;
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use kernel::types::Opaque;

/// What lockdep knows a lock by.
#[derive(Clone, Copy, Debug)]
pub struct LockClass {
    /// Distinct for each class, and below 32. The module's own locks count down from there.
    pub rank: u8,
    /// The name in reports.
    pub name: &'static CStr,
}

struct Registered {
    key: Opaque<c::lock_class_key>,
    /// lockdep compares names by address, and a constant may have several. The first one stays.
    name: AtomicPtr<u8>,
}

// SAFETY: Only lockdep touches the key, under its own lock.
unsafe impl Sync for Registered {}

static CLASSES: [Registered; 32] =
    [const { Registered { key: Opaque::uninit(), name: AtomicPtr::new(ptr::null_mut()) } }; 32];

impl LockClass {
    fn name_and_key(self) -> (*const u8, *mut c::lock_class_key) {
        let (class, ours) =
            (&CLASSES[usize::from(self.rank)], self.name.as_ptr().cast_mut().cast());
        let first = class.name.compare_exchange(ptr::null_mut(), ours, Relaxed, Relaxed);
        (first.err().unwrap_or(ours), class.key.get())
    }
}

/// # Invariants
///
/// `lock` is initialised before it is shared, and guards `value`.
struct Guarded<L, T> {
    lock: Opaque<L>,
    value: UnsafeCell<T>,
}

impl<L, T> Guarded<L, T> {
    #[inline]
    fn new(
        class: LockClass,
        value: T,
        init: unsafe extern "C" fn(*mut L, *const u8, *mut c::lock_class_key),
    ) -> Result<Pinned<Self>, AllocError> {
        let this = Pinned::new(Self { lock: Opaque::uninit(), value: UnsafeCell::new(value) })?;
        let (name, key) = class.name_and_key();
        // SAFETY: The lock never moves, and the name and the key are static.
        unsafe { init(this.lock.get(), name, key) };
        Ok(this)
    }
}

/// A lock with one holder.
pub struct Mutex<T>(Pinned<Guarded<c::mutex, T>>);

// SAFETY: The value is owned, and the lock belongs to no task while it is free.
unsafe impl<T: Send> Send for Mutex<T> {}
// SAFETY: The lock lets one task at a time reach the value.
unsafe impl<T: Send> Sync for Mutex<T> {}

impl<T> Mutex<T> {
    /// A lock around `value`.
    #[inline]
    pub fn new(class: LockClass, value: T) -> Result<Self, AllocError> {
        Guarded::new(class, value, c::mutex_init).map(Self)
    }

    /// Waits for the lock.
    pub fn lock(&self) -> MutexGuard<'_, T> {
        // SAFETY: The lock is initialised.
        unsafe { c::mutex_lock(self.0.lock.get()) };
        MutexGuard(&self.0, PhantomData)
    }

    /// Takes the lock if it is free.
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        // SAFETY: The lock is initialised.
        let taken = unsafe { c::mutex_trylock(self.0.lock.get()) } != 0;
        taken.then(|| MutexGuard(&self.0, PhantomData))
    }
}

/// A lock with many readers or one writer. A reader must not take it twice.
pub struct RwLock<T>(Pinned<Guarded<c::rw_semaphore, T>>);

// SAFETY: The value is owned, and the lock belongs to no task while it is free.
unsafe impl<T: Send> Send for RwLock<T> {}
// SAFETY: The lock lets tasks share the value, or one at a time change it.
unsafe impl<T: Send + Sync> Sync for RwLock<T> {}

impl<T> RwLock<T> {
    /// A lock around `value`.
    #[inline]
    pub fn new(class: LockClass, value: T) -> Result<Self, AllocError> {
        Guarded::new(class, value, c::init_rwsem).map(Self)
    }

    /// Waits until no writer holds the lock.
    pub fn read(&self) -> ReadGuard<'_, T> {
        // SAFETY: The lock is initialised.
        unsafe { c::down_read(self.0.lock.get()) };
        ReadGuard(&self.0, PhantomData)
    }

    /// Waits until nobody holds the lock.
    pub fn write(&self) -> WriteGuard<'_, T> {
        // SAFETY: The lock is initialised.
        unsafe { c::down_write(self.0.lock.get()) };
        WriteGuard(&self.0, PhantomData)
    }

    /// Takes the lock alone if it is free.
    pub fn try_write(&self) -> Option<WriteGuard<'_, T>> {
        // SAFETY: The lock is initialised.
        let taken = unsafe { c::down_write_trylock(self.0.lock.get()) } != 0;
        taken.then(|| WriteGuard(&self.0, PhantomData))
    }
}

macro_rules! guard {
    ($(#[$doc:meta])* $guard:ident, $lock:ty, $unlock:path $(, $exclusive:ident)?) => {
        $(#[$doc])*
        ///
        /// # Invariants
        ///
        /// The current task holds the lock. The raw pointer keeps the guard in that task.
        #[must_use]
        pub struct $guard<'a, T>(&'a Guarded<$lock, T>, PhantomData<*mut ()>);

        impl<T> Deref for $guard<'_, T> {
            type Target = T;

            fn deref(&self) -> &T {
                // SAFETY: The lock is held.
                unsafe { &*self.0.value.get() }
            }
        }

        $(impl<T> $exclusive for $guard<'_, T> {
            fn deref_mut(&mut self) -> &mut T {
                // SAFETY: The lock is held by this guard alone.
                unsafe { &mut *self.0.value.get() }
            }
        })?

        impl<T> Drop for $guard<'_, T> {
            fn drop(&mut self) {
                // SAFETY: This task holds the lock.
                unsafe { $unlock(self.0.lock.get()) };
            }
        }
    };
}

guard! {
    /// Holds a [`Mutex`].
    MutexGuard, c::mutex, c::mutex_unlock, DerefMut
}
guard! {
    /// Holds a [`RwLock`] shared.
    ReadGuard, c::rw_semaphore, c::up_read
}
guard! {
    /// Holds a [`RwLock`] alone.
    WriteGuard, c::rw_semaphore, c::up_write, DerefMut
}
