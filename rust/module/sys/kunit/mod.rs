// SPDX-License-Identifier: GPL-2.0

//! KUnit suites in safe Rust, and what they need of the kernel besides.

mod mount;

pub use mount::{File, Mount};

use crate::c::{self, Blank};
use crate::log;
use core::cell::UnsafeCell;
use core::ffi::CStr;
use core::fmt::Debug;
use core::panic::Location;

/// A case has failed, and has said why.
pub struct Failed;

/// How a case ends.
pub type Outcome<T = ()> = Result<T, Failed>;

/// `?` fails a case with the error and the place.
impl<E: Debug> From<E> for Failed {
    #[track_caller]
    fn from(error: E) -> Self {
        log::error(format_args!("{}: {error:?}", Location::caller()));
        Self
    }
}

/// Fails unless two values are equal.
#[track_caller]
pub fn same<T: PartialEq + Debug>(found: T, expected: T) -> Outcome {
    if found != expected {
        return Err(Failed::from(format_args!("found {found:?}, expected {expected:?}")));
    }
    Ok(())
}

/// Fails unless something is so.
#[track_caller]
pub fn ensure(condition: bool) -> Outcome {
    same(condition, true)
}

/// The name of `mtdN` starts with this.
pub fn mtd_is_named(index: u32, prefix: &str) -> bool {
    crate::mtd::Device::open(crate::mtd::Id::Mtd(index))
        .is_ok_and(|device| device.name().starts_with(prefix.as_bytes()))
}

/// The case that is running.
///
/// # Invariants
///
/// The pointer is the one that KUnit passed.
#[repr(transparent)]
pub struct Running(*mut c::kunit);

impl Running {
    /// Reports how it ended.
    pub fn finish(self, outcome: Outcome) {
        if outcome.is_err() {
            // SAFETY: The invariant.
            unsafe { c::kunit_set_failure(self.0) };
        }
    }
}

/// A suite's cases, and the blank one that ends them.
#[repr(C)]
pub struct Cases<const N: usize>(UnsafeCell<[c::kunit_case; N]>, c::kunit_case);

// SAFETY: Only KUnit touches them.
unsafe impl<const N: usize> Sync for Cases<N> {}

impl<const N: usize> Cases<N> {
    /// Each name ends with a NUL.
    pub const fn new(list: [(&'static str, extern "C" fn(Running)); N]) -> Self {
        let (mut cases, mut at) = ([c::kunit_case::BLANK; N], 0);
        while at < N {
            assert!(CStr::from_bytes_with_nul(list[at].0.as_bytes()).is_ok());
            cases[at].name = list[at].0.as_ptr();
            // SAFETY: `Running` is transparent.
            cases[at].run_case = Some(unsafe {
                core::mem::transmute::<extern "C" fn(Running), unsafe extern "C" fn(*mut c::kunit)>(
                    list[at].1,
                )
            });
            at += 1;
        }
        Self(UnsafeCell::new(cases), c::kunit_case::BLANK)
    }
}

/// A `struct kunit_suite`.
#[repr(transparent)]
pub struct Suite(UnsafeCell<c::kunit_suite>);

// SAFETY: Only KUnit touches it.
unsafe impl Sync for Suite {}

impl Suite {
    /// A suite of these cases.
    pub const fn new<const N: usize>(name: &str, cases: &'static Cases<N>) -> Self {
        let (mut suite, mut at) = (c::kunit_suite::BLANK, 0);
        assert!(name.len() < suite.name.len());
        while at < name.len() {
            suite.name[at] = name.as_bytes()[at];
            at += 1;
        }
        suite.test_cases = core::ptr::from_ref(cases).cast_mut().cast();
        Self(UnsafeCell::new(suite))
    }
}

/// Makes a suite of functions that return an [`Outcome`]. It runs when the module is loaded.
#[macro_export]
macro_rules! kunit_suite {
    ($name:literal: $($case:ident),+ $(,)?) => {
        const _: () = {
            use $crate::kunit::{Cases, Running, Suite};
            static CASES: Cases<{ [$(stringify!($case)),+].len() }> = Cases::new([$({
                extern "C" fn run(test: Running) {
                    test.finish($case());
                }
                (concat!(stringify!($case), "\0"), run)
            }),+]);
            static SUITE: Suite = Suite::new($name, &CASES);
            #[used]
            #[link_section = ".kunit_test_suites"]
            static ENTRY: &Suite = &SUITE;
        };
    };
}
