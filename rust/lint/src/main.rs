//! Checks that the core's imports point down [`LAYERS`], and that no files import each other.
//!
//! `cargo run -p glintfs-lint [DIRECTORY]` checks the crate whose `lib.rs` is there, by default
//! `rust/core`. [`imports`] says what counts as an import.

#![forbid(unsafe_code)]

mod imports;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use imports::{Crate, Import};

/// From top to bottom. A file may use its own layer and the layers below it. `store` stands for
/// the files directly in that folder, and each folder inside it needs an entry of its own.
const LAYERS: &str = "lib volume check rescue cache ffs afs \
    store store/write store/policy store/recover store/state store/log store/read store/index \
    store/api warm ebm device format mtd panic_safe lock_order sort error units platform";

/// For each file and each other file that it uses, one such import.
type Graph<'a> = BTreeMap<&'a Path, BTreeMap<&'a Path, Import<'a>>>;

/// The position and the name of a file's layer.
fn layer(file: &Path) -> Option<(usize, &'static str)> {
    let module = file.with_extension("");
    let holds = |name| match name {
        "store" => module == Path::new(name) || module.parent() == Some(Path::new(name)),
        _ => module.starts_with(name),
    };
    LAYERS.split(' ').enumerate().filter(|(_, name)| holds(*name)).last()
}

fn problems(core: &Crate) -> Vec<String> {
    let unlisted = core.files().into_iter().filter(|file| layer(file).is_none());
    let mut problems: Vec<_> =
        unlisted.map(|file| format!("{} is in none of the layers", file.display())).collect();
    let mut allowed = Graph::new();
    for import in core.imports() {
        match layer(import.from).zip(layer(import.to)) {
            Some((own, used)) if used.0 < own.0 => {
                problems.push(format!("{import}, but {} is above {}", used.1, own.1));
            }
            _ => _ = allowed.entry(import.from).or_default().entry(import.to).or_insert(import),
        }
    }
    // Each pair of files that is a step of any cycle appears in at least one report.
    let mut reported = BTreeSet::new();
    for import in allowed.values().flat_map(BTreeMap::values) {
        if !reported.contains(&(import.from, import.to))
            && let Some(cycle) = shortest_cycle(import, &allowed)
        {
            reported.extend(cycle.iter().map(|step| (step.from, step.to)));
            let steps: String = cycle.iter().map(|step| format!("\n    {step}")).collect();
            problems.push(format!("{} is in an import cycle:{steps}", import.from.display()));
        }
    }
    problems
}

/// A breadth-first search for a chain of imports that starts with `first` and leads back to it.
fn shortest_cycle<'a>(first: &'a Import, graph: &'a Graph) -> Option<Vec<&'a Import<'a>>> {
    let mut chains = BTreeMap::from([(first.to, vec![first])]);
    let mut queue = VecDeque::from([first.to]);
    while let Some(file) = queue.pop_front() {
        for next in graph.get(file).into_iter().flat_map(BTreeMap::values) {
            if !chains.contains_key(next.to) {
                chains.insert(next.to, [&chains[file][..], &[next]].concat());
                queue.push_back(next.to);
            }
        }
    }
    chains.remove(first.from)
}

fn main() -> ExitCode {
    let core = || Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("core");
    let root = std::env::args_os().nth(1).map_or_else(core, PathBuf::from);
    let core = Crate::parse(&|file| std::fs::read_to_string(root.join(file)).ok());
    let problems = core.map_or_else(|error| vec![error], |core| problems(&core));
    if problems.is_empty() {
        return ExitCode::SUCCESS;
    }
    eprintln!("{}\nProblems in {}: {}", problems.join("\n"), root.display(), problems.len());
    ExitCode::FAILURE
}
