// SPDX-License-Identifier: GPL-2.0

//! The command lines.

mod compact;
mod estimate;
mod extract;
mod fsck;
mod info;
mod map;
mod mkfs;
mod move_files;
mod policy;
mod scrub;
mod target;
mod usage;
mod walk;

use crate::data_image::DataImage;
use crate::host::crc32c;
use crate::image::{Image, ImageFilesystem};
use crate::text::shown;
use anyhow::anyhow;
use clap::{CommandFactory, FromArgMatches, Parser};
use grainfs_engine::format::Superblock;
use grainfs_engine::{Corruption, Error, Filesystem, Refusal, Structure};
use std::ffi::OsStr;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Make, check and examine grainfs filesystems, on devices or in image files
#[derive(Parser)]
#[command(name = "grainfs", version)]
enum Command {
    Mkfs(mkfs::Mkfs),
    Fsck(fsck::Fsck),
    Info(info::Info),
    Extract(extract::Extract),
    Usage(usage::Usage),
    Map(map::Map),
    Estimate(estimate::Estimate),
    Compact(compact::Compact),
    Move(move_files::Move),
    #[command(subcommand)]
    Policy(policy::PolicyCommand),
    Scrub(scrub::Scrub),
}

/// Runs the command that the program's name and arguments give.
pub fn main() -> ExitCode {
    let program = std::env::args_os().next().unwrap_or_default();
    let (name, parsed) = match Path::new(&program).file_name().and_then(OsStr::to_str) {
        Some("mkfs.grainfs") => ("mkfs.grainfs", parse("mkfs.grainfs").map(Command::Mkfs)),
        Some("fsck.grainfs") => ("fsck.grainfs", parse("fsck.grainfs").map(Command::Fsck)),
        _ => ("grainfs", parse("grainfs")),
    };
    let is_fsck = name == "fsck.grainfs"
        || (name == "grainfs" && std::env::args_os().nth(1).is_some_and(|word| word == "fsck"));
    let command = match parsed {
        Ok(command) => command,
        Err(usage) if is_fsck && usage.use_stderr() => {
            let _ = usage.print();
            return fsck::USAGE_ERROR.into();
        }
        Err(usage) => usage.exit(),
    };
    let (device, outcome) = match &command {
        Command::Mkfs(command) => (command.device.as_path(), command.run()),
        Command::Fsck(command) => (command.device.as_path(), command.run()),
        Command::Info(command) => (command.device.as_path(), command.run()),
        Command::Extract(command) => (command.device.as_path(), command.run()),
        Command::Usage(command) => (command.target.as_path(), command.run()),
        Command::Map(command) => (command.target.as_path(), command.run()),
        Command::Estimate(command) => (command.subject(), command.run()),
        Command::Compact(command) => (command.target.as_path(), command.run()),
        Command::Move(command) => (command.subject(), command.run()),
        Command::Policy(command) => (command.subject(), command.run()),
        Command::Scrub(command) => (command.path.as_path(), command.run()),
    };
    outcome.unwrap_or_else(|error| {
        if error
            .downcast_ref::<io::Error>()
            .is_none_or(|error| error.kind() != ErrorKind::BrokenPipe)
        {
            eprintln!("{name}: {}: {error:#}", shown(device));
        }
        if is_fsck {
            fsck::OPERATIONAL_ERROR.into()
        } else {
            ExitCode::FAILURE
        }
    })
}

fn parse<T: CommandFactory + FromArgMatches>(name: &'static str) -> Result<T, clap::Error> {
    let command = T::command().name(name).bin_name(name).version(env!("CARGO_PKG_VERSION"));
    T::from_arg_matches(&command.try_get_matches()?)
}

fn print_json(value: &impl serde::Serialize) -> anyhow::Result<ExitCode> {
    writeln!(io::stdout(), "{}", serde_json::to_string_pretty(value)?)?;
    Ok(ExitCode::SUCCESS)
}

/// The option that names a data device.
#[derive(clap::Args, Default)]
struct DataOption {
    /// Its data device, if it has one: a block device, a chip, or an image file of either
    #[arg(long, value_name = "DEV")]
    datadev: Option<PathBuf>,
}

impl DataOption {
    fn open(&self, writing: bool) -> anyhow::Result<Option<DataImage>> {
        self.datadev.as_deref().map(|path| DataImage::open(path, writing)).transpose()
    }

    /// Adds the name of the data device to an `error` that is about it.
    fn blame(&self, error: Error) -> anyhow::Error {
        match (error, &self.datadev) {
            (Error::Refused(Refusal::DataDevice(_)) | Error::DataIo, Some(path)) => {
                anyhow::Error::from(error).context(shown(path))
            }
            _ => error.into(),
        }
    }
}

fn open_for_reading(
    image: Image,
    data: Option<DataImage>,
    superblock: Superblock,
) -> Result<ImageFilesystem, Error> {
    let data = data.map(|data| data.for_filesystem(&superblock));
    Filesystem::open_with(image, data, superblock, false)
}

/// Opens the filesystem on `device` without ever writing to it. Its metadata needs no data device.
fn examine(device: &Path, data: &DataOption) -> anyhow::Result<ImageFilesystem> {
    let (image, disk) = (Image::for_reading(device)?, data.open(false)?);
    let opened = Superblock::load(&image, Superblock::PRIMARY, crc32c)
        .and_then(|superblock| open_for_reading(image, disk, superblock));
    opened.map_err(|error| match error {
        Error::Corrupt(Corruption { structure: Structure::Superblock, .. }) => {
            anyhow!("{error}; fsck.grainfs -y can restore it from the spare")
        }
        _ => data.blame(error),
    })
}
