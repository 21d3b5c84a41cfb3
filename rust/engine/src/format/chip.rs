// SPDX-License-Identifier: GPL-2.0

//! The geometry of a data device that is NAND flash, and the record of each of its segments.
//!
//! A segment is an erase block. The records are a table in the persistent memory, after the group
//! descriptors.

use super::checksum::Tag;
use super::volume::{load_checked, save_with_checksum};
use super::{Logged, Stage, View, BLOCK, SUB_BLOCK};
use crate::units::{ChipShape, SegmentNo};
use crate::{Error, Result, Structure};
use core::ops::Range;
use zerocopy::little_endian::{U16, U32};
use zerocopy_derive::*;

/// How a chip is divided.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChipGeometry {
    shape: ChipShape,
    first: u32,
}

impl ChipGeometry {
    /// The free segments that only the cleaner may open. It needs two for one victim, and a power
    /// cut can cost it one.
    const FOR_CLEANER: u32 = 4;
    /// The segments that can be open.
    const HEADS: u32 = 3;

    /// A chip of `shape`, whose first two blocks are good.
    pub fn new(shape: ChipShape) -> Result<Self> {
        let ChipShape {
            page,
            segment,
            segments,
        } = shape;
        if !page.is_power_of_two() || !(512..=16 << 10).contains(&page) {
            return Err(Error::Invalid(
                "a page of a chip has from 512 bytes to 16 KiB",
            ));
        }
        let unit = page.max(BLOCK as u32);
        if segment % unit != 0 || !(4 * unit..=4 << 20).contains(&segment) {
            return Err(Error::Invalid(
                "an erase block has from 16 KiB to 4 MiB, in steps of 4 KiB, and at least four pages",
            ));
        }
        if !(32..=1 << 16).contains(&segments) {
            return Err(Error::Invalid("a chip has from 32 to 65,536 erase blocks"));
        }
        Ok(Self { shape, first: 2 })
    }

    /// This geometry, with the labels and any bad blocks among them before segment `first`.
    pub fn starting_at(self, first: u32) -> Result<Self> {
        match (2..=self.shape.segments / 4).contains(&first) {
            true => Ok(Self { first, ..self }),
            false => Err(Self::TOO_MANY_BAD),
        }
    }

    /// This geometry, with as many segments before the log as there can be.
    pub fn starting_last(self) -> Self {
        let first = self.shape.segments / 4;
        Self { first, ..self }
    }

    /// The error for a chip with too few good blocks to be used.
    pub const TOO_MANY_BAD: Error = Error::Invalid("the chip has too many bad blocks");

    /// Its sizes.
    pub fn shape(self) -> ChipShape {
        self.shape
    }

    /// The bytes of a page, which the compiler can see is safe to divide by.
    pub fn page(self) -> u64 {
        u64::from(self.shape.page).max(1)
    }

    /// The bytes of a segment, which the compiler can see is safe to divide by.
    pub fn segment(self) -> u64 {
        u64::from(self.shape.segment).max(1)
    }

    /// The size in bytes.
    pub fn bytes(self) -> u64 {
        self.address(SegmentNo(self.shape.segments))
    }

    /// The numbers of the segments that can hold contents.
    pub fn log(self) -> Range<u32> {
        self.first..self.shape.segments
    }

    /// The address of the first byte of `no`.
    pub fn address(self, no: SegmentNo) -> u64 {
        u64::from(no.0) * self.segment()
    }

    /// The segment of the byte at `address`.
    pub fn segment_of(self, address: u64) -> SegmentNo {
        SegmentNo((address / self.segment()) as u32)
    }

    /// Whether `extent` lies in one segment that can hold contents.
    pub fn contains(self, extent: Logged) -> bool {
        (self.address(SegmentNo(self.first))..self.bytes()).contains(&extent.address)
            && self.segment_of(extent.address) == self.segment_of(extent.end() - 1)
    }

    /// The most live bytes of a segment whose cleaning is sure to gain room. Copying them can waste
    /// less than a block at the end of a segment, and less than a page after the last.
    pub fn worth_cleaning(self) -> u64 {
        self.segment() - BLOCK - self.page()
    }

    /// How many more segments can go bad before the capacity shrinks. Makers allow for 2%.
    fn allowance(self, bad: u32) -> u32 {
        self.shape.segments.div_ceil(50).saturating_sub(bad)
    }

    /// The free segments that new contents may not take.
    pub fn floor(self, bad: u32) -> u32 {
        Self::FOR_CLEANER + self.allowance(bad) / 2
    }

