// SPDX-License-Identifier: GPL-2.0

//! Shows that the checks can fail: puts small faults into a copy of the core, one at a time.
//!
//! The copy is built once, with every fault behind a switch that an environment variable sets.

mod list;

pub use list::MUTANTS;

use crate::spec::Violation;
use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

const VARIABLE: &str = "GLINTFS_MUTANT";
/// A judge that hangs has not caught anything.
const TIMEOUT: &str = "30m";

/// A named fault.
pub struct Mutant {
    /// What is wrong.
    pub name: &'static str,
    judge: Judge,
    edits: &'static [Edit],
}

/// Replaces the first `old` in a function, however it is spaced.
struct Edit {
    file: &'static str,
    function: &'static str,
    old: &'static str,
    new: &'static str,
}

/// The part of `make test` that has to catch a fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Judge {
    Explorer,
    Interleavings,
    /// The tests of what no history can show: forgeries, earlier lives, and what an earlier release sees.
    Tests,
}

impl Judge {
    /// Runs it on the copy, and returns its complaint if it has one.
    fn run(self, copy: &Path, mutant: &str) -> Result<Option<String>, Violation> {
        let (arguments, mark) = match self {
            Self::Explorer => ("run --release -- verdict", "Violation: "),
            Self::Interleavings => {
                ("test --release --features shuttle --test interleavings", "\nfailures:\n    ")
            }
            Self::Tests => (
                "test --release -p glintfs-core --test simulated -- features:: resize:: ubi::",
                "\nfailures:\n    ",
            ),
        };
        let mut cargo = Command::new("timeout");
        cargo.args([TIMEOUT, "cargo"]).args(arguments.split(' ')).env(VARIABLE, mutant);
        let output = cargo.current_dir(copy.join("rust/model")).output()?;
        match String::from_utf8_lossy(&output.stdout).split_once(mark) {
            _ if output.status.success() => Ok(None),
            Some((_, complaint)) => {
                let lines =
                    complaint.lines().take_while(|it| !it.is_empty() && !it.starts_with("Replay"));
                Ok(Some(lines.last().unwrap_or_default().trim().chars().take(120).collect()))
            }
            None => {
                let errors = String::from_utf8_lossy(&output.stderr);
                Err(format!("{self:?} gave no verdict on {mutant} ({}):\n{errors}", output.status)
                    .into())
            }
        }
    }
}

impl Edit {
    fn apply(&self, source: &mut String, mutant: &str) -> Option<()> {
        let head = format!("fn {}", self.function);
        let start = source.match_indices(&head).map(|(at, _)| at).find(|at| {
            let rest = &source[at + head.len()..];
            let has_body = rest.matches(['{', ';']).next() == Some("{");
            rest.starts_with(['(', '<']) && has_body
        })?;
        let line = source[..start].rsplit('\n').next()?;
        let indent = &line[..line.len() - line.trim_start().len()];
        let body = &source[start..][..source[start..].find(&format!("\n{indent}}}"))?];

        let is_ink = |&(_, char): &(usize, char)| !char.is_whitespace();
        let (ink, old): (Vec<_>, Vec<_>) = (
            body.char_indices().filter(is_ink).collect(),
            self.old.char_indices().filter(is_ink).collect(),
        );
        let found =
            ink.windows(old.len()).find(|it| it.iter().zip(&old).all(|(a, b)| a.1 == b.1))?;
        let Self { old, new, .. } = self;
        let switch = format!("(if crate::is_mutant({mutant:?}) {{ {new} }} else {{ {old} }})");
        source.replace_range(start + found[0].0..=start + found[found.len() - 1].0, &switch);
        Some(())
    }
}

fn checkout() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

/// Adds the files under `path` to `files`.
fn read_tree(path: PathBuf, files: &mut BTreeMap<PathBuf, String>) -> std::io::Result<()> {
    let whole = checkout().join(&path);
    if whole.is_dir() {
        return fs::read_dir(whole)?
            .try_for_each(|it| read_tree(path.join(it?.file_name()), files));
    }
    // What Kbuild leaves beside the sources is not needed.
    if path.extension().is_some_and(|it| ["rs", "toml", "lock"].iter().any(|wanted| it == *wanted))
    {
        files.insert(path, fs::read_to_string(whole)?);
    }
    Ok(())
}

/// The files of a workspace that has the model, and the core with every fault behind its switch.
pub fn mutated_sources() -> Result<BTreeMap<PathBuf, String>, Violation> {
    let mut files = BTreeMap::new();
    for path in ["Cargo.toml", "Cargo.lock", "rust/core", "rust/model"] {
        read_tree(path.into(), &mut files)?;
    }
    let mut change = |path: &str, edit: &dyn Fn(&mut String) -> Option<()>| {
        files.get_mut(Path::new(path)).and_then(edit).ok_or_else(|| format!("{path} has changed"))
    };
    change("Cargo.toml", &|manifest| {
        let members = "[workspace]\nresolver = \"2\"\nmembers = [\"rust/*\"]\n";
        manifest.find("[workspace.package]").map(|end| manifest.replace_range(..end, members))
    })?;
    change("rust/core/lib.rs", &|root| {
        root.insert_str(0, "#![allow(warnings)]\n");
        root.push_str(&format!(
            "fn is_mutant(name: &str) -> bool {{
                static CHOSEN: std::sync::OnceLock<std::string::String> = std::sync::OnceLock::new();
                CHOSEN.get_or_init(|| std::env::var({VARIABLE:?}).unwrap()) == name
            }}"
        ));
        Some(())
    })?;
    for Mutant { name, edits, .. } in MUTANTS {
        for edit in *edits {
            change(&format!("rust/core/{}", edit.file), &|source| edit.apply(source, name))
                .map_err(|why| format!("{name} no longer applies to {}: {why}", edit.function))?;
        }
    }
    Ok(files)
}

/// Tries the mutants whose names contain one of the words in `only`, and says whether all were caught.
pub fn run(only: &str) -> Result<bool, Violation> {
    let copy = checkout().join("build/mutants");
    for (path, text) in mutated_sources()? {
        let path = copy.join(path);
        // A file that keeps its time needs no new build.
        if fs::read_to_string(&path).ok().as_ref() != Some(&text) {
            fs::create_dir_all(path.parent().ok_or("a file has a directory")?)?;
            fs::write(path, text)?;
        }
    }
    let is_chosen = |mutant: &&Mutant| only.split(',').any(|part| mutant.name.contains(part));
    let chosen = Vec::from_iter(MUTANTS.iter().filter(is_chosen));
    let mut missed = 0;
    for Mutant { name, judge, .. } in &chosen {
        let complaint = judge.run(&copy, name)?;
        missed += usize::from(complaint.is_none());
        println!("{name}: {}", complaint.map_or("MISSED".into(), |it| format!("caught\n    {it}")));
    }
    // A judge that always complains would catch them all.
    for judge in [Judge::Explorer, Judge::Interleavings, Judge::Tests] {
        if chosen.iter().any(|mutant| mutant.judge == judge) {
            if let Some(complaint) = judge.run(&copy, "none")? {
                return Err(format!("{judge:?} fails with no fault put in: {complaint}").into());
            }
        }
    }
    println!("{} caught, {missed} missed", chosen.len() - missed);
    Ok(missed == 0 && !chosen.is_empty())
}
