//! Boots QEMU guests that run the host's programs on our kernel.
//!
//! - [`Kit`]: the kernel, modules and tool that a guest needs, built on demand.
//! - [`Chip`]: a test NAND in a file of the host, which outlives a guest.
//! - [`Guest`]: one machine's description. [`Guest::run`] boots it, [`Guest::spawn`] gives a
//!   [`Running`] one to watch or kill, and both end in an [`Outcome`].
//! - [`Board`]: a machine that runs from its own flash, on the kernel's driver for that.
//!
//! ```no_run
//! use glintfs_runner::{Chip, Cut, Flavour, Fs, Geometry, Guest, Kit, Leaves, Setup};
//!
//! # fn main() -> anyhow::Result<()> {
//! let kit = Kit::build(Flavour::Debug, Some(Fs::Glintfs))?;
//! let chip = Chip::temporary(Geometry::new(2048, 128 << 10, 256)?)?;
//! let guest = Guest::new(&kit).chip(&chip);
//! let cut = Cut { after: 10, leaves: Leaves::Partial }.command();
//! let workload = format!("{cut}; cp -a /etc .; sync");
//! guest.clone().setup(Setup::Formatted).run(&workload)?.expect_cut()?;
//! guest.setup(Setup::Mounted).run("ls -R")?.expect_success()?;
//! # Ok(())
//! # }
//! ```

#![forbid(unsafe_code)]

mod arch;
mod board;
mod chip;
mod guest;
mod image;
pub mod kernel_log;
mod kit;
mod running;
mod setting;

pub use arch::Arch;
pub use board::{Board, DIARIES, Model};
pub use chip::{Chip, Counters, Cut, Geometry, Leaves};
pub use guest::{EXCHANGE, Guest, NANDSIM_2G, NANDSIM_256M, Region, Setup, quote};
pub use image::build_image;
pub use kit::{Flavour, Fs, Kit, build_module, build_tool_for_host, repo};
pub use running::{End, Outcome, Running};
pub use setting::setting;
