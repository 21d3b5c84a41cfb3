// SPDX-License-Identifier: GPL-2.0

//! The seal of a chunk: how 64 KiB of a protected or compressed file are stored, and their checksum.
//!
//! What is stored lies at the start of the chunk's own range of the file map. The seal is an item of the
//! same map, past the largest file size. So it changes with the pointers, and it never travels with the
//! bytes that it vouches for: a write that is lost or goes astray cannot pass.

use super::checksum::Tag;
use super::extent::Raw;
use super::grain::{Pointer, KIND_SEAL};
use super::packed::Packed;
use super::{Compression, Extent, FileOffset, InodeNo, Volume, MAX_FILE_SIZE, SUB_BLOCK};
use crate::{Result, Structure};

/// The bytes of a file that are checked or compressed together.
pub const CHUNK: u64 = 64 << 10;

/// How a chunk is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// With this compression, and a checksum.
    Closed(Compression),
    /// Plainly and with none, because a mapping can store to it.
    Open,
}

/// An item of a file map that describes one chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seal {
    /// Where the chunk starts in the file.
    pub start: FileOffset,
    /// How it is stored.
    pub form: Form,
    /// The bytes that are stored. What they do not give of the chunk is zeros.
    pub len: u32,
    checksum: u32,
}

impl FileOffset {
    /// The start of its chunk.
    pub fn chunk_start(self) -> Self {
        Self(self.0 - self.0 % CHUNK)
    }

    /// Where the seal of a chunk that starts here is in the map.
    pub fn of_seal(self) -> Self {
        self.plus(MAX_FILE_SIZE)
    }
}

impl Seal {
    /// That of the chunk at `start`, for which `stored` is stored. There must be 1 to [`CHUNK`] bytes.
    pub fn over(volume: &Volume, start: FileOffset, method: Compression, stored: &[u8]) -> Self {
        let checksum = volume.checksum(Tag::Contents, start.0).over(stored).value();
        Self { start, form: Form::Closed(method), len: stored.len() as u32, checksum }
    }

    /// That of an open chunk.
    pub fn open(start: FileOffset) -> Self {
        Self { start, form: Form::Open, len: CHUNK as u32, checksum: 0 }
    }

    /// Whether `stored` can be what was stored.
    pub fn admits(self, volume: &Volume, stored: &[u8]) -> bool {
        let Form::Closed(method) = self.form else { return true };
        Self::over(volume, self.start, method, stored) == self
    }

    #[inline(never)]
    pub(super) fn decode(raw: &Raw, owner: InodeNo) -> Result<Self> {
        let (this, pointer) = (Structure::FileMap(owner), raw.pointer.get());
        let start = (raw.offset.get() * SUB_BLOCK).checked_sub(MAX_FILE_SIZE).map(FileOffset);
        let start = start.filter(|start| *start == start.chunk_start());
        let start = start.ok_or(this.invalid("a seal is misplaced"))?;
        let form = match pointer >> 3 & 0x1f {
            0 => Form::Closed(Compression::None),
            1 => Form::Closed(Compression::Lz4),
            2 => Form::Closed(Compression::Zstd),
            3 => return Ok(Self::open(start)),
            _ => return Err(this.invalid("a seal is impossible")),
        };
        let len = u32::from((pointer >> 8) as u16) + 1;
        Ok(Self { start, form, len, checksum: (pointer >> 24) as u32 })
    }

    #[inline(never)]
    pub(super) fn encode(self) -> [u8; 12] {
        let form = match self.form {
            Form::Closed(method) => method as u64,
            Form::Open => 3,
        };
        let len = u64::from(self.len.wrapping_sub(1) as u16);
        let pointer = KIND_SEAL | form << 3 | len << 8 | u64::from(self.checksum) << 24;
        zerocopy::transmute!(Raw {
            offset: Packed::new(Extent::key(self.start.of_seal())),
            pointer: Pointer::new(pointer),
        })
    }
}
