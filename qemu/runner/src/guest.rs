//! Describes a guest, and turns that into a QEMU command.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::{Chip, Flavour, Fs, Geometry, Kit, Outcome, Running, repo};

/// Where the guest sees the one directory of the host that it can write.
pub const EXCHANGE: &str = "/run/exchange";

/// nandsim's parameters for 256 MiB in 2 KiB pages and 128 KiB blocks.
pub const NANDSIM_256M: &str = "id_bytes=0x20,0xaa,0x00,0x15";
/// The same for 2 GiB.
pub const NANDSIM_2G: &str = "id_bytes=0x20,0xa5,0x00,0x15";

/// Under emulation, address randomisation triples the cost of starting a process.
const KERNEL_ARGS: &str = "loglevel=5 printk.devkmsg=on panic=-1 oops=panic \
    softlockup_panic=1 hung_task_panic=1 watchdog_thresh=40 \
    root=root rootfstype=9p rootflags=trans=virtio,version=9p2000.L,msize=262144,noxattr,cache=loose \
    norandmaps nokaslr pty.legacy_count=0 cryptomgr.notests proc_mem.force_override=always";

/// Sanity checks, red zones and poison. Owner tracking (`U`) costs a stack walk for each object.
const DEBUG_KERNEL_ARGS: &str = "slab_debug=FZP vm_debug=-";

/// How much is done before the command runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setup {
    /// No module is loaded.
    Bare,
    /// The chips' drivers and the file system are loaded.
    Loaded,
    /// And `mtd0`, as it was found, is mounted on `$MNT`, the working directory.
    Mounted,
    /// The same, but `mtd0` is formatted first.
    Formatted,
}

/// How glintfs is given a region of memory that outlives a reset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Region {
    /// By `reserve_mem=`.
    Named,
    /// By the module's parameters, just past the guest's other memory. Only on x86-64.
    AtAddress,
}

/// The firmware uses the top of the memory.
const MIB_PAST_REGION: u32 = 8;

/// A machine to boot. Its test NANDs are `mtd0` and up, and nandsim comes after them.
#[derive(Clone, Debug)]
pub struct Guest {
    kit: Kit,
    cpus: u32,
    memory_mib: u32,
    region: Option<(Region, u32)>,
    memory_file: Option<PathBuf>,
    timeout: Duration,
    setup: Setup,
    chips: Vec<(PathBuf, Geometry)>,
    nandsim: Option<String>,
    exchange: Option<PathBuf>,
    kernel_args: Vec<String>,
    qemu_args: Vec<String>,
    echo: bool,
}

impl Guest {
    /// One CPU, 512 MiB, five minutes, no flash, [`Setup::Loaded`].
    pub fn new(kit: &Kit) -> Self {
        Self {
            kit: kit.clone(),
            cpus: 1,
            memory_mib: 512,
            region: None,
            memory_file: None,
            timeout: Duration::from_secs(300),
            setup: Setup::Loaded,
            chips: Vec::new(),
            nandsim: None,
            exchange: None,
            kernel_args: Vec::new(),
            qemu_args: Vec::new(),
            echo: false,
        }
    }

    pub fn cpus(self, cpus: u32) -> Self {
        Self { cpus, ..self }
    }

    pub fn memory_mib(self, memory_mib: u32) -> Self {
        Self { memory_mib, ..self }
    }

    /// Adds a region of so many MiB to the memory.
    pub fn region(self, region: Region, mib: u32) -> Self {
        Self { region: Some((region, mib)), ..self }
    }

    /// Keeps the memory in a file, so that the next guest finds it as after a reset.
    pub fn memory_file(self, path: &Path) -> Self {
        Self { memory_file: Some(path.into()), ..self }
    }

    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    pub fn setup(self, setup: Setup) -> Self {
        Self { setup, ..self }
    }

    pub fn chip(mut self, chip: &Chip) -> Self {
        self.chips.push((chip.path().into(), chip.geometry()));
        self
    }

    /// Loads nandsim with these parameters. Its content takes the guest's memory.
    pub fn nandsim(self, parameters: &str) -> Self {
        Self { nandsim: Some(parameters.into()), ..self }
    }

