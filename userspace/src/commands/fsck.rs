// SPDX-License-Identifier: GPL-2.0

//! `fsck.grainfs`.

use super::fsck_progress::{Bar, Listener};
use crate::check::{check_with_progress, Kinds, Report, Unfinished};
use crate::data_image::DataImage;
use crate::host::{self, crc32c, Host, ImageFilesystem};
use crate::image::Image;
use crate::repair::{examine, relabel, Doubt, Missing, Repair};
use crate::signature;
use crate::size::human;
use crate::text::shown;
use anyhow::{anyhow, bail, ensure};
use grainfs_engine::format::{Epoch, Superblock};
use grainfs_engine::journal::{recover_for_repair, Device};
use grainfs_engine::{Error, Refusal};
use std::cell::RefCell;
use std::collections::HashSet;
use std::fmt::Display;
use std::io::Write;
use std::os::fd::RawFd;
use std::path::PathBuf;
use std::process::ExitCode;

// The exit codes of fsck(8).
const CLEAN: u8 = 0;
const REPAIRED: u8 = 1;
const ERRORS_LEFT: u8 = 4;
pub const OPERATIONAL_ERROR: u8 = 8;
pub const USAGE_ERROR: u8 = 16;

/// Check a grainfs filesystem, or repair it
#[derive(clap::Parser)]
#[command(
    args_override_self = true,
    after_help = "A repair names each file that has lost something, and is safe to interrupt. All metadata\n\
        is on DEVICE, so --datadev is needed only to check and to mend the data device's label.\n\n\
        Exit status: 0 clean, 1 repaired, 4 errors left, 8 could not check or repair, 16 wrong usage.\n\n\
        Examples:\n  fsck.grainfs -n /dev/pmem0\n  fsck.grainfs -y --datadev /dev/vdb /dev/pmem0\n  \
        fsck.grainfs -y --datadev /dev/vdc --adopt --replacement /dev/pmem0"
)]
pub struct Fsck {
    /// Change nothing (the default)
    #[arg(short, long = "no", aliases = ["readonly", "dry-run"], conflicts_with_all = ["preen", "yes"])]
    no_changes: bool,
    /// Repair it, as at boot, and list only the losses
    #[arg(short, long, visible_short_alias = 'a', alias = "auto")]
    preen: bool,
    /// Repair it, and list every problem too
    #[arg(short, long, alias = "repair")]
    yes: bool,
    /// Check all of it, even if it seems clean (the default)
    #[arg(short, long)]
    force: bool,
    /// List every problem, also with -p, and say what the filesystem holds
    #[arg(short, long)]
    verbose: bool,
    /// Show the progress of the check: as a bar, or with a descriptor other than 0, as lines
    /// written to it
    #[arg(short = 'C', value_name = "FD", allow_negative_numbers = true)]
    progress: Option<RawFd>,
    /// Print one JSON object at the end, in place of the lines
    #[arg(long)]
    json: bool,
    #[arg(skip)]
    findings: RefCell<Findings>,
    #[command(flatten)]
    data: super::DataOption,
    /// With a repair: take DEV though its label is lost or out of date, or it is an incomplete
    /// copy. What it lacks is recorded as lost
    #[arg(long, requires = "datadev")]
    adopt: bool,
    /// With --adopt: DEV is a replacement, so all that was on the old device is lost, even if DEV
    /// is not blank
    #[arg(long, requires = "adopt")]
    replacement: bool,
    /// A block device or an image file
    pub device: PathBuf,
}

/// What a run has found, for `--json`.
#[derive(Default, serde::Serialize)]
struct Findings {
    /// The problems of the filesystem as it was at the start.
    problems: Vec<String>,
    /// The problems that the last check has found.
    problems_left: Vec<String>,
    /// What a repair has cost, with one line for each file.
    losses: Vec<String>,
    /// All lines that would have been printed.
    messages: Vec<String>,
    /// The number of files and the bytes in use, if the filesystem is clean.
    inodes: Option<u64>,
    used_bytes: Option<u64>,
    total_bytes: Option<u64>,
}

impl Findings {
    fn note_check(&mut self, problems: &[impl Display]) {
        self.problems_left = problems.iter().map(ToString::to_string).collect();
        if self.problems.is_empty() {
            self.problems.clone_from(&self.problems_left);
        }
    }
}

/// Adds the remedy to an error of a repair.
fn explain(error: Error) -> anyhow::Error {
    match error {
        Error::NoSpace => anyhow!(
            "there is no room for the repaired trees; \"grainfs extract\" can copy the files out"
        ),
        Error::Io => {
            anyhow!("{error}; clear its bad sectors or copy it to a sound device, and repair that")
        }
        _ => error.into(),
    }
}

