// SPDX-License-Identifier: GPL-2.0

//! The allocation table of the data device, which lies in the persistent memory.
//!
//! For a disk it is a tree of rows, each the bitmap of 2 MiB. A row without a used block is left
//! out, so the table costs in proportion to what is stored. For a chip it is a tree of
//! [`super::Summaries`]. The root and the counts of either follow the primary superblock.

use super::checksum::Tag;
use super::grain::Pointer;
use super::volume::{load_checked, save_with_checksum};
use super::{BlockBitmap, Child, DataBlocks, DiskGeometry, InodeNo, Root, Schema, Stage, View};
use super::{ChipGeometry, DataBlockNo, DataGeometry, Remote, GROUP_BLOCKS};
use crate::{Result, Structure};
use core::ops::Range;
use zerocopy::little_endian::{U32, U64};
use zerocopy::FromBytes;
use zerocopy_derive::*;

const ROOT_ADDRESS: u64 = 960;
const COUNTERS_ADDRESS: u64 = 1024;
const LINE: u64 = 64;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawRow {
    index: U32,
    bitmap: [U64; 8],
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawRoot {
    checksum: U32,
    level: u8,
    pointer: Pointer,
    reserved: U32,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawDataCounters {
    checksum: U32,
    bad: U32,
    used: U64,
    promised: U64,
    sent: U64,
    programmed: U64,
}

/// The schema of the table of a disk.
pub struct DataTable;

impl Schema for DataTable {
    const ID: u8 = 5;
    const KEY_BYTES: usize = 4;
    const ROOT_BYTES: usize = Child::len::<Self>();

    fn item_len(_bytes: &[u8]) -> usize {
        size_of::<RawRow>()
    }

    fn structure(_owner: InodeNo) -> Structure {
        Structure::DataTable
    }
}

impl DataTable {
    /// The addresses of the table's root and of the counters.
    pub const FIXED: Range<u64> = ROOT_ADDRESS..COUNTERS_ADDRESS + DataCounters::LINES * LINE;

    /// Reads the root.
    pub fn load_root<S: Schema>(view: &impl View) -> Result<Root> {
        let this = Structure::DataTable;
        let raw: RawRoot = load_checked(view, Tag::DataRoot, ROOT_ADDRESS, this)?;
        Root::of_pointer::<S>(raw.level, raw.pointer).ok_or(this.invalid("it is too deep"))
    }

    /// Saves the root.
    pub fn save_root<S: Schema>(stage: &mut impl Stage, root: &Root) -> Result {
        let (level, pointer) = (root.level, root.pointer::<S>());
        let raw = RawRoot {
            checksum: U32::ZERO,
            level,
            pointer,
            reserved: U32::ZERO,
        };
        save_with_checksum(stage, Tag::DataRoot, ROOT_ADDRESS, raw)
    }

    /// Saves a table with `root`, whose counters add up to `sum`.
    pub fn format(stage: &mut impl Stage, root: &Root, sum: DataCounters) -> Result {
        match stage.volume().superblock.chip() {
            Some(_) => Self::save_root::<super::Summaries>(stage, root),
            None => Self::save_root::<Self>(stage, root),
        }?;
        sum.save(stage, 0)?;
        (1..DataCounters::LINES).try_for_each(|line| DataCounters::default().save(stage, line))
    }
}

/// An item of the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Row {
    /// The row's number, which is its key in the table.
    pub index: u32,
    /// Its blocks that hold contents.
    pub bitmap: BlockBitmap,
}

impl Row {
    /// The row at `index` with no block used.
    pub fn empty(index: u32) -> Self {
        Self {
            index,
            bitmap: BlockBitmap::default(),
        }
    }

    /// The positions in the row that can hold contents.
    pub fn usable(&self, geometry: DiskGeometry) -> Range<u32> {
        let base = DataBlockNo::of_row(self.index).0;
        let position = |at: DataBlockNo| at.0.saturating_sub(base).min(GROUP_BLOCKS.into()) as u32;
        position(DiskGeometry::FIRST)..position(geometry.end())
    }

    /// Decodes an item.
    pub fn decode(item: &[u8], geometry: DiskGeometry) -> Result<Self> {
        let impossible = Structure::DataTable.invalid("a row is impossible");
        let raw = RawRow::read_from_bytes(item).map_err(|_| impossible)?;
        let row = Self {
            index: raw.index.get(),
            bitmap: BlockBitmap(raw.bitmap.map(U64::get)),
        };
        let mut outside = row.bitmap;
        outside.set(row.usable(geometry), false);
        (outside.is_empty() && !row.bitmap.is_empty())
            .then_some(row)
            .ok_or(impossible)
    }

    /// Encodes the row as an item of the table.
    pub fn encode(&self) -> [u8; 68] {
        zerocopy::transmute!(RawRow {
            index: self.index.into(),
            bitmap: self.bitmap.0.map(U64::new)
        })
    }

    /// Turns `blocks`, which must lie in this row, from free to `used`, or the other way round.
    pub fn mark(&mut self, blocks: DataBlocks, used: bool) -> Result {
        self.bitmap.mark(
            blocks.first.in_row(),
            blocks.count,
            used,
            Structure::DataTable,
        )
    }
}

/// The counts of the data device.
///
/// They are spread over many lines, which transactions change in turn, so that none wears out. Only
/// the wrapping sum over the lines means anything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DataCounters {
    /// The bytes that are marked in the table.
    pub used: u64,
    /// The bytes that are reserved, so that preallocated ranges of files are sure to get them.
    pub promised: u64,
    /// The segments of a chip that are retired or bad.
    pub bad: u32,
    /// The bytes of contents that have gone to a chip from the persistent memory, since mkfs.
    pub sent: u64,
    /// The bytes of the pages of a chip that have been programmed since mkfs.
    pub programmed: u64,
}

