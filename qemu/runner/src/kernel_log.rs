//! Finds trouble in a kernel's log.

use crate::Arch;

/// How the kernel's reports begin. Lockdep's, the slab allocator's and Rust's are among them.
const TROUBLE: &[&str] = &[
    "WARNING:",
    "BUG:",
    "BUG ",
    "kernel BUG at",
    "Oops",
    "general protection fault",
    "Kernel panic",
    "rust_kernel: panicked",
    "INFO: task ",
    "INFO: trying to register non-static key",
    "rcu: INFO:",
    "VFS: Busy inodes",
    "unreferenced object",
    "Call Trace:",
    "Call trace:",
    "Unable to handle kernel",
    "Internal error:",
];

/// What must be left of a stack, for a deeper flash driver than the simulated ones. 32-bit ARM has
/// 8 KiB, and the others 16.
fn stack_to_spare() -> u32 {
    if Arch::chosen().is_ok_and(|arch| arch == Arch::Arm) { 2048 } else { 3000 }
}

fn is_short_of_stack(message: &str) -> bool {
    let left = message.split_once("used greatest stack depth: ").map(|(_, rest)| rest);
    let left = left.and_then(|rest| rest.strip_suffix(" bytes left")?.parse::<u32>().ok());
    left.is_some_and(|bytes| bytes < stack_to_spare())
}

/// A line of the console without its time stamp.
pub fn message(line: &str) -> &str {
    let stamped = line.strip_prefix('[').and_then(|rest| rest.split_once("] "));
    stamped.map_or(line, |(_, message)| message).trim_end()
}

/// The log from the first report of a warning, an oops, a hang or a nearly full stack onwards.
pub fn trouble(log: &str) -> Option<&str> {
    let (mut at, mut is_trace_due) = (0, false);
    for line in log.split_inclusive('\n') {
        // UBI prints its stack for each page that a power cut has torn.
        if line.contains(" error: ubi_io_read") && line.contains("(ECC error)") {
            is_trace_due = true;
        } else if is_trace_due && message(line).eq_ignore_ascii_case("Call trace:") {
            is_trace_due = false;
        } else if TROUBLE.iter().any(|start| message(line).starts_with(start))
            || is_short_of_stack(message(line))
        {
            return Some(&log[at..]);
        }
        at += line.len();
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_each_kind_of_report() {
        for report in [
            "WARNING: CPU: 0 PID: 1 at fs/inode.c:1 iput+0x1/0x2",
            "WARNING: possible circular locking dependency detected",
            "BUG: sleeping function called from invalid context",
            "BUG kmalloc-64 (Tainted: G O): Poison overwritten",
            "INFO: task sync:7 blocked for more than 120 seconds.",
            "mount (91) used greatest stack depth: 1088 bytes left",
            "rust_kernel: panicked at lib.rs:1:1:",
            "Unable to handle kernel NULL pointer dereference at virtual address 0000000000000008",
        ] {
            let line = format!("[    2.000000] {report}\r\n");
            assert_eq!(trouble(&format!("[    1.000000] fine\r\n{line}")), Some(&*line));
        }
    }

    #[test]
    fn passes_one_trace_for_a_torn_page_in_ubi() {
        let torn =
            "[ 1.0] ubi0 error: ubi_io_read [ubi]: error -74 (ECC error)\n[ 1.1] Call Trace:\n";
        assert_eq!(trouble(torn), None);
        assert_eq!(trouble(&format!("{torn}Call Trace:\n")), Some("Call Trace:\n"));
    }

    #[test]
    fn passes_a_quiet_log() {
        assert_eq!(trouble("[    1.0] glintfs: no option \"BUG: x\"\r\nreboot: Power down"), None);
    }
}
