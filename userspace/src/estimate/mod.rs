// SPDX-License-Identifier: GPL-2.0

//! Estimating the device size that a directory tree needs, by storing the tree on a simulated
//! device that keeps only metadata.

mod media;
mod pair;

pub use pair::{for_capacity, for_tree, PairEstimate};

use crate::host::{self, Host};
use crate::populate::{measure, Totals};
use anyhow::bail;
use grainfs_engine::format::{Label, Superblock, BLOCK, MAX_BYTES, MIN_BYTES};
use grainfs_engine::{Error, Filesystem, FormatOptions, InodeNo, Policy, Result};
use media::Sparse;
use std::path::Path;

/// The safety margin of an estimate, since other names, hashes and orders of writes pack a tree
/// differently. The margin is the result divided by the first number, plus the second number of
/// bytes.
const MARGIN: (u64, u64) = (500, 4 * BLOCK);

/// What a tree needs.
pub struct Estimate {
    /// The counts and the sizes of the tree's files.
    pub totals: Totals,
    /// What `df` will show as used on a device of `device_bytes`.
    pub used_bytes: u64,
    /// The size of a device that holds the tree.
    pub device_bytes: u64,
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

/// Stores the tree at `source` on a simulated device of `bytes`. Returns the tree's totals, the
/// bytes that it uses, and the bytes of the blocks that it occupies wholly or in part.
fn store(source: &Path, policy: Policy, bytes: u64) -> anyhow::Result<(Totals, u64, u64)> {
    let medium = Sparse::new(bytes);
    let filesystem = Filesystem::<Host<Sparse>>::format(medium, &options(bytes)?)?;
    filesystem.set_policy(InodeNo::ROOT, policy, None)?;
    let totals = measure(&filesystem, source)?;
    // A real device of the estimated size would fill up and be compacted, so this one is compacted
    // too.
    while filesystem.compact()?.finished == 0 {}
    let others = bytes - overhead(bytes)?.0;
    let free_blocks = u64::from(filesystem.store().free_blocks()) * BLOCK;
    Ok((
        totals,
        others - filesystem.space()?.free,
        others - free_blocks,
    ))
}

/// Works out what the tree at `source` needs if its root has `policy`. Every file is opened, but
/// only files that are stored in chunks are read, and their stored bytes are kept in memory.
pub fn estimate(source: &Path, policy: Policy) -> anyhow::Result<Estimate> {
    let mut trial = 16 << 30;
    let (totals, used, taken) = loop {
        match store(source, policy, trial) {
            Err(error) if error.downcast_ref() != Some(&Error::NoSpace) => return Err(error),
            Err(_) if trial == MAX_BYTES => bail!("it is too large for one filesystem"),
            Err(_) => trial = MAX_BYTES.min(32 * trial),
            Ok(stored) => break stored,
        }
    };
    let mut device_bytes = MIN_BYTES;
    loop {
        let (fixed, reserve) = overhead(device_bytes)?;
        let needed =
            (taken + taken / MARGIN.0 + MARGIN.1 + fixed + reserve).next_multiple_of(BLOCK);
        if needed <= device_bytes {
            return Ok(Estimate {
                totals,
                used_bytes: used + fixed,
                device_bytes,
            });
        }
        device_bytes = needed;
    }
}
