//! Watches a guest until it ends, and judges how it went.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tempfile::TempDir;

use crate::guest::option;
use crate::kernel_log;

/// The test NAND's `EXIT_POWER_CUT`.
const POWER_CUT_STATUS: i32 = 67;
/// The guest's clock starts later than ours, and at its timeout it lists its blocked tasks.
const GRACE: Duration = Duration::from_secs(20);
const POLL: Duration = Duration::from_millis(10);

/// Why a guest is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// The command ended with this status.
    Exited(u8),
    /// The test NAND cut the power.
    PowerCut,
    /// By [`Running::kill`].
    Killed,
    TimedOut,
    /// It panicked, rebooted or powered off before the command ended.
    Died,
}

/// All that is left of a guest.
#[derive(Debug)]
pub struct Outcome {
    pub end: End,
    pub stdout: String,
    pub stderr: String,
    pub kernel_log: String,
}

impl Outcome {
    /// Fails unless the guest ended so, and its kernel reported no trouble.
    pub fn expect(self, end: End) -> Result<Self> {
        if kernel_log::trouble(&self.kernel_log).is_some() {
            bail!(
                "the kernel reported trouble; the guest ended as {:?}\n{}",
                self.end,
                self.report()
            );
        }
        if self.end != end {
            bail!("the guest ended as {:?}, not {end:?}\n{}", self.end, self.report());
        }
        Ok(self)
    }

    pub fn expect_success(self) -> Result<Self> {
        self.expect(End::Exited(0))
    }

    pub fn expect_cut(self) -> Result<Self> {
        self.expect(End::PowerCut)
    }

    /// Fails unless the kernel's first trouble was that it panicked or was about to, for `reason`.
    pub fn expect_panic(self, reason: &str) -> Result<Self> {
        let first = kernel_log::trouble(&self.kernel_log).and_then(|it| it.lines().next());
        let said = format!("Kernel panic - not syncing: {reason}");
        let is_early = first.is_some_and(|line| line.contains("WARNING") || line.contains("Oops"));
        if self.end != End::Died || is_early || !self.kernel_log.contains(&said) {
            bail!("the guest ended as {:?}, not with \"{said}\"\n{}", self.end, self.report());
        }
        Ok(self)
    }

    /// The parts of the output and the log that explain a failure.
    pub fn report(&self) -> String {
        let log = match kernel_log::trouble(&self.kernel_log) {
            Some(trouble) => {
                let before = &self.kernel_log[..self.kernel_log.len() - trouble.len()];
                last_lines(before, 8) + &trouble.split_inclusive('\n').take(150).collect::<String>()
            }
            None => last_lines(&self.kernel_log, 20),
        };
        let (stdout, stderr) = (last_lines(&self.stdout, 20), last_lines(&self.stderr, 40));
        format!("--- stdout\n{stdout}--- stderr\n{stderr}--- kernel log\n{log}")
    }
}

fn last_lines(text: &str, count: usize) -> String {
    let skipped = text.lines().count().saturating_sub(count);
    text.lines().skip(skipped).flat_map(|line| [line, "\n"]).collect()
}

/// A guest that has been started. Dropping it kills the guest.
pub struct Running {
    qemu: Child,
    scratch: TempDir,
    exchange: PathBuf,
    deadline: Instant,
    /// The command's standard output and error, read as far as they have been echoed.
    echo: Option<(File, File)>,
    end: Option<End>,
}

impl Running {
    pub(crate) fn start(
        mut qemu: Command,
        scratch: TempDir,
        exchange: PathBuf,
        timeout: Duration,
        echo: bool,
    ) -> Result<Self> {
        for name in ["console", "stdout", "stderr", "status"] {
            File::create(exchange.join(name))?;
        }
        let open = |name| File::open(exchange.join(name));
        let echo = if echo { Some((open("stdout")?, open("stderr")?)) } else { None };
        let console = format!("file,id=console,path={}", option(&exchange.join("console")));
        qemu.args(["-chardev", &console, "-serial", "chardev:console"]);
        let monitor = format!("unix:{},server,nowait", option(&scratch.path().join("monitor")));
        qemu.args(["-monitor", &monitor]);
        qemu.stderr(File::create(scratch.path().join("qemu"))?);
        let deadline = Instant::now().checked_add(timeout.saturating_add(GRACE));
        let deadline = deadline.context("the timeout is too long")?;
        let qemu = qemu.spawn().context("cannot start QEMU; run qemu/setup.sh")?;
        Ok(Self { qemu, scratch, exchange, deadline, echo, end: None })
    }

