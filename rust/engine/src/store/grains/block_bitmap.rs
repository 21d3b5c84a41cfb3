// SPDX-License-Identifier: GPL-2.0

//! Searching the block bitmap for blocks and large blocks.

use super::reservation::{Hold, Holds, Placement};
use super::{Grains, Reservation};
use crate::format::{
    BlockBitmap, BlockNo, Blocks, Grain, Group, GroupNo, View, BLOCK, GROUP_BLOCKS,
};
use crate::platform::{Medium, Platform};
use crate::{Error, Result};
use core::ops::Range;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// The groups that one search for an empty group looks at.
const EMPTY_GROUP_TRIES: usize = 16;

/// The loose groups that one search for a block looks at.
const LOOSE_TRIES: usize = 4;

/// The commits that one search for a block makes. Others can take the blocks that a commit has let
/// go of, and free them again.
const MOST_COMMITS: usize = 16;

/// The first free range of `count` blocks, or else the longest.
fn first_fit(taken: &BlockBitmap, count: u32) -> Option<Range<u32>> {
    let mut longest: Option<Range<u32>> = None;
    for free in taken.free_ranges() {
        if free.len() >= count as usize {
            return Some(free);
        }
        longest = longest
            .filter(|longest| longest.len() >= free.len())
            .or(Some(free));
    }
    longest
}

