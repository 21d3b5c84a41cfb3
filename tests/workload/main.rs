// SPDX-License-Identifier: GPL-2.0

//! Loads that the long tests and the benchmarks run in the VM. Each prints one JSON object.
//!
//! The guest's half of each benchmark is in that benchmark's folder, under `tests/bench`.

#![forbid(unsafe_code)]

mod batches;
#[path = "../bench/space/cold_read.rs"]
mod cold_read;
#[path = "../bench/flash/guest/mod.rs"]
mod flash;
mod lookups;
#[path = "../bench/space/guest.rs"]
mod space;
#[path = "../bench/speed/guest/mod.rs"]
mod speed;
mod starve;
mod stress;
#[path = "../bench/tier/guest/mod.rs"]
mod tier;

use clap::Parser;
use grainfs_tests::images::golden;
use grainfs_tests::measure::peers::Peer;
use grainfs_tests::model::generate::{Generator, Profile};
use grainfs_tests::model::operation::pattern;
use grainfs_tests::model::Model;
use grainfs_tests::vm::syscalls::Syscalls;
use grainfs_tests::workloads::ageing::Ageing;
use grainfs_tests::workloads::fill::{decimate, fill, fill_one, normal_sizes, path};
use grainfs_tests::workloads::kills;
use serde_json::{json, Value};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

#[derive(Parser)]
enum Workload {
    /// Write files of normally distributed sizes until the device is full, and read them back
    Fill { directory: PathBuf, mean: usize },
    /// Fill the device with files of about 750 bytes, delete nine tenths, and fill it with one file
    Regain { directory: PathBuf },
    /// Write ten times the device's size at 90% full, and then fill it
    Age { directory: PathBuf, mean: usize },
    /// Format /dev/pmem0 as PEER, and measure its space
    Space {
        #[arg(value_parser = Peer::named)]
        peer: Peer,
    },
    /// Mount DEVICE, which holds a filesystem of the type KIND, and time uncached reads of small
    /// files
    ColdRead { device: PathBuf, kind: String },
    /// Time calls and programs on grainfs and its peers
    Speed(speed::Options),
    /// Format /dev/pmem0, which is virtio-pmem, and measure wall time and host flushes
    Virtio(speed::virtio::Options),
    /// Format /dev/pmem0 and the first disk, and count the requests to that
    Tier { part: tier::Part },
    /// Format /dev/pmem0 and the chip, and count the chip's work for LOAD, or for mounts if there
    /// is none
    Flash {
        load: Option<grainfs_tests::workloads::flash::Load>,
    },
    /// Mount /dev/pmem0, measure that, and call it SUBJECT
    Mount { subject: String },
    /// Format /dev/pmem0, and count what a database, a log and single blocks cost
    Policies(speed::policies::Options),
    /// Format /dev/pmem0 and the first disk, and count what calls cost beside large structures
    Cliffs,
    /// Count what batches cost in an empty DIRECTORY
    Batches { directory: PathBuf },
    /// Make COUNT empty files
    Names { directory: PathBuf, count: usize },
    /// Time lookups of a thousand of those files, none of them cached
    Lookups { directory: PathBuf, count: usize },
    /// Run mixed operations from several threads in shared directories
    Stress { directory: PathBuf, seconds: u64 },
    /// Run seeded operations from two threads until the VM is killed, and count them on the device
    /// COUNTS
    Endless {
        directory: PathBuf,
        counts: PathBuf,
        round: u64,
        /// Sync now and then, for a mount with commit=
        #[arg(long)]
        deferred: bool,
    },
    /// Run seeded operations, with a mark for the tracer before and after each
    Marked {
        directory: PathBuf,
        seed: u64,
        operations: u64,
    },
    /// Mount DEVICE and run seeded operations, with each allocation of the kernel failing in turn
    Starve {
        device: PathBuf,
        directory: PathBuf,
        operations: u64,
    },
    /// Write the golden images of the present format
    Golden { directory: PathBuf },
}

fn verify(directory: &Path, index: usize, len: usize) -> anyhow::Result<()> {
    let contents = std::fs::read(directory.join(path(index)))?;
    anyhow::ensure!(
        contents == pattern(index as u64, len),
        "{} has wrong bytes",
        path(index)
    );
    Ok(())
}

