// SPDX-License-Identifier: GPL-2.0

//! The extents of a file map. A range of a file that no item covers is a hole.

use super::grain::{Pointer, KIND_EXTENDED, KIND_UNWRITTEN, UNWRITTEN_BIT};
use super::node::ROOT_BYTES;
use super::packed::Packed;
use super::{BlockNo, FileOffset, Grain, InodeNo, Schema, Volume};
use super::{BLOCK, GROUP_BLOCKS, MAX_FILE_SIZE, SUB_BLOCK};
use crate::{Result, Structure};
use core::ops::Range;
use zerocopy::FromBytes;
use zerocopy_derive::*;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Raw {
    /// The item's offset in the file, in sub-blocks.
    pub(super) offset: Packed<5>,
    pub(super) pointer: Pointer,
}

/// The schema of a file map.
pub struct Extents;

impl Extents {
    /// The size of an item, at any level.
    pub const ITEM_BYTES: usize = size_of::<Raw>();

    /// Whether any of the `items` of a leaf has a pointer of the extended kind, as references do.
    #[inline(always)]
    pub fn has_extended(items: &[u8]) -> bool {
        let mut kinds = items.iter().skip(Self::KEY_BYTES).step_by(Self::ITEM_BYTES);
        kinds.any(|&byte| u64::from(byte & 7) == KIND_EXTENDED)
    }
}

impl Schema for Extents {
    const ID: u8 = 1;
    const KEY_BYTES: usize = 5;
    const ROOT_BYTES: usize = ROOT_BYTES;
    const IS_IN_BODY: bool = true;

    fn item_len(_bytes: &[u8]) -> usize {
        size_of::<Raw>()
    }

    fn is_whole(bytes: &[u8]) -> bool {
        bytes.len() % size_of::<Raw>() == 0
    }

    fn item_around(_bytes: &[u8], _from: usize, at: usize) -> Range<usize> {
        let start = at - at % size_of::<Raw>();
        start..start + size_of::<Raw>()
    }

    fn structure(owner: InodeNo) -> Structure {
        Structure::FileMap(owner)
    }
}

/// A range of a file, and the grain that holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// Where it starts in the file.
    pub offset: FileOffset,
    /// Where it is on the medium.
    pub grain: Grain,
    /// Whether its blocks are only preallocated. They read as zeros, whatever they hold.
    pub unwritten: bool,
}

impl Extent {
    /// The key of an extent that starts in the sub-block of `offset`.
    pub fn key(offset: FileOffset) -> u64 {
        offset.0 / SUB_BLOCK
    }

    /// The most blocks that an extent from `first` on can have: 1 GiB. An unwritten one may have to
    /// be zeroed all at once, so it stays in its group.
    pub fn most_blocks(first: BlockNo, unwritten: bool) -> u32 {
        if unwritten {
            GROUP_BLOCKS - first.in_group()
        } else {
            1 << 18
        }
    }

    /// Where it ends in the file.
    pub fn end(self) -> FileOffset {
        self.offset.plus(self.grain.bytes())
    }

    /// The address of the file's byte at `offset`, which it must cover.
    pub fn address_of(self, offset: FileOffset) -> u64 {
        self.grain.address() + offset.since(self.offset)
    }

    /// The extent's parts before `offset` and from there on. The cut falls only between blocks or
    /// sub-blocks: at the first such place that is not before `offset`.
    pub fn cut(self, offset: FileOffset) -> (Option<Self>, Option<Self>) {
        if offset <= self.offset {
            return (None, Some(self));
        }
        let Some((first, grain)) = self.grain.split(offset.since(self.offset)) else {
            return (Some(self), None);
        };
        let before = Self {
            grain: first,
            ..self
        };
        (
            Some(before),
            Some(Self {
                offset: before.end(),
                grain,
                ..self
            }),
        )
    }

    fn marked(pointer: Pointer, unwritten: bool) -> Pointer {
        Pointer::new(pointer.get() ^ if unwritten { UNWRITTEN_BIT } else { 0 })
    }

    /// Decodes an item of the map of `owner`.
    #[inline(always)]
    pub(super) fn decode(item: &[u8], owner: InodeNo, volume: &Volume) -> Result<Self> {
        let this = Structure::FileMap(owner);
        let impossible = this.invalid("a pointer is impossible");
        let raw = Raw::read_from_bytes(item).map_err(|_| impossible)?;
        let unwritten = raw.pointer.get() & 7 == KIND_UNWRITTEN;
        let grain = Grain::anywhere(Self::marked(raw.pointer, unwritten)).ok_or(impossible)?;
        let blocks = grain.blocks();
        if blocks.count > Self::most_blocks(blocks.first, unwritten)
            || !volume.superblock.is_clear(blocks)
        {
            return Err(impossible);
        }
        let extent = Self {
            offset: FileOffset(raw.offset.get() * SUB_BLOCK),
            grain,
            unwritten,
        };
        let aligned = match extent.grain {
            Grain::Run(_) => extent.end() <= extent.offset.block_start().plus(BLOCK),
            Grain::Blocks(_) => extent.offset == extent.offset.block_start(),
        };
        this.require(
            aligned && extent.end().0 <= MAX_FILE_SIZE,
            "an extent is misplaced",
        )?;
        Ok(extent)
    }

    /// Encodes the extent as an item of a file map.
    pub fn encode(self) -> [u8; 12] {
        zerocopy::transmute!(Raw {
            offset: Packed::new(Self::key(self.offset)),
            pointer: Self::marked(self.grain.encode(), self.unwritten),
        })
    }
}
