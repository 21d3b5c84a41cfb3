// SPDX-License-Identifier: GPL-2.0

//! The commands on the files of an image that is not mounted.

mod cat;
mod description;
mod ls;
mod put;
mod rm;
mod stat;

pub use cat::Cat;
pub use ls::Ls;
pub use put::Put;
pub use rm::Rm;
pub use stat::Stat;

use super::open::{claim, Access, DataOption, DegradedOption};
use crate::host::ImageFilesystem;
use crate::writable;
use anyhow::bail;
use grainfs_engine::Durability;
use std::path::PathBuf;
use std::process::ExitCode;

/// The arguments that all these commands start with.
#[derive(clap::Args)]
pub struct ImageArguments {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    data: DataOption,
    /// An image file or a block device, which must not be in use
    #[arg(value_name = "IMAGE")]
    pub device: PathBuf,
}

impl ImageArguments {
    fn read(&self) -> anyhow::Result<ImageFilesystem> {
        claim(&self.device, &self.data, Access::Read)
    }

    /// Runs `change` on the filesystem, and makes what it has done durable, even after an error.
    fn change<T>(
        &self,
        change: impl FnOnce(&ImageFilesystem) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let filesystem = claim(&self.device, &self.data, Access::WriteOrdered)?;
        filesystem.set_durability(Durability::Deferred)?;
        // Files that a crash has left without a name give up their space first.
        while writable::maintain(&filesystem) {}
        let outcome = change(&filesystem);
        let closed = writable::close(&filesystem);
        let outcome = outcome.and_then(|value| closed.map(|()| value));
        outcome.map_err(|error| writable::explain(&filesystem, error))
    }
}

/// The failures of a command that goes on with its other files after each.
#[derive(Default, serde::Serialize)]
struct Problems(Vec<String>);

impl Problems {
    /// Returns the value of `outcome`, or records its error.
    fn note<T>(&mut self, outcome: anyhow::Result<T>) -> Option<T> {
        outcome
            .map_err(|error| self.0.push(format!("{error:#}")))
            .ok()
    }

    /// Reports the failures, if there are any.
    fn finish(self) -> anyhow::Result<ExitCode> {
        match &self.0[..] {
            [] => Ok(ExitCode::SUCCESS),
            [only] => bail!("{only}"),
            all => {
                all.iter().for_each(|problem| eprintln!("{problem}"));
                bail!("files that have failed: {}", all.len())
            }
        }
    }
}
