// SPDX-License-Identifier: GPL-2.0

//! The persistent memory that is needed beside a data device.

use super::media::{Sparse, Void};
use super::{options, overhead};
use crate::host::{self, Host};
use crate::populate::{measure, Totals, Unread};
use crate::size::human;
use crate::usage::Usage;
use anyhow::{bail, ensure};
use grainfs_engine::format::{
    DataGeometry, DiskGeometry, BLOCK, MAX_BYTES, MAX_FILE_SIZE, MIN_BYTES, SUB_BLOCK,
};
use grainfs_engine::space_map::Cursor;
use grainfs_engine::{Error, Filesystem, InodeNo, Name, NewContent, NewFile, TINY_FILE};
use std::path::Path;

/// The most files, and the most bytes, in the sample that stands in for a full data device.
const SAMPLE: (u64, u64) = (20_000, 4 << 30);
/// The number of files in each directory of the sample that stands in for a full data device.
const FILES_PER_DIRECTORY: u64 = 1000;

type Trial = Filesystem<Host<Sparse, Void>>;

/// What some files need on a pair of devices.
pub struct PairEstimate {
    /// The counts and the sizes of the files.
    pub totals: Totals,
    /// The bytes of the files' metadata, as [`Usage::metadata`] counts it, when all their contents
    /// are on the data device.
    pub metadata_bytes: u64,
    /// The bytes that the files take on the data device when all their contents are there.
    pub data_bytes: u64,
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
        Ok((twice + 2 * (fixed + reserve))
            .max(MIN_BYTES)
            .next_multiple_of(1 << 20))
    }
}

fn geometry(bytes: u64) -> Result<DiskGeometry, Error> {
    DiskGeometry::new(bytes, DiskGeometry::EXTENT_BLOCKS, DiskGeometry::THRESHOLD)
}

/// Lets `fill` store files on a simulated pair whose data device has `geometry`, moves all of them
/// to the data device, and measures the result.
fn store(
    geometry: DiskGeometry,
    fill: impl Fn(&Trial) -> anyhow::Result<Totals>,
) -> anyhow::Result<PairEstimate> {
    // The simulated persistent memory starts small, so that files move to the data device as they
    // would from a real one. It is enlarged only if the files do not fit.
    let mut bytes = 256 << 20;
    loop {
        let data = Some((
            Void(Sparse::new(geometry.bytes())),
            DataGeometry::Disk(geometry),
        ));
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
                });
            }
        }
    }
}

/// Works out what the tree at `source` needs beside a data device of `data_bytes`. No file's
/// contents are read.
pub fn for_tree(source: &Path, data_bytes: u64) -> anyhow::Result<PairEstimate> {
    store(geometry(data_bytes)?, |trial| measure(trial, source))
}

/// What a data device of `data_bytes` needs when it is full of files of `file_bytes` each, with
/// names of 16 bytes. A sample of them is stored, and the rest is computed from that.
pub fn for_capacity(data_bytes: u64, file_bytes: u64) -> anyhow::Result<PairEstimate> {
    ensure!(
        (1..=MAX_FILE_SIZE).contains(&file_bytes),
        "a file has from 1 byte to 64 TiB"
    );
    let stored = file_bytes.next_multiple_of(BLOCK);
    let files = geometry(data_bytes)?.capacity() * BLOCK / stored;
    ensure!(files > 0, "no such file fits on the data device");
    // Metadata is in proportion to the size for a file that is larger than the sample.
    let size = file_bytes.min(SAMPLE.1);
    let count = files.min(SAMPLE.0).min(SAMPLE.1 / size);
    let sample = store(geometry(DiskGeometry::MAX_BYTES)?, |trial| {
        add_files(trial, count, size)
    })?;
    let share = sample.data_bytes as f64 / (files * stored) as f64;
    let tiny_bytes = if file_bytes <= TINY_FILE {
        files * file_bytes.next_multiple_of(SUB_BLOCK)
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
        Unread::fill(
            trial,
            create(directory, index, NewContent::Regular)?,
            0..size,
        )?;
    }
    Ok(Totals::default())
}
