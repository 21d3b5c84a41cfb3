// SPDX-License-Identifier: GPL-2.0

//! Finding the contents that an adopted data device does not hold.
//!
//! Most contents have no checksum, so only one thing shows that they are gone: the device is blank
//! where a file points. A file can hold zeros of its own, though, so blank blocks count as lost
//! only where the state of the device explains why they are blank.

use super::Progress;
use grainfs_engine::format::{Remote, BLOCK, GROUP_BYTES};
use grainfs_engine::platform::{Access, DataDevice};
use grainfs_engine::InodeNo;
use std::collections::BTreeMap;
use std::ops::Range;

/// The most blocks of a disk that are read in one request.
const REQUEST_BLOCKS: u32 = 256;

/// Why a data device needs to be adopted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Doubt {
    /// The device's labels, which are at its start, are gone. The device is new, or its start has
    /// been wiped.
    Unlabelled,
    /// The device is older or newer than the persistent memory, so it has missed writes or has had
    /// discards.
    OutOfStep,
    /// The device's labels fit, but the user has asked to adopt it. It can be a copy that was cut
    /// off after the labels.
    Unconfirmed,
    /// The device was to replace one that has died since.
    PartlyCopied {
        /// The number of rows of the allocation table, from the first, that are up to date on it.
        rows: u32,
    },
}

/// The contents that are gone from the data device.
#[derive(Default)]
pub enum Missing {
    /// Nothing shows that any contents are gone.
    #[default]
    Nothing,
    /// The lost blocks of each extent that has lost any, by the extent's address. The lost blocks
    /// are at the start or at the end of their extent.
    Blocks(BTreeMap<u64, Range<u32>>),
    /// All contents of the data device are gone.
    Everything,
}

impl Missing {
    /// Finds which parts of `extents`, the extents that files point to, are missing from `device`.
    /// Only as much of the device is read as the `doubt` requires.
    pub fn find(
        device: &impl DataDevice,
        doubt: Doubt,
        extents: &[(Remote, InodeNo)],
        progress: Progress<'_>,
    ) -> Self {
        let mut extents = extents.to_vec();
        extents.sort_unstable_by_key(|(remote, _)| remote.address());
        let mut blank = match doubt {
            Doubt::Unlabelled => wiped_start(device, &extents, progress),
            Doubt::OutOfStep => blank_extents(device, &extents, progress),
            Doubt::Unconfirmed => Vec::new(),
            Doubt::PartlyCopied { rows } => return Self::from_row(rows, &extents),
        };
        if blank.len() < extents.len() {
            blank.extend(uncopied_end(device, &extents, progress));
        }
        let mut missing = BTreeMap::new();
        for (remote, blocks) in blank {
            // An extent that lacks both of its ends is lost as a whole.
            let widen = |known: &mut Range<u32>| *known = 0..remote.count;
            if let Some(address) = remote.address() {
                missing.entry(address).and_modify(widen).or_insert(blocks);
            }
        }
        Self::Blocks(missing)
    }

    /// The parts of `extents` that are in `row` of a disk or after it.
    fn from_row(row: u32, extents: &[(Remote, InodeNo)]) -> Self {
        let first_missing = u64::from(row) * GROUP_BYTES;
        let missing = extents.iter().filter_map(|(remote, _)| {
            let address = remote.address()?;
            let copied = u32::try_from(first_missing.saturating_sub(address) / BLOCK).ok()?;
            (copied < remote.count).then_some((address, copied..remote.count))
        });
        Self::Blocks(missing.collect())
    }

    /// Returns the blocks of `remote` that are gone. The range is empty, or is at the start or at
    /// the end of the extent.
    pub fn blocks_of(&self, remote: Remote) -> Range<u32> {
        match (self, remote.address()) {
            (Self::Nothing, _) | (_, None) => 0..0,
            (Self::Blocks(ranges), Some(address)) => ranges.get(&address).cloned().unwrap_or(0..0),
            (Self::Everything, _) => 0..remote.count,
        }
    }
}

const READING: &str = "Reading the data device";

/// Extents, each with the range of its blocks that is blank.
type Blank = Vec<(Remote, Range<u32>)>;

