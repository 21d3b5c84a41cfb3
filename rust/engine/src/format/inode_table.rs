// SPDX-License-Identifier: GPL-2.0

//! The items of the inode translation table.
//!
//! An entry covers 32 consecutive inode numbers. The entries are dealt to the lanes in turn, and
//! each lane keeps those that it uses in a tree of its own.

use super::{
    bits, BlockNo, Blocks, InodeNo, InodeSlot, LaneNo, Schema, Superblock, Volume, PER_BLOCK,
};
use crate::{Result, Structure};
use zerocopy::little_endian::U32;
use zerocopy::FromBytes;
use zerocopy_derive::*;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Raw {
    index: U32,
    block: U32,
    taken: U32,
    filled: U32,
    orphans: U32,
    previous: U32,
    next: U32,
}

/// Encodes a link of the list of entries with orphans.
pub(super) fn encode_link(index: Option<u32>) -> U32 {
    index.unwrap_or(u32::MAX).into()
}

/// Decodes what [`encode_link`] gives.
pub(super) fn decode_link(raw: U32) -> Option<u32> {
    Some(raw.get()).filter(|&index| index != u32::MAX)
}

/// The schema of a lane's inode translation table.
pub struct InodeTable;

impl Schema for InodeTable {
    const ID: u8 = 3;
    const KEY_BYTES: usize = 4;
    const ROOT_BYTES: usize = 11;

    fn item_len(_bytes: &[u8]) -> usize {
        size_of::<Raw>()
    }

    fn structure(owner: InodeNo) -> Structure {
        Structure::InodeTable(LaneNo(owner.0.saturating_sub(InodeNo::LIMIT.0) as u32))
    }
}

/// An entry of the table. The paper's free count is the number of clear bits in `filled`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TableEntry {
    /// The lane that keeps it.
    pub lane: LaneNo,
    /// Its key in that lane's tree.
    pub index: u32,
    /// Its inode block.
    pub block: BlockNo,
    /// The numbers that belong to a file.
    pub taken: u32,
    /// The slots of the block that hold an inode. Only moved inodes, which version 1 does not have
    /// without a feature flag, make this differ from `taken`.
    pub filled: u32,
    /// The numbers whose file is to be deleted or trimmed.
    pub orphans: u32,
    /// The entry before this one in the lane's list of entries with orphans.
    pub previous: Option<u32>,
    /// The entry after it.
    pub next: Option<u32>,
}

impl TableEntry {
    /// The lane and the index of the entry that covers `inode`.
    pub fn locate(inode: InodeNo, superblock: &Superblock) -> (LaneNo, u32) {
        let (entry, lanes) = (inode.0 / u64::from(PER_BLOCK), u64::from(superblock.lanes()));
        (LaneNo((entry % lanes) as u32), u32::try_from(entry / lanes).unwrap_or(u32::MAX))
    }

    /// An entry with no number taken, if `index` covers numbers that files can have.
    pub fn new(lane: LaneNo, index: u32, block: BlockNo, superblock: &Superblock) -> Option<Self> {
        let entry = Self {
            lane,
            index,
            block,
            taken: 0,
            filled: 0,
            orphans: 0,
            previous: None,
            next: None,
        };
        (index != u32::MAX && entry.number(PER_BLOCK - 1, superblock).is_valid()).then_some(entry)
    }

    /// The inode number at `position`.
    pub fn number(&self, position: u32, superblock: &Superblock) -> InodeNo {
        let entry = u64::from(self.index) * u64::from(superblock.lanes()) + u64::from(self.lane.0);
        InodeNo(entry * u64::from(PER_BLOCK) + u64::from(position))
    }

    /// The inode numbers at the positions of `mask`.
    pub fn numbers<'a>(
        &'a self,
        mask: u32,
        superblock: &'a Superblock,
    ) -> impl Iterator<Item = InodeNo> + 'a {
        bits(mask.into()).map(move |position| self.number(position, superblock))
    }

    /// The bit of `inode` in the masks.
    pub fn bit(inode: InodeNo) -> u32 {
        1 << inode.in_entry()
    }

    /// The slot of `inode`, which it must cover, if that number is taken.
    pub fn slot(&self, inode: InodeNo) -> Option<InodeSlot> {
        (self.taken & Self::bit(inode) != 0)
            .then(|| InodeSlot(self.block.sub_block(inode.in_entry())))
    }

    /// The position of the number 0, if it covers that.
    fn unusable(&self) -> u32 {
        (self.lane.0 == 0 && self.index == 0).into()
    }

    /// The positions at which both the number and the slot are free.
    pub fn vacant(&self) -> u32 {
        !(self.taken | self.filled | self.unusable())
    }

    /// Decodes an item of the table of `lane`.
    pub fn decode(item: &[u8], lane: LaneNo, volume: &Volume) -> Result<Self> {
        let this = Structure::InodeTable(lane);
        let raw = Raw::read_from_bytes(item).map_err(|_| this.invalid("an entry is cut short"))?;
        let empty = Self::new(lane, raw.index.get(), BlockNo(raw.block.get()), &volume.superblock);
        let entry = Self {
            taken: raw.taken.get(),
            filled: raw.filled.get(),
            orphans: raw.orphans.get(),
            previous: decode_link(raw.previous),
            next: decode_link(raw.next),
            ..empty.ok_or(this.invalid("an entry covers impossible numbers"))?
        };
        let placed = volume.superblock.is_allocatable(Blocks::one(entry.block));
        this.require(placed, "an inode block is misplaced")?;
        let stray = entry.taken ^ entry.filled
            | entry.orphans & !entry.taken
            | entry.taken & entry.unusable();
        this.require(entry.taken != 0 && stray == 0, "the masks of an entry disagree")?;
        Ok(entry)
    }

    /// The item.
    pub fn encode(&self) -> [u8; 28] {
        zerocopy::transmute!(Raw {
            index: self.index.into(),
            block: self.block.0.into(),
            taken: self.taken.into(),
            filled: self.filled.into(),
            orphans: self.orphans.into(),
            previous: encode_link(self.previous),
            next: encode_link(self.next),
        })
    }
}
