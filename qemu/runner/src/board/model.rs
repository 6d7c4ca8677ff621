//! The boards, and their partitions.

use std::str::FromStr;

use anyhow::{Context, Result, ensure};

use crate::Arch;

const MIB: u64 = 1 << 20;
pub(super) const CHIP_SIZE: u64 = 64 * MIB;
const LARGEST_VOLUME: u64 = 32 * MIB;

pub(super) const VOLUME: &str = "rwfs";
pub(super) const COMMAND: &str = "command";
/// `mtd2` and `mtd3`: raw flash, for a test's notes of one boot and of the one before.
pub const DIARIES: [&str; 2] = ["diary0", "diary1"];
/// The BMC's SquashFS.
pub(super) const READ_ONLY: &str = "rofs";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Model {
    /// A BMC: SPI NOR, with a SquashFS root under an overlay.
    Ast2600,
    /// Parallel NOR with Intel's command set, which holds the root.
    Virt,
}

#[derive(Clone, Copy)]
pub(super) struct Partition {
    pub(super) name: &'static str,
    pub(super) offset: u64,
    pub(super) size: u64,
}

impl Model {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ast2600 => "ast2600-evb",
            Self::Virt => "virt",
        }
    }

    /// Whether it can have that processor.
    pub fn runs(self, arch: Arch) -> bool {
        arch == Arch::Arm || (self, arch) == (Self::Virt, Arch::Arm64)
    }

    pub(super) fn machine(self, arch: Arch) -> &'static str {
        match self {
            // The driver fails to probe QEMU's default chip.
            Self::Ast2600 => "qemu-system-arm -accel tcg -machine ast2600-evb,fmc-model=w25q512jv",
            Self::Virt => arch.machine(),
        }
    }

    /// The units of programming and of erasing, as the chip's data sheet would give them.
    pub(super) fn page_and_sector(self) -> [u64; 2] {
        match self {
            Self::Ast2600 => [256, 4 << 10],
            Self::Virt => [1, 256 << 10],
        }
    }

    /// In the order of their numbers, with a volume of `size` bytes first.
    pub(super) fn partitions(self, size: u64) -> Result<Vec<Partition>> {
        ensure!((1..=LARGEST_VOLUME).contains(&size), "a board's volume has up to 32 MiB");
        let at = |name, mib, size| Partition { name, offset: mib * MIB, size };
        Ok(vec![
            at(VOLUME, 32, size),
            at(COMMAND, 27, MIB),
            at(DIARIES[0], 28, 2 * MIB),
            at(DIARIES[1], 30, 2 * MIB),
            at(READ_ONLY, 0, 27 * MIB),
        ])
    }
}

impl FromStr for Model {
    type Err = anyhow::Error;

    fn from_str(name: &str) -> Result<Self> {
        let found = [Self::Ast2600, Self::Virt].into_iter().find(|it| it.name() == name);
        found.context("the boards are ast2600-evb and virt")
    }
}

/// For the kernel's command line on `virt`, where the chip follows another of its size in one MTD.
pub(super) fn as_mtdparts(partitions: &[Partition]) -> String {
    let part = |it: &Partition| format!("{}@{}({})", it.size, CHIP_SIZE + it.offset, it.name);
    format!("mtdparts=0.flash:{}", Vec::from_iter(partitions.iter().map(part)).join(","))
}

/// For a device tree.
pub(super) fn as_nodes(partitions: &[Partition]) -> String {
    let node = |&Partition { name, offset, size }: &Partition| {
        format!("{name}@{offset:x} {{ reg = <{offset:#x} {size:#x}>; label = \"{name}\"; }};\n")
    };
    partitions.iter().map(node).collect()
}
