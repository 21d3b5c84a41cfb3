// SPDX-License-Identifier: GPL-2.0

//! `grainfs compact`.

use super::target::explain;
use crate::mount::Mount;
use crate::size::human;
use crate::text::shown;
use grainfs_engine::format::BLOCK;
use grainfs_engine::ioctl::Compacted;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

/// Turn thinly used blocks back into whole free ones now, not when space runs short
#[derive(clap::Parser)]
#[command(after_help = "It is safe to interrupt.\n\nExample:\n  grainfs compact /mnt")]
pub struct Compact {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// A mount point
    pub target: PathBuf,
}

/// Calls `step` until the compaction is finished, and returns the number of blocks gained.
fn drive(mut step: impl FnMut() -> anyhow::Result<Compacted>) -> anyhow::Result<u64> {
    let bar = ProgressBar::no_length().with_style(ProgressStyle::with_template(
        "Compacting {wide_bar} {percent:>3}% {eta}",
    )?);
    let (mut gained, mut limit) = (0, None);
    loop {
        let result = step()?;
        gained += result.reclaimed_blocks;
        // On a busy filesystem there is always more to compact, so the loop stops once it has
        // gained twice what could be gained at the start.
        let limit = *limit.get_or_insert(2 * (gained + result.loose_blocks));
        if result.finished != 0 || gained > limit {
            bar.finish_and_clear();
            return Ok(gained);
        }
        bar.set_length(gained + result.loose_blocks);
        bar.set_position(gained);
    }
}

impl Compact {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        if !self.target.is_dir() {
            super::examine(&self.target, &super::DataOption::default())?;
            // The tools' medium ignores fences, so a crash during a compaction could damage the
            // filesystem.
            anyhow::bail!("mount it, and name the mount point");
        }
        let mount = Mount::open(&self.target)?;
        let blocks = drive(|| mount.compact().map_err(explain))?;
        if self.json {
            return super::print_json(
                &json!({ "reclaimed_blocks": blocks, "reclaimed_bytes": blocks * BLOCK }),
            );
        }
        writeln!(
            std::io::stdout(),
            "{}: {blocks} blocks reclaimed ({})",
            shown(&self.target),
            human(blocks * BLOCK)
        )?;
        Ok(ExitCode::SUCCESS)
    }
}
