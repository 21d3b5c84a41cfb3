// SPDX-License-Identifier: GPL-2.0

//! The sub-block table: one cache line for each divided block.
//!
//! A group has up to eight table blocks, each a header and 63 entries. A pointer to a run names
//! its entry, so freeing needs no search. An entry has room for the owners of ten runs; a block
//! with more gives one of its own sub-blocks to the rest.
//!
//! A mirrored block takes the next block too, for a second copy of all that is in it.

use super::checksum::Tag;
use super::mirror::verifier;
use super::packed::Packed;
use super::volume::{
    fetch_checked, load_checked, read_checked, save_with_checksum, update_with_checksum, RawRoom,
};
use super::{bit_range, bits, BlockNo, Blocks, Grain, InodeNo, Run, Stage, View};
use super::{GROUP_BLOCKS, PER_BLOCK};
use crate::{Result, Structure};
use core::num::NonZeroU16;
use core::ops::Range;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromZeros, IntoBytes};
use zerocopy_derive::*;

/// The most blocks that a group's sub-block table can have.
pub const TABLES_PER_GROUP: usize = 8;

const LINE: u64 = 64;
const LINES: u32 = 64;
const ENTRY_OWNERS: usize = 10;
const SPILLED_OWNERS: usize = 24;
const MIRRORED: u32 = 1 << 15;

type Owner = Packed<5>;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawHeader {
    checksum: U32,
    reserved: U32,
    present: U64,
    partial: U64,
    /// The growing lines, and also the mirrored lines with room, which are not in `partial`.
    growing: U64,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct RawEntry {
    checksum: U32,
    used: U32,
    starts: U32,
    /// The block's position in its group; above its 9 bits, the sub-block of the spilled owners;
    /// and [`MIRRORED`].
    place: U16,
    owners: [Owner; ENTRY_OWNERS],
}
const _: () = assert!(size_of::<RawEntry>() as u64 == LINE);

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawSpill {
    checksum: U32,
    owners: [Owner; SPILLED_OWNERS],
    reserved: U32,
}
const _: () = assert!(size_of::<RawSpill>() == 128);

/// The place of an entry in its group's sub-block table. It is kept plus one, which makes a
/// [`super::Grain`] no larger than a [`Run`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TableSlot(NonZeroU16);

impl TableSlot {
    /// The entry in `line`, from 1 to 63, of the table block at `table`.
    pub fn new(table: usize, line: u32) -> Self {
        let number = (table % TABLES_PER_GROUP) as u32 * LINES + line % LINES;
        Self(NonZeroU16::MIN.saturating_add(number as u16))
    }

    pub(super) fn from_number(number: u32) -> Option<Self> {
        (number < TABLES_PER_GROUP as u32 * LINES && number % LINES != 0)
            .then(|| Self::new((number / LINES) as usize, number))
    }

    /// Its rank among the lines of the group's table.
    pub fn number(self) -> u32 {
        u32::from(self.0.get() - 1)
    }

    /// Which of the group's table blocks it is in.
    pub fn table(self) -> usize {
        (self.number() / LINES) as usize
    }

    /// The entry's line in its table block.
    pub fn line(self) -> u32 {
        self.number() % LINES
    }

    /// Its bit in the masks of the [`TableHeader`].
    pub fn bit(self) -> u64 {
        1 << self.line()
    }
}

/// The first line of a table block. Each mask has one bit for each line.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TableHeader {
    /// The lines that hold an entry.
    pub present: u64,
    /// The lines whose block has room for another run, and is not mirrored.
    pub partial: u64,
    /// The partial lines whose room is left to a growing tail, until space runs short.
    pub growing: u64,
    /// The lines whose block has room for another run, and is mirrored.
    pub mirrored: u64,
}

impl TableHeader {
    /// The lines that can hold an entry.
    pub const ENTRY_LINES: u64 = !1;

