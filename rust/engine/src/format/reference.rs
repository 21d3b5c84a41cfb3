// SPDX-License-Identifier: GPL-2.0

//! A reference: what a file map has in place of contents that it shares.
//!
//! Shared contents lie in a *holder*, which is a regular file of at most a chunk with no name. A
//! plain file refers to blocks of a holder, and a file in chunks refers to all of one for a chunk.
//! Only the holder's own map knows where the contents are, so they can be moved and healed there
//! as those of any file are, whoever shares them.

use super::extent::Raw;
use super::grain::{Pointer, KIND_EXTENDED};
use super::packed::Packed;
use super::{Extent, FileOffset, InodeNo, BLOCK, CHUNK, SUB_BLOCK};
use core::ops::Range;

/// The types of the two kinds of reference, among the pointers of the extended kind.
pub(super) const TYPE_BLOCKS: u64 = 2;
pub(super) const TYPE_CHUNK: u64 = 3;

/// The unit in which a reference counts its bytes, as `stat` does.
pub const SECTOR: u64 = 512;
/// The most blocks of a holder.
pub const HOLDER_BLOCKS: u32 = (CHUNK / BLOCK) as u32;

/// The inode number of a holder, for which a pointer has 32 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HolderNo(pub u32);

impl HolderNo {
    /// The holder with this inode `number`, if that is small enough.
    pub fn of(number: InodeNo) -> Option<Self> {
        number.0.try_into().ok().map(Self)
    }

    /// The number of its inode.
    pub fn inode(self) -> InodeNo {
        InodeNo(self.0.into())
    }
}

/// What one item of a file map uses of a holder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reference {
    /// The holder.
    pub holder: HolderNo,
    /// The first of the holder's units that it uses. A unit is a block, or all of a holder in
    /// chunks.
    pub first: u32,
    /// The number of units, at least one.
    pub count: u32,
    /// The bytes that count against the file, in whole sectors.
    pub bytes: u32,
}

impl Reference {
    /// The units of the holder that it uses.
    pub fn units(self) -> Range<usize> {
        self.first as usize..(self.first + self.count) as usize
    }

    /// Where its first unit starts in the holder.
    pub fn start(self) -> FileOffset {
        FileOffset(u64::from(self.first) * BLOCK)
    }

    /// What it adds to the count of sub-blocks of its file.
    pub fn sub_blocks(self) -> u64 {
        u64::from(self.bytes) / SUB_BLOCK
    }
}

/// The type of a `pointer` of the extended kind, its 13 bits of detail, and its holder.
pub(super) fn decode(pointer: Pointer) -> (u64, u32, HolderNo) {
    let pointer = pointer.get();
    let detail = (pointer >> 11 & 0x1fff) as u32;
    (
        pointer >> 3 & 0xff,
        detail,
        HolderNo((pointer >> 24) as u32),
    )
}

/// The item at `offset` that [`decode`] takes apart.
pub(super) fn encode(offset: FileOffset, kind: u64, detail: u32, holder: HolderNo) -> [u8; 12] {
    let (detail, holder) = (u64::from(detail), u64::from(holder.0));
    zerocopy::transmute!(Raw {
        offset: Packed::new(Extent::key(offset)),
        pointer: Pointer::new(KIND_EXTENDED | kind << 3 | detail << 11 | holder << 24),
    })
}
