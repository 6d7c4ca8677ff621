//! `make profile`: where a row's instructions go, by function.
//!
//! The guest copies the meter's samples and the kernel's symbols to the host, which adds them up.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use glintfs_runner::EXCHANGE;

use crate::station::METER;

/// Set in the guest, to the parts of the rows' names that are wanted.
pub const VARIABLE: &str = "PROFILE";
/// The addresses in a sample, as in `qemu/meter/samples.c`.
const DEPTH: usize = 64;
const USER_SPACE: u64 = 1;
const LINES_SHOWN: usize = 25;

/// In the guest: runs `work`, and samples it if the row is wanted.
pub fn sampled<T>(row: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
    if !std::env::var(VARIABLE).is_ok_and(|only| only.split(',').any(|it| row.contains(it))) {
        return work();
    }
    fs::write(format!("{METER}/sampling"), "1")?;
    let result = work();
    fs::write(format!("{METER}/sampling"), "0")?;
    for (from, suffix) in [
        ("/sys/kernel/debug/meter_samples", "samples"),
        ("/proc/kallsyms", "symbols"),
        (&format!("{METER}/period_ns"), "period"),
    ] {
        fs::write(format!("{EXCHANGE}/{row}.{suffix}"), fs::read(from)?)?;
    }
    result
}

/// The kernel's functions, by address.
struct Symbols(Vec<(u64, String)>);

impl Symbols {
    fn parse(kallsyms: &str) -> Self {
        let symbol = |line: &str| {
            let mut words = line.split_whitespace();
            let address = u64::from_str_radix(words.next()?, 16).ok()?;
            let name = format!("{:#}", rustc_demangle::demangle(words.nth(1)?));
            Some((address, shorten(&name)))
        };
        let mut all = Vec::from_iter(kallsyms.lines().filter_map(symbol));
        all.push((USER_SPACE, "(user space)".into()));
        all.sort();
        Self(all)
    }

    fn name(&self, address: u64) -> &str {
        let after = self.0.partition_point(|symbol| symbol.0 <= address);
        after.checked_sub(1).map_or("?", |at| &self.0[at].1)
    }
}

/// A Rust name without its generic arguments, which repeat the whole stack of layers.
fn shorten(name: &str) -> String {
    let (mut short, mut depth) = (String::new(), 0);
    for letter in name.replace("->", "").chars() {
        match letter {
            '<' if depth > 0 || !short.is_empty() => depth += 1,
            '>' if depth > 0 => depth -= 1,
            '<' | '>' => {}
            _ if depth == 0 => short.push(letter),
            _ => {}
        }
    }
    short.replace("::::", "::").replace("glintfs_core::", "").trim_end_matches(':').into()
}

/// Millions of instructions in each function itself, and with what it calls, the largest first.
fn tables(stacks: &[Vec<&str>], period: f64) -> [Vec<String>; 2] {
    let (mut own, mut with_callees) = (HashMap::<_, u32>::new(), HashMap::<_, u32>::new());
    for stack in stacks {
        stack.first().into_iter().for_each(|name| *own.entry(*name).or_default() += 1);
        let once_each = BTreeSet::from_iter(stack);
        once_each.into_iter().for_each(|name| *with_callees.entry(*name).or_default() += 1);
    }
    [own, with_callees].map(|counts| {
        let mut counts = Vec::from_iter(counts);
        counts.sort_by_key(|&(name, count)| (std::cmp::Reverse(count), name));
        let line = |(name, count): (&str, u32)| {
            let (millions, share) =
                (f64::from(count) * period / 1e6, f64::from(count) / stacks.len() as f64);
            format!("{millions:8.1} M {:5.1}%  {name}", 100.0 * share)
        };
        counts.into_iter().map(line).collect()
    })
}

/// On the host: prints the top of a row's profile if the guest has left one in `exchange`, and writes
/// all of it to `out`. The `.folded` file is what flame graphs are drawn from.
pub fn report(row: &str, subject: &str, exchange: &Path, out: &Path) -> Result<()> {
    let path = |suffix| exchange.join(format!("{row}.{suffix}"));
    if !path("samples").exists() {
        return Ok(());
    }
    let symbols = Symbols::parse(&fs::read_to_string(path("symbols"))?);
    let period = fs::read_to_string(path("period"))?.trim().parse().context("the period")?;
    let bytes = fs::read(path("samples"))?;
    let addresses = Vec::from_iter(bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes));
    let stack = |sample: &[u64]| {
        sample.iter().take_while(|it| **it != 0).map(|it| symbols.name(*it)).collect()
    };
    let stacks: Vec<Vec<&str>> = addresses.chunks(DEPTH).map(stack).collect();

    let [own, with_callees] = tables(&stacks, period);
    let file = out.join(format!("{subject}-{row}"));
    let text = format!(
        "In each function:\n{}\n\nWith what it calls:\n{}\n",
        own.join("\n"),
        with_callees.join("\n")
    );
    fs::write(file.with_extension("txt"), text)?;
    let folded =
        stacks.iter().map(|stack| Vec::from_iter(stack.iter().rev().copied()).join(";") + " 1\n");
    fs::write(file.with_extension("folded"), folded.collect::<String>())?;
    let top = own[..own.len().min(LINES_SHOWN)].join("\n");
    println!("\n{subject}, {row}: {} samples; all in {}.txt\n{top}", stacks.len(), file.display());
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_an_address_and_drops_generic_arguments() {
        let symbols = Symbols::parse("20 t second [glintfs]\n10 T first\n");
        assert_eq!(
            [1, 0x10, 0x1f, 0x21].map(|it| symbols.name(it)),
            ["(user space)", "first", "first", "second"]
        );
        let long = "<glintfs_core::store::Reader<a::Ebm<b::Chip>> as c::Nodes>::load::<fn() -> u8>";
        assert_eq!(shorten(long), "store::Reader as c::Nodes::load");
    }

    #[test]
    fn counts_a_function_once_in_each_stack() {
        let [own, with_callees] =
            tables(&[vec!["a", "b", "b"], vec!["a"], vec!["b"], vec!["a"]], 1e6);
        assert_eq!(own, ["     3.0 M  75.0%  a", "     1.0 M  25.0%  b"]);
        assert_eq!(with_callees[1], "     2.0 M  50.0%  b");
    }
}
