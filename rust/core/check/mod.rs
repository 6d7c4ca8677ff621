// SPDX-License-Identifier: GPL-2.0

//! Checks a whole volume, and changes nothing. The journal audits its own checksums and accounts;
//! this adds what only a file system knows.
//!
//! - `items`: each inode against its own items.
//! - `content`: extents against the files that hold them, and shares against their counts.
//! - `maps`: the levels of shares, and what maps hold.
//! - `tree`: names against inodes, and every directory's way to the root.

mod content;
mod items;
mod maps;
mod tree;

use crate::afs::FileType;
use crate::error::Result;
use crate::format::Features;
use crate::journal::{Report, Store};
use crate::mtd::Mtd;
use crate::units::Ino;
use crate::volume::Volume;
use core::fmt::Arguments;

/// What a check found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// How many problems were reported.
    pub problems: u64,
    /// Inodes of every type.
    pub inodes: u64,
    /// Directories among them.
    pub directories: u64,
    /// Those that have no name.
    pub orphans: u64,
    /// Bytes that files have written or reserved, before compression.
    pub data_bytes: u64,
}

/// What the check of the tree needs to know of an inode.
struct Facts {
    ino: Ino,
    file_type: FileType,
    links: u32,
    parent: Ino,
    /// Its names; for a directory, also its subdirectories and itself.
    counted: u32,
    named: bool,
    listed_as_orphan: bool,
    /// The first directory from which the way to the root led through this one.
    passed_from: Option<Ino>,
}

/// Checks a volume that nobody is changing, and tells `tell` each problem in one line. It fails
/// only if the check itself cannot go on.
pub fn check<M: Mtd>(volume: &Volume<M>, tell: &mut dyn FnMut(Arguments<'_>)) -> Result<Summary> {
    let report = &mut Report { tell, problems: 0 };
    let mut summary = Summary::default();
    volume.store().audit(report)?;
    report.damage(format_args!("the settings"), volume.label())?;
    let checked = items::check(volume, &mut summary, report)
        .and_then(|mut facts| volume.store().view(|items| tree::check(items, &mut facts, report)));
    report.damage(format_args!("the tree cannot be checked"), checked)?;
    let has_maps = volume.features().contains(Features::SHARED_MAPS);
    let checked = volume.store().view(|items| content::check(items, has_maps, report));
    report.damage(format_args!("the files' content cannot be checked"), checked)?;
    Ok(Summary { problems: report.problems, ..summary })
}
