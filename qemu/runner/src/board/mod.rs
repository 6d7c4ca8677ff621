//! Emulated boards on the kernel's own flash drivers, with the whole system on a chip in a host file.
//!
//! - `model`: the boards, and their partitions.
//! - `system`: what the factory writes to the chip.

mod model;
mod system;

pub use model::{DIARIES, Model};

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::guest::{memory_in_file, option};
use crate::{End, Fs, Kit, Outcome, Running, build_tool_for_host};
use model::{CHIP_SIZE, COMMAND, Partition};

const ERASED: u8 = 0xff;
/// What `qemu/board/init` reads of the partition.
const LONGEST_COMMAND: usize = 4096;
const KERNEL_ARGS: &str =
    "loglevel=5 panic=-1 oops=panic norandmaps cryptomgr.notests vm_debug=- kunit.enable=0";

/// Where a boot's volume is checked. QEMU's SPI flash reads only about a megabyte a second.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fsck {
    OnBoard,
    OnHost,
}

/// A board and its chip. The volume is `mtd0`, and a command starts in `$MNT`, which is on it.
pub struct Board {
    model: Model,
    kit: Kit,
    /// `glintfs`, if that is the file system.
    host_tool: Option<PathBuf>,
    partitions: Vec<Partition>,
    /// Has the chip, and what the boot loader would bring.
    directory: TempDir,
    timeout: Duration,
    has_region: bool,
}

impl Board {
    /// A board fresh from the factory, with a volume of `size` bytes, and `programs` in `/usr/sbin`.
    pub fn new(model: Model, kit: &Kit, size: u64, programs: &[&Path]) -> Result<Self> {
        ensure!(model.runs(kit.arch), "{} has no {} processor", model.name(), kit.arch.name());
        let directory = TempDir::with_prefix("glintfs-board")?;
        // A copy, which no later build replaces.
        let host_tool = (kit.fs == Some(Fs::Glintfs)).then(|| directory.path().join("glintfs"));
        if let Some(copy) = &host_tool {
            fs::copy(build_tool_for_host()?, copy)?;
        }
        let board = Self {
            model,
            kit: kit.clone(),
            host_tool,
            partitions: model.partitions(size)?,
            directory,
            timeout: Duration::from_secs(300),
            has_region: false,
        };
        fs::write(board.path("chip"), vec![ERASED; CHIP_SIZE as usize])?;
        system::install(&board, programs).map(|()| board)
    }

    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Gives a BMC a `reserved-memory` node for safe sync, and memory that outlives QEMU. What would
    /// be a power cut is then a bare reset.
    pub fn with_region(self) -> Result<Self> {
        ensure!(self.model == Model::Ast2600, "only the BMC has a device tree of ours");
        let board = Self { has_region: true, ..self };
        system::compile_device_tree(&board).map(|()| board)
    }

    /// Boots, runs `command` with busybox's shell, and ends. Its output is in the kernel's log.
    pub fn run(&self, command: &str) -> Result<Outcome> {
        self.spawn(command, Fsck::OnBoard)?.wait().map(with_status)
    }

    /// Boots, and cuts the power `delay` after `command` has printed the line `ready`. What that
    /// leaves of a glintfs volume must pass fsck.
    pub fn run_and_cut(&self, command: &str, delay: Duration) -> Result<Outcome> {
        let (mut running, console) = (self.spawn(command, Fsck::OnHost)?, self.path("console"));
        let is_ready = |text: Vec<u8>| text.split(|it| *it == b'\n').any(|it| it == b"ready\r");
        running.wait_until(|| fs::read(&console).is_ok_and(is_ready))?;
        running.ends_within(delay)?;
        let outcome = running.quit().map(with_status)?;
        self.check_on_host().with_context(|| outcome.report()).map(|()| outcome)
    }

    fn check_on_host(&self) -> Result<()> {
        let Some(tool) = &self.host_tool else { return Ok(()) };
        let Partition { offset, size, .. } = self.partitions[0];
        let mut volume = vec![0; size as usize];
        File::open(self.path("chip"))?.read_exact_at(&mut volume, offset)?;
        fs::write(self.path("dump"), volume)?;
        let checked = Command::new(tool).args(["fsck", "-n"]).arg(self.path("dump")).output()?;
        ensure!(checked.status.success(), "{checked:?}");
        Ok(())
    }

    /// Gives the user's terminal a shell on the board. Control-A x cuts the power.
    pub fn shell(&self) -> Result<()> {
        self.write(COMMAND, &[])?;
        let status = self.qemu(Fsck::OnBoard)?.args(["-serial", "mon:stdio"]).status()?;
        ensure!(status.success(), "QEMU failed ({status})");
        Ok(())
    }

    /// Erases a partition, and puts `bytes` at its start.
    pub fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let partition = self.partitions.iter().find(|it| it.name == name);
        let Partition { offset, size, .. } = *partition.context("there is no such partition")?;
        let len = bytes.len();
        ensure!(len as u64 <= size, "{len} bytes do not fit in the {size} of the partition {name}");
        let mut content = bytes.to_vec();
        content.resize(size as usize, ERASED);
        Ok(File::options().write(true).open(self.path("chip"))?.write_all_at(&content, offset)?)
    }

    fn spawn(&self, command: &str, fsck: Fsck) -> Result<Running> {
        ensure!(command.len() <= LONGEST_COMMAND, "a command has up to {LONGEST_COMMAND} bytes");
        self.write(COMMAND, command.as_bytes())?;
        let mut qemu = self.qemu(fsck)?;
        qemu.stdin(Stdio::null()).stdout(Stdio::null());
        let scratch = TempDir::with_prefix("glintfs-guest")?;
        Running::start(qemu, scratch, self.directory.path().into(), self.timeout, false)
    }

    fn fs(&self) -> Result<Fs> {
        self.kit.fs.filter(|it| *it != Fs::Ubifs).context("a board has glintfs or jffs2")
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn qemu(&self, fsck: Fsck) -> Result<Command> {
        let (model, chip) = (self.model, option(&self.path("chip")));
        let mut qemu = self.kit.qemu(model.machine(self.kit.arch));
        let of_model = match model {
            Model::Ast2600 => {
                qemu.args(["-drive", &format!("if=mtd,format=raw,file={chip}")]);
                if self.has_region {
                    qemu.args(["-m", "1024"]).args(memory_in_file(&self.path("memory"), 1024));
                }
                qemu.arg("-dtb").arg(self.path("dtb"));
                "console=ttyS4 root=/dev/mtdblock4 rootfstype=squashfs init=/init".to_owned()
            }
            Model::Virt => {
                qemu.args(["-drive", &format!("if=pflash,unit=1,format=raw,file={chip}")]);
                qemu.arg("-initrd").arg(self.path("initramfs"));
                format!("console=ttyAMA0 {}", model::as_mtdparts(&self.partitions))
            }
        };
        let (fs, checks) = (self.fs()?, fsck == Fsck::OnBoard && self.host_tool.is_some());
        let ours = format!("BOARD={} FS={} FSCK={checks}", model.name(), fs.name());
        qemu.args(["-append", &[KERNEL_ARGS, &of_model, &ours].join(" ")]);
        Ok(qemu)
    }
}

/// A board has only its console to tell a command's status.
fn with_status(outcome: Outcome) -> Outcome {
    let mut lines = outcome.kernel_log.lines();
    let status = lines.find_map(|line| line.split_once("board: status ")?.1.parse().ok());
    Outcome { end: status.map_or(outcome.end, End::Exited), ..outcome }
}
