// SPDX-License-Identifier: GPL-2.0

//! The superblock, and the places of the fixed structures. Only an administrator's change
//! writes it.

mod changes;
mod features;
mod raw;

pub use features::Features;

use super::{
    BlockNo, Blocks, DataTable, GroupNo, Label, LaneNo, QuotaRoot, ReferenceRoot, Timestamp,
};
use super::{ChipGeometry, DataGeometry, DiskGeometry};
use super::{BLOCK, GROUP_BLOCKS, MAX_LANES, SUB_BLOCK};
use crate::platform::Medium;
use crate::{Error, Refusal, Result, Structure};
use core::ops::Range;

/// The first bytes of a grainfs device.
pub const MAGIC: [u8; 8] = *b"GRAINFS\0";
/// The format version that this code reads and writes.
pub const VERSION: u32 = 1;
/// The smallest filesystem.
pub const MIN_BYTES: u64 = 2 << 20;
/// The largest filesystem: as many whole groups as 32-bit block numbers can count.
pub const MAX_BYTES: u64 = (u32::MAX - (GROUP_BLOCKS - 1)) as u64 * BLOCK;

const LANE_BLOCKS: u32 = 8;

/// The identity and geometry of a filesystem.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Superblock {
    /// Its additions to the format.
    pub features: Features,
    /// Its UUID.
    pub uuid: [u8; 16],
    /// The UUID that it was made with, which seeds all other checksums and is in the labels of its
    /// data device.
    pub first_uuid: [u8; 16],
    /// Tells its data device from earlier and later ones. That of mkfs has 0.
    pub data_serial: u32,
    /// The key of the hash of names.
    pub name_seed: [u64; 2],
    /// When it was made.
    pub created: Timestamp,

    blocks: u32,
    reserve_blocks: u32,
    root_reserve_blocks: u32,
    lanes: u32,
    descriptors: Range<u32>,
    data: Option<DataGeometry>,
    staging_blocks: u32,
}

/// The blocks of the group descriptors of a filesystem of `blocks`, from `first` on, and of the
/// table of segments that follows them if its `data` device is a chip.
fn descriptors(first: BlockNo, blocks: u32, data: Option<DataGeometry>) -> Range<u32> {
    let groups = blocks.div_ceil(GROUP_BLOCKS).max(1);
    let table = match data {
        Some(DataGeometry::Chip(chip)) => chip.table_bytes().div_ceil(BLOCK) as u32,
        _ => 0,
    };
    first.0
        ..first
            .plus(groups.div_ceil((BLOCK / SUB_BLOCK) as u32) + table)
            .0
}

impl Superblock {
    /// Where the superblock is.
    pub const PRIMARY: BlockNo = BlockNo(0);
    /// Where its copy is. The place is fixed so that it can be found without the original.
    pub const SPARE: BlockNo = BlockNo(256);
    const FIRST_LANE: BlockNo = BlockNo(257);

    /// Lays out a filesystem of `bytes`.
    pub fn new(
        bytes: u64,
        uuid: [u8; 16],
        name_seed: [u64; 2],
        created: Timestamp,
    ) -> Result<Self> {
        if !(MIN_BYTES..=MAX_BYTES).contains(&bytes) {
            return Err(Error::Invalid(
                "a filesystem has from 2 MiB to just under 16 TiB",
            ));
        }
        // A lane costs 32 KiB of the device and more of DRAM, which a small machine feels.
        let lanes = (2 + (bytes >> 26))
            .min(8)
            .max(bytes >> 30)
            .min(MAX_LANES.into()) as u32;
        Ok(Self {
            features: Features {
                compat: 0,
                read_only_compat: Features::PLACEMENT,
                incompat: Features::POLICIES | Features::CONVERTED,
            },
            uuid,
            first_uuid: uuid,
            data_serial: 0,
            name_seed,
            created,
            blocks: (bytes / BLOCK) as u32,
            reserve_blocks: 4 * lanes,
            root_reserve_blocks: 0,
            lanes,
            descriptors: descriptors(
                Self::FIRST_LANE.plus(lanes * LANE_BLOCKS),
                (bytes / BLOCK) as u32,
                None,
            ),
            data: None,
            staging_blocks: 0,
        })
    }

