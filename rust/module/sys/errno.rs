// SPDX-License-Identifier: GPL-2.0

//! Error numbers, and the ways in which C carries them.

use crate::c;
use kernel::ffi::c_int;

pub use kernel::error::{code::*, Error, Result};

macro_rules! more_errors {
    ($($(#[$doc:meta])* $function:ident = $number:ident;)*) => {$(
        $(#[$doc])*
        pub fn $function() -> Error {
            Error::from_errno(-c::$number)
        }
    )*};
}

// The kernel crate can make a constant only of the errors that it names itself.
more_errors! {
    /// `EUCLEAN`.
    corrupt = EUCLEAN;
    /// `ENAMETOOLONG`.
    name_too_long = ENAMETOOLONG;
    /// `ENODATA`.
    no_data = ENODATA;
    /// `ENOTEMPTY`.
    not_empty = ENOTEMPTY;
    /// `EOPNOTSUPP`.
    not_supported = EOPNOTSUPP;
    /// `EOVERFLOW`.
    overflow = EOVERFLOW;
    /// `ESTALE`.
    stale = ESTALE;
}

/// Runs the body of a callback that returns 0 or a negative error.
pub(crate) fn as_status(body: impl FnOnce() -> Result) -> c_int {
    body().map_or_else(Error::to_errno, |()| 0)
}

/// Runs the body of a callback that returns a count or a negative error.
pub(crate) fn as_count(body: impl FnOnce() -> Result<usize>) -> isize {
    body().map_or_else(|error| error.to_errno() as isize, |count| count as isize)
}

/// Runs the body of a callback that returns a pointer or an `ERR_PTR`.
pub(crate) fn as_pointer<T>(body: impl FnOnce() -> Result<*mut T>) -> *mut T {
    body().unwrap_or_else(Error::to_ptr)
}

/// The result of a function that returns a count or a negative error.
pub(crate) fn to_count(count: isize) -> Result<usize> {
    usize::try_from(count).map_err(|_| Error::from_errno(count as c_int))
}
