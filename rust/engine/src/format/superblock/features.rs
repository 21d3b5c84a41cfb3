// SPDX-License-Identifier: GPL-2.0

//! The flags for additions to the format.

use crate::{Error, Refusal, Result};

/// Additions to the format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features {
    /// Code that does not know these may read and write.
    pub compat: u64,
    /// Code that does not know these may only read.
    pub read_only_compat: u64,
    /// Code that does not know these must keep out.
    pub incompat: u64,
}

impl Features {
    /// Read-only-compat: a repair has begun, and the allocator's state cannot be trusted.
    pub const UNFINISHED_REPAIR: u64 = 1;

    /// Read-only-compat: a policy can have a placement.
    pub const PLACEMENT: u64 = 2;

    /// Incompat: a block device stands behind the persistent memory.
    pub const DISK: u64 = 1;

    /// Incompat: NAND flash stands behind the persistent memory.
    pub const CHIP: u64 = 2;

    /// Incompat: files can be stored in chunks with descriptors.
    pub const CHUNKS: u64 = 4;

    /// Incompat: files can have parity, and blocks can be mirrored.
    pub const PARITY: u64 = 8;

    /// Incompat: file maps can record that contents are lost. The first repair that finds a loss
    /// sets this flag.
    pub const LOST_CONTENTS: u64 = 16;

    /// Incompat: the journal has redo logs. The first writable mount of a filesystem with the undo
    /// journal sets this flag.
    pub const REDO_LOG: u64 = 64;

    /// Incompat: file maps can have checksums of single blocks. The first writable mount sets this
    /// flag.
    pub const BLOCK_CHECKSUMS: u64 = 128;

    /// Incompat: a chunk's parity can follow its stored bytes. The first writable mount sets this
    /// flag.
    pub const TRAILING_PARITY: u64 = 256;

    /// The incompat flags that every filesystem has once it has been mounted for writing.
    pub const CONVERTED: u64 = Self::REDO_LOG | Self::BLOCK_CHECKSUMS | Self::TRAILING_PARITY;

    pub(super) const POLICIES: u64 = Self::CHUNKS | Self::PARITY;
    pub(super) const DATA_DEVICES: u64 = Self::DISK | Self::CHIP;

    /// The names of the flags that are set, and that this code knows.
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        let flags = [
            (
                self.read_only_compat & Self::UNFINISHED_REPAIR,
                "unfinished_repair",
            ),
            (self.read_only_compat & Self::PLACEMENT, "placement"),
            (self.incompat & Self::DISK, "disk"),
            (self.incompat & Self::CHIP, "chip"),
            (self.incompat & Self::CHUNKS, "chunks"),
            (self.incompat & Self::PARITY, "parity"),
            (self.incompat & Self::LOST_CONTENTS, "lost_contents"),
            (self.incompat & Self::REDO_LOG, "redo_log"),
            (self.incompat & Self::BLOCK_CHECKSUMS, "block_checksums"),
            (self.incompat & Self::TRAILING_PARITY, "trailing_parity"),
        ];
        flags
            .into_iter()
            .filter_map(|(flag, name)| (flag != 0).then_some(name))
    }

    /// Whether a writable mount has no flag to set.
    pub fn is_converted(self) -> bool {
        self.incompat & Self::CONVERTED == Self::CONVERTED
    }

    /// Fails unless this code knows every feature, as it must to write a superblock anew.
    pub fn check_known(self) -> Result {
        match self.unknown_read_only() | self.compat {
            0 => Ok(()),
            unknown => Err(Error::Refused(Refusal::ReadOnlyFeatures(unknown))),
        }
    }

    /// The read-only-compat features that this code does not know.
    pub fn unknown_read_only(self) -> u64 {
        self.read_only_compat & !(Self::UNFINISHED_REPAIR | Self::PLACEMENT)
    }
}
