// SPDX-License-Identifier: GPL-2.0

//! Measuring a tree instead of copying it.

use crate::host::now;
use grainfs_engine::platform::{Platform, Source};
use grainfs_engine::{FileOffset, Filesystem, InodeNo};
use std::ops::Range;

/// What a tree holds.
#[derive(Debug, Default)]
pub struct Totals {
    /// Its files of every kind.
    pub files: u64,
    /// The sizes of its regular files.
    pub file_bytes: u64,
    /// The sub-blocks, in bytes, of those that stay in the persistent memory beside a data device.
    pub tiny_bytes: u64,
    /// What its contents, directories and 128-byte inodes come to if a 4 KiB block is the least
    /// grain.
    pub block_bytes: u64,
    /// One line for each file that could not be read.
    pub problems: Vec<String>,
}

/// The bytes of a file that is only measured. They are never read, and nothing is stored.
pub(crate) struct Unread;

impl<M> Source<M> for Unread {
    fn copy_to(&mut self, range: Range<usize>, _: &M, _: u64) -> grainfs_engine::Result<usize> {
        Ok(range.len())
    }
}

impl Unread {
    /// Gives `range` of `file` its space.
    pub(crate) fn fill<P: Platform>(
        filesystem: &Filesystem<P>,
        file: InodeNo,
        Range { mut start, end }: Range<u64>,
    ) -> grainfs_engine::Result {
        while start < end {
            let (offset, len) = (FileOffset(start), (end - start) as usize);
            start += filesystem.write(file, offset, len, &mut Self, now())?.len as u64;
        }
        Ok(())
    }
}
