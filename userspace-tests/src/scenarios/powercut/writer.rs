//! One writer: random calls in a directory of its own, and a diary of them on the host.
//!
//! A call goes into the diary before it is made. Its reply follows only if the power was still on.
//! Both come with the time of day.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, anyhow};
use glintfs_runner::EXCHANGE;
use glintfs_spec::workload::Dice;
use glintfs_spec::{Call, Contract, Errno, Reply, Spec};

use super::calendar::{self, Calendar, Nanos};
use super::calls::Process;
use super::observe::observe;
use super::round::Power;

/// What is known of a writer's directory.
#[derive(Clone)]
pub struct State {
    pub spec: Spec,
    calendar: Calendar,
}

impl State {
    /// That after [`Writer::clear_directory`].
    pub fn empty() -> Self {
        Self { spec: Spec::new(Contract::Cached), calendar: Calendar::default() }
    }
}

#[derive(Clone, Copy)]
pub struct Writer {
    pub number: u64,
    /// If not, its directory has to stay as it is.
    pub works: bool,
    /// The first writer's small rewrites must be atomic: they do not expire, and no other writer
    /// syncs the volume.
    pub keeps_rewrites: bool,
    /// Every call that has returned must survive. It makes no stores through mappings, which
    /// neither `-o sync` covers nor a panic lets finish.
    pub loses_nothing: bool,
}

impl Writer {
    pub fn directory(self) -> String {
        format!("writer{}", self.number)
    }

    /// Whether a call would expose the first writer's rewrites.
    fn disturbs(self, call: &Call) -> bool {
        self.keeps_rewrites && self.number > 0 && *call == Call::Sync
    }

    fn diary(self) -> PathBuf {
        Path::new(EXCHANGE).join(self.directory())
    }

    pub fn clear_directory(self) -> Result<()> {
        if fs::exists(self.directory())? {
            fs::remove_dir_all(self.directory())?;
        }
        rustix::fs::mkdir(self.directory(), 0o755.into())?;
        Ok(File::open(self.directory())?.set_modified(SystemTime::UNIX_EPOCH)?)
    }

    pub fn new_diary(self) -> Result<File> {
        Ok(File::create(self.diary())?)
    }

    pub fn work(
        self,
        mut diary: impl Write,
        mut spec: Spec,
        seed: u64,
        power: &Power,
    ) -> Result<()> {
        // One writer's files are long enough to take several batches to flush.
        let mut dice = Dice::new(seed, if self.number == 0 { 160 << 10 } else { 12 << 10 });
        let (mut process, mut lines) = (Process::new(self.directory()), String::new());
        let mut last_dated = calendar::now();
        loop {
            for call in dice.roll(&spec) {
                if self.loses_nothing && matches!(call, Call::Store(..)) || self.disturbs(&call) {
                    continue;
                }
                let is_dated = calendar::dates_directories(&call);
                let start =
                    if is_dated { calendar::tick_after(last_dated) } else { calendar::now() };
                lines += &(ron::to_string(&(start, &call))? + "\n");
                diary.write_all(lines.as_bytes())?;
                let is_unfit = spec.predict(&call) == Reply::Failed(Errno::Unfit);
                let reply = match is_unfit {
                    true => process.call_unfit(&call),
                    false => process.call(&call),
                };
                let (reply, end) = (reply.with_context(|| format!("{call:?}"))?, calendar::now());
                last_dated = if is_dated { end } else { last_dated };
                power.count_call();
                if !power.is_on()? {
                    return Ok(());
                }
                spec.complete(&call, &reply).map_err(|violation| anyhow!(violation))?;
                lines = ron::to_string(&(end, reply))? + "\n";
            }
        }
    }

    /// Checks the directory against its earlier state and the diary, and returns the state that it is in.
    pub fn judge(self, State { mut spec, mut calendar }: State) -> Result<State> {
        let diary = fs::read_to_string(self.diary())?;
        // A kill can tear the last line.
        let mut lines = diary.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        while let Some(call) = lines.next() {
            let (start, call): (Nanos, Call) = ron::from_str(call)?;
            let reply: Option<(Nanos, Reply)> = lines.next().map(ron::from_str).transpose()?;
            if calendar::dates_directories(&call) {
                calendar.add(start, reply.as_ref().map(|it| it.0), spec.clock() + 1);
            }
            match reply {
                Some((_, reply)) => {
                    spec.complete(&call, &reply).map_err(|it| anyhow!(it))?;
                    if self.loses_nothing {
                        spec.rescue();
                    }
                }
                None => _ = spec.start(&call),
            }
            if !self.keeps_rewrites || self.number > 0 {
                spec.expose_all();
            }
        }
        let seen = observe(Path::new(&self.directory()), &calendar);
        let verdict =
            seen.and_then(|seen| spec.allows(&seen).map(|()| seen).map_err(|it| anyhow!(it)));
        let seen = verdict
            .with_context(|| format!("{}, whose diary is beside the log", self.directory()))?;
        let spec = Spec::resume(Contract::Cached, &seen);
        calendar.forget_after(spec.clock());
        Ok(State { spec, calendar })
    }
}
