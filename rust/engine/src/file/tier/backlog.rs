// SPDX-License-Identifier: GPL-2.0

//! The backlog: the scattered ranges of large files that wait for the mover.
//!
//! An entry of the heat table has one range, and the mover searches the file map within it. If that
//! range had to cover every random write, the mover would walk the whole map in each burst. So the
//! ranges that lie far from it are listed here. Like an entry, a range can have nothing to move.

use crate::format::{FileOffset, InodeNo, Superblock};
use crate::platform::{LockClass, Mutex, Platform};
use crate::sorted_set::SortedSet;
use crate::Result;
use core::ops::Range;

/// There is room for so many ranges for each block of the persistent memory. One would not do,
/// since a range outlives its block if a wider one has sent that out.
const RANGES_PER_BLOCK: u32 = 2;
/// The most ranges in all.
const MOST_RANGES: u32 = 1 << 20;

/// A file, and the start and the end of a range of it.
type Waiting = (InodeNo, FileOffset, FileOffset);

pub(crate) struct Backlog<P: Platform> {
    ranges: P::Mutex<SortedSet<P, Waiting>>,
    capacity: usize,
}

/// The first range of `file` that starts at or after `from`.
fn first_of<P: Platform>(
    ranges: &SortedSet<P, Waiting>,
    file: InodeNo,
    from: FileOffset,
) -> Option<Waiting> {
    let first = ranges.first_from((file, from, FileOffset(0)));
    first.filter(|&(owner, ..)| owner == file)
}

impl<P: Platform> Backlog<P> {
    pub(crate) fn new(superblock: &Superblock) -> Result<Self> {
        Ok(Self {
            ranges: Mutex::new(SortedSet::new()?, LockClass::HeatTable)?,
            capacity: superblock
                .blocks()
                .saturating_mul(RANGES_PER_BLOCK)
                .min(MOST_RANGES) as usize,
        })
    }

    /// Lists `range` of `file`. Returns false if there is no room or no memory for it.
    #[inline(never)]
    pub(crate) fn add(&self, file: InodeNo, range: &Range<FileOffset>) -> bool {
        let mut ranges = self.ranges.lock();
        ranges.len() < self.capacity && ranges.insert((file, range.start, range.end)).is_ok()
    }

    /// Whether a range of `file` starts at or after `from`.
    pub(crate) fn has(&self, file: InodeNo, from: FileOffset) -> bool {
        first_of(&self.ranges.lock(), file, from).is_some()
    }

    /// Takes out the first range of `file` that starts within `starts`.
    pub(crate) fn take(
        &self,
        file: InodeNo,
        starts: Range<FileOffset>,
    ) -> Option<Range<FileOffset>> {
        let mut ranges = self.ranges.lock();
        let first = first_of(&ranges, file, starts.start).filter(|it| it.1 < starts.end)?;
        ranges.remove(first);
        Some(first.1..first.2)
    }

    /// Drops every range of `file`.
    pub(crate) fn forget(&self, file: InodeNo) {
        let all = FileOffset(0)..FileOffset(u64::MAX);
        while self.take(file, all.clone()).is_some() {
            P::relax();
        }
    }
}
