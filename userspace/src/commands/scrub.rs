// SPDX-License-Identifier: GPL-2.0

//! `grainfs scrub`.

use super::target::explain;
use super::walk::walk;
use crate::mount::Mount;
use crate::size::human;
use crate::text::shown;
use anyhow::{bail, Context};
use grainfs_engine::InodeNo;
use indicatif::{ProgressBar, ProgressStyle};
use rustix::io::Errno;
use serde::Serialize;
use std::collections::HashSet;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use walkdir::DirEntryExt;

const PENDING: &str = "its policy is pending; that needs free space, and no writable mapping";

/// Read all files from the devices, check those that have checksums, and heal those with parity
#[derive(clap::Parser)]
#[command(
    after_help = "It is safe to interrupt, and fails if any damage is left or the data device does not answer. A file\n\
        without checksums can only be shown to be readable. If root scrubs a whole writable \
        mount,\n\
        \"grainfs status\" shows the time and the outcome from then on.\n\nExamples:\n  \
        grainfs scrub /mnt\n  \
        systemctl enable --now grainfs-scrub@$(systemd-escape --path /mnt).timer"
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
    /// The number of files with contents that have no checksum, either because their policy asks
    /// for none or because the checksum is temporarily missing.
    files_without_checksum: u64,
    bytes_without_checksum: u64,
    /// The files that have been repaired, by this scrub or since the last one.
    healed: Vec<String>,
    /// The files with damage that could not be repaired, but whose contents can still be read.
    weak: Vec<String>,
    /// The files whose contents have yet to be stored as their policy asks.
    pending: Vec<String>,
    /// The files with contents that cannot be read.
    damaged: Vec<Finding>,
    /// The files whose policy asks for checksums, and that have chunks which currently lack one.
    unchecked: Vec<Finding>,
    problems: Vec<String>,
    /// Whether the filesystem has recorded this as its last scrub.
    recorded: bool,
}

impl Findings {
    /// The number of files that are left damaged, or could not be checked.
    fn files_in_doubt(&self) -> usize {
        let damaged = self.damaged.iter().map(|finding| &finding.path);
        let paths: HashSet<_> = damaged.chain(&self.weak).collect();
        paths.len() + self.problems.len()
    }
}

#[derive(Serialize)]
struct Finding {
    path: String,
    bytes: u64,
}

impl Scrub {
    /// Records what has been `found`, if the scrub has covered a whole filesystem and may change
    /// it. Returns whether it has.
    fn record(&self, found: &Findings) -> anyhow::Result<bool> {
        let top = Mount::open(&self.path)?;
        if rustix::fs::fstat(&top)?.st_ino != InodeNo::ROOT.0 {
            return Ok(false);
        }
        match top.record_scrub(found.files_in_doubt() as u64) {
            Ok(()) => Ok(true),
            Err(Errno::PERM | Errno::ROFS | Errno::NOTTY) => Ok(false),
            Err(error) => Err(explain(error)).context("cannot record the scrub"),
        }
    }

    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let style = ProgressStyle::with_template("{spinner} {binary_bytes} checked, {msg} files")?;
        let bar = ProgressBar::new_spinner().with_style(style);
        let (mut found, mut seen, mut lines) = (Findings::default(), HashSet::new(), Vec::new());
        let mut dictionaries = HashSet::new();
        found.problems = walk(&self.path, true, |entry, file| {
            if !seen.insert(entry.ino()) {
                return Ok(());
            }
            // Thousands of files can have one dictionary, which is checked with the first of them.
            let mut scrub = match grainfs::settings(file)?.dictionary {
                Some(number) if !dictionaries.insert(number) => {
                    grainfs::Scrub::without_dictionary()
                }
                _ => grainfs::Scrub::default(),
            };
            let before = bar.position();
            let mut more = true;
            while more {
                more = grainfs::scrub(file, &mut scrub)?;
                bar.set_position(before + scrub.sound + scrub.unchecked + scrub.damaged);
            }
            let is_directory = entry.path().is_dir();
            if is_directory && scrub.damaged > 0 {
                bail!(
                    "the data device does not answer, or has lost its labels; see the kernel's log"
                );
            }
            found.files += u64::from(!is_directory);
            found.files_without_checksum += u64::from(scrub.unchecked > 0);
            found.bytes_without_checksum += scrub.unchecked;
            // Only where the policy asks for checksums is their absence worth a line of its own.
            let state = grainfs::policy(file)?;
            let lapsed = if state.policy.wants_chunks() {
                scrub.unchecked
            } else {
                0
            };
            let weakness = match state.pending {
                true => "readable, and not all of it has sound parity",
                false => "damaged, and still readable",
            };
            found.sound_bytes += scrub.sound;
            bar.set_message(found.files.to_string());
            let path = || entry.path().to_string_lossy().into_owned();
            for (count, list, verdict) in [
                (scrub.healed, &mut found.healed, "healed"),
                (scrub.weak, &mut found.weak, weakness),
                (state.pending.into(), &mut found.pending, PENDING),
            ] {
                if count > 0 {
                    list.push(path());
                    lines.push(format!("{}: {verdict}", shown(entry.path())));
                }
            }
            for (bytes, list, verdict) in [
                (scrub.damaged, &mut found.damaged, "damaged"),
                (lapsed, &mut found.unchecked, "without a checksum just now"),
            ] {
                if bytes > 0 {
                    list.push(Finding {
                        path: path(),
                        bytes,
                    });
                    lines.push(format!(
                        "{}: {} {verdict}",
                        shown(entry.path()),
                        human(bytes)
                    ));
                }
            }
            Ok(())
        })?;
        bar.finish_and_clear();
        match self.record(&found) {
            Ok(recorded) => found.recorded = recorded,
            Err(error) => found.problems.push(format!("{error:#}")),
        }
        if self.json {
            super::print_json(&found)?;
        } else {
            lines.push(format!(
                "{} files, with {} that match their checksums",
                found.files,
                human(found.sound_bytes)
            ));
            if found.files_without_checksum > 0 {
                lines.push(format!(
                    "{} files have no checksum for {}, which could be read but not checked",
                    found.files_without_checksum,
                    human(found.bytes_without_checksum)
                ));
            }
            writeln!(std::io::stdout(), "{}", lines.join("\n"))?;
        }
        found
            .problems
            .iter()
            .for_each(|problem| eprintln!("{problem}"));
        match (found.damaged.len(), found.problems.len()) {
            (0, 0) if found.weak.is_empty() => Ok(ExitCode::SUCCESS),
            (0, 0) => bail!(
                "files that could not be healed: {}; that needs a writable mount, free space and no bad sector",
                found.weak.len()
            ),
            (0, failed) => bail!("files or devices that could not be checked: {failed}"),
            (damaged, _) => {
                bail!("damaged files: {damaged}; unless the kernel's log shows a data device that can be brought back, write their contents again from a backup")
            }
        }
    }
}
