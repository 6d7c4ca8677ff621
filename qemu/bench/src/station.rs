//! In the guest: a volume on `mtd0` with the meter under it.

use std::fmt::Display;
use std::time::Duration;
use std::{env, fs, thread};

use anyhow::{Context, Result, bail};

use crate::cost::{Cost, PRICES};
use crate::profile;
use userspace_tests::support::sh;

pub const METER: &str = "/sys/module/meter/parameters";
/// Longer than any of the file systems keeps a write buffer. The guest's clock skips idle time.
const QUIET: Duration = Duration::from_secs(6);

/// While the volume is mounted, its root is the working directory. Each figure is a line of output.
pub struct Station<'a> {
    options: &'a str,
}

impl<'a> Station<'a> {
    /// Formats, and mounts with these options.
    pub fn new(options: &'a str) -> Result<Self> {
        let station = Self { options };
        // The first to ask for random bytes spins until there are enough. No workload pays for that.
        sh("head -c 1 /dev/random >/dev/null; flash format")?;
        station.mount()?;
        Ok(station)
    }

    pub fn mount(&self) -> Result<()> {
        sh(&format!("flash mount 0 $MNT {}", self.options))?;
        Ok(env::set_current_dir(env::var("MNT")?)?)
    }

    pub fn unmount(&self) -> Result<()> {
        env::set_current_dir("/")?;
        sh("flash umount").map(drop)
    }

    /// Leaves nothing of the volume in memory.
    pub fn make_cold(&self) -> Result<()> {
        self.unmount()?;
        self.mount()
    }

    /// Unmounts, but nothing more reaches the chip.
    pub fn cut_power(&self) -> Result<()> {
        fs::write(format!("{METER}/unplugged"), "1")?;
        self.unmount()?;
        Ok(fs::write(format!("{METER}/unplugged"), "0")?)
    }

    /// From now on each operation takes as long as the model says.
    pub fn slow_down_chip(&self) -> Result<()> {
        Ok(fs::write(format!("{METER}/delays"), PRICES.map(|it| it.to_string()).join(","))?)
    }

    /// Reports what `work` costs, with all the background work that it causes.
    pub fn measure<T>(&self, row: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
        settle()?;
        let before = reading()?;
        let result = profile::sampled(row, work).with_context(|| row.to_owned())?;
        self.report(row, settle()? - before);
        Ok(result)
    }

    pub fn report(&self, row: &str, figure: impl Display) {
        println!("{row} {figure}");
    }
}

fn reading() -> Result<Cost> {
    fs::read_to_string(format!("{METER}/counts"))?.parse()
}

/// Waits until the chip is left alone, and gives the reading from before that silence.
pub fn settle() -> Result<Cost> {
    let mut last = reading()?;
    for _ in 0..200 {
        thread::sleep(QUIET);
        let now = reading()?;
        if now.operations() == last.operations() {
            return Ok(last);
        }
        last = now;
    }
    bail!("the volume never comes to rest")
}