    /// See [`super::DataGeometry::capacity`]. With no more live bytes than that, and no more free
    /// segments than the floor, some segment is worth cleaning, with a hundredth to spare.
    pub fn capacity(self, bad: u32) -> u64 {
        let spare = Self::FOR_CLEANER + Self::HEADS + 1 + self.shape.segments / 100;
        let good = (self.log().len() as u32).saturating_sub(bad);
        let segments = good.saturating_sub(spare + self.allowance(bad));
        u64::from(segments) * self.worth_cleaning() / BLOCK * BLOCK
    }

    /// The bytes of its table of segments.
    pub(super) fn table_bytes(self) -> u64 {
        u64::from(self.shape.segments) * Segment::BYTES
    }
}

/// A sequence of segments for contents that are likely to live about as long.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    /// Contents of files that are being overwritten.
    Hot,
    /// Other new contents.
    Cold,
    /// What the cleaner has copied.
    Cleaner,
}

/// What has happened to a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SegmentState {
    /// mkfs has erased it, and nothing has been programmed since.
    Fresh,
    /// The segment was last opened for this stream. With nothing live it is free, but not erased.
    Written(Stream),
    /// A program or an erase has failed. It is never written again.
    Retired,
    /// The segment was retired, and is now empty and marked as bad on the chip.
    Bad,
}

impl SegmentState {
    /// Every state, indexed by its number on the medium.
    const ALL: [Self; 6] = [
        Self::Fresh,
        Self::Written(Stream::Hot),
        Self::Written(Stream::Cold),
        Self::Written(Stream::Cleaner),
        Self::Retired,
        Self::Bad,
    ];

    /// Whether it can ever be written again.
    pub fn is_good(self) -> bool {
        matches!(self, Self::Fresh | Self::Written(_))
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawSegment {
    checksum: U32,
    erases: U32,
    opened: U32,
    /// The live part of the segment, in sub-blocks.
    live: U16,
    state: u8,
    stuck: u8,
}

/// The record of a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment {
    /// How often it has been erased since mkfs.
    pub erases: u32,
    /// When it was last opened, by [`super::DataCounters::clock`].
    pub opened: u32,
    /// The bytes of it that files point to.
    pub live: u32,
    /// What has happened to it.
    pub state: SegmentState,
    /// Whether the cleaner has failed to empty it since anything in it was freed.
    pub stuck: bool,
}

impl Segment {
    const BYTES: u64 = size_of::<RawSegment>() as u64;

    /// A record that mkfs writes.
    pub fn new(state: SegmentState) -> Self {
        Self {
            erases: 0,
            opened: 0,
            live: 0,
            state,
            stuck: false,
        }
    }

    /// Whether the segment is good and holds nothing live, so that a stream can open it.
    pub fn is_free(self) -> bool {
        self.live == 0 && self.state.is_good()
    }

    /// The address of the record of `no`, and the most bytes that can be live.
    fn locate(view: &impl View, no: SegmentNo) -> Result<(u64, u64)> {
        let superblock = &view.volume().superblock;
        let chip = superblock.chip().filter(|chip| chip.log().contains(&no.0));
        let chip = chip.ok_or(Structure::Segment(no).invalid("it does not exist"))?;
        Ok((
            superblock.segment_table() + u64::from(no.0) * Self::BYTES,
            chip.segment(),
        ))
    }

    fn verify(self, no: SegmentNo, most: u64) -> Result<Self> {
        let can_hold = matches!(self.state, SegmentState::Written(_) | SegmentState::Retired);
        let possible =
            (self.stuck.into()..=if can_hold { most } else { 0 }).contains(&self.live.into());
        Structure::Segment(no)
            .require(possible, "its count is impossible")
            .map(|()| self)
    }

    /// Reads the record of `no`.
    pub fn load(view: &impl View, no: SegmentNo) -> Result<Self> {
        let ((address, most), this) = (Self::locate(view, no)?, Structure::Segment(no));
        let raw: RawSegment = load_checked(view, Tag::Segment, address, this)?;
        let state = SegmentState::ALL.get(usize::from(raw.state));
        let segment = Self {
            erases: raw.erases.get(),
            opened: raw.opened.get(),
            live: u32::from(raw.live.get()) * SUB_BLOCK as u32,
            state: *state.ok_or(this.invalid("its state is unknown"))?,
            stuck: raw.stuck != 0,
        };
        segment.verify(no, most)
    }

    /// Saves this record as the record of segment `no`.
    pub fn save(self, stage: &mut impl Stage, no: SegmentNo) -> Result {
        let (address, most) = Self::locate(stage, no)?;
        self.verify(no, most)?;
        let raw = RawSegment {
            checksum: U32::ZERO,
            erases: self.erases.into(),
            opened: self.opened.into(),
            live: ((self.live / SUB_BLOCK as u32) as u16).into(),
            state: SegmentState::ALL
                .iter()
                .take_while(|&&it| it != self.state)
                .count() as u8,
            stuck: self.stuck.into(),
        };
        save_with_checksum(stage, Tag::Segment, address, raw)
    }
}