    /// Shares this directory as [`EXCHANGE`], in place of a temporary one. A write to it has
    /// reached the host when it returns. The runner keeps `settings`, `command`, `stdout`,
    /// `stderr`, `status` and `console` there.
    pub fn exchange(self, directory: &Path) -> Self {
        Self { exchange: Some(directory.into()), ..self }
    }

    pub fn kernel_args(mut self, args: &str) -> Self {
        self.kernel_args.push(args.into());
        self
    }

    pub fn qemu_args(mut self, args: &[&str]) -> Self {
        self.qemu_args.extend(args.iter().map(|&arg| arg.into()));
        self
    }

    /// Also copies the command's output to ours as it comes.
    pub fn echo(self) -> Self {
        Self { echo: true, ..self }
    }

    /// Boots, runs `command` with bash, and powers off.
    pub fn run(&self, command: &str) -> Result<Outcome> {
        self.spawn(command)?.wait()
    }

    /// Like [`Self::run`], but returns at once.
    pub fn spawn(&self, command: &str) -> Result<Running> {
        self.start(command, false)
    }

    /// Gives the user's terminal a shell in the guest.
    pub fn shell(&self) -> Result<Outcome> {
        self.start("PS1='guest:\\w\\$ ' exec bash --norc -i", true)?.wait()
    }

    fn start(&self, command: &str, interactive: bool) -> Result<Running> {
        ensure!((1..=4).contains(&self.cpus), "a guest has from 1 to 4 CPUs");
        let scratch = tempfile::Builder::new().prefix("glintfs-guest").tempdir()?;
        let exchange = self.exchange.clone().unwrap_or_else(|| scratch.path().join("exchange"));
        fs::create_dir_all(&exchange)?;
        fs::write(exchange.join("settings"), self.settings(scratch.path(), interactive)?)?;
        fs::write(exchange.join("command"), self.script(command))?;

        let mut qemu = self.qemu(&exchange);
        if interactive {
            qemu.args(["-device", "virtio-serial-pci", "-chardev", "stdio,id=terminal,signal=off"]);
            qemu.args(["-device", "virtconsole,chardev=terminal"]);
        } else {
            qemu.stdin(Stdio::null()).stdout(Stdio::null());
        }
        Running::start(qemu, scratch, exchange, self.timeout, self.echo)
    }

    /// The environment of `qemu/guest/init`, and so of the command.
    fn settings(&self, scratch: &Path, interactive: bool) -> Result<String> {
        let text = |path: &Path| path.display().to_string();
        // The guest caches what it reads of the host, so a rebuild must not change its files.
        let copy = |path: Option<&Path>, name| -> Result<String> {
            let Some(path) = path else { return Ok(String::new()) };
            fs::copy(path, scratch.join(name))?;
            Ok(text(&scratch.join(name)))
        };
        let host = |name| std::env::var(name).unwrap_or_default();
        let hides_ours = [repo(), &self.kit.kernel_dir].iter().any(|it| it.starts_with("/mnt"));
        let parameters = match self.region {
            Some((Region::AtAddress, mib)) => {
                format!("mem_address={} mem_size={}", u64::from(self.memory_mib) << 20, mib << 20)
            }
            _ => String::new(),
        };
        let settings = [
            ("MNT", if hides_ours { "/flash" } else { "/mnt" }.into()),
            ("EXCHANGE", EXCHANGE.into()),
            ("FS", self.kit.fs.map_or("none", Fs::name).into()),
            ("REPO", text(repo())),
            ("KERNEL_DIR", text(&self.kit.kernel_dir)),
            ("TESTNAND_KO", copy(Some(&self.kit.testnand), "testnand.ko")?),
            ("GLINTFS_KO", copy(self.kit.module.as_deref(), "glintfs.ko")?),
            ("GLINTFS_ARGS", parameters),
            ("GLINTFS_TOOL", copy(self.kit.tool.as_deref(), "glintfs")?),
            ("INTERACTIVE", interactive.to_string()),
            ("TIMEOUT", self.timeout.as_secs().to_string()),
            ("HOST_PATH", host("PATH")),
            ("TERM", host("TERM")),
        ];
        Ok(settings.map(|(name, value)| format!("{name}={}\n", quote(&value))).concat())
    }

