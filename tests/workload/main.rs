// SPDX-License-Identifier: GPL-2.0

//! Loads that the long tests run in the VM, on any mounted filesystem. Each prints one JSON object.

#![forbid(unsafe_code)]

mod lookups;
mod stress;

use clap::Parser;
use grainfs_tests::fill::{fill, normal_sizes, path};
use grainfs_tests::operation::pattern;
use grainfs_tests::syscalls::Syscalls;
use serde_json::{json, Value};
use std::path::{Path, PathBuf};
use std::time::Duration;

#[derive(Parser)]
enum Workload {
    /// Write files of normally distributed sizes until the device is full, and read them back
    Fill { directory: PathBuf, mean: usize },
    /// Make COUNT empty files
    Names { directory: PathBuf, count: usize },
    /// Time lookups of a thousand of those files, none of them cached
    Lookups { directory: PathBuf, count: usize },
    /// Run mixed operations from several threads in shared directories
    Stress { directory: PathBuf, seconds: u64 },
}

fn fill_and_verify(directory: &Path, mean: usize) -> anyhow::Result<Value> {
    let sizes = fill(&mut Syscalls::new(directory), normal_sizes(mean));
    for (index, &len) in sizes.iter().enumerate() {
        let contents = std::fs::read(directory.join(path(index)))?;
        anyhow::ensure!(contents == pattern(index as u64, len), "{} has wrong bytes", path(index));
    }
    Ok(json!({ "files": sizes.len(), "bytes": sizes.iter().sum::<usize>() }))
}

fn main() -> anyhow::Result<()> {
    let result = match Workload::parse() {
        Workload::Fill { directory, mean } => fill_and_verify(&directory, mean),
        Workload::Names { directory, count } => lookups::make_names(&directory, count),
        Workload::Lookups { directory, count } => lookups::time(&directory, count),
        Workload::Stress { directory, seconds } => {
            stress::run(&directory, Duration::from_secs(seconds))
        }
    }?;
    println!("{result}");
    Ok(())
}
