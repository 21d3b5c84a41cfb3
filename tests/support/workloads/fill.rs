// SPDX-License-Identifier: GPL-2.0

//! Filling a filesystem with small, incompressible files, 1,000 to a directory, with 8-byte names.

use crate::model::operation::{File, Kind, Operation, Path, Subject};
use rustix::io::Errno;

const FILES_PER_DIRECTORY: usize = 1000;

/// Sizes that are normal around `mean`, with a deviation of a tenth of it.
pub fn normal_sizes(mean: usize) -> impl Iterator<Item = usize> {
    spread_sizes(mean, 10)
}

/// Sizes that are normal around `mean`, with a deviation of one part in `parts` of it.
pub fn spread_sizes(mean: usize, parts: u32) -> impl Iterator<Item = usize> {
    let mut rng = fastrand::Rng::with_seed(mean as u64);
    std::iter::repeat_with(move || {
        // Box and Muller's transform.
        let normal =
            (-2.0 * (1.0 - rng.f64()).ln()).sqrt() * (std::f64::consts::TAU * rng.f64()).cos();
        (mean as f64 * (1.0 + normal / f64::from(parts)))
            .round()
            .max(1.0) as usize
    })
}

/// Sizes like those of network packets: uniform from 40 to 1,500 bytes.
pub fn packet_sizes() -> impl Iterator<Item = usize> {
    let mut rng = fastrand::Rng::with_seed(1500);
    std::iter::repeat_with(move || rng.usize(40..=1500))
}

/// Appends of 1 to 300 bytes, each to a random one of `files`.
pub fn modifications(files: usize) -> impl Iterator<Item = (usize, usize)> {
    let mut rng = fastrand::Rng::with_seed(23);
    std::iter::repeat_with(move || (rng.usize(..files), rng.usize(1..=300)))
}

/// Deletes a random nine tenths of the `count` files of a [`fill`]. Returns the indexes of the
/// rest.
pub fn decimate(subject: &mut impl Subject, count: usize) -> Vec<usize> {
    let mut indexes: Vec<usize> = (0..count).collect();
    fastrand::Rng::with_seed(90).shuffle(&mut indexes);
    for index in indexes.drain(count / 10..) {
        subject.apply(&Operation::Unlink(path(index))).unwrap();
    }
    indexes
}

/// Makes the file `name`, and writes to it until the device is full. Returns its size.
pub fn fill_one(subject: &mut impl Subject, name: &str) -> u64 {
    subject
        .apply(&Operation::Create(name.to_owned(), Kind::Regular))
        .unwrap();
    let mut offset = 0;
    loop {
        let file = File::Named(name.to_owned());
        match subject.apply(&Operation::Write {
            file,
            offset,
            len: 1 << 20,
            seed: offset,
        }) {
            Ok(written) => offset += written as u64,
            Err(Errno::NOSPC) => return offset,
            Err(error) => panic!("at {offset}: {error}"),
        }
    }
}

/// The path of the file at `index`. Its contents are the pattern with that seed.
pub fn path(index: usize) -> Path {
    format!("d{:07}/f{index:07}", index / FILES_PER_DIRECTORY)
}

/// Writes files of `sizes` until the first `ENOSPC`. Returns the sizes of those that are whole.
pub fn fill(subject: &mut impl Subject, sizes: impl Iterator<Item = usize>) -> Vec<usize> {
    let mut written = Vec::new();
    for (index, len) in sizes.enumerate() {
        let path = path(index);
        let directory = (index % FILES_PER_DIRECTORY == 0)
            .then(|| Operation::Create(path[..8].to_owned(), Kind::Directory));
        let write = Operation::Write {
            file: File::Named(path.clone()),
            offset: 0,
            len,
            seed: index as u64,
        };
        let mut steps = directory
            .into_iter()
            .chain([Operation::Create(path, Kind::Regular), write]);
        match steps.try_fold(0, |_, step| subject.apply(&step)) {
            Ok(done) if done == len => written.push(len),
            Ok(_) | Err(Errno::NOSPC) => break,
            Err(error) => panic!("file {index}: {error}"),
        }
    }
    written
}

/// The bytes of files of `sizes`, as a percentage of a `device` of that many bytes.
pub fn utilization(sizes: &[usize], device: u64) -> f64 {
    100.0 * sizes.iter().sum::<usize>() as f64 / device as f64
}
