// SPDX-License-Identifier: GPL-2.0

//! A set of the blocks of one chunk.

use crate::format::{bits, FileOffset, BLOCK, CHUNK};
use core::ops::{BitAnd, BitOr, BitOrAssign, Range, Sub};

/// The blocks of a chunk.
pub(crate) const CHUNK_BLOCKS: usize = (CHUNK / BLOCK) as usize;

/// A bit for each block of a chunk. A block is named by its offset in the file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct BlockSet(pub(crate) u32);

const _: () = assert!(CHUNK_BLOCKS == u32::BITS as usize);

/// The place of the block that holds `offset` in its chunk.
pub(crate) fn index_of(offset: FileOffset) -> usize {
    (offset.0 / BLOCK) as usize % CHUNK_BLOCKS
}

/// Where `range` of a file, which is within one chunk, lies in a buffer that holds that chunk.
pub(crate) fn in_chunk(range: &Range<FileOffset>) -> Range<usize> {
    let start = (range.start.0 % CHUNK) as usize;
    start..start + range.end.since(range.start) as usize
}

impl BlockSet {
    pub(crate) const NONE: Self = Self(0);
    pub(crate) const ALL: Self = Self(u32::MAX);

    /// The block that holds `offset`.
    pub(crate) fn of(offset: FileOffset) -> Self {
        Self(1 << index_of(offset))
    }

    /// The blocks of the chunk at `chunk` that have a byte of `range`.
    pub(crate) fn touching(chunk: FileOffset, range: Range<FileOffset>) -> Self {
        match range.is_empty() {
            true => Self::NONE,
            false => Self::within(chunk, range.start.block_start()..range.end.round_up(BLOCK)),
        }
    }

    /// The blocks of the chunk at `chunk` that lie wholly in `range`.
    pub(crate) fn within(chunk: FileOffset, range: Range<FileOffset>) -> Self {
        let below = |offset: FileOffset| (1u64 << (offset.since(chunk).min(CHUNK) / BLOCK)) - 1;
        Self((below(range.end) & !below(range.start.round_up(BLOCK))) as u32)
    }

    pub(crate) fn is_empty(self) -> bool {
        self == Self::NONE
    }

    /// Whether it has the block that holds `offset`.
    pub(crate) fn contains(self, offset: FileOffset) -> bool {
        !(self & Self::of(offset)).is_empty()
    }

    /// The start of each of its blocks, if its chunk starts at `chunk`.
    pub(crate) fn blocks(self, chunk: FileOffset) -> impl Iterator<Item = FileOffset> {
        bits(self.0.into()).map(move |index| chunk.plus(u64::from(index) * BLOCK))
    }

    /// The start of its first block, if it has one and its chunk starts at `chunk`.
    pub(crate) fn first(self, chunk: FileOffset) -> Option<FileOffset> {
        self.blocks(chunk).next()
    }

    /// The range of each row of neighbouring blocks, if its chunk starts at `chunk`.
    pub(crate) fn ranges(self, chunk: FileOffset) -> impl Iterator<Item = Range<FileOffset>> {
        let firsts = Self(self.0 & !(self.0 << 1)).blocks(chunk);
        let lasts = Self(self.0 & !(self.0 >> 1)).blocks(chunk);
        firsts
            .zip(lasts)
            .map(|(first, last)| first..last.plus(BLOCK))
    }

    /// The blocks of this set that are `wanted`, if their chunk starts at `chunk`.
    pub(crate) fn filter(
        self,
        chunk: FileOffset,
        mut wanted: impl FnMut(FileOffset) -> bool,
    ) -> Self {
        let blocks = self.blocks(chunk).filter(|&block| wanted(block));
        blocks.fold(Self::NONE, |set, block| set | Self::of(block))
    }
}

impl BitOr for BlockSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for BlockSet {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitAnd for BlockSet {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for BlockSet {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}
