// SPDX-License-Identifier: GPL-2.0

//! The allocator's part in sub-block compaction: finding thinly used divided blocks, and places for
//! their runs.

use super::reservation::Hold;
use super::sub_block_table::Wanted;
use super::{Grains, Reservation};
use crate::format::{bit_range, bits, BlockNo, DividedBlock, Grain, Group, GroupNo, InodeNo, Run};
use crate::format::{TableHeader, TableSlot, PER_BLOCK, TABLES_PER_GROUP};
use crate::platform::Platform;
use crate::{Error, Result};

/// A divided block that is being emptied. Nothing new is put into it meanwhile.
pub struct Victim<'a, P: Platform> {
    /// Any run of the block.
    sample: Run,
    _hold: Reservation<'a, P>,
}

impl<P: Platform> Victim<'_, P> {
    /// The slot that follows the victim's in the sub-block table.
    pub fn next_slot(&self) -> u32 {
        self.sample.slot.number() + 1
    }
}

/// Gives out places for the runs that compaction moves. A gap that a run fits in comes first,
/// because it takes no new block. Other runs go one after the other, so that each block is filled
/// before the next is begun.
#[derive(Default)]
pub struct Packer {
    /// The first run of the ordinary block that is being filled, and of the mirrored block.
    open: [Option<Run>; 2],
    /// For each size of run, how many more are placed without a search for a gap.
    skips: [u8; PER_BLOCK as usize],
}

/// After a search for a gap has failed, so many runs of that size, and of each larger one, go
/// without a search. A failing search costs as much as moving the run.
const SKIPS_AFTER_FAILURE: u8 = 3;

impl Packer {
    /// Reserves a gap of `count` sub-blocks, if one is quickly found.
    fn gap<'a, P: Platform>(
        &mut self,
        grains: &Grains<'a, P>,
        count: u32,
    ) -> Result<Option<Reservation<'a, P>>> {
        let from_here = self.skips.get_mut(count as usize..).unwrap_or_default();
        if let Some(skips @ 1..) = from_here.first_mut() {
            *skips -= 1;
            return Ok(None);
        }
        let found = grains.nearby_gap(count, count)?;
        if found.is_none() {
            from_here.fill(SKIPS_AFTER_FAILURE);
        }
        Ok(found)
    }

    /// Reserves `most` sub-blocks, or as few as `least` if that ends a block. With no block to
    /// divide, it takes gaps wherever they are.
    pub fn run<'a, P: Platform>(
        &mut self,
        grains: &Grains<'a, P>,
        least: u32,
        most: u32,
    ) -> Result<Reservation<'a, P>> {
        if let Some(room) = self.gap(grains, most)? {
            return Ok(room);
        }
        let wanted = Wanted {
            least,
            most,
            low_on_space: true,
        };
        let [usual, mirrored] = &mut self.open;
        let open = if grains.mirrored { mirrored } else { usual };
        if let Some(room) = open
            .map(|open| grains.beside(open, wanted))
            .transpose()?
            .flatten()
        {
            return Ok(room);
        }
        if let Some(room) = grains.fresh_run(most)? {
            if let Grain::Run(run) = room.grain() {
                *open = Some(run);
            }
            return Ok(room);
        }
        match grains.last_run(most, most)? {
            Some(room) => Ok(room),
            None => grains.last_run(least, most)?.ok_or(Error::NoSpace),
        }
    }
}

impl<'a, P: Platform> Grains<'a, P> {
    /// The first group from `from` on that may have free sub-blocks.
    pub fn group_with_gaps(&self, from: GroupNo) -> Option<GroupNo> {
        self.allocator
            .with_gaps
            .cycle(from)
            .next()
            .filter(|&found| found >= from)
    }

    /// Holds the first block of group `no`, from table slot `from` on, that has `least_free` free
    /// sub-blocks and is not being filled by `packer`.
    pub fn victim(
        &self,
        no: GroupNo,
        from: u32,
        least_free: u32,
        packer: &Packer,
    ) -> Result<Option<Victim<'a, P>>> {
        let mut holds = self.allocator.lock(no)?;
        let group = Group::load(self.device(), no)?;
        let open = packer.open.map(|open| open.map(|run| run.first.block()));
        for index in from as usize / 64..TABLES_PER_GROUP {
            let Some(table) = group.table(index) else {
                continue;
            };
            let ahead = bit_range(from.saturating_sub(index as u32 * 64), 64);
            let header = TableHeader::load(self.device(), table)?;
            for line in bits((header.partial | header.mirrored) & ahead) {
                let entry = DividedBlock::load(self.device(), table, TableSlot::new(index, line))?;
                let busy = holds.cover(entry.block) || open.contains(&Some(entry.block));
                if entry.free() >= least_free && !busy {
                    let hold = self.grant(&mut holds, Hold::on_divided(entry.block))?;
                    return Ok(hold.map(|_hold| Victim {
                        sample: entry.run(0..1),
                        _hold,
                    }));
                }
            }
        }
        Ok(None)
    }

    /// The first run that is left in `victim`, with its owner. It stays as it is only for a caller
    /// that holds the owner's lock.
    pub fn first_run(&self, victim: &Victim<'_, P>) -> Result<Option<(Run, InodeNo)>> {
        let _holds = self.allocator.lock(victim.sample.first.block().group())?;
        Ok(self
            .entry_of(victim.sample)?
            .and_then(|(_, entry)| entry.runs().next()))
    }

    /// Whether `room` can be claimed as so many `parts`, with no sub-block needed for their owners.
    pub fn can_divide(&self, room: &Reservation<'_, P>, parts: usize) -> Result<bool> {
        let Grain::Run(run) = room.grain() else {
            return Ok(false);
        };
        let _holds = self.allocator.lock(run.first.block().group())?;
        let runs = self
            .entry_of(run)?
            .map_or(0, |(_, entry)| entry.runs().count());
        Ok(!DividedBlock::spills(runs + parts))
    }

    /// Reserves a gap in the block of `run`, if that is still divided.
    fn beside(&self, run: Run, wanted: Wanted) -> Result<Option<Reservation<'a, P>>> {
        let mut holds = self.allocator.lock(run.first.block().group())?;
        let Some((table, entry)) = self.entry_of(run)? else {
            return Ok(None);
        };
        self.gap_of(&mut holds, table, &entry, wanted)
    }

    /// The table block and the entry of the block of `run`, which may have been freed since.
    fn entry_of(&self, run: Run) -> Result<Option<(BlockNo, DividedBlock)>> {
        let group = Group::load(self.device(), run.first.block().group())?;
        let Some(table) = group.table(run.slot.table()) else {
            return Ok(None);
        };
        if TableHeader::load(self.device(), table)?.present & run.slot.bit() == 0 {
            return Ok(None);
        }
        let entry = DividedBlock::load(self.device(), table, run.slot)?;
        Ok((entry.block == run.first.block()).then_some((table, entry)))
    }
}
