//! The fifteen types of fault in the Rio paper's first table, put in through the debugger.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result};
use fastrand::Rng;

use super::debugger::{Debugger, Register};
use super::patches::Patch;

/// As in the paper.
const FAULTS_AT_ONCE: usize = 10;
/// How long they get to show.
const TRIAL: Duration = Duration::from_millis(400);
/// Where the kernel's memory is mapped, and so its heap.
const DIRECT_MAP: Range<u64> = 0xffff_8880_0000_0000..0xffff_8881_0000_0000;
const KERNEL_SPACE: u64 = 0xffff_8000_0000_0000;
const RETURN: u8 = 0xc3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Code(Patch),
    Stack,
    Heap,
    Allocation,
    CopyOverrun,
    Synchronization,
    Leak,
}

pub const ALL: [(&str, Fault); 15] = [
    ("text", Fault::Code(Patch::Bit)),
    ("stack", Fault::Stack),
    ("heap", Fault::Heap),
    ("initialization", Fault::Code(Patch::Initialization)),
    ("delete-instruction", Fault::Code(Patch::DeleteInstruction)),
    ("destination-register", Fault::Code(Patch::DestinationRegister)),
    ("source-register", Fault::Code(Patch::SourceRegister)),
    ("delete-branch", Fault::Code(Patch::DeleteBranch)),
    ("pointer", Fault::Code(Patch::Pointer)),
    ("allocation", Fault::Allocation),
    ("copy-overrun", Fault::CopyOverrun),
    ("synchronization", Fault::Synchronization),
    ("off-by-one", Fault::Code(Patch::OffByOne)),
    ("leak", Fault::Leak),
    ("interface", Fault::Code(Patch::Interface)),
];

/// The functions of the kernel and of glintfs.
pub struct Functions(Vec<(String, Range<u64>)>);

impl Functions {
    /// From `/proc/kallsyms`. As in the paper, safe sync's own code gets no faults; nor does the
    /// test NAND, which stands for hardware.
    pub fn parse(symbols: &str) -> Self {
        let symbol = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [address, "t" | "T", name, ref module @ ..] => {
                Some((u64::from_str_radix(address, 16).ok()?, name.to_owned(), module.concat()))
            }
            _ => None,
        };
        let mut all: Vec<_> = symbols.lines().filter_map(symbol).collect();
        all.sort();
        let end_of_text = all.iter().find(|it| it.1 == "_etext").map_or(0, |it| it.0);
        let wanted = all.windows(2).filter(|pair| {
            let (address, name, module) = &pair[0];
            let is_ours =
                module == "[glintfs]" && !name.contains("rescue") && !name.contains("safe_sync");
            (*address < end_of_text || is_ours) && pair[1].2 == *module && pair[1].0 > *address
        });
        Self(wanted.map(|pair| (pair[0].1.clone(), pair[0].0..pair[1].0)).collect())
    }

    fn address(&self, name: &str) -> Result<u64> {
        let found = self.0.iter().find(|it| it.0 == name);
        found.map(|it| it.1.start).with_context(|| format!("the kernel has no {name}"))
    }
}

/// Puts faults into a guest that is stopped between its calls.
pub struct Injector<'a> {
    pub debugger: Debugger,
    pub functions: &'a Functions,
    pub rng: Rng,
    /// The last faults, for the record.
    pub notes: Vec<String>,
    /// Those of the earlier trials, which may have done harm that showed later.
    pub earlier: Vec<String>,
    /// The code that they replaced.
    pub originals: Vec<(u64, Vec<u8>)>,
}

