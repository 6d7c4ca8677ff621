//! The lints, and the tests that need no kernel.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use anyhow::{Result, anyhow, ensure};

use crate::suite::Suite;

const LINTS: [(&str, &str); 7] = [
    ("lint::rustfmt", "cargo fmt --all --check && rustfmt --check rust/model/fuzz/targets/*.rs"),
    (
        "lint::rustfmt_module",
        "set -o pipefail; find rust/module -name '*.rs' ! -name '*_generated*' -print0 |
            xargs -0 /usr/bin/rustfmt --check --edition 2021",
    ),
    (
        "lint::shellcheck",
        "shellcheck -x .ci/run */*.sh qemu/guest/* qemu/board/init qemu/image/{init,*.sh} rust/*/*.sh rust/*/*/*.sh rust/tools/tests/*/*.sh userspace-tests/src/*/*.sh",
    ),
    ("lint::clippy", "cargo clippy --quiet --workspace --all-targets -- -D warnings"),
    ("lint::imports", "cargo run --quiet --package glintfs-lint"),
    (
        "lint::rustdoc",
        "RUSTDOCFLAGS=-Dwarnings cargo doc --quiet --workspace --no-deps --document-private-items",
    ),
    ("lint::clippy_module", "qemu/build-module.sh debug clippy >/dev/null"),
];

pub fn lint(suite: &Suite) {
    LINTS.into_iter().for_each(|(name, command)| run_lint(suite, name, command));
    build_module_strictly(suite);
}

/// The one lint that depends on the guest's kernel.
pub fn build_module_strictly(suite: &Suite) {
    run_lint(suite, "lint::module_builds_cleanly", "qemu/build-module.sh debug strict >/dev/null");
}

fn run_lint(suite: &Suite, name: &str, command: &str) {
    suite.test(name, || {
        let status = Command::new("bash").args(["-c", command]).stdin(Stdio::null()).status()?;
        ensure!(status.success(), "`{command}` ended with {status}");
        Ok(())
    });
}

pub fn test(suite: &Suite) -> Result<()> {
    cargo_test(suite, "--workspace")?;
    // These need a build of their own, in which every lock is shuttle's.
    cargo_test(suite, "--package glintfs-model --features shuttle --test interleavings")
}

fn cargo_test(suite: &Suite, which: &str) -> Result<()> {
    let mut cargo = Command::new("cargo")
        .arg("test")
        .args(which.split(' '))
        .args(["--release", "--no-fail-fast", "--", "--color=never"])
        .stdout(Stdio::piped())
        .spawn()?;
    let mut failures = Vec::new();
    for line in BufReader::new(cargo.stdout.take().expect("it is piped")).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).into_owned();
        match passed_in(&line) {
            // Our own closing line counts them.
            Some(passed) => suite.add_passed(passed),
            None if line.is_empty() => {}
            None => println!("{line}"),
        }
        failures.extend(failure_in(&line).map(|name| format!("host::{name}")));
    }
    for name in &failures {
        suite.record(name, "", Err(anyhow!("see above")));
    }
    let status = cargo.wait()?;
    ensure!(status.success() || !failures.is_empty(), "cargo test ended with {status}");
    Ok(())
}

fn passed_in(line: &str) -> Option<usize> {
    let (before, _) = line.strip_prefix("test result: ")?.split_once(" passed;")?;
    before.rsplit(' ').next()?.parse().ok()
}

fn failure_in(line: &str) -> Option<&str> {
    line.strip_prefix("test ")?.strip_suffix(" ... FAILED")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_lines_of_libtest() {
        assert_eq!(passed_in("test result: FAILED. 12 passed; 1 failed; 0 ignored"), Some(12));
        assert_eq!(passed_in("test a::b ... ok"), None);
        assert_eq!(failure_in("test a::b ... FAILED"), Some("a::b"));
        assert_eq!(failure_in("test a::b ... ok"), None);
    }
}
