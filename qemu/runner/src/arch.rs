//! What differs between the guest's architectures. `qemu/env.sh` has the same for the builds.

use std::fs;
use std::str::FromStr;

use anyhow::{Context, Result};

use crate::setting;

/// The flash of the machine `virt` would be `mtd0`.
pub(crate) const NO_PARALLEL_FLASH: &str = "initcall_blacklist=physmap_init";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arch {
    /// The host's own.
    X86_64,
    Arm64,
    /// ARMv7.
    Arm,
}

impl Arch {
    /// The one that `ARCH` names, which the build scripts also follow.
    pub fn chosen() -> Result<Self> {
        Ok(setting("ARCH")?.unwrap_or(Self::X86_64))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::X86_64 => "x86_64",
            Self::Arm64 => "arm64",
            Self::Arm => "arm",
        }
    }

    /// QEMU and its machine, with the way out that the test NAND takes at a cut. KVM is left alone:
    /// under some hypervisors it opens, and then hangs.
    pub(crate) fn machine(self) -> &'static str {
        match self {
            Self::X86_64 => {
                "qemu-system-x86_64 -accel tcg -cpu qemu64 -device isa-debug-exit,iobase=0xf4,iosize=1"
            }
            Self::Arm64 => {
                "qemu-system-aarch64 -accel tcg -machine virt -cpu cortex-a53 -semihosting"
            }
            Self::Arm => {
                "qemu-system-arm -accel tcg -machine virt,highmem=off -cpu cortex-a15 -semihosting"
            }
        }
    }

    /// The kernel's name for the first serial port.
    pub(crate) fn console(self) -> &'static str {
        match self {
            Self::X86_64 => "ttyS0",
            Self::Arm64 | Self::Arm => "ttyAMA0",
        }
    }

    /// The image to boot, within a built kernel.
    pub(crate) fn kernel_image(self) -> &'static str {
        match self {
            Self::X86_64 => "arch/x86/boot/bzImage",
            Self::Arm64 => "arch/arm64/boot/Image",
            Self::Arm => "arch/arm/boot/zImage",
        }
    }

    /// Where `qemu/cargo.sh` leaves programs, within cargo's target directory.
    pub(crate) fn programs(self) -> &'static str {
        match self {
            Self::X86_64 => "release",
            Self::Arm64 => "cross/aarch64-unknown-linux-gnu/release",
            Self::Arm => "cross/armv7-unknown-linux-gnueabihf/release",
        }
    }

    /// Under emulation, ACPI takes seconds to route an interrupt. And on a busy host the guest can
    /// measure the time stamp counter ten times too slow, so that every timeout comes early.
    pub(crate) fn kernel_args(self, memory_mib: u32) -> String {
        match self {
            Self::X86_64 => {
                let rate =
                    tsc_khz().map(|khz| format!("tsc_early_khz={khz:.0}")).unwrap_or_default();
                format!("acpi=noirq no_timer_check unknown_nmi_panic tsc=reliable {rate}")
            }
            Self::Arm64 => NO_PARALLEL_FLASH.into(),
            // Of the kernel's GiB of addresses, that leaves enough for half of the memory. The other
            // half is high memory, and the test NANDs have room to be mapped.
            Self::Arm => format!(
                "{NO_PARALLEL_FLASH} vmalloc={}M",
                1008u32.saturating_sub(memory_mib / 2).max(256)
            ),
        }
    }
}

/// On x86, BogoMIPS are twice the rate of the host's counter in MHz.
fn tsc_khz() -> Option<f64> {
    let cpus = fs::read_to_string("/proc/cpuinfo").ok()?;
    let (_, value) = cpus.lines().find(|line| line.starts_with("bogomips"))?.split_once(':')?;
    Some(value.trim().parse::<f64>().ok()? * 500.0)
}

impl FromStr for Arch {
    type Err = anyhow::Error;

    fn from_str(name: &str) -> Result<Self> {
        let found = [Self::X86_64, Self::Arm64, Self::Arm].into_iter().find(|it| it.name() == name);
        found.context("a guest is x86_64, arm64 or arm")
    }
}
