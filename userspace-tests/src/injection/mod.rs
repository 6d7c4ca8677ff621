//! `make faults`: the experiment of the Rio paper. Faults are put into a running kernel until it
//! crashes, and the next guest compares the flash with what the workload had been told.
//!
//! - `debugger`: changing a guest from outside.
//! - `faults`, `patches`: what to change.
//! - `results`: the outcomes.

mod debugger;
mod faults;
mod patches;
mod results;

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use glintfs_runner::{
    Arch, Chip, End, Flavour, Fs, Guest, Kit, Outcome, Region, Running, repo, setting,
};

use crate::scenarios::Bench;
use crate::scenarios::powercut::turn::{self, Verdict, Work};
use debugger::Debugger;
use faults::{Fault, Functions, Injector};
use results::{DAMAGED, DISCARDED, Results, Run, SOUND, UNMOUNTABLE};

/// Each with its mount options.
const MODES: [(&str, &str); 4] = [
    ("write-back", "nosafesync"),
    ("write-through", "sync,nosafesync"),
    ("safe-sync", "rw"),
    (WITH_REGION, "rw"),
];
const WITH_REGION: &str = "region";
const MEMORY_MIB: u32 = 96;
const REGION_MIB: u32 = 4;
/// So that no two types of fault share their calls and their targets.
const SEEDS_FOR_A_TYPE: u64 = 1000;

/// A run that has not crashed after this long is discarded.
const LONGEST_RUN: Duration = Duration::from_secs(40);
/// The host is the hardware watchdog: after this long with no progress it sends an NMI, and after
/// as long again it resets.
const WATCHDOG: Duration = Duration::from_secs(4);
const KERNEL_ARGS: &str = "sysctl.vm.panic_on_oom=1";

