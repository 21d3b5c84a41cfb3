// SPDX-License-Identifier: GPL-2.0

//! The checksum of one block of a protected file.
//!
//! It is an item of the file map, beside the parity item of its chunk. It covers the first `len`
//! bytes of the block, and the rest reads as zeros. So an append continues the checksum without
//! reading the block, and a preallocated block can have its item before it has any bytes.

use super::checksum::Tag;
use super::extent::Raw;
use super::grain::{Pointer, KIND_EXTENDED};
use super::packed::Packed;
use super::{Extent, FileOffset, InodeNo, Volume, BLOCK, CHUNK, MAX_FILE_SIZE, SUB_BLOCK};
use crate::{Result, Structure};
use zerocopy::{FromBytes, IntoBytes};

/// The type of the item, among the pointers of the extended kind.
const TYPE: u64 = 1;

/// An item of a file map that vouches for the start of one block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockChecksum {
    /// Where the block starts in the file.
    pub start: FileOffset,
    /// The number of bytes that are covered, up to a block.
    pub len: u16,
    /// The checksum of those bytes.
    pub value: u32,
}

impl BlockChecksum {
    /// The checksum of no bytes of the block at `start`.
    pub fn empty(volume: &Volume, start: FileOffset) -> Self {
        Self {
            start,
            len: 0,
            value: volume.checksum(Tag::Block, start.0 / BLOCK).value(),
        }
    }

    /// The checksum once `bytes` follow those that it covers. Together they must fit in a block.
    #[must_use]
    pub fn extended(self, volume: &Volume, bytes: &[u8]) -> Self {
        if bytes.is_empty() {
            return self;
        }
        let so_far = volume.checksum(Tag::Block, 0).resumed(self.value);
        Self {
            len: self.len + bytes.len() as u16,
            value: so_far.over(bytes).value(),
            ..self
        }
    }

    /// The checksum that the same bytes have in the block at `start`.
    #[must_use]
    pub fn moved_to(self, volume: &Volume, start: FileOffset) -> Self {
        let [old, new] = [self.start, start].map(|it| volume.checksum(Tag::Block, it.0 / BLOCK));
        Self {
            start,
            value: old.restarted(new, self.value, self.len.into()),
            ..self
        }
    }

    /// Whether `block` starts with the bytes that the checksum was made of.
    pub fn admits(self, volume: &Volume, block: &[u8]) -> bool {
        let covered = block.get(..self.len.into());
        covered.is_some_and(|it| Self::empty(volume, self.start).extended(volume, it) == self)
    }

    /// Decodes `item` of a file map, if it is a valid checksum of a block of the chunk at `chunk`.
    #[inline(always)]
    pub fn decode_in(item: &[u8], chunk: FileOffset) -> Option<Self> {
        let raw = Raw::read_from_bytes(item).ok()?;
        let (pointer, first) = (raw.pointer.get(), Extent::key(chunk.of_checksum()));
        let (index, len) = (raw.offset.get().wrapping_sub(first), pointer >> 11 & 0x1fff);
        let is_valid =
            pointer & 0x7ff == KIND_EXTENDED | TYPE << 3 && index < CHUNK / BLOCK && len <= BLOCK;
        is_valid.then(|| Self {
            start: chunk.plus(index * BLOCK),
            len: len as u16,
            value: (pointer >> 24) as u32,
        })
    }

    #[inline(never)]
    pub(super) fn decode(raw: &Raw, owner: InodeNo) -> Result<Self> {
        let offset = FileOffset(raw.offset.get() * SUB_BLOCK % MAX_FILE_SIZE);
        let checksum = Self::decode_in(raw.as_bytes(), offset.chunk_start());
        checksum.ok_or(Structure::FileMap(owner).invalid("a checksum is impossible or misplaced"))
    }

    pub(super) fn encode(self) -> [u8; 12] {
        let (len, value) = (u64::from(self.len), u64::from(self.value));
        zerocopy::transmute!(Raw {
            offset: Packed::new(Extent::key(self.start.of_checksum())),
            pointer: Pointer::new(KIND_EXTENDED | TYPE << 3 | len << 11 | value << 24),
        })
    }
}
