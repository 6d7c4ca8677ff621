// SPDX-License-Identifier: GPL-2.0

//! Finds who is using a chip or an image. Linux lets anyone open an MTD device that is mounted.
//!
//! `root` is where `proc` and `sys` are found.

use super::sysfs::{attribute, entries, number};
use super::{block_index, char_index, ubi, Id, MTD_BLOCK_MAJOR};
use anyhow::{Context, Result};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// One use.
#[derive(Debug, PartialEq, Eq)]
pub struct User {
    /// As in "mtd0 is mounted on /data".
    pub what: String,
    /// Whether it may change the flash.
    pub writes: bool,
}

/// The users of a device, of its partitions, and of what it is a partition of.
pub fn of_chip(root: &Path, id: Id) -> Result<Vec<User>> {
    let table = root.join("proc/self/mountinfo");
    let table = fs::read(&table).with_context(|| format!("cannot read {}", table.display()))?;
    let table = String::from_utf8_lossy(&table);
    let mut users = Vec::new();
    for id in id.overlapping(root) {
        let mounts = table.lines().filter_map(Mount::parse);
        let mut mounts = mounts.filter(|it| it.is_of(root, id)).peekable();
        if mounts.peek().is_none() && root.join(format!("sys/fs/glintfs/{id}")).exists() {
            let what = format!("{id} is mounted, in another name space or lazily unmounted");
            users.push(User { what, writes: true });
        }
        users.extend(mounts.map(|mount| User {
            what: format!("{id} is mounted on {}", mount.point),
            writes: mount.writable,
        }));
        for (ubi, path) in entries(&root.join("sys/class/ubi")) {
            if number(&path.join("mtd_num")).map(Id::Mtd) == Some(id) {
                users.push(User { what: format!("{id} is attached as {ubi}"), writes: true });
            }
        }
    }
    Ok(users)
}

/// The loop devices on an image, which is how block2mtd gets at one.
pub fn of_image(root: &Path, image: &Path) -> Result<Vec<User>> {
    let is_on_image = |device: &Path| {
        let backing = fs::read(device.join("loop/backing_file")).unwrap_or_default();
        backing.strip_suffix(b"\n") == Some(image.as_os_str().as_bytes())
    };
    let devices = entries(&root.join("sys/block")).filter(|(_, path)| is_on_image(path));
    let user = |(name, path): (String, PathBuf)| User {
        what: format!("it is attached as /dev/{name}"),
        writes: attribute(&path.join("ro")).as_deref() != Some("1"),
    };
    Ok(devices.map(user).collect())
}

/// A line of `mountinfo`; see proc(5).
struct Mount<'a> {
    device: &'a str,
    /// With its escapes, which keep a message on one line.
    point: &'a str,
    source: String,
    /// Of the superblock: a read-only bind mount does not stop other writers.
    writable: bool,
}

impl<'a> Mount<'a> {
    fn parse(line: &'a str) -> Option<Self> {
        let (mount, superblock) = line.split_once(" - ")?;
        let (mut mount, mut superblock) = (mount.split(' '), superblock.split(' '));
        let (device, point) = (mount.nth(2)?, mount.nth(1)?);
        let escapes = [("\\040", " "), ("\\011", "\t"), ("\\043", "#"), ("\\134", "\\")];
        let source = superblock.nth(1)?.to_owned();
        let source = escapes.iter().fold(source, |text, (escape, it)| text.replace(escape, it));
        Some(Self { device, point, source, writable: !superblock.next()?.starts_with("ro") })
    }

