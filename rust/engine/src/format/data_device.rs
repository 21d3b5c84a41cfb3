// SPDX-License-Identifier: GPL-2.0

//! The data device: its geometry, its label, and the epoch that ties it to the persistent memory.
//!
//! The label is all the metadata that the device has. Its two copies are written in turn, each time
//! with the next epoch, so a torn write leaves the other.

use super::checksum::{Checksum, Crc32c, Tag};
use super::{Superblock, Timestamp, View, Volume, BLOCK, GROUP_BLOCKS, VERSION};
use crate::{Error, Result, Structure};
use zerocopy::little_endian::{I64, U32, U64};
use zerocopy::{FromBytes, IntoBytes};
use zerocopy_derive::*;

/// The first bytes of a data device.
pub const DATA_MAGIC: [u8; 8] = *b"GRAINDAT";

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

    /// Its position in that row.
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
    /// How many.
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

    /// Its part between each two multiples of `unit`.
    pub fn cut_at(mut self, unit: u32) -> impl Iterator<Item = Self> {
        core::iter::from_fn(move || {
            let room = unit - self.first.0.checked_rem(unit.into())? as u32;
            let part = Self { count: self.count.min(room), ..self };
            self = Self { first: part.end(), count: self.count - part.count };
            (part.count > 0).then_some(part)
        })
    }

    /// Its part in each row of the allocation table.
    pub fn by_row(self) -> impl Iterator<Item = Self> {
        self.cut_at(GROUP_BLOCKS)
    }
}

/// How a data device is divided.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DataGeometry {
    blocks: u64,
    extent_blocks: u32,
    threshold: u32,
}

impl DataGeometry {
    /// The first block that can hold contents. The labels lie before it.
    pub const FIRST: DataBlockNo = DataBlockNo(256);
    /// The smallest size.
    pub const MIN_BYTES: u64 = 4 << 20;
    /// The largest size: 256 TiB.
    pub const MAX_BYTES: u64 = BLOCK << 36;
    /// The blocks in an extent, unless mkfs is told otherwise.
    pub const EXTENT_BLOCKS: u32 = 256;
    /// Likewise, the threshold.
    pub const THRESHOLD: u32 = 32;

    /// A device of `bytes`, in extents of `extent_blocks` whose segments are split from `threshold` up.
    pub fn new(bytes: u64, extent_blocks: u32, threshold: u32) -> Result<Self> {
        if !(Self::MIN_BYTES..=Self::MAX_BYTES).contains(&bytes) {
            return Err(Error::Invalid("a data device has from 4 MiB to 256 TiB"));
        }
        if !extent_blocks.is_power_of_two() || !(16..=256).contains(&extent_blocks) {
            return Err(Error::Invalid("an extent has 16, 32, 64, 128 or 256 blocks"));
        }
        if !threshold.is_power_of_two() || !(2..extent_blocks).contains(&threshold) {
            return Err(Error::Invalid(
                "the threshold is a power of two, from 2 to half an extent",
            ));
        }
        Ok(Self { blocks: bytes / BLOCK, extent_blocks, threshold })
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

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Raw {
    magic: [u8; 8],
    version: U32,
    epoch: U32,
    uuid: [u8; 16],
    created: I64,
    blocks: U64,
    reserved: [u8; 12],
    checksum: U32,
}
const _: () = assert!(size_of::<Raw>() == 64);

impl Raw {
    fn compute_checksum(&self, crc32c: Crc32c) -> u32 {
        let covered = self.as_bytes().split_at(core::mem::offset_of!(Self, checksum)).0;
        Checksum::seed(crc32c, covered).value()
    }
}

/// One copy of the label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DataLabel {
    /// The UUID of the filesystem.
    pub uuid: [u8; 16],
    /// When that was made, which tells it from another with the same UUID.
    pub created: Timestamp,
    /// The blocks of the device that it uses.
    pub blocks: u64,
    /// When it was written.
    pub epoch: Epoch,
}

impl DataLabel {
    /// Where the copies are.
    pub const PLACES: [DataBlockNo; 2] = [DataBlockNo(0), DataBlockNo(128)];

    /// The label at `epoch` for the data device of `superblock`.
    pub fn new(superblock: &Superblock, epoch: Epoch) -> Self {
        let blocks = superblock.data().map_or(0, |geometry| geometry.blocks);
        Self { uuid: superblock.uuid, created: superblock.created, blocks, epoch }
    }

    /// Where this one goes.
    pub fn place(&self) -> DataBlockNo {
        let [even, odd] = Self::PLACES;
        if self.epoch.0 % 2 == 0 {
            even
        } else {
            odd
        }
    }

    /// The label that `block` starts with, if it is intact.
    pub fn decode(block: &[u8], crc32c: Crc32c) -> Option<Self> {
        let (raw, _) = Raw::read_from_prefix(block).ok()?;
        let intact = raw.magic == DATA_MAGIC
            && raw.version.get() == VERSION
            && raw.checksum.get() == raw.compute_checksum(crc32c);
        intact.then(|| Self {
            uuid: raw.uuid,
            created: Timestamp(raw.created.get()),
            blocks: raw.blocks.get(),
            epoch: Epoch(raw.epoch.get()),
        })
    }

    /// Its bytes. The rest of its block is zero.
    pub fn encode(&self, crc32c: Crc32c) -> [u8; 64] {
        let mut raw = Raw {
            magic: DATA_MAGIC,
            version: VERSION.into(),
            epoch: self.epoch.0.into(),
            uuid: self.uuid,
            created: self.created.0.into(),
            blocks: self.blocks.into(),
            reserved: [0; 12],
            checksum: U32::ZERO,
        };
        raw.checksum = raw.compute_checksum(crc32c).into();
        zerocopy::transmute!(raw)
    }
}

/// How often the label has been written. The count wraps.
///
/// The persistent memory has it in one word with its checksum. That needs no journal, so the pair can
/// be checked before recovery writes anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Epoch(pub u32);

impl Epoch {
    /// Where that word is.
    pub const ADDRESS: u64 = 640;

    /// The one after it.
    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }

    /// How far it is ahead of `other`.
    pub fn since(self, other: Self) -> i32 {
        self.0.wrapping_sub(other.0) as i32
    }

    /// Reads the word.
    pub fn load(view: &impl View) -> Result<Self> {
        let [_, epoch]: [U32; 2] =
            super::volume::load_sealed(view, Tag::Epoch, Self::ADDRESS, Structure::Epoch)?;
        Ok(Self(epoch.get()))
    }

    /// The word.
    pub fn encode(self, volume: &Volume) -> [u8; 8] {
        let mut word = (u64::from(self.0) << 32).to_le_bytes();
        volume.checksum(Tag::Epoch, Self::ADDRESS).seal(&mut word);
        word
    }
}
