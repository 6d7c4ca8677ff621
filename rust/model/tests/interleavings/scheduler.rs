// SPDX-License-Identifier: GPL-2.0

//! A scheduler that goes through every interleaving with at most so many preemptions.
//!
//! A preemption is a switch away from a thread that could have gone on. It can come at any lock or
//! unlock. When a thread blocks or ends, each of the others is tried at no cost.

use shuttle::scheduler::{Schedule, Scheduler, Task, TaskId};

struct Choice {
    taken: usize,
    options: usize,
}

#[derive(Default)]
pub struct Bounded {
    most_preemptions: u32,
    preemptions: u32,
    /// The choices of this execution. It follows the last one's up to `path`'s end.
    path: Vec<Choice>,
    depth: usize,
    started: bool,
}

impl Bounded {
    pub fn new(most_preemptions: u32) -> Self {
        Self { most_preemptions, ..Self::default() }
    }
}

impl Scheduler for Bounded {
    fn new_execution(&mut self) -> Option<Schedule> {
        if std::mem::replace(&mut self.started, true) {
            let open = self.path.iter().rposition(|choice| choice.taken + 1 < choice.options)?;
            self.path.truncate(open + 1);
            self.path[open].taken += 1;
        }
        (self.preemptions, self.depth) = (0, 0);
        Some(Schedule::new(0))
    }

    fn next_task(&mut self, tasks: &[&Task], current: Option<TaskId>, _: bool) -> Option<TaskId> {
        let running = tasks.iter().position(|task| Some(task.id()) == current);
        // The first thread only starts the others.
        let is_pinned = self.preemptions == self.most_preemptions || current == Some(0.into());
        if tasks.len() == 1 || (running.is_some() && is_pinned) {
            return Some(tasks[running.unwrap_or(0)].id());
        }
        if self.depth == self.path.len() {
            self.path.push(Choice { taken: 0, options: tasks.len() });
        }
        let Choice { taken, options } = self.path[self.depth];
        assert_eq!(options, tasks.len(), "the execution does not repeat");
        self.depth += 1;
        self.preemptions += u32::from(running.is_some() && taken > 0);
        Some(tasks[(running.unwrap_or(0) + taken) % options].id())
    }

    fn next_u64(&mut self) -> u64 {
        0
    }
}