impl Injector<'_> {
    /// Puts in ten faults and lets the guest run. The code that the last ten changed is put back
    /// first, which saves starting a new run.
    pub fn trial(&mut self, fault: Fault) -> Result<()> {
        self.earlier.append(&mut self.notes);
        while let Some((at, bytes)) = self.originals.pop() {
            self.debugger.write(at, &bytes)?;
        }
        for _ in 0..FAULTS_AT_ONCE {
            match fault {
                Fault::Code(patch) => self.patch(patch)?,
                Fault::Stack => {
                    self.flip_near(|registers| vec![registers[Register::Rsp as usize]], 512)?
                }
                Fault::Heap => self.flip_near(
                    |all| all.into_iter().filter(|it| DIRECT_MAP.contains(it)).collect(),
                    1024,
                )?,
                Fault::Allocation => self.free_early()?,
                Fault::CopyOverrun => self.overrun()?,
                Fault::Synchronization => self.skip_a_lock()?,
                Fault::Leak => self.leak()?,
            }
        }
        self.debugger.run_for(TRIAL).map(drop)
    }

    fn patch(&mut self, patch: Patch) -> Result<()> {
        loop {
            let (name, range) = self.rng.choice(&self.functions.0).context("no functions")?;
            let code = self.debugger.read(range.start, (range.end - range.start) as usize)?;
            if let Some((offset, bytes)) = patch.of(&code, &mut self.rng) {
                self.notes.push(format!("{name}+{offset:#x}"));
                let original = code[offset as usize..][..bytes.len()].to_vec();
                self.originals.push((range.start + offset, original));
                return self.debugger.write(range.start + offset, &bytes);
            }
        }
    }

    fn pause(&mut self, most_ms: u64) -> Result<()> {
        self.debugger.run_for(Duration::from_millis(self.rng.u64(..=most_ms))).map(drop)
    }

    /// Says whether the kernel called one of them soon after a random moment.
    fn run_to_any(&mut self, names: &[&str]) -> Result<bool> {
        self.pause(10)?;
        let name = self.rng.choice(names).context("no names")?;
        self.notes.push((*name).into());
        self.debugger.run_to(self.functions.address(name)?, TRIAL / 4)
    }

    /// Flips a bit within `reach` of an address that the kernel is using.
    fn flip_near(&mut self, choose: fn(Vec<u64>) -> Vec<u64>, reach: u64) -> Result<()> {
        self.pause(10)?;
        let addresses =
            choose(self.debugger.registers()?).into_iter().filter(|it| *it >= KERNEL_SPACE);
        let Some(address) = self.rng.choice(Vec::from_iter(addresses)) else { return Ok(()) };
        let address = address.wrapping_add(self.rng.u64(..reach));
        self.notes.push(format!("{address:#x}"));
        match self.debugger.read(address, 1)?[..] {
            [byte] => self.debugger.write(address, &[byte ^ 1 << self.rng.u8(..8)]),
            _ => Ok(()),
        }
    }

    /// Frees a new object up to 64 ms later, in place of one that was to be freed.
    fn free_early(&mut self) -> Result<()> {
        let allocators =
            ["kmem_cache_alloc_noprof", "kmem_cache_alloc_lru_noprof", "__kmalloc_node_noprof"];
        if !self.run_to_any(&allocators)? {
            return Ok(());
        }
        let caller = self.debugger.return_address()?;
        if self.debugger.run_to(caller, TRIAL)? {
            let object = self.debugger.get(Register::Rax)?;
            self.pause(54)?;
            if self.run_to_any(&["kfree"])? {
                self.debugger.set(Register::Rdi, object)?;
            }
        }
        Ok(())
    }

    fn overrun(&mut self) -> Result<()> {
        let excess = match self.rng.u32(..100) {
            ..50 => 1,
            50..94 => self.rng.u64(2..=1024),
            _ => self.rng.u64(2048..=4096),
        };
        if self.run_to_any(&["memcpy"])? {
            let len = self.debugger.get(Register::Rdx)?;
            self.debugger.set(Register::Rdx, len + excess)?;
        }
        Ok(())
    }

    fn skip_a_lock(&mut self) -> Result<()> {
        if self.run_to_any(&[
            "mutex_lock",
            "mutex_unlock",
            "_raw_spin_lock",
            "down_read",
            "up_read",
        ])? {
            let (caller, stack) =
                (self.debugger.return_address()?, self.debugger.get(Register::Rsp)?);
            self.debugger.set(Register::Rsp, stack + 8)?;
            self.debugger.set(Register::Rip, caller)?;
        }
        Ok(())
    }

    /// For good, since only a long leak ends in a crash.
    fn leak(&mut self) -> Result<()> {
        let name = self
            .rng
            .choice(["kfree", "kmem_cache_free", "kvfree", "free_unref_folios"])
            .context("no names")?;
        self.notes.push(name.into());
        self.debugger.write(self.functions.address(name)?, &[RETURN])
    }
}
