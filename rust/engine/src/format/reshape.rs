// SPDX-License-Identifier: GPL-2.0

//! The intent of a punch, a collapse or an insertion that takes more than one transaction.
//!
//! It is kept as an extended attribute whose name no user can give. While it is there, the file map
//! is partly in its old shape, and the intent tells where each block of the new one is.

use super::{FileOffset, InodeNo, XattrName, BLOCK, MAX_FILE_SIZE};
use crate::{Result, Structure};
use zerocopy::little_endian::U64;

/// An unfinished change. Its offsets and lengths are whole blocks, and no extent crosses an offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Reshape {
    /// The extents from `start` to `end` are to be freed.
    Punch { start: FileOffset, end: FileOffset },
    /// The extents in the `len` bytes from `done` are to be freed, and the later ones moved down by
    /// `len`.
    Collapse { done: FileOffset, len: u64 },
    /// The extents from `start` to `left` are to be moved up by `len`, as the later ones have been.
    Insert {
        start: FileOffset,
        left: FileOffset,
        len: u64,
    },
}

impl Reshape {
    /// The name of the extended attribute that holds the intent.
    pub const NAME: XattrName<'static> = XattrName(b"\0reshape");
    /// The size of the encoded intent.
    pub const BYTES: usize = 32;

    /// Where the file's byte at `offset` is in the map, unless it is in a new hole, and the offset
    /// in the file up to which the same holds.
    pub fn locate(self, offset: FileOffset) -> (Option<FileOffset>, FileOffset) {
        let last = FileOffset(MAX_FILE_SIZE);
        match self {
            Self::Punch { start, .. }
            | Self::Collapse { done: start, .. }
            | Self::Insert { start, .. }
                if offset < start =>
            {
                (Some(offset), start)
            }
            Self::Punch { end, .. } if offset < end => (None, end),
            Self::Collapse { len, .. } => (Some(offset.plus(len)), last),
            Self::Insert { start, len, .. } if offset < start.plus(len) => (None, start.plus(len)),
            Self::Insert { left, len, .. } if offset < left.plus(len) => {
                (Some(FileOffset(offset.0 - len)), left.plus(len))
            }
            Self::Punch { .. } | Self::Insert { .. } => (Some(offset), last),
        }
    }

    /// Encodes the intent as the value of its extended attribute.
    pub fn encode(self) -> [u8; Self::BYTES] {
        let words = match self {
            Self::Punch { start, end } => [1, start.0, end.0, 0],
            Self::Collapse { done, len } => [2, done.0, 0, len],
            Self::Insert { start, left, len } => [3, start.0, left.0, len],
        };
        zerocopy::transmute!(words.map(U64::new))
    }

    /// Decodes the intent of `owner` from the `value` of its extended attribute.
    pub fn decode(value: [u8; Self::BYTES], owner: InodeNo) -> Result<Self> {
        let words: [U64; 4] = zerocopy::transmute!(value);
        let [kind, first, second, len] = words.map(U64::get);
        let possible = [first, second, len]
            .iter()
            .all(|&bytes| bytes % BLOCK == 0 && bytes <= MAX_FILE_SIZE);
        let (first, second) = (FileOffset(first), FileOffset(second));
        match kind {
            1 if possible && first <= second => Ok(Self::Punch {
                start: first,
                end: second,
            }),
            2 if possible && len > 0 => Ok(Self::Collapse { done: first, len }),
            3 if possible && len > 0 && first <= second => Ok(Self::Insert {
                start: first,
                left: second,
                len,
            }),
            _ => Err(Structure::FileMap(owner).invalid("its unfinished change is impossible")),
        }
    }
}
