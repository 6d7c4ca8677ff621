//! The system of `make image`, driven through its serial console.

use std::io::{Read, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use glintfs_runner::{build_image, kernel_log};

use super::{Bench, Scenario};

const PATIENCE: Duration = Duration::from_secs(200);

pub fn scenarios() -> Vec<Scenario> {
    named![boots_writes_and_survives_a_cut]
}

/// Dropping it cuts the power.
struct Console {
    qemu: Child,
    output: Receiver<u8>,
}

impl Console {
    /// Also returns what the boot printed.
    fn boot(image: &Path) -> Result<(Self, String)> {
        let mut run = Command::new("setpriv");
        run.args(["--pdeathsig", "KILL"]).arg(image.join("run"));
        let mut qemu = run.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let bytes = std::io::BufReader::new(qemu.stdout.take().context("it is piped")?).bytes();
        let (send, output) = mpsc::channel();
        std::thread::spawn(move || {
            bytes.map_while(Result::ok).try_for_each(|byte| send.send(byte))
        });
        let console = Self { qemu, output };
        let printed = console.until_prompt()?;
        Ok((console, printed))
    }

    fn until_prompt(&self) -> Result<String> {
        let (start, mut text) = (Instant::now(), String::new());
        while !text.ends_with("/ # ") && !text.ends_with("~ # ") {
            let byte = self.output.recv_timeout(PATIENCE.saturating_sub(start.elapsed()));
            text.push(byte.with_context(|| format!("no prompt came after:\n{text}"))?.into());
        }
        ensure!(kernel_log::trouble(&text).is_none(), "the kernel reported trouble:\n{text}");
        Ok(text)
    }

    fn expect(&mut self, command: &str, words: &str) -> Result<()> {
        writeln!(self.qemu.stdin.as_mut().context("it is piped")?, "{command}")?;
        let said = self.until_prompt()?;
        ensure!(said.contains(words), "no {words:?} in:\n{said}");
        Ok(())
    }
}

impl Drop for Console {
    fn drop(&mut self) {
        // It fails only if QEMU is gone already.
        _ = self.qemu.kill().and_then(|()| self.qemu.wait());
    }
}

fn boots_writes_and_survives_a_cut(bench: &Bench) -> Result<()> {
    let image = tempfile::tempdir()?;
    build_image(bench.kit, image.path())?;
    let (mut console, _) = Console::boot(image.path())?;
    console.expect("grep glintfs /proc/mounts", "mtd0 / glintfs rw,")?;
    console.expect("seq 9999 >/kept; sync; cp -a /usr /lost; wc -l /kept", "9999 /kept")?;
    drop(console);

    let (mut console, printed) = Console::boot(image.path())?;
    ensure!(printed.contains("/dev/mtd0: clean"), "fsck did not pass:\n{printed}");
    console.expect("seq 9999 | cmp - /kept && touch /new && echo $((6 * 7))", "42")
}
