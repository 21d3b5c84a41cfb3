// SPDX-License-Identifier: GPL-2.0

//! The grains that are kept, room for new ones, and the bitmap and sub-block table that follow from
//! both.
//!
//! A grain that is given up stays taken until the end of the repair, because the old structures
//! point to it until then.

use super::divided::{mask, Divided};
use super::old_space::OldSpace;
use grainfs_engine::format::{BlockNo, Blocks, DividedBlock, Grain, Group, GroupNo, Run, Stage};
use grainfs_engine::format::{
    LaneState, Superblock, TableHeader, TableSlot, PER_BLOCK, TABLES_PER_GROUP,
};
use grainfs_engine::{Error, InodeNo, Result};
use std::collections::{BTreeMap, HashMap};

struct GroupSpace {
    /// The group's descriptor, whose bitmap does not yet mark the blocks of the sub-block table.
    group: Group,
    /// For each block of the sub-block table, the mask of the lines that pointers name.
    lines: [u64; TABLES_PER_GROUP],
}

impl GroupSpace {
    /// Whether `blocks` and the table line `slot` are free, and taking them leaves the group a
    /// block for each part of its sub-block table that is in use.
    fn has_room(&self, Blocks { first, count }: Blocks, slot: Option<TableSlot>) -> bool {
        let is_used = |(index, &lines): (usize, &u64)| {
            lines != 0 || slot.is_some_and(|slot| slot.table() == index)
        };
        let tables = self
            .lines
            .iter()
            .enumerate()
            .filter(|&table| is_used(table))
            .count() as u32;
        self.group
            .bitmap
            .all(first.in_group()..first.in_group() + count, false)
            && self.group.bitmap.free() >= count + tables
            && slot.is_none_or(|slot| self.lines[slot.table()] & slot.bit() == 0)
    }

    /// An unused line, in a table block that is needed anyway if there is one.
    fn free_slot(&self) -> Option<TableSlot> {
        let tables = self
            .lines
            .iter()
            .map(|lines| !lines & TableHeader::ENTRY_LINES)
            .enumerate();
        let (index, free) = tables
            .filter(|&(_, free)| free != 0)
            .min_by_key(|(_, free)| free.count_ones())?;
        Some(TableSlot::new(index, free.trailing_zeros()))
    }
}

/// Returns a run that is not mirrored. A repair makes no mirrored runs, and a later scrub mirrors
/// those that need it.
fn plain_run(block: BlockNo, at: u32, count: u32, slot: TableSlot) -> Run {
    Run {
        first: block.sub_block(at),
        count,
        slot,
        mirrored: false,
    }
}

/// Returns the block of the sub-block table that lists `divided`, and its entry there.
fn entry_of(divided: &Divided, groups: &[Group]) -> Result<(BlockNo, DividedBlock)> {
    let table = groups[divided.block.group().0 as usize]
        .table(divided.slot.table())
        .ok_or(Error::NoSpace)?;
    Ok((table, divided.entry(table)?))
}

pub(super) struct Space {
    groups: Vec<GroupSpace>,
    /// The divided blocks, in the order in which they were claimed.
    divided: Vec<Divided>,
    /// The index in `divided` of each block there.
    indexes: HashMap<BlockNo, u32>,
    given_up: Vec<Grain>,
    /// For each size of run, the index of the first of the `divided` blocks that may have a gap of
    /// that size.
    first_gap: [usize; PER_BLOCK as usize + 1],
    /// The first group that may have a free block.
    first_group: usize,
}

/// The allocator's state after the repair.
pub(super) struct Layout {
    groups: Vec<Group>,
    headers: BTreeMap<BlockNo, TableHeader>,
    divided: Vec<Divided>,
    free_sub_blocks: u64,
}

impl Space {
    pub(super) fn new(superblock: &Superblock) -> Self {
        let group = |no| GroupSpace {
            group: Group::empty(GroupNo(no), superblock),
            lines: [0; TABLES_PER_GROUP],
        };
        Self {
            groups: (0..superblock.groups()).map(group).collect(),
            divided: Vec::new(),
            indexes: HashMap::new(),
            given_up: Vec::new(),
            first_gap: [0; PER_BLOCK as usize + 1],
            first_group: 0,
        }
    }

