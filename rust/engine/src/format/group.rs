// SPDX-License-Identifier: GPL-2.0

//! The group descriptor: 512 bits of the block bitmap, and the blocks that hold the group's part
//! of the sub-block table.

use super::checksum::Tag;
use super::volume::{fetch_checked, update_with_checksum, RawRoom};
use super::{bit_range, BlockNo, Blocks, GroupNo, Stage, Superblock, View};
use super::{GROUP_BLOCKS, TABLES_PER_GROUP};
use crate::{Result, Structure};
use core::ops::Range;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy_derive::*;

const WORDS: usize = GROUP_BLOCKS as usize / 64;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Raw {
    checksum: U32,
    /// The position in the group of each block of the sub-block table, plus one; 0 for none.
    tables: [U16; TABLES_PER_GROUP],
    reserved: [u8; 44],
    bitmap: [U64; WORDS],
}
const _: () = assert!(size_of::<Raw>() == 128);

/// One bit for each block of a group, set if it is used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BlockBitmap(pub(super) [u64; WORDS]);

impl BlockBitmap {
    /// The words that `range` touches, each with its bits that lie in it.
    fn masks(range: Range<u32>) -> impl Iterator<Item = (usize, u64)> {
        let (mut start, end) = (range.start, range.end.min(GROUP_BLOCKS));
        core::iter::from_fn(move || {
            let count = end.checked_sub(start).filter(|&count| count > 0)?;
            let word = (start as usize / 64, bit_range(start % 64, count));
            start = (start | 63) + 1;
            Some(word)
        })
    }

    /// Marks the positions of `range` used or free.
    pub fn set(&mut self, range: Range<u32>, used: bool) {
        for (index, mask) in Self::masks(range) {
            if let Some(word) = self.0.get_mut(index) {
                *word = if used { *word | mask } else { *word & !mask };
            }
        }
    }

    /// Turns `count` positions from `first` on from free to `used`, or the other way round. An
    /// error names `this` as the damaged structure.
    pub(super) fn mark(&mut self, first: u32, count: u32, used: bool, this: Structure) -> Result {
        this.require(
            self.all(first..first + count, !used),
            if used {
                "a block is taken twice"
            } else {
                "a block in use is marked free"
            },
        )?;
        self.set(first..first + count, used);
        Ok(())
    }

    /// The first position from `from` on that is `used`, or else the size of a group.
    pub fn next(&self, from: u32, used: bool) -> u32 {
        self.next_before(from, GROUP_BLOCKS, used)
    }

    /// Like [`Self::next`], but it gives no more than `limit`.
    pub fn next_before(&self, from: u32, limit: u32, used: bool) -> u32 {
        let (limit, flip) = (limit.min(GROUP_BLOCKS), if used { 0 } else { u64::MAX });
        let mut at = from;
        while let Some(word) = self.0.get(at as usize / 64).filter(|_| at < limit) {
            match (word ^ flip) >> (at % 64) {
                0 => at = (at | 63) + 1,
                found => return limit.min(at + found.trailing_zeros()),
            }
        }
        limit
    }

    fn is_used(&self, at: u32) -> bool {
        self.0
            .get(at as usize / 64)
            .is_some_and(|word| word >> (at % 64) & 1 != 0)
    }

    /// Whether no position is used.
    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|&word| word == 0)
    }

    /// Whether every position is used.
    pub fn is_full(&self) -> bool {
        self.0.iter().all(|&word| word == u64::MAX)
    }

    /// Whether every position of `range` is `used`.
    pub fn all(&self, range: Range<u32>, used: bool) -> bool {
        self.next_before(range.start, range.end, !used) >= range.end
    }

    /// The ranges of free positions, in order.
    pub fn free_ranges(&self) -> impl Iterator<Item = Range<u32>> + '_ {
        let mut from = 0;
        core::iter::from_fn(move || {
            let start = self.next(from, false);
            from = self.next(start, true);
            (start < from).then_some(start..from)
        })
    }

    /// Marks every position used that is used in `other`.
    pub fn add(&mut self, other: &Self) {
        for (word, more) in self.0.iter_mut().zip(other.0) {
            *word |= more;
        }
    }

    /// The number of free positions.
    pub fn free(&self) -> u32 {
        self.0.iter().map(|word| word.count_zeros()).sum()
    }
}

/// A group descriptor.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    /// The group's number.
    pub no: GroupNo,
    /// Its part of the block bitmap.
    pub bitmap: BlockBitmap,
    /// The blocks of its sub-block table, which lie in the group itself, as they are stored.
    tables: [U16; TABLES_PER_GROUP],
}

