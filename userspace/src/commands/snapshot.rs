// SPDX-License-Identifier: GPL-2.0

//! `grainfs snapshot`.

use super::target::explain;
use crate::mount::Mount;
use crate::size::human;
use crate::text::shown;
use anyhow::{anyhow, ensure, Context};
use rustix::io::Errno;
use rustix::path::Arg;
use serde_json::json;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Instant;

/// Copy a tree as it is at one moment, without copying its contents
#[derive(clap::Parser)]
#[command(
    after_help = "NEW is an ordinary tree with the hard links, owners, times, policies and extended attributes of\n\
        DIR. It appears whole or not at all. Programs that write to the filesystem wait meanwhile, for a\n\
        time that grows with the number of files. It needs root.\n\n\
        Examples:\n  grainfs snapshot /mnt/data /mnt/data.monday\n  rm -r /mnt/data.monday"
)]
pub struct Snapshot {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Print nothing but errors
    #[arg(short, long)]
    quiet: bool,
    /// A directory on a mounted grainfs
    #[arg(value_name = "DIR")]
    pub source: PathBuf,
    /// The name of the copy, on the same filesystem
    new: PathBuf,
}

impl Snapshot {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let source = Mount::open(&self.source)?;
        ensure!(
            self.source.is_dir(),
            "it is not a directory; \"cp --reflink\" clones a file"
        );
        source.require_module()?;
        let (before, start) = (source.used_bytes()?, Instant::now());
        self.make(&source)
            .with_context(|| format!("cannot make {}", shown(&self.new)))?;
        let (seconds, after) = (start.elapsed().as_secs_f64(), source.used_bytes()?);
        if self.json {
            return super::print_json(&json!({
                "seconds": seconds,
                "used_bytes_before": before,
                "used_bytes_after": after,
            }));
        }
        if !self.quiet {
            let (new, cost) = (shown(&self.new), human(after.saturating_sub(before)));
            writeln!(
                std::io::stdout(),
                "{new}: made in {seconds:.2} seconds, with {cost} of new space"
            )?;
        }
        Ok(ExitCode::SUCCESS)
    }

    fn make(&self, source: &Mount) -> anyhow::Result<()> {
        let name = self.new.file_name().context("it exists")?;
        let parent = self.new.parent().filter(|it| !it.as_os_str().is_empty());
        let directory = Mount::open(parent.unwrap_or(Path::new(".")))?;
        grainfs::snapshot(source, &directory, &name.as_cow_c_str()?).map_err(|error| {
            match Errno::from_io_error(&error) {
                Some(Errno::EXIST) => anyhow!("it exists"),
                Some(Errno::XDEV) => {
                    anyhow!("it would be on another filesystem, or in another project")
                }
                Some(Errno::NOSPC | Errno::DQUOT) => {
                    anyhow!("there is no space for it; nothing of it is left")
                }
                Some(Errno::BUSY) => anyhow!("pages of a file are pinned; try again later"),
                Some(Errno::PERM) if rustix::process::geteuid().is_root() => {
                    anyhow!("its directory is immutable, or CAP_SYS_ADMIN is missing")
                }
                Some(other) => explain(other),
                None => error.into(),
            }
        })
    }
}
