//! `make bench`: what the [`workloads`] ask of the chip and of the CPU, for glintfs and its peers.
//!
//! Each series of workloads gets a new guest. There the [`station`] reads the kernel module in
//! `meter/`. The host turns each [`cost`] into the tables of [`figures`] and a [`chart`].

mod chart;
mod clones;
mod cost;
mod figures;
mod latency;
mod station;
mod workloads;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use glintfs_runner::{End, Flavour, Fs, Guest, Kit, Outcome, build_module, quote, repo, setting};

use figures::Figures;
use workloads::{Series, TREE};

/// A file system with its mount options.
#[derive(Clone, Copy)]
struct Subject {
    name: &'static str,
    title: &'static str,
    fs: Fs,
    options: &'static str,
}

/// Ours, then the peer that it is held against, then the others, and last ours without safe sync.
const SUBJECTS: [Subject; 5] = [
    Subject { name: "glintfs", title: "glintfs", fs: Fs::Glintfs, options: "rw" },
    Subject { name: "ubifs", title: "UBIFS", fs: Fs::Ubifs, options: "compr=lzo" },
    Subject {
        name: "tuned",
        title: "UBIFS, tuned",
        fs: Fs::Ubifs,
        options: "compr=zstd,bulk_read",
    },
    Subject { name: "jffs2", title: "JFFS2", fs: Fs::Jffs2, options: "rw" },
    Subject {
        name: "nosafesync",
        title: "glintfs, nosafesync",
        fs: Fs::Glintfs,
        options: "nosafesync",
    },
];

/// The guest's clock counts instructions, and leaps ahead whenever the guest waits for the host.
/// So no timeout in the guest means anything.
const QEMU_ARGS: [&str; 2] = ["-icount", "shift=0,sleep=off"];
const KERNEL_ARGS: &str =
    "tsc_early_khz=1000000 nosoftlockup sysctl.kernel.hung_task_timeout_secs=0";
const NEVER: Duration = Duration::from_secs(1 << 30);

/// Touching a file copies it into the guest's memory, so that no workload waits for the host.
const PRELOAD: &str = r#"export LC_ALL=C PATH=/usr/sbin:/usr/bin
    programs=$(type -P sh cp rm tar sqlite3 ubiattach)
    touch -c $programs $(ldd $programs | grep -o '/[^ ]*\.so[^ ]*') /etc/ld.so.cache \
        /bin/busybox /usr/sbin/flash"#;

/// In the guest: runs the series that has this row.
pub fn measure(row: &str, options: &str) -> Result<()> {
    let series = workloads::ALL.iter().find(|it| it.rows.contains(&row)).context("no such row")?;
    (series.run)(&station::Station::new(options)?, series.rows)
}

pub fn run() -> Result<ExitCode> {
    let (subjects, series) = (chosen_subjects()?, chosen_series()?);
    let patience = Duration::from_secs(setting::<u32>("TIMEOUT")?.unwrap_or(1800).into());
    let out: PathBuf = setting("LOGS")?.unwrap_or_else(|| repo().join("build/bench"));
    fs::create_dir_all(&out)?;
    let mut figures = Figures::open(&out.join("figures"))?;
    let scratch = tempfile::tempdir()?;
    let program = scratch.path().join("userspace-tests");
    let meter = build_module(Flavour::Fast, "meter")?;

    let mut status = ExitCode::SUCCESS;
    for subject in subjects {
        let kit = Kit::build(Flavour::Fast, Some(subject.fs))?.pinned(scratch.path())?;
        kit.copy_own_program(env!("CARGO_PKG_NAME"), &program)?;
        for series in series.iter().filter(|it| !it.needs_clones || subject.fs == Fs::Glintfs) {
            let start = Instant::now();
            let command = command(&kit, &meter, &program, &subject, series)?;
            let outcome = run_guest(&kit, series, &command, patience)?;
            let (name, first, seconds) = (subject.name, series.rows[0], start.elapsed().as_secs());
            let (printed, timed_out) = (outcome.stdout.clone(), outcome.end == End::Killed);
            let result = outcome.expect_success();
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
) -> Result<String> {
    let word = |path: &Path| quote(&path.to_string_lossy());
    let (meter, program, tree) = (word(meter), word(program), kit.kernel_source()?.join("kernel"));
    let mut steps = vec![format!("set -e; {PRELOAD}; touch {program}; busybox insmod {meter}")];
    if series.rows.iter().any(|row| row.contains("tree") || row.contains("memory")) {
        steps.push(format!("cp -a {} {TREE}", word(&tree)));
    }
    steps.push(format!("{program} measure {} {}", series.rows[0], subject.options));
    Ok(steps.join("\n"))
}

fn run_guest(kit: &Kit, series: &Series, command: &str, patience: Duration) -> Result<Outcome> {
    let guest = Guest::new(kit).nandsim(&series.chip.join(" "));
    let guest = guest.memory_mib(1536).qemu_args(&QEMU_ARGS).kernel_args(KERNEL_ARGS);
    let (mut running, start) = (guest.timeout(NEVER).spawn(command)?, Instant::now());
    running.wait_until(|| start.elapsed() > patience)?;
    running.kill()
}
