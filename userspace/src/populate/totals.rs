// SPDX-License-Identifier: GPL-2.0

//! Measuring a tree instead of copying it.

use crate::host::now;
use grainfs_engine::format::{Extents, BLOCK, SUB_BLOCK};
use grainfs_engine::platform::{Platform, Source};
use grainfs_engine::{Error, FileKind, FileOffset, Filesystem, InodeNo, MAX_INLINE, TINY_FILE};
use std::ops::Range;

/// The counts and the sizes of the files in a directory tree.
#[derive(Debug, Default)]
pub struct Totals {
    /// The number of files of every kind.
    pub files: u64,
    /// The total size of the regular files.
    pub file_bytes: u64,
    /// The space of the tiny files, in bytes, besides their inodes. Tiny files stay in the
    /// persistent memory even if there is a data device.
    pub tiny_bytes: u64,
    /// The space that the contents, the directories and 128-byte inodes would take on a filesystem
    /// whose smallest unit is a 4 KiB block.
    pub block_bytes: u64,
    /// One line for each file that could not be read.
    pub problems: Vec<String>,
}

impl Totals {
    /// Counts a file of `kind`, without its contents. `target` is the length of a symlink.
    pub(super) fn add_file(&mut self, kind: FileKind, target: u64) {
        self.files += 1;
        self.block_bytes += SUB_BLOCK;
        // As on ext4, a target of less than 60 bytes is counted as part of the inode.
        if kind == FileKind::Symlink && target >= 60 {
            self.block_bytes += BLOCK;
        }
    }

    /// Counts a `range` of a regular file that is not a hole.
    pub(super) fn add_range(&mut self, range: Range<u64>) {
        self.block_bytes += range.end.next_multiple_of(BLOCK) - range.start / BLOCK * BLOCK;
    }

    /// Counts the `size` of a regular file.
    pub(super) fn add_size(&mut self, size: u64) {
        if size <= TINY_FILE {
            self.tiny_bytes += bytes_outside_inode(size);
        }
        self.file_bytes = self.file_bytes.saturating_add(size);
    }
}

/// The space that the contents of a plain file of `size`, below a block, take besides its inode.
pub(crate) fn bytes_outside_inode(size: u64) -> u64 {
    let (whole, rest) = (size - size % SUB_BLOCK, (size % SUB_BLOCK) as usize);
    match rest + usize::from(whole > 0) * Extents::ITEM_BYTES {
        ..=MAX_INLINE => whole,
        _ => whole + SUB_BLOCK,
    }
}

/// The bytes of a file that is only measured. They are never read, and nothing is stored.
pub(crate) struct Unread;

impl<M> Source<M> for Unread {
    fn copy_to(&mut self, range: Range<usize>, _: &M, _: u64) -> grainfs_engine::Result<usize> {
        Ok(range.len())
    }

    /// Gives only as many bytes as can be inline, which they would otherwise not be.
    fn copy_into(&mut self, _: usize, buffer: &mut [u8]) -> grainfs_engine::Result<usize> {
        match buffer.len() {
            ..=MAX_INLINE => Ok(buffer.len()),
            _ => Err(Error::NeedsBytes),
        }
    }
}

impl Unread {
    /// Allocates the space for `range` of `file`, without storing any bytes.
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
