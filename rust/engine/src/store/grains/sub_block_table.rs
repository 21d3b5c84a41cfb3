// SPDX-License-Identifier: GPL-2.0

//! Searching the sub-block table for runs, and dividing blocks when it has none.
//!
//! An ordinary search is next-fit and looks at a bounded number of entries. Only when no block is
//! left to divide does it go through the whole table, and take the room of growing tails too.
//!
//! Mirrored runs and others never share a block. A mirrored one needs two free blocks in a row.

use super::reservation::{Hold, Holds, Placement};
use super::{Grains, Reservation};
use crate::format::{bit_range, bits, BlockNo, DividedBlock, Grain, Group, GroupNo, Run};
use crate::format::{TableHeader, TableSlot, View, GROUP_BLOCKS, PER_BLOCK, TABLES_PER_GROUP};
use crate::platform::Platform;
use crate::{Error, Result, Structure};
use core::sync::atomic::Ordering::Relaxed;

/// The entries of one group that an ordinary search looks at.
const ENTRY_TRIES: usize = 8;
/// The groups that an ordinary search looks at, besides the one for small grains.
const GROUP_TRIES: usize = 2;
/// A tail gets a block to grow in only while more than one block in this many is free.
const GROWING_HEADROOM: u32 = 16;

/// What a search is for.
#[derive(Clone, Copy)]
pub(super) struct Wanted {
    pub(super) least: u32,
    pub(super) most: u32,
    /// Whether the device is short of blocks.
    pub(super) low_on_space: bool,
}

impl Wanted {
    /// The tightest gap of `entry` with `most` sub-blocks, or else the widest with `least`. The
    /// sub-blocks of the mask `avoided` count as used.
    fn run_in(self, entry: &DividedBlock, avoided: u32) -> Option<Run> {
        let usable = entry
            .gaps_outside(avoided)
            .filter(|gap| gap.len() >= self.least as usize);
        let most = self.most as usize;
        let gap = usable.min_by_key(|gap| (gap.len() < most, gap.len().abs_diff(most)))?;
        Some(entry.run(gap.start..gap.end.min(gap.start + self.most)))
    }
}

