// SPDX-License-Identifier: GPL-2.0

//! The heat table: how the files with contents in the persistent memory have been used, and which
//! of them belong together. The mover chooses from it.
//!
//! This is a cache of bounded size, and it starts empty. An entry can name a file that has nothing
//! to move. A file can also lack an entry, and then a flag says that the inodes must be searched.

use super::Urgency;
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

/// What is known of one file.
#[derive(Clone, Copy)]
pub(crate) struct HeatEntry {
    pub(crate) file: InodeNo,
    /// Nothing before this offset needs moving.
    pub(crate) from: FileOffset,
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

    /// An entry for `file`, of which nothing is known but that it has contents from `from` on.
    pub(crate) fn unknown(&self, file: InodeNo, from: FileOffset, size: FileOffset) -> HeatEntry {
        let named = self
            .relations
            .shard(file.0)
            .map_or(0, |named| named.load(Relaxed));
        HeatEntry {
            file,
            from: from.block_start(),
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
    pub(crate) fn merge(&self, new: HeatEntry, change: impl FnOnce(&mut HeatEntry)) {
        self.with_set(new.file, |set| {
            let rank = |way: &&mut Option<HeatEntry>| match way {
                Some(old) if old.file == new.file => (3, 0),
                None => (2, 0),
                Some(old) => (old.tiny.into(), self.age(old)),
            };
            let way = set.iter_mut().max_by_key(rank)?;
            let merged = match *way {
                Some(old) if old.file == new.file => {
                    let newer = if self.age(&old) <= self.age(&new) {
                        old
                    } else {
                        new
                    };
                    let (heat, rewritten) =
                        (old.heat.max(new.heat), old.rewritten || new.rewritten);
                    let (from, placement) = (old.from.min(new.from), old.placement);
                    let mut merged = HeatEntry {
                        from,
                        heat,
                        rewritten,
                        placement,
                        ..newer
                    };
                    merged.prefer(new.placement);
                    merged
                }
                Some(old) => {
                    self.mark_incomplete(if old.tiny {
                        Urgency::LowOnSpace
                    } else {
                        Urgency::Ordinary
                    });
                    new
                }
                None => new,
            };
            change(way.insert(merged));
            Some(())
        });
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
        self.merge(self.unknown(file, range.start, size), |candidate| {
            candidate.note_use(&range, range.start < size, self.tick());
            candidate.prefer(placement);
            candidate.rewritten |= range.start < size;
            candidate.tiny = range.end.max(size).0 <= TINY_FILE;
        });
        self.arrivals.store(true, Relaxed);
    }

    /// Notes that contents of `file` have come to lie at `offset` without a write, as by a recall.
    #[inline(never)]
    pub(crate) fn note_arrival(&self, file: InodeNo, offset: FileOffset, placement: Placement) {
        self.merge(self.unknown(file, offset, FileOffset(BLOCK)), |candidate| {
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