/// A type of fault and a mode, each with its name.
type Cell = ((&'static str, Fault), (&'static str, &'static str));

struct Campaign<'a> {
    bench: &'a Bench<'a>,
    guest: Guest,
    chip: &'a Chip,
    /// The guest's memory, if it has a region.
    memory: Option<PathBuf>,
    socket: PathBuf,
    functions: Functions,
    results: &'a mut Results,
    /// The run that has crashed and is not judged yet.
    crashed: Option<Run>,
}

pub fn run() -> Result<ExitCode> {
    let wanted: usize = setting("CRASHES")?.unwrap_or(10);
    ensure!(Arch::chosen()? == Arch::X86_64, "the faults are patches to x86-64 code");
    let first_seed: u64 = setting("SEED")?.unwrap_or(0);
    let only: String = setting("ONLY")?.unwrap_or_default();
    let logs: PathBuf = setting("LOGS")?.unwrap_or_else(|| repo().join("build/faults"));
    let cells = faults::ALL.iter().flat_map(|fault| MODES.map(|mode| (*fault, mode)));
    let is_chosen =
        |fault: &str, mode: &str| only.split(',').any(|it| format!("{fault}/{mode}").contains(it));
    let cells: Vec<_> = cells.filter(|(fault, mode)| is_chosen(fault.0, mode.0)).collect();
    ensure!(!cells.is_empty(), "ONLY={only} matches nothing like heap/safe-sync");

    let (scratch, exchange) = (tempfile::tempdir()?, logs.join("exchange"));
    let kit = Kit::build(Flavour::Fast, Some(Fs::Glintfs))?.pinned(scratch.path())?;
    let (program, chip) =
        (scratch.path().join("userspace-tests"), Chip::temporary("2K,64K,256".parse()?)?);
    kit.copy_program(crate::PACKAGE, &program)?;
    let bench = Bench { kit: &kit, program: &program, exchange: &exchange };
    fs::create_dir_all(&logs)?;
    let mut results = Results::open(&logs.join("runs"), setting::<String>("RESUME")?.is_some())?;
    let (with_region, without): (Vec<_>, _) = cells.iter().partition(|it| it.1.0 == WITH_REGION);
    for (cells, has_region) in [(without, false), (with_region, true)] {
        if !cells.is_empty() {
            Campaign::new(&bench, &chip, scratch.path(), &mut results, has_region)?
                .run(&cells, wanted, first_seed)?;
        }
    }
    let table = results.markdown();
    fs::write(logs.join("table.md"), &table)?;
    println!("\n{table}");
    Ok(ExitCode::SUCCESS)
}

impl<'a> Campaign<'a> {
    fn new(
        bench: &'a Bench,
        chip: &'a Chip,
        scratch: &Path,
        results: &'a mut Results,
        has_region: bool,
    ) -> Result<Self> {
        let (socket, memory) =
            (scratch.join("debugger"), has_region.then(|| scratch.join("memory")));
        let stub = format!("unix:{},server,nowait", socket.display());
        let mut guest = bench.guest().chip(chip).memory_mib(MEMORY_MIB).kernel_args(KERNEL_ARGS);
        if let Some(memory) = &memory {
            guest = guest.region(Region::AtAddress, REGION_MIB).memory_file(memory);
        }
        let symbols = guest.run("cat /proc/kallsyms")?.expect_success()?.stdout;
        let (guest, functions) = (guest.qemu_args(&["-gdb", &stub]), Functions::parse(&symbols));
        Ok(Self { bench, guest, chip, memory, socket, functions, results, crashed: None })
    }

    /// Goes on until each cell has had `wanted` crashes.
    fn run(mut self, cells: &[Cell], wanted: usize, first_seed: u64) -> Result<()> {
        // A crash of each cell at a time, so that a campaign that is cut short is still even.
        for round in 1..=wanted {
            for &((name, fault), (mode, options)) in cells {
                let earlier_types = faults::ALL.iter().take_while(|it| it.0 != name).count() as u64;
                let first_seed = first_seed + earlier_types * SEEDS_FOR_A_TYPE;
                // A fault that hardly ever crashes the kernel must not hold up the others for good.
                let (done, tried) = self.progress(name, mode);
                for seed in
                    (tried..4 * round).take_while(|_| done < round).map(|n| first_seed + n as u64)
                {
                    if self.try_to_crash((name, fault), mode, Work { options, seed })? {
                        break;
                    }
                }
            }
        }
        self.next_guest(None)?.wait().map(drop)
    }

    /// How many crashes a cell has had, and how many runs.
    fn progress(&self, fault: &str, mode: &str) -> (usize, usize) {
        let unjudged =
            self.crashed.iter().filter(|it| it.fault == fault && it.mode == mode).count();
        let crashes = self.results.crashes(Some(fault), mode) + unjudged;
        (crashes, crashes + self.results.count(Some(fault), mode, &[DISCARDED]))
    }

    /// Where the faults, the log, the chip, the region and the diaries of a crash that lost data are kept.
    fn evidence(&self, run: &Run) -> PathBuf {
        self.bench.exchange.with_file_name(format!("{}-{}-{}", run.fault, run.mode, run.seed))
    }

    /// Starts a guest, which first judges the last crash.
    fn next_guest(&mut self, work: Option<Work>) -> Result<Running> {
        let (running, verdict) =
            turn::start(self.bench, &self.guest, self.crashed.is_some(), work)?;
        let Some(mut run) = self.crashed.take() else { return Ok(running) };
        let (outcome, why) = match verdict {
            Some(Verdict::Sound) => (SOUND, String::new()),
            Some(Verdict::Damaged(why)) => (DAMAGED, why),
            Some(Verdict::Unmountable(why)) => (UNMOUNTABLE, why),
            None => bail!("the guest that was to judge failed\n{}", running.kill()?.report()),
        };
        let evidence = self.evidence(&run);
        match outcome {
            SOUND => fs::remove_dir_all(evidence)?,
            _ => {
                fs::copy(self.bench.exchange.join("console"), evidence.join("next-boot.log"))?;
                turn::keep_diaries(self.bench, &evidence)?;
            }
        }
        (run.outcome, run.details) = (outcome.into(), format!("{why} [{}]", run.details));
        self.results.add(run).map(|()| running)
    }

    /// Says whether it did.
    fn try_to_crash(
        &mut self,
        (name, fault): (&str, Fault),
        mode: &str,
        work: Work,
    ) -> Result<bool> {
        let mut running = self.next_guest(Some(work))?;
        let debugger =
            Debugger::connect(&self.socket).context("the guest did not start its work")?;
        let rng = fastrand::Rng::with_seed(work.seed);
        let mut injector = Injector {
            debugger,
            functions: &self.functions,
            rng,
            notes: Vec::new(),
            earlier: Vec::new(),
            originals: Vec::new(),
        };
        let is_hung = self.inject(&mut injector, fault)?;
        let details = injector.notes.join(" ");
        let all_faults = [injector.earlier, injector.notes].concat().join("\n");
        // It fails if the guest has gone.
        _ = injector.debugger.detach();
        if is_hung {
            running.interrupt()?;
        }
        if is_hung || self.has_begun_to_crash()? {
            running.ends_within(WATCHDOG)?;
        }
        let outcome = running.kill()?;
        let symptom = symptom(&outcome, is_hung);
        let [fault, mode] = [name, mode].map(String::from);
        let said = symptom.unwrap_or("no crash").into();
        let run =
            Run { fault, mode, seed: work.seed, outcome: DISCARDED.into(), symptom: said, details };
        if symptom.is_none() {
            return self.results.add(run).map(|()| false);
        }
        let evidence = self.evidence(&run);
        fs::create_dir_all(&evidence)?;
        fs::write(evidence.join("kernel.log"), outcome.kernel_log)?;
        fs::write(evidence.join("faults"), all_faults)?;
        fs::copy(self.chip.path(), evidence.join("chip"))?;
        if let Some(memory) = &self.memory {
            let mut region = vec![0; (REGION_MIB as usize) << 20];
            File::open(memory)?.read_exact_at(&mut region, u64::from(MEMORY_MIB) << 20)?;
            fs::write(evidence.join("region"), region)?;
        }
        self.crashed = Some(run);
        Ok(true)
    }

    fn has_begun_to_crash(&self) -> Result<bool> {
        let console = fs::read(self.bench.exchange.join("console"))?;
        Ok(["Oops", "Kernel panic"].iter().any(|it| String::from_utf8_lossy(&console).contains(it)))
    }

    /// Goes on until the guest has gone, has stopped working or has lasted. Says whether it hangs.
    fn inject(&self, injector: &mut Injector, fault: Fault) -> Result<bool> {
        let status = self.bench.exchange.join("status");
        let (start, mut progress) = (Instant::now(), (0, Instant::now()));
        while start.elapsed() < LONGEST_RUN && fs::metadata(&status)?.len() == 0 {
            let done = turn::progress(self.bench)?;
            if done != progress.0 {
                progress = (done, Instant::now());
            }
            // The faults stay in for a crash that has begun, and no more are added.
            let is_stalled = progress.1.elapsed() > WATCHDOG / 4 || self.has_begun_to_crash()?;
            if progress.1.elapsed() > WATCHDOG {
                return Ok(true);
            }
            let step = match is_stalled {
                true => injector.debugger.run_for(WATCHDOG / 8).map(drop),
                false => injector.trial(fault),
            };
            if step.is_err() {
                break;
            }
        }
        Ok(false)
    }
}

/// How far a crash got, if there was one.
fn symptom(outcome: &Outcome, was_hung: bool) -> Option<&'static str> {
    let said = |text| outcome.kernel_log.contains(text);
    Some(match outcome.end {
        _ if said("; 0 were damaged") && said("safe sync saved") => "safe sync ran",
        _ if said("safe sync ") && said(" were damaged") => "safe sync found damage",
        _ if said("Kernel panic") => "panic",
        End::Died => "reset with no panic",
        End::Killed if was_hung || said("Oops") => "hang with no panic",
        _ => return None,
    })
}
