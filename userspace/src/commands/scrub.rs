// SPDX-License-Identifier: GPL-2.0

//! `grainfs scrub`.

use super::walk::walk;
use crate::size::human;
use crate::text::shown;
use anyhow::bail;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use std::collections::HashSet;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use walkdir::DirEntryExt;

/// Check the files that are protected or compressed against their checksums
#[derive(clap::Parser)]
#[command(
    after_help = "It is safe to interrupt, and fails if it finds damage.\n\nExample:\n  grainfs scrub /mnt"
)]
pub struct Scrub {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// A file or a tree on a mounted grainfs
    pub path: PathBuf,
}

#[derive(Default, Serialize)]
struct Findings {
    files: u64,
    sound_bytes: u64,
    /// The files with chunks that cannot be read.
    damaged: Vec<Finding>,
    /// Those with chunks that have no checksum just now.
    unchecked: Vec<Finding>,
    problems: Vec<String>,
}

#[derive(Serialize)]
struct Finding {
    path: String,
    bytes: u64,
}

impl Scrub {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let style = ProgressStyle::with_template("{spinner} {binary_bytes} checked, {msg} files")?;
        let bar = ProgressBar::new_spinner().with_style(style);
        let (mut found, mut seen, mut lines) = (Findings::default(), HashSet::new(), Vec::new());
        found.problems = walk(&self.path, true, |entry, file| {
            if entry.path().is_dir() || !seen.insert(entry.ino()) {
                return Ok(());
            }
            let (mut scrub, before) = (grainfs::Scrub::default(), bar.position());
            while grainfs::scrub(file, &mut scrub)? {
                bar.set_position(before + scrub.sound);
            }
            bar.set_position(before + scrub.sound);
            (found.files, found.sound_bytes) = (found.files + 1, found.sound_bytes + scrub.sound);
            bar.set_message(found.files.to_string());
            for (bytes, list, verdict) in [
                (scrub.damaged, &mut found.damaged, "damaged"),
                (scrub.unchecked, &mut found.unchecked, "without a checksum just now"),
            ] {
                if bytes > 0 {
                    list.push(Finding { path: entry.path().to_string_lossy().into_owned(), bytes });
                    lines.push(format!("{}: {} {verdict}", shown(entry.path()), human(bytes)));
                }
            }
            Ok(())
        })?;
        bar.finish_and_clear();
        if self.json {
            super::print_json(&found)?;
        } else {
            lines.push(format!(
                "{} files, with {} that match their checksums",
                found.files,
                human(found.sound_bytes)
            ));
            writeln!(std::io::stdout(), "{}", lines.join("\n"))?;
        }
        found.problems.iter().for_each(|problem| eprintln!("{problem}"));
        match (found.damaged.len(), found.problems.len()) {
            (0, 0) => Ok(ExitCode::SUCCESS),
            (0, failed) => bail!("files that could not be checked: {failed}"),
            (damaged, _) => {
                bail!("damaged files: {damaged}; write their contents again, from a backup")
            }
        }
    }
}