    /// Reads the header of `table`.
    pub fn load(view: &impl View, table: BlockNo) -> Result<Self> {
        let this = Structure::SubBlockTable(table);
        let raw: RawHeader = load_checked(view, Tag::TableHeader, table.address(), this)?;
        let (present, partial, growing) = (raw.present.get(), raw.partial.get(), raw.growing.get());
        let stray = present & !Self::ENTRY_LINES | (partial | growing) & !present;
        this.require(
            present != 0 && stray == 0,
            "the masks of its header disagree",
        )?;
        Ok(Self {
            present,
            partial,
            growing: growing & partial,
            mirrored: growing & !partial,
        })
    }

    /// The lines whose block has room for another run, and is `mirrored` or not.
    pub fn with_room(&self, mirrored: bool) -> u64 {
        if mirrored {
            self.mirrored
        } else {
            self.partial
        }
    }

    /// Saves the header of `table`, whatever the block has held.
    pub fn save(&self, stage: &mut impl Stage, table: BlockNo) -> Result {
        save_with_checksum(stage, Tag::TableHeader, table.address(), self.encode())
    }

    /// Saves the header of `table`, which has one already.
    pub fn update(&self, stage: &mut impl Stage, table: BlockNo) -> Result {
        let bytes: &mut [u8; size_of::<RawHeader>()] = &mut zerocopy::transmute!(self.encode());
        update_with_checksum(stage, Tag::TableHeader, table.address(), bytes)
    }

    fn encode(&self) -> RawHeader {
        RawHeader {
            checksum: U32::ZERO,
            reserved: U32::ZERO,
            present: self.present.into(),
            partial: self.partial.into(),
            growing: (self.growing | self.mirrored).into(),
        }
    }
}

/// The owners of the runs of a block. Most blocks have so few that the rest is never touched.
#[derive(Clone, Debug)]
struct Owners {
    inline: [Owner; ENTRY_OWNERS],
    spilled: Option<[Owner; SPILLED_OWNERS]>,
}

impl Owners {
    const NOBODY: Owner = Owner::ZERO;

    #[inline(always)]
    fn none() -> Self {
        Self {
            inline: [Self::NOBODY; ENTRY_OWNERS],
            spilled: None,
        }
    }

    fn get(&self, rank: usize) -> Owner {
        let spilled = || self.spilled.as_ref()?.get(rank - ENTRY_OWNERS);
        *self
            .inline
            .get(rank)
            .or_else(spilled)
            .unwrap_or(&Self::NOBODY)
    }

    fn set(&mut self, rank: usize, owner: Owner) {
        let place = match rank.checked_sub(ENTRY_OWNERS) {
            None => self.inline.get_mut(rank),
            Some(rank) => self
                .spilled
                .get_or_insert([Self::NOBODY; SPILLED_OWNERS])
                .get_mut(rank),
        };
        if let Some(place) = place {
            *place = owner;
        }
    }

    /// Puts `owner` at `rank` among the `count` that there are.
    fn insert(&mut self, rank: usize, owner: Owner, count: usize) {
        for from in (rank..count).rev() {
            self.set(from + 1, self.get(from));
        }
        self.set(rank, owner);
    }

    /// Removes the owner at `rank`, which leaves `count`.
    fn remove(&mut self, rank: usize, count: usize) {
        for to in rank..count {
            self.set(to, self.get(to + 1));
        }
        self.set(count, Self::NOBODY);
    }
}

/// An entry of the sub-block table. The clear bits of `used` are its free sub-blocks.
#[derive(Clone, Debug)]
pub struct DividedBlock {
    /// The block that is divided.
    pub block: BlockNo,
    /// Whether the next block has a second copy of it.
    pub mirrored: bool,
    table: BlockNo,
    slot: TableSlot,
    used: u32,
    /// The first sub-block of each run.
    starts: u32,
    /// The sub-block that holds the owners past the tenth.
    spill: Option<u32>,
    /// The owner of each run, in the order of the runs.
    owners: Owners,
    /// Whether its line of the table holds an entry already.
    is_stored: bool,
}