    /// Waits until `ready` holds, and says whether that came before the guest's end.
    pub fn wait_until(&mut self, mut ready: impl FnMut() -> bool) -> Result<bool> {
        while self.poll()?.is_none() {
            if ready() {
                return Ok(true);
            }
            std::thread::sleep(POLL);
        }
        Ok(false)
    }

    pub fn wait(mut self) -> Result<Outcome> {
        loop {
            if let Some(end) = self.poll()? {
                return self.outcome(end);
            }
            std::thread::sleep(POLL);
        }
    }

    /// Sends the guest an NMI, as a hardware watchdog does before it resets. The kernel panics.
    pub fn interrupt(&mut self) -> Result<()> {
        self.tell_monitor("nmi\n")
    }

    /// Resets the machine with no warning to its kernel, which ends QEMU.
    pub fn reset(&mut self) -> Result<()> {
        self.tell_monitor("system_reset\n")
    }

    /// Stops the processors at once, and ends QEMU when its drives have caught up. Its SPI flash
    /// writes to the host's file in the background, so a kill could undo what the chip had finished.
    pub(crate) fn quit(mut self) -> Result<Outcome> {
        if self.poll()?.is_none() {
            self.tell_monitor("quit\n")?;
            self.qemu.wait()?;
            self.end = Some(End::Killed);
        }
        self.wait()
    }

    fn tell_monitor(&mut self, line: &str) -> Result<()> {
        let monitor = UnixStream::connect(self.scratch.path().join("monitor"));
        let sent = monitor.and_then(|mut monitor| {
            monitor.write_all(line.as_bytes())?;
            // QEMU drops a command whose sender has gone, so wait for the prompt after it.
            let (mut answer, mut bytes) = (Vec::<u8>::new(), [0; 256]);
            while answer.windows(6).filter(|it| it == b"(qemu)").count() < 2 {
                match io::Read::read(&mut monitor, &mut bytes)? {
                    0 => break,
                    len => answer.extend(&bytes[..len]),
                }
            }
            Ok(())
        });
        match sent {
            Err(error) if !self.ends_within(Duration::from_secs(1))? => Err(error.into()),
            _ => Ok(()),
        }
    }

    /// Waits for the guest's end, and says whether that came in time.
    pub fn ends_within(&mut self, time: Duration) -> Result<bool> {
        let start = Instant::now();
        Ok(!self.wait_until(|| start.elapsed() >= time)?)
    }

    /// Pulls the plug, unless the guest has already ended.
    pub fn kill(mut self) -> Result<Outcome> {
        if self.poll()?.is_none() {
            self.stop(End::Killed)?;
        }
        self.wait()
    }

    fn stop(&mut self, end: End) -> Result<()> {
        self.qemu.kill()?;
        self.qemu.wait()?;
        self.end = Some(end);
        Ok(())
    }

    fn poll(&mut self) -> Result<Option<End>> {
        if self.end.is_none() {
            match self.qemu.try_wait()? {
                Some(status) if status.code() == Some(POWER_CUT_STATUS) => {
                    self.end = Some(End::PowerCut);
                }
                Some(status) if status.success() => {
                    let status = read_text(&self.exchange.join("status"))?;
                    self.end = Some(status.trim().parse().map_or(End::Died, End::Exited));
                }
                Some(status) => {
                    bail!(
                        "QEMU failed ({status}): {}",
                        read_text(&self.scratch.path().join("qemu"))?
                    )
                }
                None if Instant::now() > self.deadline => self.stop(End::TimedOut)?,
                None => {}
            }
        }
        if let Some((stdout, stderr)) = &mut self.echo {
            io::copy(stdout, &mut io::stdout())?;
            io::stdout().flush()?;
            io::copy(stderr, &mut io::stderr())?;
        }
        Ok(self.end)
    }

    fn outcome(&self, end: End) -> Result<Outcome> {
        Ok(Outcome {
            end,
            stdout: read_text(&self.exchange.join("stdout"))?,
            stderr: read_text(&self.exchange.join("stderr"))?,
            kernel_log: read_text(&self.exchange.join("console"))?.replace('\r', ""),
        })
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // It fails only if QEMU is gone already.
        let _ = self.stop(End::Killed);
    }
}

fn read_text(path: &Path) -> Result<String> {
    let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
