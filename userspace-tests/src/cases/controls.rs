//! `chattr`, labels, file handles, freezing and shutdown.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use name_to_handle_at::{name_to_handle_at, open_by_handle_at};
use rustix::fs::{AtFlags, CWD, IFlags, OFlags, StatxAttributes, StatxFlags};
use rustix::io::Errno;

use crate::support::*;
use crate::volume::Volume;

pub fn cases() -> Vec<super::Case> {
    named![
        immutable,
        append_only,
        other_flags,
        label,
        uuid,
        generation,
        file_handles,
        syncfs_ends_beside_a_writer,
        freeze,
        shutdown
    ]
}

fn set_flags(path: &str, flags: IFlags) -> Result<()> {
    Ok(rustix::fs::ioctl_setflags(File::open(path)?, flags)?)
}

fn statx_attributes(path: &str) -> Result<StatxAttributes> {
    Ok(rustix::fs::statx(CWD, path, AtFlags::empty(), StatxFlags::empty())?.stx_attributes)
}

fn immutable(volume: &Volume) -> Result<()> {
    let mut early = write_synced("file", b"content")?;
    set_flags("file", IFlags::IMMUTABLE)?;
    fails_with(early.set_len(0), Errno::PERM);
    fails_with(early.write_all(b"more"), Errno::PERM);
    drop(early);
    for _ in ["as set", "as stored"] {
        fails_with(open("file"), Errno::PERM);
        fails_with(fs::remove_file("file"), Errno::PERM);
        fails_with(fs::rename("file", "moved"), Errno::PERM);
        fails_with(fs::hard_link("file", "link"), Errno::PERM);
        assert!(statx_attributes("file")?.contains(StatxAttributes::IMMUTABLE));
        volume.cycle()?;
    }
    set_flags("file", IFlags::empty())?;
    Ok(fs::write("file", "changed")?)
}

fn append_only(volume: &Volume) -> Result<()> {
    fs::write("log", "one ")?;
    set_flags("log", IFlags::APPEND)?;
    volume.cycle()?;
    fails_with(open("log"), Errno::PERM);
    fails_with(fs::remove_file("log"), Errno::PERM);
    let mut log = open_with("log", OFlags::APPEND)?;
    fails_with(log.set_len(0), Errno::PERM);
    log.write_all(b"two")?;
    holds("log", b"one two")
}

fn other_flags(volume: &Volume) -> Result<()> {
    let flags = IFlags::SYNC | IFlags::NODUMP | IFlags::NOATIME;
    fs::write("file", "")?;
    set_flags("file", flags)?;
    fails_with(rustix::fs::ioctl_setflags(open("file")?, IFlags::JOURNALING), Errno::OPNOTSUPP);
    volume.cycle()?;
    assert!(rustix::fs::ioctl_getflags(open("file")?)?.contains(flags));
    assert!(statx_attributes("file")?.contains(StatxAttributes::NODUMP));
    let before = volume.count("programs")?;
    open("file")?.write_all(b"synchronous")?;
    ensure!(volume.count("programs")? > before, "a write to a synchronous file stayed in memory");
    Ok(())
}

fn label(volume: &Volume) -> Result<()> {
    sh("xfs_io -c 'label -s meter' .")?;
    let too_long = try_sh(&format!("xfs_io -c 'label -s {:x<65}' .", ""))?;
    ensure!(String::from_utf8(too_long.stderr)?.contains("Invalid argument"));
    volume.cycle()?;
    assert_eq!(sh("xfs_io -c label .")?, "label = \"meter\"");
    Ok(())
}

fn uuid(volume: &Volume) -> Result<()> {
    // FS_IOC_GETFSUUID, which Debian 12's xfs_io does not know. It gives a length and the bytes.
    const ASK: &str = r#"perl -e 'open my $root, "<", "."; my $answer = "\0" x 17;
        ioctl $root, 0x80111500, $answer or die $!; print unpack "H34", $answer'"#;
    let first = sh(ASK)?;
    ensure!(first.starts_with("10"), "{first} is not 16 bytes long");
    volume.cycle()?;
    assert_eq!(sh(ASK)?, first);
    let other = Volume::fresh(1)?;
    assert_ne!(sh(ASK)?, first);
    other.unmount()
}

