// SPDX-License-Identifier: GPL-2.0

//! The command line of `glintfs mkfs`.

use crate::size;
use anyhow::{ensure, Context, Result};
use clap::{Parser, ValueEnum};
use glintfs_core::afs::Time;
use glintfs_core::format::Features;
use glintfs_core::mtd::Medium;
use glintfs_core::platform::Algorithm;
use glintfs_core::volume::{FormatOptions, MAX_LABEL};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::SystemTime;
use uuid::Uuid;

const EXAMPLES: &str = "\
Examples:
  glintfs mkfs /dev/mtd0
  glintfs mkfs --force --label data --compression lz4 /dev/mtd0
  glintfs mkfs --page-size 2048 --block-size 128KiB --size 64MiB flash.img
  glintfs mkfs --root rootfs/ --page-size 2048 --block-size 128KiB factory.img
  glintfs mkfs --root rootfs/ -m 2048 -e 126976 for-ubinize.img
  zcat rootfs.tar.gz | glintfs mkfs --root - --all-root -D devices.txt /dev/mtd0
  mkfs -t glintfs /dev/mtdblock0

A SIZE can be written as 128KiB, 128k, 131072 or 0x20000.
With SOURCE_DATE_EPOCH set, the same --root gives the same bytes.";

/// Make a volume, empty or with a tree of files
///
/// An image with a tree is a factory image: it is only as large as its content, and grows to its
/// partition at the first mount.
/// A chip gives its own geometry; its bad blocks are skipped, and known erase counts are kept.
/// An image file is replaced whole or not at all.
#[derive(Parser)]
#[command(name = "mkfs", after_help = EXAMPLES)]
pub struct Args {
    /// /dev/mtdN, /dev/mtdblockN, /dev/ubiX_Y or an image file
    pub device: PathBuf,

    /// The size in KiB, as mkfs(8) passes it
    #[arg(conflicts_with = "size", value_parser = clap::value_parser!(u64).range(..1 << 54))]
    kibibytes: Option<u64>,

    /// Overwrite a file system or other data, unless it is in use
    #[arg(short, long, short_alias = 'F')]
    pub(super) force: bool,

    /// The volume's name, of up to 64 bytes
    #[arg(short = 'L', long)]
    label: Option<OsString>,

    /// The volume's UUID [default: a random one]
    #[arg(short = 'U', long)]
    pub(super) uuid: Option<Uuid>,

    /// How file data is compressed, unless a mount option says otherwise [default: zstd]
    #[arg(long, value_name = "ALGORITHM")]
    compression: Option<Compression>,

    /// Blocks in every 1,024 that may go bad before the volume shrinks [default: 20]
    #[arg(long, value_name = "BLOCKS", value_parser = clap::value_parser!(u32).range(..=512))]
    bad_reserve: Option<u32>,

    /// Space that only root can use [default: a little, by the volume's size]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    root_reserve: Option<u64>,

    /// Dirty data that safe sync can save at a panic; 0 for none [default: 1/32, up to 2 MiB]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    rescue_reserve: Option<u64>,

    /// Let all devices made from the image share its secret, so that releases without the feature
    /// own-secret can mount it; implies --no-shared-maps
    #[arg(long)]
    shared_secret: bool,

    /// Leave out the features shared-maps and small-reserves, so that releases without them can
    /// mount the volume
    #[arg(long)]
    no_shared_maps: bool,

    /// Print nothing but errors
    #[arg(short, long)]
    pub(super) quiet: bool,

    /// Accepted for mkfs(8)
    #[arg(short, long)]
    verbose: bool,

    /// A directory or a tar archive to put in; - reads an archive from standard input. Each
    /// further one is laid over those before it
    #[arg(short, long, value_name = "TREE", help_heading = TREES)]
    pub(super) root: Vec<PathBuf>,

    /// Device nodes, directories and owners to add, in the format of mkfs.ubifs -D. Several are
    /// applied in order, after all the trees
    #[arg(short = 'D', long, alias = "devtable", value_name = "FILE", requires = "root", help_heading = TREES)]
    pub(super) device_table: Vec<PathBuf>,

    /// Make root the owner of everything that the device table does not name
    #[arg(long, alias = "squash-uids", requires = "root", help_heading = TREES)]
    pub(super) all_root: bool,

    /// Store identical files once, as clones
    #[arg(long, requires = "root", help_heading = TREES)]
    pub(super) share_identical: bool,

    /// The chip's unit of programming, without out-of-band bytes; on NOR, such as 1 or 256
    #[arg(long, value_name = "SIZE", value_parser = size::parse_u32, help_heading = IMAGES)]
    pub(super) page_size: Option<u32>,

