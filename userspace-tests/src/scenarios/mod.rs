//! Tests that the host drives, because they need several boots or a guest of their own.
//!
//! A scenario runs on the host. Its steps, kept beside it, run in the guest.

mod blank;
mod chips;
mod cuts;
mod endurance;
mod errors;
mod factory;
mod faults;
mod fixtures;
mod forged;
mod fuse;
mod how_to;
mod kills;
mod labels;
mod leaks;
mod lifecycle;
mod locks;
mod memory;
mod nfs;
mod overlay;
pub mod panics;
pub mod powercut;
pub mod resets;
mod rig;
mod root;
mod shapes;
mod stacks;
pub mod ubi;
mod upkeep;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use glintfs_runner::{Chip, EXCHANGE, Guest, Kit, Outcome, Running, quote};

const SCRIPT: &str = r#"set -eu; cd /dev/shm; trap 'echo "failed: $BASH_COMMAND" >&2' ERR
    fails() { if "$@"; then echo "$* succeeded" >&2; exit 1; fi; }
"#;

pub type Scenario = (&'static str, fn(&Bench) -> Result<()>);
pub type Step = (&'static str, fn(&[&str]) -> Result<()>);

/// Those of `make test`, the slowest first.
pub fn quick() -> Vec<Scenario> {
    let modules = [
        powercut::scenarios(),
        powercut::board::scenarios(),
        stacks::scenarios(),
        kills::scenarios(),
        panics::scenarios(),
        resets::scenarios(),
        endurance::scenarios(),
        crate::outside::quick(),
        cuts::scenarios(),
        overlay::scenarios(),
        chips::scenarios(),
        errors::scenarios(),
        upkeep::scenarios(),
        lifecycle::scenarios(),
        shapes::scenarios(),
        factory::scenarios(),
        ubi::scenarios(),
        how_to::scenarios(),
        blank::scenarios(),
        fuse::scenarios(),
        faults::scenarios(),
        fixtures::scenarios(),
        forged::scenarios(),
        memory::scenarios(),
        labels::scenarios(),
        leaks::scenarios(),
        locks::scenarios(),
        root::scenarios(),
        rig::scenarios(),
    ];
    modules.concat()
}

/// Those of `make soak`.
pub fn long() -> Vec<Scenario> {
    let modules = [
        endurance::long_scenarios(),
        kills::long_scenarios(),
        chips::long_scenarios(),
        forged::long_scenarios(),
        nfs::long_scenarios(),
        ubi::long_scenarios(),
    ];
    modules.concat()
}

pub fn run_step(name: &str, args: &[&str]) -> Result<()> {
    let modules = [
        crate::cases::mapped_clones::steps(),
        crate::cases::mapping::steps(),
        crate::cases::sharing::steps(),
        chips::steps(),
        cuts::steps(),
        overlay::steps(),
        endurance::steps(),
        kills::steps(),
        panics::steps(),
        powercut::steps(),
        labels::steps(),
        leaks::steps(),
        locks::steps(),
        errors::steps(),
        upkeep::steps(),
        lifecycle::steps(),
        shapes::steps(),
        faults::steps(),
        fixtures::steps(),
        forged::steps(),
        memory::steps(),
        nfs::steps(),
    ];
    let (_, step) = modules.concat().into_iter().find(|it| it.0 == name).context("no such step")?;
    step(args)
}

pub fn step_name(step: impl Fn(&[&str]) -> Result<()>) -> &'static str {
    crate::name_of(&step)
}

/// What a scenario has to work with.
pub struct Bench<'a> {
    pub kit: &'a Kit,
    /// This program.
    pub program: &'a Path,
    /// The scenario's own directory, which each of its guests sees as `$EXCHANGE`.
    pub exchange: &'a Path,
}

