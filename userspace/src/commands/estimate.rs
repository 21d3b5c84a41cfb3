// SPDX-License-Identifier: GPL-2.0

//! `grainfs estimate`.

use super::chip_options::ChipOptions;
use super::policy::PolicyOption;
use crate::estimate::{disk_of, estimate, for_capacity, for_files, Load};
use crate::populate::{Clock, Source, Stamps, Totals};
use crate::size::{self, human};
use anyhow::bail;
use grainfs_engine::format::DataGeometry;
use serde_json::Value;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Work out the persistent memory that a directory tree or an archive needs, or a data device
#[derive(clap::Parser)]
#[command(
    after_help = "Examples:\n  grainfs estimate linux/\n  grainfs estimate --datadev-size 4G linux/\n  \
    grainfs estimate --datadev-size 8T --file-size 200K\n  \
    grainfs estimate --policy compress=zstd --datadev-size 128M --page-size 2K --erase-block-size 128K rootfs.tar.xz"
)]
pub struct Estimate {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// With a data device of this size: for the files, or without SOURCE, for when that is full
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    datadev_size: Option<u64>,
    /// The size of each file that it is then full of
    #[arg(long, value_name = "SIZE", value_parser = size::parse, default_value = "4M", conflicts_with = "sources")]
    file_size: u64,
    #[command(flatten)]
    chip: ChipOptions,
    #[command(flatten)]
    policy: PolicyOption,
    /// A directory, or a tar archive with its later volumes; - is the standard input
    #[arg(value_name = "SOURCE", required_unless_present = "datadev_size")]
    sources: Vec<PathBuf>,
}

/// A key in JSON, a heading, and a number of bytes.
type Row = (&'static str, &'static str, u64);

impl Estimate {
    pub fn subject(&self) -> &Path {
        self.sources
            .first()
            .map_or(Path::new("estimate"), PathBuf::as_path)
    }

    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let geometry = match self.chip.geometry(self.datadev_size)? {
            Some(chip) => Some(DataGeometry::Chip(chip)),
            None => self.datadev_size.map(disk_of).transpose()?,
        };
        let settings = self.policy.get()?;
        let stamps = Stamps {
            dedupe: self.policy.dedupes(),
            ..Clock::Real.into()
        };
        let source = &Source::open(&self.sources, true)?;
        let dictionary = self.policy.dictionary(source, stamps)?;
        let load = Load {
            source,
            settings,
            dictionary: dictionary.as_ref(),
            stamps,
        };
        let found = match geometry {
            Some(geometry) if self.sources.is_empty() => {
                for_capacity(geometry, self.file_size, settings.policy)?
            }
            Some(geometry) => for_files(load, geometry)?,
            None => {
                let found = estimate(load)?;
                let rows = [
                    ("used_bytes", "Used on grainfs:", found.used_bytes()?),
                    ("device_bytes", "Device size:", found.device_bytes(0)?),
                    (
                        "bytes_with_4k_blocks",
                        "With 4 KiB blocks:",
                        found.totals.block_bytes,
                    ),
                ];
                return self.print(&found.totals, &rows);
            }
        };
        let rows = [
            ("data_device_bytes", "On the data device:", found.data_bytes),
            ("metadata_bytes", "Metadata:", found.metadata_bytes),
            ("tiny_file_bytes", "Tiny files:", found.totals.tiny_bytes),
            ("device_bytes", "Persistent memory:", found.device_bytes()?),
        ];
        self.print(&found.totals, &rows)
    }

    fn print(&self, totals: &Totals, rows: &[Row]) -> anyhow::Result<ExitCode> {
        for problem in &totals.problems {
            eprintln!("{problem}");
        }
        if !totals.problems.is_empty() {
            bail!("files that could not be read: {}", totals.problems.len());
        }
        let rows = [("file_bytes", "Contents:", totals.file_bytes)]
            .into_iter()
            .chain(rows.iter().copied());
        if self.json {
            let values = rows.map(|(key, _, bytes)| (key, bytes));
            return super::print_json(
                &[("files", totals.files)]
                    .into_iter()
                    .chain(values)
                    .collect::<Value>(),
            );
        }
        let mut out = std::io::stdout().lock();
        writeln!(out, "{:20}{}", "Files:", totals.files)?;
        for (_, name, bytes) in rows {
            writeln!(out, "{name:20}{} ({bytes} bytes)", human(bytes))?;
        }
        Ok(ExitCode::SUCCESS)
    }
}
