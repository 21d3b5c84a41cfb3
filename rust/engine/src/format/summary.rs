// SPDX-License-Identifier: GPL-2.0

//! The allocation table of a chip: a summary of each extent that was written to it, for as long as
//! any of that is live.
//!
//! A summary has the checksums of the extent's blocks, and tells the cleaner whose they are.
//! Freeing a block only clears a bit, so it needs no space and no read of the chip.

use super::checksum::Tag;
use super::packed::{read_integer, Packed};
use super::{bit_range, bits, Child, ChipGeometry, FileOffset, InodeNo, Schema, Volume};
use super::{BLOCK, SUB_BLOCK};
use crate::{Result, Structure};
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromZeros, IntoBytes};
use zerocopy_derive::*;

const MOST_BLOCKS: usize = 32;
/// The bit of a summary's size that says it has no checksums.
const UNCHECKED: u16 = 1 << 15;

/// Consecutive blocks of a file in a segment. They start at any sub-block of the segment, and the
/// last can be short.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Logged {
    /// Where the first block starts on the chip.
    pub address: u64,
    /// The size of the blocks in bytes: a whole number of sub-blocks, and at least one.
    pub bytes: u32,
}

impl Logged {
    /// The largest size: 128 KiB.
    pub const MOST_BYTES: u32 = MOST_BLOCKS as u32 * BLOCK as u32;

    /// The address after the last byte.
    pub fn end(self) -> u64 {
        self.address + u64::from(self.bytes)
    }

    /// The number of blocks, counting a short last one.
    pub fn count(self) -> u32 {
        self.bytes.div_ceil(BLOCK as u32)
    }

    /// Up to `count` of the blocks, after the first `skip`. The result is empty if there are none.
    pub fn part(self, skip: u32, count: u32) -> Self {
        let bytes = |blocks: u32| blocks.saturating_mul(BLOCK as u32);
        let skipped = bytes(skip).min(self.bytes);
        Self {
            address: self.address + u64::from(skipped),
            bytes: bytes(count).min(self.bytes - skipped),
        }
    }

    /// Decodes the number of the `first` sub-block, and a 10-bit `size` in sub-blocks less one.
    pub(super) fn decode(first: u64, size: u64) -> Self {
        Self {
            address: first * SUB_BLOCK,
            bytes: ((size % 1024 + 1) * SUB_BLOCK) as u32,
        }
    }

    /// The number of the first sub-block, and the size in sub-blocks less one.
    pub(super) fn encode(self) -> (u64, u64) {
        (
            self.address / SUB_BLOCK,
            (u64::from(self.bytes) / SUB_BLOCK).saturating_sub(1),
        )
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawHeader {
    first: Packed<5>,
    owner: Packed<5>,
    /// The extent's offset in its file, in blocks.
    offset: Packed<5>,
    live: U32,
    size: U16,
}

const HEADER: usize = size_of::<RawHeader>();

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Raw {
    header: RawHeader,
    sums: [U32; MOST_BLOCKS],
}

/// The schema of the allocation table of a chip.
pub struct Summaries;

impl Schema for Summaries {
    const ID: u8 = 6;
    const KEY_BYTES: usize = 5;
    const ROOT_BYTES: usize = Child::len::<Self>();

    fn item_len(bytes: &[u8]) -> usize {
        match read_integer(bytes.get(HEADER - 2..).unwrap_or_default(), 2) {
            size if size as u16 & UNCHECKED != 0 => HEADER,
            size => HEADER + 4 * Logged::decode(0, size).count() as usize,
        }
    }

    fn structure(_owner: InodeNo) -> Structure {
        Structure::DataTable
    }
}

/// An item of the table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Summary {
    /// The extent that was written.
    pub extent: Logged,
    /// The file that the extent belongs to.
    pub owner: InodeNo,
    /// Where the extent was in its file. This is only a hint, because a collapse or an insertion
    /// does not update it.
    pub offset: FileOffset,
    /// A mask of the extent's blocks that the file still points to.
    pub live: u32,
    /// The checksum of each block, unless a repair has found the checksums lost.
    sums: Option<[u32; MOST_BLOCKS]>,
}

fn checksum(volume: &Volume, address: u64, bytes: &[u8]) -> u32 {
    volume.checksum(Tag::Contents, address).over(bytes).value()
}

impl Summary {
    /// The key of the summary of an extent that starts at `address`.
    pub fn key(address: u64) -> u64 {
        address / SUB_BLOCK
    }

