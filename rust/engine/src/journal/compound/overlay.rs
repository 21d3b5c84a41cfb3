// SPDX-License-Identifier: GPL-2.0

//! Bytes in memory that stand in for those of the medium: the patches of a compound transaction, or
//! of the records that recovery has found.
//!
//! They are kept by sub-block, in a hash table. A sub-block that is patched again and again takes
//! one cell, and is logged once.

use crate::format::{BLOCK, SUB_BLOCK};
use crate::platform::{Platform, Vector};
use crate::Result;
use core::ops::Range;

const CELL: usize = SUB_BLOCK as usize;
/// The most that an entry and its padding add to the bytes of a patch in a log.
const ENTRY_OVERHEAD: usize = 15;
/// The most bytes of a log that one [`Patch`] takes.
pub(in crate::journal) const PATCH_BOUND: usize = CELL + 8;
/// The words of a filter of blocks.
pub(super) const FILTER_WORDS: usize = 128;
/// Ends a chain of cells.
const NO_CELL: u32 = u32::MAX;

/// The word and the bit of a filter for each block of `range`. Two ranges that overlap share one.
pub(super) fn filter_bits(range: &Range<u64>) -> impl Iterator<Item = (usize, u64)> {
    (range.start / BLOCK..range.end.div_ceil(BLOCK)).map(filter_bit)
}

fn filter_bit(block: u64) -> (usize, u64) {
    ((block / 64) as usize % FILTER_WORDS, 1 << (block % 64))
}

/// The patched bytes of one sub-block.
struct Cell {
    /// A bit for each byte that is patched.
    mask: u128,
    /// The number of the sub-block.
    key: u64,
    /// The next cell in the same bucket.
    next: u32,
    /// The most bytes that the cell's patches take in a log.
    log_bytes: u16,
    /// Whether the sub-block is free in the durable state of the filesystem.
    is_fresh: bool,
    bytes: [u8; CELL],
}

/// Consecutive patched bytes within one sub-block.
pub(in crate::journal) struct Patch<'a> {
    pub(in crate::journal) address: u64,
    pub(in crate::journal) bytes: &'a [u8],
}

/// A choice of the patched sub-blocks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::journal) enum Cells {
    All,
    /// The sub-blocks that are free in the durable state of the filesystem.
    Fresh,
    /// The sub-blocks that are in use in the durable state.
    Others,
}

impl Cells {
    /// The sub-blocks that a record logs. Only a record `with_fresh` ones logs them all.
    pub(in crate::journal) fn of_record(with_fresh: bool) -> Self {
        match with_fresh {
            true => Self::All,
            false => Self::Others,
        }
    }
}

/// The patches of some [`Cells`]. No two overlap.
pub(in crate::journal) struct Patches<'a> {
    /// The cells that are left, the current one included.
    cells: &'a [Cell],
    chosen: Cells,
    /// The bytes of the current cell that have been given.
    done: u128,
}

impl<'a> Iterator for Patches<'a> {
    type Item = Patch<'a>;

    #[inline(never)]
    fn next(&mut self) -> Option<Patch<'a>> {
        loop {
            let (cell, rest) = self.cells.split_first()?;
            let is_chosen =
                self.chosen == Cells::All || cell.is_fresh == (self.chosen == Cells::Fresh);
            if let Some(run) = runs(cell.mask & !self.done).next().filter(|_| is_chosen) {
                self.done |= mask_of(&run);
                return Some(Patch {
                    address: cell.key * SUB_BLOCK + run.start as u64,
                    bytes: cell.bytes.get(run)?,
                });
            }
            (self.cells, self.done) = (rest, 0);
        }
    }
}

/// The part of `range` that lies in sub-block `key`, as offsets in that sub-block.
fn within(range: &Range<u64>, key: u64) -> Range<usize> {
    let start = key * SUB_BLOCK;
    range.start.saturating_sub(start) as usize..(range.end - start).min(SUB_BLOCK) as usize
}

/// The mask of the bytes at `offsets`, which are not empty, of a sub-block.
fn mask_of(offsets: &Range<usize>) -> u128 {
    u128::MAX >> ((CELL - offsets.len()) % CELL) << (offsets.start % CELL)
}

/// The ranges of consecutive set bits of `mask`.
fn runs(mut mask: u128) -> impl Iterator<Item = Range<usize>> {
    core::iter::from_fn(move || {
        let start = (mask != 0).then(|| mask.trailing_zeros())?;
        // Adding the lowest set bit carries through the run, and sets the bit after it.
        let carried = mask.wrapping_add(mask & mask.wrapping_neg());
        mask &= carried;
        Some(start as usize..carried.trailing_zeros() as usize)
    })
}

