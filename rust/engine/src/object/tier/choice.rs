// SPDX-License-Identifier: GPL-2.0

//! Which files go out next.
//!
//! The coldest go first. As in Ahn's EAR, each takes along the files that belong with it, so that one write
//! lays them side by side and one read brings them back.

use super::residents::Resident;
use super::Tier;
use crate::format::{FileOffset, InodeNo, LaneNo, MapItem, Placement, BLOCK};
use crate::object::inode_table::{Scan, LEAF_TRIES};
use crate::object::{Object, Objects};
use crate::platform::{Platform, Vector};
use crate::{Error, Result};

/// How short of space the persistent memory is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::object) enum Urgency {
    /// Hot files and tiny ones stay.
    Ordinary,
    /// They go too, after the others.
    Pressed,
}

/// A file's place in the queue. The greatest goes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Turn {
    ordinary: bool,
    /// Whether its placement puts it before the others of its urgency.
    early: bool,
    /// That of the oldest file of its relation.
    group_age: u32,
    relation: u32,
    age: u32,
    file: core::cmp::Reverse<InodeNo>,
}

/// How far a search of the inodes has got.
#[derive(Clone, Copy)]
struct Search {
    lane: u32,
    index: u32,
}

/// The files that are to go out.
pub(super) struct Queue<P: Platform> {
    turns: P::Vector<Turn>,
    /// What it was filled for.
    urgency: Urgency,
    /// By urgency, the search that is under way.
    searches: [Option<Search>; 2],
}

impl<P: Platform> Queue<P> {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            turns: Vector::with_capacity(0)?,
            urgency: Urgency::Ordinary,
            searches: [None; 2],
        })
    }

    pub(super) fn clear(&mut self) {
        self.turns.truncate(0);
    }

    /// The file whose turn it is at `urgency`. It stays so until [`Self::advance`].
    pub(super) fn first(&self, urgency: Urgency) -> Option<InodeNo> {
        self.turns.last().filter(|_| self.urgency == urgency).map(|turn| turn.file.0)
    }

    pub(super) fn advance(&mut self) {
        self.turns.pop();
    }

    /// Whether filling it again can give files that it has not given yet.
    pub(super) fn is_searching(&self, urgency: Urgency) -> bool {
        matches!(self.searches.get(urgency as usize), Some(Some(_)))
    }

    fn sort(&mut self, group_writes: bool) {
        if group_writes {
            heapsort::<P, _>(&mut self.turns);
            for group in self.turns.chunk_by_mut(|a, b| {
                (a.ordinary, a.early, a.relation) == (b.ordinary, b.early, b.relation)
            }) {
                let oldest = group.last().map_or(0, |turn| turn.age);
                group.iter_mut().for_each(|turn| turn.group_age = oldest);
            }
        } else {
            self.turns.iter_mut().for_each(|turn| turn.relation = 0);
        }
        heapsort::<P, _>(&mut self.turns);
    }
}

/// The library's sort recurses, with frames that are too large for a kernel stack.
fn heapsort<P: Platform, T: Ord>(items: &mut [T]) {
    let sift = |heap: &mut [T], mut at: usize| loop {
        let child = 2 * at + 1 + usize::from(heap.get(2 * at + 2) > heap.get(2 * at + 1));
        if heap.get(child) <= heap.get(at) {
            break;
        }
        heap.swap(at, child);
        at = child;
    };
    (0..items.len() / 2).rev().for_each(|at| sift(items, at));
    for end in (1..items.len()).rev() {
        items.swap(0, end);
        sift(items.split_at_mut(end).0, 0);
        if end % 1024 == 0 {
            P::relax();
        }
    }
}

