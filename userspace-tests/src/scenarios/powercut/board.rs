//! Power cuts, resets and panics on the boards, under the kernel's own flash drivers.
//!
//! A board shares no directory with the host. The writers keep their diaries in a raw partition of
//! the same chip, and the next boot judges by those.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use glintfs_runner::{Arch, Board, DIARIES, EXCHANGE, End, Model};
use rustix::fs::Mode;

use super::round::Power;
use super::writer::{State, Writer};
use crate::scenarios::{Bench, Scenario, step_name};
use crate::support::*;

const WRITERS: u64 = 3;
/// Old data, which no call touches.
const BALLAST: usize = 256 * KIB;
const ERASED: u8 = 0xff;
/// QEMU's parallel flash would store the padding of a shorter write over its neighbours.
const BUS_WIDTH: usize = 4;

pub fn scenarios() -> Vec<Scenario> {
    only_runnable(
        named![two_cuts_on_a_bmc, a_reset_and_a_panic_on_a_bmc],
        named![two_cuts_on_parallel_nor],
    )
}

/// Those of `make boards`.
pub fn long_scenarios() -> Vec<Scenario> {
    only_runnable(
        named![cuts_on_a_bmc_of_4_mib, cuts_on_a_bmc_of_32_mib, resets_and_panics_on_a_bmc],
        named![cuts_on_parallel_nor],
    )
}

fn only_runnable(on_bmc: Vec<Scenario>, on_virt: Vec<Scenario>) -> Vec<Scenario> {
    let runs = |model: &Model| Arch::chosen().is_ok_and(|arch| model.runs(arch));
    let all = [(Model::Ast2600, on_bmc), (Model::Virt, on_virt)];
    all.into_iter().filter(|it| runs(&it.0)).flat_map(|it| it.1).collect()
}

fn two_cuts_on_a_bmc(bench: &Bench) -> Result<()> {
    campaign(bench, Model::Ast2600, 4, 2)
}

fn two_cuts_on_parallel_nor(bench: &Bench) -> Result<()> {
    campaign(bench, Model::Virt, 32, 2)
}

fn cuts_on_a_bmc_of_4_mib(bench: &Bench) -> Result<()> {
    campaign(bench, Model::Ast2600, 4, 200)
}

fn cuts_on_a_bmc_of_32_mib(bench: &Bench) -> Result<()> {
    campaign(bench, Model::Ast2600, 32, 200)
}

fn cuts_on_parallel_nor(bench: &Bench) -> Result<()> {
    campaign(bench, Model::Virt, 32, 200)
}

fn a_reset_and_a_panic_on_a_bmc(bench: &Bench) -> Result<()> {
    crash_with_region(bench, 2)
}

fn resets_and_panics_on_a_bmc(bench: &Bench) -> Result<()> {
    crash_with_region(bench, 200)
}

fn command(boot: u64, then: &str, may_lose: &str) -> String {
    format!("{} step {} {boot} {then} {may_lose}", crate::PACKAGE, step_name(boot_and_work))
}

/// SPI NOR has no panic write. A bare reset and a panic take turns, and neither may lose anything.
fn crash_with_region(bench: &Bench, crashes: u64) -> Result<()> {
    let board = Board::new(Model::Ast2600, bench.kit, 4 << 20, &[bench.program])?.with_region()?;
    for boot in 0..crashes {
        board.write(DIARIES[boot as usize % 2], &[])?;
        let outcome = match boot % 2 {
            0 => board
                .run_and_cut(&command(boot, "work", "nothing"), any_delay())?
                .expect(End::Killed),
            _ => board.run(&command(boot, "panic", "nothing"))?.expect_panic("sysrq"),
        };
        outcome.with_context(|| format!("after {boot} crashes"))?;
    }
    board.run(&command(crashes, "stop", "nothing"))?.expect_success().map(drop)
}

fn any_delay() -> Duration {
    Duration::from_millis(fastrand::u64(..2000))
}

