// SPDX-License-Identifier: GPL-2.0

//! The items of the inode translation table, with the indirection map.
//!
//! An entry covers 32 consecutive inode numbers. The entries are dealt to the lanes in turn, and
//! each lane keeps those that it uses in a tree of its own.
//!
//! An inode starts in the slot that matches its number. If it is moved, the entry of its number
//! records where to. So the indirection map needs no search of its own, has no chains, and shrinks
//! with the table.

use super::packed::{read_integer, Packed};
use super::{bits, BlockNo, Blocks, InodeNo, InodeSlot, LaneNo, Node, Schema, Superblock};
use super::{Replicas, Volume, PER_BLOCK, SPLIT_NODE};
use crate::{Result, Structure};
use core::ops::{Deref, DerefMut, Range};
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, IntoBytes};
use zerocopy_derive::*;

/// A [`RawPlace`] follows for each bit of `moved`, and then the [`Replicas`], if there are any.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Raw {
    /// The entry's index, with [`HAS_REPLICAS`] in the top bit.
    index: U32,
    /// The entry's inode block, or 0 for none.
    block: U32,
    taken: U32,
    filled: U32,
    orphans: U32,
    previous: U32,
    next: U32,
    moved: U32,
}

pub(super) const HAS_REPLICAS: u32 = 1 << 31;
pub(super) const CUT_SHORT: &str = "an entry is cut short";

/// A [`Place`] as it is stored: the position in the low 8 bits, and the index above them.
type RawPlace = Packed<5>;

/// Where the places end in the item that `bytes` start with, and whether replicas follow.
pub(super) fn replicas_start(bytes: &[u8]) -> (usize, bool) {
    let (index, moved) =
        Raw::read_from_prefix(bytes).map_or((0, 0), |(raw, _)| (raw.index.get(), raw.moved.get()));
    (
        size_of::<Raw>() + moved.count_ones() as usize * size_of::<RawPlace>(),
        index & HAS_REPLICAS != 0,
    )
}

/// The size of an item with places or replicas. Few have any, and counting bits is slow.
#[cold]
#[inline(never)]
fn long_item_len(bytes: &[u8]) -> usize {
    replicas_start(bytes).0 + Replicas::of(bytes).len()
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
    const SPLIT_LEAF: usize = SPLIT_NODE / 2;

    fn item_len(bytes: &[u8]) -> usize {
        let extras = |(raw, _): (Raw, _)| raw.moved.get() | raw.index.get() & HAS_REPLICAS;
        match Raw::read_from_prefix(bytes).map_or(0, extras) {
            0 => size_of::<Raw>(),
            _ => long_item_len(bytes),
        }
    }

    fn key(item: &[u8], _volume: &Volume) -> u64 {
        read_integer(item, Self::KEY_BYTES) & u64::from(!HAS_REPLICAS)
    }

    fn structure(owner: InodeNo) -> Structure {
        Structure::InodeTable(owner.lane().unwrap_or(LaneNo(0)))
    }
}

/// A slot, as a lane's table knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    /// The entry whose inode block it is in.
    pub index: u32,
    /// Its position in that block.
    pub position: u32,
}

/// An entry of the table. Its count of free slots is the number of clear bits in `filled`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TableEntry {
    /// The lane that keeps it.
    pub lane: LaneNo,
    /// Its key in that lane's tree.
    pub index: u32,
    /// Its inode block, unless all its inodes have moved out.
    pub block: Option<BlockNo>,
    /// The numbers that belong to a file.
    pub taken: u32,
    /// The slots of the block that hold an inode, of its own numbers or of others.
    pub filled: u32,
    /// The numbers whose file is to be deleted or trimmed.
    pub orphans: u32,
    /// The entry before this one in the lane's list of entries with orphans.
    pub previous: Option<u32>,
    /// The entry after this one in the lane's list of entries with orphans.
    pub next: Option<u32>,
    /// The numbers whose inode is not in the matching slot.
    moved: u32,
    has_replicas: bool,
}

impl TableEntry {
    /// The lane and the index of the entry that covers `inode`.
    pub fn locate(inode: InodeNo, superblock: &Superblock) -> (LaneNo, u32) {
        let (entry, lanes) = (
            inode.0 / u64::from(PER_BLOCK),
            u64::from(superblock.lanes()),
        );
        (
            LaneNo((entry % lanes) as u32),
            u32::try_from(entry / lanes).unwrap_or(u32::MAX),
        )
    }

