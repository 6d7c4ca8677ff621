//! A client for QEMU's gdb stub: enough to stop a guest with one CPU, and to change it.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

const PATIENCE: Duration = Duration::from_secs(10);
/// The stub takes packets of 4 KiB.
const MOST_BYTES: usize = 1024;

/// The places of the registers in the stub's list.
#[derive(Clone, Copy)]
pub enum Register {
    Rax = 0,
    Rdx = 3,
    Rdi = 5,
    Rsp = 7,
    Rip = 16,
}

/// Any call fails once the guest has gone.
pub struct Debugger(BufReader<UnixStream>);

fn to_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn from_hex(text: &str) -> Result<Vec<u8>> {
    let byte = |at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok();
    (0..text.len())
        .step_by(2)
        .map(byte)
        .collect::<Option<_>>()
        .with_context(|| format!("the stub said {text}"))
}

impl Debugger {
    /// Connecting stops the guest.
    pub fn connect(socket: &Path) -> Result<Self> {
        let mut debugger = Self(BufReader::new(UnixStream::connect(socket)?));
        debugger.receive(PATIENCE)?.context("the guest did not stop")?;
        Ok(debugger)
    }

    fn send(&mut self, packet: &str) -> Result<()> {
        let sum = packet.bytes().fold(0, u8::wrapping_add);
        Ok(self.0.get_mut().write_all(format!("${packet}#{sum:02x}").as_bytes())?)
    }

    fn receive(&mut self, patience: Duration) -> Result<Option<String>> {
        self.0.get_ref().set_read_timeout(Some(patience))?;
        let mut bytes = Vec::new();
        match self.0.read_until(b'$', &mut bytes) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
            read => ensure!(read? > 0, "the guest has gone"),
        }
        bytes.clear();
        self.0.get_ref().set_read_timeout(Some(PATIENCE))?;
        self.0.read_until(b'#', &mut bytes)?;
        ensure!(bytes.pop() == Some(b'#') && !bytes.starts_with(b"W"), "the guest has gone");
        self.0.get_mut().write_all(b"+")?;
        Ok(Some(String::from_utf8(bytes)?))
    }

    fn ask(&mut self, packet: &str) -> Result<String> {
        self.send(packet)?;
        self.receive(PATIENCE)?.context("the stub does not answer")
    }

    /// Lets the guest run for `time`, and says whether a breakpoint stopped it before.
    pub fn run_for(&mut self, time: Duration) -> Result<bool> {
        self.send("c")?;
        if self.receive(time.max(Duration::from_millis(1)))?.is_some() {
            return Ok(true);
        }
        self.0.get_mut().write_all(&[3])?;
        self.receive(PATIENCE)?.context("the guest did not stop").map(|_| false)
    }

    /// Lets it run until it gets to `address`, and says whether it did in time.
    pub fn run_to(&mut self, address: u64, time: Duration) -> Result<bool> {
        self.ask(&format!("Z0,{address:x},1"))?;
        let arrived = self.run_for(time)?;
        self.ask(&format!("z0,{address:x},1")).map(|_| arrived)
    }

    /// Lets it run on without us.
    pub fn detach(mut self) -> Result<()> {
        self.send("D")
    }

    /// The general registers, and last the instruction pointer.
    pub fn registers(&mut self) -> Result<Vec<u64>> {
        let bytes = from_hex(&self.ask("g")?)?;
        let words = bytes.as_chunks().0.iter().take(Register::Rip as usize + 1);
        Ok(words.map(|word| u64::from_le_bytes(*word)).collect())
    }

    pub fn get(&mut self, register: Register) -> Result<u64> {
        self.registers()?.get(register as usize).copied().context("too few registers")
    }

    pub fn set(&mut self, register: Register, value: u64) -> Result<()> {
        let (mut all, at) = (self.ask("g")?, 16 * register as usize);
        all.replace_range(at..at + 16, &to_hex(&value.to_le_bytes()));
        self.ask(&format!("G{all}")).map(drop)
    }

    /// Up to `len` bytes, or none if they are not mapped.
    pub fn read(&mut self, address: u64, len: usize) -> Result<Vec<u8>> {
        let answer = self.ask(&format!("m{address:x},{:x}", len.min(MOST_BYTES)))?;
        if answer.starts_with('E') { Ok(Vec::new()) } else { from_hex(&answer) }
    }

    /// It can write to read-only memory.
    pub fn write(&mut self, address: u64, bytes: &[u8]) -> Result<()> {
        self.ask(&format!("M{address:x},{:x}:{}", bytes.len(), to_hex(bytes))).map(drop)
    }

    /// Where the function that has just been entered returns to.
    pub fn return_address(&mut self) -> Result<u64> {
        let stack = self.get(Register::Rsp)?;
        Ok(u64::from_le_bytes(*self.read(stack, 8)?.first_chunk().context("no stack")?))
    }
}