    fn script(&self, command: &str) -> String {
        let mut steps = vec!["cd \"$REPO\"".to_owned()];
        if self.setup != Setup::Bare {
            if !self.chips.is_empty() {
                steps.push("busybox insmod \"$TESTNAND_KO\"".into());
            }
            steps.extend(self.nandsim.iter().map(|it| format!("busybox modprobe nandsim {it}")));
            steps.extend(self.kit.fs.map(|_| "flash load".into()));
        }
        if self.setup == Setup::Formatted {
            steps.push("flash format".into());
        }
        if matches!(self.setup, Setup::Formatted | Setup::Mounted) {
            steps.push("flash mount && cd \"$MNT\"".into());
        }
        let steps = steps.join(" && ");
        format!(
            "{steps} || {{ echo 'the set-up of the guest failed' >&2; exit 125; }}\n{command}\n"
        )
    }

    fn qemu(&self, exchange: &Path) -> Command {
        let arch = self.kit.arch;
        let (console, machine) =
            (format!("console={}", arch.console()), arch.kernel_args(self.memory_mib));
        let reserved = match self.region {
            Some((Region::Named, mib)) => format!("reserve_mem={mib}M:16M:glintfs"),
            Some((Region::AtAddress, mib)) => format!("memmap={mib}M${}M", self.memory_mib),
            None => String::new(),
        };
        let mut kernel_args = vec![KERNEL_ARGS, &console, &machine, &reserved];
        if self.kit.flavour == Flavour::Debug {
            kernel_args.push(DEBUG_KERNEL_ARGS);
        }

        let mut qemu = self.kit.qemu(arch.machine());
        let mib = self.memory_mib + self.region.map_or(0, |(_, mib)| mib + MIB_PAST_REGION);
        qemu.args(["-smp", &self.cpus.to_string(), "-m", &mib.to_string()]);
        qemu.args(self.memory_file.iter().flat_map(|path| memory_in_file(path, mib)));
        let mut share = |tag: &str, path: &Path, read_only: &str| {
            let share = "local,security_model=none,multidevs=remap";
            qemu.args([
                "-virtfs",
                &format!("{share},mount_tag={tag},path={}{read_only}", option(path)),
            ]);
        };
        let init = match &self.kit.foreign_root {
            Some(root) => {
                share("root", root, ",readonly=on");
                share("host", Path::new("/"), ",readonly=on");
                "init=/init HOST_TAG=host".into()
            }
            None => {
                share("root", Path::new("/"), ",readonly=on");
                format!("init=\"{}\"", repo().join("qemu/guest/init").display())
            }
        };
        share("exchange", exchange, "");
        kernel_args.push(&init);
        kernel_args.extend(self.kernel_args.iter().map(String::as_str));
        qemu.args(["-append", &kernel_args.join(" ")]);
        for (n, (path, geometry)) in self.chips.iter().enumerate() {
            let (path, size) = (option(path), geometry.file_size());
            let memory =
                format!("memory-backend-file,id=chip{n},share=on,size={size},mem-path={path}");
            qemu.args(["-object", &memory, "-device", &format!("ivshmem-plain,memdev=chip{n}")]);
        }
        qemu.args(&self.qemu_args);
        qemu
    }
}

/// QEMU's options for a main memory that is a file.
pub(crate) fn memory_in_file(path: &Path, mib: u32) -> [String; 4] {
    let file =
        format!("memory-backend-file,id=memory,share=on,size={mib}M,mem-path={}", option(path));
    ["-object", &file, "-machine", "memory-backend=memory"].map(String::from)
}

/// A path as the value of one of QEMU's options.
pub(crate) fn option(path: &Path) -> String {
    path.display().to_string().replace(',', ",,")
}

/// `text` as one word of a shell command.
pub fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}
