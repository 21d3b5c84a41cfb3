// SPDX-License-Identifier: GPL-2.0

//! The allocator of sub-blocks, blocks and large blocks.
//!
//! All its lasting state is on the medium. Memory holds only the reservations, the next-fit
//! cursors, and hints that start out knowing nothing. A group's lock covers its descriptor, its
//! part of the sub-block table and its reservations, and a search holds one such lock at a time.

mod block_bitmap;
mod commit;
mod evacuation;
mod hints;
mod reservation;
mod space_map;
mod sub_block_table;

pub(super) use commit::{commit, Intent, Intents};
pub use evacuation::{Packer, Victim};
pub(super) use reservation::Hold;
pub use reservation::Reservation;

use super::Store;
use crate::format::{GroupNo, Superblock, View};
use crate::journal::Device;
use crate::platform::{Guard, LockClass, Mutex, Platform, Vector, GROUP_LOCKS};
use crate::{Error, Result};
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use hints::{GroupSet, WidestGaps};
use reservation::Holds;

/// The low watermark is one block in this many, within [`LOW_WATERMARKS`].
const BLOCKS_PER_LOW_WATERMARK: u32 = 256;
/// The least and the greatest low watermark, in blocks.
const LOW_WATERMARKS: (u32, u32) = (8, 4096);

/// How much of the reserve an allocation may use. Contents and names also leave the blocks that are
/// reserved for root, unless the caller may use those.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// None of the reserve: file contents and inodes.
    Contents,
    /// None of the reserve: a tail that is packed, and so gives up a block. It alone among contents
    /// may take free sub-blocks while blocks of the reserve are on loan.
    Packing,
    /// None of the reserve, but the staging blocks: contents that give up as much room on the data
    /// device. The mover can then make those blocks free again, even if both devices were full.
    Recall,
    /// Half of the reserve, and no staging block: nodes of directories and extended attributes, and
    /// the inline bytes that a file is truncated past.
    Names,
    /// Half of the reserve: other nodes, so that contents which found room can also be recorded.
    Index,
    /// Three quarters of the reserve: a block for a mapped tail, lent until the tail is packed.
    Loan,
    /// All of the reserve: changes that give back more than they take.
    Freeing,
}

/// Where one CPU's searches go on. Small grains and large ones start in different groups, so that
/// divided blocks do not break up large blocks.
#[repr(align(64))]
struct Cursors {
    /// The group for file contents.
    large: AtomicU32,
    /// The group for divided blocks and inode blocks.
    small: AtomicU32,
    /// The next group to look in for free sub-blocks, when the one for small grains has none.
    roaming: AtomicU32,
    /// The table block and the line of the last entry that was looked at.
    line: AtomicU32,
}

/// A count that every CPU changes, in a cache line that holds nothing else.
#[repr(C)]
struct Alone {
    _before: [u32; 15],
    count: AtomicU32,
    _after: [u32; 15],
}

pub(super) struct Allocator<P: Platform> {
    holds: P::Vector<P::Mutex<Holds<P>>>,
    cursors: P::Vector<Cursors>,
    /// Blocks that are neither used nor held.
    free_blocks: Alone,
    /// Groups that may have a free block.
    with_blocks: GroupSet<P>,
    /// Groups in use that have had many blocks freed. They are filled before an empty one is begun.
    loose: GroupSet<P>,
    /// Groups that may have no used block.
    empty: GroupSet<P>,
    /// Groups that may have room in a divided block.
    with_gaps: GroupSet<P>,
    widest_gaps: WidestGaps<P>,
    /// Whether a block that was taken with [`Priority::Loan`] has yet to be given back.
    lending: AtomicBool,
    /// The free blocks that there were before the loans, until there are as many again, and
    /// otherwise 0. A repayment can leave what it owes in loose sub-blocks, which reclamation then
    /// gathers.
    free_before_loans: AtomicU32,
    /// See [`super::Store::low_watermark`].
    pub(super) low_watermark: u32,
    /// The low watermark, with the blocks of the reserve and those for root.
    low_free_blocks: u32,
    /// See [`super::Store::is_low_on_blocks`]. Every change looks at it, and it seldom changes,
    /// unlike the count of free blocks.
    pub(super) is_low: AtomicBool,
    /// See [`super::Store::kept_for_data`].
    pub(super) kept_for_data: AtomicU32,
    /// See [`super::Store::gains`].
    pub(super) gains: AtomicU32,
}

