// SPDX-License-Identifier: GPL-2.0

//! Pointers to grains: a run of sub-blocks, a block or a large block.
//!
//! A pointer has 56 bits, of which the lowest three give its kind.

use super::packed::Packed;
use super::{
    BlockNo, SubBlockNo, Superblock, TableSlot, BLOCK, GROUP_BLOCKS, PER_BLOCK, SUB_BLOCK,
};

pub(super) type Pointer = Packed<7>;

const KIND_RUN: u64 = 1;
const KIND_BLOCKS: u64 = 2;
/// Blocks that are preallocated and not yet written. Only a file map has this kind.
pub(super) const KIND_UNWRITTEN: u64 = 3;
/// Blocks of a disk. Only a file map has this kind.
pub(super) const KIND_MOVED: u64 = 4;
/// Reserved blocks of the data device, which have no place yet. Only a file map has this kind.
pub(super) const KIND_RESERVED: u64 = 5;
/// Sub-blocks of a chip. Only a file map has this kind.
pub(super) const KIND_LOGGED: u64 = 6;
pub(super) const KIND_DESCRIPTOR: u64 = 7;
/// The kind of an item of a file map that names its own type in the next eight bits.
pub(super) const KIND_EXTENDED: u64 = 0;
/// The bit of a run's pointer, counted from above the kind, that marks the run as mirrored.
const MIRRORED: u32 = 1 << 19;
/// The bit that turns a pointer to blocks into a pointer to unwritten blocks, and back.
pub(super) const UNWRITTEN_BIT: u64 = KIND_BLOCKS ^ KIND_UNWRITTEN;

/// Consecutive blocks: a block, or a large block. Only an extent of a file can cross groups.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Blocks {
    /// The first block.
    pub first: BlockNo,
    /// The number of blocks, at least one.
    pub count: u32,
}

impl Blocks {
    /// Just `block`.
    pub fn one(block: BlockNo) -> Self {
        Self {
            first: block,
            count: 1,
        }
    }

    /// The blocks that the divided `block` takes: itself, and the next one if it is `mirrored`.
    pub fn divided(block: BlockNo, mirrored: bool) -> Self {
        Self {
            first: block,
            count: 1 + u32::from(mirrored),
        }
    }

    /// The block after the last.
    pub fn end(self) -> BlockNo {
        self.first.plus(self.count)
    }

    /// Splits these blocks into one part for each group.
    pub fn by_group(mut self) -> impl Iterator<Item = Self> {
        core::iter::from_fn(move || {
            let part = Self {
                count: self.count.min(GROUP_BLOCKS - self.first.in_group()),
                ..self
            };
            self = Self {
                first: part.end(),
                count: self.count - part.count,
            };
            (part.count > 0).then_some(part)
        })
    }
}

/// Consecutive sub-blocks of one divided block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Run {
    /// The first sub-block.
    pub first: SubBlockNo,
    /// The number of sub-blocks, at least one.
    pub count: u32,
    /// The divided block's entry in the sub-block table.
    pub slot: TableSlot,
    /// Whether the next block has a second copy of each run of this one.
    pub mirrored: bool,
}

impl Run {
    /// The position in the block after the last sub-block.
    pub fn end_in_block(self) -> u32 {
        self.first.in_block() + self.count
    }

    /// The `count` sub-blocks that start `skip` after this run's first.
    pub fn at(self, skip: u32, count: u32) -> Self {
        let first = self.first.block().sub_block(self.first.in_block() + skip);
        Self {
            first,
            count,
            ..self
        }
    }
}

/// What a pointer names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grain {
    /// Sub-blocks.
    Run(Run),
    /// Whole blocks.
    Blocks(Blocks),
}

impl Grain {
    /// The address of the first byte.
    pub fn address(self) -> u64 {
        match self {
            Self::Run(run) => run.first.address(),
            Self::Blocks(blocks) => blocks.first.address(),
        }
    }

    /// The size in sub-blocks.
    pub fn sub_blocks(self) -> u32 {
        match self {
            Self::Run(run) => run.count,
            Self::Blocks(blocks) => blocks.count * PER_BLOCK,
        }
    }

    /// The size in bytes.
    pub fn bytes(self) -> u64 {
        u64::from(self.sub_blocks()) * SUB_BLOCK
    }

    /// The blocks that the grain lies in, including the block of a second copy.
    pub fn blocks(self) -> Blocks {
        match self {
            Self::Run(run) => Blocks::divided(run.first.block(), run.mirrored),
            Self::Blocks(blocks) => blocks,
        }
    }

    /// Splits the grain after the fewest units that hold its first `bytes`, if any are left over.
    pub fn split(self, bytes: u64) -> Option<(Self, Self)> {
        let bytes = bytes.clamp(1, self.bytes());
        match self {
            Self::Run(run) => {
                let keep = bytes.div_ceil(SUB_BLOCK) as u32;
                (keep < run.count).then(|| {
                    (
                        Self::Run(run.at(0, keep)),
                        Self::Run(run.at(keep, run.count - keep)),
                    )
                })
            }
            Self::Blocks(Blocks { first, count }) => {
                let keep = bytes.div_ceil(BLOCK) as u32;
                let part = |first, count| Self::Blocks(Blocks { first, count });
                (keep < count).then(|| (part(first, keep), part(first.plus(keep), count - keep)))
            }
        }
    }

    pub(super) fn encode(self) -> Pointer {
        let (kind, detail) = match self {
            Self::Run(run) => {
                let detail = run.first.in_block() | (run.count - 1) << 5 | run.slot.number() << 10;
                (KIND_RUN, detail | if run.mirrored { MIRRORED } else { 0 })
            }
            Self::Blocks(blocks) => (KIND_BLOCKS, blocks.count - 1),
        };
        Pointer::new(kind | u64::from(detail) << 3 | u64::from(self.blocks().first.0) << 24)
    }

    /// `None` unless the pointer is well-formed and points where grains can be.
    #[inline(always)]
    pub(super) fn decode(pointer: Pointer, superblock: &Superblock) -> Option<Self> {
        Self::anywhere(pointer).filter(|grain| superblock.is_allocatable(grain.blocks()))
    }

    /// `None` unless the pointer is well-formed.
    #[inline(always)]
    pub(super) fn anywhere(pointer: Pointer) -> Option<Self> {
        let pointer = pointer.get();
        let block = BlockNo((pointer >> 24) as u32);
        let detail = (pointer as u32 & 0xff_ffff) >> 3;
        match pointer & 7 {
            KIND_RUN => {
                let run = Run {
                    first: block.sub_block(detail & 31),
                    count: (detail >> 5 & 31) + 1,
                    slot: TableSlot::from_number((detail & !MIRRORED) >> 10)?,
                    mirrored: detail & MIRRORED != 0,
                };
                let leaves_group = run.mirrored && block.in_group() == GROUP_BLOCKS - 1;
                (run.end_in_block() <= PER_BLOCK && !leaves_group).then_some(Self::Run(run))
            }
            KIND_BLOCKS => Some(Self::Blocks(Blocks {
                first: block,
                count: detail + 1,
            })),
            _ => None,
        }
    }
}
