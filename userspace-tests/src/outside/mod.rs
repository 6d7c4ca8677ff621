//! Suites that others wrote: pjdfstest, fsx and stress-ng. `qemu/setup.sh` installs them.
//!
//! Each runs on a new volume, and fsck must pass afterwards. `make test` has a short run of each,
//! and each has a make target for its long run.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Result, ensure};
use glintfs_runner::{Arch, Chip, Guest, setting};

use crate::scenarios::{Bench, Scenario};

/// stress-ng's class `filesystem`, less those that never touch the volume (bind-mount, binderfs,
/// dup, eventfd, procfs) or need what the kernel lacks (dnotify, fanotify, verity); and those of
/// other classes that read, write or map files.
const STRESSORS: &str = "access chattr chdir chmod chown copy-file dentry dir dirdeep dirmany \
    fallocate fcntl fiemap file-ioctl filename flock fpunch fsize fstat getdent handle hdd \
    inode-flags inotify io iomix ioprio lease link locka lockf lockofd mknod open rename symlink \
    sync-file touch utime xattr aiol msync readahead seek sendfile";

/// Tests that a 32-bit build of pjdfstest cannot make. The cases on far offsets and on times do.
const NEED_64_BITS: [&str; 2] = ["open::interact_2gb", "utimensat::y2038"];

/// Who serves the volume.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Via {
    Kernel,
    Fuse,
}

pub fn quick() -> Vec<Scenario> {
    named![pjdfstest, pjdfstest_through_fuse, fsx_briefly, fsx_through_fuse, stress_briefly]
}

/// What the make target of this name runs.
pub fn long(target: &str) -> Vec<Scenario> {
    let all: Vec<Scenario> = named![pjdfstest, fsx, stress];
    all.into_iter().filter(|it| it.0.rsplit("::").next() == Some(target)).collect()
}

/// Runs a suite's command in the root of a new volume, and gives its output.
fn on_new_volume(guest: Guest, geometry: &str, via: Via, command: &str) -> Result<String> {
    let chip = Chip::temporary(geometry.parse()?)?;
    let load = if via == Via::Fuse { "export VIA=fuse; flash load" } else { "" };
    let outcome = guest.chip(&chip).run(&format!(
        "set -e; PATH=$KERNEL_DIR/../suites/bin:$PATH; CONFIGS=$REPO/userspace-tests/src/outside
        {load}
        flash format; flash mount; cd $MNT
        {command}
        cd /; flash umount; flash check"
    ))?;
    Ok(outcome.expect_success()?.stdout)
}

fn pjdfstest(bench: &Bench) -> Result<()> {
    run_pjdfstest(bench, Via::Kernel)
}

fn pjdfstest_through_fuse(bench: &Bench) -> Result<()> {
    run_pjdfstest(bench, Via::Fuse)
}

/// Earlier tests leave files open, so those that remount read-only get a process of their own.
fn run_pjdfstest(bench: &Bench, via: Via) -> Result<()> {
    let command = r#"run() {
            pjdfstest -p $MNT -s /dev/shm -c "$@" >>$EXCHANGE/report || grep -q FAILED $EXCHANGE/report
        }
        run $CONFIGS/pjdfstest.toml
        run <(sed '/^allow_remount/s/false/true/' $CONFIGS/pjdfstest.toml) erofs
        cat $EXCHANGE/report"#;
    let report = on_new_volume(bench.guest(), "2K,128K,512", via, command)?;
    let named =
        |verdict| report.lines().filter_map(move |it| it.strip_suffix(verdict)).map(str::trim);
    let unfit = if Arch::chosen()? == Arch::Arm { &NEED_64_BITS[..] } else { &[] };
    let failed: BTreeSet<_> = named(" FAILED").collect();
    ensure!(failed.iter().eq(unfit), "{failed:?} failed; the report is beside the log");
    if !unfit.is_empty() {
        println!("        pjdfstest: {unfit:?} overflow the program's own off_t and time_t");
    }
    let passed: BTreeSet<_> = named(" ok").collect();
    let skipped: Vec<_> = named(" skipped").filter(|it| !passed.contains(it)).collect();
    // The C library knows the limit on links only for the file systems in its own list.
    ensure!(skipped == ["link::link_count_max"], "it skipped {skipped:?}");
    println!("        pjdfstest: {} passed, and {} is skipped", passed.len(), skipped[0]);
    Ok(())
}

