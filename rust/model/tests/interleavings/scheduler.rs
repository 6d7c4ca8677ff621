// SPDX-License-Identifier: GPL-2.0

//! Schedulers for interleavings with at most so many preemptions: all of them, or a sample.
//!
//! A preemption is a switch away from a thread that could have gone on. It can come at any lock or
//! unlock. When a thread blocks or ends, each of the others is tried at no cost.

use glintfs_model::random::Random;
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

/// Each more preemption multiplies the schedules by some hundreds. This draws them at random, and
/// always the same.
pub struct Sampled {
    random: Random,
    preemptions: u32,
    executions_left: usize,
    /// The chances to preempt in this execution so far, and the most in any.
    chances: u64,
    most_chances: u64,
    /// Those that it takes.
    chosen: Vec<u64>,
}

impl Sampled {
    pub fn new(preemptions: u32, executions: usize) -> Self {
        let (random, chosen) = (Random::new(0), Vec::new());
        Self {
            random,
            preemptions,
            executions_left: executions,
            chances: 0,
            most_chances: 1,
            chosen,
        }
    }
}

impl Scheduler for Sampled {
    fn new_execution(&mut self) -> Option<Schedule> {
        self.executions_left = self.executions_left.checked_sub(1)?;
        self.most_chances = self.most_chances.max(std::mem::take(&mut self.chances));
        self.chosen = (0..self.preemptions).map(|_| self.random.below(self.most_chances)).collect();
        Some(Schedule::new(0))
    }

    fn next_task(&mut self, tasks: &[&Task], current: Option<TaskId>, _: bool) -> Option<TaskId> {
        let count = tasks.len() as u64;
        let index = match tasks.iter().position(|task| Some(task.id()) == current) {
            None => self.random.below(count),
            Some(running) if count == 1 || current == Some(0.into()) => running as u64,
            Some(running) => {
                let preempts = self.chosen.contains(&self.chances);
                self.chances += 1;
                running as u64 + if preempts { 1 + self.random.below(count - 1) } else { 0 }
            }
        };
        Some(tasks[(index % count) as usize].id())
    }

    fn next_u64(&mut self) -> u64 {
        0
    }
}