impl<P: Platform> Objects<P> {
    /// Fills `queue` with the files that go out at `urgency`. If some may be unknown, it first goes on
    /// searching the inodes, or if it `may_begin`, starts to.
    #[inline(never)]
    pub(super) fn fill_queue(
        &self,
        tier: &Tier<P>,
        queue: &mut Queue<P>,
        urgency: Urgency,
        may_begin: bool,
    ) -> Result {
        queue.clear();
        queue.urgency = urgency;
        if let Some(search) = queue.searches.get_mut(urgency as usize) {
            if search.is_none() && may_begin && tier.residents.take_incomplete(urgency) {
                *search = Some(Search { lane: 0, index: 0 });
            }
            self.search_inodes(tier, search, urgency)?;
        }
        tier.residents.for_each(|resident| {
            let turn = Turn {
                ordinary: resident.urgency() == Urgency::Ordinary,
                // What is hot by request goes after what is only hot by use.
                early: match resident.urgency() {
                    Urgency::Ordinary => resident.placement == Placement::Cold,
                    Urgency::Pressed => resident.placement != Placement::Hot,
                },
                group_age: 0,
                relation: resident.relation,
                age: tier.residents.age(resident),
                file: core::cmp::Reverse(resident.file),
            };
            if resident.urgency() <= urgency {
                queue.turns.push(turn)?;
            }
            Ok(())
        })?;
        queue.sort(tier.options().group_writes);
        Ok(())
    }

    /// Goes on with `search` until it ends, or has found a good many files that go out at `urgency`.
    fn search_inodes(
        &self,
        tier: &Tier<P>,
        search: &mut Option<Search>,
        urgency: Urgency,
    ) -> Result {
        let (superblock, mut found) = (&self.volume().superblock, 0);
        while let Some(Search { lane, index }) =
            search.filter(|_| found < tier.residents.capacity / 8)
        {
            let scan = self.with_table(LaneNo(lane), |table| {
                table.scan::<P>(index, LEAF_TRIES, |entry| entry.taken != 0)
            });
            *search = match scan {
                Ok(Scan::Found(entry)) => {
                    for file in entry.numbers(entry.taken, superblock) {
                        // Whoever uses a damaged file is told. It stays where it is.
                        let resident =
                            self.with_shared(file, |it| self.survey_resident(tier, it, urgency));
                        if let Ok(Some(resident)) = resident {
                            tier.residents.merge(resident, |_| ());
                            found += 1;
                        }
                    }
                    Some(Search { lane, index: entry.index + 1 })
                }
                Ok(Scan::Paused(index)) => Some(Search { lane, index }),
                Ok(Scan::End) | Err(_) => {
                    (lane + 1 < superblock.lanes()).then_some(Search { lane: lane + 1, index: 0 })
                }
            };
            if P::is_interrupted() {
                return Err(Error::Interrupted);
            }
            P::relax();
        }
        Ok(())
    }

    /// An entry for `object`, if it has contents in the persistent memory that go out at `urgency`.
    fn survey_resident(
        &self,
        tier: &Tier<P>,
        object: &Object,
        urgency: Urgency,
    ) -> Result<Option<Resident>> {
        let size = FileOffset(object.inode.size);
        let mut resident = tier.residents.unknown(object.inode.number, FileOffset(0), size);
        resident.prefer(object.inode.policy.placement);
        if resident.urgency() > urgency {
            return Ok(None);
        }
        let Some(from) = self.first_near(object, FileOffset(0))? else { return Ok(None) };
        resident.from = from;
        Ok(Some(resident))
    }

    /// The first block of `object` from `from` on that has contents in the persistent memory. Those that
    /// are mirrored do not count, because they never leave it.
    pub(super) fn first_near(
        &self,
        object: &Object,
        mut from: FileOffset,
    ) -> Result<Option<FileOffset>> {
        let map = object.map(self.store.device())?;
        while let Some(item) =
            map.onward(from)?.filter(|item| item.offset().max(from) < object.end())
        {
            if matches!(item, MapItem::Near(extent) if !extent.unwritten && !extent.grain.is_mirrored())
            {
                return Ok(Some(item.offset().max(from).block_start()));
            }
            from = item.end().round_up(BLOCK);
            P::relax();
        }
        Ok(None)
    }
}
