// SPDX-License-Identifier: GPL-2.0

//! The data device: its geometry, its label, and the epoch that ties it to the persistent memory.
//!
//! The label is all the metadata that the device has. On a disk, its two copies are written in
//! turn, each time with the next epoch, so a torn write leaves the other. On a chip they are
//! written once.

use super::checksum::{Checksum, Crc32c, Tag};
use super::{ChipGeometry, DataBlockNo, DiskGeometry, Superblock, Timestamp, View, Volume};
use super::{ChipShape, BLOCK, CHUNK, VERSION};
use crate::{Result, Structure};
use zerocopy::little_endian::{I64, U32};
use zerocopy::{FromBytes, IntoBytes};
use zerocopy_derive::*;

/// The first bytes of a data device.
pub const DATA_MAGIC: [u8; 8] = *b"GRAINDAT";

/// The kind of a data device, and how it is divided.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DataGeometry {
    /// A block device, for the extent store.
    Disk(DiskGeometry),
    /// NAND flash, for the log store.
    Chip(ChipGeometry),
}

impl DataGeometry {
    /// The size in bytes.
    pub fn bytes(self) -> u64 {
        match self {
            Self::Disk(disk) => disk.bytes(),
            Self::Chip(chip) => chip.bytes(),
        }
    }

    /// This geometry for a device of `bytes`.
    pub fn resized(self, bytes: u64) -> Result<Self> {
        match self {
            Self::Disk(disk) => {
                DiskGeometry::new(bytes, disk.extent_blocks(), disk.threshold()).map(Self::Disk)
            }
            Self::Chip(chip) => {
                let shape = ChipShape {
                    segments: (bytes / chip.segment()).try_into().unwrap_or(u32::MAX),
                    ..chip.shape()
                };
                let resized = ChipGeometry::new(shape)?.starting_at(chip.log().start);
                resized.map(Self::Chip)
            }
        }
    }

    /// The bytes of contents that it is sure to hold, with so many `bad` segments.
    pub fn capacity(self, bad: u32) -> u64 {
        match self {
            Self::Disk(disk) => disk.capacity() * BLOCK,
            Self::Chip(chip) => chip.capacity(bad),
        }
    }

    /// The items of a file map, and the bytes of the allocation table, that it takes to record a
    /// chunk's worth of contents which go out in order.
    pub fn records_per_chunk(self) -> (u64, u64) {
        match self {
            // An extent of the map covers many chunks, and a row of the table covers sixteen.
            Self::Disk(_) => (0, 6),
            // Each extent stays within a segment, and has a summary with a checksum for each block.
            Self::Chip(chip) => {
                let extents = CHUNK.div_ceil(chip.segment().max(1)) + 1;
                (extents, 21 * extents + 4 * CHUNK / BLOCK)
            }
        }
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Raw {
    magic: [u8; 8],
    version: U32,
    epoch: U32,
    uuid: [u8; 16],
    created: I64,
    serial: U32,
    reserved: [u8; 16],
    checksum: U32,
}
const _: () = assert!(size_of::<Raw>() == 64);

impl Raw {
    fn compute_checksum(&self, crc32c: Crc32c) -> u32 {
        let covered = self
            .as_bytes()
            .split_at(core::mem::offset_of!(Self, checksum))
            .0;
        Checksum::seed(crc32c, covered).value()
    }
}

/// One copy of the label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DataLabel {
    /// The UUID that the filesystem was made with.
    pub uuid: [u8; 16],
    /// When the filesystem was made, which tells it from another with the same UUID.
    pub created: Timestamp,
    /// See [`Superblock::data_serial`].
    pub serial: u32,
    /// The epoch at which this copy was written.
    pub epoch: Epoch,
}

impl DataLabel {
    /// Where the copies are on a disk.
    pub const PLACES: [DataBlockNo; 2] = [DataBlockNo(0), DataBlockNo(128)];

    /// The label at `epoch` for the data device of `superblock`.
    pub fn new(superblock: &Superblock, epoch: Epoch) -> Self {
        Self {
            uuid: superblock.first_uuid,
            serial: superblock.data_serial,
            created: superblock.created,
            epoch,
        }
    }

    /// Whether the label is that of a past, present or future data device of `superblock`.
    pub fn is_for(&self, superblock: &Superblock) -> bool {
        (self.uuid, self.created) == (superblock.first_uuid, superblock.created)
    }

    /// The block of a disk that this copy goes to. Even and odd epochs use different blocks.
    pub fn place(&self) -> DataBlockNo {
        let [even, odd] = Self::PLACES;
        if self.epoch.0 % 2 == 0 {
            even
        } else {
            odd
        }
    }

    /// The label that `block` starts with, if it is intact.
    pub fn decode(block: &[u8], crc32c: Crc32c) -> Option<Self> {
        let (raw, _) = Raw::read_from_prefix(block).ok()?;
        let intact = raw.magic == DATA_MAGIC
            && raw.version.get() == VERSION
            && raw.checksum.get() == raw.compute_checksum(crc32c);
        intact.then(|| Self {
            uuid: raw.uuid,
            serial: raw.serial.get(),
            created: Timestamp(raw.created.get()),
            epoch: Epoch(raw.epoch.get()),
        })
    }

    /// Its bytes. The rest of its block is zero.
    pub fn encode(&self, crc32c: Crc32c) -> [u8; 64] {
        let mut raw = Raw {
            magic: DATA_MAGIC,
            version: VERSION.into(),
            epoch: self.epoch.0.into(),
            uuid: self.uuid,
            created: self.created.0.into(),
            serial: self.serial.into(),
            reserved: [0; 16],
            checksum: U32::ZERO,
        };
        raw.checksum = raw.compute_checksum(crc32c).into();
        zerocopy::transmute!(raw)
    }
}

/// How often the label has been written. The count wraps.
///
/// The persistent memory keeps the epoch in one word with its checksum. That needs no journal, so
/// the two devices can be checked before recovery writes anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Epoch(pub u32);

impl Epoch {
    /// The address in the persistent memory of the word that holds the epoch.
    pub const ADDRESS: u64 = 640;

    /// The one after it.
    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }

    /// How far it is ahead of `other`.
    pub fn since(self, other: Self) -> i32 {
        self.0.wrapping_sub(other.0) as i32
    }

    /// Reads the epoch from the persistent memory.
    pub fn load(view: &impl View) -> Result<Self> {
        let [_, epoch]: [U32; 2] =
            super::volume::load_checked(view, Tag::Epoch, Self::ADDRESS, Structure::Epoch)?;
        Ok(Self(epoch.get()))
    }

    /// The word to store at [`Self::ADDRESS`]: the checksum, and then the epoch.
    pub fn encode(self, volume: &Volume) -> [u8; 8] {
        let mut word = (u64::from(self.0) << 32).to_le_bytes();
        volume
            .checksum(Tag::Epoch, Self::ADDRESS)
            .add_checksum(&mut word);
        word
    }
}
