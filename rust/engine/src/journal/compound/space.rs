// SPDX-License-Identifier: GPL-2.0

//! How a compound transaction's use of space differs from the durable state.
//!
//! A sub-block is *fresh* if the compound transaction has taken it, and the durable state has no
//! use for it. It is *held back* if the compound transaction has given it up, and the durable state
//! still needs its bytes.

use crate::format::{bit_range, BlockBitmap, BlockNo, GroupNo, BLOCK, GROUP_BLOCKS, SUB_BLOCK};
use crate::platform::{Platform, Vector};
use crate::{Error, Result};
use core::ops::Range;

/// A range of the medium whose use a transaction changes.
#[derive(Clone, Debug)]
pub enum SpaceChange {
    /// The range was free, and is now in use.
    Taken(Range<u64>),
    /// The bytes of the range are no longer needed, so that they may be written over.
    GivenUp(Range<u64>),
    /// Nothing will read what earlier transactions have patched into the range, so that need not
    /// be committed.
    Dead(Range<u64>),
}

/// A bit for each sub-block of one block.
#[derive(Clone, Copy, Default)]
struct Masks {
    fresh: u32,
    held_back: u32,
}

struct GroupMasks<P: Platform> {
    no: GroupNo,
    /// The blocks with a sub-block that is held back.
    held_back: BlockBitmap,
    /// The blocks whose masks may not be empty.
    touched: BlockBitmap,
    masks: P::Vector<Masks>,
}

/// Each block that `range` touches, with the mask of the sub-blocks that it touches there.
fn by_block(range: &Range<u64>) -> impl Iterator<Item = (BlockNo, u32)> + '_ {
    (range.start / BLOCK..range.end.div_ceil(BLOCK)).map(|block| {
        let first = range.start.saturating_sub(block * BLOCK) / SUB_BLOCK;
        let end = (range.end - block * BLOCK).min(BLOCK).div_ceil(SUB_BLOCK);
        let mask = bit_range(first as u32, end.saturating_sub(first) as u32);
        (BlockNo(block as u32), mask as u32)
    })
}

pub(super) struct SpaceChanges<P: Platform> {
    /// The groups with changes, and after them spare ones.
    groups: P::Vector<GroupMasks<P>>,
    used: usize,
}

impl<P: Platform> SpaceChanges<P> {
    pub(super) fn new() -> Result<Self> {
        let groups = Vector::with_capacity(0)?;
        Ok(Self { groups, used: 0 })
    }

    /// The number of groups with changes.
    pub(super) fn groups(&self) -> usize {
        self.used
    }

    /// Drops every change, and keeps the memory.
    pub(super) fn clear(&mut self) {
        for group in self.groups.iter_mut().take(core::mem::take(&mut self.used)) {
            let mut position = group.touched.next(0, true);
            while let Some(masks) = group.masks.get_mut(position as usize) {
                *masks = Masks::default();
                position = group.touched.next(position + 1, true);
            }
            (group.held_back, group.touched) = Default::default();
        }
    }

    fn index_of(&self, no: GroupNo) -> Option<usize> {
        let used = self.groups.get(..self.used)?;
        used.iter().rposition(|group| group.no == no)
    }

    fn group(&self, no: GroupNo) -> Option<&GroupMasks<P>> {
        self.groups.get(self.index_of(no)?)
    }

    fn add_group(&mut self, no: GroupNo) -> Result<usize> {
        match self.groups.get_mut(self.used) {
            Some(spare) => spare.no = no,
            None => self.groups.push(GroupMasks {
                no,
                held_back: BlockBitmap::default(),
                touched: BlockBitmap::default(),
                masks: Vector::from_fn(GROUP_BLOCKS as usize, |_| Ok(Masks::default()))?,
            })?,
        }
        self.used += 1;
        Ok(self.used - 1)
    }

    /// Records `change`. If memory runs out halfway, what has been recorded does no harm.
    pub(super) fn add(&mut self, change: &SpaceChange) -> Result {
        let (SpaceChange::Taken(range) | SpaceChange::GivenUp(range)) = change else {
            return Ok(());
        };
        for (block, mask) in by_block(range) {
            let index = self.index_of(block.group());
            let index = index.map_or_else(|| self.add_group(block.group()), Ok)?;
            let group = self.groups.get_mut(index).ok_or(Error::NoMemory)?;
            let position = block.in_group();
            let masks = group.masks.get_mut(position as usize);
            let masks = masks.ok_or(Error::NoMemory)?;
            match change {
                SpaceChange::Taken(_) => masks.fresh |= mask & !masks.held_back,
                _ => masks.held_back |= mask & !masks.fresh,
            }
            if masks.held_back != 0 {
                group.held_back.set(position..position + 1, true);
            }
            group.touched.set(position..position + 1, true);
        }
        Ok(())
    }

    fn masks(&self, block: BlockNo) -> Masks {
        let group = self.group(block.group());
        let masks = group.and_then(|group| group.masks.get(block.in_group() as usize));
        masks.copied().unwrap_or_default()
    }

    /// Whether the sub-block at `address` is fresh.
    pub(super) fn is_fresh(&self, address: u64) -> bool {
        by_block(&(address..address + 1)).all(|(block, mask)| self.masks(block).fresh & mask != 0)
    }

    /// Whether a sub-block of `range` is held back.
    pub(super) fn holds_back(&self, range: &Range<u64>) -> bool {
        self.used > 0 && by_block(range).any(|(block, mask)| self.held_back_in(block) & mask != 0)
    }

    /// Whether any sub-block is held back.
    pub(super) fn holds_back_any(&self) -> bool {
        let mut groups = self.groups.iter().take(self.used);
        groups.any(|group| !group.held_back.is_empty())
    }

    /// The sub-blocks of `block` that are held back.
    pub(super) fn held_back_in(&self, block: BlockNo) -> u32 {
        self.masks(block).held_back
    }

    /// Sets the bits in `taken` of the blocks of group `no` with a sub-block that is held back.
    pub(super) fn mark_held_back(&self, no: GroupNo, taken: &mut BlockBitmap) {
        self.group(no).inspect(|group| taken.add(&group.held_back));
    }
}