    /// The blocks of group `no` that nothing has claimed.
    pub(super) fn unclaimed(&self, no: GroupNo) -> impl Iterator<Item = BlockNo> + '_ {
        self.groups[no.0 as usize]
            .group
            .bitmap
            .free_ranges()
            .flatten()
            .map(move |at| no.block(at))
    }

    /// Claims `grain` for `owner`. Returns false if that conflicts with an earlier claim.
    pub(super) fn claim(&mut self, grain: Grain, owner: InodeNo) -> bool {
        let Grain::Run(run) = grain else {
            return self.claim_blocks(grain.blocks(), None);
        };
        let index = match self.indexes.get(&run.first.block()) {
            Some(&index) => index as usize,
            None => {
                if !self.claim_blocks(grain.blocks(), Some(run.slot)) {
                    return false;
                }
                let index = self.divided.len();
                self.indexes.insert(run.first.block(), index as u32);
                self.divided.push(Divided::around(run));
                index
            }
        };
        self.divided[index].add(run, owner)
    }

    fn claim_blocks(&mut self, blocks: Blocks, slot: Option<TableSlot>) -> bool {
        let index = |part: Blocks| part.first.group().0 as usize;
        let fits = blocks
            .by_group()
            .all(|part| self.groups[index(part)].has_room(part, slot))
            && blocks
                .by_group()
                .all(|part| self.groups[index(part)].group.mark(part, true).is_ok());
        if let Some(slot) = slot.filter(|_| fits) {
            self.groups[index(blocks)].lines[slot.table()] |= slot.bit();
        }
        fits
    }

    /// Frees a claimed `grain` once the repair is complete.
    pub(super) fn give_up(&mut self, grain: Grain) {
        self.given_up.push(grain);
    }

    /// Takes a grain of at least `count` sub-blocks.
    pub(super) fn take_piece(
        &mut self,
        old: &OldSpace,
        count: u32,
        owner: InodeNo,
    ) -> Result<Grain> {
        while let Some(&Divided { block, slot, .. }) =
            self.divided.get(self.first_gap[count as usize])
        {
            let spill = old.spill(block).map_or(0, mask);
            let runs = (0..=PER_BLOCK - count).map(|at| plain_run(block, at, count, slot));
            let mut grains = runs.filter(|&run| mask(run) & spill == 0).map(Grain::Run);
            match grains.find(|&grain| self.claim(grain, owner)) {
                Some(grain) => return Ok(grain),
                None => self.first_gap[count as usize] += 1,
            }
        }
        let block = self.free_block(old)?;
        let slot = self.groups[block.group().0 as usize].free_slot();
        let run = slot.map(|slot| Grain::Run(plain_run(block, 0, count, slot)));
        let mut grains = run.into_iter().chain([Grain::Blocks(Blocks::one(block))]);
        grains
            .find(|&grain| self.claim(grain, owner))
            .ok_or(Error::NoSpace)
    }

    pub(super) fn take_block(&mut self, old: &OldSpace) -> Result<BlockNo> {
        let block = self.free_block(old)?;
        self.claim_blocks(Blocks::one(block), None)
            .then_some(block)
            .ok_or(Error::NoSpace)
    }

    fn free_block(&mut self, old: &OldSpace) -> Result<BlockNo> {
        while let Some(space) = self.groups.get(self.first_group) {
            let is_free = |&block: &BlockNo| !old.is_table(block) && old.spill(block).is_none();
            let found = self.unclaimed(space.group.no).find(is_free);
            match found.filter(|&block| space.has_room(Blocks::one(block), None)) {
                Some(block) => return Ok(block),
                None => self.first_group += 1,
            }
        }
        Err(Error::NoSpace)
    }

    /// Frees the grains that were given up, and assigns blocks to the sub-block table. The table
    /// keeps its old blocks where they are free.
    pub(super) fn lay_out(mut self, old: &OldSpace) -> Result<Layout> {
        for grain in std::mem::take(&mut self.given_up) {
            self.free(grain)?;
        }
        for GroupSpace { group, lines } in &mut self.groups {
            for index in (0..TABLES_PER_GROUP).filter(|&index| lines[index] != 0) {
                let is_free = |block: &BlockNo| {
                    group
                        .bitmap
                        .all(block.in_group()..block.in_group() + 1, false)
                };
                let block = old.table(group.no, index).filter(is_free);
                group.set_table(
                    index,
                    block.unwrap_or(group.no.block(group.bitmap.next(0, false))),
                    true,
                )?;
            }
        }
        let groups: Vec<Group> = self.groups.into_iter().map(|space| space.group).collect();
        self.divided.retain(|divided| !divided.is_empty());
        let (mut headers, mut free_sub_blocks) = (BTreeMap::<BlockNo, TableHeader>::new(), 0);
        for divided in &self.divided {
            let (table, entry) = entry_of(divided, &groups)?;
            let (header, bit) = (headers.entry(table).or_default(), divided.slot.bit());
            header.present |= bit;
            let with_room = if divided.mirrored {
                &mut header.mirrored
            } else {
                &mut header.partial
            };
            *with_room |= if entry.is_partial() { bit } else { 0 };
            free_sub_blocks += u64::from(entry.free());
        }
        Ok(Layout {
            groups,
            headers,
            divided: self.divided,
            free_sub_blocks,
        })
    }

    fn free(&mut self, grain: Grain) -> Result {
        let space = &mut self.groups[grain.blocks().first.group().0 as usize];
        if let Grain::Run(run) = grain {
            if let Some(&index) = self.indexes.get(&run.first.block()) {
                let divided = &mut self.divided[index as usize];
                divided.remove(run);
                if !divided.is_empty() {
                    return Ok(());
                }
            }
            space.lines[run.slot.table()] &= !run.slot.bit();
        }
        let free = |part: Blocks| {
            self.groups[part.first.group().0 as usize]
                .group
                .mark(part, false)
        };
        grain.blocks().by_group().try_for_each(free)
    }
}

impl Layout {
    /// Returns `state` with its space counters set to the totals of the whole device.
    pub(super) fn counted_in(&self, state: LaneState, superblock: &Superblock) -> LaneState {
        LaneState {
            used_blocks: superblock.blocks()
                - superblock.descriptor_blocks()
                - self
                    .groups
                    .iter()
                    .map(|group| group.bitmap.free())
                    .sum::<u32>(),
            free_sub_blocks: self.free_sub_blocks,
            divided_blocks: self.divided.len() as u32,
            ..state
        }
    }

    pub(super) fn save(&self, stage: &mut impl Stage, progress: impl Fn(usize, usize)) -> Result {
        for (done, divided) in self.divided.iter().enumerate() {
            progress(done, self.divided.len());
            entry_of(divided, &self.groups)?.1.save(stage)?;
        }
        self.headers
            .iter()
            .try_for_each(|(&table, header)| header.save(stage, table))?;
        self.groups.iter().try_for_each(|group| group.save(stage))
    }
}