fn keys(range: &Range<u64>) -> Range<u64> {
    match range.is_empty() {
        true => 0..0,
        false => range.start / SUB_BLOCK..range.end.div_ceil(SUB_BLOCK),
    }
}

pub(in crate::journal) struct Overlay<P: Platform> {
    /// The cells in use, and after them spare ones.
    cells: P::Vector<Cell>,
    used: usize,
    /// The first cell of each chain. Their number is a power of two.
    buckets: P::Vector<u32>,
    /// The [`filter_bits`] of every cell.
    filter: P::Vector<u64>,
    /// The most bytes that the patches take in a log: of the other cells, and of the fresh ones.
    log_bytes: [usize; 2],
}

impl<P: Platform> Overlay<P> {
    /// An overlay that takes no memory, and no patch.
    pub(in crate::journal) fn none() -> Result<Self> {
        Ok(Self {
            cells: Vector::with_capacity(0)?,
            used: 0,
            buckets: Vector::with_capacity(0)?,
            filter: Vector::with_capacity(0)?,
            log_bytes: [0; 2],
        })
    }

    /// An empty overlay that is quick with up to about so many `cells`.
    pub(in crate::journal) fn new(cells: usize) -> Result<Self> {
        Ok(Self {
            buckets: Vector::from_fn((cells / 2).next_power_of_two(), |_| Ok(NO_CELL))?,
            filter: Vector::from_fn(FILTER_WORDS, |_| Ok(0))?,
            ..Self::none()?
        })
    }

    /// The most cells that `len` bytes in so many `patches` can take, and the most bytes of a log.
    pub(in crate::journal) fn bounds(patches: usize, len: usize) -> (usize, usize) {
        let cells = len / CELL + 2 * patches;
        (cells, len + cells * ENTRY_OVERHEAD)
    }

    /// The number of cells in use.
    pub(in crate::journal) fn cells(&self) -> usize {
        self.used
    }

    /// The most bytes that the patches take in a log, `with_fresh` ones or without.
    pub(in crate::journal) fn log_bytes(&self, with_fresh: bool) -> usize {
        let [others, fresh] = self.log_bytes;
        others + if with_fresh { fresh } else { 0 }
    }

    pub(super) fn filter(&self) -> &[u64] {
        &self.filter
    }

    /// Drops every patch, and keeps the memory.
    pub(in crate::journal) fn clear(&mut self) {
        for index in 0..core::mem::take(&mut self.used) {
            let bucket = self.cells.get(index).map(|cell| self.bucket(cell.key));
            if let Some(first) = bucket.and_then(|bucket| self.buckets.get_mut(bucket)) {
                *first = NO_CELL;
            }
        }
        self.filter.fill(0);
        self.log_bytes = [0; 2];
    }

    /// Makes sure that so many more `cells` can be used without allocating.
    pub(in crate::journal) fn reserve(&mut self, cells: usize) -> Result {
        while self.cells.len() < self.used + cells {
            self.cells.push(Cell {
                mask: 0,
                key: 0,
                next: NO_CELL,
                log_bytes: 0,
                is_fresh: false,
                bytes: [0; CELL],
            })?;
        }
        Ok(())
    }

    fn bucket(&self, key: u64) -> usize {
        let hash = key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        hash as usize & self.buckets.len().wrapping_sub(1)
    }

    /// The index of the cell for sub-block `key`.
    #[inline(always)]
    fn find(&self, key: u64) -> Option<usize> {
        let mut index = *self.buckets.get(self.bucket(key))? as usize;
        loop {
            let cell = self.cells.get(index)?;
            if cell.key == key {
                return Some(index);
            }
            index = cell.next as usize;
        }
    }

    /// The first cell for one of `keys`. Moves the start of `keys` past it.
    #[inline(always)]
    fn next_among(&self, keys: &mut Range<u64>) -> Option<usize> {
        const PER_BLOCK: u64 = BLOCK / SUB_BLOCK;
        while let Some(key) = keys.next() {
            let (word, bit) = filter_bit(key / PER_BLOCK);
            if self.filter.get(word)? & bit == 0 {
                keys.start = (key + 1).next_multiple_of(PER_BLOCK);
            } else if let Some(index) = self.find(key) {
                return Some(index);
            }
        }
        None
    }

    fn add_cell(&mut self, key: u64, is_fresh: bool) -> Option<usize> {
        let (index, bucket) = (self.used, self.bucket(key));
        let (cell, first) = (self.cells.get_mut(index)?, self.buckets.get_mut(bucket)?);
        (cell.key, cell.mask, cell.log_bytes) = (key, 0, 0);
        (cell.next, cell.is_fresh) = (core::mem::replace(first, index as u32), is_fresh);
        let (word, bit) = filter_bit(key * SUB_BLOCK / BLOCK);
        *self.filter.get_mut(word)? |= bit;
        self.used += 1;
        Some(index)
    }