impl Bench<'_> {
    pub fn guest(&self) -> Guest {
        Guest::new(self.kit).exchange(self.exchange)
    }

    /// The shell command that runs `step` in a guest.
    pub fn step(&self, step: impl Fn(&[&str]) -> Result<()>, args: &[&str]) -> String {
        let program = self.program.to_string_lossy();
        let words = [&[&program, "step", step_name(step)], args].concat();
        words.into_iter().map(quote).collect::<Vec<_>>().join(" ")
    }

    /// Runs a command that must succeed, in a guest with one new chip.
    pub fn run_on(&self, geometry: &str, command: &str) -> Result<()> {
        let chip = Chip::temporary(geometry.parse()?)?;
        self.guest().chip(&chip).run(command)?.expect_success().map(drop)
    }

    /// The same with a script that stops at its first failure, in memory. `fails` turns that round.
    pub fn run_script(&self, geometry: &str, script: &str) -> Result<()> {
        self.run_on(geometry, &format!("{SCRIPT}{script}"))
    }

    /// Runs steps in one boot. Each has a new chip, whose number is its argument, and starts with
    /// no fault set. One that fails does not keep the others from running.
    pub fn run_each(&self, geometry: &str, steps: &[Step]) -> Result<()> {
        let chips = Chip::temporaries(&vec![geometry; steps.len()])?;
        let guest = chips.iter().fold(self.guest(), Guest::chip);
        let names: Vec<_> = steps.iter().map(|step| step.0).collect();
        let script = format!(
            r#"mtd=0 status=0; for name in {}; do
                echo "step $name" >/dev/kmsg; SECONDS=0
                {} step $name $((mtd++)) || {{ status=1; echo "$name failed"; umount -at glintfs; }}
                echo "$name took $SECONDS s" >/dev/kmsg
                busybox rmmod testnand; busybox insmod $TESTNAND_KO
            done; exit $status"#,
            names.join(" "),
            quote(&self.program.to_string_lossy()),
        );
        guest.run(&script)?.expect_success().map(drop)
    }

    /// Boots `guest`, and returns once its command has called `announce_ready` or has ended.
    pub fn spawn_until_ready(&self, guest: &Guest, command: &str) -> Result<Running> {
        let mut running = guest.spawn(command)?;
        running.wait_until(|| fs::remove_file(self.exchange.join("ready")).is_ok())?;
        Ok(running)
    }

    /// Runs a command up to its `await_kill`, and kills the guest there.
    pub fn run_and_kill(&self, guest: &Guest, command: &str) -> Result<Outcome> {
        self.spawn_until_ready(guest, command)?.kill()?.expect(glintfs_runner::End::Killed)
    }
}

/// In the guest: lets [`Bench::spawn_until_ready`] return.
fn announce_ready() -> Result<()> {
    // The host removes the file at once, which must not happen while it is being opened.
    let exchange = Path::new(EXCHANGE);
    fs::write(exchange.join("ready.part"), "")?;
    Ok(fs::rename(exchange.join("ready.part"), exchange.join("ready"))?)
}

/// In the guest: keeps all as it is, open files too, until the host pulls the plug.
fn await_kill() -> Result<()> {
    announce_ready()?;
    loop {
        std::thread::park();
    }
}

/// In the guest: keeps a number on the host, where a power cut cannot reach it.
fn note(name: &str, number: u64) -> Result<()> {
    use std::os::unix::fs::FileExt;
    let file = crate::support::open(Path::new(EXCHANGE).join(name))?;
    Ok(file.write_all_at(&number.to_le_bytes(), 0)?)
}

/// What was last noted under `name`, or zero.
fn noted(name: &str) -> Result<u64> {
    let bytes = match fs::read(Path::new(EXCHANGE).join(name)) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Vec::new(),
        other => other?,
    };
    Ok(bytes.first_chunk().copied().map_or(0, u64::from_le_bytes))
}

/// In the guest, after a cut: fsck must pass on the volume as it is, and then it must mount.
fn recover() -> Result<crate::volume::Volume> {
    let volume = crate::volume::Volume::on(0)?;
    volume.check().context("fsck of a volume that awaits replay")?;
    volume.mount()?;
    Ok(volume)
}