    /// This superblock, with a data device of `geometry` added.
    pub fn with_data(mut self, geometry: DataGeometry) -> Result<Self> {
        self.features.incompat |= match geometry {
            DataGeometry::Disk(_) => Features::DISK,
            DataGeometry::Chip(chip) if chip.table_bytes() <= self.bytes() / 8 => Features::CHIP,
            DataGeometry::Chip(_) => {
                return Err(Error::Invalid(
                    "the persistent memory needs at least 128 bytes for each erase block",
                ))
            }
        };
        let data = Some(geometry);
        let descriptors = descriptors(BlockNo(self.descriptors.start), self.blocks, data);
        Ok(Self {
            data,
            descriptors,
            staging_blocks: (self.blocks / 32).min(256),
            ..self
        })
    }

    fn verify(&self, medium: &impl Medium) -> Result {
        let this = Structure::Superblock;
        this.require(
            (MIN_BYTES..=MAX_BYTES).contains(&self.bytes()),
            "impossible size",
        )?;
        this.require(
            (1..=MAX_LANES).contains(&self.lanes),
            "impossible number of lanes",
        )?;
        let kept = self.reserve_blocks.saturating_add(self.staging_blocks);
        this.require(kept < self.blocks, "the reserve exceeds the device")?;
        let is_modest = self.root_reserve_blocks <= self.blocks / 2;
        this.require(is_modest, "the reserve for root exceeds half the device")?;
        let [_, journal, descriptors] = self.fixed_ranges();
        this.require(
            journal.end <= descriptors.start && descriptors.end <= self.blocks,
            "the block bitmap is misplaced",
        )?;
        self.check_fit(medium)
    }

    /// Fails unless `medium` is large enough for the filesystem.
    pub fn check_fit(&self, medium: &impl Medium) -> Result {
        let device = medium.size();
        if device < self.bytes() {
            let filesystem = self.bytes();
            return Err(Error::Refused(Refusal::Truncated { filesystem, device }));
        }
        Ok(())
    }

    /// This superblock as it is after the first writable mount. A crash in the conversion can leave
    /// one copy with the new flags and the other without, so copies are compared in this form.
    pub fn converted(&self) -> Self {
        let mut converted = self.clone();
        converted.features.incompat |= Features::CONVERTED;
        converted
    }

    /// Whether `other` describes the same filesystem, perhaps before or after a change of its
    /// sizes, its data device or its settings.
    pub fn is_same_filesystem(&self, other: &Self) -> bool {
        let identity = |it: &Self| (it.first_uuid, it.name_seed, it.created, it.lanes);
        identity(self) == identity(other)
    }

    /// Fails unless this code may change the filesystem on `medium`.
    pub fn check_writable(&self, medium: &impl Medium) -> Result {
        match self.features.read_only_compat & !(Features::PLACEMENT | Features::QUOTAS) {
            0 if medium.is_writable() => Ok(()),
            0 => Err(Error::ReadOnly),
            Features::UNFINISHED_REPAIR => Err(Error::Refused(Refusal::UnfinishedRepair)),
            _ => Err(Error::Refused(Refusal::ReadOnlyFeatures(
                self.features.unknown_read_only(),
            ))),
        }
    }

    /// The size in blocks.
    pub fn blocks(&self) -> u32 {
        self.blocks
    }

    /// The size in bytes.
    pub fn bytes(&self) -> u64 {
        BlockNo(self.blocks).address()
    }

    /// The free blocks that file contents may not take.
    pub fn reserve_blocks(&self) -> u32 {
        self.reserve_blocks
    }

    /// The free blocks, beyond the reserve, that only root may take.
    pub fn root_reserve_blocks(&self) -> u32 {
        self.root_reserve_blocks
    }

    /// The free blocks, beyond the reserve, that are kept for contents which give up room on the
    /// data device.
    pub fn staging_blocks(&self) -> u32 {
        self.staging_blocks
    }

    /// The geometry of its data device, if it has one.
    pub fn data(&self) -> Option<DataGeometry> {
        self.data
    }

