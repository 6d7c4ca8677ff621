//! `make run`, `make image` and `make board`. Their settings are make's variables, which arrive in the environment;
//! `docs/testing.md` lists them.

#![forbid(unsafe_code)]

mod board_demo;
mod demo;

use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use glintfs_runner::{
    Chip, End, Flavour, Fs, Geometry, Guest, Kit, NANDSIM_256M, Outcome, Setup, kernel_log, repo,
    setting,
};

/// The status when the fault is not the command's.
const FAILED: u8 = 125;

fn main() -> ExitCode {
    ExitCode::from(run().unwrap_or_else(|error| {
        eprintln!("make run: {error:#}");
        FAILED
    }))
}

fn run() -> Result<u8> {
    let command: Option<String> = setting("CMD")?;
    let fs = match setting::<String>("FS")?.as_deref() {
        Some("none") => None,
        _ => Some(setting("FS")?.unwrap_or(Fs::Glintfs)),
    };
    let flavour = setting("KERNEL")?.unwrap_or(fs.map_or(Flavour::Debug, Fs::default_flavour));
    let setup = match setting::<String>("SETUP")?.as_deref() {
        Some("bare") => Some(Setup::Bare),
        Some("loaded") => Some(Setup::Loaded),
        Some("mounted") => Some(Setup::Mounted),
        Some("formatted") => Some(Setup::Formatted),
        Some(other) => bail!("SETUP={other}: the choices are bare, loaded, mounted and formatted"),
        None => None,
    };
    let terminal = std::io::stdin().is_terminal() && std::io::stdout().is_terminal();
    let timeout = setting("TIMEOUT")?.unwrap_or(if command.is_none() { 24 * 3600 } else { 600 });
    let (cpus, memory) = (setting("CPUS")?.unwrap_or(2), setting("MEM")?.unwrap_or(1024));

    let kit = Kit::build(flavour, fs)?;
    if std::env::args().nth(1).is_some_and(|it| it == "image") {
        let out = repo().join("build/image");
        glintfs_runner::build_image(&kit, &out)?;
        println!("Boot it with {}.", out.join("run").display());
        return Ok(0);
    }
    if std::env::args().nth(1).is_some_and(|it| it == "board") {
        return board_demo::run(&kit, command.as_deref(), terminal);
    }
    let mut guest = Guest::new(&kit)
        .cpus(cpus)
        .memory_mib(memory)
        .kernel_args(&setting::<String>("APPEND")?.unwrap_or_default());
    if command.is_none() && !terminal {
        return demo::run(&kit, guest).map(|()| 0);
    }

    let (chip, is_new) = chip()?;
    let nandsim: Option<String> = setting("NANDSIM")?;
    if let Some(chip) = &chip {
        guest = guest.chip(chip);
    }
    if chip.is_none() || nandsim.is_some() {
        guest = guest.nandsim(nandsim.as_deref().unwrap_or(NANDSIM_256M));
    }
    if let Some(directory) = setting::<PathBuf>("EXCHANGE")? {
        guest = guest.exchange(&directory);
    }
    let usual = match (fs, is_new) {
        (None, _) => Setup::Loaded,
        (_, true) => Setup::Formatted,
        (_, false) => Setup::Mounted,
    };
    let guest = guest.setup(setup.unwrap_or(usual)).timeout(Duration::from_secs(timeout));
    judge(&match command {
        Some(command) => guest.echo().run(&command)?,
        None => guest.shell()?,
    })
}

/// The test NAND that the user asked for, if any, and whether `mtd0` is blank.
fn chip() -> Result<(Option<Chip>, bool)> {
    let geometry: Option<Geometry> = setting("GEOMETRY")?;
    Ok(match setting::<PathBuf>("CHIP")? {
        Some(path) if path.exists() => {
            let chip = Chip::open(&path)?;
            let agrees = geometry.is_none_or(|it| it == chip.geometry());
            ensure!(agrees, "{} exists, with another geometry", path.display());
            let is_blank = chip.counters()?.programs == 0;
            (Some(chip), is_blank)
        }
        Some(path) => {
            let geometry = geometry.map_or_else(|| Geometry::new(2048, 128 << 10, 2048), Ok)?;
            (Some(Chip::create(&path, geometry)?), true)
        }
        None => (geometry.map(Chip::temporary).transpose()?, true),
    })
}

fn judge(outcome: &Outcome) -> Result<u8> {
    let log = repo().join("build/kernel.log");
    std::fs::write(&log, &outcome.kernel_log).context("cannot keep the kernel's log")?;
    let trouble = kernel_log::trouble(&outcome.kernel_log);
    trouble.iter().flat_map(|it| it.lines().take(150)).for_each(|line| eprintln!("{line}"));
    let fault = match outcome.end {
        End::TimedOut => "the guest ran out of time (see TIMEOUT)",
        _ if trouble.is_some() => "the kernel reported trouble",
        End::Exited(status) => return Ok(status),
        End::PowerCut => "the test NAND cut the power",
        End::Killed | End::Died => "the guest stopped before its command ended",
    };
    bail!("{fault}; the kernel's log is in {}", log.display())
}
