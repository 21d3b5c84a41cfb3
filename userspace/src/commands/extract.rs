// SPDX-License-Identifier: GPL-2.0

//! `grainfs extract`.

use crate::extract::extract;
use anyhow::bail;
use std::path::PathBuf;
use std::process::ExitCode;

/// Copy all files out of a filesystem, without mounting it
#[derive(clap::Parser)]
#[command(
    after_help = "Examples:\n  grainfs extract linux.img linux/\n  grainfs extract --datadev /dev/vdb /dev/pmem0 rescued/"
)]
pub struct Extract {
    /// Print one JSON object, with the files that could not be extracted
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    data: super::DataOption,
    /// A block device or an image file
    pub device: PathBuf,
    /// A new or empty directory
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

impl Extract {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let filesystem = super::examine(&self.device, &self.data)?;
        if filesystem.superblock().data().is_some() && self.data.datadev.is_none() {
            bail!("it has a data device; name that with --datadev");
        }
        let problems = extract(&filesystem, &self.directory)?;
        if self.json {
            super::print_json(&serde_json::json!({ "problems": problems }))?;
        }
        for problem in &problems {
            eprintln!("{problem}");
        }
        if !problems.is_empty() {
            bail!("files that could not be extracted whole: {}", problems.len());
        }
        Ok(ExitCode::SUCCESS)
    }
}
