// SPDX-License-Identifier: GPL-2.0

//! Cloning the bytes that a new filesystem has already, instead of writing them again. So the
//! files never need more space than they take in the end.

use super::builder::Builder;
use crate::dedupe::{Place, Target};
use grainfs_engine::platform::Platform;
use grainfs_engine::{Error, FileOffset, InodeNo, RangePair, Result};

/// A regular file that `builder` is writing. The number that stands for a file is its inode's.
pub(super) struct Written<'a, P: Platform> {
    pub builder: &'a Builder<'a, P>,
    pub file: InodeNo,
}

impl<P: Platform> Target for Written<'_, P> {
    type Error = Error;

    fn keep(&mut self, offset: u64, bytes: &[u8]) -> Result {
        self.builder.write_unshared(self.file, offset, bytes)
    }

    fn is(&mut self, file: u64) -> bool {
        file == self.file.0
    }

    /// A later member of an archive can have replaced the source, and taken its number.
    fn read(&mut self, source: Place, mut buffer: &mut [u8]) -> bool {
        let (filesystem, file) = (self.builder.filesystem, InodeNo(source.file));
        let policy = |file| {
            filesystem
                .attributes(file)
                .ok()
                .filter(|it| it.links > 0)
                .map(|it| it.policy)
        };
        let len = buffer.len();
        policy(file) == policy(self.file)
            && filesystem.read(file, FileOffset(source.offset), len, &mut buffer) == Ok(len)
    }

    fn share(&mut self, source: Place, offset: u64, len: u64) -> Result {
        let pair = RangePair {
            source: InodeNo(source.file),
            from: FileOffset(source.offset),
            target: self.file,
            to: FileOffset(offset),
            len,
        };
        (self.builder.filesystem)
            .clone_range(pair, self.builder.clock.now())
            .map(drop)
    }
}
