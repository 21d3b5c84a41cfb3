// SPDX-License-Identifier: GPL-2.0

//! The guest's half of the benchmark of compressed trees. It mounts an image, and times the reads
//! of small files of which nothing is cached.

use anyhow::{ensure, Result};
use grainfs_tests::space_results::ColdRead;
use grainfs_tests::vm::{bash, success};
use grainfs_tools::host::crc32c;
use rustix::mount::{mount, unmount, MountFlags, UnmountFlags};
use std::io::Read;
use std::path::Path;
use std::time::Instant;

const SAMPLES: usize = 51;
/// The size of the largest file that counts as small.
const SMALL: usize = 16 << 10;

/// Opens, reads and closes each of `paths` after a call of `prepare`. Returns the median of the
/// nanoseconds, and the checksum of all contents.
fn time(paths: &[&str], prepare: impl Fn() -> Result<()>) -> Result<(u64, u32)> {
    let (mut buffer, mut contents, mut times) = (vec![1; SMALL], Vec::new(), Vec::new());
    for path in paths {
        prepare()?;
        let start = Instant::now();
        let len = std::fs::File::open(path)?.read(&mut buffer)?;
        times.push(start.elapsed().as_nanos() as u64);
        contents.extend(&buffer[..len]);
    }
    times.sort_unstable();
    Ok((times[times.len() / 2], crc32c(0, &contents)))
}

/// Measures the filesystem of the type `kind` on `device`.
pub fn measure(device: &Path, kind: &str) -> Result<ColdRead> {
    let attach = || mount(device, "/mnt", kind, MountFlags::RDONLY, None);
    attach()?;
    let find = format!("find /mnt -type f -size +0 -size -{SMALL}c | LC_ALL=C sort");
    let listing = success(bash(&find).output()?);
    let mut paths: Vec<&str> = listing.lines().collect();
    ensure!(paths.len() >= SAMPLES, "there are too few small files");
    fastrand::Rng::with_seed(0).shuffle(&mut paths);
    paths.truncate(SAMPLES);

    let drop_caches = || Ok(std::fs::write("/proc/sys/vm/drop_caches", "3")?);
    let (uncached, checksum) = time(&paths, drop_caches)?;
    let (after_mount, _) = time(&paths, || {
        unmount("/mnt", UnmountFlags::empty())?;
        Ok(attach()?)
    })?;
    Ok(ColdRead {
        uncached,
        after_mount,
        checksum,
    })
}