impl DividedBlock {
    /// The entry at `slot`, in block `table`, for a `block` that has no run yet.
    pub fn empty(table: BlockNo, slot: TableSlot, block: BlockNo, mirrored: bool) -> Self {
        let owners = Owners::none();
        Self {
            block,
            mirrored,
            table,
            slot,
            used: 0,
            starts: 0,
            spill: None,
            owners,
            is_stored: false,
        }
    }

    /// Reads the entry at `slot`, in block `table`.
    #[inline(always)]
    pub fn load(view: &impl View, table: BlockNo, slot: TableSlot) -> Result<Self> {
        let mut entry = Self::empty(table, slot, table, false);
        entry.reload(view).map(|()| entry)
    }

    /// Fills this entry, which must be empty, with what is stored at its slot.
    pub fn reload(&mut self, view: &impl View) -> Result {
        let (this, address) = (
            Structure::SubBlockTable(self.table),
            Self::address(self.table, self.slot),
        );
        let mut room = RawRoom::uninit();
        let raw: &RawEntry = fetch_checked(view, (Tag::DividedBlock, address), this, &mut room)?;
        let place = u32::from(raw.place.get());
        self.block = self.table.group().block(place % GROUP_BLOCKS);
        (self.mirrored, self.is_stored) = (place & MIRRORED != 0, true);
        (self.used, self.starts) = (raw.used.get(), raw.starts.get());
        self.spill = Self::spills(self.run_count()).then_some(place / GROUP_BLOCKS % PER_BLOCK);

        let placed = view.volume().superblock.is_allocatable(self.blocks());
        this.require(
            placed && self.block != self.table,
            "a divided block is misplaced",
        )?;
        let in_runs = self.in_runs();
        let stray = self.starts & !in_runs
            | in_runs & !(in_runs << 1) & !self.starts
            | self.spill_bit() & !self.used;
        this.require(
            in_runs != 0 && stray == 0,
            "the runs of an entry disagree with its bitmap",
        )?;

        self.owners.inline = raw.owners;
        self.spill()
            .map_or(Ok(()), |spill| self.load_spill(view, Grain::Run(spill)))
    }

    fn load_spill(&mut self, view: &impl View, grain: Grain) -> Result {
        let (this, mut raw) = (Structure::SubBlockTable(self.table), RawSpill::new_zeroed());
        match grain.mirror() {
            Some(mirror) => {
                let verify = verifier(view.volume(), Tag::Owners, mirror, this);
                mirror
                    .read(view, None, raw.as_mut_bytes(), &verify)
                    .map(drop)
            }
            None => read_checked(view, Tag::Owners, grain.address(), raw.as_mut_bytes(), this),
        }?;
        self.owners.spilled = Some(raw.owners);
        Ok(())
    }

    /// Saves the entry.
    pub fn save(&self, stage: &mut impl Stage) -> Result {
        if let Some(grain) = self.spill().map(Grain::Run) {
            let mut raw = RawSpill::new_zeroed();
            raw.owners = self.owners.spilled.unwrap_or(raw.owners);
            stage
                .volume()
                .checksum(Tag::Owners, grain.address())
                .add_checksum(raw.as_mut_bytes());
            match grain.mirror() {
                Some(mirror) => mirror.stage(stage, raw.as_bytes()),
                None => stage.stage(grain.address(), raw.as_bytes()),
            }?;
        }
        let place = (self.block.in_group() + self.spill.unwrap_or(0) * GROUP_BLOCKS)
            | if self.mirrored { MIRRORED } else { 0 };
        let mut raw = RawEntry {
            checksum: U32::ZERO,
            used: self.used.into(),
            starts: self.starts.into(),
            place: (place as u16).into(),
            owners: self.owners.inline,
        };
        let address = Self::address(self.table, self.slot);
        if !self.is_stored {
            return save_with_checksum(stage, Tag::DividedBlock, address, raw);
        }
        let bytes: &mut [u8; LINE as usize] = zerocopy::transmute_mut!(&mut raw);
        update_with_checksum(stage, Tag::DividedBlock, address, bytes)
    }

    fn address(table: BlockNo, slot: TableSlot) -> u64 {
        table.address() + u64::from(slot.line()) * LINE
    }

