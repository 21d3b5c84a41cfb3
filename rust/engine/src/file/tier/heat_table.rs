// SPDX-License-Identifier: GPL-2.0

//! The heat table: how the files with contents in the persistent memory have been used, and which
//! of them belong together. The mover chooses from it.
//!
//! This is a cache of bounded size, and it starts empty. An entry can name a file that has nothing
//! to move. A file can also lack an entry, and then a flag says that the inodes must be searched.

use super::backlog::Backlog;
use super::{Urgency, SMALL_FILE};
use crate::format::{FileOffset, InodeNo, Placement, Superblock, BLOCK};
use crate::platform::{LockClass, Mutex, Platform, Vector};
use crate::Result;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

const SHARDS: usize = 8;
const WAYS: usize = 8;
/// There is an entry for each block of the persistent memory, up to this many.
const MOST_ENTRIES: u32 = 1 << 16;
const RELATIONS: usize = 1021;
/// A file of at most this size stays in the persistent memory while that has room. It would leave
/// most of a block of the data device empty.
pub const TINY_FILE: u64 = 1024;
/// From this heat on, a file is hot.
const HOT: u8 = 3;
const MOST_HEAT: u8 = 15;
/// The age of a file whose last use is not known.
const ANCIENT: u32 = 1 << 30;
/// Ranges of a file that are at most this far apart become one. So a small file has only one.
const NEAR: u64 = SMALL_FILE;

/// What is known of one file.
#[derive(Clone, Copy)]
pub(crate) struct HeatEntry {
    pub(crate) file: InodeNo,
    /// The start and the end of the whole blocks in which the mover searches for contents. Any
    /// others that need moving are in the [`Backlog`].
    pub(crate) from: FileOffset,
    pub(crate) until: FileOffset,
    /// A key that is equal for files that belong together, such as those of one directory.
    pub(crate) relation: u32,
    /// The table's clock at the file's last use.
    used: u32,
    /// The low bits of the offset at which the last use ended.
    reached: u32,
    /// How often the file was overwritten or read. A sequential pass counts once. It decays.
    heat: u8,
    tiny: bool,
    /// Whether any of the file has been overwritten.
    rewritten: bool,
    /// The placement that the file's policy asks for, or else what its writer has hinted at.
    pub(crate) placement: Placement,
}

impl HeatEntry {
    /// The blocks in which the mover searches for contents. There can be none.
    pub(crate) fn range(&self) -> Range<FileOffset> {
        self.from..self.until
    }

    /// Widens the range so that it has `other` too.
    pub(crate) fn cover(&mut self, other: Range<FileOffset>) {
        if self.range().is_empty() {
            (self.from, self.until) = (other.start, other.end);
        } else if !other.is_empty() {
            (self.from, self.until) = (self.from.min(other.start), self.until.max(other.end));
        }
    }

    /// Whether [`Self::cover`] would add many blocks that neither range has.
    fn is_far_from(&self, other: &Range<FileOffset>) -> bool {
        let gap = self
            .from
            .since(other.end)
            .max(other.start.since(self.until));
        gap > NEAR && !self.range().is_empty() && !other.is_empty()
    }

    /// The least urgency at which the file goes to the data device.
    pub(crate) fn urgency(&self) -> Urgency {
        match self.placement {
            Placement::Hot => Urgency::LowOnSpace,
            Placement::Auto if self.tiny || self.heat >= HOT => Urgency::LowOnSpace,
            _ => Urgency::Ordinary,
        }
    }

    /// Whether the file is likely to be overwritten or deleted soon.
    pub(crate) fn is_short_lived(&self) -> bool {
        self.placement == Placement::Hot || self.placement == Placement::Auto && self.rewritten
    }

    /// Sets the placement, unless `placement` is `Auto`.
    pub(crate) fn prefer(&mut self, placement: Placement) {
        if placement != Placement::Auto {
            self.placement = placement;
        }
    }

    /// Notes a use of `range`, which is a use `again` if the file had those contents before.
    fn note_use(&mut self, range: &Range<FileOffset>, again: bool, clock: u32) {
        if again && self.reached != range.start.0 as u32 {
            self.heat = MOST_HEAT.min(self.heat + 1);
        }
        (self.used, self.reached) = (clock, range.end.0 as u32);
    }
}

type Set = [Option<HeatEntry>; WAYS];

pub(crate) struct HeatTable<P: Platform> {
    shards: P::Vector<P::Mutex<P::Vector<Set>>>,
    pub(crate) backlog: Backlog<P>,
    /// The low halves of a file's number and of its relation, for the files that were named last.
    relations: P::Vector<AtomicU64>,
    /// Counts the uses of all files. Ages are measured by it.
    clock: AtomicU32,
    /// By urgency, whether a file that would go out at it may lack an entry.
    incomplete: [AtomicBool; 2],
    /// Whether contents have arrived since the mover last asked.
    pub(crate) arrivals: AtomicBool,
    pub(crate) capacity: usize,
}

