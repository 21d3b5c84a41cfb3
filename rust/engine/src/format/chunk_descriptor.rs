// SPDX-License-Identifier: GPL-2.0

//! The chunk descriptor: how 128 KiB of a file are compressed, and their checksum. A chunk that is
//! open for a mapping has a descriptor too. So has a plain one that format 1 has protected, or that
//! has taken its parity along to the data device. A shared chunk has nothing but a descriptor,
//! which is a [reference](super::Reference).
//!
//! The stored bytes lie at the start of the chunk's own range of the file map. The descriptor is an
//! item of the same map, past the largest file size. So it changes with the pointers, and never
//! travels with the bytes that it vouches for: a write that is lost or goes astray cannot pass. An
//! item for the chunk's parity can follow the descriptor.

use super::checksum::Tag;
use super::extent::Raw;
use super::grain::{Pointer, KIND_DESCRIPTOR};
use super::packed::Packed;
use super::reference::{self, TYPE_CHUNK};
use super::{BlockNo, Blocks, Compression, Extent, FileOffset, Grain, InodeNo, MapItem, Volume};
use super::{HolderNo, Reference, BLOCK, CHUNK, MAX_FILE_SIZE, SECTOR, SUB_BLOCK};
use crate::{Result, Structure};
use core::ops::Range;

const FORM_OPEN: u64 = 3;
const FORM_PARITY: u64 = 4;
/// A frame of Zstandard that needs the file's dictionary.
const FORM_DICTIONARY: u64 = 5;
/// Added to a closed form, this says that the parity follows the stored bytes.
const FORM_TRAILING: u64 = 8;
/// The detail of a reference to a chunk has its sectors, less one, below this flag.
const SHARED_USES_DICTIONARY: u32 = 1 << 9;

/// How a chunk is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// Stored with this compression, and with a checksum.
    Closed(Compression),
    /// Stored uncompressed and without a checksum, because a mapping can store to the chunk.
    Open,
    /// Stored in a holder, in whichever way that says.
    Shared,
}

/// An item of a file map that describes one chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChunkDescriptor {
    /// Where the chunk starts in the file.
    pub start: FileOffset,
    /// How it is stored.
    pub form: Form,
    /// The number of stored bytes. Any part of the chunk that they do not cover reads as zeros. For
    /// a shared chunk, they are the [`Reference::bytes`].
    pub len: u32,
    /// Whether the chunk's parity is stored in the block after those bytes, and goes where they go.
    pub has_trailing_parity: bool,
    /// Whether the chunk is compressed with the file's dictionary. Only a first chunk can be.
    pub uses_dictionary: bool,
    /// The checksum of a closed chunk, or the holder of a shared one.
    checksum: u32,
}

