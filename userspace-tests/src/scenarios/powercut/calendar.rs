//! Turns a directory's time into the number of the call that set it, which the specification knows.
//!
//! Linux takes such times from a clock that only moves with its ticks. So a writer lets that clock
//! move between any two calls that can set one.

use std::collections::BTreeMap;
use std::time::Duration;

use glintfs_spec::{Call, Clock};
use rustix::time::{ClockId, clock_gettime};

/// A time of day.
pub type Nanos = i64;

pub fn nanos(seconds: i64, nanos: i64) -> Nanos {
    seconds.saturating_mul(1_000_000_000).saturating_add(nanos)
}

/// The time that Linux would give a directory now.
pub fn now() -> Nanos {
    let time = clock_gettime(ClockId::RealtimeCoarse);
    nanos(time.tv_sec, time.tv_nsec)
}

/// The same, once it is later than `earlier`.
pub fn tick_after(earlier: Nanos) -> Nanos {
    while now() <= earlier {
        std::thread::sleep(Duration::from_millis(1));
    }
    now()
}

pub fn dates_directories(call: &Call) -> bool {
    use Call::{Link, Make, Rename, Rmdir, Unlink};
    matches!(call, Make(..) | Link(..) | Unlink(_) | Rmdir(_) | Rename(..))
}

/// By the time at which each such call began: when it ended, and its number.
#[derive(Clone)]
pub struct Calendar(BTreeMap<Nanos, (Nanos, Clock)>);

impl Default for Calendar {
    /// The directory that a writer starts with is dated 1970.
    fn default() -> Self {
        Self([(0, (0, 0))].into())
    }
}

impl Calendar {
    /// A call that was under way at the cut has no end.
    pub fn add(&mut self, start: Nanos, end: Option<Nanos>, call: Clock) {
        self.0.insert(start, (end.unwrap_or(Nanos::MAX), call));
    }

    pub fn call_at(&self, time: Nanos) -> Option<Clock> {
        let (_, &(end, call)) = self.0.range(..=time).next_back()?;
        (time <= end).then_some(call)
    }

    /// The specification gives the numbers after `call` out again when it resumes.
    pub fn forget_after(&mut self, call: Clock) {
        self.0.retain(|_, (_, other)| *other <= call);
    }
}
