// SPDX-License-Identifier: GPL-2.0

//! Finding the contents that an adopted data device does not hold.
//!
//! Most contents have no checksum, so only one thing shows that they are gone: the device is blank where a
//! file points. A file can hold zeros of its own, though, so blank blocks count as lost only where the
//! state of the device explains them.

use super::Progress;
use grainfs_engine::format::{Far, BLOCK};
use grainfs_engine::platform::{Access, DataDevice};
use grainfs_engine::InodeNo;
use std::collections::BTreeMap;

/// The most blocks of a disk that are read in one request.
const REQUEST_BLOCKS: u32 = 256;

/// Why a data device needs to be adopted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Doubt {
    /// Its labels, which are at its start, are gone. It is new, or its start has been wiped.
    Unlabelled,
    /// It is from another time than the persistent memory, so it has missed writes or had discards.
    OutOfStep,
}

/// The contents that are gone from the data device.
#[derive(Default)]
pub enum Missing {
    /// None that anything shows.
    #[default]
    Nothing,
    /// For the address of each extent that has lost any, how many of its first blocks.
    Blocks(BTreeMap<u64, u32>),
    /// All.
    Everything,
}

impl Missing {
    /// Reads as much of `device` as it takes to tell what it lacks of the `extents` that files point to.
    pub fn find(
        device: &impl DataDevice,
        doubt: Doubt,
        extents: &[(Far, InodeNo)],
        progress: Progress<'_>,
    ) -> Self {
        let mut extents = extents.to_vec();
        extents.sort_unstable_by_key(|(far, _)| far.address());
        let mut blank = Vec::new();
        for (done, &(far, owner)) in extents.iter().enumerate() {
            progress("Reading the data device", done, extents.len());
            // A bad sector must not end the search for the end of a wipe.
            let count = leading_blank_blocks(device, far, doubt == Doubt::Unlabelled);
            if count == far.count || (doubt == Doubt::Unlabelled && count > 0) {
                blank.push((far, owner, count));
            }
            if doubt == Doubt::Unlabelled && count < far.count {
                // Whole extents of a single file, with contents right behind them, are a file of zeros.
                if count == 0 && blank.iter().all(|&(_, owner, _)| owner == blank[0].1) {
                    blank.clear();
                }
                break;
            }
        }
        let by_address = |(far, _, count): (Far, _, u32)| Some((far.address()?, count));
        Self::Blocks(blank.into_iter().filter_map(by_address).collect())
    }

    /// How many of the first blocks of `far` are gone.
    pub fn blocks_of(&self, far: Far) -> u32 {
        match (self, far.address()) {
            (Self::Nothing, _) | (_, None) => 0,
            (Self::Blocks(counts), Some(address)) => counts.get(&address).copied().unwrap_or(0),
            (Self::Everything, _) => far.count,
        }
    }
}

/// Whether `bytes` are as a new or an erased device has them: all zeros, or all ones.
fn is_blank(bytes: &[u8]) -> bool {
    [0, 0xff].iter().any(|fill| bytes.iter().all(|byte| byte == fill))
}

/// Counts the blank blocks at the start of `far`. Those that cannot be read count if `unreadable_too`.
fn leading_blank_blocks(device: &impl DataDevice, far: Far, unreadable_too: bool) -> u32 {
    let mut done = 0;
    // The first block settles it for nearly all extents of a device that has its contents.
    while let Some(part) = far.part(done, if done == 0 { 1 } else { REQUEST_BLOCKS }) {
        let blank = match read(device, part) {
            Some(bytes) => {
                bytes.chunks(BLOCK as usize).take_while(|it| is_blank(it)).count() as u32
            }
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

/// The bytes that `device` has for `far`, unchecked.
fn read(device: &impl DataDevice, far: Far) -> Option<Vec<u8>> {
    let (address, len) = (far.address()?, far.stored() as usize);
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
                _ = chip.read(address - skip as u64 + (index * page) as u64, bytes).ok()?;
            }
            Some(pages[skip..][..len].to_vec())
        }
    }
}
