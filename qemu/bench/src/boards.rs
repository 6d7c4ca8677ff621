//! `make bench BOARD=…`: what fits on a board's flash and how long a mount takes, beside JFFS2.
//!
//! Times are by the host's clock. When QEMU counts instructions, each access to a device is too slow.

use std::time::Duration;

use anyhow::{Context, Result};
use glintfs_runner::{Board, End, Flavour, Fs, Kit, Model};

const FILL: &str = "dd if=/dev/urandom of=file bs=4096 2>&- || sync
    echo board: holds $(($(stat -c %s file) / 1024)) KiB; echo ready; sleep 1000";
const REST: &str = "echo ready; sleep 1000";

pub fn run(model: Model) -> Result<()> {
    println!(
        "| Board | Volume | File system | One file, KiB | First mount, ms | Full, after a cut, ms |"
    );
    println!("|---|--:|---|--:|--:|--:|");
    let sizes: &[u64] = if model == Model::Ast2600 { &[4, 32] } else { &[32] };
    for fs in [Fs::Glintfs, Fs::Jffs2] {
        let kit = Kit::build(Flavour::Fast, Some(fs))?;
        for mib in sizes {
            let board = Board::new(model, &kit, mib << 20, &[])?;
            let board = board.timeout(Duration::from_secs(1800));
            let boot = |command| board.run_and_cut(command, Duration::ZERO)?.expect(End::Killed);
            let (first, second) = (boot(FILL)?.kernel_log, boot(REST)?.kernel_log);
            let holds = figure(&first, "holds")?;
            let (fresh, full) = (figure(&first, "mounted in")?, figure(&second, "mounted in")?);
            println!(
                "| {} | {mib} MiB | {} | {holds} | {fresh} | {full} |",
                model.name(),
                fs.name()
            );
        }
    }
    Ok(())
}

/// The number after `label` in a line that the board printed.
fn figure(log: &str, label: &str) -> Result<u64> {
    let start = format!("board: {label} ");
    let found = log.lines().find_map(|it| it.split_once(&start)?.1.split(' ').next()?.parse().ok());
    found.with_context(|| format!("no line has `{start}`:\n{log}"))
}
