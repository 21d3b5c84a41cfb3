// SPDX-License-Identifier: GPL-2.0

//! `grainfs train`.

use super::progress::Progress;
use super::walk::walk;
use crate::mount::Mount;
use crate::size::human;
use crate::train::mounted::Survey;
use crate::train::Dictionary;
use anyhow::{anyhow, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use rustix::fs::{FileType, Mode};
use rustix::io::Errno;
use serde::Serialize;
use std::collections::HashSet;
use std::io::Write;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::process::ExitCode;

const WRITE_BY_OTHERS: Mode = Mode::WGRP.union(Mode::WOTH);

/// Train a dictionary on the files below a directory, and compress them with it
#[derive(clap::Parser)]
#[command(
    after_help = "The files get the policy compress=zstd, and keep their level and their other settings. New\n\
        files below PATH use the dictionary too. It is safe to interrupt, and to run again.\n\n\
        The dictionary is trained on the files that every user may read. If most are private, it is\n\
        trained on those that the owner of PATH may read, and serves only that user's files.\n\n\
        Examples:\n  grainfs train /mnt/docs\n  grainfs policy set -R /mnt/src compress=zstd:9 && grainfs train /mnt/src"
)]
pub struct Train {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Show no progress
    #[arg(short, long)]
    quiet: bool,
    /// A directory on a mounted grainfs
    pub path: PathBuf,
}

/// What the command has done.
#[derive(Default, Serialize)]
struct Outcome {
    /// The number of the new dictionary.
    dictionary: u64,
    dictionary_bytes: usize,
    /// The only user whose files can use it, or `None` if all can.
    only_for_uid: Option<u32>,
    /// The files that it was trained on.
    samples: usize,
    /// The regular files that use it now.
    files: u64,
    /// The regular files that may not use it, because they are another user's.
    files_of_others: u64,
    /// The regular files that are compressed without it, because other users may write to them.
    files_writable_by_others: u64,
    /// The space that the filesystem has in use.
    used_bytes_before: u64,
    used_bytes_after: u64,
    problems: Vec<String>,
}

fn explain(error: std::io::Error) -> anyhow::Error {
    match Errno::from_io_error(&error) {
        Some(Errno::NOSPC | Errno::DQUOT) => {
            anyhow!(
                "no space to store it anew; it can still be read, so make room and run this again"
            )
        }
        _ => super::policy::explain(error),
    }
}

fn explain_adding(error: std::io::Error) -> anyhow::Error {
    match Errno::from_io_error(&error) {
        Some(Errno::NOSPC | Errno::DQUOT) => anyhow!("no space for the dictionary; no file has changed"),
        Some(Errno::NOTTY) => anyhow!(
            "this mount cannot store a dictionary; use the kernel module, or \"mkfs.grainfs --train\" for an image"
        ),
        _ => super::policy::explain(error),
    }
}

impl Train {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        ensure!(
            self.path.metadata()?.is_dir(),
            "it is not a directory; for an image, use \"mkfs.grainfs --train\""
        );
        let top = Mount::open(&self.path)?;
        let stat = rustix::fs::fstat(&top)?;
        // This also fails early for another filesystem.
        grainfs::settings(&top)?;
        let (dictionary, bytes) = self.train(&top)?;
        let mut outcome = Outcome {
            dictionary_bytes: dictionary.bytes.len(),
            only_for_uid: (!dictionary.is_public).then_some(stat.st_uid),
            samples: dictionary.samples,
            used_bytes_before: top.used_bytes()?,
            ..Outcome::default()
        };
        outcome.dictionary = grainfs::add_dictionary(&top, &dictionary.bytes, dictionary.is_public)
            .map_err(explain_adding)?;
        self.compress(&top, bytes, &mut outcome)?;
        outcome.used_bytes_after = top.used_bytes()?;
        self.print(&outcome)?;
        super::end_with_failed_files(outcome.problems.iter())
    }

    /// Returns the dictionary for the tree at `top`, and the total size of its files.
    fn train(&self, top: &Mount) -> anyhow::Result<(Dictionary, u64)> {
        let style = ProgressStyle::with_template("{spinner} {msg} {binary_bytes}")?;
        let bar = match self.quiet {
            true => ProgressBar::hidden(),
            false => ProgressBar::new_spinner().with_style(style),
        };
        bar.set_message("Reading");
        let survey = Survey::of(top.as_fd(), &|bytes| bar.set_position(bytes))?;
        bar.set_message("Training on");
        bar.enable_steady_tick(std::time::Duration::from_millis(200));
        let bytes = survey.bytes;
        let dictionary = survey.train();
        bar.finish_and_clear();
        Ok((dictionary?, bytes))
    }

    /// Gives the dictionary of `top` to each file of the tree, whose files have so many bytes
    /// `left`.
    fn compress(&self, top: &Mount, mut left: u64, outcome: &mut Outcome) -> anyhow::Result<()> {
        let (mut progress, mut linked) = (Progress::new("Compressing")?, HashSet::new());
        outcome.problems = walk(&self.path, true, |_, file| {
            let stat = rustix::fs::fstat(file)?;
            let is_regular = FileType::from_raw_mode(stat.st_mode).is_file();
            if is_regular && stat.st_nlink > 1 && !linked.insert(stat.st_ino) {
                return Ok(());
            }
            if !self.quiet {
                progress.show(left);
            }
            left = left.saturating_sub(u64::from(is_regular) * stat.st_size as u64);
            if outcome.only_for_uid.is_some_and(|uid| uid != stat.st_uid) {
                outcome.files_of_others += u64::from(is_regular);
                return Ok(());
            }
            grainfs::use_dictionary(file, top).map_err(explain)?;
            let may_others_write = Mode::from_raw_mode(stat.st_mode).intersects(WRITE_BY_OTHERS);
            match outcome.only_for_uid.is_some() && may_others_write {
                true => outcome.files_writable_by_others += u64::from(is_regular),
                false => outcome.files += u64::from(is_regular),
            }
            Ok(())
        })?;
        progress.clear();
        Ok(())
    }

    fn print(&self, outcome: &Outcome) -> anyhow::Result<()> {
        if self.json {
            return super::print_json(outcome).map(drop);
        }
        let audience = (outcome.only_for_uid)
            .map_or("every user".to_owned(), |uid| format!("user {uid} alone"));
        let [size, before, after] = [
            outcome.dictionary_bytes as u64,
            outcome.used_bytes_before,
            outcome.used_bytes_after,
        ]
        .map(human);
        let mut out = std::io::stdout().lock();
        writeln!(
            out,
            "Trained a dictionary of {size} on {} files, for {audience}.",
            outcome.samples
        )?;
        writeln!(
            out,
            "{} files use it. The filesystem had {before} in use, and now has {after}.",
            outcome.files
        )?;
        if outcome.files_of_others > 0 {
            writeln!(
                out,
                "{} files of other users stay as they were.",
                outcome.files_of_others
            )?;
        }
        if outcome.files_writable_by_others > 0 {
            writeln!(
                out,
                "{} files are compressed without it, because other users may write to them. To \
                 include them, run \"chmod -R go-w\" and train again.",
                outcome.files_writable_by_others
            )?;
        }
        Ok(())
    }
}
