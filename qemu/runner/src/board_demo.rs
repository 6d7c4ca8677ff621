//! `make board`: a shell on a board, a command there, or a power cut and what survives it.

use std::time::Duration;

use anyhow::{Context, Result};
use glintfs_runner::{Board, End, Kit, Model, setting};

/// As a product changes its settings: one synced, and then another over and over.
const BEFORE: &str = "echo kept >/etc/synced; echo 0 0 >/etc/busy; sync; df $MNT; echo ready
    n=0; while n=$((n + 1)); do echo $n $n >/etc/busy; [ $((n % 16)) != 0 ] || sync; done";
const AFTER: &str = r#"grep -x kept /etc/synced; read -r one other </etc/busy
    [ "$one" -eq "$other" ]; echo "the rewritten file is whole, in version $one""#;

pub fn run(kit: &Kit, command: Option<&str>, has_terminal: bool) -> Result<u8> {
    let model: Model = setting("BOARD")?.context("BOARD= is ast2600-evb or virt")?;
    let board =
        Board::new(model, kit, setting::<u64>("MIB")?.unwrap_or(32).saturating_mul(1 << 20), &[])?;
    let board = board.timeout(Duration::from_secs(setting("TIMEOUT")?.unwrap_or(600)));
    if let Some(command) = command {
        let outcome = board.run(command)?;
        print!("{}", outcome.kernel_log);
        return crate::judge(&outcome);
    }
    if has_terminal {
        return board.shell().map(|()| 0);
    }
    println!("==> booting from the factory's image, and cutting the power while settings change");
    print!(
        "{}",
        board.run_and_cut(BEFORE, Duration::from_secs(2))?.expect(End::Killed)?.kernel_log
    );
    println!("==> booting again");
    print!("{}", board.run(AFTER)?.expect_success()?.kernel_log);
    println!("==> the volume survived the cut");
    Ok(0)
}
