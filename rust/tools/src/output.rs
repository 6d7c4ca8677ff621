// SPDX-License-Identifier: GPL-2.0

//! What the user sees.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use std::fmt::Arguments;
use std::io::{Error, ErrorKind, Write};
use std::sync::OnceLock;

static FAILURE: OnceLock<Error> = OnceLock::new();

/// Prints a line. A failure does not stop the work, and is kept for [`check_said`].
pub fn say(line: Arguments<'_>) {
    if let Err(error) = writeln!(std::io::stdout(), "{line}") {
        FAILURE.get_or_init(|| error);
    }
}

/// Fails if a line could not be printed, unless its reader had gone away.
pub fn check_said() -> anyhow::Result<()> {
    let failure = FAILURE.get().filter(|error| error.kind() != ErrorKind::BrokenPipe);
    failure.map_or(Ok(()), |error| anyhow::bail!("cannot write to standard output: {error}"))
}

/// A bar on standard error, if that is a terminal. It is wiped when it is dropped.
pub fn progress(doing: &'static str, blocks: u32, quiet: bool) -> ProgressBar {
    if quiet {
        return ProgressBar::hidden();
    }
    styled(
        ProgressBar::new(blocks.into()),
        "{msg} {wide_bar} {pos}/{len} blocks, {eta} left",
        doing,
    )
}

/// The same for bytes.
pub fn byte_progress(doing: &'static str, bytes: u64, quiet: bool) -> ProgressBar {
    if quiet {
        return ProgressBar::hidden();
    }
    styled(ProgressBar::new(bytes), "{msg} {wide_bar} {bytes}/{total_bytes}, {eta} left", doing)
}

/// Prints a value as JSON.
pub fn say_json(value: &serde_json::Value) {
    say(format_args!("{value:#}"));
}

/// A name or a label as text. What a terminal would act on, or is not UTF-8, is escaped.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for letter in chunk.valid().chars() {
            match letter.is_control() || letter == '\\' {
                true => text.extend(letter.escape_default()),
                false => text.push(letter),
            }
        }
        text += &chunk.invalid().escape_ascii().to_string();
    }
    text
}

/// A spinner on standard error, for work of unknown length.
pub fn spinner(doing: &'static str) -> ProgressBar {
    let spinner = styled(ProgressBar::no_length(), "{msg} {spinner} {elapsed}", doing);
    if !spinner.is_hidden() {
        spinner.enable_steady_tick(std::time::Duration::from_millis(200));
    }
    spinner
}

fn styled(bar: ProgressBar, template: &str, doing: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the templates are well formed");
    bar.with_style(style).with_message(doing).with_finish(ProgressFinish::AndClear)
}
