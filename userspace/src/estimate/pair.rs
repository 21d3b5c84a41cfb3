// SPDX-License-Identifier: GPL-2.0

//! The persistent memory that is needed beside a data device.

use super::media::{Sparse, SparseDevice};
use super::{options, overhead, Load};
use crate::host::{self, Host};
use crate::populate::{bytes_outside_inode, Totals, Unread};
use crate::size::human;
use crate::usage::Usage;
use anyhow::{bail, ensure};
use grainfs_engine::format::{
    ChipGeometry, ChipShape, DataGeometry, DiskGeometry, BLOCK, MAX_BYTES, MAX_FILE_SIZE, MIN_BYTES,
};
use grainfs_engine::space_map::Cursor;
use grainfs_engine::{
    Compression, Error, FileOffset, Filesystem, InodeNo, Name, NewContent, NewFile,
};
use grainfs_engine::{Policy, Protection, TINY_FILE};

/// The most files, and the most bytes, in the sample that stands in for a full data device.
const SAMPLE: (u64, u64) = (20_000, 4 << 30);
/// The most bytes in that sample if the files are protected, so that each byte must be stored.
const PROTECTED_SAMPLE: u64 = 256 << 20;
/// The most erase blocks of a chip.
const MOST_SEGMENTS: u32 = 1 << 16;
/// The persistent memory that a filesystem needs for each erase block of its chip.
const BYTES_PER_SEGMENT: u64 = 128;
/// The number of files in each directory of the sample that stands in for a full data device.
const FILES_PER_DIRECTORY: u64 = 1000;

type Trial = Filesystem<Host<Sparse, SparseDevice>>;

/// What some files need on a pair of devices.
pub struct PairEstimate {
    /// The counts and the sizes of the files.
    pub totals: Totals,
    /// The bytes of the files' metadata, as [`Usage::metadata`] counts it, when all their contents
    /// are on the data device.
    pub metadata_bytes: u64,
    /// The bytes that the files take on the data device when all their contents are there.
    pub data_bytes: u64,
    geometry: DataGeometry,
}

impl PairEstimate {
    /// Returns the size of a persistent memory that holds the metadata and the tiny files, and has
    /// half of its space left for new writes.
    pub fn device_bytes(&self) -> anyhow::Result<u64> {
        let twice = self
            .metadata_bytes
            .saturating_add(self.totals.tiny_bytes)
            .saturating_mul(2);
        ensure!(
            twice < MAX_BYTES / 2,
            "that is too many files for one filesystem"
        );
        let (fixed, reserve) = overhead(twice.max(MIN_BYTES))?;
        let least = match self.geometry {
            DataGeometry::Chip(chip) => u64::from(chip.shape().segments) * BYTES_PER_SEGMENT,
            DataGeometry::Disk(_) => 0,
        };
        // The table of a chip's erase blocks takes an eighth of that least size.
        Ok((twice + 2 * (fixed + reserve) + least / 8)
            .max(least)
            .max(MIN_BYTES)
            .next_multiple_of(1 << 20))
    }
}

/// The geometry of a disk of `bytes`, with the default extents.
pub fn disk_of(bytes: u64) -> Result<DataGeometry, Error> {
    DiskGeometry::new(bytes, DiskGeometry::EXTENT_BLOCKS, DiskGeometry::THRESHOLD)
        .map(DataGeometry::Disk)
}

/// The largest data device of the same kind as one of `geometry`.
fn largest_like(geometry: DataGeometry) -> Result<DataGeometry, Error> {
    match geometry {
        DataGeometry::Disk(_) => disk_of(DiskGeometry::MAX_BYTES),
        DataGeometry::Chip(chip) => {
            let shape = ChipShape {
                segments: MOST_SEGMENTS,
                ..chip.shape()
            };
            ChipGeometry::new(shape).map(DataGeometry::Chip)
        }
    }
}

/// Lets `fill` store files on a simulated pair whose data device has `geometry`, moves all of them
/// to the data device, and measures the result.
fn store(
    geometry: DataGeometry,
    fill: impl Fn(&Trial) -> anyhow::Result<Totals>,
) -> anyhow::Result<PairEstimate> {
    // The simulated persistent memory starts small, so that files move to the data device as they
    // would from a real one. It is enlarged only if the files do not fit.
    let mut bytes = 256 << 20;
    loop {
        let data = Some((SparseDevice::new(geometry), geometry));
        let trial = Trial::format_pair(Sparse::new(bytes), data, &options(bytes)?)?;
        let totals = fill(&trial);
        while trial.drain_step()? {}
        let (mut usage, mut cursor, space) = (
            Usage::default(),
            Cursor::default(),
            trial.data_space().unwrap_or_default(),
        );
        if space.free <= u64::from(trial.superblock().staging_blocks()) * BLOCK {
            bail!(
                "the files do not fit on a data device of {}",
                human(geometry.bytes())
            );
        }
        match totals {
            Err(error) if error.downcast_ref() == Some(&Error::NoSpace) && bytes < MAX_BYTES => {
                bytes = MAX_BYTES.min(32 * bytes);
            }
            totals => {
                let mut add = |piece| {
                    usage.add(&piece);
                    Ok(())
                };
                while trial.space_map(&mut cursor, &mut add)? {}
                return Ok(PairEstimate {
                    totals: totals?,
                    metadata_bytes: usage.metadata(),
                    data_bytes: space.used,
                    geometry,
                });
            }
        }
    }
}

