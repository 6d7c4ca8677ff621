//! `mkdir`, `rmdir` and `readdir`.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, symlink};

use anyhow::{Context, Result, ensure};
use rustix::fs::{Dir, DirEntry, FileType, Mode, OFlags, SeekFrom};
use rustix::io::Errno;

use crate::support::*;
use crate::volume::Volume;

pub fn cases() -> Vec<super::Case> {
    named![
        make_and_remove,
        deep_nesting,
        readdir_gives_types_and_inodes,
        readdir_while_the_directory_changes,
        positions_outlast_a_remount,
    ]
}

fn open_dir(path: &str) -> Result<Dir> {
    Ok(Dir::new(File::open(path)?)?)
}

fn name(entry: &DirEntry) -> String {
    entry.file_name().to_string_lossy().into()
}

fn create_many(count: usize) -> Result<BTreeSet<String>> {
    let names: BTreeSet<_> = (0..count).map(|n| format!("{n}-{}", "x".repeat(n % 90))).collect();
    names.iter().try_for_each(|name| File::create(name).map(drop))?;
    Ok(names)
}

fn make_and_remove(_: &Volume) -> Result<()> {
    fs::create_dir_all("a/b")?;
    fs::write("a/b/file", "")?;
    assert_eq!((fs::metadata("a")?.nlink(), fs::metadata("a/b")?.nlink()), (3, 2));
    fails_with(fs::create_dir("a"), Errno::EXIST);
    fails_with(fs::remove_dir("a"), Errno::NOTEMPTY);
    fails_with(fs::remove_dir("a/b"), Errno::NOTEMPTY);
    fails_with(fs::remove_dir("a/b/file"), Errno::NOTDIR);
    fails_with(fs::remove_file("a/b"), Errno::ISDIR);
    fs::remove_file("a/b/file")?;

    let removed = File::open("a/b")?;
    fs::remove_dir("a/b")?;
    assert_eq!((fs::metadata("a")?.nlink(), removed.metadata()?.nlink()), (2, 0));
    fails_with(rustix::fs::openat(&removed, "new", OFlags::CREATE, Mode::RWXU), Errno::NOENT);
    Ok(())
}

fn deep_nesting(volume: &Volume) -> Result<()> {
    let path = "d/".repeat(100);
    fs::create_dir_all(&path)?;
    fs::write(format!("{path}file"), "deep")?;
    volume.cycle()?;
    holds(format!("{path}file"), b"deep")
}

fn readdir_gives_types_and_inodes(volume: &Volume) -> Result<()> {
    fs::create_dir_all("dir/sub")?;
    fs::write("dir/file", "")?;
    symlink("file", "dir/link")?;
    rustix::fs::mknodat(rustix::fs::CWD, "dir/fifo", FileType::Fifo, Mode::RWXU, 0)?;
    volume.cycle()?;
    let mut seen = Vec::new();
    for entry in open_dir("dir")? {
        let entry = entry?;
        let status = fs::symlink_metadata(format!("dir/{}", name(&entry)))?;
        assert_eq!(entry.ino(), status.ino(), "{entry:?}");
        assert_eq!(entry.file_type(), FileType::from_raw_mode(status.mode()), "{entry:?}");
        seen.push(name(&entry));
    }
    seen.sort();
    assert_eq!(seen, [".", "..", "fifo", "file", "link", "sub"]);
    Ok(())
}

fn readdir_while_the_directory_changes(_: &Volume) -> Result<()> {
    let mut unseen = create_many(600)?;
    for (n, entry) in open_dir(".")?.enumerate() {
        let name = name(&entry?);
        // An entry that is made meanwhile may be listed or not.
        if name.starts_with('.') {
            continue;
        }
        ensure!(unseen.remove(&name), "{name} is listed twice");
        if n % 2 == 0 {
            fs::rename(&name, format!(".new{n}"))?;
        } else {
            fs::remove_file(&name)?;
        }
    }
    ensure!(unseen.is_empty(), "not listed: {unseen:?}");
    Ok(())
}

fn positions_outlast_a_remount(volume: &Volume) -> Result<()> {
    create_many(300)?;
    let entries = open_dir(".")?.collect::<Result<Vec<_>, _>>()?;
    assert_eq!(entries.len(), 302);
    // What `getdents` of a 32-bit caller needs.
    assert!(entries.iter().all(|it| i32::try_from(it.offset()).is_ok() && it.ino() < 1 << 32));
    volume.cycle()?;
    let dir = File::open(".")?;
    for pair in entries.windows(2).rev().step_by(7) {
        rustix::fs::seek(&dir, SeekFrom::Start(pair[0].offset().try_into()?))?;
        let next = Dir::new(dir.try_clone()?)?.next().context("the directory ends early")??;
        assert_eq!(name(&next), name(&pair[1]));
    }
    Ok(())
}
