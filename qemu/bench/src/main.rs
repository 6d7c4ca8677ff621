//! `make bench`: what the [`workloads`] ask of the chip and of the CPU, for glintfs and its peers.
//!
//! Each series of workloads gets a new guest. There the [`station`] reads the kernel module in
//! `qemu/meter/`. The host turns each [`cost`] into the tables of [`figures`] and a [`chart`].

#![forbid(unsafe_code)]

mod boards;
mod chart;
mod clones;
mod content;
mod cost;
mod figures;
mod latency;
mod profile;
mod station;
mod workloads;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use glintfs_runner::{Chip, End, Flavour, Fs, Guest, Kit, NANDSIM_2G, NANDSIM_256M, Outcome};
use glintfs_runner::{Region, build_module, quote, repo, setting};

use userspace_tests::scenarios::ubi::IN_UBI;

use figures::Figures;
use workloads::{Series, TREE};

/// A file system with its mount options.
#[derive(Clone, Copy)]
struct Subject {
    name: &'static str,
    title: &'static str,
    fs: Fs,
    options: &'static str,
    /// glintfs is inside a UBI volume, as UBIFS always is.
    is_in_ubi: bool,
    /// Safe sync has a region of memory.
    has_region: bool,
}

impl Subject {
    const fn new(name: &'static str, title: &'static str, fs: Fs, options: &'static str) -> Self {
        Self { name, title, fs, options, is_in_ubi: false, has_region: false }
    }
}

/// Ours, then the peer that it is held against, then the others, and last ours in other settings.
const SUBJECTS: [Subject; 7] = [
    Subject::new("glintfs", "glintfs", Fs::Glintfs, "rw"),
    Subject::new("ubifs", "UBIFS", Fs::Ubifs, "compr=lzo"),
    Subject::new("tuned", "UBIFS, tuned", Fs::Ubifs, "compr=zstd,bulk_read"),
    Subject::new("jffs2", "JFFS2", Fs::Jffs2, "rw"),
    Subject::new("nosafesync", "nosafesync", Fs::Glintfs, "nosafesync"),
    Subject { has_region: true, ..Subject::new("region", "With a region", Fs::Glintfs, "rw") },
    Subject { is_in_ubi: true, ..Subject::new("ubi", "glintfs in UBI", Fs::Glintfs, "rw") },
];

/// The guest's clock counts instructions, and leaps ahead whenever the guest waits for the host.
/// So no timeout in the guest means anything.
const QEMU_ARGS: [&str; 2] = ["-icount", "shift=0,sleep=off"];
const KERNEL_ARGS: &str =
    "tsc_early_khz=1000000 nosoftlockup sysctl.kernel.hung_task_timeout_secs=0";
const REGION_MIB: u32 = 32;
const NEVER: Duration = Duration::from_secs(1 << 30);

/// Touching a file copies it into the guest's memory, so that no workload waits for the host.
const PRELOAD: &str = r#"export LC_ALL=C PATH=/usr/sbin:/usr/bin
    programs=$(type -P sh cp rm tar sqlite3 ubiattach)
    touch -c $programs $(ldd $programs | grep -o '/[^ ]*\.so[^ ]*') /etc/ld.so.cache \
        /bin/busybox /usr/sbin/flash"#;

fn main() -> Result<ExitCode> {
    match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [] => match setting("BOARD")? {
            Some(model) => boards::run(model).map(|()| ExitCode::SUCCESS),
            None => run(),
        },
        [verb] if verb == "profile" => run_profiles().map(|()| ExitCode::SUCCESS),
        [verb, row, options] if verb == "measure" => {
            measure(row, options).map(|()| ExitCode::SUCCESS)
        }
        _ => bail!("it takes no arguments; docs/benchmarks.md lists its variables"),
    }
}