/// A program of 32 bits asks with `FS_IOC32_GETVERSION`, whose number has the size of its `long`.
fn generation(volume: &Volume) -> Result<()> {
    let ask = |request: &str, path: &str| {
        sh(&format!(
            r#"perl -e 'open my $file, "<", "{path}"; my $answer = "\0" x 8;
            ioctl $file, {request}, $answer or die $!; print unpack "L", $answer'"#
        ))
    };
    sh("touch file; mkdir dir")?;
    for path in ["file", "dir"] {
        // The number holds the size of a `long`.
        let generation = ask(&format!("0x800{}7601", size_of::<usize>()), path)?;
        assert_ne!(generation, "0");
        volume.cycle()?;
        assert_eq!(ask("0x80047601", path)?, generation);
    }
    Ok(())
}

fn file_handles(volume: &Volume) -> Result<()> {
    fs::create_dir_all("dir/sub")?;
    fs::write("dir/kept", "content")?;
    fs::write("removed", "")?;
    let handle = |path: &str| -> Result<_> {
        Ok(name_to_handle_at(&File::open(".")?.as_fd(), Path::new(path), 0)?.0)
    };
    let (kept, removed, directory) = (handle("dir/kept")?, handle("removed")?, handle("dir/sub")?);
    fs::rename("dir/kept", "moved")?;
    fs::remove_file("removed")?;
    volume.cycle()?;
    fs::write("successor", "")?;

    let root = File::open(".")?;
    let mut content = String::new();
    File::from(open_by_handle_at(&root.as_fd(), &kept, 0)?).read_to_string(&mut content)?;
    assert_eq!(content, "content");
    fails_with(open_by_handle_at(&root.as_fd(), &removed, 0), Errno::STALE);
    // A directory has to be joined to the tree again, through its parents.
    rustix::fs::mkdirat(open_by_handle_at(&root.as_fd(), &directory, 0)?, "new", 0o755.into())?;
    assert_eq!(names("dir/sub")?, ["new"]);
    Ok(())
}

fn syncfs_ends_beside_a_writer(_: &Volume) -> Result<()> {
    let (file, content) = (open("file")?, noise(1, 2 * MIB));
    file.write_all_at(&content, 0)?;
    let sync = std::thread::spawn(|| Ok(rustix::fs::syncfs(File::open(".")?)?));
    for _ in 0..200 {
        if sync.is_finished() {
            return sync.join().expect("syncfs panicked");
        }
        file.write_all_at(&content, 0)?;
    }
    anyhow::bail!("syncfs is chasing the writer")
}

fn freeze(volume: &Volume) -> Result<()> {
    let (before, content) = (volume.count("programs")?, noise(1, 200 * KIB));
    fs::write("file", &content)?;
    sh("fsfreeze --freeze .")?;
    let (programs, frozen) = (volume.count("programs")?, volume.changes()?);
    let writer = std::thread::spawn(|| write_synced("late", b"late").map(drop));
    let readable = holds("file", &content);
    std::thread::sleep(Duration::from_millis(500));
    let (overtook, changes) = (writer.is_finished(), volume.changes()?);
    sh("fsfreeze --unfreeze .")?;
    writer.join().expect("the writer panicked")?;

    ensure!(programs - before >= 100, "freezing did not flush the file");
    ensure!(!overtook && changes == frozen, "the frozen volume was written");
    readable.and(holds("late", b"late"))
}

fn shutdown(volume: &Volume) -> Result<()> {
    let content = noise(1, 200 * KIB);
    for command in ["shutdown", "shutdown -f"] {
        let mut file = write_synced(command, &content)?;
        fs::write("unsynced", command)?;
        sh(&format!("xfs_io -x -c '{command}' ."))?;
        let before = volume.changes()?;
        ensure!(file.write_all(b"more").is_err(), "a write after {command} succeeded");
        ensure!(fs::create_dir("dir").is_err(), "mkdir after {command} succeeded");
        drop(file);
        volume.unmount_and_check()?;
        ensure!(volume.changes()? == before, "flash was written after {command}");
        volume.mount()?;
        holds(command, &content)?;
    }
    holds("unsynced", b"shutdown -f")
}
