// SPDX-License-Identifier: GPL-2.0

//! The chunk descriptor: how 128 KiB of a file are compressed, and their checksum. A chunk that is
//! open for a mapping has a descriptor too, and so has a plain one that format 1 has protected.
//!
//! The stored bytes lie at the start of the chunk's own range of the file map. The descriptor is an
//! item of the same map, past the largest file size. So it changes with the pointers, and never
//! travels with the bytes that it vouches for: a write that is lost or goes astray cannot pass. An
//! item for the chunk's parity can follow the descriptor.

use super::checksum::Tag;
use super::extent::Raw;
use super::grain::{Pointer, KIND_DESCRIPTOR};
use super::packed::Packed;
use super::{BlockNo, Blocks, Compression, Extent, FileOffset, Grain, InodeNo, MapItem, Volume};
use super::{CHUNK, MAX_FILE_SIZE, SUB_BLOCK};
use crate::{Result, Structure};

const FORM_OPEN: u64 = 3;
const FORM_PARITY: u64 = 4;

/// How a chunk is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// Stored with this compression, and with a checksum.
    Closed(Compression),
    /// Stored uncompressed and without a checksum, because a mapping can store to the chunk.
    Open,
}

/// An item of a file map that describes one chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChunkDescriptor {
    /// Where the chunk starts in the file.
    pub start: FileOffset,
    /// How it is stored.
    pub form: Form,
    /// The number of stored bytes. Any part of the chunk that they do not cover reads as zeros.
    pub len: u32,
    checksum: u32,
}

/// An item of a file map that names the block with the exclusive or of all blocks that are stored
/// of a chunk. A chunk that is stored in mirrored runs needs none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parity {
    /// Where the chunk starts in the file.
    pub start: FileOffset,
    /// The block, which stays in the persistent memory.
    pub block: BlockNo,
}

impl ChunkDescriptor {
    /// The descriptor of the closed chunk at `start`, which is stored as the bytes of `stored`.
    /// There must be 1 to [`CHUNK`] of them.
    pub fn over(volume: &Volume, start: FileOffset, method: Compression, stored: &[u8]) -> Self {
        let checksum = volume.checksum(Tag::Contents, start.0).over(stored).value();
        Self {
            start,
            form: Form::Closed(method),
            len: stored.len() as u32,
            checksum,
        }
    }

    /// The descriptor of an open chunk at `start`.
    pub fn open(start: FileOffset) -> Self {
        Self {
            start,
            form: Form::Open,
            len: CHUNK as u32,
            checksum: 0,
        }
    }

    /// A stand-in for a chunk whose descriptor is gone, so that nothing says how its bytes are
    /// stored. Its checksum is arbitrary, and the chunk is therefore damaged under any policy until
    /// it is overwritten.
    pub fn broken(start: FileOffset) -> Self {
        Self {
            start,
            form: Form::Closed(Compression::None),
            len: CHUNK as u32,
            checksum: 0,
        }
    }

    /// Whether `stored` matches the length and the checksum. An open chunk admits any bytes.
    pub fn admits(self, volume: &Volume, stored: &[u8]) -> bool {
        let Form::Closed(method) = self.form else {
            return true;
        };
        Self::over(volume, self.start, method, stored) == self
    }

    /// Decodes a chunk descriptor, or the parity item that follows one.
    #[inline(never)]
    pub(super) fn decode(raw: &Raw, owner: InodeNo, volume: &Volume) -> Result<MapItem> {
        let (this, pointer) = (Structure::FileMap(owner), raw.pointer.get());
        let (form, offset) = (pointer >> 3 & 0xf, FileOffset(raw.offset.get() * SUB_BLOCK));
        let start = FileOffset(offset.0 % MAX_FILE_SIZE).chunk_start();
        let closed = |method| {
            let (len, checksum) = (((pointer >> 7) % CHUNK) as u32 + 1, (pointer >> 24) as u32);
            MapItem::ChunkDescriptor(Self {
                start,
                form: Form::Closed(method),
                len,
                checksum,
            })
        };
        let block = BlockNo((pointer >> 24) as u32);
        let item = match form {
            0 => closed(Compression::None),
            1 => closed(Compression::Lz4),
            2 => closed(Compression::Zstd),
            FORM_OPEN => MapItem::ChunkDescriptor(Self::open(start)),
            FORM_PARITY if volume.superblock.is_allocatable(Blocks::one(block)) => {
                MapItem::Parity(Parity { start, block })
            }
            _ => return Err(this.invalid("a chunk descriptor is impossible")),
        };
        this.require(item.offset() == offset, "a chunk descriptor is misplaced")
            .map(|()| item)
    }

    #[inline(never)]
    pub(super) fn encode(self) -> [u8; 12] {
        let form = match self.form {
            Form::Closed(method) => method as u64,
            Form::Open => FORM_OPEN,
        };
        let len = u64::from(self.len.wrapping_sub(1)) % CHUNK;
        encode(self.start.of_descriptor(), form | len << 4, self.checksum)
    }
}

impl Parity {
    /// Its block, as a grain.
    pub fn grain(self) -> Grain {
        Grain::Blocks(Blocks::one(self.block))
    }

    pub(super) fn encode(self) -> [u8; 12] {
        encode(self.start.of_parity(), FORM_PARITY, self.block.0)
    }
}

fn encode(offset: FileOffset, detail: u64, value: u32) -> [u8; 12] {
    zerocopy::transmute!(Raw {
        offset: Packed::new(Extent::key(offset)),
        pointer: Pointer::new(KIND_DESCRIPTOR | detail << 3 | u64::from(value) << 24),
    })
}