/// In the guest: runs the series that has this row.
fn measure(row: &str, options: &str) -> Result<()> {
    ensure!(userspace_tests::support::in_guest(), "this erases mtd0, so it runs only in a guest");
    let series = workloads::ALL.iter().find(|it| it.rows.contains(&row)).context("no such row")?;
    (series.run)(&station::Station::new(options)?, series.rows)
}

fn run() -> Result<ExitCode> {
    let (subjects, series) = (chosen_subjects()?, chosen_series()?);
    let small_mib: Option<u32> = setting("MEM")?;
    let name = small_mib.map_or("bench".into(), |mib| format!("bench-{mib}"));
    let out: PathBuf = setting("LOGS")?.unwrap_or_else(|| repo().join("build").join(name));
    fs::create_dir_all(&out)?;
    let mut figures = Figures::open(&out.join("figures"))?;
    let scratch = tempfile::tempdir()?;
    let program = scratch.path().join("glintfs-bench");
    let meter = build_module(Flavour::Fast, "meter")?;

    let mut status = ExitCode::SUCCESS;
    for subject in subjects {
        let kit = Kit::build(Flavour::Fast, Some(subject.fs))?.pinned(scratch.path())?;
        kit.copy_program(env!("CARGO_PKG_NAME"), &program)?;
        let is_ours_alone = subject.fs == Fs::Glintfs && !subject.is_in_ubi;
        for series in series.iter().filter(|it| !it.is_ours_alone || is_ours_alone) {
            let start = Instant::now();
            let command = command(&kit, &meter, &program, &subject, series, small_mib.is_some())?;
            let outcome = run_guest(Guest::new(&kit), &subject, series, &command, small_mib)?;
            let (name, first, seconds) = (subject.name, series.rows[0], start.elapsed().as_secs());
            let (printed, timed_out) = (outcome.stdout.clone(), outcome.end == End::Killed);
            // UBI fails an assertion when it attaches the large chip, and then works.
            let is_good_enough = !is_ours_alone && outcome.end == End::Exited(0);
            let result = if is_good_enough { Ok(outcome) } else { outcome.expect_success() };
            for row in series.rows {
                let figure = printed.lines().find_map(|it| it.strip_prefix(row)?.strip_prefix(' '));
                // A series that read back wrong bytes has earned none of its figures.
                let figure = figure.filter(|_| result.is_ok() || timed_out);
                let gap = if timed_out { "no result" } else { "fails" };
                figures.record(row, &subject, figure.unwrap_or(gap))?;
            }
            let log = out.join(format!("{name}-{first}.log"));
            match result {
                Ok(_) => println!("{name}: {} ({seconds} s)", series.rows.join(", ")),
                Err(error) => {
                    fs::write(&log, format!("{error:#}"))?;
                    println!("{name}: {first} did not finish; see {}", log.display());
                    if subject.fs == Fs::Glintfs {
                        status = ExitCode::FAILURE;
                    }
                }
            }
        }
    }
    fs::write(out.join("tables.md"), figures.markdown())?;
    fs::write(out.join("flash-time.svg"), chart::svg(&figures))?;
    println!("\n{}\nThe tables and the chart are in {}.", figures.markdown(), out.display());
    Ok(status)
}

/// Sampling adds instructions of its own, so this records no figures.
fn run_profiles() -> Result<()> {
    let only: String = setting("ONLY")?.context("say which rows, as in ONLY=read-64M")?;
    let subjects =
        if setting::<String>("FS")?.is_some() { chosen_subjects()? } else { vec![SUBJECTS[0]] };
    let out: PathBuf = setting("LOGS")?.unwrap_or_else(|| repo().join("build/profile"));
    fs::create_dir_all(&out)?;
    let meter = build_module(Flavour::Fast, "meter")?;
    for subject in subjects {
        let scratch = tempfile::tempdir()?;
        let (program, exchange) =
            (scratch.path().join("glintfs-bench"), scratch.path().join("exchange"));
        let kit = Kit::build(Flavour::Fast, Some(subject.fs))?.pinned(scratch.path())?;
        kit.copy_program(env!("CARGO_PKG_NAME"), &program)?;
        for series in chosen_series()? {
            let command = command(&kit, &meter, &program, &subject, series, false)?;
            let command = format!("export {}={}\n{command}", profile::VARIABLE, quote(&only));
            let guest = Guest::new(&kit).exchange(&exchange);
            run_guest(guest, &subject, series, &command, None)?.expect_success()?;
            series
                .rows
                .iter()
                .try_for_each(|row| profile::report(row, subject.name, &exchange, &out))?;
        }
    }
    Ok(())
}