impl<P: Platform> HeatTable<P> {
    pub(crate) fn new(superblock: &Superblock) -> Result<Self> {
        let sets = superblock.blocks().min(MOST_ENTRIES) as usize / (SHARDS * WAYS);
        let shard = |_| {
            Mutex::new(
                Vector::from_fn(sets, |_| Ok([None; WAYS]))?,
                LockClass::HeatTable,
            )
        };
        Ok(Self {
            shards: Vector::from_fn(SHARDS, shard)?,
            backlog: Backlog::new(superblock)?,
            relations: Vector::from_fn(RELATIONS, |_| Ok(AtomicU64::new(0)))?,
            clock: AtomicU32::new(0),
            incomplete: [true; 2].map(AtomicBool::new),
            arrivals: true.into(),
            capacity: sets * SHARDS * WAYS,
        })
    }

    fn with_set<T>(&self, file: InodeNo, work: impl FnOnce(&mut Set) -> Option<T>) -> Option<T> {
        let hash = file.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        let mut sets = self.shards.shard(hash).ok()?.lock();
        let index = (hash as usize / SHARDS).checked_rem(sets.len())?;
        work(sets.get_mut(index)?)
    }

    /// An entry for `file`, of which nothing is known but that it has contents in `range`.
    pub(crate) fn unknown(
        &self,
        file: InodeNo,
        range: Range<FileOffset>,
        size: FileOffset,
    ) -> HeatEntry {
        let named = self
            .relations
            .shard(file.0)
            .map_or(0, |named| named.load(Relaxed));
        HeatEntry {
            file,
            from: range.start.block_start(),
            until: range.end.round_up(BLOCK),
            relation: if named >> 32 == u64::from(file.0 as u32) {
                named
            } else {
                file.0
            } as u32,
            used: self.clock.load(Relaxed).wrapping_sub(ANCIENT),
            reached: u32::MAX,
            heat: 0,
            tiny: size.0 <= TINY_FILE,
            rewritten: false,
            placement: Placement::Auto,
        }
    }

    /// How many uses there have been of any file since `candidate` was last used.
    pub(crate) fn age(&self, candidate: &HeatEntry) -> u32 {
        self.clock.load(Relaxed).wrapping_sub(candidate.used)
    }

    /// Merges `new` with the entry of its file, or puts it in, and lets `change` alter the result.
    /// If their ranges are far apart, the old one goes to the backlog.
    pub(crate) fn merge(&self, new: HeatEntry, change: impl FnOnce(&mut HeatEntry)) {
        let Some(far) = self.merge_if_near(new, change) else {
            return;
        };
        if self.backlog.add(new.file, &far) {
            return;
        }
        // The one range must then cover all, also what others merge in between.
        let (mut wide, mut left_over) = (new, Some(far));
        while let Some(far) = left_over {
            wide.cover(far);
            left_over = self.merge_if_near(wide, |_| ());
        }
    }

    /// Does [`Self::merge`], but returns the old range if it is far from the new one.
    fn merge_if_near(
        &self,
        new: HeatEntry,
        change: impl FnOnce(&mut HeatEntry),
    ) -> Option<Range<FileOffset>> {
        self.with_set(new.file, |set| {
            let rank = |way: &&mut Option<HeatEntry>| match way {
                Some(old) if old.file == new.file => (3, 0),
                None => (2, 0),
                Some(old) => (old.tiny.into(), self.age(old)),
            };
            let way = set.iter_mut().max_by_key(rank)?;
            let (mut merged, mut far) = (new, None);
            match *way {
                Some(old) if old.file == new.file => {
                    merged = self.with_uses_of(&old, new);
                    match new.is_far_from(&old.range()) {
                        true => far = Some(old.range()),
                        false => merged.cover(old.range()),
                    }
                }
                Some(old) if old.tiny => self.mark_incomplete(Urgency::LowOnSpace),
                Some(_) => self.mark_incomplete(Urgency::Ordinary),
                None => {}
            }
            change(way.insert(merged));
            far
        })
    }

    /// `new`, with what an `old` entry knows of how their file is used.
    fn with_uses_of(&self, old: &HeatEntry, new: HeatEntry) -> HeatEntry {
        let is_old_newer = self.age(old) <= self.age(&new);
        let mut merged = HeatEntry {
            from: new.from,
            until: new.until,
            heat: old.heat.max(new.heat),
            rewritten: old.rewritten || new.rewritten,
            placement: old.placement,
            ..if is_old_newer { *old } else { new }
        };
        merged.prefer(new.placement);
        merged
    }

