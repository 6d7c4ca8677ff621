// SPDX-License-Identifier: GPL-2.0

//! What sysfs says of MTD devices. `root` is where `sys` is found.

use std::fs;
use std::path::{Path, PathBuf};
use std::str::FromStr;

/// A directory of sysfs is absent when its driver is, and then has no entries.
pub fn entries(directory: &Path) -> impl Iterator<Item = (String, PathBuf)> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.map(|entry| (entry.file_name().to_string_lossy().into_owned(), entry.path()))
}

pub fn attribute(path: &Path) -> Option<String> {
    Some(fs::read_to_string(path).ok()?.trim_end_matches('\n').into())
}

pub fn number<T: FromStr>(path: &Path) -> Option<T> {
    attribute(path)?.parse().ok()
}

fn index_of(name: &str) -> Option<u32> {
    name.strip_prefix("mtd")?.parse().ok()
}

fn device(root: &Path, index: u32) -> Option<PathBuf> {
    root.join(format!("sys/class/mtd/mtd{index}")).canonicalize().ok()
}

/// `index` and the devices that share flash with it. sysfs keeps a partition inside its parent.
pub fn overlapping(root: &Path, index: u32) -> Vec<u32> {
    let Some(ours) = device(root, index) else { return vec![index] };
    let overlaps = |(name, path): (String, PathBuf)| {
        let theirs = path.canonicalize().ok()?;
        index_of(&name).filter(|_| theirs.starts_with(&ours) || ours.starts_with(&theirs))
    };
    entries(&root.join("sys/class/mtd")).filter_map(overlaps).collect()
}

/// Whether it is divided into partitions.
pub fn has_partitions(root: &Path, index: u32) -> bool {
    // With `CONFIG_NVMEM` it also has a child of its own name, which is no MTD.
    let is_partition = |name: &str| index_of(name).is_some_and(|child| child != index);
    device(root, index).is_some_and(|it| entries(&it).any(|(name, _)| is_partition(&name)))
}

/// From how many corrected bits on the driver wants a block moved.
pub fn flip_threshold(root: &Path, index: u32) -> Option<u32> {
    number(&device(root, index)?.join("bitflip_threshold"))
}

/// The size of the chip that a device is on. Without `MTD_PARTITIONED_MASTER` the chip has no
/// device of its own, and this is the end of its last partition.
pub fn chip_size(root: &Path, index: u32) -> Option<u64> {
    let ours = device(root, index)?;
    let is_device = |path: &&Path| path.file_name().and_then(|it| index_of(it.to_str()?)).is_some();
    let top = ours.ancestors().take_while(is_device).last()?;
    let end =
        |path: &Path| number::<u64>(&path.join("offset"))?.checked_add(number(&path.join("size"))?);
    if end(top).is_none() {
        return number(&top.join("size"));
    }
    // A controller's directory has the partitions of all its chips.
    let shape =
        |path: &Path| ["type", "erasesize", "writesize"].map(|it| attribute(&path.join(it)));
    let siblings = entries(top.parent()?).filter(|(_, path)| shape(path) == shape(top));
    siblings.filter_map(|(_, path)| end(&path)).max()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each device has a path, a type, a size and, if it is a partition, an offset.
    fn system(devices: &[(&str, &str, u64, Option<u64>)]) -> tempfile::TempDir {
        let root = tempfile::tempdir().unwrap();
        let class = root.path().join("sys/class/mtd");
        fs::create_dir_all(&class).unwrap();
        for (path, kind, size, offset) in devices {
            let path = root.path().join("sys/devices/spi0/mtd").join(path);
            fs::create_dir_all(&path).unwrap();
            fs::write(path.join("type"), format!("{kind}\n")).unwrap();
            fs::write(path.join("size"), format!("{size}\n")).unwrap();
            offset.inspect(|offset| fs::write(path.join("offset"), format!("{offset}\n")).unwrap());
            std::os::unix::fs::symlink(&path, class.join(path.file_name().unwrap())).unwrap();
        }
        root
    }

    #[test]
    fn a_partition_finds_the_chip_above_it() {
        let root = system(&[
            ("mtd0", "nand", 1000, None),
            ("mtd0/mtd1", "nand", 300, Some(100)),
            ("mtd0/mtd1/mtd2", "nand", 50, Some(0)),
            ("mtd3", "nand", 9000, None),
        ]);
        assert_eq!([0, 1, 2].map(|index| chip_size(root.path(), index)), [Some(1000); 3]);
        assert_eq!(chip_size(root.path(), 4), None);
        fs::create_dir(root.path().join("sys/class/mtd/mtd2/mtd2")).unwrap();
        assert_eq!([0, 1, 2].map(|index| has_partitions(root.path(), index)), [true, true, false]);
    }

    #[test]
    fn a_hidden_chip_ends_with_its_last_partition() {
        let root = system(&[
            ("mtd0", "nand", 100, Some(0)),
            ("mtd1", "nand", 700, Some(100)),
            ("mtd2", "nor", 5000, Some(0)),
        ]);
        assert_eq!(chip_size(root.path(), 0), Some(800));
    }
}