impl<'a, P: Platform> Grains<'a, P> {
    /// Reserves a run of `most` sub-blocks, or of as few as `least` if that fills a gap.
    pub fn run(&self, least: u32, most: u32) -> Result<Reservation<'a, P>> {
        let found = match self.ready_run(least, most)? {
            Some(found) => Some(found),
            None => self.last_run(least, most)?,
        };
        found.ok_or(Error::NoSpace)
    }

    /// Like [`Self::run`], but gives up rather than search the whole table.
    pub fn ready_run(&self, least: u32, most: u32) -> Result<Option<Reservation<'a, P>>> {
        if most >= PER_BLOCK {
            return Ok(None);
        }
        match self.nearby_gap(least, most)? {
            Some(found) => Ok(Some(found)),
            None => self.fresh_run(most),
        }
    }

    /// Like [`Self::ready_run`], but divides no block.
    #[inline(always)]
    pub(super) fn nearby_gap(&self, least: u32, most: u32) -> Result<Option<Reservation<'a, P>>> {
        let cursors = self.cursors()?;
        let wanted = Wanted {
            least,
            most,
            low_on_space: false,
        };
        let home =
            GroupNo(cursors.small.load(Relaxed) % self.device().volume().superblock.groups());
        if let Some(found) = self.gap_in(home, wanted)? {
            return Ok(Some(found));
        }
        let elsewhere = |group| {
            if group == home {
                Ok(None)
            } else {
                self.gap_in(group, wanted)
            }
        };
        let with_gaps = &self.allocator.with_gaps;
        Self::search(with_gaps, &cursors.roaming, GROUP_TRIES, elsewhere)
    }

    /// Divides a block among the small grains, and reserves its first `count` sub-blocks. The next
    /// search for a gap starts at that block, because a bounded one could miss it among blocks whose
    /// gaps are too narrow.
    pub fn fresh_run(&self, count: u32) -> Result<Option<Reservation<'a, P>>> {
        let cursors = self.cursors()?;
        let room = self.search_free_blocks(&cursors.small, |group| {
            self.divide(group, None, count, Placement::Shared)
        })?;
        if let Some(Grain::Run(run)) = room.as_ref().map(Reservation::grain) {
            cursors.line.store(run.slot.number(), Relaxed);
        }
        Ok(room)
    }

    /// Like [`Self::run`], but searches the whole table and divides no block.
    pub fn last_run(&self, least: u32, most: u32) -> Result<Option<Reservation<'a, P>>> {
        if least >= PER_BLOCK {
            return Ok(None);
        }
        let wanted = Wanted {
            least,
            most,
            low_on_space: true,
        };
        let cursor = &self.cursors()?.roaming;
        Self::search(&self.allocator.with_gaps, cursor, usize::MAX, |group| {
            self.gap_in(group, wanted)
        })
    }

    /// Reserves the first `count` sub-blocks of an empty block, `goal` if that is free, for a tail
    /// that is expected to fill it. Gives `None` if blocks are scarce.
    pub fn growing_run(
        &self,
        goal: Option<BlockNo>,
        count: u32,
    ) -> Result<Option<Reservation<'a, P>>> {
        let superblock = &self.device().volume().superblock;
        if !self.has_headroom() {
            return Ok(None);
        }
        if let Some(goal) = goal.filter(|goal| goal.0 < superblock.blocks()) {
            if let Some(found) = self.divide(goal.group(), Some(goal), count, Placement::Growing)? {
                return Ok(Some(found));
            }
        }
        // Most files never outgrow their first block. Such blocks come and go so often that groups
        // full of them would wear their descriptors.
        let cursors = self.cursors()?;
        let cursor = goal.map_or(&cursors.small, |_| &cursors.large);
        self.search_free_blocks(cursor, |group| {
            self.divide(group, None, count, Placement::Growing)
        })
    }

    /// Whether there are so many free blocks that a growing tail may have one to itself.
    pub fn has_headroom(&self) -> bool {
        self.available() > self.device().volume().superblock.blocks() / GROWING_HEADROOM
    }

    /// Reserves the first `count` sub-blocks of the caller's own `block`, as a growing run. The
    /// transaction that claims the run must free the block.
    pub fn start_of(&self, block: BlockNo, count: u32) -> Result<Option<Reservation<'a, P>>> {
        self.divide(block.group(), Some(block), count, Placement::Replacement)
    }

    /// Reserves the `count` sub-blocks after `run`, if they are free.
    pub fn extension(&self, run: Run, count: u32) -> Result<Option<Reservation<'a, P>>> {
        self.grow_in_place(run, count, |table| Hold {
            grain: Grain::Run(run.at(run.count, count)),
            table: Some(table),
            placement: Placement::Extension,
            charge: 0,
        })
    }

    /// Reserves the block of `run` as a whole, if `run` starts it and is alone in it. The
    /// transaction that claims the block must free the run.
    pub fn whole_block_of(&self, run: Run) -> Result<Option<Reservation<'a, P>>> {
        self.grow_in_place(run, PER_BLOCK - run.count, |_| {
            Hold::on_divided(run.first.block())
        })
    }

    /// Whether the rest of the block of `run` is being left for it to grow into.
    pub fn is_growing(&self, run: Run) -> Result<bool> {
        let _holds = self.allocator.lock(run.first.block().group())?;
        Ok(TableHeader::load(self.device(), self.table_of(run)?)?.growing & run.slot.bit() != 0)
    }

    fn table_of(&self, run: Run) -> Result<BlockNo> {
        let no = run.first.block().group();
        let table = Group::load(self.device(), no)?.table(run.slot.table());
        table.ok_or(Structure::BlockBitmap(no).invalid("a run in use has no sub-block table"))
    }

    fn grow_in_place(
        &self,
        run: Run,
        count: u32,
        hold: impl FnOnce(BlockNo) -> Hold,
    ) -> Result<Option<Reservation<'a, P>>> {
        let (block, after) = (
            run.first.block(),
            run.end_in_block()..run.end_in_block() + count,
        );
        if after.end > PER_BLOCK {
            return Ok(None);
        }
        let mut holds = self.allocator.lock(block.group())?;
        let table = self.table_of(run)?;
        let entry = DividedBlock::load(self.device(), table, run.slot)?;
        Structure::SubBlockTable(table)
            .require(entry.block == block, "a run in use has no entry")?;
        let held_back =
            u64::from(self.device().held_back_in(block)) & bit_range(after.start, count);
        if held_back != 0 && self.has_headroom() {
            return Ok(None);
        }
        if holds.cover(block) || !entry.is_free(after) || !self.is_sound(entry.blocks()) {
            return Ok(None);
        }
        self.grant(&mut holds, hold(table))
    }

    /// Looks for a gap in the divided blocks of group `no`.
    #[inline(never)]
    fn gap_in(&self, no: GroupNo, wanted: Wanted) -> Result<Option<Reservation<'a, P>>> {
        if self.allocator.widest_gaps.get(no) < wanted.least {
            return Ok(None);
        }
        let mut holds = self.allocator.lock(no)?;
        let group = Group::load(self.device(), no)?;
        let cursor = &self.cursors()?.line;
        let start = cursor.load(Relaxed);
        let (first_table, first_line) = (start as usize / 64, start % 64);
        let mut tries = if wanted.low_on_space {
            usize::MAX
        } else {
            ENTRY_TRIES
        };
        let mut widest = 0;
        for index in
            (first_table..first_table + TABLES_PER_GROUP).map(|index| index % TABLES_PER_GROUP)
        {
            let Some(table) = group.table(index) else {
                continue;
            };
            let header = TableHeader::load(self.device(), table)?;

            let lines = header.with_room(self.mirrored)
                & !if wanted.low_on_space {
                    0
                } else {
                    header.growing
                };
            if lines != header.partial | header.mirrored {
                widest = PER_BLOCK;
            }
            for line in bits(lines.rotate_right(first_line)).map(|line| (line + first_line) % 64) {
                cursor.store(index as u32 * 64 + line, Relaxed);
                if tries == 0 {
                    return Ok(None);
                }
                tries -= 1;
                // It is filled in place, because a move would cost as much as reading it.
                let mut entry =
                    DividedBlock::empty(table, TableSlot::new(index, line), table, false);
                entry.reload(self.device())?;
                if let Some(found) = self.gap_of(&mut holds, table, &entry, wanted)? {
                    return Ok(Some(found));
                }
                widest = entry.widest_gap().max(widest);
            }
        }
        // This search has skipped the unmirrored blocks, so it cannot improve the hint.
        if self.mirrored && widest == PER_BLOCK {
            return Ok(None);
        }
        self.allocator.widest_gaps.set(no, widest);
        if widest == 0 {
            self.allocator.with_gaps.remove(no);
        }
        Ok(None)
    }

    /// Reserves a gap of `entry`, which is in `table`, unless its block is held or has a bad
    /// sector.
    pub(super) fn gap_of(
        &self,
        holds: &mut Holds<P>,
        table: BlockNo,
        entry: &DividedBlock,
        wanted: Wanted,
    ) -> Result<Option<Reservation<'a, P>>> {
        // A write to sub-blocks that are held back costs a commit, which is better than no space.
        let avoided = match wanted.low_on_space {
            true => 0,
            false => self.device().held_back_in(entry.block),
        };
        let Some(run) = wanted
            .run_in(entry, avoided)
            .filter(|run| run.mirrored == self.mirrored && !holds.cover(entry.block))
            .filter(|_| self.is_sound(entry.blocks()))
        else {
            return Ok(None);
        };
        let (grain, placement) = (Grain::Run(run), Placement::Shared);
        self.grant(
            holds,
            Hold {
                grain,
                table: Some(table),
                placement,
                charge: 0,
            },
        )
    }

    /// Reserves the first `count` sub-blocks of a block of group `no`, which must be `at` if that
    /// is given. The block must be free, except for a replacement.
    fn divide(
        &self,
        no: GroupNo,
        at: Option<BlockNo>,
        count: u32,
        placement: Placement,
    ) -> Result<Option<Reservation<'a, P>>> {
        let mut holds = self.allocator.lock(no)?;
        let (group, mut taken) = self.load_group(&holds, no)?;
        let (mirrored, blocks) = (self.mirrored, 1 + u32::from(self.mirrored));
        let first_free = || match mirrored {
            true => taken
                .free_ranges()
                .find(|free| free.len() > 1)
                .map_or(GROUP_BLOCKS, |it| it.start),
            false => taken.next(0, false),
        };
        let position = at.map_or_else(first_free, BlockNo::in_group);
        let is_own = placement == Placement::Replacement;
        if !is_own && !taken.all(position..position + blocks, false) {
            return Ok(None);
        }
        taken.set(position..position + blocks, true);
        let Some((slot, table)) = self.vacant_slot(&holds, &group)? else {
            return Ok(None);
        };
        // A new table block comes from the group's end, clear of contents that grow from its start.
        let last_free = || {
            taken
                .free_ranges()
                .last()
                .map(|free| no.block(free.end - 1))
        };
        let Some(table) = table.or_else(last_free) else {
            return Ok(None);
        };

        let grain = Grain::Run(Run {
            first: no.block(position).sub_block(0),
            count,
            slot,
            mirrored,
        });
        let charge =
            if is_own { 0 } else { blocks } + u32::from(group.table(slot.table()).is_none());
        self.grant(
            &mut holds,
            Hold {
                grain,
                table: Some(table),
                placement,
                charge,
            },
        )
    }

    /// A slot that is neither used nor held, with its table block unless that must be added.
    fn vacant_slot(
        &self,
        holds: &Holds<P>,
        group: &Group,
    ) -> Result<Option<(TableSlot, Option<BlockNo>)>> {
        let mut in_new_table = None;
        for index in 0..TABLES_PER_GROUP {
            let mut table = group.table(index);
            let mut taken = table.map_or(Ok(0), |table| {
                TableHeader::load(self.device(), table).map(|h| h.present)
            })?;
            for hold in holds.in_group(group.no) {
                match hold.grain {
                    Grain::Run(run) if run.slot.table() == index => {
                        taken |= run.slot.bit();
                        table = hold.table;
                    }
                    _ => {}
                }
            }
            let slot = bits(TableHeader::ENTRY_LINES & !taken)
                .next()
                .map(|line| TableSlot::new(index, line));
            match (slot, table) {
                (Some(slot), Some(_)) => return Ok(Some((slot, table))),
                (Some(slot), None) => in_new_table = in_new_table.or(Some((slot, None))),
                (None, _) => {}
            }
        }
        Ok(in_new_table)
    }
}