    /// Records `candidate` again, if its file still has something to move.
    pub(crate) fn put_back(&self, candidate: HeatEntry) {
        if !candidate.range().is_empty() || self.backlog.has(candidate.file, FileOffset(0)) {
            self.merge(candidate, |_| ());
        }
    }

    /// Gives `candidate`, which has been taken out, the first range of its file in the backlog that
    /// starts at or after `floor`, unless its own range comes before that.
    pub(crate) fn advance(&self, candidate: &mut HeatEntry, floor: FileOffset) {
        let own = candidate.range();
        let limit = match own.is_empty() {
            true => FileOffset(u64::MAX),
            false => own.start,
        };
        if let Some(first) = self.backlog.take(candidate.file, floor..limit) {
            (candidate.from, candidate.until) = (first.start, first.end);
            if !own.is_empty() && !self.backlog.add(candidate.file, &own) {
                candidate.cover(own);
            }
        }
    }

    fn tick(&self) -> u32 {
        self.clock.fetch_add(1, Relaxed).wrapping_add(1)
    }

    /// Notes a write of `range` to `file`, which had `size`.
    #[inline(never)]
    pub(crate) fn note_write(
        &self,
        file: InodeNo,
        range: Range<FileOffset>,
        size: FileOffset,
        placement: Placement,
    ) {
        self.merge(self.unknown(file, range.clone(), size), |candidate| {
            candidate.note_use(&range, range.start < size, self.tick());
            candidate.prefer(placement);
            candidate.rewritten |= range.start < size;
            candidate.tiny = range.end.max(size).0 <= TINY_FILE;
        });
        self.arrivals.store(true, Relaxed);
    }

    /// Notes that contents of `file` have come to lie in `range` without a write, as by a recall.
    #[inline(never)]
    pub(crate) fn note_arrival(
        &self,
        file: InodeNo,
        range: Range<FileOffset>,
        placement: Placement,
    ) {
        self.merge(self.unknown(file, range, FileOffset(BLOCK)), |candidate| {
            candidate.used = self.tick();
            candidate.prefer(placement);
        });
        self.arrivals.store(true, Relaxed);
    }

    #[inline(never)]
    pub(crate) fn note_read(&self, file: InodeNo, range: Range<FileOffset>) {
        self.with_set(file, |set| {
            let candidate = set.iter_mut().flatten().find(|it| it.file == file)?;
            candidate.note_use(&range, true, self.tick());
            Some(())
        });
    }

    /// Gives the entry of `file`, if it has one, a `placement`.
    #[inline(never)]
    pub(crate) fn place(&self, file: InodeNo, placement: Placement) {
        self.with_set(file, |set| {
            set.iter_mut()
                .flatten()
                .find(|it| it.file == file)
                .map(|it| it.placement = placement)
        });
    }

    pub(crate) fn relate(&self, file: InodeNo, related: InodeNo) {
        if let Ok(named) = self.relations.shard(file.0) {
            named.store(file.0 << 32 | u64::from(related.0 as u32), Relaxed);
        }
    }

    /// Takes out the entry of `file`.
    pub(crate) fn take(&self, file: InodeNo) -> Option<HeatEntry> {
        self.with_set(file, |set| {
            set.iter_mut()
                .find_map(|way| way.take_if(|it| it.file == file))
        })
    }

    /// Calls `visit` with every entry.
    pub(crate) fn for_each(&self, mut visit: impl FnMut(&mut HeatEntry) -> Result) -> Result {
        for shard in self.shards.iter() {
            shard
                .lock()
                .iter_mut()
                .flatten()
                .flatten()
                .try_for_each(&mut visit)?;
            P::relax();
        }
        Ok(())
    }

    /// Lets the heat of every file fade.
    pub(crate) fn cool(&self) -> Result {
        self.for_each(|candidate| {
            candidate.heat /= 2;
            Ok(())
        })
    }

    /// Notes that a file which goes out at `urgency` lacks its entry.
    fn mark_incomplete(&self, urgency: Urgency) {
        self.incomplete
            .iter()
            .skip(urgency as usize)
            .for_each(|flag| flag.store(true, Relaxed));
    }

    /// Whether the inodes must be searched for files that go out at `urgency`. It clears the flag,
    /// so the caller must then search.
    pub(crate) fn take_incomplete(&self, urgency: Urgency) -> bool {
        self.incomplete
            .get(urgency as usize)
            .is_some_and(|flag| flag.swap(false, Relaxed))
    }
}