    /// An entry with no number taken and no block, if `index` covers numbers that files can have.
    pub fn new(lane: LaneNo, index: u32, superblock: &Superblock) -> Option<Self> {
        let entry = Self {
            lane,
            index,
            block: None,
            taken: 0,
            filled: 0,
            orphans: 0,
            previous: None,
            next: None,
            moved: 0,
            has_replicas: false,
        };
        (index < HAS_REPLICAS && entry.number(PER_BLOCK - 1, superblock).is_valid())
            .then_some(entry)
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

    /// The number of this entry's inodes that are not in the slots that match their numbers.
    pub fn moved(&self) -> u32 {
        self.moved.count_ones()
    }

    /// Whether `inode`, which this entry must cover, is away from the slot that matches it.
    pub fn has_moved(&self, inode: InodeNo) -> bool {
        self.moved & Self::bit(inode) != 0
    }

    /// The slot that matches `inode`.
    pub fn home(&self, inode: InodeNo) -> Place {
        Place {
            index: self.index,
            position: inode.in_entry(),
        }
    }

    /// The numbers whose inode is in the matching slot.
    pub fn at_home(&self) -> u32 {
        self.taken & !self.moved
    }

    /// The slot at `position` of its block, if that holds an inode.
    pub fn slot(&self, position: u32) -> Option<InodeSlot> {
        let filled = self.filled.checked_shr(position)? & 1 != 0;
        self.block
            .filter(|_| filled)
            .map(|block| InodeSlot(block.sub_block(position)))
    }

    /// The slots of its block that hold no inode.
    pub fn free_slots(&self) -> u32 {
        self.block.map_or(0, |_| !self.filled)
    }

    /// Whether it has neither a number nor an inode left.
    pub fn is_unused(&self) -> bool {
        self.taken | self.filled == 0
    }

    /// The bit of inode number 0, which no file can have, if this entry covers that number.
    fn unusable(&self) -> u32 {
        (self.lane.0 == 0 && self.index == 0).into()
    }

    /// The positions at which both the number and the slot are free.
    pub fn vacant(&self) -> u32 {
        self.free_slots() & !(self.taken | self.unusable())
    }

    /// Decodes an item of the table of `lane`.
    pub fn decode(item: &[u8], lane: LaneNo, volume: &Volume) -> Result<Self> {
        let this = Structure::InodeTable(lane);
        let (raw, _) = Raw::read_from_prefix(item).map_err(|_| this.invalid(CUT_SHORT))?;
        let empty = Self::new(lane, raw.index.get() & !HAS_REPLICAS, &volume.superblock);
        let entry = Self {
            block: Some(BlockNo(raw.block.get())).filter(|block| block.0 != 0),
            taken: raw.taken.get(),
            filled: raw.filled.get(),
            orphans: raw.orphans.get(),
            previous: decode_link(raw.previous),
            next: decode_link(raw.next),
            moved: raw.moved.get(),
            has_replicas: raw.index.get() & HAS_REPLICAS != 0,
            ..empty.ok_or(this.invalid("an entry covers impossible numbers"))?
        };
        let placed = |block| volume.superblock.is_allocatable(Blocks::one(block));
        this.require(
            entry.block.is_none_or(placed),
            "an inode block is misplaced",
        )?;
        let stray = entry.taken & !entry.moved & !entry.filled
            | (entry.orphans | entry.moved) & !entry.taken
            | entry.taken & entry.unusable();
        let agree = stray == 0 && entry.block.is_some() == (entry.filled != 0);
        this.require(
            agree && !entry.is_unused(),
            "the masks of an entry disagree",
        )?;
        Ok(entry)
    }

    /// Puts this entry in place of the one at `range` of `leaf`, whose places and replicas stay. An
    /// empty range adds the entry, and an unused entry removes the item.
    pub fn splice_into(&self, leaf: &mut Node, range: Range<usize>) -> Result {
        if self.is_unused() {
            return leaf.splice(range, &[]);
        }
        let end = range.end.min(range.start + size_of::<Raw>());
        leaf.splice(range.start..end, &[self.encode().as_bytes()])
    }

    fn encode(&self) -> Raw {
        Raw {
            index: (self.index | if self.has_replicas { HAS_REPLICAS } else { 0 }).into(),
            block: self.block.map_or(0, |block| block.0).into(),
            taken: self.taken.into(),
            filled: self.filled.into(),
            orphans: self.orphans.into(),
            previous: encode_link(self.previous),
            next: encode_link(self.next),
            moved: self.moved.into(),
        }
    }
}

/// An entry with its part of the indirection map.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MappedEntry {
    entry: TableEntry,
    /// Where its moved inodes are, in order.
    places: [RawPlace; PER_BLOCK as usize],
}