    /// The geometry of the data device, if that is a disk.
    pub fn disk(&self) -> Option<DiskGeometry> {
        let DataGeometry::Disk(disk) = self.data? else {
            return None;
        };
        Some(disk)
    }

    /// The geometry of the data device, if that is a chip.
    pub fn chip(&self) -> Option<ChipGeometry> {
        let DataGeometry::Chip(chip) = self.data? else {
            return None;
        };
        Some(chip)
    }

    /// The number of journal lanes, which the compiler can see is safe to divide by.
    #[inline]
    pub fn lanes(&self) -> u32 {
        self.lanes.max(1)
    }

    /// The number of groups, which the compiler can see is not zero. The last one may be short.
    #[inline]
    pub fn groups(&self) -> u32 {
        self.blocks.div_ceil(GROUP_BLOCKS).max(1)
    }

    /// The blocks of the superblock, of its spare with the journal, and of the group descriptors
    /// with any table of segments.
    pub fn fixed_ranges(&self) -> [Range<u32>; 3] {
        [
            Self::PRIMARY.0..Self::PRIMARY.0 + 1,
            Self::SPARE.0..Self::FIRST_LANE.0 + self.lanes * LANE_BLOCKS,
            self.descriptors.clone(),
        ]
    }

    /// The blocks of the group descriptors and any table of segments. No lane counts them as used,
    /// so that they can change with the size.
    pub fn descriptor_blocks(&self) -> u32 {
        self.descriptors.len() as u32
    }

    /// Whether `blocks` lie on the device, in one group, and clear of the fixed structures.
    #[inline(always)]
    pub fn is_allocatable(&self, blocks: Blocks) -> bool {
        blocks.count <= GROUP_BLOCKS - blocks.first.in_group() && self.is_clear(blocks)
    }

    /// Whether `blocks` lie on the device and clear of the fixed structures. They may cross groups.
    #[inline(always)]
    pub(super) fn is_clear(&self, blocks: Blocks) -> bool {
        let start = u64::from(blocks.first.0);
        let end = start + u64::from(blocks.count);
        let clear = |fixed: &Range<u32>| end <= fixed.start.into() || u64::from(fixed.end) <= start;
        // No fixed structure follows the descriptors.
        end <= self.blocks.into()
            && (start >= self.descriptors.end.into() || self.fixed_ranges().iter().all(clear))
    }

    /// Whether a transaction may change the bytes of `range`.
    pub fn is_journaled(&self, range: Range<u64>) -> bool {
        let [primary, journal, _] = self.fixed_ranges();
        let clear = |fixed: Range<u32>| {
            range.end <= BlockNo(fixed.start).address()
                || BlockNo(fixed.end).address() <= range.start
        };
        let inside = |fixed: Range<u64>| fixed.start <= range.start && range.end <= fixed.end;
        range.end <= self.bytes() && clear(primary) && clear(journal)
            || [Self::PRIMARY, Self::SPARE]
                .map(Label::range)
                .into_iter()
                .any(inside)
            || self.data.is_some() && inside(DataTable::FIXED)
            || self.features.has_quotas() && inside(QuotaRoot::PLACE)
            || inside(ReferenceRoot::PLACE)
    }

    /// How far `address` is into the group descriptors and any table of segments, if it is there.
    #[inline(always)]
    pub fn offset_in_descriptors(&self, address: u64) -> Option<u64> {
        let offset = address.wrapping_sub(BlockNo(self.descriptors.start).address());
        let blocks = self.descriptors.end.wrapping_sub(self.descriptors.start);
        (offset < BlockNo(blocks).address()).then_some(offset)
    }

    pub(super) fn lane_address(&self, lane: LaneNo) -> u64 {
        Self::FIRST_LANE.plus(lane.0 * LANE_BLOCKS).address()
    }

    pub(super) fn segment_table(&self) -> u64 {
        BlockNo(descriptors(BlockNo(self.descriptors.start), self.blocks, None).end).address()
    }

    pub(super) fn descriptor_address(&self, group: GroupNo) -> u64 {
        BlockNo(self.descriptors.start).address() + u64::from(group.0) * SUB_BLOCK
    }
}
