// SPDX-License-Identifier: GPL-2.0

//! Which files go out next.
//!
//! The coldest go first. As in Ahn's EAR, each takes along the files that belong with it, so that
//! one write lays them side by side and one read brings them back.

use crate::file::{File, Files, HeatEntry, Urgency, END_OF_MAP};
use crate::format::{Extent, FileOffset, InodeNo, Placement};
use crate::inode::walk::Walk;
use crate::platform::{Platform, Vector};
use crate::{Error, Result};
use core::ops::Range;

/// A file's place in the queue. The greatest goes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    ordinary: bool,
    /// Whether the file's placement puts it before the others of its urgency.
    early: bool,
    /// The age of the oldest file that belongs together with this one.
    group_age: u32,
    relation: u32,
    age: u32,
    file: core::cmp::Reverse<InodeNo>,
}

/// The files that are to go out.
pub(crate) struct Queue<P: Platform> {
    ranks: P::Vector<Rank>,
    /// The urgency that the queue was filled for.
    urgency: Urgency,
    /// By urgency, the search that is under way.
    searches: [Option<Walk>; 2],
}

impl<P: Platform> Queue<P> {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            ranks: Vector::with_capacity(0)?,
            urgency: Urgency::Ordinary,
            searches: [None; 2],
        })
    }

    pub(crate) fn clear(&mut self) {
        self.ranks.truncate(0);
    }

    /// The next file to go out at `urgency`. It stays first until [`Self::advance`].
    pub(crate) fn first(&self, urgency: Urgency) -> Option<InodeNo> {
        self.ranks
            .last()
            .filter(|_| self.urgency == urgency)
            .map(|rank| rank.file.0)
    }

    pub(crate) fn advance(&mut self) {
        self.ranks.pop();
    }

    /// Whether filling the queue again can give files that it has not given yet.
    pub(crate) fn is_searching(&self, urgency: Urgency) -> bool {
        matches!(self.searches.get(urgency as usize), Some(Some(_)))
    }

    /// Fills the queue with the files that go out at `urgency`. If some may be unknown, it first
    /// goes on searching the inodes, or if it `may_begin`, starts to.
    #[inline(never)]
    pub(crate) fn fill(&mut self, files: &Files<P>, urgency: Urgency, may_begin: bool) -> Result {
        let tier = files.required_tier()?;
        self.clear();
        self.urgency = urgency;
        if let Some(search) = self.searches.get_mut(urgency as usize) {
            if search.is_none() && may_begin && tier.heat_table.take_incomplete(urgency) {
                *search = Some(Walk::default());
            }
            search_inodes(files, search, urgency)?;
        }
        tier.heat_table.for_each(|candidate| {
            let rank = Rank {
                ordinary: candidate.urgency() == Urgency::Ordinary,
                // What is hot by request goes after what is only hot by use.
                early: match candidate.urgency() {
                    Urgency::Ordinary => candidate.placement == Placement::Cold,
                    Urgency::LowOnSpace => candidate.placement != Placement::Hot,
                },
                group_age: 0,
                relation: candidate.relation,
                age: tier.heat_table.age(candidate),
                file: core::cmp::Reverse(candidate.file),
            };
            if candidate.urgency() <= urgency {
                self.ranks.push(rank)?;
            }
            Ok(())
        })?;
        self.sort(tier.groups_writes());
        Ok(())
    }

    fn sort(&mut self, group_writes: bool) {
        if group_writes {
            heapsort::<P, _>(&mut self.ranks);
            for group in self.ranks.chunk_by_mut(|a, b| {
                (a.ordinary, a.early, a.relation) == (b.ordinary, b.early, b.relation)
            }) {
                let oldest = group.last().map_or(0, |rank| rank.age);
                group.iter_mut().for_each(|rank| rank.group_age = oldest);
            }
        } else {
            self.ranks.iter_mut().for_each(|rank| rank.relation = 0);
        }
        heapsort::<P, _>(&mut self.ranks);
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

/// Goes on with `search` until it ends, or has found a good many files that go out at `urgency`.
fn search_inodes<P: Platform>(
    files: &Files<P>,
    search: &mut Option<Walk>,
    urgency: Urgency,
) -> Result {
    let tier = files.required_tier()?;
    let mut found = 0;
    while let Some(walk) = search
        .as_mut()
        .filter(|_| found < tier.heat_table.capacity / 8)
    {
        // Whoever uses a damaged file is told. It stays where it is.
        match files.inodes.next_number(walk) {
            Ok(Some(file)) => {
                let candidate = files.with_shared(file, |it| heat_entry_for(files, it, urgency));
                if let Ok(Some(candidate)) = candidate {
                    tier.heat_table.merge(candidate, |_| ());
                    found += 1;
                }
            }
            Ok(None) => *search = None,
            Err(_) => walk.skip_lane(),
        }
        if P::is_interrupted() {
            return Err(Error::Interrupted);
        }
        P::relax();
    }
    Ok(())
}

/// An entry for `file`, if it has contents in the persistent memory that go out at `urgency`.
fn heat_entry_for<P: Platform>(
    files: &Files<P>,
    file: &File<'_, P>,
    urgency: Urgency,
) -> Result<Option<HeatEntry>> {
    let tier = files.required_tier()?;
    let size = FileOffset(file.inode.size);
    let mut candidate = tier
        .heat_table
        .unknown(file.inode.number, FileOffset(0)..END_OF_MAP, size);
    candidate.prefer(file.inode.policy.placement);
    if candidate.urgency() > urgency {
        return Ok(None);
    }
    let Some(from) = first_local(file, candidate.range())? else {
        return Ok(None);
    };
    candidate.from = from;
    Ok(Some(candidate))
}

/// The first block of `file` in `range` that has contents in the persistent memory. Mirrored
/// runs count only in a small file, because those of others never go to the data device.
pub(crate) fn first_local<P: Platform>(
    file: &File<'_, P>,
    range: Range<FileOffset>,
) -> Result<Option<FileOffset>> {
    // A dictionary is read under locks that other files need, so it must not wait for a device.
    if file.inode.users().is_some() {
        return Ok(None);
    }
    let can_go =
        |it: &Extent| !it.unwritten && (!it.grain.is_mirrored() || file.may_be_small_stripe());
    let searched = range.start..range.end.min(file.end());
    let first = (file.map()?).find(searched, P::relax, |item| item.local().filter(can_go))?;
    Ok(first.map(|extent| extent.offset.max(range.start).block_start()))
}
