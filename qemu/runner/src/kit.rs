//! Builds what a guest needs.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};

use crate::Arch;

/// The root of the checkout.
pub fn repo() -> &'static Path {
    let manifest = Path::new(env!("CARGO_MANIFEST_DIR"));
    manifest.ancestors().nth(2).expect("the runner lies two levels below the root")
}

/// Which kernel to boot; see `qemu/config/`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flavour {
    /// With lockdep, slab debugging and KUnit.
    Debug,
    /// With no self-checks, and with the peers.
    Fast,
}

impl Flavour {
    pub fn name(self) -> &'static str {
        match self {
            Self::Debug => "debug",
            Self::Fast => "fast",
        }
    }
}

impl FromStr for Flavour {
    type Err = anyhow::Error;

    fn from_str(name: &str) -> Result<Self> {
        let found = [Self::Debug, Self::Fast].into_iter().find(|it| it.name() == name);
        found.context("the kernels are debug and fast")
    }
}

/// The file system that `flash` handles in the guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fs {
    Glintfs,
    Ubifs,
    Jffs2,
}

impl Fs {
    pub fn name(self) -> &'static str {
        match self {
            Self::Glintfs => "glintfs",
            Self::Ubifs => "ubifs",
            Self::Jffs2 => "jffs2",
        }
    }

    /// The kernel to boot when the user names none.
    pub fn default_flavour(self) -> Flavour {
        if self == Self::Glintfs { Flavour::Debug } else { Flavour::Fast }
    }
}

impl FromStr for Fs {
    type Err = anyhow::Error;

    fn from_str(name: &str) -> Result<Self> {
        let all = [Self::Glintfs, Self::Ubifs, Self::Jffs2];
        let found = all.into_iter().find(|it| it.name() == name);
        found.context("the file systems are glintfs, ubifs and jffs2")
    }
}

/// A built kernel, with the modules and the tool that go with it.
#[derive(Clone, Debug)]
pub struct Kit {
    pub arch: Arch,
    pub flavour: Flavour,
    pub fs: Option<Fs>,
    pub kernel_dir: PathBuf,
    /// The programs of a guest that cannot run the host's.
    pub(crate) foreign_root: Option<PathBuf>,
    pub(crate) testnand: PathBuf,
    pub(crate) module: Option<PathBuf>,
    pub(crate) tool: Option<PathBuf>,
}

impl Kit {
    /// Builds whatever is out of date, and shows progress on standard error.
    pub fn build(flavour: Flavour, fs: Option<Fs>) -> Result<Self> {
        let (arch, ours) = (Arch::chosen()?, fs == Some(Fs::Glintfs));
        // The kernels of the boards all have JFFS2.
        let is_there = |fs: &Fs| ours || (*fs == Fs::Jffs2 && arch != Arch::X86_64);
        if let (Flavour::Debug, Some(peer)) = (flavour, fs.filter(|it| !is_there(it))) {
            bail!("only the fast kernel has {}", peer.name());
        }
        let kernel_dir = built_by("build-kernel.sh", &[flavour.name()])?;
        let foreign_root = (arch != Arch::X86_64).then(|| kernel_dir.join("programs/"));
        if let Some(root) = &foreign_root {
            std::fs::copy(repo().join("qemu/guest/init"), root.join("init"))?;
        }
        Ok(Self {
            arch,
            flavour,
            fs,
            kernel_dir,
            foreign_root,
            testnand: build_module(flavour, "testnand")?,
            module: ours.then(|| build_module(flavour, "glintfs")).transpose()?,
            tool: ours.then(|| build_program(arch, "glintfs")).transpose()?,
        })
    }

    /// The debug kernel, and a module that runs its KUnit suites when it is loaded.
    pub fn build_kunit() -> Result<Self> {
        Ok(Self {
            fs: Some(Fs::Glintfs),
            module: Some(build_module(Flavour::Debug, "kunit")?),
            ..Self::build(Flavour::Debug, None)?
        })
    }

    /// Keeps copies of the module and the tool in `directory`, so that all the guests of a long
    /// run have the same ones, whatever is built meanwhile.
    pub fn pinned(mut self, directory: &Path) -> Result<Self> {
        std::fs::create_dir_all(directory)?;
        for (path, name) in [(&mut self.module, "glintfs.ko"), (&mut self.tool, "glintfs")] {
            if let Some(built) = path.take() {
                std::fs::copy(built, path.insert(directory.canonicalize()?.join(name)))?;
            }
        }
        Ok(self)
    }

    /// Builds the program of `package` for the guest, and copies it to `path`, where a later build
    /// cannot replace it.
    pub fn copy_program(&self, package: &str, path: &Path) -> Result<()> {
        Ok(std::fs::copy(build_program(self.arch, package)?, path).map(drop)?)
    }

    pub(crate) fn kernel_image(&self) -> PathBuf {
        self.kernel_dir.join(self.arch.kernel_image())
    }

    /// QEMU with the kernel and no devices, for a `machine` like [`Arch::machine`].
    pub(crate) fn qemu(&self, machine: &str) -> Command {
        // If we are killed, so is QEMU.
        let mut qemu = Command::new("setpriv");
        qemu.args(["--pdeathsig", "KILL"]).args(machine.split(' '));
        qemu.args("-nodefaults -no-user-config -display none -nic none -no-reboot".split(' '));
        qemu.arg("-kernel").arg(self.kernel_image());
        qemu
    }

    /// The source of the kernel: a real tree for workloads.
    pub fn kernel_source(&self) -> Result<PathBuf> {
        let link = self.kernel_dir.join("source");
        link.canonicalize().with_context(|| format!("cannot follow {}", link.display()))
    }
}

/// Builds one of the variants that `qemu/build-module.sh` lists.
pub fn build_module(flavour: Flavour, variant: &str) -> Result<PathBuf> {
    built_by("build-module.sh", &[flavour.name(), variant])
}

/// Runs a script of `qemu/` that prints the path of what it built.
fn built_by(script: &str, args: &[&str]) -> Result<PathBuf> {
    let output = Command::new(repo().join("qemu").join(script))
        .args(args)
        .stderr(Stdio::inherit())
        .output()
        .with_context(|| format!("cannot run {script}"))?;
    ensure!(output.status.success(), "{script} {} failed", args.join(" "));
    Ok(String::from_utf8(output.stdout)?.trim_end().into())
}

/// The `glintfs` that runs outside the guest.
pub fn build_tool_for_host() -> Result<PathBuf> {
    build_program(Arch::X86_64, "glintfs")
}

fn build_program(arch: Arch, package: &str) -> Result<PathBuf> {
    let status = Command::new(repo().join("qemu/cargo.sh"))
        .args(["build", "--quiet", "--release", "--package", package])
        .env("ARCH", arch.name())
        .current_dir(repo())
        .status()
        .context("cannot run cargo")?;
    ensure!(status.success(), "{package} does not build for {}", arch.name());
    let target = std::env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into());
    Ok(repo().join(target).join(arch.programs()).join(package))
}
