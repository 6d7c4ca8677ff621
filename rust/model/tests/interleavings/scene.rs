// SPDX-License-Identifier: GPL-2.0

//! Threads on one volume, and a crash after every flash operation of theirs.

use glintfs_core::Afs;
use glintfs_model::chip::{Chip, Image};
use glintfs_model::explore::{fsck, Start};
use glintfs_model::machine::{observe, Cached, Machine, Tower};
use glintfs_model::spec::{Call, Clock, Contract, Snapshot, Spec};
use std::collections::hash_map::{Entry, HashMap};
use std::sync::{Arc, Mutex};

/// One step of a thread.
#[derive(Clone)]
pub enum Act {
    /// A call that takes the inode's lock, which gives it its place in the order.
    Call(Call),
    /// One that takes no lock, as in Linux. It must commute with those that it races.
    Racing(Call),
    /// A read that takes no lock, and may see each byte as it was at any time meanwhile.
    Read(&'static str),
    /// One batch of a background flush, which then reaches flash.
    Flush(&'static str),
    /// What Linux's `write_inode` does, likewise.
    WriteInodes,
    Reclaim,
    Collect,
    Commit,
}

pub struct Scene {
    pub start: Start,
    /// What happens before the threads start.
    pub prologue: Vec<Act>,
    pub threads: Vec<Vec<Act>>,
    /// What each content of the chip showed. Most interleavings write the same.
    pub recovered: Mutex<HashMap<u64, Snapshot>>,
}

/// What was promised when.
struct Timeline {
    /// Each state of the specification, and how many flash operations were done when it began.
    specs: Vec<(usize, Spec)>,
    /// The change that is under way, which a sync that starts now need not cover.
    unfinished: Option<Clock>,
}

struct Stage {
    chip: Chip,
    machine: Machine<Cached>,
    /// Linux's `i_rwsem`.
    inode_lock: shuttle::sync::Mutex<()>,
    /// Not shuttle's lock, so that taking it is no chance to switch.
    timeline: Mutex<Timeline>,
}

impl Scene {
    /// Runs one interleaving, and judges every crash in it.
    pub fn play(&self) {
        let chip = Chip::from(self.start.image().unwrap());
        let volume = self.start.mount(&chip, true).unwrap();
        let spec = Spec::resume(Contract::Cached, &observe(&volume).unwrap());
        let timeline = Mutex::new(Timeline { specs: vec![(0, spec)], unfinished: None });
        let machine = Machine::new(Cached::on(volume).unwrap());
        let stage = Arc::new(Stage { chip, machine, inode_lock: Default::default(), timeline });
        self.prologue.iter().for_each(|act| stage.act(act));
        let prologue = stage.timeline.lock().unwrap().specs.len() - 1;

        let mut image = stage.chip.record();
        let threads = self.threads.iter().cloned().map(|acts| {
            let stage = stage.clone();
            shuttle::thread::spawn(move || acts.iter().for_each(|act| stage.act(act)))
        });
        Vec::from_iter(threads).into_iter().for_each(|thread| thread.join().unwrap());
        stage.act(&Act::Call(Call::Sync));

        let specs = std::mem::take(&mut stage.timeline.lock().unwrap().specs).split_off(prologue);
        specs[specs.len() - 1].1.shows(&observe(&stage.machine.tower).unwrap()).unwrap();
        let steps = stage.chip.take_recording();
        for done in 0..=steps.len() {
            let first = specs.partition_point(|spec| spec.0 < done).saturating_sub(1);
            let in_force = specs[first..].iter().take_while(|spec| spec.0 <= done);
            let seen = self.recover(&image);
            for (_, spec) in in_force {
                spec.allows(&seen).unwrap_or_else(|why| panic!("after {done} operations: {why}"));
            }
            steps.get(done).inspect(|step| image.apply(&step.operation, step.outcome));
        }
    }

    fn recover(&self, image: &Image) -> Snapshot {
        match self.recovered.lock().unwrap().entry(image.fingerprint()) {
            Entry::Occupied(known) => known.get().clone(),
            Entry::Vacant(new) => {
                let volume = self.start.mount(&image.clone().into(), false).unwrap();
                fsck(&volume).unwrap();
                new.insert(observe(&volume).unwrap()).clone()
            }
        }
    }
}

impl Stage {
    fn act(&self, act: &Act) {
        let tower = &self.machine.tower;
        match act {
            Act::Call(call) => self.call(call, true),
            Act::Racing(call) => self.call(call, false),
            Act::Read(path) => self.read(path),
            Act::Flush(path) => {
                self.call(&Call::WriteBack(path.to_string()), false);
                tower.volume().sync().unwrap();
            }
            Act::WriteInodes => {
                tower.write_back_inodes().unwrap();
                tower.volume().sync().unwrap();
            }
            Act::Reclaim => {
                tower.reclaim();
                tower.volume().shrink(usize::MAX);
            }
            Act::Collect => assert!(tower.volume().collect().unwrap(), "there was no garbage"),
            Act::Commit => tower.volume().commit().unwrap(),
        }
    }

    fn read(&self, path: &str) {
        let first = {
            let Timeline { specs, unfinished } = &*self.timeline.lock().unwrap();
            let finished = |spec: &Spec| unfinished.is_none_or(|change| spec.clock() < change);
            specs.iter().rposition(|(_, spec)| finished(spec)).unwrap()
        };
        let seen = self.machine.read(path).unwrap();
        let timeline = self.timeline.lock().unwrap();
        let versions =
            Vec::from_iter(timeline.specs[first..].iter().flat_map(|it| it.1.bytes(path)));
        let had = |at, byte| versions.iter().any(|bytes| bytes.get(at).unwrap_or(&0) == byte);
        if !versions.contains(&&seen[..]) {
            assert!(
                versions.iter().any(|bytes| bytes.len() == seen.len()),
                "{path} never had that size"
            );
            let wrong = seen.iter().enumerate().position(|(at, byte)| !had(at, byte));
            assert_eq!(wrong, None, "{path} never had the byte at this offset");
        }
    }

    fn call(&self, call: &Call, takes_turns: bool) {
        let _turn = takes_turns.then(|| self.inode_lock.lock().unwrap());
        let (due, clock, covered) = self.note(|spec, unfinished| {
            let due = spec.start(call);
            let covered = unfinished.map_or(spec.clock(), |change| change - 1);
            if takes_turns {
                *unfinished = Some(spec.clock());
            }
            (due, spec.clock(), covered)
        });
        assert_eq!(self.machine.clone().call(call, clock).unwrap(), due, "{call:?}");
        self.note(|spec, unfinished| {
            unfinished.take_if(|_| takes_turns);
            spec.acknowledge(call, covered);
        });
    }

    fn note<T>(&self, change: impl FnOnce(&mut Spec, &mut Option<Clock>) -> T) -> T {
        let Timeline { specs, unfinished } = &mut *self.timeline.lock().unwrap();
        let mut spec = specs[specs.len() - 1].1.clone();
        let result = change(&mut spec, unfinished);
        specs.push((self.chip.recorded(), spec));
        result
    }
}