fn fill_and_verify(directory: &Path, mean: usize) -> anyhow::Result<Value> {
    let sizes = fill(&mut Syscalls::new(directory), normal_sizes(mean));
    sizes
        .iter()
        .enumerate()
        .try_for_each(|(index, &len)| verify(directory, index, len))?;
    Ok(json!({ "files": sizes.len(), "bytes": sizes.iter().sum::<usize>() }))
}

fn regain(directory: &Path) -> anyhow::Result<Value> {
    let mut subject = Syscalls::new(directory);
    let sizes = fill(&mut subject, normal_sizes(750));
    let left = decimate(&mut subject, sizes.len());
    let numbers = || {
        left.iter()
            .map(|&index| Ok(directory.join(path(index)).metadata()?.ino()))
            .collect::<anyhow::Result<Vec<u64>>>()
    };
    let (before, statistics) = (numbers()?, rustix::fs::statvfs(directory)?);
    let large = fill_one(&mut subject, "large");
    std::fs::write("/proc/sys/vm/drop_caches", "3")?;
    anyhow::ensure!(numbers()? == before, "an inode number has changed");
    left.iter()
        .try_for_each(|&index| verify(directory, index, sizes[index]))?;
    Ok(
        json!({ "survivors": left.len(), "promised": statistics.f_bavail * statistics.f_frsize, "large": large }),
    )
}

fn age(directory: &Path, mean: usize) -> anyhow::Result<Value> {
    let (mut subject, mut ageing) = (Syscalls::new(directory), Ageing::new(mean));
    let device = rustix::fs::statvfs(directory).map(|it| it.f_blocks * it.f_frsize)?;
    ageing.run(&mut subject, device, |_| {
        rustix::fs::statvfs(directory).map_or(0, |it| it.f_bfree * it.f_frsize)
    });
    Ok(json!({ "bytes": ageing.refill(&mut subject) }))
}

fn marked(directory: &Path, seed: u64, operations: u64) -> Value {
    // The tracer looks for this call. No process has that number.
    let mark = || _ = rustix::process::getsid(rustix::process::Pid::from_raw(i32::MAX));
    let (mut subject, mut model) = (Syscalls::new(directory), Model::default());
    let mut generator = Generator::new(seed, Profile::SMALL);
    mark();
    for _ in 0..operations {
        let operation = generator.next(&model);
        _ = model.check(&mut subject, &operation, false);
        mark();
    }
    json!({ "operations": operations })
}

fn main() -> anyhow::Result<()> {
    let result = match Workload::parse() {
        Workload::Fill { directory, mean } => fill_and_verify(&directory, mean),
        Workload::Regain { directory } => regain(&directory),
        Workload::Age { directory, mean } => age(&directory, mean),
        Workload::Space { peer } => Ok(serde_json::to_value(space::measure(peer)?)?),
        Workload::ColdRead { device, kind } => {
            Ok(serde_json::to_value(cold_read::measure(&device, &kind)?)?)
        }
        Workload::Speed(options) => Ok(serde_json::to_value(options.run()?)?),
        Workload::Virtio(options) => Ok(serde_json::to_value(options.run()?)?),
        Workload::Tier { part } => Ok(serde_json::to_value(tier::measure(part)?)?),
        Workload::Flash { load } => Ok(serde_json::to_value(
            load.map_or_else(flash::mounts, flash::measure)?,
        )?),
        Workload::Mount { subject } => Ok(serde_json::to_value(speed::mount::measure(&subject)?)?),
        Workload::Cliffs => Ok(serde_json::to_value(speed::cliffs::run()?)?),
        Workload::Policies(options) => Ok(serde_json::to_value(options.run()?)?),
        Workload::Batches { directory } => batches::measure(&directory),
        Workload::Names { directory, count } => lookups::make_names(&directory, count),
        Workload::Lookups { directory, count } => lookups::time(&directory, count),
        Workload::Endless {
            directory,
            counts,
            round,
            deferred,
        } => kills::load(&directory, &counts, round, deferred).map(|()| json!({})),
        Workload::Marked {
            directory,
            seed,
            operations,
        } => Ok(marked(&directory, seed, operations)),
        Workload::Starve {
            device,
            directory,
            operations,
        } => starve::run(&device, &directory, operations),
        Workload::Golden { directory } => golden::write(&directory).map(|()| json!({})),
        Workload::Stress { directory, seconds } => {
            stress::run(&directory, Duration::from_secs(seconds))
        }
    }?;
    println!("{result}");
    Ok(())
}