impl DataCounters {
    /// The number of cache lines that the counters are spread over.
    pub const LINES: u64 = 32;

    /// Reads the counters in `line`, modulo [`Self::LINES`].
    pub fn load(view: &impl View, line: u64) -> Result<Self> {
        let raw: RawDataCounters = load_checked(
            view,
            Tag::DataCounters,
            Self::address(line),
            Structure::DataTable,
        )?;
        Ok(Self {
            used: raw.used.get(),
            promised: raw.promised.get(),
            bad: raw.bad.get(),
            sent: raw.sent.get(),
            programmed: raw.programmed.get(),
        })
    }

    /// Reads all lines, and adds them up.
    pub fn load_sum(view: &impl View) -> Result<Self> {
        (0..Self::LINES).try_fold(Self::default(), |sum, line| {
            Ok(sum.plus(Self::load(view, line)?))
        })
    }

    /// Saves these counters in `line`, modulo [`Self::LINES`].
    pub fn save(self, stage: &mut impl Stage, line: u64) -> Result {
        let raw = RawDataCounters {
            checksum: U32::ZERO,
            bad: self.bad.into(),
            used: self.used.into(),
            promised: self.promised.into(),
            sent: self.sent.into(),
            programmed: self.programmed.into(),
        };
        save_with_checksum(stage, Tag::DataCounters, Self::address(line), raw)
    }

    /// The wrapping sum with `other`.
    pub fn plus(self, other: Self) -> Self {
        Self {
            used: self.used.wrapping_add(other.used),
            promised: self.promised.wrapping_add(other.promised),
            bad: self.bad.wrapping_add(other.bad),
            sent: self.sent.wrapping_add(other.sent),
            programmed: self.programmed.wrapping_add(other.programmed),
        }
    }

    /// The change for `remote` being `taken`, or freed.
    pub fn of(remote: Remote, taken: bool) -> Self {
        let bytes = if taken {
            remote.stored()
        } else {
            remote.stored().wrapping_neg()
        };
        match remote.is_moved() {
            true => Self {
                used: bytes,
                ..Self::default()
            },
            false => Self {
                promised: bytes,
                ..Self::default()
            },
        }
    }

    /// The bytes that are used or reserved.
    pub fn taken(self) -> u64 {
        self.used.saturating_add(self.promised)
    }

    /// Whether a device of `geometry` can have this sum.
    pub fn is_possible(self, geometry: DataGeometry) -> bool {
        self.taken() <= geometry.capacity(0)
    }

    /// The bytes that are neither used nor reserved. A worn chip can hold less than is taken.
    pub fn available(self, geometry: DataGeometry) -> u64 {
        geometry.capacity(self.bad).saturating_sub(self.taken())
    }

    /// The time on a chip of `geometry`: the segments that have been programmed. It wraps.
    pub fn clock(self, geometry: ChipGeometry) -> u32 {
        (self.programmed / geometry.segment()) as u32
    }

    fn address(line: u64) -> u64 {
        COUNTERS_ADDRESS + line % Self::LINES * LINE
    }
}
