// SPDX-License-Identifier: GPL-2.0

//! Sizes, the kinds of number that must not be mixed up, and the other plain values that every
//! layer shares. This module depends on no other.

use core::fmt;

/// Bytes in a sub-block, and in an inode.
pub const SUB_BLOCK: u64 = 128;
/// Bytes in a block.
pub const BLOCK: u64 = 4096;
/// Sub-blocks in a block, and inodes in an inode block.
pub const PER_BLOCK: u32 = 32;
/// Blocks in a group. No more are taken or freed at once.
pub const GROUP_BLOCKS: u32 = 512;
/// Bytes in a group, and in a huge page: 2 MiB.
pub const GROUP_BYTES: u64 = GROUP_BLOCKS as u64 * BLOCK;
/// The most journal lanes that a filesystem can have.
pub const MAX_LANES: u32 = 64;
/// The largest size of a file: 64 TiB.
pub const MAX_FILE_SIZE: u64 = 1 << 46;
/// The bytes of a file that are compressed together, or share a parity. With fewer, a file just
/// past one chunk would spend more than a tenth of its size on two blocks of parity.
pub const CHUNK: u64 = 128 << 10;

/// The sub-blocks that hold `bytes`, which must be at most a block's worth.
pub fn sub_blocks_for(bytes: u64) -> u32 {
    bytes.min(BLOCK).div_ceil(SUB_BLOCK) as u32
}

/// A block, counted from the start of the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockNo(pub u32);

impl BlockNo {
    /// The address of its first byte.
    pub fn address(self) -> u64 {
        u64::from(self.0) * BLOCK
    }

    /// The group that it lies in.
    pub fn group(self) -> GroupNo {
        GroupNo(self.0 / GROUP_BLOCKS)
    }

    /// Its position in its group.
    pub fn in_group(self) -> u32 {
        self.0 % GROUP_BLOCKS
    }

    /// The block `count` further on.
    pub fn plus(self, count: u32) -> Self {
        Self(self.0.saturating_add(count))
    }

    /// Its sub-block at `index`.
    pub fn sub_block(self, index: u32) -> SubBlockNo {
        SubBlockNo(u64::from(self.0) * u64::from(PER_BLOCK) + u64::from(index % PER_BLOCK))
    }
}

/// A sub-block, counted from the start of the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SubBlockNo(u64);

impl SubBlockNo {
    /// The address of its first byte.
    pub fn address(self) -> u64 {
        self.0 * SUB_BLOCK
    }

    /// The block that it lies in.
    pub fn block(self) -> BlockNo {
        BlockNo((self.0 / u64::from(PER_BLOCK)) as u32)
    }

    /// Its position in its block.
    pub fn in_block(self) -> u32 {
        (self.0 % u64::from(PER_BLOCK)) as u32
    }
}

/// A group of [`GROUP_BLOCKS`] blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct GroupNo(pub u32);

impl GroupNo {
    /// Its block at `index`.
    pub fn block(self, index: u32) -> BlockNo {
        BlockNo(self.0.saturating_mul(GROUP_BLOCKS)).plus(index)
    }
}

/// A journal lane.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LaneNo(pub u32);

/// The number of a file, of 40 bits. It never changes while the file lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InodeNo(pub u64);

impl InodeNo {
    /// The root directory. No file has the number 0.
    pub const ROOT: Self = Self(1);

    /// The numbers from here on are no files: they stand for tables as owners of grains.
    pub const LIMIT: Self = Self::REFERENCE_TABLE;

    /// The owner of the nodes of the reference table.
    pub const REFERENCE_TABLE: Self = Self(Self::FIRST_LANE - 2);

    /// The owner of the nodes of the data device's allocation table.
    pub const DATA_TABLE: Self = Self(Self::FIRST_LANE - 1);

    const FIRST_LANE: u64 = (1 << 40) - MAX_LANES as u64;

    /// The owner of the nodes of `lane`'s inode translation table.
    pub fn of_lane(lane: LaneNo) -> Self {
        Self(Self::FIRST_LANE + u64::from(lane.0))
    }

    /// The lane whose table this owner number stands for, if any.
    pub fn lane(self) -> Option<LaneNo> {
        self.0
            .checked_sub(Self::FIRST_LANE)
            .map(|lane| LaneNo(lane as u32))
    }

    /// Whether a file can have this number.
    pub fn is_valid(self) -> bool {
        (Self::ROOT..Self::LIMIT).contains(&self)
    }

    /// Its position among the numbers of its table entry.
    pub fn in_entry(self) -> u32 {
        (self.0 % u64::from(PER_BLOCK)) as u32
    }
}

impl fmt::Display for InodeNo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The place of an inode in an inode block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InodeSlot(pub SubBlockNo);

/// A position in a file, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileOffset(pub u64);

impl FileOffset {
    /// The start of the chunk that holds this offset.
    pub fn chunk_start(self) -> Self {
        Self(self.0 - self.0 % CHUNK)
    }

    /// Where the file map keeps the descriptor of the chunk that starts at this offset.
    pub fn of_descriptor(self) -> Self {
        self.plus(MAX_FILE_SIZE)
    }