/// An item of a file map that names the block with the exclusive or of all blocks that are stored
/// of a chunk. A chunk that is stored in mirrored runs, or whose parity follows its bytes, has
/// none.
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
            has_trailing_parity: false,
            uses_dictionary: false,
            checksum,
        }
    }

    /// The descriptor of an open chunk at `start`.
    pub fn open(start: FileOffset) -> Self {
        Self {
            start,
            form: Form::Open,
            len: CHUNK as u32,
            has_trailing_parity: false,
            uses_dictionary: false,
            checksum: 0,
        }
    }

    /// The descriptor of the chunk at `start` that `holder` has, in so many `bytes`.
    pub fn shared(start: FileOffset, holder: HolderNo, bytes: u64) -> Self {
        Self {
            form: Form::Shared,
            len: bytes.clamp(1, 2 * CHUNK).next_multiple_of(SECTOR) as u32,
            checksum: holder.0,
            ..Self::open(start)
        }
    }

    /// Its reference, if the chunk is shared.
    pub fn reference(self) -> Option<Reference> {
        (self.form == Form::Shared).then_some(Reference {
            holder: HolderNo(self.checksum),
            first: 0,
            count: 1,
            bytes: self.len,
        })
    }

    /// Whether it has the checksum of all that is stored of the chunk.
    pub fn is_closed(self) -> bool {
        matches!(self.form, Form::Closed(_))
    }

    /// The descriptor that the same stored bytes have as the chunk at `start`.
    #[must_use]
    pub fn moved_to(mut self, volume: &Volume, start: FileOffset) -> Self {
        if self.is_closed() {
            let [old, new] = [self.start, start].map(|it| volume.checksum(Tag::Contents, it.0));
            self.checksum = old.restarted(new, self.checksum, self.len as usize);
        }
        self.start = start;
        self
    }

    /// A stand-in for a chunk whose descriptor is gone, so that nothing says how its bytes are
    /// stored. Its checksum is arbitrary, and the chunk is therefore damaged under any policy until
    /// it is overwritten.
    pub fn broken(start: FileOffset) -> Self {
        Self {
            start,
            form: Form::Closed(Compression::None),
            len: CHUNK as u32,
            has_trailing_parity: false,
            uses_dictionary: false,
            checksum: 0,
        }
    }

    /// Whether `stored` matches the length and the checksum. Without those, it admits any bytes.
    pub fn admits(self, volume: &Volume, stored: &[u8]) -> bool {
        let Form::Closed(method) = self.form else {
            return true;
        };
        let found = Self::over(volume, self.start, method, stored);
        (found.len, found.checksum) == (self.len, self.checksum)
    }

    /// This descriptor, for a chunk whose parity follows its bytes. They must leave a block free.
    #[must_use]
    pub fn with_trailing_parity(mut self) -> Self {
        self.has_trailing_parity = true;
        self
    }

    /// The range of the file map that holds the chunk's parity, if that follows its bytes. The rest
    /// of the parity is zeros.
    pub fn trailing_parity(self) -> Option<Range<FileOffset>> {
        let first = self.start.plus(self.len.into()).round_up(BLOCK);
        let range = first..first.plus(BLOCK.min(self.len.into()));
        self.has_trailing_parity.then_some(range)
    }

    /// Decodes a chunk descriptor, or the parity item that follows one.
    #[inline(never)]
    pub(super) fn decode(raw: &Raw, owner: InodeNo, volume: &Volume) -> Result<MapItem> {
        let (this, pointer) = (Structure::FileMap(owner), raw.pointer.get());
        let (form, offset) = (pointer >> 3 & 0xf, FileOffset(raw.offset.get() * SUB_BLOCK));
        let start = FileOffset(offset.0 % MAX_FILE_SIZE).chunk_start();
        let (len, checksum) = (((pointer >> 7) % CHUNK) as u32 + 1, (pointer >> 24) as u32);
        let may_trail = u64::from(len) <= CHUNK - BLOCK;
        let closed = |method| {
            MapItem::ChunkDescriptor(Self {
                start,
                form: Form::Closed(method),
                len,
                has_trailing_parity: form & FORM_TRAILING != 0,
                uses_dictionary: form & !FORM_TRAILING == FORM_DICTIONARY,
                checksum,
            })
        };
        let block = BlockNo((pointer >> 24) as u32);
        let plain_form = match form.checked_sub(FORM_TRAILING) {
            Some(closed) if may_trail && !matches!(closed, FORM_OPEN | FORM_PARITY) => closed,
            _ => form,
        };
        let item = match plain_form {
            0 => closed(Compression::None),
            1 => closed(Compression::Lz4),
            2 => closed(Compression::Zstd),
            FORM_DICTIONARY if start.0 == 0 => closed(Compression::Zstd),
            FORM_OPEN => MapItem::ChunkDescriptor(Self::open(start)),
            FORM_PARITY if volume.superblock.is_allocatable(Blocks::one(block)) => {
                MapItem::Parity(Parity { start, block })
            }
            _ => return Err(this.invalid("a chunk descriptor is impossible")),
        };
        this.require(item.offset() == offset, "a chunk descriptor is misplaced")
            .map(|()| item)
    }

    /// Decodes the reference to a chunk that lies at `offset` of a map, if it is valid.
    pub(super) fn decode_shared(offset: FileOffset, detail: u32, holder: HolderNo) -> Option<Self> {
        let start = FileOffset(offset.0 % MAX_FILE_SIZE).chunk_start();
        let sectors = detail % SHARED_USES_DICTIONARY + 1;
        let mut this = Self::shared(start, holder, u64::from(sectors) * SECTOR);
        this.uses_dictionary = detail >= SHARED_USES_DICTIONARY;
        let is_valid = detail < 2 * SHARED_USES_DICTIONARY
            && offset == start.of_descriptor()
            && (start.0 == 0 || !this.uses_dictionary);
        is_valid.then_some(this)
    }

    #[inline(never)]
    pub(super) fn encode(self) -> [u8; 12] {
        let form = match self.form {
            Form::Shared => {
                let sectors = (self.len / SECTOR as u32).wrapping_sub(1) % SHARED_USES_DICTIONARY;
                let detail = sectors + SHARED_USES_DICTIONARY * u32::from(self.uses_dictionary);
                let (offset, holder) = (self.start.of_descriptor(), HolderNo(self.checksum));
                return reference::encode(offset, TYPE_CHUNK, detail, holder);
            }
            Form::Closed(_) if self.uses_dictionary => FORM_DICTIONARY,
            Form::Closed(method) => method as u64,
            Form::Open => FORM_OPEN,
        } + FORM_TRAILING * u64::from(self.has_trailing_parity);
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
