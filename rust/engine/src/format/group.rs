// SPDX-License-Identifier: GPL-2.0

//! The group descriptor: 512 bits of the block bitmap, and the blocks that hold the group's part
//! of the sub-block table.

use super::checksum::Tag;
use super::volume::{load_sealed, save_sealed};
use super::{bit_range, BlockNo, Blocks, GroupNo, Stage, Superblock, View};
use super::{GROUP_BLOCKS, TABLES_PER_GROUP};
use crate::{Result, Structure};
use core::ops::Range;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy_derive::*;

const WORDS: usize = GROUP_BLOCKS as usize / 64;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Raw {
    checksum: U32,
    /// Positions in the group, plus one; 0 for none.
    tables: [U16; TABLES_PER_GROUP],
    reserved: [u8; 44],
    bitmap: [U64; WORDS],
}
const _: () = assert!(size_of::<Raw>() == 128);

/// One bit for each block of a group, set if it is used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BlockBitmap([u64; WORDS]);

impl BlockBitmap {
    /// For each word, the bits of it that lie in `range`.
    fn masks(range: Range<u32>) -> impl Iterator<Item = u64> {
        (0..GROUP_BLOCKS).step_by(64).map(move |base| {
            let (start, end) = (range.start.saturating_sub(base), range.end.saturating_sub(base));
            bit_range(start, end.saturating_sub(start))
        })
    }

    /// Marks the positions of `range` used or free.
    pub fn set(&mut self, range: Range<u32>, used: bool) {
        for (word, mask) in self.0.iter_mut().zip(Self::masks(range)) {
            *word = if used { *word | mask } else { *word & !mask };
        }
    }

    /// The first position from `from` on that is `used`, or else the size of a group.
    pub fn next(&self, from: u32, used: bool) -> u32 {
        for (index, &word) in self.0.iter().enumerate().skip(from as usize / 64) {
            let base = index as u32 * 64;
            let found =
                (if used { word } else { !word }) & bit_range(from.saturating_sub(base), 64);
            if found != 0 {
                return base + found.trailing_zeros();
            }
        }
        GROUP_BLOCKS
    }

    /// Whether every position of `range` is `used`.
    pub fn all(&self, range: Range<u32>, used: bool) -> bool {
        self.next(range.start, !used) >= range.end
    }

    /// The stretches of free positions, in order.
    pub fn free_ranges(&self) -> impl Iterator<Item = Range<u32>> + '_ {
        let mut from = 0;
        core::iter::from_fn(move || {
            let start = self.next(from, false);
            from = self.next(start, true);
            (start < from).then_some(start..from)
        })
    }

    /// The number of free positions.
    pub fn free(&self) -> u32 {
        self.0.iter().map(|word| word.count_zeros()).sum()
    }
}

/// A group descriptor.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    /// Which group.
    pub no: GroupNo,
    /// Its part of the block bitmap.
    pub bitmap: BlockBitmap,
    /// The blocks of its sub-block table, which lie in the group itself.
    pub tables: [Option<BlockNo>; TABLES_PER_GROUP],
}

impl Group {
    /// The group with only the fixed structures, and any blocks past the device's end, used.
    pub fn empty(no: GroupNo, superblock: &Superblock) -> Self {
        let base = no.block(0).0;
        let mut bitmap = BlockBitmap::default();
        let past_end = superblock.blocks()..u32::MAX;
        for range in superblock.fixed_ranges().into_iter().chain([past_end]) {
            if base < range.end && range.start < base + GROUP_BLOCKS {
                bitmap.set(range.start.saturating_sub(base)..range.end - base, true);
            }
        }
        Self { no, bitmap, tables: [None; TABLES_PER_GROUP] }
    }

    /// Reads the descriptor of group `no`.
    pub fn load(view: &impl View, no: GroupNo) -> Result<Self> {
        let superblock = &view.volume().superblock;
        let this = Structure::BlockBitmap(no);
        this.require(no.0 < superblock.groups(), "no such group")?;
        let raw: Raw = load_sealed(view, Tag::Group, superblock.descriptor_address(no), this)?;
        let bitmap = BlockBitmap(raw.bitmap.map(U64::get));
        let fixed = Self::empty(no, superblock).bitmap;
        this.require(
            fixed.0.iter().zip(bitmap.0).all(|(fixed, used)| fixed & !used == 0),
            "a fixed block is free",
        )?;
        let mut tables = [None; TABLES_PER_GROUP];
        for (table, raw) in tables.iter_mut().zip(raw.tables) {
            if let Some(at) = u32::from(raw.get()).checked_sub(1) {
                let placed = bitmap.all(at..at + 1, true) && fixed.all(at..at + 1, false);
                this.require(placed, "a block of the sub-block table is misplaced")?;
                *table = Some(no.block(at));
            }
        }
        Ok(Self { no, bitmap, tables })
    }

    /// Saves the descriptor.
    pub fn save(&self, stage: &mut impl Stage) -> Result {
        let position =
            |table: Option<BlockNo>| table.map_or(0, |block| block.in_group() as u16 + 1);
        let raw = Raw {
            checksum: U32::ZERO,
            tables: self.tables.map(|table| position(table).into()),
            reserved: [0; 44],
            bitmap: self.bitmap.0.map(U64::new),
        };
        let address = stage.volume().superblock.descriptor_address(self.no);
        save_sealed(stage, Tag::Group, address, raw)
    }

    /// Turns `blocks` from free to `used`, or the other way round.
    pub fn mark(&mut self, blocks: Blocks, used: bool) -> Result {
        let range = blocks.first.in_group()..blocks.first.in_group() + blocks.count;
        Structure::BlockBitmap(self.no).require(
            self.bitmap.all(range.clone(), !used),
            if used { "a block is taken twice" } else { "a block in use is marked free" },
        )?;
        self.bitmap.set(range, used);
        Ok(())
    }

    /// The block of the sub-block table at `index`, if there is one.
    pub fn table(&self, index: usize) -> Option<BlockNo> {
        self.tables.get(index).copied().flatten()
    }

    /// Adds the block of the sub-block table at `index`, or removes it, with its bit.
    pub fn set_table(&mut self, index: usize, block: BlockNo, present: bool) -> Result {
        if let Some(table) = self.tables.get_mut(index) {
            *table = present.then_some(block);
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