impl<'a, P: Platform> Grains<'a, P> {
    /// Reserves from one to `count` consecutive blocks for file contents, at `goal` if that is
    /// free.
    pub fn blocks(&self, goal: Option<BlockNo>, count: u32) -> Result<Reservation<'a, P>> {
        let groups = self.device().volume().superblock.groups();
        if let Some(goal) = goal.filter(|goal| goal.group().0 < groups) {
            let from = goal.in_group();
            let at_goal = |taken: &BlockBitmap| {
                Some(from..taken.next_before(from, from + count.min(GROUP_BLOCKS), true))
            };
            if let Some(found) = self.blocks_in(goal.group(), count, at_goal)? {
                return Ok(found);
            }
        }
        self.blocks_from(&self.cursors()?.large, count)
    }

    /// Reserves up to `count` blocks at the start of an empty group, if one is quickly found. The
    /// search starts at `goal`.
    pub fn aligned_blocks(
        &self,
        goal: Option<BlockNo>,
        count: u32,
    ) -> Result<Option<Reservation<'a, P>>> {
        // The CPU's cursor stays behind, where smaller files can fill what this one skips.
        let behind = self.cursors()?.large.load(Relaxed);
        let cursor = AtomicU32::new(goal.map_or(behind, |goal| goal.group().0));
        Self::search(&self.allocator.empty, &cursor, EMPTY_GROUP_TRIES, |group| {
            self.blocks_in(group, count, |taken| {
                taken.is_empty().then_some(0..GROUP_BLOCKS)
            })
        })
    }

    /// The first of `count` free blocks that are aligned to their number, if such are quickly
    /// found. Nothing is reserved. They lie beyond the CPU's cursor, so other contents come to them
    /// late.
    #[inline(never)]
    pub(crate) fn find_aligned_room(&self, count: u32) -> Result<Option<BlockNo>> {
        let cursor = AtomicU32::new(self.cursors()?.large.load(Relaxed) + 1);
        let groups = &self.allocator.with_blocks;
        Self::search(groups, &cursor, EMPTY_GROUP_TRIES, |group| {
            let (_, taken) = self.load_group(&*self.allocator.lock(group)?, group)?;
            let is_free = |&at: &u32| taken.next_before(at, at + count, true) == at + count;
            let first = (0..GROUP_BLOCKS).step_by(count as usize).find(is_free);
            Ok(first.map(|at| group.block(at)))
        })
    }

    /// Reserves one block among the small grains.
    pub fn small_block(&self) -> Result<Reservation<'a, P>> {
        self.blocks_from(&self.cursors()?.small, 1)
    }

    fn blocks_from(&self, cursor: &AtomicU32, count: u32) -> Result<Reservation<'a, P>> {
        let found = self.search_free_blocks(cursor, |group| {
            self.blocks_in(group, count, |taken| first_fit(taken, count))
        })?;
        found.ok_or(Error::NoSpace)
    }

    /// Tries every group that has a free block, for as long as this purpose may take one. When the
    /// cursor's group is full, a few loose groups come first, so that empty groups are kept for
    /// large blocks. If all free blocks are held back, it commits the changes that have freed them.
    pub(super) fn search_free_blocks<T>(
        &self,
        cursor: &AtomicU32,
        mut try_group: impl FnMut(GroupNo) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let mut commits = 0..MOST_COMMITS;
        loop {
            let found = self.search_groups(cursor, &mut try_group)?;
            let may_find_more = self.device().may_hold_back() && self.available() > 0;
            if found.is_some() || !may_find_more || commits.next().is_none() {
                return Ok(found);
            }
            // Another thread's commit can have let go of blocks since the search passed them.
            if !self.store.journal().redo_log().release_held_back()? {
                commits = 0..0;
            }
        }
    }

    #[inline(always)]
    fn search_groups<T>(
        &self,
        cursor: &AtomicU32,
        mut try_group: impl FnMut(GroupNo) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let mut attempt = |group| match self.available() {
            0 => Ok(Some(None)),
            _ => Ok(try_group(group)?.map(Some)),
        };
        let (at, allocator) = (GroupNo(cursor.load(Relaxed)), self.allocator);
        let here = allocator.with_blocks.contains(at).then_some(at);
        for group in here
            .into_iter()
            .chain(allocator.loose.cycle(at).take(LOOSE_TRIES))
        {
            if let Some(found) = attempt(group)? {
                cursor.store(group.0, Relaxed);
                return Ok(found);
            }
            allocator.loose.remove(group);
        }
        Ok(Self::search(&allocator.with_blocks, cursor, usize::MAX, attempt)?.flatten())
    }

    /// Reserves up to `count` blocks from the start of the range of group `no` that `choose` picks.
    fn blocks_in(
        &self,
        no: GroupNo,
        count: u32,
        choose: impl FnOnce(&BlockBitmap) -> Option<Range<u32>>,
    ) -> Result<Option<Reservation<'a, P>>> {
        let mut holds = self.allocator.lock(no)?;
        let (_, taken) = self.load_group(&holds, no)?;
        let Some(free) = choose(&taken) else {
            return Ok(None);
        };
        loop {
            let count = count.min(free.len() as u32).min(self.available());
            if count == 0 {
                return Ok(None);
            }
            let grain = Grain::Blocks(Blocks {
                first: no.block(free.start),
                count,
            });
            let hold = Hold {
                grain,
                table: None,
                placement: Placement::Shared,
                charge: count,
            };
            // The grant fails only if another thread took blocks since they were counted.
            if let Some(reservation) = self.grant(&mut holds, hold)? {
                return Ok(Some(reservation));
            }
        }
    }

    /// Reads group `no` and which of its blocks are used, held, held back or bad, and corrects the
    /// hints about it.
    #[inline(always)]
    pub(super) fn load_group(&self, holds: &Holds<P>, no: GroupNo) -> Result<(Group, BlockBitmap)> {
        let group = Group::load(self.device(), no)?;
        if group.bitmap.is_full() {
            self.allocator.with_blocks.remove(no);
        }
        if !group.bitmap.is_empty() {
            self.allocator.empty.remove(no);
        }
        let mut taken = holds.taken(&group);
        self.device().mark_held_back(no, &mut taken);
        let blocks = GROUP_BLOCKS.min(self.device().volume().superblock.blocks() - no.block(0).0);
        if !self.is_sound(Blocks {
            first: no.block(0),
            count: blocks,
        }) {
            self.add_bad_blocks(no, blocks, &mut taken);
        }
        Ok((group, taken))
    }

    #[inline(always)]
    pub(super) fn is_sound(&self, blocks: Blocks) -> bool {
        self.device().medium().is_sound(
            blocks.first.address(),
            blocks.count as usize * BLOCK as usize,
        )
    }

    #[cold]
    #[inline(never)]
    fn add_bad_blocks(&self, no: GroupNo, blocks: u32, taken: &mut BlockBitmap) {
        let bad = (0..blocks).filter(|&at| !self.is_sound(Blocks::one(no.block(at))));
        bad.for_each(|at| taken.set(at..at + 1, true));
    }
}
