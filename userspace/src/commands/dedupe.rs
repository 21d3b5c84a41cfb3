// SPDX-License-Identifier: GPL-2.0

//! `grainfs dedupe`.

use super::progress::Progress;
use super::walk::walk;
use crate::dedupe::mounted::Deduplicator;
use crate::dedupe::DEFAULT_MEMORY;
use crate::mount::Mount;
use crate::size::{self, human};
use crate::text::shown;
use anyhow::{anyhow, ensure, Context};
use rustix::fs::FileType;
use rustix::io::Errno;
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// With less memory, the number of passes would be absurd.
const LEAST_MEMORY: u64 = 64 << 10;

/// Find equal files and equal blocks, and store them only once
#[derive(clap::Parser)]
#[command(
    after_help = "No file changes in anything that a program can read, and the files may be in use. It is safe\n\
        to interrupt, and to run again. Only files with the same policy can share.\n\n\
        Examples:\n  grainfs dedupe /mnt\n  grainfs dedupe --memory 32M /mnt/linux-7.2 /mnt/linux-7.3"
)]
pub struct Dedupe {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Show no progress
    #[arg(short, long)]
    quiet: bool,
    /// The most memory for the index. If that is too little, the files are read several times
    /// [default: 256M]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    memory: Option<u64>,
    /// Files and trees on a mounted grainfs
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

/// What the command has done.
#[derive(Default, Serialize)]
struct Outcome {
    /// The names of regular files that have been found, and the sum of their sizes.
    files: u64,
    file_bytes: u64,
    /// How often they have been read.
    passes: u32,
    /// The space that their filesystems have in use.
    used_bytes_before: u64,
    used_bytes_after: u64,
    problems: BTreeSet<String>,
}

fn explain(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref().copied() {
        Some(Errno::PERM) => anyhow!("it is immutable, or you may not write to it"),
        Some(Errno::NOSPC | Errno::DQUOT) => anyhow!("sharing needs a little free space first"),
        Some(Errno::BUSY) => anyhow!("its pages are pinned; try again later"),
        _ => error,
    }
}

/// The size of `file`, if it is a regular one.
fn regular_size(file: &Mount) -> anyhow::Result<Option<u64>> {
    let stat = rustix::fs::fstat(file)?;
    Ok((FileType::from_raw_mode(stat.st_mode).is_file()).then_some(stat.st_size as u64))
}

impl Dedupe {
    pub fn subject(&self) -> &Path {
        Path::new("dedupe")
    }

    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let memory = self.memory.unwrap_or(DEFAULT_MEMORY);
        ensure!(
            memory >= LEAST_MEMORY,
            "--memory must be at least {}",
            human(LEAST_MEMORY)
        );
        let filesystems = self.open_filesystems()?;
        let used = || {
            filesystems
                .values()
                .map(Mount::used_bytes)
                .sum::<Result<u64, _>>()
        };
        let mut outcome = Outcome {
            used_bytes_before: used()?,
            ..Outcome::default()
        };
        for path in &self.paths {
            walk(path, true, |_, file| {
                let size = regular_size(file)?;
                outcome.files += u64::from(size.is_some());
                outcome.file_bytes = outcome.file_bytes.saturating_add(size.unwrap_or(0));
                Ok(())
            })?;
        }
        let mut deduplicator = Deduplicator::new(memory)?;
        while outcome.passes == 0 || deduplicator.begin_next_pass() {
            self.make_pass(&mut deduplicator, &mut outcome)?;
        }
        outcome.used_bytes_after = used()?;
        self.print(&outcome)?;
        super::end_with_failed_files(outcome.problems.iter())
    }

    /// Checks each path, and returns an open file of each filesystem by the number of its device.
    fn open_filesystems(&self) -> anyhow::Result<BTreeMap<u64, Mount>> {
        let open = |path: &Path| -> anyhow::Result<_> {
            let file = Mount::open(path)?;
            file.require_module()?;
            file.require_writable()?;
            Ok((rustix::fs::fstat(&file)?.st_dev, file))
        };
        let named = |path: &PathBuf| open(path).with_context(|| shown(path));
        self.paths.iter().map(named).collect()
    }

    fn make_pass(
        &self,
        deduplicator: &mut Deduplicator,
        outcome: &mut Outcome,
    ) -> anyhow::Result<()> {
        let activity = ["Deduplicating", "Deduplicating, in a further pass"];
        let mut progress = Progress::new(activity[usize::from(outcome.passes > 0)])?;
        let mut left = outcome.file_bytes;
        for path in &self.paths {
            outcome.problems.extend(walk(path, true, |entry, file| {
                let Some(size) = regular_size(file)? else {
                    return Ok(());
                };
                let before = left;
                left = left.saturating_sub(size);
                let show = &mut |done| {
                    if !self.quiet {
                        progress.show(before.saturating_sub(done));
                    }
                };
                deduplicator.add(entry.path(), file, show).map_err(explain)
            })?);
        }
        progress.clear();
        outcome.passes += 1;
        Ok(())
    }

    fn print(&self, outcome: &Outcome) -> anyhow::Result<()> {
        if self.json {
            return super::print_json(outcome).map(drop);
        }
        let [size, before, after] = [
            outcome.file_bytes,
            outcome.used_bytes_before,
            outcome.used_bytes_after,
        ]
        .map(human);
        Ok(writeln!(
            std::io::stdout(),
            "Files compared: {}, with {size}. The space in use was {before}, and is now {after}.",
            outcome.files
        )?)
    }
}