impl<P: Platform> Allocator<P> {
    pub(super) fn new(superblock: &Superblock, free_blocks: u32) -> Result<Self> {
        let (groups, shards) = (superblock.groups(), superblock.lanes());
        let cursors = |shard: usize| {
            // Where there is room, each CPU's cursors start in groups under locks of their own.
            let stride = match groups / shards {
                wide @ 32.. => wide - wide % GROUP_LOCKS as u32 - (GROUP_LOCKS as u32 - 2),
                narrow => narrow,
            };
            let start = stride * shard as u32;
            let [large, small, roaming, line] =
                [(start + 1) % groups, start, start, 0].map(AtomicU32::new);
            Ok(Cursors {
                large,
                small,
                roaming,
                line,
            })
        };
        let low_watermark = (superblock.blocks() / BLOCKS_PER_LOW_WATERMARK)
            .clamp(LOW_WATERMARKS.0, LOW_WATERMARKS.1);
        let kept = superblock
            .reserve_blocks()
            .saturating_add(superblock.root_reserve_blocks());
        let low_free_blocks = low_watermark.saturating_add(kept);
        let staging = superblock.staging_blocks();
        Ok(Self {
            low_watermark,
            low_free_blocks,
            is_low: AtomicBool::new(free_blocks.saturating_sub(staging) < low_free_blocks),
            holds: Vector::from_fn(GROUP_LOCKS, |lock| {
                Mutex::new(Holds::new()?, LockClass::Groups(lock))
            })?,
            cursors: Vector::from_fn(shards as usize, cursors)?,
            free_blocks: Alone {
                _before: [0; 15],
                count: AtomicU32::new(free_blocks),
                _after: [0; 15],
            },
            loose: GroupSet::empty(groups)?,
            with_blocks: GroupSet::full(groups)?,
            empty: GroupSet::full(groups)?,
            with_gaps: GroupSet::full(groups)?,
            widest_gaps: WidestGaps::unknown(groups)?,
            lending: AtomicBool::new(false),
            free_before_loans: AtomicU32::new(0),
            kept_for_data: AtomicU32::new(0),
            gains: AtomicU32::new(0),
        })
    }

    /// Takes over what the `former` allocator of the same store knows of loans.
    pub(super) fn take_over_loans(&self, former: &Self) {
        self.lending.store(former.is_lending(), Relaxed);
        let before = former.free_before_loans.load(Relaxed);
        self.free_before_loans.store(before, Relaxed);
    }

    pub(super) fn set_lending(&self, lending: bool, reserve: u32) {
        if lending {
            self.free_before_loans
                .fetch_max(self.free_blocks().min(reserve), Relaxed);
        }
        self.lending.store(lending, Relaxed);
    }

    #[inline(always)]
    pub(super) fn is_lending(&self) -> bool {
        self.lending.load(Relaxed)
    }

    /// Whether loans have left fewer free blocks than there were before them.
    #[inline(always)]
    pub(super) fn is_owed_blocks(&self) -> bool {
        let before = self.free_before_loans.load(Relaxed);
        if before == 0 || self.free_blocks() < before {
            return before != 0;
        }
        if !self.is_lending() {
            self.free_before_loans.store(0, Relaxed);
        }
        false
    }

    pub(super) fn free_blocks(&self) -> u32 {
        self.free_blocks.count.load(Relaxed)
    }

    /// Takes `blocks` from the count of free ones, if that leaves `floor`. Returns whether it has.
    #[inline(always)]
    fn charge(&self, blocks: u32, floor: u32) -> bool {
        let take = |free: u32| free.checked_sub(blocks).filter(|&left| left >= floor);
        let Ok(before) = self.free_blocks.count.fetch_update(Relaxed, Relaxed, take) else {
            return false;
        };
        let left = (before - blocks).saturating_sub(self.kept_for_data.load(Relaxed));
        if left < self.low_free_blocks && !self.is_low.load(Relaxed) {
            self.is_low.store(true, Relaxed);
        }
        true
    }