impl Deref for MappedEntry {
    type Target = TableEntry;

    fn deref(&self) -> &TableEntry {
        &self.entry
    }
}

impl DerefMut for MappedEntry {
    fn deref_mut(&mut self) -> &mut TableEntry {
        &mut self.entry
    }
}

impl MappedEntry {
    /// See [`TableEntry::new`].
    pub fn new(lane: LaneNo, index: u32, superblock: &Superblock) -> Option<Self> {
        TableEntry::new(lane, index, superblock).map(Self::without_places)
    }

    fn without_places(entry: TableEntry) -> Self {
        Self {
            entry,
            places: [RawPlace::new(0); PER_BLOCK as usize],
        }
    }

    /// Decodes an item of the table of `lane`.
    pub fn decode(item: &[u8], lane: LaneNo, volume: &Volume) -> Result<Self> {
        let mut mapped = Self::without_places(TableEntry::decode(item, lane, volume)?);
        let room = mapped
            .places
            .split_at_mut(mapped.entry.moved() as usize)
            .0
            .as_mut_bytes();
        let places = item.get(size_of::<Raw>()..size_of::<Raw>() + room.len());
        room.copy_from_slice(places.ok_or(Structure::InodeTable(lane).invalid(CUT_SHORT))?);
        Ok(mapped)
    }

    /// The number of its moved inodes that come before `inode`.
    fn rank(&self, inode: InodeNo) -> usize {
        (self.moved & (TableEntry::bit(inode) - 1)).count_ones() as usize
    }

    /// The place of `inode`, which this entry must cover, or `None` if that number is free.
    pub fn place(&self, inode: InodeNo) -> Option<Place> {
        if !self.has_moved(inode) {
            return (self.taken & TableEntry::bit(inode) != 0).then(|| self.home(inode));
        }
        let raw = self.places.get(self.rank(inode))?.get();
        Some(Place {
            index: (raw >> 8) as u32,
            position: raw as u32 & 0xff,
        })
    }

    /// Records where `inode` is, or with `None` gives its number up.
    pub fn set_place(&mut self, inode: InodeNo, place: Option<Place>) {
        let (bit, rank, home) = (TableEntry::bit(inode), self.rank(inode), self.home(inode));
        let (entry, later) = (&mut self.entry, self.places.split_at_mut(rank).1);
        if entry.has_moved(inode) {
            later
                .iter_mut()
                .take(1)
                .for_each(|first| *first = RawPlace::new(0));
            later.rotate_left(1);
        }
        entry.taken = if place.is_some() {
            entry.taken | bit
        } else {
            entry.taken & !bit
        };
        entry.moved &= !bit;
        if let Some(Place { index, position }) = place.filter(|&place| place != home) {
            entry.moved |= bit;
            later.rotate_right(1);
            let raw = RawPlace::new(u64::from(index) << 8 | u64::from(position));
            later.iter_mut().take(1).for_each(|first| *first = raw);
        }
    }

    /// Puts this entry in place of the one at `range` of `leaf`, whose replicas stay.
    pub fn splice_into(&self, leaf: &mut Node, range: Range<usize>) -> Result {
        let replicas = Replicas::of(leaf.items().get(range.clone()).unwrap_or_default()).len();
        let range = range.start..range.end.saturating_sub(replicas);
        let places = self.places.split_at(self.moved() as usize).0;
        leaf.splice(range, &[self.encode().as_bytes(), places.as_bytes()])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Timestamp;

    #[test]
    fn a_second_move_rewrites_the_place_and_a_move_home_removes_it() {
        let superblock = Superblock::new(4 << 20, [0; 16], [0; 2], Timestamp(0)).unwrap();
        let mut entry = MappedEntry::new(LaneNo(0), 0, &superblock).unwrap();
        let place = |index, position| Some(Place { index, position });
        for (inode, to) in [
            (31, place(7, 1)),
            (2, place(8, 2)),
            (9, place(9, 3)),
            (2, place(5, 4)),
        ] {
            entry.set_place(InodeNo(inode), to);
        }
        let places = |entry: &MappedEntry| [2, 9, 31].map(|inode| entry.place(InodeNo(inode)));
        assert_eq!(
            (places(&entry), entry.moved()),
            ([place(5, 4), place(9, 3), place(7, 1)], 3)
        );
        entry.set_place(InodeNo(9), place(0, 9));
        entry.set_place(InodeNo(2), None);
        assert_eq!(
            (places(&entry), entry.moved()),
            ([None, place(0, 9), place(7, 1)], 1)
        );
    }
}