impl Fsck {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let outcome = self.check_and_repair();
        if self.json {
            let code = *outcome.as_ref().unwrap_or(&OPERATIONAL_ERROR);
            let mut object = serde_json::to_value(self.findings.take())?;
            object["device"] = self.device.to_string_lossy().into();
            object["exit_code"] = code.into();
            object["clean"] = matches!(code, CLEAN | REPAIRED).into();
            object["repaired"] = (code == REPAIRED).into();
            object["error"] = outcome
                .as_ref()
                .err()
                .map(|error| format!("{error:#}"))
                .into();
            super::print_json(&object)?;
        }
        outcome.map(ExitCode::from)
    }

    /// Returns the exit code.
    fn check_and_repair(&self) -> anyhow::Result<u8> {
        let listener = Listener::new(self.progress)?;
        if !self.preen && !self.yes {
            ensure!(!self.adopt, "--adopt needs -p or -y");
            let is_clean = self.check(
                Image::for_reading(&self.device)?,
                self.data.open(false)?,
                &listener,
            )?;
            return Ok(if is_clean { CLEAN } else { ERRORS_LEFT });
        }
        let (image, disk) = (Image::for_writing(&self.device)?, self.data.open(true)?);
        if Superblock::find(&image, crc32c).is_ok_and(|(_, block)| block == Superblock::SPARE) {
            // The mkfs of another filesystem can have overwritten all but the spare superblock.
            if let Some(other) = signature::probe(&image)? {
                bail!("it holds {other} now, and only a trace of grainfs");
            }
        }
        Superblock::settle_spare(&image.durable()?, crc32c)?;
        let durable_disk = || disk.as_ref().map(DataImage::durable).transpose();
        let check = || self.check(image.durable()?, durable_disk()?, &listener);
        if !self.adopt && check()? {
            return Ok(CLEAN);
        }
        let superblock = match Superblock::find(&image, crc32c) {
            Err(error) if self.adopt => return Err(error.into()),
            Err(_) => return Ok(ERRORS_LEFT),
            Ok((superblock, _)) => superblock,
        };
        match durable_disk()?.map(|disk| disk.for_filesystem(&superblock)) {
            Some(disk) => self.repair_pair(&image, &disk, superblock)?,
            None => self.repair(&image, superblock, &Missing::Nothing)?,
        }
        self.say("repaired; checking again")?;
        Ok(if check()? { REPAIRED } else { ERRORS_LEFT })
    }

    /// Prints `line` about the device. During a repair a failure to print is ignored, so that a
    /// closed output does not stop the repair.
    fn say(&self, line: impl Display) -> std::io::Result<()> {
        if self.json {
            self.findings.borrow_mut().messages.push(line.to_string());
            return Ok(());
        }
        let said = writeln!(std::io::stdout(), "{}: {line}", shown(&self.device));
        if self.preen || self.yes {
            Ok(())
        } else {
            said
        }
    }

    /// Checks the filesystem on `image`, prints the findings, and returns whether it is clean.
    fn check(
        &self,
        image: Image,
        disk: Option<DataImage>,
        listener: &Listener,
    ) -> anyhow::Result<bool> {
        let opened = Superblock::find(&image, crc32c).and_then(|(superblock, _)| {
            super::open_for_reading(image.with_cache(), disk, superblock)
        });
        let filesystem: ImageFilesystem = match opened {
            Err(error @ (Error::Corrupt(_) | Error::Refused(Refusal::Truncated { .. }))) => {
                self.findings.borrow_mut().note_check(&[error]);
                return Ok(self.say(error).map(|()| false)?);
            }
            opened => opened.map_err(|error| self.data.blame(error))?,
        };
        let was_interrupted = filesystem.store().journal().was_interrupted();
        if was_interrupted {
            self.say("a crash interrupted an operation; checking as the next mount will leave it")?;
        }
        let report = check_with_progress(&filesystem, &listener.follow(&self.device)?);
        self.findings.borrow_mut().note_check(&report.problems);
        if !report.problems.is_empty() {
            report
                .problems
                .iter()
                .filter(|_| !self.preen || self.yes || self.verbose)
                .try_for_each(|problem| self.say(problem))?;
            if self.data.datadev.is_none()
                && Epoch::load(filesystem.store().device()).is_err()
                && filesystem.superblock().disk().is_some()
            {
                self.say("repairing the epoch needs --datadev")?;
            }
            self.say(format_args!("problems found: {}", report.problems.len()))?;
            return Ok(false);
        }
        let image = filesystem.store().device().medium();
        if was_interrupted && image.is_open_for_writing() {
            let superblock = filesystem.superblock().clone();
            recover_for_repair(&Device::<Host<Image>>::new(image.durable()?, superblock)?)?;
        }
        self.describe(&report)?;
        let space = filesystem.space()?;
        let mut findings = self.findings.take();
        findings.inodes = Some(report.inodes);
        findings.used_bytes = Some(space.total - space.free);
        findings.total_bytes = Some(space.total);
        self.findings.replace(findings);
        let (used, total) = (human(space.total - space.free), human(space.total));
        let remote = filesystem.data_space().map_or(String::new(), |space| {
            format!(
                ", and {} of {} on the data device",
                human(space.total - space.free),
                human(space.total)
            )
        });
        self.say(format_args!(
            "clean, {} inodes, {used} of {total} used{remote}",
            report.inodes
        ))?;
        Ok(true)
    }

    /// Says what the next mount has left to do, and with `-v`, what the filesystem holds.
    fn describe(&self, report: &Report) -> std::io::Result<()> {
        let Unfinished {
            deletions,
            policies,
            others,
        } = report.unfinished;
        for (count, what) in [
            (deletions, "orphans for the next mount to finish"),
            (
                policies,
                "files with a pending policy, which the next mount will apply",
            ),
            (
                report.files_with_lost_contents,
                "files with lost contents, which \"grainfs scrub\" names",
            ),
            (
                others,
                "files with a truncation or other change for the next mount to finish",
            ),
        ] {
            if count > 0 {
                self.say(format_args!("{what}: {count}"))?;
            }
        }
        if self.verbose {
            let Kinds {
                regular,
                directories,
                symlinks,
                special,
                dictionaries,
                holders,
            } = report.kinds;
            self.say(format_args!(
                "regular files: {regular}, with {}",
                human(report.file_bytes)
            ))?;
            self.say(format_args!("directories: {directories}"))?;
            self.say(format_args!("symlinks: {symlinks}"))?;
            self.say(format_args!("devices, pipes and sockets: {special}"))?;
            if dictionaries > 0 {
                self.say(format_args!("dictionaries: {dictionaries}"))?;
            }
            if holders > 0 {
                self.say(format_args!("holders of shared contents: {holders}"))?;
            }
        }
        Ok(())
    }

    /// Repairs the filesystem on `image`, and the labels of its data device `disk`.
    fn repair_pair(
        &self,
        image: &Image,
        disk: &DataImage,
        superblock: Superblock,
    ) -> anyhow::Result<()> {
        let device = Device::<Host<Image>>::new(image.durable()?, superblock.clone())?;
        // The mkfs of another filesystem can have overwritten the data device, and left its second
        // label or no label.
        if let Some(other) = self
            .adopt
            .then(|| signature::probe_data(disk))
            .transpose()?
            .flatten()
        {
            let name = self.data.datadev.as_deref().map(shown).unwrap_or_default();
            bail!(
                "the data device holds {other} now; if that can go, run wipefs -a on {name} first"
            );
        }
        let doubt = examine(&device, disk, self.adopt).map_err(|error| self.data.blame(error))?;
        let missing = match (doubt, self.replacement) {
            (None, false) if self.adopt => {
                self.find_missing(image, disk, &superblock, Doubt::Unconfirmed)?
            }
            (None, false) => Missing::Nothing,
            (None, true) => {
                bail!("that is its own data device, in good order; leave out --replacement")
            }
            (Some(_), true) => Missing::Everything,
            (Some(doubt), false) => self.find_missing(image, disk, &superblock, doubt)?,
        };
        self.repair(image, superblock, &missing)?;
        // The labels come last, so that after an interruption the device is still in doubt.
        relabel(&device, disk, self.adopt).map_err(|error| self.data.blame(error))
    }

    /// Looks for what the adopted `disk` lacks, and warns of what has to be taken on trust.
    fn find_missing(
        &self,
        image: &Image,
        disk: &DataImage,
        superblock: &Superblock,
        doubt: Doubt,
    ) -> anyhow::Result<Missing> {
        let bar = Bar::new()?;
        let progress = |stage, done, all| bar.show(stage, done, all);
        let trial = Repair::<Host<Image>>::plan(
            image.durable()?.with_cache(),
            superblock.clone(),
            host::now(),
            &progress,
        )
        .map_err(explain)?;
        let missing = Missing::find(disk, doubt, trial.moved_extents(), &progress);
        drop(bar);
        let trusted = trial
            .moved_extents()
            .iter()
            .filter(|(remote, _)| missing.blocks_of(*remote) != (0..remote.count));
        let files: HashSet<_> = trusted.map(|&(_, owner)| owner).collect();
        if !files.is_empty() {
            self.say(format_args!(
                "files whose contents on the data device are taken as they are: {}; \
                 \"grainfs scrub\" can check those that have checksums",
                files.len()
            ))?;
        }
        Ok(missing)
    }

    fn repair(
        &self,
        image: &Image,
        superblock: Superblock,
        missing: &Missing,
    ) -> anyhow::Result<()> {
        let bar = Bar::new()?;
        let progress = |stage, done, all| bar.show(stage, done, all);
        let (medium, now) = (image.durable()?.with_cache(), host::now());
        let repair =
            Repair::<Host<Image>>::plan_without(missing, medium, superblock, now, &progress)
                .map_err(explain)?;
        self.findings.borrow_mut().losses = repair.losses().map(|it| it.to_string()).collect();
        // The losses are printed before anything is written, because after an interruption a second
        // run could no longer find them.
        bar.0
            .suspend(|| repair.losses().try_for_each(|loss| self.say(loss)))?;
        repair.apply(&progress).map_err(explain)
    }
}
