//! The guest's side: rounds of work, each ended by a cut and then judged.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use anyhow::{Context, Result, bail, ensure};
use glintfs_runner::Leaves;
use glintfs_spec::random::Random;
use rustix::fs::Mode;
use rustix::mount::MountFlags;

use super::weather::{self, Weather};
use super::writer::{State, Writer};
use super::{ROUNDS_IN_A_GUEST, sqlite};
use crate::scenarios::announce_ready;
use crate::support::*;
use crate::volume::Volume;

const CUT_AFTER: &str = "/sys/module/testnand/parameters/cut_after";
const CUT_LEAVES: &str = "/sys/module/testnand/parameters/cut_leaves";
const REHEARSE: &str = "/sys/class/mtd/mtd0/device/rehearse";
const WRITERS: u64 = 3;
/// Old data, for garbage collection and levelling to move.
const BALLAST: usize = 256 * KIB;

/// How the power fails.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Rehearsed,
    /// The test NAND ends the guest.
    Cut,
    /// The host kills QEMU.
    Kill,
}

impl Ending {
    /// That of a guest's last round.
    pub fn real(round: u64) -> Self {
        if (round / ROUNDS_IN_A_GUEST).is_multiple_of(3) { Self::Cut } else { Self::Kill }
    }
}

/// Tells those who work whether what they have just heard came before the cut.
#[derive(Default)]
pub struct Power {
    countdown: Option<File>,
    given_up: AtomicBool,
    calls: AtomicU64,
}

impl Power {
    pub fn count_call(&self) {
        self.calls.fetch_add(1, Ordering::Relaxed);
    }

    pub fn calls(&self) -> u64 {
        self.calls.load(Ordering::Relaxed)
    }

    pub fn is_on(&self) -> Result<bool> {
        let mut digit = [0];
        self.countdown.as_ref().map(|file| file.read_exact_at(&mut digit, 0)).transpose()?;
        Ok(digit != *b"0" && !self.given_up.load(Ordering::Relaxed))
    }
}

/// All about a round follows from its number.
#[derive(Clone, Copy)]
struct Round(u64);

impl Round {
    fn weather(self) -> Weather {
        Weather::ALL[self.0 as usize % Weather::ALL.len()]
    }

    fn writers(self) -> impl Iterator<Item = Writer> {
        let count = match self.weather() {
            Weather::Calm | Weather::Database => 1,
            Weather::Flushing | Weather::Pressure => WRITERS,
        };
        let keeps_rewrites = self.weather() != Weather::Flushing;
        (0..WRITERS).map(move |number| Writer {
            number,
            works: number < count,
            keeps_rewrites,
            loses_nothing: false,
        })
    }

    fn work(self, states: &[State], ending: Ending) -> Result<()> {
        let (mut random, weather) = (Random::new(self.0), self.weather());
        let diaries = self.writers().map(Writer::new_diary).collect::<Result<Vec<_>>>()?;
        let restore = weather.set()?;
        let countdown = if ending == Ending::Kill {
            announce_ready()?;
            None
        } else {
            let most = random.pick(&[6, 20, 20, 80]);
            fs::write(CUT_LEAVES, random.pick(&Leaves::ALL).name())?;
            fs::write(CUT_AFTER, (1 + random.below(most)).to_string())?;
            Some(File::open(CUT_AFTER)?)
        };
        let power = &Power { countdown, ..Power::default() };
        let guarded = |result: Result<()>| {
            power.given_up.fetch_or(result.is_err(), Ordering::Relaxed);
            result
        };
        std::thread::scope(|scope| {
            let working =
                self.writers().zip(diaries).zip(states).filter(|((writer, _), _)| writer.works);
            let threads = working.map(|((writer, diary), state)| {
                let seed = random.number();
                scope.spawn(move || guarded(writer.work(diary, state.spec.clone(), seed, power)))
            });
            let threads = Vec::from_iter(threads);
            guarded(match weather {
                Weather::Database => sqlite::work(random.pick(&["delete", "wal"]), power),
                Weather::Pressure => weather::churn_memory(power),
                Weather::Calm | Weather::Flushing => Ok(()),
            })?;
            threads.into_iter().try_for_each(|thread| thread.join().expect("a writer panicked"))
        })?;
        restore()
    }

    /// Mounts what the cut has left, and returns each writer's state.
    fn judge(self, volume: &Volume, states: &[State]) -> Result<Vec<State>> {
        let source =
            if is_in_ubi() { sh("ubiattach -m 0 -d 0").map(|_| "ubi0_0")? } else { "mtd0" };
        let fsck = Command::new("/usr/sbin/fsck.glintfs").args(["-n", source]).output()?;
        ensure!(fsck.status.success(), "fsck of a volume that awaits replay: {fsck:?}");
        volume.mount_as(source, MountFlags::empty(), "")?;
        if self.weather() == Weather::Database {
            sqlite::judge()?;
        }
        self.writers().zip(states).map(|(writer, state)| writer.judge(state.clone())).collect()
    }
}

/// Arguments: `format` or `recover`, the first round, and one past the last.
pub fn run_rounds(args: &[&str]) -> Result<()> {
    let &[start, first, end] = args else { bail!("three arguments are needed") };
    let (first, end): (u64, u64) = (first.parse()?, end.parse()?);
    let (volume, empty) = (Volume::on(0)?, vec![State::empty(); WRITERS as usize]);
    rustix::process::umask(Mode::empty());
    put_off_write_back()?;
    weather::join_cgroup()?;
    if start == "format" {
        volume.format()?;
        volume.mount()?;
        fs::write("ballast", noise(0, BALLAST))?;
        sqlite::create()?;
    } else {
        Round(first - 1).judge(&volume, &empty).context("after the real cut")?;
        holds("ballast", &noise(0, BALLAST))?;
    }
    let Some(last) = (first..end).next_back().map(Round) else {
        let commits = sqlite::commits()?;
        ensure!(
            commits >= (end / 10).min(10),
            "only {commits} commits of SQLite came before a cut"
        );
        return volume.unmount_and_check();
    };

    start_afresh(last)?;
    let mut states = empty.clone();
    for round in (first..last.0).map(Round) {
        fs::write("/dev/kmsg", format!("round {}: {:?}\n", round.0, round.weather()))?;
        fs::write(REHEARSE, "1")?;
        round.work(&states, Ending::Rehearsed)?;
        volume.unmount_directly()?;
        is_in_ubi().then(|| sh("ubidetach -d 0")).transpose()?;
        fs::write(REHEARSE, "0")?;
        states = round.judge(&volume, &states).with_context(|| format!("round {}", round.0))?;
    }
    ensure!(weather::pages_reclaimed()? > 0, "the memory pressure reclaimed no page");
    // The next guest has only the diaries to go by.
    start_afresh(last)?;
    last.work(&empty, Ending::real(last.0))?;
    bail!("the guest outlived its power")
}

fn is_in_ubi() -> bool {
    std::env::var("VIA").is_ok_and(|it| it == "ubi")
}

fn start_afresh(round: Round) -> Result<()> {
    round.writers().try_for_each(|writer| writer.clear_directory())?;
    Ok(rustix::fs::syncfs(File::open(".")?)?)
}