    /// The chip's unit of erasing; on NOR, a sector such as 4KiB or any whole number of them, also for a device
    #[arg(long, value_name = "SIZE", value_parser = size::parse_u32, help_heading = IMAGES)]
    pub(super) block_size: Option<u32>,

    /// The size of the partition, which a tree must fit [default: the file's; any with --root]
    #[arg(long, value_name = "SIZE", value_parser = size::parse, help_heading = IMAGES)]
    size: Option<u64>,

    /// UBI's least unit of I/O, as for mkfs.ubifs
    #[arg(short, long, value_name = "SIZE", value_parser = size::parse_u32, help_heading = UBI)]
    #[arg(requires = "leb_size")]
    pub(super) min_io_size: Option<u32>,

    /// The size of a logical erase block, as for mkfs.ubifs
    #[arg(short = 'e', long, value_name = "SIZE", value_parser = size::parse_u32, help_heading = UBI)]
    #[arg(requires = "min_io_size", conflicts_with_all = ["page_size", "block_size", "size", "kibibytes"])]
    pub(super) leb_size: Option<u32>,

    /// A number of those that the tree must fit in. The volume can still grow beyond it
    #[arg(short = 'c', long, value_name = "COUNT", requires = "leb_size", help_heading = UBI)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1 << 22))]
    pub(super) max_leb_cnt: Option<u32>,
}

const TREES: &str = "Content";
const IMAGES: &str = "Geometry of an image file";
const UBI: &str = "Geometry of an image for ubinize or ubiupdatevol";

#[derive(Clone, Copy, ValueEnum)]
enum Compression {
    None,
    Lz4,
    Zstd,
}

impl Args {
    pub(super) fn size(&self) -> Option<u64> {
        self.size.or(self.kibibytes.map(|it| it << 10))
    }

    /// `options` for a volume whose secret is not confined to one chip.
    pub(super) fn with_known_secret<'a>(&self, options: FormatOptions<'a>) -> FormatOptions<'a> {
        let own = if self.shared_secret { Features::default() } else { Features::OWN_SECRET };
        FormatOptions { features: options.features | own, ..options }
    }

    /// `options` for a kind of flash.
    pub(super) fn for_flash<'a>(
        &self,
        options: FormatOptions<'a>,
        medium: Medium,
    ) -> Result<FormatOptions<'a>> {
        let has_reserve = self.bad_reserve.unwrap_or(0) > 0 || self.rescue_reserve.unwrap_or(0) > 0;
        ensure!(
            medium != Medium::Ubi || !has_reserve,
            "UBI has its own reserve for bad blocks and cannot write in a panic; \
             leave out --bad-reserve and --rescue-reserve"
        );
        Ok(match self.is_for_earlier_releases() {
            true => FormatOptions { features: options.features, ..options.on(medium) },
            false => options.on(medium),
        })
    }

    fn is_for_earlier_releases(&self) -> bool {
        self.no_shared_maps || self.shared_secret
    }

    pub(super) fn format_options(&self) -> Result<FormatOptions<'_>> {
        let label = self.label.as_deref().unwrap_or_default().as_bytes();
        let length = label.len();
        ensure!(length <= MAX_LABEL, "the label has {length} bytes, and {MAX_LABEL} is the most");
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let mut secret = [0; 16];
        getrandom::fill(&mut secret).context("cannot get random bytes")?;
        let defaults = FormatOptions::default();
        Ok(FormatOptions {
            uuid: self.uuid.unwrap_or_else(Uuid::new_v4).into_bytes(),
            secret,
            label,
            now: Time { seconds: now.as_secs().try_into()?, nanos: now.subsec_nanos() },
            compression: match self.compression {
                None => defaults.compression,
                Some(Compression::None) => None,
                Some(Compression::Lz4) => Some(Algorithm::Lz4),
                Some(Compression::Zstd) => Some(Algorithm::Zstd),
            },
            bad_per_1024: self.bad_reserve.unwrap_or(defaults.bad_per_1024),
            root_reserve: self.root_reserve,
            rescue_reserve: self.rescue_reserve,
            features: match self.is_for_earlier_releases() {
                true => defaults.features,
                false => Features::SHARED_MAPS,
            },
            ..defaults
        })
    }
}

/// The time that a reproducible build asks for, if this is one.
pub(super) fn source_date() -> Result<Option<Time>> {
    let Some(text) = std::env::var_os("SOURCE_DATE_EPOCH").filter(|it| !it.is_empty()) else {
        return Ok(None);
    };
    let seconds = text.to_str().and_then(|it| it.trim().parse().ok());
    let seconds = seconds
        .with_context(|| format!("SOURCE_DATE_EPOCH is {text:?}, and not a number of seconds"))?;
    Ok(Some(Time { seconds, nanos: 0 }))
}