    /// A summary of `extent`, at `offset` of `owner`, with all blocks live and no checksums.
    pub fn unchecked(extent: Logged, owner: InodeNo, offset: FileOffset) -> Self {
        Self {
            extent,
            owner,
            offset,
            live: bit_range(0, extent.count()) as u32,
            sums: None,
        }
    }

    /// Gives the summary the checksums of the `bytes` that were written.
    pub fn add_checksum(&mut self, volume: &Volume, bytes: &[u8]) {
        let (sums, mut address) = (self.sums.insert([0; MOST_BLOCKS]), self.extent.address);
        for (sum, block) in sums.iter_mut().zip(bytes.chunks(BLOCK as usize)) {
            *sum = checksum(volume, address, block);
            address += BLOCK;
        }
    }

    /// Whether it has checksums.
    pub fn is_checked(&self) -> bool {
        self.sums.is_some()
    }

    /// Whether `bytes` can be what was written as its block at `address`.
    pub fn admits(&self, volume: &Volume, address: u64, bytes: &[u8]) -> bool {
        let index = (address.wrapping_sub(self.extent.address) / BLOCK) as usize;
        self.sums
            .as_ref()
            .is_none_or(|sums| sums.get(index) == Some(&checksum(volume, address, bytes)))
    }

    /// The bits of the blocks of `part`, if those are blocks of this extent.
    pub fn mask_of(&self, part: Logged) -> Option<u32> {
        let skip = u32::try_from(part.address.checked_sub(self.extent.address)? / BLOCK).ok()?;
        let is_part = part.bytes > 0 && self.extent.part(skip, part.count()) == part;
        is_part.then(|| bit_range(skip, part.count()) as u32)
    }

    /// Whether all of `part` is live in it.
    pub fn has_live(&self, part: Logged) -> bool {
        self.mask_of(part)
            .is_some_and(|mask| self.live & mask == mask)
    }

    /// Each live block, with its index.
    pub fn live_blocks(&self) -> impl Iterator<Item = (u32, Logged)> + '_ {
        bits(self.live.into()).map(|index| (index, self.extent.part(index, 1)))
    }

    /// Decodes an item.
    pub fn decode(item: &[u8], geometry: ChipGeometry) -> Result<Self> {
        let impossible = Structure::DataTable.invalid("a summary is impossible");
        let mut raw = Raw::new_zeroed();
        raw.as_mut_bytes()
            .get_mut(..item.len())
            .ok_or(impossible)?
            .copy_from_slice(item);
        let (header, size) = (&raw.header, raw.header.size.get());
        let summary = Self {
            extent: Logged::decode(header.first.get(), size.into()),
            owner: InodeNo(header.owner.get()),
            offset: FileOffset(header.offset.get() * BLOCK),
            live: header.live.get(),
            sums: (size & UNCHECKED == 0).then(|| raw.sums.map(U32::get)),
        };
        let possible = geometry.contains(summary.extent)
            && summary.owner.is_valid()
            && (1..=bit_range(0, summary.extent.count())).contains(&summary.live.into());
        possible.then_some(summary).ok_or(impossible)
    }

    /// Calls `take` with the summary, encoded as an item of the table.
    pub fn encode<T>(&self, take: impl FnOnce(&[u8]) -> T) -> T {
        let (first, size) = self.extent.encode();
        let raw = Raw {
            header: RawHeader {
                first: Packed::new(first),
                owner: Packed::new(self.owner.0),
                offset: Packed::new(self.offset.0 / BLOCK),
                live: self.live.into(),
                size: (size as u16 | if self.is_checked() { 0 } else { UNCHECKED }).into(),
            },
            sums: self.sums.unwrap_or_default().map(U32::new),
        };
        take(
            raw.as_bytes()
                .get(..Summaries::item_len(raw.as_bytes()))
                .unwrap_or_default(),
        )
    }
}
