// SPDX-License-Identifier: GPL-2.0

//! The built program, on image files. The guest tests run it on MTD devices.

mod browse;
mod factory;
mod features;
mod fixtures;
mod fsck;
mod mkfs;
mod options;
mod resize;
mod salvage;

use glintfs_core::afs::{FileType, Name, NewInode, Time};
use glintfs_core::mtd::Quality;
use glintfs_core::units::{Geometry, Ino, Peb};
use glintfs_core::volume::{self, MountOptions, Volume};
use glintfs_core::{Afs, Mtd, Result};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Command;
use tempfile::TempDir;

const BLOCK: usize = 16 << 10;
const GEOMETRY: Geometry = Geometry { page_size: 512, block_size: BLOCK as u32, blocks: 128 };
const MKFS: &str = "glintfs mkfs --page-size 512 --block-size 16k --size 2MiB";

/// A directory with the program under its three names, and perhaps a file named `image`.
struct Desk(TempDir);

impl Desk {
    fn new() -> Self {
        let desk = Self(TempDir::new().unwrap());
        for name in ["glintfs", "mkfs.glintfs", "fsck.glintfs"] {
            std::os::unix::fs::symlink(env!("CARGO_BIN_EXE_glintfs"), desk.path(name)).unwrap();
        }
        desk
    }

    fn formatted() -> Self {
        let desk = Self::new();
        desk.expect(&format!("{MKFS} image"), 0, "available");
        desk
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn image(&self) -> Vec<u8> {
        fs::read(self.path("image")).unwrap()
    }

    fn set_image(&self, bytes: &[u8]) {
        fs::write(self.path("image"), bytes).unwrap();
    }

    /// Runs a command, which must end with `status` and say `words`.
    #[track_caller]
    fn expect(&self, command: &str, status: i32, words: &str) {
        let mut args = command.split(' ');
        let mut program = Command::new(self.path(args.next().unwrap()));
        let output = program.args(args).current_dir(self.0.path()).output().unwrap();
        let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert_eq!(output.status.code(), Some(status), "{command}: {said}");
        assert!(said.contains(words), "{command} did not say {words:?}: {said}");
    }

    /// Runs a shell script that must succeed, with the program on its path, and returns its output.
    #[track_caller]
    fn sh(&self, script: &str) -> String {
        let path =
            format!("{}:{}:/usr/sbin", self.0.path().display(), std::env::var("PATH").unwrap());
        let mut shell = Command::new("bash");
        let output = shell
            .args(["-euo", "pipefail", "-c", script])
            .env("PATH", path)
            .current_dir(self.0.path())
            .output()
            .unwrap();
        assert!(output.status.success(), "{script}: {output:?}");
        String::from_utf8_lossy(&output.stdout).into()
    }

    /// The same as [`Desk::expect`], and the image must stay as it is.
    #[track_caller]
    fn expect_unchanged(&self, command: &str, status: i32, words: &str) {
        let before = self.image();
        self.expect(command, status, words);
        assert!(self.image() == before, "{command} changed the image");
    }

    fn chip(&self) -> FileChip {
        FileChip(File::options().read(true).write(true).open(self.path("image")).unwrap())
    }

    fn mount(&self, writable: bool) -> Volume<FileChip> {
        volume::mount(self.chip(), &MountOptions { writable, ..Default::default() }).unwrap()
    }

    /// Mounts, and syncs a new file. Dropping the volume is a power cut.
    fn with_file(&self, content: &[u8]) -> Volume<FileChip> {
        let volume = self.mount(true);
        let name = Name { dir: Ino::ROOT, name: b"file" };
        let new = NewInode::plain(FileType::Regular, 0o644);
        volume.create(name, &new, Time::default()).unwrap();
        let file = volume.lookup(name).unwrap();
        for (offset, bytes) in (0..).step_by(4096).zip(content.chunks(4096)) {
            volume.write(&file, offset, bytes).unwrap();
        }
        volume.sync().unwrap();
        volume
    }
}

#[test]
fn health_needs_a_mounted_volume() {
    Desk::formatted().expect("glintfs health image", 1, "not on a mounted glintfs volume");
}

/// The layout of an image as the manual gives it, apart from the program's own code.
struct FileChip(File);

fn position(peb: Peb, offset: u32) -> u64 {
    u64::from(peb.0 * GEOMETRY.block_size + offset)
}

impl Mtd for FileChip {
    fn geometry(&self) -> Geometry {
        GEOMETRY
    }

    fn read(&self, peb: Peb, offset: u32, bytes: &mut [u8]) -> Result<Quality> {
        self.0.read_exact_at(bytes, position(peb, offset)).unwrap();
        Ok(Quality::Good)
    }

    fn program(&self, peb: Peb, offset: u32, page: &[u8]) -> Result<()> {
        self.0.write_all_at(page, position(peb, offset)).unwrap();
        Ok(())
    }

    fn erase(&self, peb: Peb) -> Result<()> {
        self.program(peb, 0, &[0xff; BLOCK])
    }

    fn is_erased(&self, _: Peb, _: u32) -> bool {
        true
    }

    fn is_bad(&self, _: Peb) -> Result<bool> {
        Ok(false)
    }

    fn mark_bad(&self, peb: Peb) -> Result<()> {
        panic!("block {peb} of an image was marked bad");
    }

    fn log(&self, message: std::fmt::Arguments<'_>) {
        println!("{message}");
    }
}