/// Returns the `extents` that are wholly blank.
fn blank_extents(
    device: &impl DataDevice,
    extents: &[(Remote, InodeNo)],
    progress: Progress<'_>,
) -> Blank {
    let mut blank = Vec::new();
    for (done, &(remote, _)) in extents.iter().enumerate() {
        progress(READING, done, extents.len());
        if leading_blank_blocks(device, remote, false) == remote.count {
            blank.push((remote, 0..remote.count));
        }
    }
    blank
}

/// Returns the blank parts of the sorted `extents` that come before the first block that holds
/// anything.
fn wiped_start(
    device: &impl DataDevice,
    extents: &[(Remote, InodeNo)],
    progress: Progress<'_>,
) -> Blank {
    let mut blank = Vec::new();
    for (done, &(remote, _)) in extents.iter().enumerate() {
        progress(READING, done, extents.len());
        // A bad sector must not end the search for the end of a wipe.
        let count = leading_blank_blocks(device, remote, true);
        if count == 0 && is_one_file(&extents[..done]) {
            return Vec::new();
        }
        blank.push((remote, 0..count));
        if count < remote.count {
            break;
        }
    }
    blank.retain(|(_, blocks)| !blocks.is_empty());
    blank
}

/// Returns the blank parts of the sorted `extents` that come after the last block that holds
/// anything.
fn uncopied_end(
    device: &impl DataDevice,
    extents: &[(Remote, InodeNo)],
    progress: Progress<'_>,
) -> Blank {
    let (mut blank, mut first_affected) = (Vec::new(), extents.len());
    for (index, &(remote, _)) in extents.iter().enumerate().rev() {
        progress(READING, extents.len() - index, extents.len());
        let is_blank_at = |block: &u32| {
            remote
                .part(*block, 1)
                .and_then(|part| read(device, part))
                .is_some_and(|it| is_blank(&it))
        };
        let Some(first) = (0..remote.count).rev().take_while(is_blank_at).last() else {
            break;
        };
        blank.push((remote, first..remote.count));
        first_affected = index;
        if first > 0 {
            break;
        }
    }
    if is_one_file(&extents[first_affected..]) {
        blank.clear();
    }
    blank
}

/// Whether all of `extents` have one owner. If they are blank, that file is taken to hold zeros.
fn is_one_file(extents: &[(Remote, InodeNo)]) -> bool {
    extents.windows(2).all(|pair| pair[0].1 == pair[1].1)
}

/// Whether `bytes` are as a new or an erased device has them: all zeros, or all ones.
fn is_blank(bytes: &[u8]) -> bool {
    [0, 0xff]
        .iter()
        .any(|fill| bytes.iter().all(|byte| byte == fill))
}

/// Counts the blank blocks at the start of `remote`. Blocks that cannot be read count as blank if
/// `unreadable_too` is set.
fn leading_blank_blocks(device: &impl DataDevice, remote: Remote, unreadable_too: bool) -> u32 {
    let mut done = 0;
    // Only one block is read at first, because on an intact device nearly every extent's first
    // block is not blank.
    while let Some(part) = remote.part(done, if done == 0 { 1 } else { REQUEST_BLOCKS }) {
        let blank = match read(device, part) {
            Some(bytes) => bytes
                .chunks(BLOCK as usize)
                .take_while(|it| is_blank(it))
                .count() as u32,
            None if unreadable_too => part.count,
            None => 0,
        };
        done += blank;
        if blank < part.count {
            break;
        }
    }
    done
}

/// Reads the bytes that `device` has for `remote`, without verifying any checksum.
fn read(device: &impl DataDevice, remote: Remote) -> Option<Vec<u8>> {
    let (address, len) = (remote.address()?, remote.stored() as usize);
    match device.access() {
        Access::Disk(disk) => {
            let mut bytes = vec![0; len];
            disk.read(address, &mut bytes).ok().map(|()| bytes)
        }
        Access::Chip(chip) => {
            let page = chip.shape().page as usize;
            let skip = address as usize % page;
            let mut pages = vec![0; (skip + len).next_multiple_of(page)];
            for (index, bytes) in pages.chunks_mut(page).enumerate() {
                _ = chip
                    .read(address - skip as u64 + (index * page) as u64, bytes)
                    .ok()?;
            }
            Some(pages[skip..][..len].to_vec())
        }
    }
}
