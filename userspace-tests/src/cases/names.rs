//! Links, unlinks and renames.

use std::ffi::OsStr;
use std::fs;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, symlink};

use anyhow::{Result, ensure};
use rustix::fs::{AtFlags, CWD, OFlags, RenameFlags, linkat, renameat_with};
use rustix::io::Errno;

use crate::support::*;
use crate::volume::Volume;

pub fn cases() -> Vec<super::Case> {
    named![
        long_and_odd_names,
        hard_links,
        symbolic_links,
        unlink_of_an_open_file,
        rename_files,
        rename_directories,
        rename_flags,
        temporary_files,
    ]
}

fn links(path: &str) -> Result<u64> {
    Ok(fs::symlink_metadata(path)?.nlink())
}

fn long_and_odd_names(volume: &Volume) -> Result<()> {
    let every_byte: Vec<u8> = (1..=255).filter(|&byte| byte != b'/').collect();
    let almost = [&[b'n'; 254][..], b"m"].concat();
    let all: [&[u8]; 7] = [&[b'n'; 255], &almost, &every_byte, b"a", b"A", b"...", b" \n"];
    for name in all {
        fs::write(OsStr::from_bytes(name), name)?;
    }
    let too_long = "n".repeat(256);
    fails_with(fs::write(&too_long, ""), Errno::NAMETOOLONG);
    fails_with(fs::metadata(&too_long), Errno::NAMETOOLONG);
    fails_with(fs::rename("a", &too_long), Errno::NAMETOOLONG);
    volume.cycle()?;
    assert_eq!(names(".")?.len(), all.len());
    all.into_iter().try_for_each(|name| holds(OsStr::from_bytes(name), name))
}

fn hard_links(volume: &Volume) -> Result<()> {
    fs::create_dir("dir")?;
    fs::write("first", "old")?;
    fs::hard_link("first", "dir/second")?;
    fs::hard_link("first", "third")?;
    fails_with(fs::hard_link("first", "third"), Errno::EXIST);
    fails_with(fs::hard_link("dir", "other"), Errno::PERM);
    fs::write("third", "new")?;
    volume.cycle()?;
    assert_eq!(links("first")?, 3);
    assert_eq!(fs::metadata("first")?.ino(), fs::metadata("dir/second")?.ino());
    fs::remove_file("first")?;
    assert_eq!(links("third")?, 2);
    holds("dir/second", b"new")
}

fn symbolic_links(volume: &Volume) -> Result<()> {
    fs::write("target", "content")?;
    symlink("target", "link")?;
    symlink("loop", "loop")?;
    let lengths = [1, 59, 60, 255, 256, 2048, 4095];
    for len in lengths {
        symlink("t".repeat(len), len.to_string())?;
    }
    volume.cycle()?;
    holds("link", b"content")?;
    fails_with(fs::read("loop"), Errno::LOOP);
    for len in lengths {
        assert_eq!(fs::read_link(len.to_string())?.as_os_str(), &*"t".repeat(len));
        assert_eq!(fs::symlink_metadata(len.to_string())?.len(), len as u64);
    }
    fs::remove_file("link")?;
    holds("target", b"content")
}

fn unlink_of_an_open_file(_: &Volume) -> Result<()> {
    let (empty, content) = (available()?, noise(1, 4 * MIB));
    let mut file = write_synced("file", &content[..3 * MIB])?;
    fs::remove_file("file")?;
    fails_with(fs::remove_file("file"), Errno::NOENT);
    fs::write("file", "another")?;
    file.write_all(&content[3 * MIB..])?;
    file.sync_all()?;
    fs::write("/proc/sys/vm/drop_caches", "3")?;
    assert_eq!(file.metadata()?.nlink(), 0);
    same_bytes(&read_at(&file, 0, content.len())?, &content)?;

    drop(file);
    rustix::fs::sync();
    ensure!(available()? + MIB > empty, "the last close did not free the file");
    holds("file", b"another")
}

fn rename_files(_: &Volume) -> Result<()> {
    fs::create_dir("dir")?;
    fs::write("a", "moved")?;
    fs::write("dir/c", "replaced")?;
    let replaced = open("dir/c")?;
    fs::rename("a", "b")?;
    fs::rename("b", "dir/c")?;
    assert_eq!(names(".")?, ["dir"]);
    assert_eq!(replaced.metadata()?.nlink(), 0);
    assert_eq!(read_at(&replaced, 0, 8)?, b"replaced");
    fails_with(fs::rename("a", "b"), Errno::NOENT);
    fails_with(fs::rename("dir/c", "dir"), Errno::NOTEMPTY);

    // Two names of one file: nothing happens.
    fs::hard_link("dir/c", "d")?;
    fs::rename("d", "dir/c")?;
    assert_eq!(links("d")?, 2);
    holds("dir/c", b"moved")
}

fn rename_directories(volume: &Volume) -> Result<()> {
    for path in ["from/moved/inner", "to/empty", "to/full/inner"] {
        fs::create_dir_all(path)?;
    }
    fs::write("file", "")?;
    fails_with(fs::rename("from/moved", "to/full"), Errno::NOTEMPTY);
    fails_with(fs::rename("from/moved", "file"), Errno::NOTDIR);
    fails_with(fs::rename("file", "to/empty"), Errno::ISDIR);
    fails_with(fs::rename("from", "from/moved/inner/x"), Errno::INVAL);
    fs::rename("from/moved", "to/empty")?;
    assert_eq!((links("from")?, links("to")?), (2, 4));
    fs::rename("to/full", "from/full")?;
    assert_eq!((links("from")?, links("to")?), (3, 3));
    volume.cycle()?;
    assert_eq!(names("to/empty")?, ["inner"]);
    assert_eq!(names("from/full/..")?, ["full"]);
    Ok(())
}

fn rename_flags(_: &Volume) -> Result<()> {
    let rename = |from, to, flags| renameat_with(CWD, from, CWD, to, flags);
    fs::create_dir_all("parent/dir")?;
    fs::write("a", "a")?;
    fs::write("b", "b")?;
    fails_with(rename("a", "b", RenameFlags::NOREPLACE), Errno::EXIST);
    rename("a", "c", RenameFlags::NOREPLACE)?;

    rename("b", "c", RenameFlags::EXCHANGE)?;
    holds("b", b"a")?;
    fails_with(rename("b", "absent", RenameFlags::EXCHANGE), Errno::NOENT);
    rename("b", "parent/dir", RenameFlags::EXCHANGE)?;
    holds("parent/dir", b"a")?;
    assert_eq!((links(".")?, links("parent")?, links("b")?), (4, 2, 2));

    rename("c", "d", RenameFlags::WHITEOUT)?;
    let whiteout = fs::metadata("c")?;
    assert!(whiteout.file_type().is_char_device() && whiteout.rdev() == 0);
    holds("d", b"b")
}

fn temporary_files(_: &Volume) -> Result<()> {
    let content = noise(1, 50_000);
    let (mut kept, mut dropped) =
        (open_with(".", OFlags::TMPFILE)?, open_with(".", OFlags::TMPFILE)?);
    kept.write_all(&content)?;
    dropped.write_all(&content)?;
    dropped.sync_all()?;
    assert_eq!((names(".")?.len(), kept.metadata()?.nlink()), (0, 0));
    let path = format!("/proc/self/fd/{}", kept.as_raw_fd());
    linkat(CWD, path, CWD, "kept", AtFlags::SYMLINK_FOLLOW)?;
    assert_eq!(links("kept")?, 1);
    holds("kept", &content)
}