    fn lock(&self, group: GroupNo) -> Result<Guard<'_, P, Holds<P>>> {
        Ok(self.holds.shard(group.0.into())?.lock())
    }

    /// Ends `hold` without using it.
    pub(super) fn release(&self, hold: &Hold) {
        if let Ok(mut holds) = self.lock(hold.group()) {
            holds.remove(hold);
        }
        self.free_blocks.count.fetch_add(hold.charge, Relaxed);
    }
}

/// The allocator, as one purpose sees it.
pub struct Grains<'a, P: Platform> {
    allocator: &'a Allocator<P>,
    store: &'a Store<P>,
    /// The free blocks that this purpose must leave.
    floor: u32,
    /// Whether this purpose leaves the free sub-blocks to the tails that have borrowed blocks.
    yields_to_loans: bool,
    /// Whether this purpose takes its runs in mirrored blocks.
    mirrored: bool,
}

impl<'a, P: Platform> Grains<'a, P> {
    pub(super) fn new(store: &'a Store<P>, priority: Priority) -> Self {
        let reserve = store.device().volume().superblock.reserve_blocks();
        let for_root = || match store.device().volume().superblock.root_reserve_blocks() {
            blocks @ 1.. if !P::may_use_root_reserve() => blocks,
            _ => 0,
        };
        let kept_from_caller = || for_root().wrapping_add(store.kept_for_data());
        let floor = match priority {
            Priority::Contents => reserve.wrapping_add(kept_from_caller()),
            Priority::Packing => reserve.wrapping_add(store.kept_for_data()),
            Priority::Recall => reserve,
            Priority::Names => (reserve / 2).wrapping_add(kept_from_caller()),
            Priority::Index => reserve / 2,
            Priority::Loan => (reserve / 4).wrapping_add(for_root()),
            Priority::Freeing => 0,
        };
        let yields_to_loans = matches!(priority, Priority::Contents | Priority::Recall);
        Self {
            allocator: &store.allocator,
            store,
            floor,
            yields_to_loans,
            mirrored: false,
        }
    }

    /// The allocator for a purpose of another `priority`.
    pub fn with(&self, priority: Priority) -> Self {
        Self::new(self.store, priority)
    }

    /// This allocator, set to reserve runs in `mirrored` blocks or in ordinary ones.
    pub fn mirrored(self, mirrored: bool) -> Self {
        Self { mirrored, ..self }
    }

    /// Reserves one grain of at least `count` sub-blocks: a run, or failing that a block, unless it
    /// must be mirrored.
    pub fn piece(&self, count: u32) -> Result<Reservation<'a, P>> {
        match self.run(count, count) {
            Err(Error::NoSpace) if !self.mirrored => self.small_block(),
            other => other,
        }
    }

    /// The blocks that this purpose may still take.
    pub fn available(&self) -> u32 {
        self.allocator.free_blocks().saturating_sub(self.floor)
    }

    #[inline(always)]
    fn device(&self) -> &'a Device<P> {
        self.store.device()
    }

    fn cursors(&self) -> Result<&'a Cursors> {
        self.allocator.cursors.shard(P::cpu() as u64)
    }

    /// Turns `hold` into a reservation, if its charge leaves the floor untouched.
    fn grant(&self, holds: &mut Holds<P>, hold: Hold) -> Result<Option<Reservation<'a, P>>> {
        if self.yields_to_loans && self.allocator.is_owed_blocks() {
            return Ok(None);
        }
        holds.add(hold)?;
        if hold.charge > 0 && !self.allocator.charge(hold.charge, self.floor) {
            holds.remove(&hold);
            return Ok(None);
        }
        Ok(Some(Reservation::new(self.store, hold)))
    }

    /// Next-fit: tries up to `limit` groups of `set` from `cursor` on, and leaves the cursor where
    /// the search stops.
    fn search<T>(
        set: &GroupSet<P>,
        cursor: &AtomicU32,
        limit: usize,
        mut try_group: impl FnMut(GroupNo) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        for group in set.cycle(GroupNo(cursor.load(Relaxed))).take(limit) {
            if let Some(found) = try_group(group)? {
                cursor.store(group.0, Relaxed);
                return Ok(Some(found));
            }
            cursor.store(group.0 + 1, Relaxed);
            P::relax();
        }
        Ok(None)
    }
}
