// SPDX-License-Identifier: GPL-2.0

//! A direct-mapped cache of the inode translation table. A row covers 16 consecutive numbers, and
//! knows their inode block and which of them are at home in it.
//!
//! Rows are filled and numbers forgotten under their lane's lock. A number is forgotten under its
//! inode's exclusive lock too, before its slot changes, so a holder of the inode's lock never sees
//! a stale slot.

use crate::format::{BlockNo, InodeNo, InodeSlot, Superblock, TableEntry};
use crate::platform::{Platform, Vector};
use crate::Result;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// A row is a bit for each number, a tag of as many bits, and the block.
const NUMBERS: u64 = 16;
const BLOCKS_PER_ROW: u32 = 16;
const MAX_ROWS: u32 = 1 << 16;

pub(crate) struct SlotCache<P: Platform>(P::Vector<AtomicU64>);

impl<P: Platform> SlotCache<P> {
    pub(crate) fn new(superblock: &Superblock) -> Result<Self> {
        // One more than a multiple of the stride of a lane's numbers, so that each lane uses all
        // rows.
        let rows = (superblock.blocks() / BLOCKS_PER_ROW).min(MAX_ROWS);
        let rows = rows.next_multiple_of(2 * superblock.lanes()) + 1;
        Ok(Self(Vector::from_fn(rows as usize, |_| {
            Ok(AtomicU64::new(0))
        })?))
    }

    /// The row of `number`, and its tag. Numbers whose tag does not fit are not cached.
    fn row(&self, number: InodeNo) -> Option<(&AtomicU64, u16)> {
        let (key, rows) = (number.0 / NUMBERS, self.0.len() as u64);
        self.0
            .get(key.checked_rem(rows)? as usize)
            .zip(key.checked_div(rows)?.try_into().ok())
    }

    fn empty_row(block: BlockNo, tag: u16) -> u64 {
        u64::from(block.0) << 32 | u64::from(tag) << NUMBERS
    }

    fn holds(row: u64, tag: u16, number: InodeNo) -> bool {
        (row >> NUMBERS) as u16 == tag && row >> (number.0 % NUMBERS) & 1 != 0
    }

    pub(crate) fn get(&self, number: InodeNo) -> Option<InodeSlot> {
        let (row, tag) = self.row(number)?;
        let row = row.load(Acquire);
        let slot = BlockNo((row >> 32) as u32).sub_block(number.in_entry());
        Self::holds(row, tag, number).then_some(InodeSlot(slot))
    }

    /// Fills the row of `number` from its committed `entry`.
    pub(crate) fn put(&self, number: InodeNo, entry: &TableEntry) {
        if let Some(((row, tag), block)) = self.row(number).zip(entry.block) {
            let at_home = (entry.at_home() >> (number.in_entry() & NUMBERS as u32)) as u16;
            row.store(Self::empty_row(block, tag) | u64::from(at_home), Release);
        }
    }

    /// Adds `number`, which has just been committed in its matching `slot`.
    pub(crate) fn add(&self, number: InodeNo, slot: InodeSlot) {
        if let Some((row, tag)) = self.row(number) {
            let (known, empty) = (row.load(Relaxed), Self::empty_row(slot.0.block(), tag));
            let others = if known >> NUMBERS == empty >> NUMBERS {
                known
            } else {
                empty
            };
            row.store(others | 1 << (number.0 % NUMBERS), Release);
        }
    }

    pub(crate) fn forget(&self, number: InodeNo) {
        if let Some((row, tag)) = self.row(number) {
            let without =
                |row| Self::holds(row, tag, number).then(|| row ^ 1 << (number.0 % NUMBERS));
            _ = row.fetch_update(Relaxed, Relaxed, without);
        }
    }
}
