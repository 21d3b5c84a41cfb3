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

/// Check the files that are protected or compressed, and heal those with parity
#[derive(clap::Parser)]
#[command(
    after_help = "It is safe to interrupt, and fails if any damage is left.\n\nExample:\n  grainfs scrub /mnt"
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
    /// The files that have been healed, by this scrub or since the last.
    healed: Vec<String>,
    /// Those with damage that can be read around, and could not be healed.
    weak: Vec<String>,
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
            if !seen.insert(entry.ino()) {
                return Ok(());
            }
            let (mut scrub, before) = (grainfs::Scrub::default(), bar.position());
            while grainfs::scrub(file, &mut scrub)? {
                bar.set_position(before + scrub.sound);
            }
            bar.set_position(before + scrub.sound);
            found.files += u64::from(!entry.path().is_dir());
            found.sound_bytes += scrub.sound;
            bar.set_message(found.files.to_string());
            let path = || entry.path().to_string_lossy().into_owned();
            for (count, list, verdict) in [
                (scrub.healed, &mut found.healed, "healed"),
                (scrub.weak, &mut found.weak, "damaged, and still readable"),
            ] {
                if count > 0 {
                    list.push(path());
                    lines.push(format!("{}: {verdict}", shown(entry.path())));
                }
            }
            for (bytes, list, verdict) in [
                (scrub.damaged, &mut found.damaged, "damaged"),
                (scrub.unchecked, &mut found.unchecked, "without a checksum just now"),
            ] {
                if bytes > 0 {
                    list.push(Finding { path: path(), bytes });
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
            (0, 0) if found.weak.is_empty() => Ok(ExitCode::SUCCESS),
            (0, 0) => bail!(
                "files that could not be healed: {}; that needs a writable mount, free space and no bad sector",
                found.weak.len()
            ),
            (0, failed) => bail!("files that could not be checked: {failed}"),
            (damaged, _) => {
                bail!("damaged files: {damaged}; write their contents again, from a backup")
            }
        }
    }
}
