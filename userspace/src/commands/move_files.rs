// SPDX-License-Identifier: GPL-2.0

//! `grainfs move`.

use super::target::explain;
use super::walk::walk;
use crate::mount::Mount;
use crate::text::shown;
use anyhow::{anyhow, bail, ensure, Context};
use grainfs_engine::ioctl::{MOVE_ALL_OUT, MOVE_CLEAN, MOVE_IN, MOVE_OUT};
use rustix::fs::FileType;
use rustix::io::Errno;
use serde_json::json;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Send files to the data device, or bring them back into the persistent memory
#[derive(clap::Parser)]
#[command(
    group(clap::ArgGroup::new("direction").args(["out", "back", "all", "clean"]).required(true)),
    after_help = "It is safe to interrupt. A file that is brought back stays until it is the coldest.\n\n\
        Examples:\n  grainfs move --out /mnt/old.tar\n  grainfs move --in /mnt/db/*\n  grainfs move --in -R /mnt/src\n  grainfs move --all /mnt"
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
    /// With --out or --in, each regular file below a PATH that is a directory
    #[arg(short = 'R', long, short_alias = 'r', conflicts_with_all = ["all", "clean"])]
    recursive: bool,
    /// Regular files on a mounted grainfs, or with --all or --clean its mount point
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

impl Move {
    pub fn subject(&self) -> &Path {
        Path::new("move")
    }

    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let mut problems = Vec::new();
        for path in &self.paths {
            match self.move_tree(path).context(shown(path)) {
                Ok(below) => problems.extend(below),
                Err(error) => problems.push(format!("{error:#}")),
            }
        }
        if self.json {
            super::print_json(&json!({ "problems": problems }))?;
        }
        problems.iter().for_each(|problem| eprintln!("{problem}"));
        if !problems.is_empty() {
            bail!("files that could not be moved: {}", problems.len());
        }
        Ok(ExitCode::SUCCESS)
    }

    /// Moves `path`, or with `-R` the files below it. Returns a message for each of those that has
    /// failed.
    fn move_tree(&self, path: &Path) -> anyhow::Result<Vec<String>> {
        let top = Mount::open(path)?;
        ensure!(
            top.data_info()?.total > 0,
            "its filesystem has no data device"
        );
        if !self.recursive {
            return self.move_one(&top).map(|()| Vec::new());
        }
        walk(path, true, |_, file| {
            match FileType::from_raw_mode(rustix::fs::fstat(file)?.st_mode) {
                FileType::Directory => Ok(()),
                _ => self.move_one(file),
            }
        })
    }

    fn move_one(&self, file: &Mount) -> anyhow::Result<()> {
        let how = match self {
            Self { all: true, .. } => MOVE_ALL_OUT,
            Self { clean: true, .. } => MOVE_CLEAN,
            Self { out: true, .. } => MOVE_OUT,
            _ => MOVE_IN,
        };
        file.move_contents(how).map_err(|error| match error {
            Errno::ISDIR => anyhow!("it is a directory; use -R for the files below it"),
            Errno::PERM if self.out || self.back => anyhow!("only its owner can move it"),
            Errno::OPNOTSUPP if self.clean => anyhow!("its data device is no chip"),
            Errno::BUSY => anyhow!("it is being written, or its pages are pinned; try again later"),
            Errno::NOSPC if self.back => anyhow!("it does not fit in the persistent memory"),
            Errno::NOSPC => anyhow!("the data device is full"),
            other => explain(other),
        })
    }
}
