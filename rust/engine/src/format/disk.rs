// SPDX-License-Identifier: GPL-2.0

//! The geometry of a data device that is a block device.

use super::{BLOCK, GROUP_BLOCKS};
use crate::{Error, Result};

/// A block of the data device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct DataBlockNo(pub u64);

impl DataBlockNo {
    /// The address of its first byte.
    pub fn address(self) -> u64 {
        self.0 * BLOCK
    }

    /// The block `count` further on.
    pub fn plus(self, count: u32) -> Self {
        Self(self.0 + u64::from(count))
    }

    /// Its row of the allocation table.
    pub fn row(self) -> u32 {
        (self.0 / u64::from(GROUP_BLOCKS)) as u32
    }

    /// The block's position in its row of the allocation table.
    pub fn in_row(self) -> u32 {
        (self.0 % u64::from(GROUP_BLOCKS)) as u32
    }

    /// The first block of `row`.
    pub fn of_row(row: u32) -> Self {
        Self(u64::from(row) * u64::from(GROUP_BLOCKS))
    }
}

/// Consecutive blocks of the data device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DataBlocks {
    /// The first block.
    pub first: DataBlockNo,
    /// The number of blocks.
    pub count: u32,
}

impl DataBlocks {
    /// The block after the last.
    pub fn end(self) -> DataBlockNo {
        self.first.plus(self.count)
    }

    /// The size in bytes.
    pub fn bytes(self) -> u64 {
        u64::from(self.count) * BLOCK
    }

    /// Splits these blocks at each multiple of `unit`, and yields the parts in order.
    pub fn cut_at(mut self, unit: u32) -> impl Iterator<Item = Self> {
        core::iter::from_fn(move || {
            let room = unit - self.first.0.checked_rem(unit.into())? as u32;
            let part = Self {
                count: self.count.min(room),
                ..self
            };
            self = Self {
                first: part.end(),
                count: self.count - part.count,
            };
            (part.count > 0).then_some(part)
        })
    }

    /// Splits these blocks into one part for each row of the allocation table.
    pub fn by_row(self) -> impl Iterator<Item = Self> {
        self.cut_at(GROUP_BLOCKS)
    }
}

/// How a disk is divided.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DiskGeometry {
    blocks: u64,
    extent_blocks: u32,
    threshold: u32,
}

impl DiskGeometry {
    /// The first block that can hold contents. The labels lie before it.
    pub const FIRST: DataBlockNo = DataBlockNo(256);
    /// The smallest size.
    pub const MIN_BYTES: u64 = 4 << 20;
    /// The largest size: 256 TiB.
    pub const MAX_BYTES: u64 = BLOCK << 36;
    /// The blocks in an extent, unless mkfs is told otherwise.
    pub const EXTENT_BLOCKS: u32 = 256;
    /// The size in blocks from which a segment is split, unless mkfs is told otherwise.
    pub const THRESHOLD: u32 = 32;

    /// A device of `bytes`, in extents of `extent_blocks` whose segments are split from `threshold`
    /// up.
    pub fn new(bytes: u64, extent_blocks: u32, threshold: u32) -> Result<Self> {
        if !(Self::MIN_BYTES..=Self::MAX_BYTES).contains(&bytes) {
            return Err(Error::Invalid("a data device has from 4 MiB to 256 TiB"));
        }
        if !extent_blocks.is_power_of_two() || !(16..=256).contains(&extent_blocks) {
            return Err(Error::Invalid(
                "an extent has 16, 32, 64, 128 or 256 blocks",
            ));
        }
        if !threshold.is_power_of_two() || !(2..extent_blocks).contains(&threshold) {
            return Err(Error::Invalid(
                "the threshold is a power of two, from 2 to half an extent",
            ));
        }
        Ok(Self {
            blocks: bytes / BLOCK,
            extent_blocks,
            threshold,
        })
    }

    /// The block after the last.
    pub fn end(self) -> DataBlockNo {
        DataBlockNo(self.blocks)
    }

    /// The size in bytes.
    pub fn bytes(self) -> u64 {
        self.blocks * BLOCK
    }

    /// The blocks that can hold contents.
    pub fn capacity(self) -> u64 {
        self.blocks - Self::FIRST.0
    }

    /// The rows of its allocation table. The last may be short.
    pub fn rows(self) -> u32 {
        self.blocks.div_ceil(GROUP_BLOCKS.into()) as u32
    }

    /// The blocks in an extent, which is also the largest write.
    pub fn extent_blocks(self) -> u32 {
        self.extent_blocks
    }

    /// The size in blocks from which a segment is split.
    pub fn threshold(self) -> u32 {
        self.threshold
    }

    /// Whether all of `blocks` can hold contents.
    pub fn contains(self, blocks: DataBlocks) -> bool {
        Self::FIRST <= blocks.first && blocks.end() <= self.end()
    }
}
