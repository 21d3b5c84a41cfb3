// SPDX-License-Identifier: GPL-2.0

//! Checksums that cover a structure's identity as well as its bytes, so that one which is intact
//! but in the wrong place, or from another filesystem, does not pass.

use crate::{Result, Structure};

/// Continues a CRC-32C state over some bytes, with no inversion before or after.
pub type Crc32c = fn(u32, &[u8]) -> u32;

/// The kind of a structure, as it enters the checksum.
#[derive(Clone, Copy)]
pub(super) enum Tag {
    Contents = 0,
    UndoHead = 1,
    UndoLog = 2,
    Group = 3,
    TableHeader = 4,
    DividedBlock = 5,
    Owners = 6,
    Inode = 7,
    Node = 8,
    Symlink = 9,
    Xattr = 10,
    Label = 11,
    Epoch = 12,
    DataRoot = 13,
    DataCounters = 14,
    Segment = 15,
    Head = 16,
    Log = 17,
    NewContents = 18,
    Block = 19,
    QuotaRoot = 20,
    QuotaBlock = 21,
    QuotaAccount = 22,
    QuotaCell = 23,
    QuotaLimits = 24,
    StatusWord = 25,
    ReferenceRoot = 26,
}

/// A checksum that is being computed.
#[derive(Clone, Copy)]
pub struct Checksum {
    crc32c: Crc32c,
    state: u32,
}

impl Checksum {
    /// The start of every checksum of the filesystem with `uuid`.
    pub(super) fn seed(crc32c: Crc32c, uuid: &[u8]) -> Self {
        Self {
            crc32c,
            state: u32::MAX,
        }
        .over(uuid)
    }

    /// The start of the checksum of one structure. Only the low four bits of `tag` enter here, and
    /// its high four have chosen this seed.
    pub(super) fn of(mut self, tag: Tag, identity: u64) -> Self {
        let mixed = (identity << 4 | tag as u64 & 15).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        self.state ^= (mixed >> 32) as u32;
        self
    }

    /// Extends the checksum over `bytes`.
    #[must_use]
    pub fn over(mut self, bytes: &[u8]) -> Self {
        self.state = (self.crc32c)(self.state, bytes);
        self
    }

    /// A checksum of the same kind that has got as far as `value`.
    #[must_use]
    pub fn resumed(self, value: u32) -> Self {
        Self {
            state: value,
            ..self
        }
    }

    /// What the checksum `value` of `len` bytes becomes if it starts as `new` does, and not as this
    /// one. A CRC is linear, so the bytes are not needed, and damage to them stays visible.
    pub(super) fn restarted(self, new: Self, value: u32, mut len: usize) -> u32 {
        const ZEROS: &[u8] = &[0; 1024];
        let mut difference = self.resumed(self.state ^ new.state);
        while len > 0 && difference.state != 0 {
            let zeros = ZEROS.split_at(len.min(ZEROS.len())).0;
            (difference, len) = (difference.over(zeros), len - zeros.len());
        }
        value ^ difference.state
    }

    /// The checksum so far.
    pub fn value(self) -> u32 {
        self.state
    }

    /// Writes the checksum of the rest of `bytes` into their first four.
    pub(super) fn add_checksum(self, bytes: &mut [u8]) {
        if let Some((field, rest)) = bytes.split_first_chunk_mut() {
            *field = self.over(rest).value().to_le_bytes();
        }
    }

    /// Checks the checksum that [`Self::add_checksum`] wrote into the first four of `bytes`.
    pub(super) fn verify(self, bytes: &[u8], structure: Structure) -> Result {
        match bytes.split_first_chunk() {
            Some((field, rest)) if u32::from_le_bytes(*field) == self.over(rest).value() => Ok(()),
            _ => Err(structure.bad_checksum()),
        }
    }
}
