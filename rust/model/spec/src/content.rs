// SPDX-License-Identifier: GPL-2.0

//! One file's content, and all that has happened to it since it was last synced.

use super::prefix::{explains, Change};
use super::{Clock, PAGE};
use std::sync::Arc;

/// The largest rewrite that is atomic.
const SMALL_REWRITE: usize = 32 << 10;

/// Shared bytes.
pub type Bytes = Arc<Vec<u8>>;

#[derive(Clone)]
struct Step {
    clock: Clock,
    after: Bytes,
    /// What a crash may leave a part of. Without it the step is atomic: it survives whole, and
    /// only with all that came before; and nothing later survives without it.
    change: Option<Arc<Change>>,
    /// It survives only if the calls on the namespace before it do.
    is_ordered: bool,
}

#[derive(Clone, Default)]
pub(super) struct Content {
    /// The first is durable.
    steps: Vec<Step>,
    /// A rewrite that is still open and was never flushed. A crash leaves nothing of it.
    rewrite: Vec<Step>,
    /// When it was opened with `O_TRUNC`, if no change and no close have followed.
    unwritten_since: Option<Clock>,
    /// It was opened with `O_TRUNC`, and has not been closed by all since.
    is_open_to_rewrite: bool,
    /// All that came before that open was durable.
    was_durable: bool,
    /// Safe sync may have had no room for that rewrite.
    is_beyond_reserve: bool,
}

impl Content {
    pub(super) fn new(bytes: Bytes) -> Self {
        let first = Step { clock: 0, after: bytes, change: None, is_ordered: false };
        Self { steps: vec![first], ..Self::default() }
    }

    pub(super) fn now(&self) -> &Bytes {
        &self.rewrite.last().unwrap_or(&self.steps[self.steps.len() - 1]).after
    }

    /// Every version that a file system may still hold a part of, from the durable one on.
    pub(super) fn versions(&self) -> impl Iterator<Item = &[u8]> {
        self.steps.iter().chain(&self.rewrite).map(|step| &step.after[..])
    }

    pub(super) fn at(&self, clock: Clock) -> &Bytes {
        &self.steps[self.index_at(clock)].after
    }

    pub(super) fn change(&mut self, change: Change, clock: Clock) {
        let is_store = matches!(change, Change::Store(..));
        let step = self.step(change, clock);
        self.unwritten_since = None;
        if !is_store && !self.rewrite.is_empty() && step.after.len() <= SMALL_REWRITE {
            self.rewrite.push(step);
        } else {
            self.expose();
            self.steps.push(step);
        }
    }

    /// Changes the content atomically and in order with the namespace, as `fallocate` does.
    pub(super) fn replace(&mut self, bytes: Vec<u8>, clock: Clock) {
        // A rewrite that was not exposed for this call becomes a part of it.
        self.rewrite.clear();
        self.unwritten_since = None;
        self.steps.push(Step { clock, after: bytes.into(), change: None, is_ordered: true });
    }

    pub(super) fn begin_rewrite(&mut self, clock: Clock) {
        let step = self.step(Change::Truncate(0), clock);
        self.was_durable = self.steps.len() == 1 && self.rewrite.is_empty();
        self.rewrite.push(step);
        self.unwritten_since.get_or_insert(clock);
        self.is_open_to_rewrite = true;
    }

    /// Whether it is in a rewrite that has no content yet.
    pub(super) fn is_only_truncated(&self) -> bool {
        !self.rewrite.is_empty() && self.now().is_empty()
    }

    /// Whether nothing but an `O_TRUNC` has happened to it since it was durable.
    pub(super) fn is_freshly_truncated(&self) -> bool {
        self.was_durable && self.unwritten_since.is_some() && self.rewrite.len() == 1
    }