impl Group {
    /// The group with only the fixed structures, and any blocks past the device's end, used.
    pub fn empty(no: GroupNo, superblock: &Superblock) -> Self {
        let mut bitmap = BlockBitmap::default();
        Self::fixed(no, superblock).for_each(|range| bitmap.set(range, true));
        Self {
            no,
            bitmap,
            tables: [U16::ZERO; TABLES_PER_GROUP],
        }
    }

    /// This group as it must be once the filesystem of `old` has grown into that of `new`.
    pub fn grown(mut self, old: &Superblock, new: &Superblock) -> Self {
        Self::fixed(self.no, old).for_each(|range| self.bitmap.set(range, false));
        Self::fixed(self.no, new).for_each(|range| self.bitmap.set(range, true));
        self
    }

    /// The positions in group `no` that are never free.
    fn fixed(no: GroupNo, superblock: &Superblock) -> impl Iterator<Item = Range<u32>> {
        let (base, [first, second, third]) = (no.block(0).0, superblock.fixed_ranges());
        [first, second, third, superblock.blocks()..u32::MAX]
            .into_iter()
            .filter(move |range| base < range.end && range.start < base + GROUP_BLOCKS)
            .map(move |range| {
                range.start.saturating_sub(base)..(range.end - base).min(GROUP_BLOCKS)
            })
    }

    /// Reads the descriptor of group `no`.
    pub fn load(view: &impl View, no: GroupNo) -> Result<Self> {
        let superblock = &view.volume().superblock;
        let this = Structure::BlockBitmap(no);
        this.require(no.0 < superblock.groups(), "no such group")?;
        let (address, mut room) = (superblock.descriptor_address(no), RawRoom::uninit());
        let raw: &Raw = fetch_checked(view, (Tag::Group, address), this, &mut room)?;
        let group = Self {
            no,
            bitmap: BlockBitmap(raw.bitmap.each_ref().map(|word| word.get())),
            tables: raw.tables,
        };
        let is_plain = superblock.is_allocatable(Blocks {
            first: no.block(0),
            count: GROUP_BLOCKS,
        });
        if !is_plain {
            let is_used = |range| group.bitmap.all(range, true);
            this.require(
                Self::fixed(no, superblock).all(is_used),
                "a fixed block is free",
            )?;
        }
        for at in raw
            .tables
            .iter()
            .filter_map(|raw| u32::from(raw.get()).checked_sub(1))
        {
            let placed = group.bitmap.is_used(at)
                && (is_plain || superblock.is_allocatable(Blocks::one(no.block(at))));
            this.require(placed, "a block of the sub-block table is misplaced")?;
        }
        Ok(group)
    }

    /// Saves the descriptor.
    pub fn save(&self, stage: &mut impl Stage) -> Result {
        let mut raw = Raw {
            checksum: U32::ZERO,
            tables: self.tables,
            reserved: [0; 44],
            bitmap: self.bitmap.0.map(U64::new),
        };
        let address = stage.volume().superblock.descriptor_address(self.no);
        let bytes: &mut [u8; size_of::<Raw>()] = zerocopy::transmute_mut!(&mut raw);
        update_with_checksum(stage, Tag::Group, address, bytes)
    }

    /// Turns `blocks` from free to `used`, or the other way round.
    pub fn mark(&mut self, blocks: Blocks, used: bool) -> Result {
        let this = Structure::BlockBitmap(self.no);
        self.bitmap
            .mark(blocks.first.in_group(), blocks.count, used, this)
    }

    /// The block of the sub-block table at `index`, if there is one.
    pub fn table(&self, index: usize) -> Option<BlockNo> {
        Some(
            self.no
                .block(u32::from(self.tables.get(index)?.get()).checked_sub(1)?),
        )
    }

    /// The blocks of the group's sub-block table, by index.
    pub fn tables(&self) -> [Option<BlockNo>; TABLES_PER_GROUP] {
        core::array::from_fn(|index| self.table(index))
    }

    /// Adds the block of the sub-block table at `index`, or removes it, with its bit.
    pub fn set_table(&mut self, index: usize, block: BlockNo, present: bool) -> Result {
        if let Some(table) = self.tables.get_mut(index) {
            table.set(if present {
                block.in_group() as u16 + 1
            } else {
                0
            });
        }
        self.mark(Blocks::one(block), present)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn free_ranges_span_word_boundaries() {
        let mut bitmap = BlockBitmap::default();
        bitmap.set(0..512, true);
        bitmap.set(60..130, false);
        bitmap.set(511..512, false);
        assert!(bitmap.free_ranges().eq([60..130, 511..512]));
        assert_eq!(bitmap.free(), 71);
        assert!(bitmap.all(60..130, false) && !bitmap.all(60..131, false));
    }

    #[test]
    fn positions_past_the_group_are_neither_used_nor_free() {
        let bitmap = BlockBitmap::default();
        assert!(!bitmap.all(600..601, true) && !bitmap.all(511..513, false));
    }
}