    /// The divided block, together with the block of its second copy if it is mirrored.
    pub fn blocks(&self) -> Blocks {
        Blocks::divided(self.block, self.mirrored)
    }

    fn is_block_of(&self, run: Run) -> bool {
        (run.first.block(), run.mirrored) == (self.block, self.mirrored)
    }

    fn run_count(&self) -> usize {
        self.starts.count_ones() as usize
    }

    fn spill_bit(&self) -> u32 {
        self.spill.map_or(0, |at| 1 << at)
    }

    fn in_runs(&self) -> u32 {
        self.used & !self.spill_bit()
    }

    /// The number of runs that start before position `at`.
    fn rank(&self, at: u32) -> usize {
        (u64::from(self.starts) & bit_range(0, at)).count_ones() as usize
    }

    /// The sub-blocks at `range`, as a run.
    pub fn run(&self, range: Range<u32>) -> Run {
        let (first, count) = (self.block.sub_block(range.start), range.len() as u32);
        Run {
            first,
            count,
            slot: self.slot,
            mirrored: self.mirrored,
        }
    }

    /// Each run, with its owner.
    pub fn runs(&self) -> impl Iterator<Item = (Run, InodeNo)> + '_ {
        let starts = bits(self.starts.into()).enumerate();
        starts.map(|(rank, start)| (self.run_at(start), InodeNo(self.owners.get(rank).get())))
    }

    fn run_at(&self, start: u32) -> Run {
        let continued = u64::from(self.in_runs() & !self.starts);
        self.run(start..start + 1 + (continued >> (start + 1)).trailing_ones())
    }

    /// The number of free sub-blocks.
    pub fn free(&self) -> u32 {
        self.used.count_zeros()
    }

    /// Whether it has no run left.
    pub fn is_empty(&self) -> bool {
        self.starts == 0
    }

    /// Whether the positions of `range` exist and are free.
    pub fn is_free(&self, range: Range<u32>) -> bool {
        range.end <= PER_BLOCK
            && u64::from(self.used) & bit_range(range.start, range.len() as u32) == 0
    }

    /// The free ranges that one new run may take. If that run would be the eleventh, a sub-block is
    /// held back for its owner.
    pub fn gaps(&self) -> impl Iterator<Item = Range<u32>> {
        self.gaps_outside(0)
    }

    /// The parts of [`Self::gaps`] that have no sub-block of the mask `avoided`.
    pub fn gaps_outside(&self, avoided: u32) -> impl Iterator<Item = Range<u32>> {
        let mut free = u64::from(!self.used);
        if self.run_count() == ENTRY_OWNERS {
            free &= free.wrapping_sub(1);
        }
        free &= u64::from(!avoided);
        bits(free & !(free << 1)).map(move |start| start..start + (free >> start).trailing_ones())
    }

    /// The sub-block that holds the owners past the tenth, if there are any.
    pub fn spill(&self) -> Option<Run> {
        self.spill.map(|at| self.run(at..at + 1))
    }

    /// The most sub-blocks that one new run may take.
    pub fn widest_gap(&self) -> u32 {
        self.gaps().map(|gap| gap.len() as u32).max().unwrap_or(0)
    }

    /// Whether it has room for another run.
    pub fn is_partial(&self) -> bool {
        self.gaps().next().is_some()
    }

    fn take(&mut self, run: Run) -> Result {
        let free = self.is_block_of(run) && self.is_free(run.first.in_block()..run.end_in_block());
        Structure::SubBlockTable(self.table).require(free, "a sub-block is taken twice")?;
        self.used |= bit_range(run.first.in_block(), run.count) as u32;
        Ok(())
    }

    /// The run of `owner` whose last sub-block is just before position `end`.
    fn run_ending_at(&self, end: u32, owner: InodeNo) -> Result<Run> {
        let start = (u64::from(self.starts) & bit_range(0, end)).checked_ilog2();
        let its = |start: &u32| self.owners.get(self.rank(*start)).get() == owner.0;
        let run = start.filter(its).map(|start| self.run_at(start));
        let this = Structure::SubBlockTable(self.table);
        run.filter(|run| run.end_in_block() == end)
            .ok_or(this.invalid("a run in use is not its owner's"))
    }

    /// Records a new run of `owner`.
    pub fn add(&mut self, run: Run, owner: InodeNo) -> Result {
        self.add_all([(run, owner)])
    }

    /// Records new runs with their owners. No sub-block of them is taken for the owners.
    pub fn add_all(&mut self, runs: impl IntoIterator<Item = (Run, InodeNo)>) -> Result {
        for (run, owner) in runs {
            self.take(run)?;
            let rank = self.rank(run.first.in_block());
            self.owners
                .insert(rank, Owner::new(owner.0), self.run_count());
            self.starts |= 1 << run.first.in_block();
        }
        if self.spill.is_none() && Self::spills(self.run_count()) {
            let at = self.used.trailing_ones();
            self.take(self.run(at..at + 1))?;
            self.spill = Some(at);
        }
        Ok(())
    }

    /// Whether a block with so many `runs` needs one more sub-block, for their owners.
    pub fn spills(runs: usize) -> bool {
        runs > ENTRY_OWNERS
    }

    /// Joins `more` to the run of `owner` that it follows.
    pub fn extend(&mut self, more: Run, owner: InodeNo) -> Result {
        self.run_ending_at(more.first.in_block(), owner)?;
        self.take(more)
    }

    /// Gives `run`, which is a whole run of `giver`, to `taker`.
    pub fn reassign(&mut self, run: Run, giver: InodeNo, taker: InodeNo) -> Result {
        let is_whole = self.run_ending_at(run.end_in_block(), giver)? == run;
        Structure::SubBlockTable(self.table)
            .require(is_whole, "a run in use is not its owner's")?;
        let rank = self.rank(run.first.in_block());
        self.owners.set(rank, Owner::new(taker.0));
        Ok(())
    }

    /// Frees `part`, which is a run of `owner` or the end of one.
    pub fn remove(&mut self, part: Run, owner: InodeNo) -> Result {
        let run = self.run_ending_at(part.end_in_block(), owner)?;
        let within = self.is_block_of(part) && part.count <= run.count;
        Structure::SubBlockTable(self.table).require(within, "a run in use is not its owner's")?;
        self.used &= !(bit_range(part.first.in_block(), part.count) as u32);
        if part.count == run.count {
            let rank = self.rank(run.first.in_block());
            self.starts &= !(1 << run.first.in_block());
            self.owners.remove(rank, self.run_count());
        }
        if !Self::spills(self.run_count()) {
            self.used &= !self.spill_bit();
            self.spill = None;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_runs(count: u32) -> DividedBlock {
        let mut entry = DividedBlock::empty(BlockNo(9), TableSlot::new(0, 1), BlockNo(7), false);
        for owner in 0..count {
            let at = entry.gaps().next().unwrap().start;
            entry
                .add(entry.run(at..at + 1), InodeNo((100 + owner).into()))
                .unwrap();
        }
        entry
    }

    #[test]
    fn a_block_holds_31_runs_with_their_owners() {
        let entry = with_runs(31);
        assert!(entry.runs().map(|(_, owner)| owner.0).eq(100..131));
        assert!(!entry.is_partial());
    }

    #[test]
    fn the_eleventh_owner_costs_a_sub_block_while_it_is_there() {
        let mut entry = with_runs(11);
        assert_eq!(entry.free(), 20);
        entry.remove(entry.run(3..4), InodeNo(103)).unwrap();
        assert_eq!(entry.free(), 22);
    }

    #[test]
    fn a_run_is_freed_only_by_its_owner_and_only_once() {
        let mut entry = with_runs(2);
        assert!(entry.remove(entry.run(0..1), InodeNo(101)).is_err());
        assert!(entry.remove(entry.run(0..2), InodeNo(101)).is_err());
        entry.remove(entry.run(0..1), InodeNo(100)).unwrap();
        assert!(entry.remove(entry.run(0..1), InodeNo(100)).is_err());
    }
}
