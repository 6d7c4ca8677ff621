// SPDX-License-Identifier: GPL-2.0

//! `glintfs man` and `glintfs completions`, both made from the command line's own description.

use anyhow::{Context, Result};
use clap::{Command, Parser};
use clap_complete::Shell;
use clap_mangen::Man;
use std::fs;
use std::io::Write;
use std::path::PathBuf;

/// Write the manual pages into a directory
#[derive(Parser)]
#[command(after_help = "Example:\n  glintfs man /usr/local/share/man/man8")]
pub struct ManArgs {
    /// Where to put them
    pub directory: PathBuf,
}

/// Print the completions for a shell
#[derive(Parser)]
#[command(after_help = "Example:\n  glintfs completions bash >/etc/bash_completion.d/glintfs")]
pub struct CompletionArgs {
    /// The shell
    shell: Shell,
}

pub fn write_pages(args: &ManArgs, tool: Command) -> Result<()> {
    fs::create_dir_all(&args.directory)?;
    let mut tool = tool.disable_help_subcommand(true);
    tool.build();
    for command in tool.get_subcommands().chain([&tool]) {
        let (name, mut page) =
            (command.get_display_name().unwrap_or(command.get_name()), Vec::new());
        Man::new(command.clone()).section("8").render(&mut page)?;
        let alias = ["mkfs", "fsck"]
            .contains(&command.get_name())
            .then(|| format!("{}.glintfs", command.get_name()));
        for name in alias.as_deref().into_iter().chain([name]) {
            fs::write(args.directory.join(format!("{name}.8")), &page)
                .context("cannot write there")?;
        }
    }
    Ok(())
}

pub fn print_completions(args: &CompletionArgs, mut tool: Command) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut tool, "glintfs", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}