fn chosen_subjects() -> Result<Vec<Subject>> {
    let Some(names) = setting::<String>("FS")? else { return Ok(SUBJECTS.into()) };
    let choices = SUBJECTS.map(|it| it.name).join(", ");
    let find = |name| SUBJECTS.into_iter().find(|it| it.name == name);
    let found: Option<_> = names.split(',').map(find).collect();
    found.with_context(|| format!("FS={names}: the choices are {choices}"))
}

fn chosen_series() -> Result<Vec<&'static Series>> {
    let only: String = setting("ONLY")?.unwrap_or_default();
    let wanted = |row: &&str| only.split(',').any(|part| row.contains(part));
    let series: Vec<_> = workloads::ALL.iter().filter(|it| it.rows.iter().any(wanted)).collect();
    ensure!(!series.is_empty(), "ONLY={only} matches no workload");
    Ok(series)
}

fn command(
    kit: &Kit,
    meter: &Path,
    program: &Path,
    subject: &Subject,
    series: &Series,
    is_small: bool,
) -> Result<String> {
    let word = |path: &Path| quote(&path.to_string_lossy());
    let (meter, program, tree) = (word(meter), word(program), kit.kernel_source()?.join("kernel"));
    let (setup, place) = match is_small {
        true => ("export SCRATCH=$EXCHANGE".into(), "ln -s"),
        false => (format!("export SCRATCH=/dev/shm; {PRELOAD}; touch {program}"), "cp -a"),
    };
    let mut steps = vec![format!("set -e; {setup}; busybox insmod {meter}")];
    steps.extend(subject.is_in_ubi.then(|| IN_UBI.into()));
    if series.rows.iter().any(|row| row.contains("tree") || row.contains("memory")) {
        steps.push(format!("{place} {} {TREE}", word(&tree)));
    }
    steps.push(format!("{program} measure {} {}", series.rows[0], subject.options));
    Ok(steps.join("\n"))
}

/// nandsim keeps its content in the guest's memory, so a small guest gets the test NAND instead.
fn run_guest(
    guest: Guest,
    subject: &Subject,
    series: &Series,
    command: &str,
    small_mib: Option<u32>,
) -> Result<Outcome> {
    let patience = Duration::from_secs(setting::<u32>("TIMEOUT")?.unwrap_or(1800).into());
    let (nandsim, geometry) = match series.is_large {
        true => (NANDSIM_2G, "2K,128K,16384"),
        false => (NANDSIM_256M, "2K,128K,2048"),
    };
    let guest = guest.qemu_args(&QEMU_ARGS).kernel_args(KERNEL_ARGS);
    let guest = if subject.has_region { guest.region(Region::Named, REGION_MIB) } else { guest };
    let chip = small_mib.map(|_| Chip::temporary(geometry.parse()?)).transpose()?;
    let guest = match &chip {
        Some(chip) => guest.chip(chip),
        // In the slab, the chip's content would count as the file system's memory.
        None if series.rows[0].contains("memory") => {
            guest.nandsim(&format!("{nandsim} cache_file=/dev/shm/chip"))
        }
        None => guest.nandsim(nandsim),
    };
    let guest = guest.memory_mib(small_mib.unwrap_or(if series.is_large { 3072 } else { 1536 }));
    let (mut running, start) = (guest.timeout(NEVER).spawn(command)?, Instant::now());
    running.wait_until(|| start.elapsed() > patience)?;
    running.kill()
}