    /// Where the file map keeps the parity item of the chunk that starts at this offset.
    pub fn of_parity(self) -> Self {
        self.of_descriptor().plus(BLOCK)
    }

    /// Where the file map keeps the checksum of the block that holds this offset.
    pub fn of_checksum(self) -> Self {
        let index = self.0 % CHUNK / BLOCK;
        self.chunk_start()
            .of_parity()
            .plus(BLOCK + index * SUB_BLOCK)
    }

    /// Where the file map keeps the checksums of `blocks`, which are one or more whole blocks of
    /// one chunk.
    pub fn of_checksums(blocks: core::ops::Range<Self>) -> core::ops::Range<Self> {
        let first = blocks.start.of_checksum();
        first..first.plus(blocks.end.since(blocks.start) / BLOCK * SUB_BLOCK)
    }

    /// The position `bytes` further on.
    pub fn plus(self, bytes: u64) -> Self {
        Self(self.0.saturating_add(bytes))
    }

    /// The bytes from `earlier` to here, or 0 if it is not earlier.
    pub fn since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }

    /// The start of the block of the file that holds this position.
    pub fn block_start(self) -> Self {
        Self(self.0 - self.0 % BLOCK)
    }

    /// The start of the sub-block that this position is in.
    pub fn sub_block_start(self) -> Self {
        Self(self.0 - self.0 % SUB_BLOCK)
    }

    /// The first multiple of `unit` that is not below this position.
    pub fn round_up(self, unit: u64) -> Self {
        Self(self.0.checked_next_multiple_of(unit).unwrap_or(u64::MAX))
    }
}

/// Nanoseconds since 1970, which reach from the year 1678 to 2261.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub i64);

impl Timestamp {
    const SECOND: i64 = 1_000_000_000;
    /// The earliest whole second.
    pub const MIN_SECONDS: i64 = i64::MIN / Self::SECOND;
    /// The latest second of which every nanosecond can be stored.
    pub const MAX_SECONDS: i64 = i64::MAX / Self::SECOND - 1;

    /// The given time, or the nearest one that can be stored.
    pub fn new(seconds: i64, nanoseconds: u32) -> Self {
        let seconds = seconds.clamp(Self::MIN_SECONDS, Self::MAX_SECONDS);
        Self(seconds * Self::SECOND + i64::from(nanoseconds) % Self::SECOND)
    }

    /// The whole seconds, rounded down.
    pub fn seconds(self) -> i64 {
        self.0.div_euclid(Self::SECOND)
    }

    /// The nanoseconds after [`Self::seconds`].
    pub fn nanoseconds(self) -> u32 {
        self.0.rem_euclid(Self::SECOND) as u32
    }
}

/// The positions of the bits that are set in `mask`, lowest first.
pub fn bits(mut mask: u64) -> impl Iterator<Item = u32> {
    core::iter::from_fn(move || {
        let bit = (mask != 0).then(|| mask.trailing_zeros())?;
        mask &= mask - 1;
        Some(bit)
    })
}

/// A mask of `count` bits from bit `first` on, cut off at 64 bits.
pub fn bit_range(first: u32, count: u32) -> u64 {
    let ones = 1u64.checked_shl(count).map_or(u64::MAX, |bit| bit - 1);
    ones.checked_shl(first).unwrap_or(0)
}

/// The sizes of a chip.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChipShape {
    /// The bytes of a page.
    pub page: u32,
    /// The bytes of an erase block.
    pub segment: u32,
    /// The erase blocks.
    pub segments: u32,
}

/// An erase block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SegmentNo(pub u32);

/// How the contents of a file are compressed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Compression {
    /// The contents are not compressed.
    #[default]
    None,
    /// Each chunk is a block of LZ4.
    Lz4,
    /// Each chunk is a frame of Zstandard.
    Zstd,
}

/// How hard Zstandard works on a chunk. A higher level is slower to write, and as fast to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Level(u8);

impl Level {
    /// The level of `compress=zstd`.
    pub const DEFAULT: Self = Self(3);
    /// The highest level. Those above it differ only for inputs far larger than a chunk.
    pub const MAX: Self = Self(19);

    /// The level with this `number`, if that is from 1 to [`Self::MAX`].
    pub const fn new(number: u8) -> Option<Self> {
        match number {
            1.. if number <= Self::MAX.0 => Some(Self(number)),
            _ => None,
        }
    }

    /// Its number.
    pub const fn get(self) -> u8 {
        self.0
    }
}

impl Default for Level {
    fn default() -> Self {
        Self::DEFAULT
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_before_1970_keeps_its_parts() {
        let time = Timestamp::new(-2, 250);
        assert_eq!((time.seconds(), time.nanoseconds()), (-2, 250));
    }

    #[test]
    fn a_time_out_of_range_is_clamped() {
        assert_eq!(
            Timestamp::new(i64::MAX, 999_999_999).seconds(),
            Timestamp::MAX_SECONDS
        );
        assert_eq!(
            Timestamp::new(i64::MIN, 0).seconds(),
            Timestamp::MIN_SECONDS
        );
    }
}