    /// Gives the cell at `index` the mask that `change` makes of its present one.
    fn change_mask(&mut self, index: usize, change: impl FnOnce(&mut Cell) -> u128) {
        let Some(cell) = self.cells.get_mut(index) else {
            return;
        };
        let mask = change(cell);
        if mask != cell.mask {
            let bytes: usize = runs(mask)
                .map(|run| 8 + run.len().next_multiple_of(8))
                .sum();
            let [others, fresh] = &mut self.log_bytes;
            let total = if cell.is_fresh { fresh } else { others };
            *total = *total + bytes - usize::from(cell.log_bytes);
            (cell.mask, cell.log_bytes) = (mask, bytes as u16);
        }
    }

    /// Patches `bytes` in at `address`, in cells that have been reserved. `is_fresh` is asked about
    /// the address of each new cell.
    pub(in crate::journal) fn put(
        &mut self,
        address: u64,
        mut bytes: &[u8],
        is_fresh: impl Fn(u64) -> bool,
    ) {
        let range = address..address + bytes.len() as u64;
        for key in keys(&range) {
            let offsets = within(&range, key);
            let (these, rest) = bytes.split_at(offsets.len().min(bytes.len()));
            bytes = rest;
            let index = self.find(key);
            let Some(index) = index.or_else(|| self.add_cell(key, is_fresh(key * SUB_BLOCK)))
            else {
                continue;
            };
            self.change_mask(index, |cell| {
                if let Some(to) = cell
                    .bytes
                    .get_mut(offsets.start..offsets.start + these.len())
                {
                    to.copy_from_slice(these);
                }
                cell.mask | mask_of(&offsets)
            });
        }
    }

    /// Patches `bytes` in at `address`, for recovery.
    pub(in crate::journal) fn replay(&mut self, address: u64, bytes: &[u8]) -> Result {
        self.reserve(Self::bounds(1, bytes.len()).0)?;
        self.put(address, bytes, |_| false);
        Ok(())
    }

    /// Drops the patched bytes of `range`, so that those of the medium count again.
    pub(in crate::journal) fn remove(&mut self, range: &Range<u64>) {
        let mut keys = keys(range);
        while let Some(index) = self.next_among(&mut keys) {
            self.change_mask(index, |cell| cell.mask & !mask_of(&within(range, cell.key)));
        }
    }

    /// The cells with a byte of `range`, each with the mask of those bytes.
    #[inline(always)]
    fn cells_in<'a>(&'a self, range: &'a Range<u64>) -> impl Iterator<Item = (&'a Cell, u128)> {
        let mut keys = if self.used > 0 { keys(range) } else { 0..0 };
        core::iter::from_fn(move || self.cells.get(self.next_among(&mut keys)?))
            .map(|cell| (cell, cell.mask & mask_of(&within(range, cell.key))))
    }

    /// Whether a byte of `range` is patched.
    pub(in crate::journal) fn touches(&self, range: &Range<u64>) -> bool {
        self.cells_in(range).any(|(_, mask)| mask != 0)
    }

    /// Gives `visit` the parts of the patches that lie in `range`.
    #[inline(always)]
    pub(super) fn for_each_in(&self, range: &Range<u64>, mut visit: impl FnMut(Patch<'_>)) {
        for (cell, mask) in self.cells_in(range) {
            for run in runs(mask) {
                let address = cell.key * SUB_BLOCK + run.start as u64;
                if let Some(bytes) = cell.bytes.get(run) {
                    visit(Patch { address, bytes });
                }
            }
        }
    }

    /// Lays the patches over `buffer`, which was read from `address`.
    pub(in crate::journal) fn lay_over(&self, address: u64, buffer: &mut [u8]) {
        self.for_each_in(&(address..address + buffer.len() as u64), |patch| {
            let start = (patch.address - address) as usize;
            if let Some(to) = buffer.get_mut(start..start + patch.bytes.len()) {
                to.copy_from_slice(patch.bytes);
            }
        });
    }

    /// Every patch.
    pub(in crate::journal) fn patches(&self) -> Patches<'_> {
        self.patches_of(Cells::All)
    }

    /// The patches of the `chosen` cells.
    pub(in crate::journal) fn patches_of(&self, chosen: Cells) -> Patches<'_> {
        Patches {
            cells: self.cells.get(..self.used).unwrap_or_default(),
            chosen,
            done: 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_reach_both_ends_of_a_sub_block() {
        assert!(runs(u128::MAX).eq(core::iter::once(0..CELL)));
        let mask = mask_of(&(0..3)) | mask_of(&(60..70)) | mask_of(&(127..128));
        assert!(runs(mask).eq([0..3, 60..70, 127..128]));
    }
}