fn campaign(bench: &Bench, model: Model, mib: u64, cuts: u64) -> Result<()> {
    let board = Board::new(model, bench.kit, mib << 20, &[bench.program])?;
    for boot in 0..cuts {
        board.write(DIARIES[boot as usize % 2], &[])?;
        let outcome = board.run_and_cut(&command(boot, "work", "unsynced"), any_delay())?;
        outcome.expect(End::Killed).with_context(|| format!("after {boot} cuts"))?;
    }
    board.run(&command(cuts, "stop", "unsynced"))?.expect_success().map(drop)
}

fn writers(loses_nothing: bool) -> impl Iterator<Item = Writer> {
    (0..WRITERS).map(move |number| Writer {
        number,
        works: true,
        keeps_rewrites: !loses_nothing,
        loses_nothing,
    })
}

fn diary_device(boot: u64) -> String {
    format!("/dev/mtd{}", 2 + boot % 2)
}

/// One writer's part of a partition, where each line starts with its writer's number.
struct Diary(u64, Arc<Mutex<File>>);

impl Write for Diary {
    fn write(&mut self, text: &[u8]) -> io::Result<usize> {
        let lines = text.split_inclusive(|byte| *byte == b'\n');
        let lines = lines.flat_map(|line| [b'0' + self.0 as u8].into_iter().chain(line.to_vec()));
        let lines = Vec::from_iter(lines);
        let padding = vec![b' '; lines.len().next_multiple_of(BUS_WIDTH) - lines.len()];
        self.1.lock().expect("no holder panics").write_all(&[padding, lines].concat())?;
        Ok(text.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn judge(boot: u64, loses_nothing: bool) -> Result<()> {
    let mut text = Vec::new();
    BufReader::new(File::open(diary_device(boot))?).read_until(ERASED, &mut text)?;
    let text = String::from_utf8_lossy(&text);
    holds("ballast", &noise(0, BALLAST)).context("ballast")?;
    for writer in writers(loses_nothing) {
        let (lines, number) = (text.split_inclusive('\n'), writer.number.to_string());
        let own: String = lines.filter_map(|it| it.trim_start().strip_prefix(&number)).collect();
        ensure!(!own.is_empty(), "{} has noted no call", writer.directory());
        fs::write(Path::new(EXCHANGE).join(writer.directory()), &own)?;
        writer.judge(State::empty()).with_context(|| own.clone())?;
    }
    Ok(())
}

/// Arguments: the number of the boot; `work`, `panic` or `stop`; and what the boot before may have
/// lost, which is `unsynced` or `nothing`.
pub fn boot_and_work(args: &[&str]) -> Result<()> {
    let &[boot, then, may_lose] = args else { bail!("three arguments are needed") };
    let (boot, loses_nothing): (u64, _) = (boot.parse()?, may_lose == "nothing");
    let writers = || writers(loses_nothing);
    rustix::process::umask(Mode::empty());
    put_off_write_back()?;
    match boot.checked_sub(1) {
        Some(before) => judge(before, loses_nothing)?,
        None => fs::write("ballast", noise(0, BALLAST))?,
    }
    if then == "stop" {
        return Ok(());
    }
    writers().try_for_each(Writer::clear_directory)?;
    rustix::fs::syncfs(File::open(".")?)?;

    let device = Arc::new(Mutex::new(File::options().write(true).open(diary_device(boot))?));
    let (report, failures) = std::sync::mpsc::channel();
    let powers = Vec::from_iter(writers().map(|_| Arc::new(Power::default())));
    for (writer, power) in writers().zip(powers.clone()) {
        let (report, diary) = (report.clone(), Diary(writer.number, device.clone()));
        let seed = boot * WRITERS + writer.number;
        std::thread::spawn(move || {
            report.send(writer.work(diary, State::empty().spec, seed, &power))
        });
    }
    let mut is_announced = false;
    loop {
        if let Ok(ended) = failures.recv_timeout(Duration::from_millis(50)) {
            return ended.context("a writer failed");
        }
        if !is_announced && powers.iter().all(|it| it.calls() > 0) {
            println!("ready");
            is_announced = true;
            if then == "panic" {
                std::thread::sleep(any_delay());
                fs::write("/proc/sysrq-trigger", "c")?;
            }
        }
    }
}
