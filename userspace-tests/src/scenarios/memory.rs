//! Allocations that fail, more dirty data than there is memory, and no memory at all.

use std::fs;
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, symlink};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use glintfs_runner::{Chip, Flavour};
use rustix::fs::{Advice, FallocateFlags, XattrFlags};
use rustix::mount::{MountFlags, UnmountFlags};

use super::{Bench, Scenario, Step};
use crate::snapshot::{Snapshot, xattrs};
use crate::support::*;
use crate::volume::Volume;

pub fn scenarios() -> Vec<Scenario> {
    named![each_allocation_can_fail, a_file_larger_than_memory, a_clone_with_no_memory_left]
}

pub fn steps() -> Vec<Step> {
    named![fail_each_allocation, write_and_read_back, clone_with_no_memory_left, hold_memory]
}

fn each_allocation_can_fail(bench: &Bench) -> Result<()> {
    ensure!(bench.kit.flavour == Flavour::Debug, "only the debug kernel injects faults");
    bench.run_on("2K,32K,128", &bench.step(fail_each_allocation, &[]))
}

/// Runs `attempt` with its first allocation failing, then its second, and so on until it needs no
/// more. It may fail only with `ENOMEM`; `after` is told each time whether it succeeded. Says how
/// often it failed.
fn sweep_surviving(
    what: &str,
    mut attempt: impl FnMut() -> io::Result<()>,
    mut after: impl FnMut(bool) -> Result<()>,
) -> Result<usize> {
    let (countdown, mut failures) = (open("/proc/thread-self/fail-nth")?, 0);
    for nth in 1.. {
        countdown.write_all_at(format!("{nth}").as_bytes(), 0)?;
        let result = attempt();
        let left = read_at(&countdown, 0, 2);
        countdown.write_all_at(b"0", 0)?;
        let context = || format!("{what}, when allocation {nth} fails");
        match &result {
            Err(error) if error.kind() == io::ErrorKind::OutOfMemory => failures += 1,
            Err(error) => anyhow::bail!("{}: {error}", context()),
            Ok(()) => {}
        }
        after(result.is_ok()).with_context(context)?;
        if left? != b"0\n" {
            break;
        }
    }
    Ok(failures)
}

/// The same for an attempt that must fail at least once, which shows that faults are injected.
fn sweep(
    what: &str,
    attempt: impl FnMut() -> io::Result<()>,
    after: impl FnMut(bool) -> Result<()>,
) -> Result<()> {
    ensure!(sweep_surviving(what, attempt, after)? > 0, "{what} never ran out of memory");
    Ok(())
}

/// A name appears exactly if the call succeeds.
fn sweep_creation(what: &str, create: impl Fn() -> io::Result<()>) -> Result<()> {
    sweep(what, create, |succeeded| {
        assert_eq!(names(".")?.contains(&"new".into()), succeeded, "{what}");
        assert_eq!(fs::symlink_metadata("new").is_ok(), succeeded, "{what}");
        if succeeded {
            fs::remove_file("new").or_else(|_| fs::remove_dir("new"))?;
        }
        Ok(())
    })
}

fn sweep_names() -> Result<()> {
    sweep_creation("create", || open("new").map(drop))?;
    sweep_creation("mkdir", || fs::create_dir("new"))?;
    sweep_creation("symlink", || symlink("target".repeat(200), "new"))?;
    sweep_creation("link", || fs::hard_link("file", "new"))?;
    let move_back =
        |moved| Ok(if moved { fs::rename("moved", "file") } else { open("file").map(drop) }?);
    sweep("rename", || fs::rename("file", "moved"), move_back)?;
    fs::write("victim", "")?;
    sweep(
        "unlink",
        || fs::remove_file("victim"),
        |removed| {
            assert_eq!(fs::exists("victim")?, !removed);
            Ok(fs::write("victim", "content")?)
        },
    )?;
    let value = noise(1, 3000);
    let set = || Ok(rustix::fs::setxattr("file", "user.name", &value, XattrFlags::CREATE)?);
    sweep("setxattr", set, |set| {
        ensure!(xattrs("file")?.get("user.name") == set.then_some(&value));
        Ok(if set { rustix::fs::removexattr("file", "user.name") } else { Ok(()) }?)
    })
}

fn sweep_content(content: &[u8]) -> Result<()> {
    let file = open("file")?;
    let from_flash = |_| {
        file.sync_all()?;
        rustix::fs::fadvise(&file, 0, None, Advice::DontNeed)?;
        holds("file", content)?;
        Ok(rustix::fs::fadvise(&file, 0, None, Advice::DontNeed)?)
    };
    let rewrite = || file.write_all_at(&content[100..9000], 100).and_then(|()| file.sync_all());
    sweep("write and fsync", rewrite, from_flash)?;
    let reserve = || Ok(rustix::fs::fallocate(&file, FallocateFlags::KEEP_SIZE, 0, 50_000)?);
    sweep("fallocate", reserve, from_flash)?;
    let read = || read_at(&file, 5000, 3000).map(|bytes| assert!(bytes == content[5000..8000]));
    // The kernel asks again for what read-ahead could not get, so one failure may never show.
    sweep_surviving("read", read, from_flash).map(drop)
}

