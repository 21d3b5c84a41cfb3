// SPDX-License-Identifier: GPL-2.0

//! `fsck.grainfs`.

use crate::check::check;
use crate::data_image::DataImage;
use crate::host::crc32c;
use crate::host::{self, Host};
use crate::image::{Image, ImageFilesystem};
use crate::repair::{relabel, Repair};
use crate::signature;
use crate::size::human;
use crate::text::shown;
use anyhow::{anyhow, bail, ensure};
use grainfs_engine::format::{Epoch, Superblock};
use grainfs_engine::journal::Device;
use grainfs_engine::{Error, Refusal};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use std::fmt::Display;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

// The exit codes of fsck(8).
const REPAIRED: u8 = 1;
const ERRORS_LEFT: u8 = 4;
pub const OPERATIONAL_ERROR: u8 = 8;
pub const USAGE_ERROR: u8 = 16;

/// Check a grainfs filesystem, or repair it
#[derive(clap::Parser)]
#[command(
    group(clap::ArgGroup::new("mode").args(["no_changes", "preen", "yes"])),
    after_help = "A repair names each file that has lost something, and is safe to interrupt. All metadata\n\
        is on DEVICE, so --datadev is needed only to check and to mend the data device's label.\n\n\
        Exit status: 0 clean, 1 repaired, 4 errors left, 8 could not check or repair, 16 wrong usage.\n\n\
        Examples:\n  fsck.grainfs -n /dev/pmem0\n  fsck.grainfs -y --datadev /dev/vdb /dev/pmem0"
)]
pub struct Fsck {
    /// Change nothing (the default)
    #[arg(short)]
    no_changes: bool,
    /// Repair it, as at boot, and list only the losses
    #[arg(short, short_alias = 'a')]
    preen: bool,
    /// Repair it, and list every problem too
    #[arg(short)]
    yes: bool,
    /// Check all of it, even if it seems clean (the default)
    #[arg(short)]
    force: bool,
    #[command(flatten)]
    data: super::DataOption,
    /// With a repair: take DEV as it is, though its label is lost or out of date
    #[arg(long, requires = "datadev")]
    adopt: bool,
    /// A block device or an image file
    pub device: PathBuf,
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
        if !self.preen && !self.yes {
            ensure!(!self.adopt, "--adopt needs -p or -y");
            let is_clean = self.check(Image::for_reading(&self.device)?, self.data.open(false)?)?;
            return Ok(if is_clean { ExitCode::SUCCESS } else { ERRORS_LEFT.into() });
        }
        let (image, disk) = (Image::for_writing(&self.device)?, self.data.open(true)?);
        if Superblock::find(&image, crc32c).is_ok_and(|(_, block)| block == Superblock::SPARE) {
            // Another mkfs can have left the spare behind.
            if let Some(other) = signature::probe(&image)? {
                bail!("it holds {other} now, and only a trace of grainfs");
            }
        }
        crate::grow::settle(&image.durable()?)?;
        let durable_disk = || disk.as_ref().map(DataImage::durable).transpose();
        let check = || self.check(image.durable()?, durable_disk()?);
        if !self.adopt && check()? {
            return Ok(ExitCode::SUCCESS);
        }
        let superblock = match Superblock::find(&image, crc32c) {
            Err(error) if self.adopt => return Err(error.into()),
            Err(_) => return Ok(ERRORS_LEFT.into()),
            Ok((superblock, _)) => superblock,
        };
        if let Some(disk) = durable_disk()?.map(|disk| disk.for_filesystem(&superblock)) {
            let device = Device::<Host<Image>>::new(image.durable()?, superblock.clone())?;
            // Another mkfs can have left the second label behind, or none.
            if let Some(other) =
                self.adopt.then(|| signature::probe_data(&disk)).transpose()?.flatten()
            {
                bail!("the data device holds {other} now");
            }
            relabel(&device, &disk, self.adopt).map_err(|error| self.data.blame(error))?;
        }
        self.repair(image.durable()?, superblock)?;
        self.say("repaired; checking again")?;
        Ok(if check()? { REPAIRED } else { ERRORS_LEFT }.into())
    }

    /// A repair goes on if nobody listens.
    fn say(&self, line: impl Display) -> std::io::Result<()> {
        let said = writeln!(std::io::stdout(), "{}: {line}", shown(&self.device));
        if self.preen || self.yes {
            Ok(())
        } else {
            said
        }
    }

    /// Returns whether `image` is clean.
    fn check(&self, image: Image, disk: Option<DataImage>) -> anyhow::Result<bool> {
        let opened = Superblock::find(&image, crc32c)
            .and_then(|(superblock, _)| super::open_for_reading(image, disk, superblock));
        let filesystem: ImageFilesystem = match opened {
            Err(error @ (Error::Corrupt(_) | Error::Refused(Refusal::Truncated { .. }))) => {
                return Ok(self.say(error).map(|()| false)?);
            }
            opened => opened.map_err(|error| self.data.blame(error))?,
        };
        if filesystem.store().device().medium().needs_recovery() {
            self.say("a crash interrupted an operation; checking as the next mount will leave it")?;
        }
        let report = check(&filesystem);
        if !report.problems.is_empty() {
            report
                .problems
                .iter()
                .filter(|_| !self.preen)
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
        if report.orphans > 0 {
            self.say(format_args!("orphans for the next mount to finish: {}", report.orphans))?;
        }
        let space = filesystem.space()?;
        let (used, total) = (human(space.total - space.free), human(space.total));
        let far = filesystem.data_space().map_or(String::new(), |space| {
            format!(
                ", and {} of {} on the data device",
                human(space.total - space.free),
                human(space.total)
            )
        });
        self.say(format_args!("clean, {} inodes, {used} of {total} used{far}", report.inodes))?;
        Ok(true)
    }

    fn repair(&self, image: Image, superblock: Superblock) -> anyhow::Result<()> {
        let style = ProgressStyle::with_template("{msg:24} {wide_bar} {percent:>3}%")?;
        let bar = ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear);
        let progress = |stage: &'static str, done: usize, all: usize| {
            if done == 0 {
                bar.set_message(stage);
                bar.set_length(all as u64);
            }
            bar.set_position(done as u64);
        };
        let repair = Repair::<Host<Image>>::plan(image, superblock, host::now(), &progress)
            .map_err(explain)?;
        // Before anything is written, because a second run could no longer tell.
        bar.suspend(|| repair.losses().try_for_each(|loss| self.say(loss)))?;
        repair.apply(&progress).map_err(explain)
    }
}
