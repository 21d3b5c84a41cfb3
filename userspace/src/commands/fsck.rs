// SPDX-License-Identifier: GPL-2.0

//! `fsck.grainfs`.

use crate::check::check;
use crate::host::crc32c;
use crate::image::{Image, ImageFilesystem};
use crate::size::human;
use crate::text::shown;
use grainfs_engine::format::Superblock;
use grainfs_engine::{Error, Filesystem, Refusal};
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

// The exit codes of fsck(8).
const ERRORS_LEFT: u8 = 4;
pub const OPERATIONAL_ERROR: u8 = 8;
pub const USAGE_ERROR: u8 = 16;

/// Check a grainfs filesystem
#[derive(clap::Parser)]
#[command(after_help = "Exit status: 0 clean, 4 errors found, 8 could not check, 16 wrong usage.")]
pub struct Fsck {
    /// Change nothing (the default)
    #[arg(short)]
    no_changes: bool,
    /// Check all of it, even if it seems clean (the default)
    #[arg(short)]
    force: bool,
    /// A block device or an image file
    pub device: PathBuf,
}

/// Opens `image` with its superblock, or if that is damaged, with the spare.
fn open(image: Image) -> Result<ImageFilesystem, Error> {
    let superblock = match Superblock::load(&image, Superblock::PRIMARY, crc32c) {
        Err(error @ (Error::Corrupt(_) | Error::Refused(Refusal::NotGrainfs))) => {
            Superblock::load(&image, Superblock::SPARE, crc32c).map_err(|_| error)?
        }
        loaded => loaded?,
    };
    Filesystem::open_with(image, superblock, false)
}

impl Fsck {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let (device, mut out) = (shown(&self.device), std::io::stdout().lock());
        let filesystem = match open(Image::for_reading(&self.device)?) {
            Err(error @ (Error::Corrupt(_) | Error::Refused(Refusal::Truncated { .. }))) => {
                writeln!(out, "{device}: {error}")?;
                return Ok(ERRORS_LEFT.into());
            }
            opened => opened?,
        };
        if filesystem.store().device().medium().needs_recovery() {
            writeln!(out, "{device}: a crash interrupted an operation; checking as the next mount will leave it")?;
        }
        let report = check(&filesystem);
        for problem in &report.problems {
            writeln!(out, "{device}: {problem}")?;
        }
        if !report.problems.is_empty() {
            writeln!(out, "{device}: problems found: {}", report.problems.len())?;
            return Ok(ERRORS_LEFT.into());
        }
        if report.orphans > 0 {
            writeln!(out, "{device}: orphans for the next mount to finish: {}", report.orphans)?;
        }
        let space = filesystem.space()?;
        let (used, total) = (human(space.total - space.free), human(space.total));
        writeln!(out, "{device}: clean, {} inodes, {used} of {total} used", report.inodes)?;
        Ok(ExitCode::SUCCESS)
    }
}
