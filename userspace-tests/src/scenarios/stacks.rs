//! The depth of the kernel's stacks where most is on them: overlayfs above, a driver below, and
//! reclaim beside. The runner fails a guest whose log shows too little left.

use anyhow::{Result, ensure};
use glintfs_runner::{Arch, Board, Flavour, Model};

use super::{Bench, Scenario};

pub fn scenarios() -> Vec<Scenario> {
    match Arch::chosen() {
        Ok(Arch::Arm) => named![on_a_bmc_that_is_short_of_memory, cold_clones_under_an_overlay],
        _ => named![cold_clones_under_an_overlay],
    }
}

/// Works in the overlay until the volume has been written over, while a reader keeps the memory full.
const SCRIPT: &str = r#"count() { awk "/^$1/ { sum += \$2 } END { print sum }" /proc/$2; }
    test $(count HighTotal meminfo) -gt 0
    chmod 700 /bin/busybox; truncate -s 1G $MNT/hole; cd /etc
    echo 0 0 0 >/proc/sys/vm/lowmem_reserve_ratio
    echo $(($(count LowFree meminfo) - 12000)) >/proc/sys/vm/min_free_kbytes
    renice -n 19 -p $(pidof kswapd0)
    (while cat $MNT/hole; do :; done >/dev/null) &
    while [ $(cat /sys/fs/glintfs/mtd0/collected_blocks) -lt 2 ]; do
        n=$((${n:-0} + 1)); mkdir -p new/dir
        for name in $(seq 20); do seq $((name * 50)) >new/dir/$name; done
        head -c 100k /dev/urandom >kept$n; head -c 300k /dev/urandom >new/large; cp new/large new/clone
        xfs_io -c 'fpunch 4k 8k' -c 'mmap 0 64k' -c 'mwrite 0 64k' -c fsync new/clone
        ln -s dir new/link; ln new/dir/1 new/2; mv new/dir/3 new/dir/4; mv new old
        sync; cat old/dir/* >/dev/null; rm -rf old
    done
    rm /glintfs.ko; killall cat
    echo "$(count allocstall vmstat) allocations had to reclaim"; test $(count allocstall vmstat) -gt 0
    insmod /testnand.ko; echo 1 >/sys/module/testnand/parameters/report_stacks
    dmesg | grep 'greatest stack depth'"#;

fn on_a_bmc_that_is_short_of_memory(bench: &Bench) -> Result<()> {
    ensure!(bench.kit.flavour == Flavour::Debug, "only the debug kernel measures its stacks");
    let board = Board::new(Model::Ast2600, bench.kit, 4 << 20, &[])?;
    let log = board.run(SCRIPT)?.expect_success()?.kernel_log;
    std::fs::create_dir_all(bench.exchange)?;
    Ok(std::fs::write(bench.exchange.join("console"), log)?)
}

/// With both layers on the volume, a copy-up is a clone, and a small write to it has to read.
fn cold_clones_under_an_overlay(bench: &Bench) -> Result<()> {
    let script = "set -e; flash format; flash mount; cd $MNT; mkdir lower upper work merged
        for n in {1..60}; do seq $((n * 200)) >lower/$n; done; cp lower/60 lower/clone
        head -c 500 /dev/urandom >lower/raw; cp lower/raw lower/raw-clone
        cd /; flash umount; flash mount; cd $MNT
        mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work both merged; cd merged
        echo more >>20; chmod 600 30; mv 40 moved; echo new >50; mv 50 10; cmp 60 clone; cmp raw raw-clone
        cmp 20 <(seq 4000; echo more); cmp moved <(seq 8000); sync";
    bench.run_on("2K,128K,128", script)
}
