// SPDX-License-Identifier: GPL-2.0

//! `grainfs move`.

use super::target::explain;
use crate::mount::Mount;
use crate::text::shown;
use anyhow::{anyhow, bail, ensure, Context};
use grainfs_engine::ioctl::{MOVE_ALL_OUT, MOVE_CLEAN, MOVE_IN, MOVE_OUT};
use rustix::io::Errno;
use serde_json::json;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Send files to the data device, or bring them back into the persistent memory
#[derive(clap::Parser)]
#[command(
    group(clap::ArgGroup::new("direction").args(["out", "back", "all", "clean"]).required(true)),
    after_help = "It is safe to interrupt. A file that is brought back stays until it is the coldest.\n\n\
        Examples:\n  grainfs move --out /mnt/old.tar\n  grainfs move --in /mnt/db/*\n  grainfs move --all /mnt"
)]
pub struct Move {
    /// Print one JSON object, with the files that could not be moved
    #[arg(long)]
    json: bool,
    /// Send each PATH to the data device
    #[arg(long)]
    out: bool,
    /// Bring each PATH into the persistent memory
    #[arg(long = "in")]
    back: bool,
    /// Send out every file of the filesystem that PATH is on, as far as there is room
    #[arg(long)]
    all: bool,
    /// Clean each erase block of its chip that is mostly dead, so that later writes need not wait
    #[arg(long)]
    clean: bool,
    /// Regular files on a mounted grainfs, or with --all or --clean its mount point
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

impl Move {
    pub fn subject(&self) -> &Path {
        Path::new("move")
    }

    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let failed = self
            .paths
            .iter()
            .filter_map(|path| self.move_one(path).context(shown(path)).err());
        let problems: Vec<String> = failed.map(|error| format!("{error:#}")).collect();
        if self.json {
            super::print_json(&json!({ "problems": problems }))?;
        }
        problems.iter().for_each(|problem| eprintln!("{problem}"));
        if !problems.is_empty() {
            bail!("files that could not be moved: {}", problems.len());
        }
        Ok(ExitCode::SUCCESS)
    }

    fn move_one(&self, path: &Path) -> anyhow::Result<()> {
        let file = Mount::open(path)?;
        ensure!(
            file.data_info()?.total > 0,
            "its filesystem has no data device"
        );
        let how = match self {
            Self { all: true, .. } => MOVE_ALL_OUT,
            Self { clean: true, .. } => MOVE_CLEAN,
            Self { out: true, .. } => MOVE_OUT,
            _ => MOVE_IN,
        };
        file.move_contents(how).map_err(|error| match error {
            Errno::ISDIR => anyhow!("it is a directory; name its files, or use --all"),
            Errno::PERM if self.out || self.back => anyhow!("only its owner can move it"),
            Errno::OPNOTSUPP if self.clean => anyhow!("its data device is no chip"),
            Errno::BUSY => anyhow!("it is being written, or its pages are pinned; try again later"),
            Errno::NOSPC if self.back => anyhow!("it does not fit in the persistent memory"),
            Errno::NOSPC => anyhow!("the data device is full"),
            other => explain(other),
        })
    }
}