/// Works out what `load` needs beside a data device of `geometry`.
pub fn for_files(load: Load<'_>, geometry: DataGeometry) -> anyhow::Result<PairEstimate> {
    store(geometry, |trial| {
        load.store(trial, || load.source.measure(trial, load.stamps))
    })
}

/// What a data device of `geometry` needs when it is full of files of `file_bytes` each, with names
/// of 16 bytes and with `policy`. They are taken not to compress. A sample of them is stored, and
/// the rest is computed from that.
pub fn for_capacity(
    geometry: DataGeometry,
    file_bytes: u64,
    policy: Policy,
) -> anyhow::Result<PairEstimate> {
    ensure!(
        (1..=MAX_FILE_SIZE).contains(&file_bytes),
        "a file has from 1 byte to 64 TiB"
    );
    let mut policy = policy;
    if policy.compress != Compression::None {
        // A file that does not compress still gets its checksums.
        policy.compress = Compression::None;
        if policy.protect == Protection::None {
            policy.protect = Protection::Checksum;
        }
    }
    let capacity = geometry.capacity(0);
    let most = match policy.wants_chunks() {
        true => PROTECTED_SAMPLE,
        false => SAMPLE.1,
    };
    let most = most.min(largest_like(geometry)?.capacity(0) / 2);
    // Metadata is in proportion to the size for a file that is larger than the sample.
    let size = file_bytes.min(most);
    let count = (capacity / file_bytes.next_multiple_of(BLOCK))
        .clamp(1, SAMPLE.0)
        .min(most / size);
    let sample = store(largest_like(geometry)?, |trial| {
        trial.set_policy(InodeNo::ROOT, policy, None)?;
        add_files(trial, count, size)
    })?;
    let scaled = u128::from(sample.data_bytes) * u128::from(file_bytes);
    let stored = (scaled.div_ceil((count * size).into()) as u64).max(1);
    let files = capacity / stored;
    ensure!(files > 0, "no such file fits on the data device");
    let share = sample.data_bytes as f64 / (files * stored) as f64;
    let tiny_bytes = if file_bytes <= TINY_FILE {
        files * bytes_outside_inode(file_bytes)
    } else {
        0
    };
    Ok(PairEstimate {
        totals: Totals {
            files,
            file_bytes: files * file_bytes,
            tiny_bytes,
            ..Totals::default()
        },
        metadata_bytes: (sample.metadata_bytes as f64 / share) as u64,
        data_bytes: files * stored,
        geometry,
    })
}

fn add_files(trial: &Trial, count: u64, size: u64) -> anyhow::Result<Totals> {
    let create = |directory, index: u64, content| {
        let new = NewFile {
            content,
            permissions: 0o755,
            uid: 0,
            gid: 0,
            xattrs: &[],
        };
        let made = trial.create(
            directory,
            Name::new(format!("{index:016}").as_bytes())?,
            &new,
            host::now(),
        );
        made.map(|made| made.file.number)
    };
    let mut directory = InodeNo::ROOT;
    for index in 0..count {
        if index % FILES_PER_DIRECTORY == 0 {
            directory = create(InodeNo::ROOT, index, NewContent::Directory)?;
        }
        fill(trial, create(directory, index, NewContent::Regular)?, size)?;
    }
    Ok(Totals::default())
}

/// Gives `file` contents of `size`. A file in chunks needs bytes for its checksums, and gets zeros.
fn fill(trial: &Trial, file: InodeNo, size: u64) -> Result<(), Error> {
    if !trial.attributes(file)?.chunked {
        return Unread::fill(trial, file, 0..size);
    }
    let (zeros, mut done) = (vec![0; size.min(1 << 20) as usize], 0);
    while done < size {
        let mut piece = &zeros[..zeros.len().min((size - done) as usize)];
        done += trial
            .write(file, FileOffset(done), piece.len(), &mut piece, host::now())?
            .len as u64;
    }
    trial.pack_tail(file).map(drop)
}
