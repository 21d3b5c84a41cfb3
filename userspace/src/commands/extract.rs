// SPDX-License-Identifier: GPL-2.0

//! `grainfs extract`.

use crate::extract::{default_limit, extract_paths};
use crate::size;
use anyhow::bail;
use std::path::PathBuf;
use std::process::ExitCode;

/// Copy files out of a filesystem, without mounting it
#[derive(clap::Parser)]
#[command(
    after_help = "Each file that cannot be copied whole is named, and the exit status is then 1. What can be\n\
        read of it is copied all the same, and it keeps mode 600 and the present time. With \
        --degraded,\n\
        such a copy is called NAME.partial, and a file of which nothing can be read is left \
        out.\n\n\
        Examples:\n  grainfs extract linux.img linux/\n  grainfs extract root.img out/ /etc /boot/vmlinuz\n  \
        grainfs extract --datadev /dev/vdb /dev/pmem0 rescued/\n  \
        grainfs extract --degraded /dev/pmem0 rescued/"
)]
pub struct Extract {
    /// Print one JSON object, with the files that could not be extracted
    #[arg(long)]
    json: bool,
    /// Copy at most this much, as a guard against crafted images. Holes do not count [default: 1024
    /// times the size of DEVICE and of what is on its data device, which no valid image passes]
    #[arg(long, value_name = "SIZE", value_parser = size::parse, alias = "max-size")]
    limit: Option<u64>,
    #[command(flatten)]
    data: super::DataOption,
    #[command(flatten)]
    rescue: super::open::DegradedOption,
    /// A block device or an image file
    pub device: PathBuf,
    /// A new or empty directory
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// The files and directories to copy, which keep their paths in DIR [default: all]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
}

impl Extract {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let filesystem = super::examine(&self.device, &self.data)?;
        self.rescue.require(&self.data, filesystem.superblock())?;
        let limit = self.limit.unwrap_or_else(|| default_limit(&filesystem));
        let problems = extract_paths(limit, &filesystem, &self.paths, &self.directory)?;
        if self.json {
            super::print_json(&serde_json::json!({ "problems": problems }))?;
        }
        for problem in &problems {
            eprintln!("{problem}");
        }
        if !problems.is_empty() {
            bail!(
                "files that could not be extracted whole: {}",
                problems.len()
            );
        }
        Ok(ExitCode::SUCCESS)
    }
}
