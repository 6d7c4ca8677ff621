// SPDX-License-Identifier: GPL-2.0

//! `glintfs enable`.

use crate::flash::{enable_features, with_source, Source};
use crate::output::say;
use anyhow::{bail, ensure, Context, Result};
use clap::{Parser, ValueEnum};
use glintfs_core::format::Features;
use glintfs_core::units::Ino;
use glintfs_core::volume::{self, MountOptions};
use nix::errno::Errno;
use nix::sys::statfs::fstatfs;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

/// The type that `statfs` gives.
const MAGIC: u32 = u32::from_be_bytes(*b"glnt");

const EXAMPLES: &str = "\
Examples:
  glintfs enable own-secret /data
  glintfs enable own-secret /dev/mtd0";

/// Give an existing volume a feature
///
/// Releases that do not know the feature then refuse the volume, and that cannot be undone. After a
/// power cut, run it again.
#[derive(Parser)]
#[command(name = "enable", after_help = EXAMPLES)]
pub struct Args {
    /// The feature
    feature: Feature,

    /// A mount point, or a device or an image file that is not mounted
    pub target: PathBuf,
}

#[derive(Clone, Copy, ValueEnum)]
enum Feature {
    /// A secret for checksums and name hashes that no image reveals
    OwnSecret,
    /// Clones that share their lists of extents, so that many of them stay cheap
    SharedMaps,
}

fn on_mount(args: &Args, features: Features) -> Result<()> {
    let root = File::open(&args.target).context("cannot open it")?;
    let is_ours = fstatfs(&root)?.filesystem_type().0 as u32 == MAGIC;
    // A mount point with nothing on it must not change the volume that it lies in.
    let is_root = root.metadata()?.ino() == Ino::ROOT.0;
    ensure!(is_ours && is_root, "it is not the mount point of a glintfs volume");
    match enable_features(&root, features) {
        Err(Errno::ENOTTY) => bail!("the kernel's glintfs module is too old for this"),
        Err(Errno::EINVAL) => bail!("the kernel's glintfs module does not know this feature"),
        Err(Errno::EROFS) => bail!("it is mounted read-only; remount it for writing"),
        Err(Errno::EPERM) => bail!("only root can do this"),
        enabled => Ok(enabled?),
    }
}

fn on_flash(source: &Source<'_>, features: Features) -> Result<()> {
    // A writable mount would draw the secret of an image that is meant to leave that to each device.
    if source.mount()?.features().contains(features) {
        return Ok(());
    }
    source.check_changeable()?;
    let volume =
        volume::mount(source.flash, &MountOptions { writable: true, ..Default::default() })?;
    volume.enable(features)?;
    Ok(volume.make_read_only()?)
}

pub fn run(args: &Args) -> Result<()> {
    let features = match args.feature {
        Feature::OwnSecret => Features::OWN_SECRET,
        Feature::SharedMaps => Features::SHARED_MAPS,
    };
    if args.target.is_dir() {
        on_mount(args, features)?;
    } else {
        with_source(&args.target, true, |source| on_flash(source, features))?;
    }
    say(format_args!(
        "{}: {} is enabled; earlier releases of glintfs will refuse this volume",
        args.target.display(),
        String::from_iter(features.names())
    ));
    Ok(())
}
