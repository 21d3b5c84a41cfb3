// SPDX-License-Identifier: GPL-2.0

//! `grainfs manual` and `grainfs completions`, mostly made from the definitions of the commands.

use super::{definition, Command, PROGRAMS};
use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::roff::{roman, Roff};
use clap_mangen::Man;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// The pages that are not made from a command. Each is written under all of its names.
const WRITTEN_PAGES: [(&str, &str); 6] = [
    ("5", include_str!("../../man/grainfs.5")),
    ("3", include_str!("../../man/libgrainfs.3")),
    ("3", include_str!("../../man/grainfs_get_policy.3")),
    ("3", include_str!("../../man/grainfs_put_files.3")),
    ("3", include_str!("../../man/grainfs_snapshot.3")),
    ("3", include_str!("../../man/grainfs_transact.3")),
];

/// The names that the NAME section of `page` lists.
fn names(page: &str) -> impl Iterator<Item = &str> {
    let line = page.lines().skip_while(|&line| line != ".SH NAME").nth(1);
    let names = line.and_then(|line| line.split(" \\- ").next());
    names.into_iter().flat_map(|names| names.split(", "))
}

/// Write the man pages
#[derive(clap::Parser)]
#[command(
    after_help = "Examples:\n  grainfs manual ~/.local/share/man/man8\n  grainfs manual --section 5 ~/.local/share/man/man5"
)]
pub struct Manual {
    /// The section to write: 8 for the commands, 5 for the filesystem, or 3 for the C library
    #[arg(long, default_value = "8", value_parser = ["3", "5", "8"])]
    section: String,
    /// Where they go
    #[arg(value_name = "DIR")]
    pub directory: PathBuf,
}

/// Renders the man page of `command`. Each paragraph of the command's closing help that has a
/// heading becomes a section.
fn page(command: &clap::Command) -> std::io::Result<Vec<u8>> {
    let help = command
        .get_after_help()
        .map(ToString::to_string)
        .unwrap_or_default();
    let (mut page, mut rest) = (Vec::new(), Roff::new());
    let bare = command.clone().after_help(None).version(None);
    let source = concat!("grainfs ", env!("CARGO_PKG_VERSION"));
    Man::new(bare)
        .section("8")
        .source(source)
        .manual("System Administration")
        .render(&mut page)?;
    let (sections, notes): (Vec<_>, Vec<_>) = help
        .split_terminator("\n\n")
        .partition(|paragraph| paragraph.contains(":\n  "));
    for (index, note) in notes.into_iter().enumerate() {
        if index == 0 {
            rest.control("SH", ["NOTES"])
        } else {
            rest.control("PP", [])
        }
        .text([roman(note)]);
    }
    for (heading, lines) in sections
        .into_iter()
        .filter_map(|section| section.split_once(":\n"))
    {
        rest.control("SH", [heading.to_uppercase().as_str()])
            .control("nf", []);
        lines
            .lines()
            .for_each(|line| _ = rest.text([roman(line.trim_start())]));
        rest.control("fi", []);
    }
    let others = ["grainfs"]
        .into_iter()
        .chain(PROGRAMS)
        .map(|name| format!("{name}(8)"))
        .chain(["grainfs(5)".to_owned()]);
    rest.control("SH", ["SEE ALSO"])
        .text([roman(others.collect::<Vec<_>>().join(", "))]);
    rest.to_writer(&mut page).map(|()| page)
}

fn write_pages(command: &clap::Command, directory: &Path) -> std::io::Result<()> {
    let name = command.get_display_name().unwrap_or(command.get_name());
    std::fs::write(directory.join(format!("{name}.8")), page(command)?)?;
    command
        .get_subcommands()
        .try_for_each(|below| write_pages(below, directory))
}

impl Manual {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        std::fs::create_dir_all(&self.directory).context("cannot create it")?;
        let section = self.section.as_str();
        for (_, page) in WRITTEN_PAGES.iter().filter(|(its, _)| *its == section) {
            let text = page.replace("@VERSION@", env!("CARGO_PKG_VERSION"));
            for name in names(page) {
                std::fs::write(self.directory.join(format!("{name}.{section}")), &text)
                    .context("cannot write to it")?;
            }
        }
        if section != "8" {
            return Ok(ExitCode::SUCCESS);
        }
        for command in [Command::command()]
            .into_iter()
            .chain(PROGRAMS.map(definition))
        {
            let mut command = command.disable_help_subcommand(true);
            command.build();
            write_pages(&command, &self.directory).context("cannot write to it")?;
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// Print what a shell needs to complete a program's arguments
#[derive(clap::Parser)]
#[command(after_help = "Example:\n  source <(grainfs completions bash)")]
pub struct Completions {
    /// The shell
    shell: Shell,
    /// The program
    #[arg(default_value = "grainfs", value_parser = ["grainfs", PROGRAMS[0], PROGRAMS[1]])]
    pub program: String,
}

impl Completions {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let name = PROGRAMS
            .into_iter()
            .find(|&name| name == self.program)
            .unwrap_or("grainfs");
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut definition(name), name, &mut script);
        std::io::stdout().write_all(&script)?;
        Ok(ExitCode::SUCCESS)
    }
}
