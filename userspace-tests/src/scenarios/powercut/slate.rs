//! Diaries in memory that the guest shares with the host.
//!
//! A write to a file of the host passes through the guest's kernel, and one that is failing can
//! lose or garble it. A store to this memory does not.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::Ordering;

use anyhow::Result;
use glintfs_runner::Guest;
use vm_memory::{Bytes, FileOffset, MmapRegion, VolatileMemory};

const FILE: &str = "slate";
const PCI_SLOT: &str = "1e";
const DIARIES: u64 = 4;
/// Each has its length, and then its text.
const DIARY_BYTES: u64 = 16 << 20;
const TEXT_AT: usize = size_of::<u64>();

/// The host's side.
pub struct Slate(File);

impl Slate {
    /// As the last guest has left it.
    pub fn open(exchange: &Path) -> Result<Self> {
        let file = crate::support::open(exchange.join(FILE))?;
        file.set_len(DIARIES * DIARY_BYTES)?;
        Ok(Self(file))
    }

    /// `guest`, with the slate in `exchange` as a device.
    pub fn attach(exchange: &Path, guest: &Guest) -> Guest {
        let path = exchange.join(FILE).display().to_string().replace(',', ",,");
        let size = DIARIES * DIARY_BYTES;
        let memory = format!("memory-backend-file,id=slate,share=on,size={size},mem-path={path}");
        let device = format!("ivshmem-plain,memdev=slate,addr={PCI_SLOT}");
        guest.clone().qemu_args(&["-object", &memory, "-device", &device])
    }

    pub fn written(&self, diary: u64) -> Result<u64> {
        let mut len = [0; TEXT_AT];
        self.0.read_exact_at(&mut len, diary * DIARY_BYTES)?;
        Ok(u64::from_le_bytes(len))
    }

    /// Leaves the diary empty.
    pub fn take(&self, diary: u64) -> Result<Vec<u8>> {
        let mut text = vec![0; self.written(diary)?.min(DIARY_BYTES - TEXT_AT as u64) as usize];
        self.0.read_exact_at(&mut text, diary * DIARY_BYTES + TEXT_AT as u64)?;
        self.0.write_all_at(&[0; TEXT_AT], diary * DIARY_BYTES)?;
        Ok(text)
    }
}

/// The guest's side of one diary. A write shows whole or not at all.
pub struct Pen {
    memory: MmapRegion,
    written: usize,
}

impl Pen {
    pub fn new(diary: u64) -> Result<Self> {
        let device = format!("/sys/bus/pci/devices/0000:00:{PCI_SLOT}.0");
        fs::write(format!("{device}/enable"), "1")?;
        let file = File::options().read(true).write(true).open(format!("{device}/resource2"))?;
        let place = FileOffset::new(file, diary * DIARY_BYTES);
        Ok(Self { memory: MmapRegion::from_file(place, DIARY_BYTES as usize)?, written: 0 })
    }
}

impl Write for Pen {
    fn write(&mut self, text: &[u8]) -> io::Result<usize> {
        let memory = self.memory.as_volatile_slice();
        memory.write_slice(text, TEXT_AT + self.written).map_err(io::Error::other)?;
        self.written += text.len();
        // The guests are little-endian, so with 32 bits this is the lower half.
        memory.store(self.written, 0, Ordering::Release).map_err(io::Error::other)?;
        Ok(text.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
