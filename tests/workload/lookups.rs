// SPDX-License-Identifier: GPL-2.0

//! One large directory.

use rustix::fs::{AtFlags, FileType, Mode};
use serde_json::{json, Value};
use std::fs::File;
use std::path::Path;
use std::time::Instant;

const SAMPLES: usize = 1000;

fn name(index: usize) -> String {
    format!("f{index:07}")
}

pub fn make_names(path: &Path, count: usize) -> anyhow::Result<Value> {
    std::fs::create_dir(path)?;
    let directory = File::open(path)?;
    for index in 0..count {
        rustix::fs::mknodat(
            &directory,
            name(index),
            FileType::RegularFile,
            Mode::RUSR,
            0,
        )?;
    }
    Ok(json!({ "listed": std::fs::read_dir(path)?.count() }))
}

/// The filesystem must be newly mounted, so that each `stat` reaches it.
pub fn time(path: &Path, count: usize) -> anyhow::Result<Value> {
    let directory = File::open(path)?;
    let mut names: Vec<String> = (0..SAMPLES)
        .map(|sample| name(sample * count / SAMPLES))
        .collect();
    fastrand::Rng::with_seed(0).shuffle(&mut names);
    let start = Instant::now();
    for name in &names {
        rustix::fs::statat(&directory, name, AtFlags::empty())?;
    }
    Ok(json!({ "nanoseconds": start.elapsed().as_nanos() as usize / SAMPLES }))
}