    /// At the last close, a rewrite becomes one atomic step.
    pub(super) fn close(&mut self, is_last: bool) {
        self.unwritten_since = None;
        if is_last {
            self.steps.extend(self.rewrite.pop().map(|last| Step { change: None, ..last }));
            self.rewrite.clear();
            (self.is_open_to_rewrite, self.is_beyond_reserve) = (false, false);
        }
    }

    /// Whether flash may hold more of it than a small file has.
    pub(super) fn may_be_stored_large(&self) -> bool {
        self.steps.iter().any(|step| step.after.len() > SMALL_REWRITE)
    }

    /// How much of safe sync's reserve its open rewrite may hold, in pages. A file counts as one.
    pub(super) fn reserve_for_rewrite(&self) -> usize {
        let len = self.unwritten_since.map_or(self.now().len(), |_| SMALL_REWRITE);
        if self.is_open_to_rewrite {
            1 + len.min(SMALL_REWRITE).div_ceil(PAGE)
        } else {
            0
        }
    }

    pub(super) fn overflow_reserve(&mut self) {
        self.is_beyond_reserve |= self.is_open_to_rewrite;
    }

    /// Safe sync may save it, which shows all of an open rewrite but an `O_TRUNC` at its end.
    pub(super) fn expose_to_rescue(&mut self) {
        let is_written = |step: &&Step| self.unwritten_since.is_none_or(|open| step.clock < open);
        let written = self.rewrite.iter().take_while(is_written).count();
        self.steps.extend(self.rewrite.drain(..written));
    }

    /// When the first store through a mapping was made that is not durable.
    pub(super) fn first_store(&self) -> Option<Clock> {
        let is_store = |step: &&Step| matches!(step.change.as_deref(), Some(Change::Store(..)));
        self.steps[1..].iter().find(is_store).map(|step| step.clock)
    }

    /// Safe sync has saved it up to `clock`.
    pub(super) fn rescue(&mut self, clock: Clock) {
        self.expose_to_rescue();
        if !self.is_beyond_reserve {
            self.make_durable(self.unwritten_since.map_or(clock, |open| clock.min(open - 1)));
        }
    }

    /// The file may be flushed, which makes an open rewrite a truncation and writes like any other.
    pub(super) fn expose(&mut self) {
        self.steps.append(&mut self.rewrite);
    }

    pub(super) fn make_durable(&mut self, clock: Clock) {
        self.steps.drain(..self.index_at(clock));
    }

    /// Whether a crash may leave `seen`, if all changes up to `settled` survive, and the namespace
    /// is that of `tree`.
    pub(super) fn allows(&self, seen: &[u8], settled: Clock, tree: Clock) -> bool {
        let steps = &self.steps[self.index_at(settled)..];
        let is_lost = |step: &Step| step.is_ordered && step.clock > tree;
        let steps = &steps[..steps.iter().position(is_lost).unwrap_or(steps.len())];
        let is_whole = |step: &Step| **step.after == *seen;
        steps.iter().any(is_whole)
            || steps.chunk_by(|_, next| next.change.is_some()).any(|run| {
                let changes: Vec<_> = run[1..].iter().flat_map(|it| it.change.as_deref()).collect();
                explains(&run[0].after, &changes, seen, PAGE)
            })
    }

    /// Whether each byte of `seen` was in the file, at its place, at `clock` or later.
    pub(super) fn has_none_older(&self, seen: &[u8], clock: Clock) -> bool {
        let steps = &self.steps[self.index_at(clock)..];
        let is_recent = |(at, byte)| steps.iter().any(|step| step.after.get(at) == Some(byte));
        clock <= self.steps[0].clock || seen.iter().enumerate().all(is_recent)
    }

    fn step(&self, change: Change, clock: Clock) -> Step {
        let mut after = self.now().to_vec();
        change.apply(&mut after);
        Step { clock, after: after.into(), change: Some(change.into()), is_ordered: false }
    }

    fn index_at(&self, clock: Clock) -> usize {
        self.steps.iter().rposition(|step| step.clock <= clock).unwrap_or(0)
    }
}
