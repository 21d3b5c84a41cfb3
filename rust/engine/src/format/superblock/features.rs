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

    /// Read-only-compat: there is a quota table, which every change of a file must update.
    pub const QUOTAS: u64 = 4;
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

    /// Incompat: inodes can have extra fields. The first writable mount sets this flag.
    pub const EXTRA_FIELDS: u64 = 32;
    /// Incompat: an extra field can name the inode's project. The first writable mount sets this
    /// flag.
    pub const PROJECTS: u64 = 512;
    /// Incompat: the superblock can be replaced as a whole, and has a reserve for root, the serial
    /// number of the data device, and status words. The first writable mount sets this flag.
    pub const LIVE_CHANGES: u64 = 1024;
    /// Incompat: the UUID is not the one that seeds the checksums.
    pub const CHANGED_UUID: u64 = 2048;
    /// Incompat: an inode can hold the last bytes of its file, or of its compressed first chunk.
    /// The first writable mount sets this flag.
    pub const INLINE_BYTES: u64 = 1 << 12;
    /// Incompat: an extra field can give a level of compression. The first writable mount sets this
    /// flag.
    pub const LEVELS: u64 = 1 << 13;
    /// Incompat: there can be dictionaries, and chunks that are compressed with them. The first
    /// writable mount sets this flag.
    pub const DICTIONARIES: u64 = 1 << 14;
    /// Incompat: files can share contents, and inodes can be nameless. The first writable mount
    /// sets this flag.
    pub const SHARING: u64 = 1 << 15;
    /// The incompat flags that every filesystem has once it has been mounted for writing, in the
    /// steps in which they were added to the format.
    pub(super) const CONVERSIONS: [u64; 6] = [
        Self::REDO_LOG,
        Self::BLOCK_CHECKSUMS,
        Self::TRAILING_PARITY,
        Self::EXTRA_FIELDS | Self::PROJECTS | Self::LIVE_CHANGES,
        Self::INLINE_BYTES | Self::LEVELS | Self::DICTIONARIES,
        Self::SHARING,
    ];
    /// The incompat flags that every filesystem has once it has been mounted for writing.
    pub const CONVERTED: u64 = {
        let [first, second, third, fourth, fifth, sixth] = Self::CONVERSIONS;
        first | second | third | fourth | fifth | sixth
    };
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
            (self.read_only_compat & Self::QUOTAS, "quotas"),
            (self.incompat & Self::DISK, "disk"),
            (self.incompat & Self::CHIP, "chip"),
            (self.incompat & Self::CHUNKS, "chunks"),
            (self.incompat & Self::PARITY, "parity"),
            (self.incompat & Self::LOST_CONTENTS, "lost_contents"),
            (self.incompat & Self::REDO_LOG, "redo_log"),
            (self.incompat & Self::BLOCK_CHECKSUMS, "block_checksums"),
            (self.incompat & Self::TRAILING_PARITY, "trailing_parity"),
            (self.incompat & Self::EXTRA_FIELDS, "extra_fields"),
            (self.incompat & Self::PROJECTS, "projects"),
            (self.incompat & Self::LIVE_CHANGES, "live_changes"),
            (self.incompat & Self::CHANGED_UUID, "changed_uuid"),
            (self.incompat & Self::INLINE_BYTES, "inline_bytes"),
            (self.incompat & Self::LEVELS, "levels"),
            (self.incompat & Self::DICTIONARIES, "dictionaries"),
            (self.incompat & Self::SHARING, "sharing"),
        ];
        flags
            .into_iter()
            .filter_map(|(flag, name)| (flag != 0).then_some(name))
    }

    /// Whether there is a quota table.
    pub fn has_quotas(self) -> bool {
        self.read_only_compat & Self::QUOTAS != 0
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
        self.read_only_compat & !(Self::UNFINISHED_REPAIR | Self::PLACEMENT | Self::QUOTAS)
    }
}