    fn is_of(&self, root: &Path, id: Id) -> bool {
        let node = fs::metadata(&self.source).ok().filter(|_| self.source.starts_with("/dev/"));
        let Id::Mtd(index) = id else {
            let of_node = node.and_then(|it| ubi::of_node(root, &it));
            return ubi::named(root, self.source.as_bytes()).or(of_node) == Some(id);
        };
        let name = attribute(&root.join(format!("sys/class/mtd/{id}/name")));
        self.device == format!("{MTD_BLOCK_MAJOR}:{index}")
            || self.source == id.to_string()
            || name.is_some_and(|name| self.source.strip_prefix("mtd:") == Some(&name))
            || node.and_then(|it| block_index(&it).or(char_index(&it))) == Some(index)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn system(mounts: &str, files: &[(&str, &str)]) -> tempfile::TempDir {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in files.iter().chain([&("proc/self/mountinfo", mounts)]) {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        root
    }

    fn user(what: &str, writes: bool) -> Vec<User> {
        vec![User { what: what.into(), writes }]
    }

    #[test]
    fn finds_a_mount_by_any_spelling() {
        for (device, source) in [("31:1", "/dev/root"), ("0:9", "mtd1"), ("0:9", "mtd:my\\040data")]
        {
            let line = format!("20 1 {device} / /data ro shared:1 - jffs2 {source} rw\n");
            let root = system(&line, &[("sys/class/mtd/mtd1/name", "my data\n")]);
            assert_eq!(
                of_chip(root.path(), Id::Mtd(1)).unwrap(),
                user("mtd1 is mounted on /data", true)
            );
            assert_eq!(of_chip(root.path(), Id::Mtd(10)).unwrap(), []);
        }
    }

    #[test]
    fn finds_a_ubi_volume_by_any_spelling() {
        let names =
            [("sys/class/ubi/ubi0_2/name", "data\n"), ("sys/class/ubi/ubi1_1/name", "data\n")];
        for source in ["ubi0:data", "ubi!data", "ubi0_2", "ubi2"] {
            let root = system(&format!("20 1 0:9 / /data rw - ubifs {source} rw\n"), &names);
            let users = |id| of_chip(root.path(), id).unwrap();
            assert_eq!(users(Id::Ubi(0, 2)), user("ubi0_2 is mounted on /data", true));
            assert_eq!(users(Id::Ubi(1, 1)), []);
        }
    }

    #[test]
    fn a_read_only_superblock_does_not_write() {
        let root = system("20 1 31:0 / / ro - glintfs mtd0 ro\n", &[("sys/fs/glintfs/mtd0/a", "")]);
        assert_eq!(of_chip(root.path(), Id::Mtd(0)).unwrap(), user("mtd0 is mounted on /", false));
    }

    #[test]
    fn finds_users_that_the_mount_table_lacks() {
        let root =
            system("", &[("sys/fs/glintfs/mtd0/a", ""), ("sys/class/ubi/ubi3/mtd_num", "1\n")]);
        assert!(of_chip(root.path(), Id::Mtd(0)).unwrap()[0].writes);
        assert_eq!(
            of_chip(root.path(), Id::Mtd(1)).unwrap(),
            user("mtd1 is attached as ubi3", true)
        );
    }

    #[test]
    fn a_mounted_partition_holds_its_parent_but_not_its_sibling() {
        let root = system("20 1 31:1 / /data rw - glintfs mtd1 rw\n", &[("sys/class/mtd/a", "")]);
        for (name, path) in [("mtd0", "mtd0"), ("mtd1", "mtd0/mtd1"), ("mtd2", "mtd0/mtd2")] {
            let path = root.path().join("sys/devices").join(path);
            fs::create_dir_all(&path).unwrap();
            std::os::unix::fs::symlink(path, root.path().join("sys/class/mtd").join(name)).unwrap();
        }
        assert_eq!(
            of_chip(root.path(), Id::Mtd(0)).unwrap(),
            user("mtd1 is mounted on /data", true)
        );
        assert_eq!(of_chip(root.path(), Id::Mtd(2)).unwrap(), []);
    }

    #[test]
    fn finds_a_loop_device() {
        let root = system("", &[("sys/block/loop2/loop/backing_file", "/a.img\n")]);
        let users = |path| of_image(root.path(), Path::new(path)).unwrap();
        assert_eq!(users("/a.img"), user("it is attached as /dev/loop2", true));
        assert_eq!(users("/b.img"), []);
    }

    #[test]
    fn does_not_guess_without_a_mount_table() {
        assert!(of_chip(tempfile::tempdir().unwrap().path(), Id::Mtd(0)).is_err());
    }
}