fn fsx_briefly(bench: &Bench) -> Result<()> {
    run_fsx(bench.guest(), Via::Kernel, 3_000, 1)
}

fn fsx_through_fuse(bench: &Bench) -> Result<()> {
    run_fsx(bench.guest(), Via::Fuse, 3_000, 1)
}

fn fsx(bench: &Bench) -> Result<()> {
    let seed = setting("SEED")?.unwrap_or_else(|| fastrand::u64(..));
    println!("fsx runs with SEED={seed}");
    let guest = bench.guest().timeout(Duration::from_secs(4 * 3600));
    run_fsx(guest, Via::Kernel, setting("OPS")?.unwrap_or(1_000_000), seed)
}

/// The chip is small, so that garbage collection runs beside it.
fn run_fsx(guest: Guest, via: Via, operations: u64, seed: u64) -> Result<()> {
    // fsx never unmaps what it maps for a read. Those pages cannot be dropped from the cache, and a
    // process has 65,530 mappings at most, so mapped reads get a second, shorter run.
    let with_mapped_reads = operations.min(50_000);
    let command = format!(
        "run() {{ fsx -S {seed} -P $EXCHANGE \"$@\" file; }}
        run -N {operations} -f <(sed '/^mapread/s/=.*/= 0/' $CONFIGS/fsx.toml)
        run -N {with_mapped_reads} -f $CONFIGS/fsx.toml"
    );
    on_new_volume(guest, "2K,128K,128", via, &command).map(drop)
}

fn stress_briefly(bench: &Bench) -> Result<()> {
    run_stress(bench, &["dentry iomix rename fpunch xattr msync"], 5)
}

fn stress(bench: &Bench) -> Result<()> {
    let stressors: Vec<_> = STRESSORS.split(' ').collect();
    // All at once would not fit in memory. Each round takes its share from all over the list.
    let rounds = 10;
    let round = |first| stressors[first..].iter().step_by(rounds).copied().collect::<Vec<_>>();
    let rounds: Vec<_> = (0..rounds).map(|first| round(first).join(" ")).collect();
    let seconds = setting::<u32>("DURATION")?.unwrap_or(600).div_ceil(rounds.len() as u32);
    run_stress(bench, &rounds.iter().map(String::as_str).collect::<Vec<_>>(), seconds)
}

/// Runs the stressors of each round side by side, for `seconds` a round.
fn run_stress(bench: &Bench, rounds: &[&str], seconds: u32) -> Result<()> {
    // The default sizes are far over the volume's, and those of mappings over the memory's.
    let sizes = "--copy-file-bytes 128M --fallocate-bytes 16M --fiemap-bytes 16M --hdd-bytes 48M \
        --iomix-bytes 16M --msync-bytes 4M --readahead-bytes 16M --seek-size 16M \
        --sync-file-bytes 16M --dirmany-bytes 1K";
    let round = |stressors: &&str| {
        let workers: String = stressors.split(' ').map(|it| format!(" --{it} 1")).collect();
        format!("stress-ng --verify --metrics-brief -t {seconds} {sizes}{workers} 2>&1\n")
    };
    let timeout = Duration::from_secs((u64::from(seconds) + 300) * rounds.len() as u64);
    let guest = bench.guest().cpus(4).memory_mib(128).timeout(timeout);
    on_new_volume(guest, "2K,128K,2048", Via::Kernel, &rounds.iter().map(round).collect::<String>())
        .map(drop)
}