fn fail_each_allocation(_: &[&str]) -> Result<()> {
    for injector in ["failslab", "fail_page_alloc"] {
        fs::write(format!("/sys/kernel/debug/{injector}/verbose"), "0")?;
        fs::write(format!("/sys/kernel/debug/{injector}/ignore-gfp-wait"), "N")?;
    }
    let (volume, content) = (Volume::fresh(0)?, noise(1, 50).repeat(400));
    sh("setfacl -d -m u:1:r .")?;
    write_synced("file", &content)?;
    sweep_names()?;
    sweep_content(&content)?;
    let before = Snapshot::of(".")?;
    volume.unmount_and_check()?;

    let root = &volume.root;
    let mount = || Ok(rustix::mount::mount("mtd0", root, "glintfs", MountFlags::empty(), None)?);
    let unmount = |mounted| {
        Ok(if mounted { rustix::mount::unmount(root, UnmountFlags::empty()) } else { Ok(()) }?)
    };
    sweep("mount", mount, unmount)?;
    volume.check()?;
    volume.mount()?;
    Snapshot::of(".")?.same_as(&before)
}

fn a_file_larger_than_memory(bench: &Bench) -> Result<()> {
    let chip = Chip::temporary("4K,256K,512".parse()?)?;
    let guest = bench.guest().chip(&chip).memory_mib(112).cpus(2);
    guest.run(&bench.step(write_and_read_back, &[]))?.expect_success().map(drop)
}

fn write_and_read_back(_: &[&str]) -> Result<()> {
    let volume = Volume::on(0)?;
    volume.format()?;
    volume.mount_as("mtd0", MountFlags::empty(), "compress=lz4")?;
    let (file, mut pieces) = (open("file")?, 0..64);
    pieces.clone().try_for_each(|n| file.write_all_at(&noise(n, MIB), n << 20))?;
    pieces.try_for_each(|n| same_bytes(&read_at(&file, n << 20, MIB)?, &noise(n, MIB)))?;
    drop(file);
    volume.unmount_and_check()
}

fn a_clone_with_no_memory_left(bench: &Bench) -> Result<()> {
    let chip = Chip::temporary("4K,256K,128".parse()?)?;
    let guest = bench.guest().chip(&chip).memory_mib(256);
    // No high memory on ARM, or the killed process would free none that the kernel can use.
    let guest = guest.kernel_args("vmalloc=512M");
    guest.run(&bench.step(clone_with_no_memory_left, &[]))?.expect_success().map(drop)
}

/// Only a flush, a clone and a write ask for memory, and none of them may enter a file system for
/// it. The OOM killer has to come all the same, and nothing may be lost.
fn clone_with_no_memory_left(_: &[&str]) -> Result<()> {
    const PIECES: u64 = 1000;
    let (volume, page, content) = (Volume::fresh(0)?, PAGE as u64, noise(1, MIB));
    let (source, clone, other) = (open("source")?, open("clone")?, open("other")?);
    (0..PIECES).try_for_each(|n| source.write_all_at(&n.to_le_bytes(), 2 * n * page))?;

    let mut command = Command::new(std::env::current_exe()?);
    command.args(["step", super::step_name(hold_memory)]).stdout(Stdio::piped());
    let mut hog = command.spawn()?;
    fs::write(format!("/proc/{}/oom_score_adj", hog.id()), "1000")?;
    hog.stdout.take().context("no pipe")?.read_exact(&mut [0])?;
    // A page fault of this program would bring the OOM killer by itself.
    rustix::mm::mlockall(rustix::mm::MlockAllFlags::CURRENT)?;
    fs::write("/proc/sys/vm/drop_caches", "3")?;

    let watermark = open("/proc/sys/vm/min_free_kbytes")?;
    let usual = fs::read("/proc/sys/vm/min_free_kbytes")?;
    let too_high = (proc_number("meminfo", "MemFree:")? + (32 << 10)).to_string();
    // The OOM killer's report has a call trace, which on the console would fail the run.
    fs::write("/proc/sys/kernel/printk", "1")?;
    let log = logged_during(|| {
        watermark.write_all_at(too_high.as_bytes(), 0)?;
        rustix::fs::ioctl_ficlone(&clone, &source)?;
        other.write_all_at(&content, 0).and_then(|()| other.sync_all())?;
        Ok(watermark.write_all_at(&usual, 0)?)
    })?;
    fs::write("/proc/sys/kernel/printk", "5")?;
    ensure!(!log.iter().any(|line| line.contains("WARNING") || line.contains("BUG")), "{log:#?}");
    ensure!(log.iter().any(|line| line.contains("Killed process")), "{log:#?}");

    wait_until("the OOM killer has come", || Ok(hog.try_wait()?.is_some()))?;
    assert_eq!(hog.wait()?.signal(), Some(9));
    drop((source, clone, other));
    volume.cycle_and_check()?;
    let clone = open("clone")?;
    for n in 0..PIECES {
        same_bytes(&read_at(&clone, 2 * n * page, 8)?, &n.to_le_bytes())?;
    }
    holds("other", &content)
}

fn hold_memory(_: &[&str]) -> Result<()> {
    let _held = std::hint::black_box(vec![1u8; 96 * MIB]);
    println!();
    loop {
        std::thread::park();
    }
}
