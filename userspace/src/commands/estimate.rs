// SPDX-License-Identifier: GPL-2.0

//! `grainfs estimate`.

use crate::estimate::estimate;
use crate::size::human;
use anyhow::bail;
use serde_json::json;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

/// Work out the size of device that a directory tree needs
#[derive(clap::Parser)]
#[command(after_help = "Example:\n  grainfs estimate linux/")]
pub struct Estimate {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// The top of the tree
    #[arg(value_name = "DIR")]
    pub directory: PathBuf,
}

impl Estimate {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let found = estimate(&self.directory)?;
        let totals = &found.totals;
        for problem in &totals.problems {
            eprintln!("{problem}");
        }
        if !totals.problems.is_empty() {
            bail!("files that could not be read: {}", totals.problems.len());
        }
        if self.json {
            return super::print_json(&json!({
                "files": totals.files,
                "file_bytes": totals.file_bytes,
                "used_bytes": found.used_bytes,
                "device_bytes": found.device_bytes,
                "bytes_with_4k_blocks": totals.block_bytes,
            }));
        }
        let mut out = std::io::stdout().lock();
        writeln!(out, "{:20}{}", "Files:", totals.files)?;
        for (name, bytes) in [
            ("Contents:", totals.file_bytes),
            ("Used on grainfs:", found.used_bytes),
            ("Device size:", found.device_bytes),
            ("With 4 KiB blocks:", totals.block_bytes),
        ] {
            writeln!(out, "{name:20}{} ({bytes} bytes)", human(bytes))?;
        }
        Ok(ExitCode::SUCCESS)
    }
}
