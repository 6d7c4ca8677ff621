//! One writer: random calls in a directory of its own, and a diary of them on the host.
//!
//! A call goes into the diary before it is made. Its reply follows only if the power was still on.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use glintfs_runner::EXCHANGE;
use glintfs_spec::workload::Dice;
use glintfs_spec::{Call, Contract, Errno, Reply, Spec};

use super::calls::Process;
use super::observe::observe;
use super::round::Power;

#[derive(Clone, Copy)]
pub struct Writer {
    pub number: u64,
    /// If not, its directory has to stay as it is.
    pub works: bool,
    /// Nothing flushes its files unless it asks, so its small rewrites are atomic.
    pub is_calm: bool,
    /// Every call that has returned must survive. It makes no stores through mappings, which
    /// neither `-o sync` covers nor a panic lets finish.
    pub loses_nothing: bool,
}

impl Writer {
    pub fn directory(self) -> String {
        format!("writer{}", self.number)
    }

    fn diary(self) -> PathBuf {
        Path::new(EXCHANGE).join(self.directory())
    }

    pub fn clear_directory(self) -> Result<()> {
        if fs::exists(self.directory())? {
            fs::remove_dir_all(self.directory())?;
        }
        Ok(rustix::fs::mkdir(self.directory(), 0o755.into())?)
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
        loop {
            for call in dice.roll(&spec) {
                let is_left_out = self.loses_nothing && matches!(call, Call::Store(..));
                if is_left_out || spec.predict(&call) == Reply::Failed(Errno::Unfit) {
                    continue;
                }
                lines += &(ron::to_string(&call)? + "\n");
                diary.write_all(lines.as_bytes())?;
                let reply = process.call(&call).with_context(|| format!("{call:?}"))?;
                power.count_call();
                if !power.is_on()? {
                    return Ok(());
                }
                spec.complete(&call, &reply).map_err(|violation| anyhow!(violation))?;
                lines = ron::to_string(&reply)? + "\n";
            }
        }
    }

    /// Checks the directory against `spec` and the diary, and returns the state that it is in.
    pub fn judge(self, mut spec: Spec) -> Result<Spec> {
        let diary = fs::read_to_string(self.diary())?;
        // A kill can tear the last line.
        let mut lines = diary.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        while let Some(call) = lines.next() {
            let call: Call = ron::from_str(call)?;
            match lines.next().map(ron::from_str).transpose()? {
                Some(reply) => {
                    spec.complete(&call, &reply).map_err(|it| anyhow!(it))?;
                    if self.loses_nothing {
                        spec.rescue();
                    }
                }
                None => _ = spec.start(&call),
            }
            // A write that finds no space flushes every file, but the volume has room.
            if !self.is_calm {
                spec.expose_all();
            }
        }
        let seen = observe(Path::new(&self.directory()))?;
        let verdict = spec.allows(&seen).map_err(|violation| anyhow!(violation));
        verdict.with_context(|| format!("{}, whose diary is beside the log", self.directory()))?;
        Ok(Spec::resume(Contract::Cached, &seen))
    }
}
