// SPDX-License-Identifier: GPL-2.0

//! Where on the data device the mover writes next.
//!
//! There is one mover, and nothing else takes blocks. So what is free when it looks stays free, and
//! it only has to keep clear of the blocks that it has chosen and not yet claimed.

use super::matball::Segments;
use super::{table, ExtentStore};
use crate::format::{BlockBitmap, DataBlockNo, DataBlocks, DataTable, GROUP_BLOCKS};
use crate::platform::{Mutex, Platform, Vector};
use crate::{Error, Result};

/// The rows that are searched for room for a large write.
const NEAR_ROWS: u32 = 8;
/// The rows that are searched for a hole that takes a piece of a file whole.
const FAR_ROWS: u32 = 128;

/// The blocks that have been chosen for one batch.
pub struct DiskLayout<P: Platform> {
    /// The chosen blocks, in the order of their choice, and joined where they are adjacent.
    chosen: P::Vector<DataBlocks>,
    /// Where the next search starts.
    cursor: DataBlockNo,
}

impl<P: Platform> DiskLayout<P> {
    /// A layout with no blocks chosen.
    pub fn new() -> Result<Self> {
        Ok(Self {
            chosen: Vector::with_capacity(0)?,
            cursor: DataBlockNo(0),
        })
    }

    /// The blocks that have been chosen for this batch.
    pub fn chosen(&self) -> &[DataBlocks] {
        &self.chosen
    }

    /// Starts on the next batch. Its search goes on where this one has ended.
    pub fn clear(&mut self) {
        self.chosen.truncate(0);
    }

    /// Chooses `blocks`, which [`ExtentStore::find_place`] has found.
    pub fn add(&mut self, blocks: DataBlocks) -> Result {
        if blocks.first == self.cursor {
            self.cursor = blocks.end();
        }
        match self.chosen.last_mut() {
            Some(last) if last.end() == blocks.first => last.count += blocks.count,
            _ => self.chosen.push(blocks)?,
        }
        Ok(())
    }
}

/// One search, for a piece of `count` blocks.
struct Search<'a, P: Platform> {
    store: &'a ExtentStore<'a, P>,
    chosen: &'a [DataBlocks],
    count: u32,
}

impl<P: Platform> ExtentStore<'_, P> {
    /// Finds blocks for up to `count` of a file, at least one. They continue the first of `goals`
    /// that has room, and otherwise begin a new write. The caller leaves the reserved blocks free.
    pub fn find_place(
        &self,
        layout: &mut DiskLayout<P>,
        goals: [Option<DataBlockNo>; 2],
        count: u32,
    ) -> Result<DataBlocks> {
        let search = Search {
            store: self,
            chosen: &layout.chosen,
            count,
        };
        for goal in goals.into_iter().flatten() {
            let free = search.free_from(goal)?;
            if free.count >= search.whole() {
                return Ok(free);
            }
        }
        layout.cursor = search.start_of_write(layout.cursor)?;
        search.free_from(layout.cursor)
    }

    /// The blocks of the row at `index` that cannot be written.
    pub(super) fn taken(&self, index: u32) -> Result<BlockBitmap> {
        let (_table, device) = (self.data.staged_counters.lock(), self.device);
        let root = DataTable::load_root::<DataTable>(device)?;
        let row = table::row(device, self.geometry, &root, index)?;
        let (mut taken, usable) = (row.bitmap, row.usable(self.geometry));
        taken.set(0..usable.start, true);
        taken.set(usable.end..GROUP_BLOCKS, true);
        Ok(taken)
    }
}

impl<P: Platform> Search<'_, P> {
    /// How many consecutive blocks the piece should get.
    fn whole(&self) -> u32 {
        self.count.min(self.store.geometry.extent_blocks())
    }

    fn taken(&self, index: u32) -> Result<BlockBitmap> {
        let mut taken = self.store.taken(index)?;
        for part in self.chosen.iter().flat_map(|blocks| blocks.by_row()) {
            if part.first.row() == index {
                taken.set(part.first.in_row()..part.first.in_row() + part.count, true);
            }
        }
        Ok(taken)
    }

    /// The free blocks from `first` on, up to as many as the piece has.
    fn free_from(&self, first: DataBlockNo) -> Result<DataBlocks> {
        let mut free = DataBlocks { first, count: 0 };
        for part in (DataBlocks {
            first,
            count: self.count,
        })
        .by_row()
        {
            let at = part.first.in_row();
            let count = self
                .taken(part.first.row())?
                .next_before(at, at + part.count, true)
                - at;
            free.count += count;
            if count < part.count {
                break;
            }
        }
        Ok(free)
    }

    /// Next-fit from `cursor`: for room that more can follow in, then for a hole that the piece
    /// fits in, and on a device that is nearly full for any block.
    fn start_of_write(&self, cursor: DataBlockNo) -> Result<DataBlockNo> {
        let threshold = self.store.geometry.threshold();
        let roomy = self.whole().max(threshold);
        let found = match self.scan(cursor, NEAR_ROWS, roomy, threshold)? {
            Some(found) if found.count >= roomy => Some(found),
            _ => self.scan(cursor, FAR_ROWS, self.whole(), threshold)?,
        };
        let found = match found {
            None => self.scan(cursor, FAR_ROWS, self.whole(), 1)?,
            found => found,
        };
        let found = match found {
            None => self.scan(cursor, u32::MAX, 1, 1)?,
            found => found,
        };
        found.map(|found| found.first).ok_or(Error::NoSpace)
    }

    /// The first range of `wanted` free blocks in up to `rows` from `cursor` on, or else the
    /// longest. It passes over extents with fewer than `least` free blocks.
    fn scan(
        &self,
        cursor: DataBlockNo,
        rows: u32,
        wanted: u32,
        least: u32,
    ) -> Result<Option<DataBlocks>> {
        let (geometry, mut longest) = (self.store.geometry, None::<DataBlocks>);
        // The cursor's row comes again at the end of a round, for its blocks before the cursor.
        for step in 0..rows.min(geometry.rows() + 1) {
            let index = (cursor.row() + step) % geometry.rows().max(1);
            let taken = self.taken(index)?;
            let from = if step == 0 { cursor.in_row() } else { 0 };
            for start in (0..GROUP_BLOCKS).step_by(geometry.extent_blocks() as usize) {
                let mut extent = taken;
                extent.set(0..start, true);
                extent.set(start + geometry.extent_blocks()..GROUP_BLOCKS, true);
                if extent.free() < least {
                    continue;
                }
                extent.set(0..from, true);
                for free in extent.free_ranges() {
                    let first = start + self.aligned(free.start - start, free.end - start);
                    let found = DataBlocks {
                        first: DataBlockNo::of_row(index).plus(first),
                        count: free.end - first,
                    };
                    if found.count >= wanted {
                        return Ok(Some(found));
                    }
                    longest = longest.filter(|it| it.count >= found.count).or(Some(found));
                }
            }
            P::relax();
        }
        Ok(longest)
    }

    /// Where a write starts in the free positions from `start` to `end` of an extent: at the next
    /// segment, unless the hole is too small to spare the blocks before that.
    fn aligned(&self, start: u32, end: u32) -> u32 {
        let geometry = self.store.geometry;
        let next = start
            .checked_sub(1)
            .map(|last| Segments::of(geometry).after(last).position);
        next.filter(|next| next + self.whole().max(geometry.threshold()) <= end)
            .unwrap_or(start)
    }
}
