// SPDX-License-Identifier: GPL-2.0

//! Which moved contents have been read lately, and which of them have been read again. The promoter
//! brings the latter back.
//!
//! One pass over a tree, as by a backup, therefore brings nothing back. The history is a cache of
//! bounded size, and takes memory only once moved contents are read.

use crate::format::{bit_range, FileOffset, InodeNo, Superblock, BLOCK, CHUNK};
use crate::platform::{LockClass, Mutex, Platform, Vector};
use crate::Result;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

const WAYS: usize = 8;
/// There is a record for each block of the persistent memory, up to this many.
const MOST_RECORDS: u32 = 1 << 16;
/// The most ranges that wait for the promoter. One that finds no room comes again with its next
/// read.
const MOST_WANTED: usize = 4096;

/// The reads of an aligned 128 KiB of a file.
#[derive(Clone, Copy)]
struct Record {
    /// A hash of the file and the offset. If two collide, one of them only comes back too early.
    key: u64,
    /// A bit for each block that has been read.
    blocks: u32,
    /// Where the last read ended, in bytes from the start of the 128 KiB.
    reached: u32,
}

impl Record {
    const UNUSED: Self = Self {
        key: 0,
        blocks: 0,
        reached: 0,
    };

    /// Notes a read of these `bytes`. Returns whether any of their blocks had been read before. A
    /// read that goes further in the block where the last one ended does not repeat that block.
    fn note(&mut self, bytes: Range<u32>) -> bool {
        let mask = |blocks: Range<u32>| bit_range(blocks.start, blocks.len() as u32) as u32;
        let (first, end) = (bytes.start / BLOCK as u32, bytes.end.div_ceil(BLOCK as u32));
        let first_new = match (self.reached..self.reached.next_multiple_of(BLOCK as u32))
            .contains(&bytes.start)
        {
            true => bytes.start.div_ceil(BLOCK as u32),
            false => first,
        };
        let is_repeated = self.blocks & mask(first_new..end) != 0;
        self.blocks |= mask(first..end);
        self.reached = bytes.end;
        is_repeated
    }
}

/// A range of a file that has been read again. It is empty if those reads have been forgotten.
#[derive(Clone, Copy)]
pub(crate) struct Wanted {
    pub(crate) file: InodeNo,
    pub(crate) start: FileOffset,
    pub(crate) end: FileOffset,
}

struct Reads<P: Platform> {
    /// Each set has its newest record first.
    sets: P::Vector<[Record; WAYS]>,
    /// The newest range is last. It goes first, because it is the likeliest to be in a read buffer.
    wanted: P::Vector<Wanted>,
}

impl<P: Platform> Reads<P> {
    /// The key and the set of the record for the 128 KiB at `start` of `file`.
    fn set_for(&mut self, file: InodeNo, start: FileOffset) -> Option<(u64, &mut [Record; WAYS])> {
        const SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;
        let key = (file.0.wrapping_mul(SPREAD) ^ (start.0 / CHUNK)).wrapping_mul(SPREAD);
        let index = ((key >> 32) as usize).checked_rem(self.sets.len())?;
        Some((key, self.sets.get_mut(index)?))
    }

    /// The record for the 128 KiB at `start` of `file`. A new one replaces the oldest of its set.
    fn record(&mut self, file: InodeNo, start: FileOffset) -> Option<&mut Record> {
        let (key, set) = self.set_for(file, start)?;
        if let Some(way) = set.iter().position(|record| record.key == key) {
            return set.get_mut(way);
        }
        set.copy_within(..WAYS - 1, 1);
        let [newest, ..] = set;
        *newest = Record {
            key,
            ..Record::UNUSED
        };
        Some(newest)
    }

    fn want(&mut self, new: Wanted) {
        let is_full = self.wanted.len() >= MOST_WANTED;
        match self.wanted.last_mut() {
            Some(last) if last.file == new.file && (last.start..=last.end).contains(&new.start) => {
                last.end = last.end.max(new.end);
            }
            _ if is_full => {}
            // Without memory the range stays on the data device, which costs only time.
            _ => _ = self.wanted.push(new),
        }
    }
}

pub(crate) struct ReadHistory<P: Platform> {
    reads: P::Mutex<Reads<P>>,
    /// The number of sets, once they are allocated.
    sets: usize,
    /// Whether any range is wanted. It changes under the lock.
    has_wanted: AtomicBool,
}

impl<P: Platform> ReadHistory<P> {
    pub(crate) fn new(superblock: &Superblock) -> Result<Self> {
        let reads = Reads {
            sets: Vector::with_capacity(0)?,
            wanted: Vector::with_capacity(0)?,
        };
        Ok(Self {
            reads: Mutex::new(reads, LockClass::HeatTable)?,
            sets: superblock.blocks().min(MOST_RECORDS) as usize / WAYS,
            has_wanted: false.into(),
        })
    }

    /// Notes that `range` of `file`, which is on the data device, has been read.
    #[inline(never)]
    pub(crate) fn note_read(&self, file: InodeNo, range: Range<FileOffset>) {
        let mut reads = self.reads.lock();
        if reads.sets.is_empty() {
            match Vector::from_fn(self.sets, |_| Ok([Record::UNUSED; WAYS])) {
                Ok(sets) => reads.sets = sets,
                Err(_) => return,
            }
        }
        let mut start = range.start;
        while start < range.end {
            let base = start.chunk_start();
            let end = range.end.min(base.plus(CHUNK));
            let bytes = start.since(base) as u32..end.since(base) as u32;
            if reads.record(file, base).is_some_and(|it| it.note(bytes)) {
                reads.want(Wanted { file, start, end });
            }
            start = end;
        }
        self.has_wanted.store(!reads.wanted.is_empty(), Relaxed);
    }

    /// Forgets the reads of `file`, which ends at `end`, so that it stays on the data device until
    /// it has been read twice again. Of a huge file, it forgets only those near the start.
    pub(crate) fn forget(&self, file: InodeNo, end: FileOffset) {
        let mut reads = self.reads.lock();
        let starts = (0..end.0).step_by(CHUNK as usize).map(FileOffset);
        for start in starts.take(reads.sets.len() * WAYS) {
            if let Some((key, set)) = reads.set_for(file, start) {
                let its = set.iter_mut().filter(|record| record.key == key);
                its.for_each(|record| *record = Record::UNUSED);
            }
        }
        for wanted in reads.wanted.iter_mut().filter(|it| it.file == file) {
            wanted.end = wanted.start;
        }
    }

    /// Forgets all reads.
    pub(crate) fn clear(&self) {
        let mut reads = self.reads.lock();
        reads.sets.truncate(0);
        reads.wanted.truncate(0);
        self.has_wanted.store(false, Relaxed);
    }

    /// Whether [`Self::take_wanted`] would give a range.
    #[inline(always)]
    pub(crate) fn has_wanted(&self) -> bool {
        self.has_wanted.load(Relaxed)
    }

    /// Takes out the range that was wanted last.
    pub(crate) fn take_wanted(&self) -> Option<Wanted> {
        let mut reads = self.reads.lock();
        let last = reads.wanted.pop();
        self.has_wanted.store(!reads.wanted.is_empty(), Relaxed);
        last
    }

    /// Makes `rest` the next range to be taken.
    pub(crate) fn put_back(&self, rest: Wanted) {
        let mut reads = self.reads.lock();
        reads.want(rest);
        self.has_wanted.store(!reads.wanted.is_empty(), Relaxed);
    }
}
