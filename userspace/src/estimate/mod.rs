// SPDX-License-Identifier: GPL-2.0

//! Estimating the device size that some files need, by storing them on a simulated
//! device that keeps only metadata.

mod media;
mod pair;

pub use pair::{disk_of, for_capacity, for_files, PairEstimate};

use crate::host::{self, Host};
use crate::populate::{Source, Stamps, Totals};
use crate::train::{self, Dictionary};
use anyhow::{bail, ensure};
use grainfs_engine::format::{Label, Superblock, BLOCK, MAX_BYTES, MIN_BYTES};
use grainfs_engine::platform::Platform;
use grainfs_engine::{Error, Filesystem, FormatOptions, InodeNo, Result, Settings};
use media::Sparse;

/// The safety margin of an estimate, since other names, hashes and orders of writes pack a tree
/// differently. The margin is the result divided by the first number, plus the second number of
/// bytes.
const MARGIN: (u64, u64) = (500, 4 * BLOCK);
const TOO_LARGE: &str = "it is too large for one filesystem";

/// Some files, as mkfs would store them.
#[derive(Clone, Copy)]
pub struct Load<'a> {
    /// Where they come from.
    pub source: &'a Source,
    /// The policy of the root, and its level of compression.
    pub settings: Settings,
    /// The dictionary that they are compressed with.
    pub dictionary: Option<&'a Dictionary>,
    /// The clock matters, because blocks of zeros become holes if it is fixed.
    pub stamps: Stamps,
}

impl Load<'_> {
    /// Gives the empty `filesystem` the policy and the dictionary, and runs `fill`, which makes the
    /// files.
    pub fn store<P: Platform, T>(
        &self,
        filesystem: &Filesystem<P>,
        fill: impl FnOnce() -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        filesystem.set_settings(InodeNo::ROOT, self.settings, None)?;
        match self.dictionary {
            Some(dictionary) => dictionary.fill(filesystem, self.stamps.clock.now(), fill),
            None => fill(),
        }
    }
}

/// Trains a dictionary on the files of `source`, as they will be with `stamps`.
pub fn train(source: &Source, stamps: Stamps) -> anyhow::Result<Dictionary> {
    let stamps = Stamps {
        dedupe: false,
        ..stamps
    };
    on_a_device_that_fits(|bytes| {
        let filesystem = Filesystem::<Host<Sparse>>::format(Sparse::new(bytes), &options(bytes)?)?;
        train::image::train(&filesystem, &source.sample(&filesystem, stamps)?)
    })
}

/// What a tree needs.
pub struct Estimate {
    /// The counts and the sizes of the tree's files.
    pub totals: Totals,
    /// The bytes that the files use, without the fixed structures.
    used: u64,
    /// The bytes of the blocks that the files occupy wholly or in part.
    taken: u64,
}

impl Estimate {
    /// The size of the smallest device that holds the files, and has `spare` bytes left for others.
    pub fn device_bytes(&self, spare: u64) -> anyhow::Result<u64> {
        let contents = (self.taken + self.taken / MARGIN.0 + MARGIN.1).saturating_add(spare);
        // One large file needs 0.4% for its map.
        let contents = contents.saturating_add(spare / 256);
        let mut device_bytes = MIN_BYTES;
        loop {
            let (fixed, reserve) = overhead(device_bytes)?;
            let needed = contents.saturating_add(fixed + reserve);
            if needed <= device_bytes {
                return Ok(device_bytes);
            }
            ensure!(needed <= MAX_BYTES, TOO_LARGE);
            device_bytes = needed.next_multiple_of(BLOCK);
        }
    }

    /// What `df` will show as used on the smallest device.
    pub fn used_bytes(&self) -> anyhow::Result<u64> {
        Ok(self.used + overhead(self.device_bytes(0)?)?.0)
    }
}

fn options(bytes: u64) -> Result<FormatOptions> {
    Ok(FormatOptions {
        bytes,
        uuid: [0; 16],
        name_seed: [0; 2],
        label: Label::new(b"")?,
        now: host::now(),
    })
}

/// The bytes of the fixed structures of a filesystem of `bytes`, and those of its reserve.
fn overhead(bytes: u64) -> Result<(u64, u64)> {
    let FormatOptions {
        bytes,
        uuid,
        name_seed,
        now,
        ..
    } = options(bytes)?;
    let superblock = Superblock::new(bytes, uuid, name_seed, now)?;
    let fixed: usize = superblock
        .fixed_ranges()
        .iter()
        .map(ExactSizeIterator::len)
        .sum();
    Ok((
        fixed as u64 * BLOCK,
        u64::from(superblock.reserve_blocks()) * BLOCK,
    ))
}

/// Stores `load` on a simulated device of `bytes`.
fn store(load: Load<'_>, bytes: u64) -> anyhow::Result<Estimate> {
    let medium = Sparse::new(bytes);
    let filesystem = Filesystem::<Host<Sparse>>::format(medium, &options(bytes)?)?;
    let totals = load.store(&filesystem, || {
        load.source.measure(&filesystem, load.stamps)
    })?;
    // A real device of the estimated size would fill up and be compacted, so this one is compacted
    // too.
    while filesystem.compact()?.finished == 0 {}
    let others = bytes - overhead(bytes)?.0;
    let free_blocks = u64::from(filesystem.store().free_blocks()) * BLOCK;
    Ok(Estimate {
        totals,
        used: others - filesystem.space()?.free,
        taken: others - free_blocks,
    })
}

/// Works out what `load` needs. The stored bytes of files in chunks, or of files that are
/// deduplicated, are kept in memory.
pub fn estimate(load: Load<'_>) -> anyhow::Result<Estimate> {
    on_a_device_that_fits(|bytes| store(load, bytes))
}

/// Runs `store` with ever larger sizes of a device, until it does not lack space.
fn on_a_device_that_fits<T>(store: impl Fn(u64) -> anyhow::Result<T>) -> anyhow::Result<T> {
    let mut trial = 16 << 30;
    loop {
        match store(trial) {
            Err(error) if error.downcast_ref() != Some(&Error::NoSpace) => return Err(error),
            Err(_) if trial == MAX_BYTES => bail!(TOO_LARGE),
            Err(_) => trial = MAX_BYTES.min(32 * trial),
            stored => return stored,
        }
    }
}
