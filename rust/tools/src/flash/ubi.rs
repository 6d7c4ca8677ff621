// SPDX-License-Identifier: GPL-2.0

//! What sysfs says of UBI volumes. `root` is where `sys` is found.

use super::sysfs::{attribute, entries, number};
use super::Id;
use glintfs_core::device::{Info, UbiName};
use nix::sys::stat::{major, minor};
use std::fs::{self, Metadata};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

fn find(root: &Path, is_wanted: impl Fn(u32, &Path) -> bool) -> Option<Id> {
    entries(&root.join("sys/class/ubi")).find_map(|(name, path)| {
        // `ubi0` is a device here, and no volume.
        match UbiName::parse(name.as_bytes()).filter(|_| name.contains('_'))? {
            UbiName::Number(device, volume) if is_wanted(device, &path) => {
                Some(Id::Ubi(device, volume))
            }
            _ => None,
        }
    })
}

/// The volume that a device node stands for.
pub fn of_node(root: &Path, node: &Metadata) -> Option<Id> {
    let numbers = Some(format!("{}:{}", major(node.rdev()), minor(node.rdev())));
    find(root, |_, path| {
        node.file_type().is_char_device() && attribute(&path.join("dev")) == numbers
    })
}

/// The volume that the source of a mount names.
pub fn named(root: &Path, source: &[u8]) -> Option<Id> {
    match UbiName::parse(source)? {
        UbiName::Number(device, volume) => Some(Id::Ubi(device, volume)),
        UbiName::Name(wanted, name) => find(root, |device, path| {
            let found = fs::read(path.join("name")).unwrap_or_default();
            device == wanted && found.strip_suffix(b"\n") == Some(name)
        }),
    }
}

pub struct About {
    pub info: Info,
    pub is_static: bool,
    /// Where its content ends, which in a static volume is before the last block does.
    pub end: u64,
}

pub fn about(root: &Path, device: u32, volume: u32) -> Option<About> {
    let class = root.join("sys/class/ubi");
    let path = |name| class.join(format!("ubi{device}_{volume}/{name}"));
    let write_size = number(&class.join(format!("ubi{device}/min_io_size")))?;
    let (block_size, blocks) = (number(&path("usable_eb_size"))?, number(&path("reserved_ebs"))?);
    Some(About {
        info: Info::of_ubi(write_size, block_size, blocks),
        is_static: attribute(&path("type"))? == "static",
        end: attribute(&path("data_bytes"))?.parse().ok()?,
    })
}
