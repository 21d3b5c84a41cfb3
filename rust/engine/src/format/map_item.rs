// SPDX-License-Identifier: GPL-2.0

//! The items of a file map: extents of the persistent memory, and ranges that are on the data device.

use super::extent::Raw;
use super::grain::{Pointer, KIND_MOVED, KIND_PROMISED};
use super::packed::Packed;
use super::{DataBlockNo, DataBlocks, Extent, FileOffset, InodeNo, Volume};
use super::{BLOCK, GROUP_BYTES, MAX_FILE_SIZE, SUB_BLOCK};
use crate::{Result, Structure};
use zerocopy::FromBytes;

/// Whole blocks of a file that count against the data device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Far {
    /// Where they start in the file.
    pub offset: FileOffset,
    /// How many, at least one.
    pub count: u32,
    /// Where they have been moved to. Without that they are a promise: they are only preallocated, read
    /// as zeros, and have no place yet.
    pub first: Option<DataBlockNo>,
}

impl Far {
    /// The most blocks: 512 MiB.
    pub const MOST_BLOCKS: u32 = 1 << 17;

    /// The size in bytes.
    pub fn bytes(self) -> u64 {
        u64::from(self.count) * BLOCK
    }

    /// Where it ends in the file.
    pub fn end(self) -> FileOffset {
        self.offset.plus(self.bytes())
    }

    /// Its blocks, unless it is a promise.
    pub fn blocks(self) -> Option<DataBlocks> {
        self.first.map(|first| DataBlocks { first, count: self.count })
    }

    /// Like [`Extent::cut`], between blocks.
    pub fn cut(self, offset: FileOffset) -> (Option<Self>, Option<Self>) {
        let kept = offset.since(self.offset).div_ceil(BLOCK).min(self.count.into()) as u32;
        let before = Self { count: kept, ..self };
        let first = self.first.map(|first| first.plus(kept));
        let after = Self { offset: before.end(), count: self.count - kept, first };
        ((before.count > 0).then_some(before), (after.count > 0).then_some(after))
    }

    /// The one item that it makes with `next`, if it does.
    pub fn join(self, next: Self) -> Option<Self> {
        let count = self.count + next.count;
        let follows = self.end() == next.offset && self.blocks().map(DataBlocks::end) == next.first;
        (follows && count <= Self::MOST_BLOCKS).then_some(Self { count, ..self })
    }

    #[inline(never)]
    fn decode(raw: &Raw, owner: InodeNo, volume: &Volume) -> Result<Self> {
        let (this, pointer) = (Structure::FileMap(owner), raw.pointer.get());
        let far = Self {
            offset: FileOffset(raw.offset.get() * SUB_BLOCK),
            count: (pointer >> 3) as u32 % Self::MOST_BLOCKS + 1,
            first: (pointer & 7 == KIND_MOVED).then_some(DataBlockNo(pointer >> 20)),
        };
        let possible = volume.superblock.data().is_some_and(|geometry| match far.blocks() {
            Some(blocks) => geometry.contains(blocks),
            None => pointer & 7 == KIND_PROMISED && pointer >> 20 == 0,
        });
        this.require(possible, "a pointer is impossible")?;
        let placed = far.offset == far.offset.block_start() && far.end().0 <= MAX_FILE_SIZE;
        this.require(placed, "an extent is misplaced").map(|()| far)
    }

    fn encode(self) -> [u8; 12] {
        let place = self.first.map_or(KIND_PROMISED, |first| KIND_MOVED | first.0 << 20);
        zerocopy::transmute!(Raw {
            offset: Packed::new(Extent::key(self.offset)),
            pointer: Pointer::new(place | u64::from(self.count - 1) << 3),
        })
    }
}

/// An item of a file map.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MapItem {
    /// In the persistent memory.
    Near(Extent),
    /// On the data device.
    Far(Far),
}

impl MapItem {
    /// Decodes an item of the map of `owner`.
    #[inline(always)]
    pub fn decode(item: &[u8], owner: InodeNo, volume: &Volume) -> Result<Self> {
        match Raw::read_from_bytes(item) {
            Ok(raw) if raw.pointer.get() & 7 >= KIND_MOVED => {
                Far::decode(&raw, owner, volume).map(Self::Far)
            }
            _ => Extent::decode(item, owner, volume).map(Self::Near),
        }
    }

    /// The item.
    #[inline(always)]
    pub fn encode(self) -> [u8; 12] {
        match self {
            Self::Near(extent) => extent.encode(),
            Self::Far(far) => far.encode(),
        }
    }

    /// The extent, if it is one.
    pub fn near(self) -> Option<Extent> {
        match self {
            Self::Near(extent) => Some(extent),
            Self::Far(_) => None,
        }
    }

    /// Where it starts in the file.
    pub fn offset(self) -> FileOffset {
        match self {
            Self::Near(Extent { offset, .. }) | Self::Far(Far { offset, .. }) => offset,
        }
    }

    /// Where it ends in the file.
    pub fn end(self) -> FileOffset {
        match self {
            Self::Near(extent) => extent.end(),
            Self::Far(far) => far.end(),
        }
    }

    /// Whether it is only preallocated.
    pub fn is_unwritten(self) -> bool {
        match self {
            Self::Near(extent) => extent.unwritten,
            Self::Far(far) => far.first.is_none(),
        }
    }

    /// The same space, at `offset` of the file.
    pub fn at(self, offset: FileOffset) -> Self {
        match self {
            Self::Near(extent) => Self::Near(Extent { offset, ..extent }),
            Self::Far(far) => Self::Far(Far { offset, ..far }),
        }
    }

    /// See [`Extent::cut`].
    pub fn cut(self, offset: FileOffset) -> (Option<Self>, Option<Self>) {
        match self {
            Self::Near(extent) => {
                let (before, after) = extent.cut(offset);
                (before.map(Self::Near), after.map(Self::Near))
            }
            Self::Far(far) => {
                let (before, after) = far.cut(offset);
                (before.map(Self::Far), after.map(Self::Far))
            }
        }
    }

    /// The range of the file around `offset`, which it must cover, that can be freed at once: what it
    /// has in one group, or in one row of the allocation table.
    pub fn unit_around(self, offset: FileOffset) -> core::ops::Range<FileOffset> {
        let address = match self {
            Self::Near(extent) => extent.grain.address(),
            Self::Far(Far { first: Some(first), .. }) => first.address(),
            Self::Far(promise) => return promise.offset..promise.end(),
        };
        let inside = (address + offset.since(self.offset())) % GROUP_BYTES;
        let start = FileOffset(offset.0.saturating_sub(inside));
        start.max(self.offset())..offset.plus(GROUP_BYTES - inside).min(self.end())
    }
}
